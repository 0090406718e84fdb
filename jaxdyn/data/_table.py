"""From rows of cells, or a DataFrame, to named columns and their numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._across import unnamed_row_of_times
from ._bulk import Bulk
from ._cells import (
    CLOCK,
    MISSING,
    Cell,
    Column,
    Lines,
    as_number,
    as_text,
    decimal_mark,
    each,
    gaps,
    is_number,
    is_value,
    only_text,
)
from ._names import find, time_rank
from ._rows import Row, read_rows

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, Column]

GROUP = ""  # the column that says which of several columns of times a row comes from
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_QUANTITY = re.compile(r"[<>~]? ?-?\d[\d.,]*( ?%| \D+)?")
# Field data mark gaps with nines. The first of these are no plausible measurement; the others may be one.
_GAP_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_DOUBTFUL_CODES = (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999, 999999)
_UNIT = re.compile(r".*[/%^(\[].*|.{0,3}|(count|number|individual|thousand|cell|animal|unit)s?", re.IGNORECASE)


class Sheet(NamedTuple):
    """The named columns, the line of each row, the units of a second header row, and the decimal mark if known."""

    table: Table
    lines: Lines
    units: dict[str, str]
    decimal: str | None


def read_numbers(path: Path) -> "pd.DataFrame":
    """A file whose first line names its columns, which hold only numbers."""
    import pandas as pd

    try:
        rows, bulk, sep = read_rows(path, None, None, None)
        table, lines, _, decimal = from_rows(rows, bulk, next((row.line for row in rows if not row.comment), 1), sep)
        if GROUP in table:
            raise ValueError(f"two columns are named {next(iter(table))!r}")
        decimal = decimal or decimal_mark(list(table.values()), lines, sep)
        return pd.DataFrame(
            {name: numbers(name, blanked(cells, []), lines, decimal, None) for name, cells in table.items()}
        )
    except ValueError as error:  # the cures are options of `read_series`
        raise ValueError(f"{path.name}: {str(error).rsplit('; ', 1)[0].rstrip('.')}.") from None


def from_frame(frame: "pd.DataFrame", time: str | None) -> Table:
    """The cells of each column, and of the index if that is named or may be the time."""
    import pandas as pd

    def cell(value: Any) -> Cell:
        if isinstance(value, pd.Timedelta):
            return value / pd.Timedelta(days=1)  # pyright: ignore[reportOperatorIssue]
        if isinstance(value, pd.Period):
            value = value.to_timestamp()
        if pd.isna(value) is True:
            return ""
        return float(value) if isinstance(value, int | float | np.number) else str(value).strip()

    def column(values: Any) -> Column:
        if values.dtype.kind in "iuf":
            return values.to_numpy(float, na_value=np.nan)
        return each(cell, values.to_numpy(object))

    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif time is None and (rank := max(map(time_rank, frame.columns), default=0)) < 2:
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        if dated or frame.index.dtype.kind == "f":  # whole numbers may be the row numbers that a filter left
            frame = frame.rename_axis("time" if dated or not rank else "time index").reset_index()
    names = _distinct([str(name).strip() for name in frame.columns])
    return {name: column(frame.iloc[:, j]) for j, name in enumerate(names)}


def _distinct(names: list[str]) -> list[str]:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"two columns are named {repeated[0]!r}; rename one.")
    return names


def from_rows(
    rows: list[Row],
    bulk: Bulk | None,
    header: int | None,
    sep: str | None,
    time: str | None = None,
    columns: Sequence[str] = (),
    labels: Sequence[str] = (),
    decimal: str | None = None,
    row_names: bool | None = None,
) -> Sheet:
    """The table below the header. The columns `labels` stay as they were typed."""
    if not rows:
        raise ValueError("it is empty.")
    top = _header_row(rows, time) if header is None else next((row for row in rows if row.line == header), None)
    if top is None:
        raise ValueError(f"line {header} is empty, so it cannot be the header.")
    names = [as_text(cell) for cell in top.cells]
    width = max(j for j, name in enumerate(names) if name) + 1
    body = [row for row in rows if row.line > top.line and not row.comment]
    if row_names is None:
        row_names = _has_row_names(body, width, sep, top.line)
    body = [row._replace(cells=row.cells[1:]) for row in body if set(row.cells[1:]) - {""}] if row_names else body
    units = {}
    if len(body) > 1 and _is_heading(body[0], 1):
        below = [as_text(cell) for cell in body.pop(0).cells]
        if header is None and any(map(time_rank, below)) and not any(c and _UNIT.fullmatch(c) for c in below[1:]):
            raise ValueError(f"line {top.line} or the next may name the columns; give the line as header=.")
        units = {name: unit.strip("()[]") for name, unit in zip(names, below, strict=False) if unit}
    while body and _is_footer(body[-1]):
        body.pop()
    for row in body:
        beyond = [cell for cell in row.cells[width:] if cell != ""]
        if (sep is not None and (beyond or len(row.cells) < width)) or any(map(is_number, beyond)):
            raise _ragged(row.line, len(row.cells), top.line, width)
    lines = np.array([row.line for row in body], int)
    sample = [[row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(width)]
    if bulk is None:
        found = [np.array(cells, object) for cells in sample]
    else:
        if bulk.width < row_names + width or bulk.lines[0] < top.line:
            raise _ragged(bulk.lines[0], bulk.width, top.line, width)
        empty: list[list[Cell]] = [[""] * len(body)]
        sample = empty * row_names + sample + empty * (bulk.width - row_names - width)
        texts = [row_names + j for j, name in enumerate(names) if any(find(label, [name]) for label in labels)]
        decimal = decimal or bulk.decimal(sample)
        order = np.argsort(lines := np.concatenate([lines, bulk.lines]), kind="stable")
        lines, found = lines[order], [cells[order] for cells in bulk.columns(sample, texts, decimal)[row_names:]]
        if beyond := [lines[~gaps(cells)][0] for cells in found[width:] if not gaps(cells).all()]:
            raise _ragged(min(beyond), bulk.width, top.line, width)
    table = [
        (name or f"column {j + 1}", cells)
        for j, (name, cells) in enumerate(zip(names[:width], found, strict=False))
        if name or not (gaps(cells).all() or (j == 0 and _numbers_the_rows(cells)))
    ]
    return Sheet(*_on_one_time(table, lines, columns), units, decimal)


def _has_row_names(body: list[Row], width: int, sep: str | None, header: int) -> bool:
    """Whether each row starts with a name that has no heading, as R's `write.table` writes it."""
    if sep is None or any(len(row.cells) != width + 1 for row in body) or all(row.cells[-1] == "" for row in body):
        return False
    if all(row.quoted and (sep != "," or as_text(row.cells[0]).isdigit()) for row in body):
        return True
    raise ValueError(
        f"line {body[0].line} has {width + 1} cells, as every row does, but line {header} names {width} columns; if "
        "the first is a row name, as R writes them, pass row_names=True, and otherwise check sep= and header=."
    )


