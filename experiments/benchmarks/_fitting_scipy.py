"""Least squares on the logarithms of a predator-prey series, with SciPy.

It searches in the logarithms of the unknowns, and integrates the logarithms of the densities with LSODA. The Jacobian
comes from finite differences, as in most scripts, or from sensitivity equations derived by hand for this one model.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

_TOLERANCE = 1e-6


def solve(z: Float[np.ndarray, "6"], ts: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time 2 7"]:
    """The log densities, and their derivatives in the logs of alpha, beta, gamma, delta and the initial state."""
    alpha, beta, gamma, delta = np.exp(z[:4]).tolist()

    def rate(_: float, y: np.ndarray) -> list[float]:
        u, u1, u2, u3, u4, u5, u6, v, v1, v2, v3, v4, v5, v6 = y.tolist()
        eaten, born = beta * math.exp(min(v, 50.0)), delta * math.exp(min(u, 50.0))
        return [
            *(alpha - eaten, alpha - eaten * v1, -eaten * (1 + v2), -eaten * v3, -eaten * v4, -eaten * v5, -eaten * v6),
            *(born - gamma, born * u1, born * u2, born * u3 - gamma, born * (1 + u4), born * u5, born * u6),
        ]

    start = [z[4], 0, 0, 0, 0, 1, 0, z[5], 0, 0, 0, 0, 0, 1]
    # Only the densities steer the steps, as in jaxdyn.
    atol = np.tile([_TOLERANCE, *[1.0] * 6], 2)
    solution = solve_ivp(rate, (ts[0], ts[-1]), start, "LSODA", ts, rtol=_TOLERANCE, atol=atol)
    return solution.y.T.reshape(-1, 2, 7) if solution.success else np.full((len(ts), 2, 7), np.nan)


def squares_by_differences(
    start: Float[np.ndarray, "4"], ts: Float[np.ndarray, " time"], values: Float[np.ndarray, "time 2"]
) -> float:
    """The sum of squares at the optimum that one start reaches, given only the model."""
    logs = np.log(values)

    def residuals(z: np.ndarray) -> np.ndarray:
        alpha, beta, gamma, delta = np.exp(z[:4]).tolist()

        def rate(_: float, y: np.ndarray) -> list[float]:
            return [alpha - beta * math.exp(min(y[1], 50.0)), delta * math.exp(min(y[0], 50.0)) - gamma]

        solution = solve_ivp(rate, (ts[0], ts[-1]), z[4:], "LSODA", ts, rtol=_TOLERANCE, atol=_TOLERANCE)
        return (solution.y.T - logs).ravel() if solution.success else np.full(logs.size, np.nan)

    first = np.append(np.log(start), logs[0])
    return 2 * least_squares(residuals, first, ftol=_TOLERANCE, xtol=_TOLERANCE, diff_step=1e-4, max_nfev=200).cost


def squares_by_sensitivities(
    start: Float[np.ndarray, "4"], ts: Float[np.ndarray, " time"], values: Float[np.ndarray, "time 2"]
) -> float:
    """The same, given the sensitivity equations too."""
    logs, last = np.log(values), {}

    def solved(z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in last:
            last.clear()
            last[key] = solve(z, ts)
        return last[key]

    found = least_squares(
        lambda z: (solved(z)[..., 0] - logs).ravel(),
        np.append(np.log(start), logs[0]),
        lambda z: solved(z)[..., 1:].reshape(-1, 6),  # pyright: ignore[reportArgumentType]
        ftol=_TOLERANCE,
        xtol=_TOLERANCE,
        max_nfev=200,
    )
    return 2 * found.cost
