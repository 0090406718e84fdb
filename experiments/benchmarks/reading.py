"""`jd.read_series` on files of 18 MB, against `pandas.read_csv`, which is told the layout and leaves dates as text."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

_BYTES, _ROWS = 18_000_000, 900_000


def run() -> list[Row]:
    """Each file has three species, with a gap in one cell of fifty."""
    random, count = np.random.default_rng(0), np.arange(_ROWS)
    densities = np.where(random.random((_ROWS, 3)) < 0.02, np.nan, random.lognormal(3, 1, (_ROWS, 3)))
    exact = pd.DataFrame(densities, columns=["algae", "rotifers", "eggs"])
    short, stamps = exact.round(4), pd.date_range("2020-01-01", periods=_ROWS, freq="min")
    sites = {"site": np.char.add("pond ", (count // 1000).astype(str)), "day": count % 1000}
    return [
        _compare("numbers", short.assign(time=count / 4), {}, {}),
        _compare("numbers of 17 digits", exact.assign(time=count / 4), {}, {}),
        _compare("semicolons and decimal commas", short.assign(time=count / 4), {"sep": ";", "decimal": ","}, {}),
        _compare("labelled series", short.assign(**sites), {}, {"series": "site"}),
        _compare("ISO dates and times", short.assign(date=stamps), {}, {}),
    ]


def _compare(task: str, table: pd.DataFrame, layout: dict[str, Any], options: dict[str, Any]) -> Row:
    text = table.to_csv(index=False, na_rep="NA", **layout)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.csv")
        path.write_text(text[: text.rindex("\n", 0, _BYTES) + 1])
        ours, memory = timed(lambda: jd.read_series(path, **options)), peak_megabytes()
        theirs = timed(lambda: pd.read_csv(path, **layout))
    written = table["algae"].to_numpy()[: len(theirs.value)]
    same = np.array_equal(ours.value["algae"].values.ravel()[: len(written)], written, equal_nan=True)
    accuracy = "the numbers that were written" if same else "OTHER NUMBERS than were written"
    return Row(f"read 18 MB: {task}", "pandas.read_csv", ours.seconds, theirs.seconds, accuracy, 0.0, memory)


if __name__ == "__main__":
    print_rows(run())
