"""Time series from files and DataFrames."""

import os
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._cells import MISSING, Cell, as_dates, as_number, coded_dates, decimal_mark, is_date, is_number, is_value
from ._names import column_named, find, names_a_date, time_rank
from ._rows import Row, read_rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_QUANTITY = re.compile(r"[<>~]? ?-?\d[\d.,]*( ?%| \D+)?")
_CLOCK = re.compile(r"\d+:\d\d.*")
_UNIT = re.compile(r".*[/%^(\[].*|.{0,3}|(count|number|individual|thousand|cell|animal|unit)s?", re.IGNORECASE)


def read_series(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    series: str | None = None,
    replicates: bool = False,
    missing: Collection[str | float] = (),
    header: int | None = None,
    skip: Collection[int] = (),
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
) -> "xr.Dataset":
    """A table of at most 20 MB (CSV, TSV or xlsx), or a DataFrame, as a Dataset sorted along `time`.

    Columns of numbers become variables under their own names, with NaN for gaps; columns of text become coordinates.
    Dates become days since the first, and are kept in the coordinate `date`. The layout is detected, and where a file
    can be read in two ways a `ValueError` names the option that settles it.

    Args:
        time: The column of times, if its name does not show it.
        columns: Read only these columns.
        series: A column that tells several series apart. It becomes the dimension `series`.
        replicates: Keep rows with the same time, as repeated measurements of one population.
        missing: More marks of a missing value, such as -999.
        header: The line that names the columns, counted from 1.
        skip: Lines to leave out.
        sep: The separator; a space stands for any run of white space.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a file that is not Unicode.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The dates' `strptime` format.
        sheet: The sheet of a workbook, by name or counted from 0.
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise ValueError(f"Expected the path of a file or a DataFrame, not a {type(path).__name__}.")
    marks = [missing] if isinstance(missing, str | int | float) else list(missing)
    try:
        if isinstance(path, pd.DataFrame):
            table, lines, units = _from_frame(path, time), list(range(1, len(path) + 1)), {}
            sep = ","
        else:
            rows, sep = read_rows(Path(path).expanduser(), sep, encoding, sheet)
            table, lines, units = _from_rows([row for row in rows if row.line not in skip], header, time, sep)
        time = _time_column(table, time)
        series = None if series is None else column_named(series, table)
        if columns is not None:
            wanted = [column_named(name, table) for name in ([columns] if isinstance(columns, str) else columns)]
            table = {name: cells for name, cells in table.items() if name in (time, series, *wanted)}
        table = {name: cells if name == series else _blanked(cells, [*marks]) for name, cells in table.items()}
        table, lines = _timed_rows(table, lines, time)
        numeric = [name for name, cells in table.items() if name != series and _is_numeric(cells)]
        decimal = decimal or decimal_mark([table[name] for name in numeric], lines, sep)
        if date_format is None and not any(map(is_date, table[time])):
            times = _numbers(time, table[time], lines, decimal, None)
            dates = coded_dates(times, names_a_date(time))
        else:
            times = dates = as_dates(table[time], lines, dayfirst, date_format)
        frame = pd.DataFrame(
            {
                name: _numbers(name, cells, lines, decimal, marks) if name in numeric else list(map(_text, cells))
                for name, cells in table.items()
                if name != time
            }
        )
        if not set(numeric) - {time}:
            raise ValueError(f"it has no column of numbers beside {time!r}; check sep=, header= and missing=.")
        return _dataset(frame, times if dates is None else dates, lines, time, series, replicates, units)
    except ValueError as error:
        source = "The DataFrame (as jd.read_series reads it)" if isinstance(path, pd.DataFrame) else Path(path).name
        raise ValueError(f"{source}: {error}") from None


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _from_frame(frame: "pd.DataFrame", time: str | None) -> dict[str, list[Cell]]:
    import pandas as pd

    def cell(value: Any) -> Cell:
        if isinstance(value, pd.Timedelta):
            return value / pd.Timedelta(days=1)  # pyright: ignore[reportOperatorIssue]
        if isinstance(value, pd.Period):
            value = value.to_timestamp()
        if pd.isna(value) is True:
            return ""
        return float(value) if isinstance(value, int | float | np.number) else str(value).strip()

    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif time is None and not isinstance(frame.index, pd.RangeIndex) and not any(map(time_rank, frame.columns)):
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        if dated or frame.index.dtype.kind == "f":  # whole numbers may be the row numbers that a filter left
            frame = frame.rename_axis("time").reset_index()
    names = _distinct([str(name).strip() for name in frame.columns])
    return {name: [cell(value) for value in frame.iloc[:, j]] for j, name in enumerate(names)}


def _distinct(names: list[str]) -> list[str]:
    if repeated := [name for j, name in enumerate(names) if name in names[:j]]:
        raise ValueError(f"two columns are named {repeated[0]!r}; rename one.")
    return names


def _from_rows(
    rows: list[Row], header: int | None, time: str | None, sep: str | None
) -> tuple[dict[str, list[Cell]], list[int], dict[str, str]]:
    """The cells of each named column, the line of each row, and the units that a second header row gives."""
    if not rows:
        raise ValueError("it is empty.")
    top = _header_row(rows, time) if header is None else next((row for row in rows if row.line == header), None)
    if top is None:
        raise ValueError(f"line {header} is empty, so it cannot be the header.")
    names = [_text(cell) for cell in top.cells]
    width = max(j for j, name in enumerate(names) if name) + 1
    body = [row for row in rows if row.line > top.line and not row.comment]
    units = {}
    if len(body) > 1 and _is_heading(body[0], 1):
        below = [_text(cell) for cell in body.pop(0).cells]
        if header is None and any(map(time_rank, below)) and not any(c and _UNIT.fullmatch(c) for c in below[1:]):
            raise ValueError(f"line {top.line} or the next may name the columns; give the line as header=.")
        units = {name: unit.strip("()[]") for name, unit in zip(names, below, strict=False) if unit}
    while body and _is_footer(body[-1]):
        body.pop()
    for row in body:
        beyond = [cell for cell in row.cells[width:] if cell != ""]
        if (sep is not None and (beyond or len(row.cells) < width)) or any(map(is_number, beyond)):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {top.line} names {width} columns; correct it, "
                f"check sep= and header=, or leave it out with skip=[{row.line}]."
            )
    table = []
    for j, name in enumerate(names[:width]):
        cells = [row.cells[j] if j < len(row.cells) else "" for row in body]
        row_numbers = j == 0 and any(
            all(_text(cell) == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1)
        )
        if name or (any(cell != "" for cell in cells) and not row_numbers):
            table.append((name or f"column {j + 1}", cells))
    _distinct([name for name, _ in table])
    return dict(table), [row.line for row in body], units


def _is_heading(row: Row, least: int = 2) -> bool:
    words = [cell for cell in row.cells if _text(cell).lower() not in MISSING]
    return len(words) >= least and not any(is_value(cell) or _CLOCK.fullmatch(_text(cell)) for cell in words)


def _is_footer(row: Row) -> bool:
    first = next(_text(cell) for cell in row.cells if cell != "")
    return bool(_SUMMARY.fullmatch(first)) or (_is_heading(row, 1) and not first[0].isdigit())


def _header_row(rows: list[Row], time: str | None) -> Row:
    """The row of names above the first row of data. Titles, export details and group names may come before it."""
    above: list[Row] = []
    unnamed, rows_of_numbers = None, 0
    for row in rows:
        if _is_heading(row):
            above.append(row)
        elif not row.comment and any(map(is_value, row.cells)):
            # A comment names the columns only as numpy.savetxt writes it: directly above, and as wide as the data.
            comments = [other for other in above[-1:] if len(other.cells) == len(row.cells)]
            for candidates in ([other for other in above if not other.comment], comments):
                named = [other for other in candidates if _has_time_over(other, row, time)]
                if named:
                    return max(named, key=lambda other: len(set(other.cells) - {""}))
                if candidates and unnamed is None and sum(map(is_value, row.cells)) >= 2:
                    unnamed = candidates[-1]
            above, rows_of_numbers = [], rows_of_numbers + (sum(map(is_value, row.cells)) >= 2)
            if rows_of_numbers >= 3:
                break
    if unnamed is not None:
        return unnamed
    if not any(is_value(cell) for row in rows if not row.comment for cell in row.cells):
        raise ValueError("it has no rows of numbers.")
    raise ValueError("no line names the columns; add one, or give its number as header= and check sep=.")


def _has_time_over(heading: Row, row: Row, time: str | None) -> bool:
    return any(
        (time_rank(name) if time is None else find(time, [_text(name)])) and any(c.isdigit() for c in _text(cell))
        for name, cell in zip(heading.cells, row.cells, strict=False)
    )


def _time_column(table: dict[str, list[Cell]], time: str | None) -> str:
    if time is not None:
        return column_named(time, table)
    ranks = {name: time_rank(name) or 0.5 * any(map(is_date, cells[:3])) for name, cells in table.items()}
    best = [name for name, rank in ranks.items() if rank and rank == max(ranks.values())]
    if len(best) != 1:
        which = f"{' or '.join(map(repr, best))} may be" if best else f"none of {', '.join(table)} is named like"
        raise ValueError(f"{which} the time; name the column with time=.")
    return best[0]


def _blanked(cells: list[Cell], marks: list[str | float]) -> list[Cell]:
    gaps = MISSING | {mark.strip().lower() for mark in marks if isinstance(mark, str)}
    return ["" if isinstance(cell, str) and cell.lower() in gaps else cell for cell in cells]


def _timed_rows(table: dict[str, list[Cell]], lines: list[int], time: str) -> tuple[dict[str, list[Cell]], list[int]]:
    kept = []
    for i, line in enumerate(lines):
        if table[time][i] != "":
            kept.append(i)
        elif any(is_number(cells[i]) for cells in table.values()):
            raise ValueError(f"line {line} has values but no {time}; fill it in, or leave it out with skip=[{line}].")
    if not kept:
        raise ValueError("it has no rows of numbers.")
    return {name: [cells[i] for i in kept] for name, cells in table.items()}, [lines[i] for i in kept]


def _is_numeric(cells: list[Cell]) -> bool:
    """Whether a column is meant to hold numbers, so that a cell such as "12 mg" is an error and not a remark."""
    filled = [cell for cell in cells if cell != ""]
    return 2 * sum(is_number(cell) or bool(_QUANTITY.fullmatch(_text(cell))) for cell in filled) >= len(filled)


def _numbers(name: str, cells: list[Cell], lines: list[int], decimal: str, marks: list | None) -> np.ndarray:
    """A column of numbers. `marks` is None for the times, which have no gaps."""
    values = [np.nan if cell == "" else as_number(cell, decimal) for cell in cells]
    for line, cell, value in zip(lines, cells, values, strict=True):
        if value is None or abs(value) == np.inf:
            cure = f"or leave it out with skip=[{line}]"
            if marks is not None:
                cure = f"mark it with missing=[{_text(cell)!r}], or choose other columns="
            raise ValueError(f"{cell!r} on line {line}, column {name!r}, is not a finite number; correct it, {cure}.")
    numbers = np.array(values, dtype=float)
    codes = [as_number(mark, ".") for mark in marks or ()]
    numbers[np.isin(numbers, [code for code in codes if code is not None])] = np.nan
    negative = set(numbers[numbers < 0])
    if marks is not None and len(negative) == 1 and (code := negative.pop()) in (-99, -999, -9999, -99.9, -999.9):
        warnings.warn(f"Column {name!r} holds {code:g}; if that marks a gap, pass missing=[{code:g}].", stacklevel=4)
    return numbers


def _dataset(
    frame: Any, times: Any, lines: list[int], time: str, series: str | None, replicates: bool, units: dict[str, str]
) -> "xr.Dataset":
    import pandas as pd
    import xarray as xr

    dated = isinstance(times, pd.DatetimeIndex)
    reserved = ["time", *["date"] * dated, *["series"] * (series is not None)]
    labels = frame.pop(series).to_numpy(dtype=str) if series is not None else np.full(len(frame), "")
    frame = frame.rename(columns={name: f"{name} (column)" for name in reserved})
    origin = times.min()
    days = np.asarray((times - origin) / pd.Timedelta(days=1) if dated else times)
    keys = pd.DataFrame({"series": labels, "time": days})
    if not replicates and keys.duplicated().any():
        again = int(np.argmax(keys.duplicated()))
        first = int(np.argmax((labels == labels[again]) & (days == days[again])))
        raise ValueError(
            f"lines {lines[first]} and {lines[again]} have the same {time}; name the column that tells series apart "
            "with series=, or keep repeated measurements with replicates=True."
        )
    repeat = keys.groupby(["series", "time"]).cumcount()
    slots, column = np.unique(np.column_stack([days, repeat]), axis=0, return_inverse=True)
    row, names = pd.factorize(labels)
    if len(names) * len(slots) * frame.shape[1] > 50_000_000:
        raise ValueError(f"{series!r} splits it into {len(names)} series with too few times in common; check series=.")
    attrs = {"long_name": time} | ({"units": "days"} if dated else {"units": units[time]} if time in units else {})
    data = xr.Dataset(coords={"series": np.asarray(names, dtype=str), "time": ("time", slots[:, 0], attrs)})
    for name, values in frame.items():
        numeric = values.dtype.kind == "f"
        grid = np.full((len(names), len(slots)), np.nan if numeric else "", dtype=float if numeric else object)
        grid[row, column] = values
        (data if numeric else data.coords)[name] = (
            ("series", "time"),
            grid,
            {"units": units[name]} if name in units else {},
        )
    if dated:
        data.coords["date"] = ("time", times[np.unique(column, return_index=True)[1]].to_numpy())
    return data if series is not None else data.isel(series=0, drop=True)
