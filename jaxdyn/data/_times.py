"""Times as people write them: numbers, dates, durations, and dates in code or in several columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._cells import YEAR_FIRST, YEAR_LAST, Column, Lines, as_number, each, is_date, joined, shapes
from ._codes import PLAIN, coded_dates, with_zeros
from ._names import calendar_unit, stem
from ._table import Table, numbers

_DURATION = re.compile(r"0+(:00)+(\.0+)?")
_SECONDS = {"%H:%M:%S": [3600, 60, 1], "%H:%M": [3600, 60], "%M:%S": [60, 1]}
_WINTER = re.compile(r"0000[-/–](00?|0000)")
_YEAR_AND_WEEK = re.compile(r"^(\d{4})(?:[-/_ ]?[Ww]k? ?|[-/_ ])(\d\d?)$")
_OTHER_PART = re.compile(r"\b(quarter|qtr|trimester|semester|biweek|fortnight|dekad|doy)s?\b")  # of a year
_RANGES = {"year": (1000, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_FORMATS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}


def read_times(
    columns: Table, lines: Lines, decimal: str, dayfirst: bool | None, date_format: str | None
) -> tuple[Any, str | None]:
    """The times that one or more columns hold, as numbers or a `DatetimeIndex`; and their unit, if it is known."""
    (name, cells), *others = columns.items()
    if date_format == PLAIN:
        if others:
            raise ValueError(f"date_format={PLAIN!r} is for one column of times, not {len(columns)}.")
        return numbers(name, cells, lines, decimal, None), None
    if others and date_format is None and (assembled := _from_numbers(columns, decimal)) is not None:
        return assembled, "days"
    if others or date_format is not None or cells.dtype == object:
        texts = joined(list(columns.values()), " ")
        if others and date_format is None and not is_date(cells[0]):
            date_format = _format_of(columns)
        elif others and date_format is None and calendar_unit(others[-1][0]) == "hour" and ":" not in texts[0]:
            texts = texts + ":00"
        if date_format is not None and not others:
            texts = with_zeros(texts, date_format)
        if date_format in ("%H%M", "%H.%M"):
            texts, date_format = each(lambda text: re.sub(r"\.?(\d\d)$", r":\1", text), texts), "%H:%M"
        forms = shapes(texts)
        if date_format is None and _holds_weeks(name, forms):
            texts, date_format = each(lambda text: _YEAR_AND_WEEK.sub(r"\1-W\2", text), texts), "%G-W%V"
        elif date_format is None and forms <= {"0000-00", "0000/00"} and _OTHER_PART.search(stem(name)):
            raise ValueError(
                f"{texts[0]!r} on line {lines[0]} is written like a month, but its column is {name!r}; write dates, "
                "or give a date_format= such as '%Y-%m'."
            )
        seconds = _SECONDS.get(date_format or "%H:%M:%S", [])
        if seconds and all(_DURATION.fullmatch(form) and form.count(":") == len(seconds) - 1 for form in forms):
            parts = np.fromstring(":".join(texts), sep=":").reshape(-1, len(seconds))
            if parts[:, 1:].max() < 60:
                days = parts @ seconds / 86400
                return days - (days.min() if date_format else 0), "days"
        if date_format is None and all(map(_WINTER.fullmatch, forms)) and each(_is_winter, texts, bool).all():
            return each(lambda text: float(text[:4]), texts, float), "years"
        if date_format is not None or any(map(is_date, forms)):
            return _as_dates(texts, forms, lines, dayfirst, date_format), "days"
        if all(re.fullmatch(r"0+:00", form) for form in forms):
            raise ValueError(
                f"{texts[0]!r} on line {lines[0]} may be hours or minutes; say which with date_format='%H:%M' or "
                "date_format='%M:%S'."
            )
    times = numbers(name, cells, lines, decimal, None)
    return (times, None) if (dates := coded_dates(name, cells, times, lines)) is None else (dates, "days")


def on_one_clock(datasets: Sequence[Any]) -> list[Any]:
    """The Datasets, with the times of those that are dated counted in days from the earliest origin among them."""
    day, origins = np.timedelta64(1, "D"), {}
    for i, data in enumerate(datasets):
        times = data["time"].values
        dates = times if times.dtype.kind == "M" else data.coords.get("date", data["time"]).values
        if not times.size or dates.dtype.kind != "M" or dates.shape != times.shape:
            continue
        if times.dtype.kind == "M":
            origins[i] = times.min(), times
        elif times.dtype.kind in "iuf" and np.allclose((dates - dates[0]) / day, times - times[0]):  # still in days
            origins[i] = dates[0] - np.timedelta64(round(86400e3 * float(times[0])), "ms"), dates
    aligned = list(datasets)
    for i, (_, dates) in origins.items():
        days, time = (dates - min(origin for origin, _ in origins.values())) / day, aligned[i]["time"]
        aligned[i] = aligned[i].assign_coords(
            time=(time.dims, days, time.attrs | {"units": "days"}), date=(time.dims, dates)
        )
    return aligned


def _from_numbers(columns: Table, decimal: str) -> Any:
    """The dates of a year, a month and so on, or the days of a day, an hour and so on. None if they are not those."""
    import pandas as pd

    def floats(cells: Column) -> Column:
        return each(lambda cell: as_number(cell, decimal), cells).astype(float) if cells.dtype == object else cells

    units, given = list(_FORMATS), {calendar_unit(name): cells for name, cells in columns.items()}
    if set(given) == set(units[2 : 2 + len(columns)]) and len(given) == len(columns):
        days = sum(floats(cells) / {"day": 1, "hour": 24, "minute": 1440}[str(unit)] for unit, cells in given.items())
        return days if np.isfinite(days).all() else None
    if set(given) != set(units[: len(columns)]) or len(given) != len(columns):
        return None
    parts = pd.DataFrame({"day": 1} | {unit: floats(cells) for unit, cells in given.items()})
    within = all(parts[unit].between(*_RANGES[unit]).all() for unit in parts) and not np.any(parts.to_numpy() % 1)
    dates = pd.DatetimeIndex(pd.to_datetime(parts.astype(int), errors="coerce")) if within else None
    return None if dates is None or dates.hasnans else dates


def _holds_weeks(name: str, forms: set[str]) -> bool:
    """Whether the cells are years with their weeks, by their W or by the name of their column."""
    marked = calendar_unit(name) == "week" or all("w" in form.lower() for form in forms)
    return marked and all(map(_YEAR_AND_WEEK.fullmatch, forms))


def _is_winter(text: str) -> bool:
    return str(int(text[:4]) + 1).endswith(text[5:])


def _format_of(columns: Table) -> str:
    """The format of a date whose parts are in columns of their own."""
    units = [calendar_unit(name) for name in columns]
    if set(units) != set(list(_FORMATS)[: len(units)]):
        raise ValueError(
            f"the columns {', '.join(columns)} are not a year, a month and so on; give a date_format= for their cells "
            "joined by spaces, like '%Y %j' for a day of the year, or '%G %V' for an ISO week."
        )
    form = " ".join(_FORMATS[str(unit)] for unit in units)
    months = joined([list(columns.values())[units.index("month")]], "")
    return form.replace("%m", "%B" if max(map(len, months)) > 3 else "%b") if months[0].isalpha() else form


def _as_dates(texts: Column, forms: set[str], lines: Lines, dayfirst: bool | None, date_format: str | None) -> Any:
    """A column of dates, as a `DatetimeIndex`. The whole column decides between day first and month first."""
    import pandas as pd

    def parse(texts: Column, form: str) -> Any:
        return pd.to_datetime(pd.Index(texts, object), format=form, errors="coerce", utc=True).tz_localize(None)

    def lacks_year(text: str) -> bool:
        return is_date(text) and not re.search(r"\d{4}", text)

    if date_format is not None and re.search("%[UVW]", date_format) and not re.search("%[aAuw]", date_format):
        readings = [parse(texts + " 1", date_format + " %u")]  # a week is its Monday
    elif date_format is not None:
        readings = [parse(texts, date_format)]
    elif any(map(lacks_year, forms)):
        at = np.argmax(each(lacks_year, texts, bool))
        raise ValueError(
            f"{texts[at]!r} on line {lines[at]} has no four-digit year; give a date_format=, like '%d/%m/%y'."
        )
    elif all(form.startswith("0000-00-00") and is_date(form) for form in forms):
        readings = [parse(texts, "mixed")]
    else:
        dotted = all(re.match(r"\d\d?\.", form) for form in forms)  # nobody puts the month first with dots
        orders = [dayfirst] if dayfirst is not None else [True] if dotted else [True, False]
        days, clocks = texts, ""
        if all(YEAR_LAST.fullmatch(form) or YEAR_FIRST.fullmatch(form) for form in forms):  # many rows share a day
            days = np.array([text.partition(" ")[0] for text in texts], object)
            clocks = np.fromiter(map(str.removeprefix, texts, days), object)
        ordered = [each(lambda day, order=order: _year_first(day, order), days) for order in orders]
        whole = [dates for dates in ordered if np.all(dates != "")]
        readings = [parse(np.where(dates == "", "", dates + clocks), "mixed") for dates in whole or ordered]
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
    if match := YEAR_LAST.fullmatch(text):
        first, second, year, clock = match.groups()
        month, day = (second, first) if dayfirst else (first, second)
    elif (match := YEAR_FIRST.fullmatch(text)) and match[1]:
        year, month, day, clock = match.groups()
    else:
        return text if is_date(text) else ""
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if 1 <= int(month) <= 12 else ""
