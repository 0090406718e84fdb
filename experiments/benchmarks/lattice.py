"""The aposematism model on 50 by 50 habitats, against event-skipping Numba on one core, and its scaling with size.

Both morphs stay in every habitat: the 2000 generations are 50 runs of 40, each from half and half.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism

from ._harness import Row, peak_megabytes, print_rows, timed

ALPHA_A, N_MIG, PRED_GEN, GENERATIONS = 0.12, 10, 5, 40
MODEL = Aposematism(alpha_a=ALPHA_A, n_mig=N_MIG, pred_gen=PRED_GEN, mig_gen=1)
RUNS = 2000 // GENERATIONS
SIZES = {100: 12, 250: 2, 500: 1}  # the side of the lattice, and the runs that are timed
BATCH = 64


def run() -> list[Row]:
    """The rows other than the first two give the baseline's time for as many habitat-generations, at its 50x50 rate."""
    from . import _lattice_numba

    start = np.full((50, 50), 200)
    ours = timed(_runs(start, RUNS), repeats=2)
    busy, memory = time.process_time(), peak_megabytes()
    _runs(start, RUNS)()
    busy = time.process_time() - busy

    def batch() -> Any:
        keys = jax.random.split(jax.random.key(0), BATCH)
        return jax.vmap(lambda key: jd.lattice.run(MODEL, start, GENERATIONS, key, progress=False).observed)(keys)

    others = [(f"{BATCH} runs under vmap", float(BATCH), timed(batch, repeats=1), peak_megabytes())]
    for side, runs in SIZES.items():
        timing = timed(_runs(np.full((side, side), 200), runs), repeats=1)
        others.append((f"{side}x{side}", runs * side**2 / start.size, timing, peak_megabytes()))

    rng = np.random.default_rng(0)
    _lattice_numba.totals(rng, start, 1, ALPHA_A, N_MIG, PRED_GEN)
    theirs = timed(
        lambda: np.array(
            [_lattice_numba.totals(rng, start, GENERATIONS, ALPHA_A, N_MIG, PRED_GEN)[-1] for _ in range(RUNS)]
        ),
        repeats=0,
    )
    error = np.sqrt((ours.value.var(ddof=1) + theirs.value.var(ddof=1)) / RUNS)
    accuracy = f"mean total {ours.value.mean():.0f} against {theirs.value.mean():.0f} ± {error:.0f}"
    baseline, task = "Numba, 1 core", f"50x50, {RUNS * GENERATIONS} generations"
    rows = [
        Row(
            f"{task}, {os.cpu_count()} cores",
            baseline,
            ours.seconds,
            theirs.seconds,
            accuracy,
            ours.compile_seconds,
            memory,
        ),
        Row(f"{task}, per core (CPU time)", baseline, busy, theirs.seconds, accuracy, ours.compile_seconds, memory),
    ]
    for name, work, timing, peak in others:
        cost = f"{timing.seconds / (work * start.size * GENERATIONS) * 1e6:.2f} µs a habitat-generation"
        scaled = theirs.seconds * work / RUNS
        rows.append(Row(name, f"{baseline}, scaled", timing.seconds, scaled, cost, timing.compile_seconds, peak))
    return rows


def _runs(start: np.ndarray, runs: int) -> Callable[[], np.ndarray]:
    def totals() -> np.ndarray:
        results = (jd.lattice.run(MODEL, start, GENERATIONS, jax.random.key(i), progress=False) for i in range(runs))
        return np.array([np.asarray(result.observed)[-1] for result in results])

    return totals


if __name__ == "__main__":
    print_rows(run())
