"""Times that look like plain numbers but are dates or readings of a clock, such as 20240131, 2020.11 and 0930."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from ._cells import Column, Lines, as_text, each, shapes
from ._names import calendar_unit, names_a_date

PLAIN = "number"  # the `date_format` of times that are what they seem
OR_PLAIN = f"or date_format={PLAIN!r} for plain numbers"

Numbers = Float[np.ndarray, " row"]

_DIGITS = {"%Y": 4, "%j": 3, "%y": 2, "%m": 2, "%d": 2, "%H": 2, "%M": 2, "%S": 2}
_SHORT_DATES = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
_SPREADSHEET_SERIALS = (10_000, 80_000)  # the years 1927 to 2119


def coded_dates(name: str, cells: Column, times: Numbers, lines: Lines) -> Any:
    """The dates that `times` stand for, or None for plain numbers. A code that the name does not settle is refused."""
    import pandas as pd

    dated, unit = names_a_date(name), calendar_unit(name)
    hundredths = _hundredths(times)
    # 2020.01, 2020.11: a decimal year would not keep to the first hundredths of the year.
    dotted = hundredths is not None and _follows_a_year(hundredths, 2) and np.ptp(hundredths % 100) > 0
    whole = hundredths if dotted and hundredths is not None else times
    codes = [
        (4, "%Y%m%d", "", True),
        (3, "%Y%j", "", dated or unit == "day"),
        (2, "%G%V %u", " 1", unit == "week"),  # the Monday of an ISO week
        (2, "%Y%m", "", unit == "month" or (dated and unit != "week" and not dotted)),
    ]
    for digits, form, suffix, plausible in codes:
        if plausible and _follows_a_year(whole, digits):
            dates = _parsed(each(lambda time, suffix=suffix: f"{time:.0f}{suffix}", whole), form)
            if not dates.hasnans:
                return dates
    if dated and np.all((times > _SPREADSHEET_SERIALS[0]) & (times < _SPREADSHEET_SERIALS[1])):
        return pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")
    if doubt := _year_with_part(whole, dotted) or _clock(name, cells, times) or _short_date(name, times):
        meaning, form = doubt
        raise ValueError(
            f"{as_text(cells.item(0))!r} on line {lines[0]}, column {name!r}, may be {meaning}; say so with a format "
            f"such as date_format={form!r}, {OR_PLAIN}."
        )
    return None


def with_zeros(texts: Column, date_format: str) -> Column:
    """Codes with the zeros that a spreadsheet drops: 930 is 0930, and 2020.1 beside 2020.09 is 2020.10."""
    parts = re.findall("%.|[^%]", date_format)
    if all(part in _DIGITS for part in parts):
        width = sum(_DIGITS[part] for part in parts)
        return each(lambda text: text.zfill(width) if text.isdigit() else text, texts)
    padded = date_format == "%H.%M" or any(re.fullmatch(r"\d+\.0\d", text) for text in set(texts))
    if len(parts) == 3 and parts[1] == "." and padded:
        return each(lambda text: f"{float(text):.2f}" if re.fullmatch(r"\d+(\.\d)?", text) else text, texts)
    return texts


def _parsed(texts: Column, form: str) -> Any:
    import pandas as pd

    return pd.to_datetime(pd.Index(texts, object), format=form, errors="coerce")


def _hundredths(times: Numbers) -> Numbers | None:
    """100 times the numbers, if none has more than two decimals."""
    scaled = np.round(100 * times)
    return scaled if np.allclose(scaled, 100 * times, rtol=0, atol=1e-6) else None


def _follows_a_year(codes: Numbers, digits: int) -> bool:
    """Whether each code is a year followed by so many digits."""
    return bool(np.all((codes % 1 == 0) & (codes > 1700 * 10**digits) & (codes < 2200 * 10**digits)))


def _year_with_part(codes: Numbers, dotted: bool) -> tuple[str, str] | None:
    """Years with their month or week, which as plain numbers would jump at each New Year."""
    if not _follows_a_year(codes, 2):
        return None
    year, part = np.divmod(codes, 100)
    if dotted and np.any(np.isin(part, [11, 12])):
        part = np.where(part % 10 == 0, part // 10, part)  # 2020.9 before 2020.11
    if part.min() < 1:
        return None
    if part.max() <= 12 and (dotted or np.ptp(year)):
        return "a year with its month", "%Y.%m" if dotted else "%Y%m"
    # Decimal years of a field season, such as 2020.25 and 2020.5, also stay under 0.53. Weeks come in an unbroken run.
    runs_on = not dotted or np.median(np.diff(np.unique(codes))) == 1
    if part.max() <= 53 and np.ptp(year) and runs_on:
        return "a year with its week", "%G.%V" if dotted else "%G%V"
    return None


def _clock(name: str, cells: Column, times: Numbers) -> tuple[str, str] | None:
    """Hours with their minutes, as in 0930 or 9.30, which as plain numbers would jump at each full hour."""
    codes, form = (_hundredths(times), "%H.%M") if np.any(times % 1) else (times, "%H%M")
    if codes is None or calendar_unit(name) not in (None, "hour") or names_a_date(name):
        return None
    codes = np.unique(codes)
    hours, minutes = np.divmod(codes, 100)
    if codes[0] < 0 or codes[-1] > 2400 or minutes.max() >= 60 or not minutes.any() or not np.ptp(hours):
        return None
    steps = np.diff(60 * hours + minutes)
    zero_padded = cells.dtype == object and shapes(each(as_text, cells)) == {"0000"} and codes[0] < 1000
    # A design such as 0, 20, 40, 100 is even on a clock by chance, so a run from hour 0 must pass two hours.
    even_on_a_clock = not np.ptp(steps) and len(codes) >= 3 and (hours[0] > 0 or hours[-1] >= 2)
    # Of plain numbers, four in ten would end in 60 to 99.
    avoids_sixty = hours[0] > 0 and np.ptp(hours) >= 2 and len(np.unique(minutes)) >= 10
    uneven_as_numbers = np.ptp(np.diff(codes)) > 0
    if uneven_as_numbers and (zero_padded or even_on_a_clock or avoids_sixty):
        return "an hour with its minutes", form
    return None


def _short_date(name: str, times: Numbers) -> tuple[str, str] | None:
    """Under the name of a date, 240131, 31012024 or 0131, whose order of day, month and year is not known."""
    if not names_a_date(name) or np.any(times % 1) or times.min() <= 100:
        return None
    texts = each(as_text, np.unique(times))
    # Days of the year, such as 121 and 128, are valid as month and day only while they stay within one hundred.
    forms = ("%m%d", "%d%m") if times.max() < 10_000 else _SHORT_DATES
    if not np.ptp(times // 100) or (times.max() < 10_000 and _follows_a_year(times, 0)):
        return None
    valid = (form for form in forms if not _parsed(with_zeros(texts, form), form).hasnans)
    return next((("a date", form) for form in valid), None)
