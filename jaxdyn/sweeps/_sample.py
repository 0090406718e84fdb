"""Checking a store whose code cannot be compared with ours, by computing some of its finished cells again."""

from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Int

from .._core.codes import UNFINISHED
from ._chunks import Files
from ._layout import Layout

Compute = Callable[[Int[np.ndarray, " cell"]], Iterable[tuple[Int[np.ndarray, " cell"], dict[str, np.ndarray]]]]

_CELLS_FOR_EACH_STATUS = 32


def first_disagreement(files: Files, layout: Layout, compute: Compute) -> str | None:
    """In words, a stored value that `compute` does not give; None if the whole sample agrees."""
    sample = _sample(files)
    if not len(sample):
        return None
    batches = list(compute(sample))
    order = np.argsort(np.concatenate([cells for cells, _ in batches]))
    for name, output in reversed(layout.outputs.items()):  # the status first, since it explains the rest
        if not output.nbytes:
            continue
        now = output.present(np.concatenate([results[name] for _, results in batches])[order])
        then = _stored(files, name, sample).astype(now.dtype)
        if len(differing := np.argwhere(~_agree(then, now))):
            entry = tuple(differing[0])
            position = np.unravel_index(sample[entry[0]], layout.cells.shape)
            cell = ", ".join(f"{dim}[{i}]" for dim, i in zip(layout.cells.sizes, position, strict=True))
            return f"{name} was {then[entry]} and is now {now[entry]}" + (f" at {cell}" if cell else "")
    return None


def _sample(files: Files) -> Int[np.ndarray, " cell"]:
    """Finished cells of each status, in order. They are drawn at random, as even steps could follow one axis."""
    random = np.random.default_rng(0)
    kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by status, the cells with the lowest lots so far
    for index, _ in files.chunks:
        status = files.status(index)
        for code in np.unique(status[status != UNFINISHED]).tolist():
            new = files.chunks.cells(index).start + np.flatnonzero(status == code)
            cells, lots = kept.get(code, (new[:0], np.zeros(0)))
            cells, lots = np.append(cells, new), np.append(lots, random.random(len(new)))
            lowest = np.argsort(lots)[:_CELLS_FOR_EACH_STATUS]
            kept[code] = cells[lowest], lots[lowest]
    return np.sort(np.concatenate([np.zeros(0, int), *(cells for cells, _ in kept.values())]))


def _stored(files: Files, name: str, cells: Int[np.ndarray, " cell"]) -> np.ndarray:
    rows = []
    for index in dict.fromkeys(map(files.chunks.holding, cells)):
        span = files.chunks.cells(index)
        rows.append(files.read(name, index)[cells[(cells >= span.start) & (cells < span.stop)] - span.start])
    return np.concatenate(rows)


def _agree(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Floats agree to about six digits, or in 32 bits to three. Near zero, rounding errors may differ wholly."""
    if now.dtype.kind not in "fc":
        return then == now
    epsilon = float(np.finfo(now.dtype).eps)
    largest = np.max(np.abs(then), where=np.isfinite(then), initial=0)
    return np.isclose(then, now, rtol=epsilon**0.4, atol=100 * epsilon * max(largest, 1), equal_nan=True)
