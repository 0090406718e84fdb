"""A Turing pattern of two species (Schnakenberg 1979) on a plane, against py-pde; its gradient; and a large plane."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

CELLS, SPACING, END = 256, 0.4, 50.0
A, B, D = 0.1, 0.9, 20.0
EULER_STEP = 0.95 * SPACING**2 / (4 * D)  # just within its limit of stability


class Schnakenberg(jd.Model):
    grid: jd.Grid
    a: float = A

    def vector_field(self, t: Array, y: Float[Array, "2 x y"]) -> Float[Array, "2 x y"]:
        u, v = y
        return jnp.stack([self.grid.diffusion(u) + self.a - u + u**2 * v, D * self.grid.diffusion(v) + B - u**2 * v])


def start(cells: int) -> Float[np.ndarray, "2 x y"]:
    """The uniform equilibrium, with noise."""
    noise = 0.01 * np.random.default_rng(0).normal(size=(2, cells, cells))
    return np.reshape([A + B, B / (A + B) ** 2], (2, 1, 1)) + noise


def pattern(a: Any = A, cells: int = CELLS, end: float = END, **options: Any) -> Float[Array, "2 x y"]:
    """The last state of a run."""
    grid = jd.Grid((0, 0), (cells * SPACING,) * 2, (cells, cells))
    return jd.simulate(Schnakenberg(grid, a), start(cells), [0, end], **options).final


def py_pde() -> Callable[[], np.ndarray]:
    """The run by Euler's method, compiled. Stability limits its steps, so py-pde's higher orders only cost more."""
    import numba
    import pde

    class Equations(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            raise NotImplementedError

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace = state.grid.make_operator("laplace", bc={"derivative": 0}, backend=backend, dtype=state.dtype)

            def rate(y: np.ndarray, t: float = 0) -> np.ndarray:
                out, spread_u, spread_v = np.empty_like(y), laplace(y[0]), laplace(y[1])
                for i in range(CELLS):
                    for j in range(CELLS):
                        uptake = y[0, i, j] ** 2 * y[1, i, j]
                        out[0, i, j] = spread_u[i, j] + A - y[0, i, j] + uptake
                        out[1, i, j] = D * spread_v[i, j] + B - uptake
                return out

            return rate

    grid = pde.CartesianGrid([(0, CELLS * SPACING)] * 2, CELLS)
    state = pde.FieldCollection([pde.ScalarField(grid, field) for field in start(CELLS)])
    dt = END / np.ceil(END / EULER_STEP)
    solver = pde.EulerSolver(Equations(), backend="numba", adaptive=False)
    step: Any = solver.make_stepper(state, dt)
    step(state, 0.0, dt)

    def trial(threads: int) -> float:
        numba.set_num_threads(threads)
        return timed(lambda: step(state, 0.0, 50 * dt), repeats=2).seconds

    numba.set_num_threads(min((1, numba.get_num_threads()), key=trial))  # on a busy machine, threads are far slower

    def run() -> np.ndarray:
        state.data[:] = start(CELLS)
        step(state, 0.0, END)
        return state.data.copy()

    return run


def _process(call: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new process that makes one call."""
    code = f"from {__spec__.name} import *; np.asarray({call}); print(peak_megabytes())"  # pyright: ignore[reportOptionalMemberAccess]
    started = time.perf_counter()
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    return time.perf_counter() - started, float(printed)


def run() -> list[Row]:
    """Errors are the largest in any cell, beside a run with a far smaller tolerance."""
    (whole, whole_peak), (large, large_peak) = _process("pattern()"), _process("pattern(cells=1024, end=5)")
    default, peak = timed(pattern, repeats=2), peak_megabytes()
    short = timed(lambda: pattern(end=5), repeats=0)
    implicit, small = (timed(lambda s=s: pattern(cells=64, solver=s), repeats=1) for s in ("implicit", "auto"))
    gradient = timed(lambda: jax.grad(lambda a: jnp.mean(pattern(a) ** 2))(A), repeats=1)
    gradient_peak, exact = peak_megabytes(), pattern(rtol=1e-7)
    prepared = timed(py_pde, repeats=0)
    theirs = timed(prepared.value, repeats=0)

    def error(y: Any) -> float:
        return float(np.max(np.abs(y - exact)))

    def errors(y: Any) -> str:
        return f"error {error(y):.1e}, baseline {error(theirs.value):.1e}"

    rtol = next(rtol for rtol in (1e-5, 5e-6, 2e-6, 1e-6) if error(pattern(rtol=rtol)) <= error(theirs.value))
    equal, baseline = timed(lambda: pattern(rtol=rtol), repeats=1), "py-pde, Euler, Numba"
    task, both = f"Turing, 256 x 256, rtol {rtol:.0e}", prepared.seconds + theirs.seconds
    difference = f"differ by {np.max(np.abs(small.value - implicit.value)):.0e}"
    return [
        Row(task, baseline, equal.seconds, theirs.seconds, errors(equal.value), default.compile_seconds, peak),
        Row("the same, defaults", baseline, default.seconds, theirs.seconds, errors(default.value), 0.0, peak),
        Row("the same, whole process", baseline, whole, both, errors(default.value), 0.0, whole_peak),
        Row("Turing, 64 x 64", 'solver="implicit"', small.seconds, implicit.seconds, difference, 0.0, peak),
        Row(
            "Turing, 256 x 256, gradient",
            "the run",
            gradient.seconds,
            default.seconds,
            f"{gradient.seconds / default.seconds:.1f} times the run",
            gradient.compile_seconds,
            gradient_peak,
        ),
        Row(
            "1024 x 1024 to t = 5, whole process", "16 runs of 256 x 256", large, 16 * short.seconds, "", 0, large_peak
        ),
    ]


if __name__ == "__main__":
    print_rows(run())
