"""From the bytes of a text file or a workbook to numbered rows of cells."""

import csv
import datetime
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._core.text import suggest
from .._warning import JaxdynWarning
from ._bulk import Bulk, set_aside
from ._cells import Cell, is_value

MOST_BYTES = 20 * 2**20
_MOST_CELLS = 5_000_000
_MOST_EMPTY_CELLS = 2**30  # openpyxl pads each row up to its last styled cell, and passing over these takes seconds
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # among all code pages, a table has too few letters to choose
# Spreadsheet errors, which hold a cell's place, also start with "#".
_COMMENT = re.compile(r'\s*("?#(?!N/A|NV\b|[A-Z/0]+[!?]|#{3,}[,;\t]\s*\d)|```)')


class Row(NamedTuple):
    """The cells of one line. `comment` marks a line that starts with `#`, and `quoted` one that starts with `"`."""

    line: int
    cells: list[Cell]
    comment: bool = False
    quoted: bool = False


def read_rows(
    path: Path, sep: str | None, encoding: str | None, sheet: str | int | None, apart: Collection[int] = ()
) -> tuple[list[Row], Bulk | None, str | None]:
    """The rows that hold anything; the bulk of a long file, without the lines `apart`; and any separator."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB; read it with pandas and pass the DataFrame.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected Excel file; save it as plain .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        rows, bulk, sep = _workbook_rows(content, sheet), None, None
    else:
        rows, bulk, sep = _text_rows(_decode(content, encoding), sep, apart)
    return _without_hashes([row for row in rows if any(cell != "" for cell in row.cells)]), bulk, sep


def _without_hashes(rows: list[Row]) -> list[Row]:
    """Comments lose their `#`. But where rows start with a label and not a number, "#1" is such a label."""
    data = (
        [row for row in rows if not row.comment and any(map(is_value, row.cells[1:]))]
        if any(row.comment for row in rows)
        else []
    )
    widths = {len(row.cells) for row in data[-1:] or rows if not row.comment}
    labels = {row.cells[0] for row in data if len(row.cells) in widths}
    labelled = 2 * sum(map(is_value, labels)) <= len(labels)
    for i, row in enumerate(rows):
        if row.comment:
            first, *rest = row.cells
            bare = str(first).lstrip("#` ")
            like_data = labelled and len(row.cells) in widths and any(map(is_value, rest)) and bare not in labels
            if like_data and re.fullmatch(r"# ?\d\w*", str(first)):
                rows[i] = row._replace(comment=False)
                continue
            if like_data and re.fullmatch(r"#\w+", str(first)):
                warnings.warn(
                    f"Line {row.line} was left out as a comment; if {first} is a label, rename it.",
                    JaxdynWarning,
                    stacklevel=4,
                )
            rows[i] = row._replace(cells=[bare, *rest])
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _decode(content: bytes, encoding: str | None) -> str:
    import charset_normalizer

    try:
        if encoding is not None:
            text = content.decode(encoding)
        else:
            # Its scores are for prose: they reject a table for its symbols, or prefer UTF-8 garbled as cp1252.
            valid = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
            text = min(valid, key=lambda match: match.encoding == "cp1252", default=None)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}; check encoding=.") from None
    if text is None or "\0" in str(text):
        raise ValueError("it is not a text table or an .xlsx workbook; if it is text, give its encoding=.")
    return str(text).removeprefix("\ufeff").rstrip("\x1a")


def _text_rows(text: str, sep: str | None, apart: Collection[int]) -> tuple[list[Row], Bulk | None, str]:
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n|$)', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    if sep is None:
        sep = _separator(text.rstrip("\n").rsplit("\n", 2000)[-2000:])
    elif len(sep := sep.replace("\\t", "\t")) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}.")
    lines, bulk = set_aside(text, sep, apart)
    rows = [
        Row(number, _split(re.sub(r"^\s*[#`]+ +", "#" + " " * (sep != " "), lines.pop(number)), sep), True)
        for number in [number for number, line in lines.items() if _COMMENT.match(line)]
    ]
    texts = (_spaced(_without_remark(line), sep) + "\n" for line in lines.values())
    reader, numbers, done = csv.reader(texts, delimiter=sep, skipinitialspace=True), list(lines), 0
    try:
        for cells in reader:
            if any("\n" in cell and _holds_a_row(cell, sep) for cell in cells):
                raise csv.Error
            line, done = numbers[done], reader.line_num
            rows.append(Row(line, [" ".join(cell.split()) for cell in cells], quoted=lines[line][:1] == '"'))
    except csv.Error:
        raise ValueError(
            f"line {numbers[done]} opens a quotation mark that is not closed, or is far too long."
        ) from None
    return sorted(rows, key=lambda row: row.line), bulk, sep


def _separator(lines: Iterable[str]) -> str:
    """The one that cuts the most numbers and dates out of the last lines."""
    kept = [line for line in lines if line.strip() and (re.match(r'"?#\d', line) or not _COMMENT.match(line))]
    sample = [_without_remark(line)[:400] for line in kept[-200:]]
    values = {s: sum(is_value(cell) for line in sample for cell in _split(line, s)) for s in _SEPARATORS}
    return max(_SEPARATORS, key=lambda s: (values[s], all(s in line for line in sample)))


def _without_remark(line: str) -> str:
    return re.sub(r"\s+# .*", "", line) if line.lstrip()[:1].isdigit() and '"' not in line else line


def _spaced(line: str, sep: str) -> str:
    return line.replace("\t", " ").strip() if sep == " " else line


def _split(line: str, sep: str) -> list[Cell]:
    cells = next(csv.reader([_spaced(line[:100_000], sep)], delimiter=sep, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _holds_a_row(cell: str, sep: str) -> bool:
    """Whether a quoted cell has swallowed lines of the table."""
    return any(sum(map(is_value, _split(line, sep))) >= 2 for line in cell.split("\n")[1:])


def _workbook_rows(content: bytes, sheet: str | int | None) -> list[Row]:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 10 * MOST_BYTES:
            raise ValueError(f"it unpacks to more than {10 * MOST_BYTES // 2**20} MB; save the series on its own.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached) for cached in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError("it is not an .xlsx workbook, or is damaged; save it again as .xlsx or .csv.") from None
    names = [page.title for page in values.worksheets]
    if sheet is None:
        filled = [name for name in names if _holds_numbers(values[name])] or names[:1]
        if len(filled) > 1:
            raise ValueError(f"several sheets hold numbers ({', '.join(filled)}); choose one with sheet=.")
        sheet = filled[0]
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        sheet = names[sheet]
    if not isinstance(sheet, str) or sheet not in names:
        raise ValueError(f"it has no sheet {sheet!r}. {suggest(str(sheet), names)}")
    pages: list = [values[sheet], formulas[sheet]]
    for page in pages:
        page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows, count, empty = [], 0, 0
    for line, (shown, written) in enumerate(zip(pages[0].rows, pages[1].values, strict=True), 1):
        end = _end_of_values(written)
        count, empty = count + end + 1, empty + len(written) - end
        if count > _MOST_CELLS or empty > _MOST_EMPTY_CELLS:
            kind = f"{_MOST_CELLS} cells" if count > _MOST_CELLS else f"{_MOST_EMPTY_CELLS} formatted empty cells"
            raise ValueError(f"the sheet has more than {kind}; save the series on its own.")
        shown, written = shown[:end], written[:end]
        for cell, formula in zip(shown, written, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise ValueError(f"the formula in {cell.coordinate} has no saved value; open and save the workbook.")
        cells = [_as_cell(cell.value) for cell in shown]
        rows.append(Row(line, cells, bool(cells and _COMMENT.match(str(cells[0])))))
    return rows


def _end_of_values(row: Sequence[Any]) -> int:
    """The length of a row without the empty cells at its end, of which a fill colour can make thousands."""
    filled = len(row) - row.count(None)
    places = (j for j, value in enumerate(row, 1) if value is not None)
    return max(itertools.islice(places, filled), default=0)


def _holds_numbers(page: Any) -> bool:
    page.reset_dimensions()
    rows = itertools.islice(page.values, 200)
    return any(sum(is_value(_as_cell(value)) for value in row[: _end_of_values(row)]) >= 2 for row in rows)


def _as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())
