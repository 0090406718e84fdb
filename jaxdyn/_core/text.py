"""Plain text for results and error messages."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def number(value: Any, digits: int = 7) -> str:
    """A number, or an array of them in brackets, with no needless digits."""
    if isinstance(value, str):
        return value
    array: Any = np.asarray(value)
    if array.ndim:
        return "[" + ", ".join(number(item, digits) for item in array) + "]"
    if array.dtype.kind == "b":
        return "yes" if array else "no"
    if array.dtype.kind == "c" and array.imag == 0:
        array = array.real
    return f"{array.item():.{digits}g}" if array.dtype.kind in "fc" else str(array)


def brief(value: Any) -> str:
    """`number`, with only the ends of an array that would not fit on a line."""
    if isinstance(value, str) or np.size(value) <= 4:
        return number(value)
    flat = np.ravel(value)
    return f"[{number(flat[0])}, {number(flat[1])}, ..., {number(flat[-1])}] ({'×'.join(map(str, np.shape(value)))})"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Columns aligned under a header."""
    cells = [list(header), *([brief(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, and the rest."""
    known = list(known)
    if not known:
        return "There are none."
    likeness = {other: difflib.SequenceMatcher(None, name.lower(), other.lower()).ratio() for other in known}
    nearest = max(known, key=likeness.__getitem__)
    hint = f"Did you mean {nearest!r}? " if likeness[nearest] > 0.25 else ""
    return f"{hint}Known: {', '.join(known)}."
