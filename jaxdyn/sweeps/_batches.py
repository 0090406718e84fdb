"""Cutting the cells into batches, and running them on this machine."""

import concurrent.futures
import time
from collections.abc import Callable, Generator, Iterable

import numpy as np
from jaxtyping import Int

from .._jax.interrupts import DaemonPool
from .._jax.memory import free_memory
from ._runner import CORES, Runner

Finished = tuple[Int[np.ndarray, " cell"], dict[str, np.ndarray]]

_BATCH_BYTES = 2**24


class Batches:
    """Hands out the unfinished cells. Unless its size is set, a batch grows until it takes about `seconds`."""

    def __init__(self, unfinished: Iterable[np.ndarray], count: int, size: int | None, cell_bytes: int) -> None:
        self._source, self._held, self._left = iter(unfinished), np.zeros(0, np.int64), count
        self._size, self._most = size, _BATCH_BYTES // cell_bytes
        self._automatic = 1

    def take(self, width: int, workers: int) -> Int[np.ndarray, " cell"]:
        """The next batch, empty at the end. It is a multiple of `width` where it can be, so that no lane idles."""
        if self._size is None:  # batches shrink towards the end, so that the workers finish together
            size = max(width, min(self._automatic, self._most, self._left // (2 * workers)))
        else:
            size = self._size
        size -= size % width if size > width else 0
        parts, held = [self._held], len(self._held)
        while held < size and (more := next(self._source, None)) is not None:
            parts.append(more)
            held += len(more)
        cells = np.concatenate(parts) if len(parts) > 1 else self._held
        self._held, self._left = cells[size:], self._left - min(size, held)
        return cells[:size]

    def took(self, size: int, seconds: float, aim: float) -> None:
        """Learn from a finished batch."""
        self._automatic = int(size * min(aim / max(seconds, 1e-6), 4))


def timed(
    runner: Callable[[np.ndarray], dict[str, np.ndarray]], batch: Int[np.ndarray, " cell"]
) -> tuple[dict[str, np.ndarray], float]:
    """A batch's results, and the seconds that they took."""
    started = time.perf_counter()
    return runner(batch), time.perf_counter() - started


def run_here(runner: Runner, batches: Batches) -> Generator[Finished]:
    """Yield batches as they finish. XLA runs a small program on one core, so each core gets a thread."""
    threads = 1
    if runner.devices[0].platform == "cpu":
        threads = max(1, min(CORES, free_memory() // (4 * runner.nbytes)) // len(runner.devices))
    pool = DaemonPool(threads, "jaxdyn-sweep")
    running: dict[concurrent.futures.Future, np.ndarray] = {}
    try:
        while True:
            while len(running) < 2 * threads and len(batch := batches.take(runner.width, threads)):
                running[pool.submit(timed, runner, batch)] = batch
            if not running:
                return
            done = concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done
            for future in sorted(done, key=lambda future: future.exception() is not None):
                batch, (results, seconds) = running.pop(future), future.result()
                batches.took(len(batch), seconds, aim=0.1)
                yield batch, results
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
