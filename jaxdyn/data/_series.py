"""Time series from files and DataFrames."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ._across import row_of_times, transposed
from ._cells import Column, Lines, decimal_mark, each, gaps, is_date, is_number, joined
from ._codes import PLAIN
from ._dataset import as_dataset
from ._names import column_named, time_rank
from ._order import check_is_time, check_no_wrap
from ._rows import read_rows
from ._table import GROUP, Sheet, Table, blanked, from_frame, from_rows, is_numeric, numbers, without_gap_codes
from ._times import read_times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def read_series(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    series: str | Sequence[str] | None = None,
    names: str | Sequence[str] | None = None,
    values: str | None = None,
    replicates: bool = False,
    missing: Collection[str | float] = (),
    header: int | None = None,
    skip: Collection[int] = (),
    row_names: bool | None = None,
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
        path: The file, or a DataFrame.
        time: The column of times, if its name does not show it; or several, such as `["Year", "Month"]`.
        columns: Read only these columns.
        series: The column, or columns, that tell several series apart, for the dimension `series`.
        names: In a long table, the column, or columns, that say what each row measures. Each label becomes a variable.
        values: In a long table, the column of the measurements.
        replicates: Keep rows with the same time, as repeated measurements of one population.
        missing: More marks of a missing value, such as "nd" or -1. With "" among them, -999 is no mark unless listed.
        header: The line that names the columns, or that of times that run along a row; counted from 1.
        skip: Lines to leave out.
        row_names: Whether each row starts with a name that has no heading, as R's `write.table` writes it.
        sep: The separator; a space stands for any run of white space.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a file that is not Unicode.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The dates' `strptime` format, or "number" for plain numbers, whatever they look like.
        sheet: The sheet of a workbook, by name or counted from 0.

    Returns:
        The Dataset. With `series`, the coordinate `sampled` says at which times each series has a row.

    Raises:
        ValueError: If the table cannot be read, or can be read in two ways.
        OSError: If the file cannot be opened.

    Example:
        >>> import pandas as pd
        >>> jd.read_series(pd.DataFrame({"Date": ["2024-03-01", "2024-02-27"], "Algae": [8, 5]})).time.values
        array([0., 3.])
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise ValueError(f"Expected the path of a file or a DataFrame, not a {type(path).__name__}.")
    marks = [missing] if isinstance(missing, str | int | float) else list(missing)
    keeps_codes = "" in marks
    skip = {skip} if isinstance(skip, int) else set(skip)
    if (names is None) != (values is None):
        raise ValueError("A long table needs both names=, the column of species, and values=, that of their numbers.")
    roles = [
        [given] if isinstance(given, str) else list(() if given is None else given)
        for given in (time, series, names, values, columns)
    ]
    clock, groups, kinds, _, wanted = roles
    across = None
    try:
        if isinstance(path, pd.DataFrame):
            found, sep = Sheet(from_frame(path, next(iter(clock), None)), np.arange(len(path)) + 1, {}, decimal), ","
        else:
            rows, bulk, sep = read_rows(Path(path).expanduser(), sep, encoding, sheet, [*skip, header or 0])
            bulk = bulk and bulk.with_gaps(marks)
            rows = [row for row in rows if row.line not in skip]
            if (across := row_of_times(rows, next(iter(clock), None), header)) is not None:
                if bulk is not None:  # each of its lines is a column
                    rows, _, _ = read_rows(Path(path).expanduser(), sep, encoding, sheet, range(1, rows[-1].line + 1))
                    rows = [row for row in rows if row.line not in skip]
                rows, bulk, header = transposed(rows, across), None, 1
            typed = [*groups, *kinds, *(clock if date_format else ())]  # 010224 is not 10224
            if date_format and not clock:
                typed += [str(cell) for row in rows[:100] for cell in row.cells if time_rank(cell)]
            found = from_rows(rows, bulk, header, sep, next(iter(clock), None), wanted, typed, decimal, row_names)
        table, lines, units, decimal = found
        clock, groups, kinds, measured, wanted = ([column_named(name, table) for name in role] for role in roles)
        kinds += [GROUP] * (GROUP in table)
        guessed, clock = not clock, clock or [_time_column(table, [*groups, *kinds, *measured])]
        keys = [*clock, *groups, *kinds]
        if twice := [name for name in keys if [*keys, *measured].count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is named twice among time=, series=, names= and values=.")
        table = {
            name: _filled_down(cells) if name in (*groups, *kinds) else blanked(cells, marks)
            for name, cells in table.items()
            if columns is None or name in (*keys, *measured, *wanted)
        }
        table |= {name: _filled_down(table[name]) for name in clock[:-1]}  # a year typed once, before its months
        table, lines = _timed_rows(table, lines, clock, [*groups, *kinds])
        others = {name: cells for name, cells in table.items() if name not in keys}
        numeric, time = _numeric(others, measured), " ".join(clock)
        if not numeric:
            raise ValueError(f"it has no column of numbers beside {time!r}; check sep=, header= and missing=.")
        marked = [name for name in clock if is_numeric(table[name])] + numeric
        mark = decimal or decimal_mark([table[name] for name in marked], lines, sep)
        times, unit = read_times({name: table[name] for name in clock}, lines, mark, dayfirst, date_format)
        labels, species = (joined([table[name] for name in role], ", ") if role else None for role in (groups, kinds))
        blocks = [key for key in (labels, species) if key is not None]
        if date_format != PLAIN:
            check_no_wrap(time, times, unit, date_format, blocks, lines)
        if guessed and not isinstance(times, pd.DatetimeIndex) and (unit == "days" or time_rank(clock[0]) < 2):
            check_is_time(clock[0], times, blocks)
        others = {
            name: numbers(name, cells, lines, mark, marks) if name in numeric else joined([cells], "")
            for name, cells in others.items()
        }
        if not keeps_codes:
            others |= {name: without_gap_codes(name, others[name], lines) for name in numeric}
        long = None if species is None else (species, next(iter(measured), None))
        return as_dataset(others, times, lines, time, labels, long, replicates, units | ({time: unit} if unit else {}))
    except ValueError as error:
        source = "The DataFrame (as jd.read_series reads it)" if isinstance(path, pd.DataFrame) else Path(path).name
        turned = f" As the times run along line {across.line}, its columns count as lines here." if across else ""
        raise ValueError(f"{source}: {error}{turned}") from None


def _time_column(table: Table, taken: list[str]) -> str:
    # Dates count as much as a doubtful name, and a little more under one.
    ranks = {name: time_rank(name) for name in table if name not in taken}
    ranks |= {
        name: max(rank, 1 + (rank == 1) / 2) for name, rank in ranks.items() if any(map(is_date, table[name][:3]))
    }
    best = [name for name, rank in ranks.items() if rank and rank == max(ranks.values())]
    if len(best) != 1:
        which = f"{' or '.join(map(repr, best))} may be" if best else f"none of {', '.join(table)} is named like"
        cure = f"name the column with time=, or parts of one time as in time={best}" if best else "name it with time="
        raise ValueError(f"{which} the time; {cure}.")
    return best[0]


def _numeric(table: Table, measured: list[str]) -> list[str]:
    """The columns of numbers. One with no plain number, as of "20 C", holds labels, unless there is nothing else."""
    meant = [name for name, cells in table.items() if name in measured or is_numeric(cells)]
    return [
        name for name in meant if name in measured or gaps(table[name]).all() or any(map(is_number, table[name]))
    ] or meant


def _filled_down(cells: Column) -> Column:
    """Labels, where each is typed only on the first row of its block."""
    empty = gaps(cells)
    if not empty.any() or empty[0] or np.any((cells[1:] == cells[:-1]) & ~empty[1:]):
        return cells
    return cells[np.maximum.accumulate(np.where(empty, 0, np.arange(len(cells))))]


def _timed_rows(table: Table, lines: Lines, clock: list[str], labels: list[str]) -> tuple[Table, Lines]:
    """The rows that have a time and their labels. Any other must hold no values."""
    lacking = np.array([gaps(table[name]) for name in (*clock, *labels)])
    left = lacking.any(0)
    if left.any():
        held = [
            each(is_number, cells[left], bool) for name, cells in table.items() if name not in (*labels, *clock[:-1])
        ]
        for at in np.flatnonzero(left)[np.any(held, 0)][:1]:
            raise ValueError(
                f"line {lines[at]} has values but no {[*clock, *labels][np.argmax(lacking[:, at])]}; fill it in, or "
                f"leave it out with skip=[{lines[at]}]."
            )
        table, lines = {name: cells[~left] for name, cells in table.items()}, lines[~left]
    if left.all():
        raise ValueError("it has no rows of numbers.")
    return table, lines
