"""Write the table of `make gpu-check`. Each piece of work has a process of its own, so one crash spoils no other."""

import argparse
import concurrent.futures
import importlib.metadata
import math
import multiprocessing
import os
import platform
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdyn as jd

from ..benchmarks._harness import Row, Timing, benchmark_names, peak_megabytes, rows_of, table_of, timed
from .paths import EXACT, RANDOM

_TOLERANCE, _STANDARD_ERRORS = 1e-6, 5
_MOST_AT_ONCE = 12  # each process takes about half a gigabyte of a card's memory

Outcome = tuple[list[Row], bool]


def main(arguments: list[str]) -> int:
    """Run what the arguments choose. The exit code is 1 if anything failed or differed."""
    parser = argparse.ArgumentParser("python -m experiments.gpu_check", description=__doc__)
    known = {"paths": [*EXACT, *RANDOM], "benchmarks": benchmark_names()}
    for kind, names in known.items():
        described = f"all, none, or some of: {' '.join(names)}"
        parser.add_argument(
            f"--{kind}", nargs="+", choices=["all", "none", *names], default=["all"], metavar="NAME", help=described
        )
    parser.add_argument("--out", type=Path, default=Path("results/gpu-check.txt"))
    options = vars(parser.parse_args(arguments))
    paths, benchmarks = ([name for name in known[kind] if {"all", name} & set(options[kind])] for kind in known)
    if not paths and not benchmarks:
        parser.error("there is nothing to run.")
    out, rows, failures, count = options["out"], [], 0, len(paths) + len(benchmarks)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.touch()
    except OSError as error:
        parser.error(f"cannot write {out}: {error.strerror}.")
    heading, device = apart(_machine)
    for done, (found, passed) in enumerate(_outcomes(paths, benchmarks), 1):
        print(f"[{done}/{count}] {found[0].task}: {found[0].accuracy}", file=sys.stderr, flush=True)
        rows, failures = rows + found, failures + (not passed)
        tally = f"{done} of {count} were run, and {failures} failed or differed."
        out.write_text(f"{heading}\n{tally}\n\n{table_of(rows, device)}\n", encoding="utf-8")
    print(f"{out.read_text(encoding='utf-8')}\nSaved {out}")
    return int(failures > 0)


def _outcomes(paths: list[str], benchmarks: list[str]) -> Iterator[Outcome]:
    """Paths spend their time compiling, so several run at once. A benchmark has the machine to itself."""
    pool = concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_AT_ONCE))
    try:
        for future in concurrent.futures.as_completed([pool.submit(_attempt, _path, name) for name in paths]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    for name in benchmarks:
        yield _attempt(lambda name: (apart(rows_of, name), True), name)


def _attempt(work: Callable[[str], Outcome], name: str) -> Outcome:
    try:
        return work(name)
    except Exception as error:
        cause = " ".join(f"FAILED: {type(error).__name__}: {error}".split())[:300]
        return [Row(name, "", math.nan, math.nan, cause, math.nan, math.nan)], False


def compare(ours: Any, on_cpu: Any, random: bool) -> tuple[bool, str]:
    """Whether two answers agree, and by how much they differ. Random ones are a mean and its standard error."""
    if random:
        gap, error = abs(ours[0] - on_cpu[0]), math.hypot(ours[1], on_cpu[1])
        return bool(gap <= _STANDARD_ERRORS * error), f"means differ by {gap:.2g}, with a standard error of {error:.2g}"
    gaps = []
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(on_cpu), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        if b.dtype.kind != "f":
            gaps.append(float(np.any(a != b)))
            continue
        finite = np.isfinite(b)
        if not finite.any() or not np.array_equal(np.isfinite(a), finite):
            return False, f"{np.isfinite(a).sum()} finite values, and {finite.sum()} on the CPU"
        gaps.append(np.abs(a - b)[finite].max() / (np.abs(b[finite]).max() or 1))
    return bool(max(gaps) <= _TOLERANCE), f"differs by {max(gaps):.0e} of the largest value"


def _path(name: str) -> Outcome:
    (ours, memory), (theirs, _) = apart(_timed_path, name, False), apart(_timed_path, name, True)
    passed, how = compare(ours.value, theirs.value, name in RANDOM)
    accuracy = f"{'ok' if passed else 'DIFFERS'}: {how}"
    return [Row(name, "XLA on the CPU", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, memory)], passed


def _timed_path(name: str, is_reference: bool) -> tuple[Timing[Any], float]:
    """The device is named, or else small work would stay on the CPU. The reference uses none of jaxdyn's kernels."""
    if is_reference:
        os.environ["JAXDYN_KERNELS"] = "off"
    with jax.default_device(jax.devices("cpu" if is_reference else None)[0]):
        return timed(lambda: jax.device_get((EXACT | RANDOM)[name]()), repeats=1), peak_megabytes()


def _machine() -> tuple[str, str]:
    device = jax.devices()[0]
    libraries = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "diffrax", "llvmlite"))
    versions = ", ".join([f"jaxdyn {jd.__version__}", *libraries])
    heading = (
        f"{versions}; Python {platform.python_version()} on {platform.system()} {platform.machine()}, "
        f"{os.cpu_count()} cores; {jax.device_count()} x {device.device_kind} "
        f"({' '.join(device.client.platform_version.split())})."
    )
    alone = "\nJAX found no GPU, so kernels on the CPU are compared with XLA." if device.platform == "cpu" else ""
    return heading + alone, device.device_kind


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, in a new process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
