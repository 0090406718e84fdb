"""How the time of a fit grows: with the number of series, and with the length of one that has process noise."""

import numpy as np
import pandas as pd

import jaxdyn as jd

from .._coverage import Logistic, Ricker, buffeted
from ._harness import Row, Timing, peak_megabytes, print_rows, timed


def _tanks(count: int) -> Timing[jd.Fit]:
    rng, ts = np.random.default_rng(0), np.arange(20.0)
    curves = 200 / (1 + 19 * np.exp(-rng.uniform(0.3, 0.9, (count, 1)) * ts))
    frames = [pd.DataFrame({"time": ts, "n": row * rng.lognormal(0, 0.1, 20)}) for row in curves]
    data = jd.read_series(pd.concat(frame.assign(tank=i) for i, frame in enumerate(frames)), series="tank")
    return timed(lambda: jd.fit(Logistic(), data, per_series="r", progress=False))


def _years(model: jd.Model, length: int) -> Timing[jd.Fit]:
    rng = np.random.default_rng(0)
    ns = buffeted(rng, length, 1 if model.discrete else 20) * rng.lognormal(0, 0.15, length)
    return timed(lambda: jd.fit(model, {"time": range(length), "n": ns}, process_noise=True, progress=False), 1)


def _row(task: str, baseline: str, small: Timing[jd.Fit], large: Timing[jd.Fit]) -> Row:
    off = float(abs(large.value.estimates["K"] - 200) / large.value.stderr["K"])
    accuracy = f"{large.seconds / small.seconds:.1f} times the time; K is {off:.1f} errors off"
    return Row(task, baseline, large.seconds, 10 * small.seconds, accuracy, large.compile_seconds, peak_megabytes())


def run() -> list[Row]:
    """The baseline is ten times the time of a tenth of the data, so a ratio of 1 is linear growth."""
    rows = [_row("fit of 50 series with a rate each", "10 × 5 series", _tanks(5), _tanks(50))]
    for name, model in (("a map", Ricker()), ("an ODE", Logistic())):
        task = f"process noise in {name}, 10,000 times"
        rows.append(_row(task, "10 × 1000 times", _years(model, 1000), _years(model, 10_000)))
    return rows


if __name__ == "__main__":
    print_rows(run())
