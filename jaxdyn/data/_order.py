"""What the order of a table's rows says about its times, before they are sorted."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._warning import JaxdynWarning
from ._cells import Column, Lines
from ._codes import OR_PLAIN
from ._names import calendar_unit, names_a_date

Numbers = Float[np.ndarray, " row"]


class _Cycle(NamedTuple):
    """A count from `first` that starts again after `length`. Sampling may `pause` for so long across the turn."""

    turn: str
    first: float
    length: float
    pause: float = 0.0


_WEEKS = _Cycle("New Year", 0, 53, pause=35)
_MONTHS = _Cycle("New Year", 1, 12, pause=8)
_DAYS_OF_YEAR = _Cycle("New Year", 1, 366, pause=183)
_DAYS_OF_MONTH = _Cycle("the end of a month", 1, 31, pause=4)
_HOURS = _Cycle("midnight", 0, 24)
_CYCLES = {
    "year": [_Cycle("the end of a century", 0, 100)],
    "month": [_MONTHS],
    "week": [_WEEKS],
    "day": [_DAYS_OF_MONTH, _DAYS_OF_YEAR],
    "hour": [_HOURS],
    "minute": [_Cycle("a full hour", 0, 60)],
    None: [cycle._replace(pause=0.0) for cycle in (_MONTHS, _HOURS, _WEEKS, _DAYS_OF_YEAR)],
}
_TIME_OF_DAY = _Cycle("midnight", 0, 1, pause=0.75)  # in days


def check_is_time(name: str, times: Numbers, labels: list[Column]) -> None:
    """A column that was only guessed to be the time must be in order."""
    rows, before = _successive(len(times), labels)
    steps = times[rows] - times[before]
    if np.any(steps > 0) and np.any(steps < 0):
        raise ValueError(f"{name!r} is not in order, so it may not be the time; name the column or columns with time=.")
    if name == "T":
        warnings.warn(
            "Column 'T' was taken for the time, not a temperature; confirm it with time='T'.",
            JaxdynWarning,
            stacklevel=3,
        )


def check_no_wrap(
    name: str, times: Any, unit: str | None, date_format: str | None, labels: list[Column], lines: Lines
) -> None:
    """Refuse times that start again, as weeks do at New Year: sorting would put the end before the beginning."""
    import pandas as pd

    counts, cycles = _as_counts(name, times, unit, date_format)
    cycles = [cycle for cycle in cycles if cycle.first <= counts.min() and counts.max() <= cycle.first + cycle.length]
    if not cycles:
        return
    rows, before = _successive(len(counts), labels)
    steps = counts[rows] - counts[before]
    steps = steps if np.sum(steps > 0) >= np.sum(steps < 0) else -steps  # the latest row may come first
    backward = steps < 0
    # A return to an earlier time starts another series or replicate, which the options settle.
    repeated = pd.DataFrame(dict(enumerate([counts, *labels]))).duplicated().to_numpy()
    if not backward.any() or np.any(repeated[rows] & (steps != 0)):
        return
    for cycle in cycles:
        wraps = backward & (steps + cycle.length <= max(cycle.pause, 2 * np.median(steps[steps > 0])))
        # Shuffled rows go back about as often as forward, and some of those steps look like a wrap by chance.
        if wraps.any() and (np.array_equal(wraps, backward) or backward.mean() < 0.2):
            at = np.argmax(wraps)
            raise ValueError(
                f"{name!r} is not in order: it seems to pass {cycle.turn} between lines {lines[before[at]]} and "
                f"{lines[rows[at]]}; add the year or date as a column and name both, as in time=['Year', 'Month'], or "
                f"count on past {cycle.turn}. If the rows are only unsorted, sort them"
                + (f", {OR_PLAIN}." if unit is None else ".")
            )


def _as_counts(name: str, times: Any, unit: str | None, date_format: str | None) -> tuple[Numbers, list[_Cycle]]:
    """The times as numbers, and the cycles that those may count round."""
    if isinstance(times, np.ndarray):
        cycles = _CYCLES[calendar_unit(name) or ("day" if names_a_date(name) else None)]
        return times, cycles if unit is None else [_TIME_OF_DAY] if unit == "days" else []
    days = np.asarray((times - times.min().normalize()) / np.timedelta64(1, "D"))
    if date_format is None or re.search("%[YyGcx]|^[^%]*$", date_format):
        return days, []
    if re.search("%[mbBjUW]", date_format):
        return np.asarray(times.day_of_year) + days % 1, [_DAYS_OF_YEAR._replace(pause=244)]
    return (np.asarray(times.day) + days % 1, [_DAYS_OF_MONTH]) if "%d" in date_format else (days, [_TIME_OF_DAY])


def _successive(count: int, labels: list[Column]) -> tuple[Int[np.ndarray, " step"], Int[np.ndarray, " step"]]:
    """The rows that follow another with the same labels, and those others."""
    import pandas as pd

    before = pd.Series(np.arange(count)).groupby(labels or np.zeros(count, int)).shift(fill_value=-1).to_numpy()
    rows = np.flatnonzero(before >= 0)
    return rows, before[rows]
