"""Numbers and dates as people write them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

Cell = str | float  # a workbook's numbers never pass through text
Column = Shaped[np.ndarray, " row"]  # cells, with "" for a gap; or floats, with NaN
Lines = Int[np.ndarray, " row"]

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "–", "—", ".", "?"}
)
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’", "0123456789.,+---'")
_ZEROS = str.maketrans("123456789", "0" * 9)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{group} '][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)((?:[ T].*)?)|\d{4}[-/]\d\d")
YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)((?:[ T].*)?)")
CLOCK = re.compile(r"\d+:\d\d.*")
_MONTH_NAME = re.compile(
    r"(\d\d?\w{0,2}[-. ]*)?(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?)[-., ]+\d.*",
    re.IGNORECASE,
)


def each(function: Callable[[Any], Any], cells: Column, dtype: type = object) -> Column:
    """`function` of every cell, called once for each distinct one."""
    import pandas as pd

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.fromiter(map(function, distinct.tolist()), dtype, len(distinct))[codes]


def gaps(cells: Column) -> Bool[np.ndarray, " row"]:
    """Which cells are empty."""
    return cells == "" if cells.dtype == object else np.isnan(cells)


def as_text(cell: Cell) -> str:
    """A cell as it would be typed."""
    return cell if isinstance(cell, str) else f"{cell:.15g}" if cell == cell else ""


def only_text(cells: Column) -> bool:
    """Whether no cell is a float."""
    from pandas.api.types import infer_dtype

    return infer_dtype(cells, skipna=False) == "string"


def joined(columns: Sequence[Column], between: str) -> Column:
    """The text of each row of some columns."""
    first, *others = (cells if only_text(cells) else each(as_text, cells) for cells in columns)
    return np.fromiter(map(between.join, zip(first, *others, strict=True)), object, len(first)) if others else first


def shapes(texts: Column) -> set[str]:
    """The forms that texts take, with 0 for every digit. A column of dates has few."""
    return set("\0".join(texts).translate(_ZEROS).split("\0"))


def as_number(cell: Cell, decimal: str) -> float | None:
    """The number in a cell under one decimal mark, or None."""
    if not isinstance(cell, str):
        return cell if cell == cell else None
    text = cell.translate(_PLAIN)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub("[, ']", "", text) if decimal == "." else re.sub("[. ']", "", text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_date(cell: Cell) -> bool:
    """Whether a cell has the shape of a date."""
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in (YEAR_FIRST, YEAR_LAST, _MONTH_NAME))


def is_value(cell: Cell) -> bool:
    """Whether a cell is data, as opposed to a name or a remark."""
    return is_number(cell) or is_date(cell)


def decimal_mark(columns: Sequence[Column], lines: Lines, sep: str | None, default: str | None = ".") -> Any:
    """The decimal mark that the numbers themselves show, or else `default`. "1,234" alone shows none."""
    shown: dict[str, str] = {}
    unclear = None
    for column in (column for column in columns if column.dtype == object):
        first = dict(zip(column[::-1].tolist(), lines[::-1].tolist(), strict=True))
        whole = any(not isinstance(cell, str) or cell.isdigit() for cell in first)
        for cell, line in sorted(first.items(), key=lambda pair: pair[1]):
            if not isinstance(cell, str) or cell.isdigit():
                continue
            point, comma = as_number(cell, "."), as_number(cell, ",")
            if (point is None) != (comma is None):
                shown.setdefault("." if comma is None else ",", f"{cell!r} on line {line}")
            elif point != comma and ("," in cell or sep == ";" or (whole and sep != ",")):
                unclear = unclear or f"{cell!r} on line {line} may be {point:.12g} or {comma:.12g}"
    if len(shown) == 2:
        raise ValueError(f"it mixes decimal points ({shown['.']}) and commas ({shown[',']}); make them the same.")
    if unclear and not shown:
        raise ValueError(f"{unclear}; say which with decimal='.' or decimal=','.")
    return next(iter(shown), default)
