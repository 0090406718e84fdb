"""The run of Fig. A4 of Holt et al. (2011), against LSODA and py-pde, and on ten times the cells."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

import jaxdyn as jd
from jaxdyn.models.species_range import RangeState, SpeciesRange

from . import _species_range_baselines as baselines
from ._harness import Row, Timing, peak_megabytes, print_rows, timed

FRONT, ALLOWED = 22.339, 0.12  # at T = 536, as the cells shrink to nothing
GRID = jd.Grid(-60, 60, cells=1200)


def fig_a4(model: SpeciesRange, rtol: float | None) -> Float[Array, "time cell"]:
    """ln N at the two later times."""
    bump = -(model.grid.x**2) / 2
    alone = jd.simulate(model, RangeState(np.log(0.1) + bump, 0 * bump), [0, baselines.ARRIVAL], rtol=rtol)
    start = alone.final._replace(log_predator=np.log(0.01) + bump)
    return jd.simulate(model, start, [baselines.ARRIVAL, *baselines.TIMES], rtol=rtol).ys.log_prey[1:]


def _miss(log_prey: Any, grid: jd.Grid = GRID) -> float:
    return float(grid.front(log_prey[0], log=True)) - FRONT


def _loosest(solve: Callable[[float], Any]) -> float:
    """The loosest tolerance, in half decades, that puts the front within the allowed error, as the next one does."""
    ladder = [float(10**-power) for power in np.arange(3, 8, 0.5)]
    passed = False
    for looser, tolerance in zip([ladder[0], *ladder], ladder, strict=False):
        passed, before = abs(_miss(solve(tolerance))) <= ALLOWED, passed
        if passed and before:
            return looser
    raise RuntimeError("No tolerance reaches the accuracy.")


def _working_memory(grid: jd.Grid) -> float:
    """The megabytes of arrays that the run needs. The process's own memory would hide their growth."""
    use: Any = jax.jit(lambda model: fig_a4(model, None)).lower(SpeciesRange(grid)).compile().memory_analysis()
    return (use.temp_size_in_bytes + use.output_size_in_bytes) / 2**20


def run() -> list[Row]:
    """Each method gets the loosest tolerance that meets the accuracy; the second row has the default one."""
    model, x, fine = SpeciesRange(GRID), np.asarray(GRID.x), jd.Grid(-60, 60, cells=12000)
    default = timed(lambda: fig_a4(model, None))
    rtol = _loosest(lambda rtol: fig_a4(model, rtol))
    loose, peak = timed(lambda: fig_a4(model, rtol)), peak_megabytes()
    large, large_peak = timed(lambda: fig_a4(SpeciesRange(fine), None), repeats=1), peak_megabytes()

    def row(task: str, ours: Timing, baseline: str, theirs: Timing) -> Row:
        accuracy = f"front {_miss(ours.value):+.4f}, baseline {_miss(theirs.value):+.4f}"
        return Row(task, baseline, ours.seconds, theirs.seconds, accuracy, default.compile_seconds, peak)

    task, tolerance = f"Fig. A4, rtol {rtol:.0e}", _loosest(lambda tolerance: baselines.lsoda(x, tolerance))
    memory = _working_memory(fine) / _working_memory(GRID)
    growth = f"{large.seconds / default.seconds:.1f} times the time, {memory:.1f} times the memory"
    return [
        row(task, loose, f"banded LSODA, Numba, {tolerance:.0e}", timed(lambda: baselines.lsoda(x, tolerance))),
        row("Fig. A4, defaults", default, "banded LSODA, Numba, 1e-07", timed(lambda: baselines.lsoda(x, 1e-7), 1)),
        row(task, loose, "py-pde, adaptive Runge-Kutta", timed(baselines.py_pde(GRID.cells), repeats=0)),
        Row(
            "Fig. A4, 12000 cells",
            "ten runs on 1200 cells",
            large.seconds,
            10 * default.seconds,
            f"front {_miss(large.value, fine):+.4f}; {growth}",
            large.compile_seconds,
            large_peak,
        ),
    ]


if __name__ == "__main__":
    print_rows(run())