def _ragged(line: int, cells: int, header: int, width: int) -> ValueError:
    return ValueError(
        f"line {line} has {cells} cells, but line {header} names {width} columns; correct it, check sep= and header=, "
        f"or leave it out with skip=[{line}]."
    )


def _numbers_the_rows(cells: Column) -> bool:
    import pandas as pd

    found = np.asarray(pd.to_numeric(cells, errors="coerce"), float)
    return found[0] in (0, 1) and bool(np.all(np.diff(found) == 1))


def _on_one_time(table: list[tuple[str, Column]], lines: Lines, columns: Sequence[str]) -> tuple[Table, Lines]:
    """Where the time is repeated before each group of columns, the groups with any of `columns`, one below another."""
    time = table[0][0] if table else ""
    starts = [j for j, (name, _) in enumerate(table) if name == time and time_rank(name)]
    groups = [table[start:stop] for start, stop in itertools.pairwise([*starts, None])] if starts[1:] else [table]
    groups = [group for group in groups if any(find(name, dict(group[1:])) for name in columns)] or groups
    _distinct([name for name, _ in groups[0]] + [name for group in groups[1:] for name, _ in group[1:]])
    if len(groups) == 1:
        return dict(groups[0]), lines
    empty, parts = np.full(len(lines), "", object), list(map(dict, groups))
    names = dict.fromkeys(name for part in parts for name in part)
    stacked = {name: np.concatenate([part.get(name, empty) for part in parts]) for name in names}
    stacked = {
        name: np.where(cells == cells, cells, "") if cells.dtype == object else cells for name, cells in stacked.items()
    }
    return stacked | {GROUP: np.repeat(np.arange(len(parts), dtype=float), len(lines))}, np.tile(lines, len(parts))


