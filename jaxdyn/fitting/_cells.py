"""Numbers and dates as people write them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

Cell = str | float  # a workbook's numbers never pass through text

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "–", "—", ".", "?"}
)
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’", "0123456789.,+---'")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{group} '][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)((?:[ T].*)?)|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)((?:[ T].*)?)")
_MONTH_NAME = re.compile(
    r"(\d\d?\w{0,2}[-. ]*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d.*", re.I
)


def as_number(cell: Cell, decimal: str) -> float | None:
    """The number in a cell under one decimal mark, or None."""
    if not isinstance(cell, str):
        return cell
    text = cell.translate(_PLAIN)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub("[, ']", "", text) if decimal == "." else re.sub("[. ']", "", text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_date(cell: Cell) -> bool:
    """Whether a cell has the shape of a date."""
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME))


def is_value(cell: Cell) -> bool:
    """Whether a cell is data, as opposed to a name or a remark."""
    return is_number(cell) or is_date(cell)


def decimal_mark(columns: Sequence[Sequence[Cell]], lines: Sequence[int], sep: str | None) -> str:
    """The decimal mark that the numbers themselves show. "1,234" alone shows none."""
    shown: dict[str, str] = {}
    unclear = None
    for column in columns:
        whole = any(isinstance(cell, str) and cell.isdigit() for cell in column)
        for line, cell in zip(lines, column, strict=True):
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
    return next(iter(shown), ".")


def as_dates(cells: Sequence[Cell], lines: Sequence[int], dayfirst: bool | None, date_format: str | None) -> Any:
    """A column of dates, as a `DatetimeIndex`. The whole column decides between day first and month first."""
    import pandas as pd

    def parse(texts: Sequence[str], form: str) -> Any:
        return pd.to_datetime(pd.Index(texts), format=form, errors="coerce", utc=True).tz_localize(None)

    texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
    if date_format is not None:
        readings = [parse(texts, date_format)]
    else:
        for line, text in zip(lines, texts, strict=True):
            if is_date(text) and not re.search(r"\d{4}", text):
                raise ValueError(
                    f"{text!r} on line {line} has no four-digit year; give a date_format=, like '%d/%m/%y'."
                )
        dotted = all(re.match(r"\d\d?\.", text) for text in texts)  # nobody puts the month first with dots
        orders = [dayfirst] if dayfirst is not None else [True] if dotted else [True, False]
        readings = [parse([_year_first(text, order) for text in texts], "mixed") for order in orders]
    readings.sort(key=lambda dates: dates.isna().sum())
    best = readings[0]
    if best.hasnans:
        at = int(np.argmax(best.isna()))
        raise ValueError(
            f"{texts[at]!r} on line {lines[at]} is not a date like the others; correct it, give dayfirst= or "
            f"date_format=, or leave it out with skip=[{lines[at]}]."
        )
    if len(readings) == 2 and not readings[1].hasnans and not best.equals(readings[1]):
        at = int(np.argmax(best != readings[1]))
        raise ValueError(
            f"{texts[at]!r} on line {lines[at]} may have the day or the month first; say which with dayfirst=True "
            "or dayfirst=False."
        )
    return best


def _year_first(text: str, dayfirst: bool) -> str:
    """A date in a form that pandas can read in one way only, or nothing."""
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year, clock = match.groups()
        month, day = (second, first) if dayfirst else (first, second)
    elif (match := _YEAR_FIRST.fullmatch(text)) and match[1]:
        year, month, day, clock = match.groups()
    else:
        return text if is_date(text) else ""
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if 1 <= int(month) <= 12 else ""


def coded_dates(numbers: Float[np.ndarray, " time"], named_date: bool) -> Any:
    """The dates that numbers such as 20240131, or a spreadsheet's 45322, stand for; None for ordinary times."""
    import pandas as pd

    whole = np.all(numbers % 1 == 0)
    for form, scale, plausible in (("%Y%m%d", 1e4, True), ("%Y%m", 1e2, named_date)):
        if whole and plausible and np.all((numbers > 1700 * scale) & (numbers < 2200 * scale)):
            dates = pd.to_datetime(pd.Index([f"{number:.0f}" for number in numbers]), format=form, errors="coerce")
            if not dates.hasnans:
                return dates
    if named_date and np.all((numbers > 10_000) & (numbers < 80_000)):
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    return None
