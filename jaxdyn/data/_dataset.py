"""From columns with a row for each measurement, to arrays over series and times."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from .._warning import JaxdynWarning
from ._cells import Column, Lines, gaps
from ._names import folded
from ._table import Table

if TYPE_CHECKING:
    import xarray as xr

# Series that each have their own times leave nearly all of the array of series and times empty. Past both of these
# sizes only the values are stored.
_MOST_DENSE_ENTRIES = 1_000_000
_MOST_ENTRIES_PER_CELL = 10


def sampled_name(variable: str) -> str:
    """The coordinate that marks the rows of a variable of a long table, which tell its gaps from times it lacks."""
    return f"sampled ({variable})"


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

    from ._sparse import scattered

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
    shape, place = (len(labels), len(days)), row * len(days) + column
    entries = shape[0] * shape[1] * (len(table) + len(species) - 1)
    dense = entries <= max(_MOST_DENSE_ENTRIES, _MOST_ENTRIES_PER_CELL * len(lines) * len(table))

    def grid(cells: Column, rows: Any) -> Any:
        """The cells of some rows, which must have different places."""
        fill = {"O": "", "b": False}.get(cells.dtype.kind, np.nan)
        if not dense:
            return scattered(shape, place[rows], cells[rows], fill)
        found = np.full(shape, fill, cells.dtype)
        found.flat[place[rows]] = cells[rows]
        return found

    def first_in_each_place(rows: Int[np.ndarray, " some"]) -> tuple[Any, Any]:
        """Those of `rows` that come first in their place, and for each of `rows`, the one that does."""
        if long is None:
            return rows, rows
        _, first, which = np.unique(place[rows], return_index=True, return_inverse=True)
        return rows[first], rows[first][which]

    rows_of = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
    occupied, _ = first_in_each_place(np.arange(len(lines)))
    present, arrays, marks = np.ones(len(lines), bool), [], {}
    for name, cells in table.items():
        filled = np.flatnonzero(~gaps(cells))
        first, leaders = first_in_each_place(filled)
        if long is None or (name != long[1] and np.all(cells[leaders] == cells[filled])):
            arrays.append((name, name, grid(cells, first)))
            # Beside several columns of times, a column has the rows of its own times.
            owners = [(name, rows_of[kind[filled[0]]])] if long and long[1] is None and filled.size else []
        else:  # the values, and any other column that differs between species
            titles = [label if name == long[1] else f"{name} of {label}" for label in species]
            arrays += [(title, name, grid(cells, rows)) for title, rows in zip(titles, rows_of, strict=True)]
            owners = list(zip(titles, rows_of, strict=True)) if name == long[1] else []
        for title, rows in owners:
            if np.sum(~gaps(cells[rows])) < len(occupied):
                marks[sampled_name(title)] = ("series", "time"), grid(present, rows)

    attrs = {"long_name": time} | ({"units": units[time]} if time in units else {})
    variables, coords = {}, {"series": np.asarray(labels, dtype=str), "time": ("time", days, attrs)} | marks
    reserved = ["time", "series", *["date"] * dated, *["sampled"] * (series is not None)]
    for title, name, array in arrays:
        title = f"{title} (column)" if title in reserved else title
        if title in variables or title in coords:
            raise ValueError(f"{title!r} is both a column and a label of names=; leave the column out with columns=.")
        variable = ("series", "time"), array, {"units": units[name]} if name in units else {}
        (coords if array.dtype == object else variables)[title] = variable
    data = xr.Dataset(variables, coords)
    if dated:
        dates = np.empty(len(days), times.dtype)
        dates[column] = times
        data.coords["date"] = ("time", dates)
    if series is None:
        data = data.isel(series=0, drop=True)
        return data.rename({"series (column)": "series"}) if "series (column)" in data.variables else data
    return data.assign_coords(sampled=(("series", "time"), grid(present, occupied)))


def _notice_slips(labels: Any, codes: Int[np.ndarray, " row"], places: Int[np.ndarray, " row"]) -> None:
    """Warn of two labels that look alike, if one fills gaps in the other. Genotypes Aa and AA share their times."""
    seen: dict[str, int] = {}
    for code, label in enumerate(labels):
        first = seen.setdefault(folded(label).rstrip("."), code)
        if first != code and not np.isin(places[codes == code], places[codes == first]).any():
            warnings.warn(
                f"The labels {labels[first]!r} and {label!r} were kept apart; if they mean the same, spell them alike.",
                JaxdynWarning,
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
