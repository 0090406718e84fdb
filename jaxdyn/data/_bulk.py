"""The regular lines of a long file, which pandas splits. The rest are read one by one, and show the layout."""

import io
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ._cells import MISSING, Cell, Column, Lines, as_number, decimal_mark, each, is_number, only_text

_AT_EACH_END = 200  # regular lines that are read one by one, for the header, the footer and the decimal mark
_NEWLINE, _QUOTE, _HASH, _TAB, _SPACE = b'\n"#\t '
_GAPS = frozenset(form(mark) for mark in MISSING for form in (str, str.upper, str.title)) | {"NaN"}


class Bulk(NamedTuple):
    """Lines that each hold one row of `width` cells. `commas` says whether any cell may hold a comma."""

    lines: Lines
    content: bytes
    sep: str
    width: int
    commas: bool
    gaps: frozenset[str] = _GAPS

    def with_gaps(self, marks: Collection[str | float]) -> "Bulk":
        """The same lines, with more marks of a missing value."""
        return self._replace(gaps=self.gaps | {mark.strip() for mark in marks if isinstance(mark, str)})

    def decimal(self, sample: list[list[Cell]]) -> str | None:
        """The decimal mark of the whole file, if the columns of its other rows leave no doubt."""
        numeric = [np.array(cells, object) for cells in sample if all(map(is_number, set(cells) - self.gaps))]
        try:
            shown = decimal_mark(numeric, np.zeros(len(sample[0]), int), self.sep, None)
        except ValueError:
            return None
        return shown or ("." if self.sep == "," and not self.commas else None)

    def columns(self, sample: list[list[Cell]], texts: Collection[int], decimal: str | None) -> list[Column]:
        """Each column of `sample`, and below it that of these lines. Those in `texts` stay as they were typed."""
        import pandas as pd

        # With no decimal mark, only whole numbers are read here.
        above = {
            j: [np.nan if cell in self.gaps else _number(cell, decimal) for cell in cells]
            for j, cells in enumerate(sample)
            if j not in texts
        }
        above = {j: np.array(values, float) for j, values in above.items() if None not in values}
        older = np.lib.NumpyVersion(pd.__version__) < "3.1.0"  # it may round the last bit otherwise than Python
        exact: dict[str, Any] = {"float_precision": "round_trip"} if older else {}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=r"\s+" if self.sep == " " else self.sep,
                names=range(self.width),
                dtype={j: object for j in range(self.width) if j not in above},
                na_values={j: list(self.gaps) for j in above},
                keep_default_na=False,
                skipinitialspace=True,
                decimal=decimal or "\x01",
                **exact,
            )
        if not isinstance(frame.index, pd.RangeIndex) or len(frame) != len(self.lines):
            raise ValueError("its quotation marks do not pair up; correct them.")
        return [
            np.concatenate([above[j], frame[j].to_numpy(float)])
            if j in above and frame[j].dtype.kind in "iuf"
            else np.concatenate([np.array(cells, object), _tidied(frame[j].to_numpy(object))])
            for j, cells in enumerate(sample)
        ]


def set_aside(text: str, sep: str, apart: Collection[int]) -> tuple[dict[int, str], Bulk | None]:
    """The lines to read one by one, by number; and the bulk, which has none of those that are to stay `apart`."""
    if text.count("\n") < 4 * _AT_EACH_END or not sep.isascii():
        return dict(enumerate(text.split("\n"), 1)), None
    content = text.encode() + b"\n"
    codes = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    starts = np.concatenate([[0], ends[:-1] + 1])
    if sep == " ":
        blank = (codes == _SPACE) | (codes == _TAB) | (codes == _NEWLINE)
        closes = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1
    else:
        closes = np.flatnonzero((codes == ord(sep)) | (codes == _NEWLINE))
    regular, commas = ~_has_comment(codes, starts, ends), sep != "," and "," in text
    if '"' in text:
        quoted = np.logical_xor.accumulate(codes == _QUOTE)
        regular &= ~quoted[ends] & ~quoted[starts - 1]
        commas, closes = commas or bool(quoted[closes].any()), closes[~quoted[closes]]
    widths = np.diff(np.searchsorted(closes, ends, "right"), prepend=0)
    regular &= ends - starts > widths  # more than separators
    regular[[line - 1 for line in apart if 0 < line <= len(ends)]] = False
    width = int(np.argmax(np.bincount(widths[regular], minlength=1)))
    margin = min(_AT_EACH_END, 10 + 2000 // max(width, 1))
    chosen = np.flatnonzero(regular & (widths == width))[margin:-margin]
    if width < 2 or not chosen.size:
        return dict(enumerate(text.split("\n"), 1)), None
    others = np.delete(np.arange(len(ends)), chosen).tolist()
    lines = {i + 1: content[starts[i] : ends[i]].decode() for i in others}
    runs = zip([0, *(ends[others] + 1)], [*starts[others], len(content)], strict=True)
    return lines, Bulk(chosen + 1, b"".join(content[start:stop] for start, stop in runs), sep, width, commas)


def _has_comment(codes: np.ndarray, starts: Lines, ends: Lines) -> Bool[np.ndarray, " row"]:
    hashes = np.flatnonzero(codes == _HASH)
    hashes = hashes[np.isin(codes[hashes - 1], list(b'\n"\t '))]
    hashes = hashes[codes.take(hashes + 2, mode="clip") != ord("/")]  # "#N/A" is a gap
    if not np.isin(codes[starts], list(b'0123456789+-." ')).any():  # where no row starts with a number, "#1" is a label
        hashes = hashes[~np.isin(codes[hashes + 1], list(b"0123456789"))]
    return np.bincount(np.searchsorted(ends, hashes), minlength=len(ends)) > 0


def _number(cell: Cell, decimal: str | None) -> float | None:
    return as_number(cell, decimal or ".") if decimal or str(cell).lstrip("-").isdigit() else None


def _tidied(cells: Column) -> Column:
    """A column with some text also holds the numbers of those stretches of the file that have none."""

    def tidy(cell: Any) -> Cell:
        return " ".join(str(cell).split()) if isinstance(cell, str | bool) else float(cell) if cell == cell else ""

    if only_text(cells) and (text := " ".join(cells)).isprintable() and "  " not in text + " ":
        return cells
    return each(tidy, cells)
