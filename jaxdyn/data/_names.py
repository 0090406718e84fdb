"""Recognising the names of columns."""

import re
import unicodedata
from collections.abc import Iterable

from .._core.text import suggest

_DATE_WORDS = "date dates yyyymm yyyymmdd yyyyww datetime timestamp datum fecha"
_TIME_WORDS = (
    "time times year years yr month months week weeks day days doy hour hours minute minutes second seconds "
    "generation generations gen step timestep zeit jahr woche tag temps annee semaine jour tiempo tempo ano anno dia "
    "giorno jaar tijd год время день 年 時間 时间"
)
_OTHER_QUANTITY = re.compile(r"°|[(\[][cfk][)\]]|\b(length|temp|temperature|degrees?|doubling)\b")
_UNITS = {
    "minute": "minute min",
    "hour": "hour hr",
    "day": "day doy tag jour dia giorno",
    "week": "week wk epiweek yearweek yyyyww woche semaine",
    "month": "month yearmonth yyyymm monat",
    "year": "year yr jahr annee ano anno jaar",
}


def folded(name: object) -> str:
    """A name without its case, accents, or style of spacing."""
    letters = (c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c))
    return re.sub(r"[\s_]+", " ", "".join(letters).casefold()).strip()


def stem(name: object) -> str:
    """A folded name without a unit in brackets."""
    return re.sub(r"\s*[(\[].*", "", folded(name))


def find(name: object, among: Iterable[str]) -> str | None:
    """The one name that `name` means: exactly, else whatever the case, else without its unit."""
    among = list(among)
    for wanted, form in ((str(name), str), (folded(name), folded), (folded(name), stem)):
        matches = [other for other in among if form(other) == wanted]
        if len(matches) > 1:
            raise ValueError(f"{name!r} may mean {' or '.join(map(repr, matches))}; give the exact name in columns=.")
        if matches:
            return matches[0]
    return None


def column_named(name: object, among: Iterable[str]) -> str:
    """`find`, for a column that must be there."""
    among = list(among)
    if (found := find(name, among)) is None:
        raise ValueError(f"There is no column {name!r}. {suggest(str(name), among)}")
    return found


def names_a_date(name: object) -> bool:
    """Whether a column's name says that it holds dates."""
    return any(word in _DATE_WORDS.split() for word in stem(name).split())


def calendar_unit(name: object) -> str | None:
    """The shortest unit of the calendar that a column's name holds, in English."""
    words = re.findall(r"[^\W\d]+", stem(name))
    found = (unit for unit, forms in _UNITS.items() if any(word.removesuffix("s") in forms.split() for word in words))
    return next(found, None)


def time_rank(name: object) -> int:
    """How surely a name means time: 3 for "Year", 2 for "t", 1 for "sampling day" and for "T", often a temperature."""
    known, words = f"{_DATE_WORDS} {_TIME_WORDS}".split(), re.split(r"[ ./-]+", stem(name))
    if _OTHER_QUANTITY.search(folded(name)):
        return 0
    if len(words) == 1:
        return 3 if words[0] in known else 0 if words[0] != "t" else 1 if "T" in str(name) else 2
    a_rate = "per" in words or "/" in stem(name)
    return int(len(words) <= 4 and (words[0] in known or (words[-1] in known and not a_rate)))
