"""From the bytes of a text file or a workbook to numbered rows of cells."""

import codecs
import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ..numerics._text import suggest
from ._cells import Cell, is_value

MOST_BYTES = 20 * 2**20
_MOST_CELLS = 5_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Spreadsheet errors, which hold a cell's place, also start with "#".
_COMMENT = re.compile(r'\s*("?#(?!N/A|NV\b|[A-Z/0]+[!?]|#{3,}[,;\t]\s*\d)|```)')


class Row(NamedTuple):
    """The cells of one line. `comment` marks a line that starts with `#`."""

    line: int
    cells: list[Cell]
    comment: bool = False


def read_rows(
    path: Path, sep: str | None, encoding: str | None, sheet: str | int | None
) -> tuple[list[Row], str | None]:
    """The rows that hold anything, and the separator: None for a workbook."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB; read it with pandas and pass the DataFrame.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected Excel file; save it as plain .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        rows, sep = _workbook_rows(content, sheet), None
    else:
        rows, sep = _text_rows(_decode(content, encoding, path.name), sep)
    return [row for row in rows if any(cell != "" for cell in row.cells)], sep


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if not (marked or encoding) and content[:400].count(0) > len(content[:400]) / 4:
        marked = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if marked or encoding:
            raise ValueError(f"line {line} is not valid {marked or encoding}; check encoding=.") from None
        text = "".join(map(_decode_line, content.splitlines(keepends=True)))
        if "\0" not in text:
            # Digits are the same in every code page, so only names can come out wrong.
            warnings.warn(
                f"{name}: line {line} is not UTF-8, so it was read as Western European (cp1252). If names look "
                "wrong, give its code page, as in encoding='cp1251'.",
                stacklevel=5,
            )
    if "\0" in text:
        raise ValueError("it is not a text table or an .xlsx workbook.")
    return text.rstrip("\x1a")


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _text_rows(text: str, sep: str | None) -> tuple[list[Row], str]:
    lines = re.split(r"\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        sep, lines[0] = sep or declared[1], ""
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    lines = ["" if number in comments else _without_remark(line) for number, line in enumerate(lines, 1)]
    if sep is None:
        sample = [line for line in lines if line.strip()][-200:]
        sep = max(_SEPARATORS, key=lambda s: sum(is_value(cell) for line in sample for cell in _split(line, s)))
    elif len(sep := sep.replace("\\t", "\t")) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}.")
    rows = [Row(number, _split(line.lstrip(" #`"), sep), True) for number, line in comments.items()]
    reader, first = csv.reader((_spaced(line, sep) + "\n" for line in lines), delimiter=sep, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(cell.count("\n") and _holds_a_row(cell, sep) for cell in cells):
                raise csv.Error
            rows.append(Row(first, [" ".join(cell.split()) for cell in cells]))
            first = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {first} opens a quotation mark that is not closed, or is far too long.") from None
    return sorted(rows, key=lambda row: row.line), sep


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
    rows, count = [], 0
    for line, (shown, written) in enumerate(zip(pages[0].rows, pages[1].values, strict=True), 1):
        if (count := count + len(shown) + 1) > _MOST_CELLS:
            raise ValueError(f"the sheet has more than {_MOST_CELLS} cells; save the series on its own.")
        for cell, formula in zip(shown, written, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise ValueError(f"the formula in {cell.coordinate} has no saved value; open and save the workbook.")
        cells = [_as_cell(cell.value) for cell in shown]
        comment = bool(cells and _COMMENT.match(str(cells[0])))
        rows.append(Row(line, [str(cells[0]).lstrip("# "), *cells[1:]] if comment else cells, comment))
    return rows


def _holds_numbers(page: Any) -> bool:
    page.reset_dimensions()
    rows = itertools.islice(page.values, 200)
    return any(sum(is_value(_as_cell(value)) for value in row) >= 2 for row in rows)


def _as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