def _is_heading(row: Row, least: int = 2) -> bool:
    words = [cell for cell in row.cells if as_text(cell).lower() not in MISSING]
    return len(words) >= least and not any(is_value(cell) or CLOCK.fullmatch(as_text(cell)) for cell in words)


def _is_footer(row: Row) -> bool:
    first = next(as_text(cell) for cell in row.cells if cell != "")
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
    if (across := unnamed_row_of_times(rows)) is not None:
        label = as_text(across.cells[0])
        raise ValueError(
            f"no line names the columns, or the times run along a row; if they are on line {across.line}, "
            + (f"say so with time={label!r}." if label else "write 'time' in its first cell.")
        )
    raise ValueError("no line names the columns; add one, or give header= or time=, and check sep=.")


def _has_time_over(heading: Row, row: Row, time: str | None) -> bool:
    return any(
        (time_rank(name) if time is None else find(time, [as_text(name)])) and any(c.isdigit() for c in as_text(cell))
        for name, cell in zip(heading.cells, row.cells, strict=False)
    )


def blanked(cells: Column, marks: Sequence[str | float]) -> Column:
    """The cells, with each mark of a gap made empty."""
    if cells.dtype != object:
        return cells
    known = MISSING | {mark.strip().lower() for mark in marks if isinstance(mark, str)}
    short = np.fromiter(map(len, cells), int) <= max(map(len, known)) if only_text(cells) else slice(None)
    cells = cells.copy()
    cells[short] = each(lambda cell: "" if isinstance(cell, str) and cell.lower() in known else cell, cells[short])
    return cells


def is_numeric(cells: Column) -> bool:
    """Whether a column is meant to hold numbers, so that a cell such as "12 mg" is an error and not a remark."""
    if cells.dtype != object:
        return True
    filled = cells[cells != ""]
    filled = filled[:: 1 + len(filled) // 2000]
    return 2 * each(lambda cell: is_number(cell) or bool(_QUANTITY.fullmatch(cell)), filled, bool).sum() >= len(filled)


def numbers(name: str, cells: Column, lines: Lines, decimal: str, marks: list | None) -> Float[np.ndarray, " row"]:
    """A column of numbers. `marks` is None for the times, which have no gaps."""

    def number(cell: Cell) -> float:
        return np.nan if cell == "" else np.inf if (value := as_number(cell, decimal)) is None else value

    found = each(number, cells, float) if cells.dtype == object else cells.copy()
    for at in np.flatnonzero(np.isinf(found))[:1].tolist():
        text, cure = as_text(cells.item(at)), f"give a date_format=, or leave it out with skip=[{lines[at]}]"
        if marks is not None:
            cure = f"mark it with missing=[{text!r}], or choose other columns="
        raise ValueError(f"{text!r} on line {lines[at]}, column {name!r}, is not a finite number; correct it, {cure}.")
    codes = [as_number(mark, each_mark) for mark in marks or () for each_mark in (decimal, ".")]
    found[np.isin(found, [code for code in codes if code is not None])] = np.nan
    return found


def without_gap_codes(name: str, values: Float[np.ndarray, " row"], lines: Lines) -> Float[np.ndarray, " row"]:
    """The values, with NaN for a code such as -999 that lies far from all the rest. A doubtful code is refused."""
    coded = np.isin(values, _GAP_CODES + _DOUBTFUL_CODES)
    rest = values[~coded & ~np.isnan(values)]
    for code in np.unique(values[coded]):
        nearest = rest.min(initial=0) if code < 0 else np.abs(rest).max() if rest.size else code
        if code in _GAP_CODES and code < 5 * nearest:
            values = np.where(values == code, np.nan, values)
        # Populations grow by large factors, so a positive code must stand out much further.
        elif code < 1.5 * nearest if code < 0 else code > 20 * nearest:
            raise ValueError(
                f"{code:g} on line {lines[np.argmax(values == code)]}, column {name!r}, may mark a gap; say so with "
                f"missing=[{code:g}], or keep every number with missing=''."
            )
    return values
