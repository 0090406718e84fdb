"""Fig. A4 of Holt et al. (2011) as a careful SciPy or py-pde user would run it. Each gives ln N at the later times."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.integrate import odeint

A, B, THETA, ALPHA, MU, DELTA = 0.5, 0.83, 8.0, 1.25 / 10**0.5, 0.25 / 10**0.5, 2.5 / 10**0.5
ARRIVAL, TIMES = 80.0, (536.0, 1098.0)


@numba.njit(fastmath=True)
def _rates(y: np.ndarray, t: float, x: np.ndarray, fields: int) -> np.ndarray:
    """The scheme of jaxdyn, with the fields of a cell side by side so that the Jacobian is banded."""
    out, coupling = np.empty_like(y), 1 / (x[1] - x[0]) ** 2
    for cell in range(len(x)):
        i = cell * fields
        lag = y[i + 1] - B * x[cell]
        out[i] = 1 - np.exp(THETA * y[i]) - lag * lag / 2
        out[i + 1] = -A * lag
        if fields == 3:
            out[i] -= np.exp(y[i + 2])
            out[i + 2] = ALPHA * np.exp(y[i]) - MU
    for i in range(0, len(y) - fields, fields):
        j = i + fields
        ratio, rise = np.exp(y[j] - y[i]), y[j + 1] - y[i + 1]
        out[i] += coupling * (ratio - 1)
        out[j] += coupling * (1 / ratio - 1)
        out[i + 1] += coupling * ratio * rise
        out[j + 1] -= coupling * rise / ratio
        if fields == 3:
            ratio = np.exp(y[j + 2] - y[i + 2])
            out[i + 2] += DELTA * coupling * (ratio - 1)
            out[j + 2] += DELTA * coupling * (1 / ratio - 1)
    return out


def lsoda(x: np.ndarray, tolerance: float) -> np.ndarray:
    """LSODA with the narrowest band that holds the Jacobian."""

    def solve(state: np.ndarray, ts: tuple[float, ...]) -> np.ndarray:
        fields = state.shape[1]
        options: dict[str, Any] = {"ml": fields + 1, "mu": fields, "rtol": tolerance, "atol": tolerance}
        ys = odeint(_rates, state.ravel(), ts, args=(x, fields), mxstep=10**6, **options)
        return np.reshape(ys[1:], (-1, *state.shape))

    alone = solve(np.column_stack([np.log(0.1) - x**2 / 2, 0 * x]), (0.0, ARRIVAL))[-1]
    return solve(np.column_stack([alone, np.log(0.01) - x**2 / 2]), (ARRIVAL, *TIMES))[..., 0]


def py_pde(cells: int) -> Callable[[], np.ndarray]:
    """A compiled run by central differences on the log densities, with adaptive Runge-Kutta steps."""
    import pde

    grid = pde.CartesianGrid([(-60, 60)], cells)
    x = grid.axes_coords[0]
    prey = f"laplace(u) + d_dx(u)**2 + 1 - exp({THETA} * u) - (z - {B} * x)**2 / 2"
    trait = f"laplace(z) + 2 * d_dx(u) * d_dx(z) - {A} * (z - {B} * x)"
    predator = f"{DELTA} * (laplace(p) + d_dx(p)**2) + {ALPHA} * exp(u) - {MU}"

    def prepare(rates: dict[str, str]) -> tuple[Any, Any]:
        state = pde.FieldCollection([pde.ScalarField(grid) for _ in rates])
        equation = pde.PDE(dict(rates), bc={"derivative": 0})
        return state, pde.RungeKuttaSolver(equation, backend="numba", adaptive=True).make_stepper(state, 1e-3)

    alone, step_alone = prepare({"u": prey, "z": trait})
    both, step_both = prepare({"u": f"{prey} - exp(p)", "z": trait, "p": predator})
    step_alone(alone, 0.0, 1e-3)
    step_both(both, 0.0, 1e-3)

    def run() -> np.ndarray:
        alone.data[:] = np.log(0.1) - x**2 / 2, 0 * x
        step_alone(alone, 0.0, ARRIVAL)
        both.data[:] = *alone.data, np.log(0.01) - x**2 / 2
        profiles = []
        for start, end in zip((ARRIVAL, *TIMES), TIMES, strict=False):
            step_both(both, start, end)
            profiles.append(both.data[0].copy())
        return np.array(profiles)

    return run
