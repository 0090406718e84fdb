"""Timing and reporting for the benchmarks. Each module has `run() -> list[Row]`."""

import dataclasses
import importlib
import os
import pkgutil
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

import jax

os.environ["JAXDYN_CACHE"] = "off"  # so that compile times are those of a first run

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Timing(Generic[T]):
    """The best of several calls. `compile_seconds` is what the first call took beyond that."""

    value: T
    seconds: float
    compile_seconds: float


@dataclasses.dataclass(frozen=True)
class Row:
    """One comparison, made in one run."""

    task: str
    baseline: str
    seconds: float
    baseline_seconds: float
    accuracy: str
    compile_seconds: float
    peak_megabytes: float


def timed(call: Callable[[], T], repeats: int = 3) -> Timing[T]:
    """Call once to compile, then `repeats` times more. With `repeats=0` the one call is the time."""
    times = []
    while True:
        started = time.perf_counter()
        value = jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
        if len(times) > repeats:
            best = min(times[1:] or times)
            return Timing(value, best, max(times[0] - best, 0.0))


def peak_megabytes() -> float:
    """The most memory that this process has held so far. Read it before a baseline runs."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def benchmark_names() -> list[str]:
    """The modules that are benchmarks."""
    return [entry.name for entry in pkgutil.iter_modules([str(Path(__file__).parent)]) if entry.name[0] != "_"]


def rows_of(name: str) -> list[Row]:
    """Run the benchmark in the module of this name."""
    return importlib.import_module(f"{__package__}.{name}").run()


def print_rows(rows: Sequence[Row]) -> None:
    """Print a table of results."""
    print(table_of(rows, jax.devices()[0].device_kind))


def table_of(rows: Sequence[Row], device: str) -> str:
    """Results as a table of text."""
    header = ("task", "baseline", "jaxdyn s", "baseline s", "ratio", "accuracy", "compile s", "peak MB", "device")
    cells = [
        (
            row.task,
            row.baseline,
            f"{row.seconds:.3g}",
            f"{row.baseline_seconds:.3g}",
            f"{row.baseline_seconds / row.seconds:.3g}",
            row.accuracy,
            f"{row.compile_seconds:.1f}",
            f"{row.peak_megabytes:.0f}",
            device,
        )
        for row in rows
    ]
    import pandas as pd  # only now, so that it counts towards no peak of memory

    return pd.DataFrame(cells, columns=list(header)).to_string(index=False)
