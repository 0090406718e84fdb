"""Many small ODEs against heyoka (Biscani and Izzo 2021), the fastest peer, on as many threads."""

import concurrent.futures
import copy
import importlib.util
import os
from collections.abc import Callable
from typing import Any

import diffrax
import numpy as np

from ._food_chain import END, START, by_diffrax, by_sweep, by_vmap, cells, median_error, rates
from ._harness import Row, peak_megabytes, print_rows, timed

_LANES = 8
_TOLERANCE = 1e-8  # with which heyoka's errors are about those of jaxdyn's defaults


def by_heyoka(parameters: np.ndarray) -> Callable[[], np.ndarray]:
    """Its batch mode, with a solver for each core."""
    import heyoka  # pyright: ignore[reportMissingImports]

    library: Any = heyoka
    states, starts = library.make_vars("plant", "grazer", "predator"), np.repeat(START[:, None], _LANES, axis=1)
    equations = list(zip(states, rates(states, library.par[0], library.par[1]), strict=True))
    first = library.taylor_adaptive_batch(equations, starts, tol=_TOLERANCE, fast_math=True)
    solvers = [copy.copy(first) for _ in range(os.cpu_count() or 1)]
    blocks = parameters.reshape(-1, _LANES, 2)

    def solve(number: int, finals: np.ndarray) -> None:
        solver = solvers[number]
        for block in range(number, len(blocks), len(solvers)):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = starts, blocks[block].T
            solver.propagate_until(END)
            finals[block] = solver.state.T

    def solve_all() -> np.ndarray:
        finals = np.empty((len(blocks), _LANES, len(START)))
        with concurrent.futures.ThreadPoolExecutor(len(solvers)) as pool:
            list(pool.map(solve, range(len(solvers)), [finals] * len(solvers)))
        return finals.reshape(-1, len(START))

    return solve_all


def run() -> list[Row]:
    """A sweep against heyoka, and `vmap` against heyoka and a bare `diffeqsolve`. Some systems lack heyoka."""
    rows = []
    for how, job, side in (("jd.sweep", by_sweep, 192), ("jax.vmap", by_vmap, 64)):
        ours, memory, error = timed(job(side)), peak_megabytes(), median_error(side)
        peers = {"heyoka": by_heyoka(cells(side))} if importlib.util.find_spec("heyoka") else {}
        if job is by_vmap:
            peers["jit(vmap(diffeqsolve))"] = by_diffrax(cells(side), diffrax.Tsit5(), 5e-9)
        for name, peer in peers.items():
            theirs = timed(peer)
            accuracy = f"median error {error(ours.value):.0e}, baseline {error(theirs.value):.0e}"
            task = f"{side**2:,} food chains by {how}"
            rows.append(Row(task, name, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, memory))
    return rows


if __name__ == "__main__":
    print_rows(run())
