"""From columns with a row for each measurement, to arrays over series and times."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from ._cells import Column, Lines, gaps
from ._names import folded
from ._table import Table

if TYPE_CHECKING:
    import xarray as xr

_MOST_ENTRIES = 50_000_000


def as_dataset(
    table: Table,
    times: Any,
    lines: Lines,
    time: str,
    series: Column | None,
    long: tuple[Column, str | None] | None,
    replicates: bool,
    units: dict[str, str],
) -> "xr.Dataset":
    """The Dataset of a table. Where rows share a time, `long` has what each measures, and any column of values."""
    import pandas as pd
    import xarray as xr

    dated, nothing = isinstance(times, pd.DatetimeIndex), (np.zeros(len(lines), int), [""])
    days, moment = np.unique((times - times.min()) / pd.Timedelta(days=1) if dated else times, return_inverse=True)
    row, labels = nothing if series is None else pd.factorize(series)
    kind, species = nothing if long is None else pd.factorize(long[0])
    keys, column = (row * len(species) + kind) * len(days) + moment, moment
    _notice_slips(labels, row, kind * len(days) + moment)
    _notice_slips(species, kind, row * len(days) + moment)
    if np.any(np.diff(np.sort(keys, kind="stable")) == 0):
        if not replicates:
            raise _repeated(table, keys, lines, time, long is not None)
        repeat = pd.Series(keys).groupby(keys).cumcount().to_numpy()
        slots, column = np.unique(moment * len(keys) + repeat, return_inverse=True)
        days = days[slots // len(keys)]
    if len(labels) * len(days) * (len(table) + len(species) - 1) > _MOST_ENTRIES:
        option, count = ("series", len(labels)) if len(labels) >= len(species) else ("names", len(species))
        raise ValueError(f"{option}= splits it into {count} series with too few times in common.")
    place = row * len(days) + column

    def grid(cells: Column, rows: Any = slice(None)) -> np.ndarray:
        found = np.full(len(labels) * len(days), "" if cells.dtype == object else np.nan, cells.dtype)
        found[place[rows]] = cells[rows]
        return found

    arrays = []
    for name, cells in table.items():
        whole = grid(cells, slice(None) if long is None else ~gaps(cells))
        if long is None or (name != long[1] and np.all((whole[place] == cells) | gaps(cells))):
            arrays.append((name, name, whole))
        else:  # the values, and any other column that differs between species
            titles = [label if name == long[1] else f"{name} of {label}" for label in species]
            arrays += [(title, name, grid(cells, kind == k)) for k, title in enumerate(titles)]

    attrs = {"long_name": time} | ({"units": units[time]} if time in units else {})
    variables, coords = {}, {"series": np.asarray(labels, dtype=str), "time": ("time", days, attrs)}
    reserved = ["time", "series", *["date"] * dated, *["sampled"] * (series is not None)]
    for title, name, array in arrays:
        title = f"{title} (column)" if title in reserved else title
        if title in variables or title in coords:
            raise ValueError(f"{title!r} is both a column and a label of names=; leave the column out with columns=.")
        variable = ("series", "time"), array.reshape(len(labels), -1), {"units": units[name]} if name in units else {}
        (coords if array.dtype == object else variables)[title] = variable
    data = xr.Dataset(variables, coords)
    if dated:
        dates = np.empty(len(days), times.dtype)
        dates[column] = times
        data.coords["date"] = ("time", dates)
    if series is None:
        data = data.isel(series=0, drop=True)
        return data.rename({"series (column)": "series"}) if "series (column)" in data.variables else data
    sampled = ~np.isnan(grid(np.zeros(len(lines))))
    return data.assign_coords(sampled=(("series", "time"), sampled.reshape(len(labels), -1)))


def _notice_slips(labels: Any, codes: Int[np.ndarray, " row"], places: Int[np.ndarray, " row"]) -> None:
    """Warn of two labels that look alike, if one fills gaps in the other. Genotypes Aa and AA share their times."""
    seen: dict[str, int] = {}
    for code, label in enumerate(labels):
        first = seen.setdefault(folded(label).rstrip("."), code)
        if first != code and not np.isin(places[codes == code], places[codes == first]).any():
            warnings.warn(
                f"The labels {labels[first]!r} and {label!r} were kept apart; if they mean the same, spell them alike.",
                stacklevel=4,
            )


def _repeated(table: Table, keys: Int[np.ndarray, " row"], lines: Lines, time: str, long: bool) -> ValueError:
    import pandas as pd

    again = int(np.argmax(pd.Series(keys).duplicated()))
    first = int(np.argmax(keys == keys[again]))
    differing = [repr(name) for name, cells in table.items() if cells.dtype == object and cells[first] != cells[again]]
    return ValueError(
        f"lines {lines[first]} and {lines[again]} have the same {time}"
        + (f", and differ in {' and '.join(differing)}" if differing else "")
        + "; name the columns that tell series apart with series=, "
        + ("" if long else "those of a long table's species and numbers with names= and values=, ")
        + "or keep repeated measurements with replicates=True."
    )
