"""Tables whose times run along a row, as plate readers export them."""

import itertools

from ._cells import CLOCK, Cell, as_text, is_value
from ._names import find, time_rank
from ._rows import Row


def row_of_times(rows: list[Row], time: str | None, header: int | None) -> Row | None:
    """The row that holds the times, in a table with a label and then the measurements in each row."""
    rows = [row for row in rows if not row.comment]
    named = [
        row
        for row, below in itertools.pairwise(rows)
        if header in (None, row.line)
        and _is_measured(row, least=2)
        and _is_measured(below)
        and _width(below) <= _width(row)
        and _names_the_time(_label(row), time)
    ]
    if named and header is None:
        # "Date, 2024-01-01, 2024-06-30" among the export details of an ordinary table is not its longest row of values.
        most = max(map(_readings, rows))
        named = [row for row in named if _readings(row) == most]
    if not named or any(_names_a_time_column(row, time) for row in rows):
        return None
    if again := [row for row in named[1:] if _label(row) == _label(named[0])]:
        raise ValueError(
            f"the times run along a row, on line {named[0].line} and again on line {again[0].line}; choose one block "
            "with header=."
        )
    return named[0]


def unnamed_row_of_times(rows: list[Row]) -> Row | None:
    """A first row of values that may be times under no such name, as in "Species, 1990, 1991"."""
    valued = [row for row in rows if not row.comment and _readings(row) >= 2]
    if len(valued) < 2 or not all(map(_is_measured, valued[1:])) or _is_reading(_label(valued[0])):
        return None
    return valued[0]


def transposed(rows: list[Row], times: Row) -> list[Row]:
    """The block around the row of `times`, with its columns as rows. Their `line` is the number of the column."""
    rows = [row for row in rows if not row.comment]
    at, width = rows.index(times), _width(times)

    def belongs_above(row: Row) -> bool:
        return _is_measured(row) and _width(row) == width

    def starts_a_block(row: Row) -> bool:
        return _label(row) == _label(times)

    first = at
    while first and rows[first - 1].line == rows[first].line - 1 and belongs_above(rows[first - 1]):
        first -= 1
    stop = next((i for i in range(at + 1, len(rows)) if starts_a_block(rows[i])), len(rows))
    if stop < len(rows):  # the next block has as many rows above its times
        stop -= at - first
    block = [row for row in rows[first:stop] if _is_measured(row) or (_label(row) and _width(row) == width)]
    # Export details follow the block after an empty line: "End Time, 2024-01-31 10:00".
    while _width(block[-1]) == 2 < width and block[-1].line > times.line + 1 and _is_detail(block, rows):
        block.pop()
    columns = itertools.zip_longest(*(row.cells[: _width(row)] for row in block), fillvalue="")
    return [Row(number, list(cells)) for number, cells in enumerate(columns, 1)]


def _is_detail(block: list[Row], rows: list[Row]) -> bool:
    """Whether the last row of a block is cut off from the last full row by an empty line, or holds a time."""
    full = next(row for row in reversed(block) if _width(row) > 2)
    filled = sum(full.line < row.line <= block[-1].line for row in rows)
    return filled < block[-1].line - full.line or bool(time_rank(_label(block[-1]).rstrip(":")))


def _names_a_time_column(row: Row, time: str | None) -> bool:
    names = [as_text(cell) for cell in row.cells if cell != ""]
    if len(names) < 2 or any(map(_is_reading, names)):
        return False
    return any(find(time, [name]) if time else time_rank(name) > 1 for name in names)


def _names_the_time(label: str, time: str | None) -> bool:
    """Whether a row's label is the name of the time. "Day 1" labels a sample."""
    return bool(find(time, [label]) if time else time_rank(label) and not any(map(str.isdigit, label)))


def _readings(row: Row) -> int:
    return sum(map(_is_reading, row.cells))


def _label(row: Row) -> str:
    return as_text(row.cells[0])


def _width(row: Row) -> int:
    return max(j for j, cell in enumerate(row.cells) if cell != "") + 1


def _is_reading(cell: Cell) -> bool:
    return is_value(cell) or bool(CLOCK.fullmatch(as_text(cell)))


def _is_measured(row: Row, least: int = 1) -> bool:
    """Whether a row has a label, and then values."""
    readings = itertools.islice(filter(_is_reading, row.cells[1:]), least)
    return _label(row) != "" and not _is_reading(row.cells[0]) and len(list(readings)) == least
