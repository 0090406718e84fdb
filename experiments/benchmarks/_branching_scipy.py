"""SciPy scripts for the dispersal and search-image models, with warm starts and no needless solve."""

from collections import deque
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve


def _projection(D: Any, d: np.ndarray, n1: np.ndarray, n2: np.ndarray, p: float, s: float) -> tuple[Any, ...]:
    """The entries of Kisdi's matrix for the strategies `D`."""
    E1 = s * (n1 + n2) @ d
    E2 = (1 - p) / (n2 @ (1 - d) + (1 - p) * E1)
    E3 = n1 @ (1 / (1 - d + E1)) / p
    solitary, patch = D * (s * p * E3), D * (s * (1 - p) * E2)
    return (1 - D) / (1 - D + E1) + solitary, solitary, patch, (1 - D) * E2 + patch


def _leading(a: Any, b: Any, c: Any, d: Any) -> Any:
    return (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + b * c)


def dispersal_gradients(traits: Float[np.ndarray, " n"], p: float, s: float) -> Float[np.ndarray, "n n 2"]:
    """The selection gradients of each pair that coexists, else NaN. A solved pair is the start for its neighbours."""

    def both(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.array([u[0], p - u[0]]), np.array([u[1], 1 - p - u[1]])

    def change(u: np.ndarray, d: np.ndarray) -> list[float]:
        a, b, c, e = _projection(d[0], d, *both(u), p, s)
        return [(a - 1) * u[0] + b * u[1], c * u[0] + (e - 1) * u[1]]

    def solve(d: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        u, _, found, _ = fsolve(change, guess, (d,), xtol=1e-10, full_output=True)
        if found != 1 or min(u[0], u[1], p - u[0], 1 - p - u[1]) < 1e-9:
            return None
        jacobian = np.array([np.imag(change(u + 1e-20j * axis, d)) for axis in np.eye(2)]) / 1e-20 + np.eye(2)
        return u if np.max(np.abs(np.linalg.eigvals(jacobian))) < 1 else None

    n, alone = len(traits), (np.array([p]), np.array([1 - p]))
    invades = np.array([_leading(*_projection(traits, np.array([d]), *alone, p, s)) > 1 for d in traits])
    gradients = np.full((n, n, 2), np.nan)
    for first in zip(*np.nonzero(np.triu(invades & invades.T, 1)), strict=True):
        queue = deque((*first, share * np.array([p, 1 - p])) for share in (0.5, 0.1, 0.9))
        while queue:
            i, j, guess = queue.popleft()
            if 0 <= i < j < n and np.isnan(gradients[i, j, 0]) and (u := solve(d := traits[[i, j]], guess)) is not None:
                gradients[i, j] = _leading(*_projection(d + 1e-20j, d, *both(u), p, s)).imag / 1e-20
                gradients[j, i] = gradients[i, j, ::-1]
                queue.extend((i + a, j + b, u) for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0)))
    return gradients


def search_image_path(
    q: dict[str, float], start: np.ndarray, ts: np.ndarray, corner: float, tol: float
) -> Float[np.ndarray, "time 2"]:
    """The canonical equation by LSODA, with the equilibrium by fsolve. NaN once a trait exceeds `corner`."""
    a1, a2, c1, c2, m, r, K, z = (q[name] for name in ("a1", "a2", "c1", "c2", "m", "r", "K", "z"))
    T11, T22, switching = q["T11"], q["T22"], q["T12"] + q["T21"]

    def response(x1: Any, x2: Any, N1: float, N2: float) -> tuple[Any, Any]:
        a11, a22, a21, a12 = a1 * x1**z, a2 * x2**z, a2 * (1 - x1) ** z, a1 * (1 - x2) ** z
        busy = a12 * N1 * (1 + a11 * T11 * N1 + a21 * switching * N2) + a21 * N2 * (1 + a22 * T22 * N2)
        return a12 * N1 * (a11 * N1 + a21 * N2) / busy, a21 * N2 * (a22 * N2 + a12 * N1) / busy

    def rates(state: np.ndarray, x1: float, x2: float) -> list[float]:
        N1, N2, P = state
        f1, f2 = response(x1, x2, N1, N2)
        room = r * (1 - (N1 + N2) / K)
        return [room - f1 * P / N1, room - f2 * P / N2, c1 * f1 + c2 * f2 - m]

    def velocity(t: float, x: np.ndarray) -> np.ndarray:
        state[:] = fsolve(rates, state, tuple(x), xtol=1e-11, full_output=True)[0]
        f1, f2 = response(x[0] + np.array([1e-20j, 0]), x[1] + np.array([0, 1e-20j]), *state[:2])
        return state[2] / 2 * (c1 * f1 + c2 * f2).imag / 1e-20

    def arrived(t: float, x: np.ndarray) -> float:
        return max(x) - corner

    arrived.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    # Newton's method needs a guess with the right ratio of prey.
    ratio = (1 - start[1]) * (2 * start[0] - 1) / ((1 - start[0]) * (2 * start[1] - 1))
    state = np.array([4 / (1 + ratio), 4 * ratio / (1 + ratio), 4.0])
    solution = solve_ivp(velocity, ts[[0, -1]], start, "LSODA", ts, events=arrived, rtol=tol, atol=tol)
    return np.vstack([solution.y.T, np.full((len(ts) - len(solution.t), 2), np.nan)])
