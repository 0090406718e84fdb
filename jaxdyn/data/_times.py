"""Times as people write them: numbers, dates, durations, and dates in code or in several columns."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ._cells import YEAR_FIRST, YEAR_LAST, Column, Lines, as_number, each, is_date, joined, shapes
from ._names import calendar_unit, names_a_date
from ._table import Table, numbers

_DURATION = re.compile(r"0+(:00)+(\.0+)?")
_SECONDS = {"%H:%M:%S": [3600, 60, 1], "%H:%M": [3600, 60], "%M:%S": [60, 1]}
_WINTER = re.compile(r"0000[-/–](00?|0000)")
_RANGES = {"year": (1000, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_FORMATS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}


def read_times(
    columns: Table, lines: Lines, decimal: str, dayfirst: bool | None, date_format: str | None
) -> tuple[Any, str | None]:
    """The times that one or more columns hold, as numbers or a `DatetimeIndex`; and their unit, if it is known."""
    (name, cells), *others = columns.items()
    if others and date_format is None and (assembled := _from_numbers(columns, decimal)) is not None:
        return assembled, "days"
    if others or date_format is not None or cells.dtype == object:
        texts = joined(list(columns.values()), " ")
        if others and date_format is None and not is_date(cells[0]):
            date_format = _format_of(columns)
        elif others and date_format is None and calendar_unit(others[-1][0]) == "hour" and ":" not in texts[0]:
            texts = texts + ":00"
        forms = shapes(texts)
        date_format = date_format or ("%G-W%V" if forms == {"0000-W00"} else None)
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
    return (times, None) if (dates := _coded_dates(name, times)) is None else (dates, "days")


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


def _coded_dates(name: str, times: Float[np.ndarray, " time"]) -> Any:
    """The dates that numbers such as 20240131, 202401 or a spreadsheet's 45322 stand for; None for ordinary times."""
    import pandas as pd

    def after_a_year(digits: int) -> bool:
        return bool(np.all((times % 1 == 0) & (times > 1700 * 10**digits) & (times < 2200 * 10**digits)))

    dated, unit = names_a_date(name), calendar_unit(name)
    codes = [
        (4, "%Y%m%d", "", True),
        (3, "%Y%j", "", dated or unit == "day"),
        (2, "%G%V %u", " 1", unit == "week"),  # the Monday of an ISO week
        (2, "%Y%m", "", unit == "month" or (dated and unit != "week")),
    ]
    for digits, form, suffix, plausible in codes:
        if plausible and after_a_year(digits):
            texts = each(lambda time, suffix=suffix: f"{time:.0f}{suffix}", times)
            dates = pd.to_datetime(pd.Index(texts), format=form, errors="coerce")
            if not dates.hasnans:
                return dates
    if after_a_year(2) and np.all((times % 100 >= 1) & (times % 100 <= 53)) and np.ptp(times // 100):
        warnings.warn(
            f"Column {name!r} was read as plain numbers, which jump at each new year if {times[0]:.0f} is a year with "
            "its month or week. For months, pass date_format='%Y%m'.",
            stacklevel=4,
        )
    if dated and np.all((times > 10_000) & (times < 80_000)):
        return pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")
    return None
