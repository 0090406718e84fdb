"""The crypsis outcomes, compiled by hand in Numba and shared among all cores.

It scans the same traits as jaxdyn, with warm-started Newton steps on a differenced Jacobian, tests each resident's
stability, and finds each root by regula falsi. Selection is derived by hand. It takes the two models with four states.
"""

import math
from typing import Any

import numba
import numpy as np

from ._crypsis_scipy import GRID, C, H, K, R, Z

A_MAX, D = 0.1, 0.1
_MIXED, _OTHER, _UNRESOLVED = 5, 6, 8  # places in `crypsis.OUTCOMES`
_TRAITS = np.array(GRID)

Pair = tuple[float, float]
Cell = tuple[bool, Pair, float]  # whether prey choose their habitat, the attack rates, and the mortality

_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}  # with no counting of references, as none of these allocates
_compiled: Any = numba.njit(**_OPTIONS)


@_compiled
def _pressures(chooses: bool, attack: Pair, y: np.ndarray) -> tuple[Pair, Pair]:
    """Deaths per unit of attack rate, and emigration, in each habitat."""
    hunting = y[2] / (1 + H * attack[0] * y[0]), y[3] / (1 + H * attack[1] * y[1])
    if not chooses:
        return hunting, (D, D)
    ratio = abs((y[0] / K + attack[0] * hunting[0]) / (y[1] / K + attack[1] * hunting[1]))
    return hunting, (2 * D / (1 + math.exp(Z * (1 - ratio))), 2 * D / (1 + math.exp(Z * (1 - 1 / ratio))))


@_compiled
def _per_capita(cell: Cell, y: np.ndarray, rates: np.ndarray) -> None:
    chooses, attack, mortality = cell
    hunting, leaving = _pressures(chooses, attack, y)
    for i in range(2):
        arriving = leaving[1 - i] * y[1 - i] / y[i]
        rates[i] = R * (1 - y[i] / K) - attack[i] * hunting[i] - leaving[i] + arriving
        rates[2 + i] = C * attack[i] * y[i] / (1 + H * attack[i] * y[i]) - mortality


@_compiled
def _eliminate(system: np.ndarray) -> None:
    """Gauss-Jordan elimination, which leaves the solution in the last of five columns."""
    for column in range(4):
        pivot = column
        for row in range(column + 1, 4):
            if abs(system[row, column]) > abs(system[pivot, column]):
                pivot = row
        inverse = 1 / system[pivot, column]
        for j in range(5):
            system[pivot, j], system[column, j] = system[column, j], system[pivot, j] * inverse
        for row in range(4):
            factor = 0.0 if row == column else system[row, column]
            for j in range(5):
                system[row, j] -= factor * system[column, j]


@_compiled
def _is_stable(jacobian: np.ndarray, square: np.ndarray) -> bool:
    """The Routh-Hurwitz test, with the characteristic polynomial from the traces of four powers."""
    first = second = third = fourth = 0.0
    for i in range(4):
        for j in range(4):
            square[i, j] = 0.0
            for k in range(4):
                square[i, j] += jacobian[i, k] * jacobian[k, j]
    for i in range(4):
        first, second = first + jacobian[i, i], second + square[i, i]
        for j in range(4):
            third, fourth = third + square[i, j] * jacobian[j, i], fourth + square[i, j] * square[j, i]
    a = -first
    b = -(second + a * first) / 2
    c = -(third + a * second + b * first) / 3
    d = -(fourth + a * third + b * second + c * first) / 4
    return a > 0 and c > 0 and d > 0 and a * b * c > c * c + a * a * d


@_compiled
def _newton(cell: Cell, predators: int, state: np.ndarray, work: np.ndarray) -> bool:
    """Whether there is a stable equilibrium near `state` with these predators, as bits. If so, it replaces `state`."""
    y, rates, nudged, slopes, system = work[0], work[1], work[2], work[3:7], work[7:11]
    present = True, True, predators & 1 > 0, predators & 2 > 0
    for i in range(4):
        y[i] = state[i] * present[i]
    converged = False
    for _ in range(25):
        _per_capita(cell, y, rates)
        for j in range(4):
            old, step = y[j], 1e-7 * (abs(y[j]) + 1e-3)
            y[j] += step
            _per_capita(cell, y, nudged)
            y[j], system[j, 4] = old, rates[j] * present[j]
            for i in range(4):
                slopes[i, j] = (nudged[i] - rates[i]) / step
                system[i, j] = slopes[i, j] if present[i] else i == j
        _eliminate(system)
        converged = True
        for i in range(4):
            y[i] -= system[i, 4] * present[i]
            converged &= abs(system[i, 4]) <= 1e-8 * abs(y[i]) or not present[i]
        if converged or not abs(y[0] + y[1]) < 1e9:
            break
    for i in range(4):
        converged &= y[i] > 0 if present[i] else rates[i] <= 0
        for j in range(4):
            slopes[i, j] = y[i] * slopes[i, j] + (i == j and not present[i]) * rates[i]
    if not (converged and _is_stable(slopes, system)):
        return False
    for i in range(4):
        state[i] = y[i]
    return True


@_compiled
def _settle(cell: Cell, state: np.ndarray, work: np.ndarray) -> bool:
    """Try the predators that were present last, then the other sets, then follow the dynamics and try again."""
    for attempt in range(12):
        last = (state[2] > 0) + 2 * (state[3] > 0)
        for turn in range(4):
            if _newton(cell, last ^ turn, state, work):
                return True
        for i in range(4):
            state[i] = max(state[i], 0.1)
        for _ in range(100 << attempt // 2):
            _per_capita(cell, state, work[1])
            for i in range(4):
                change = 0.3 * work[1, i]
                state[i] *= 1 + min(change, 1.0) if change > 0 else 1 / (1 - change)
    return False


@_compiled
def _selection(chooses: bool, x: float, mortality: float, u: float, state: np.ndarray, work: np.ndarray) -> Pair:
    """The first two derivatives of the leading eigenvalue in the mutant's trait; NaN if no resident is found."""
    attack = A_MAX * u**x, A_MAX * (1 - u) ** x
    if not _settle((chooses, attack, mortality), state, work):
        return math.nan, math.nan
    hunting, leaving = _pressures(chooses, attack, state)
    deaths = attack[0] * hunting[0], attack[1] * hunting[1]
    slopes = -deaths[0] * x / u, deaths[1] * x / (1 - u)
    bends = slopes[0] * (x - 1) / u, -slopes[1] * (x - 1) / (1 - u)
    gap = (R * (state[1] - state[0]) / K + deaths[1] - deaths[0] + leaving[1] - leaving[0]) / 2
    gap_slope, coupling = (slopes[0] - slopes[1]) / 2, leaving[0] * leaving[1]
    root = math.sqrt(gap**2 + coupling)
    gradient = (slopes[0] + slopes[1]) / 2 + gap * gap_slope / root
    return gradient, (bends[0] + bends[1] + gap * (bends[0] - bends[1]) / root) / 2 + gap_slope**2 * coupling / root**3


@_compiled
def _outcome(chooses: bool, x: float, mortality: float, traits: np.ndarray, work: np.ndarray) -> int:
    state, trial = work[11], work[12]
    state[0], state[1], state[2], state[3] = K / 2, K / 2, 1 / A_MAX, 1 / A_MAX
    attractors = stable = 0
    below = 0.0
    for k in range(len(traits)):
        above, curvature = _selection(chooses, x, mortality, traits[k], state, work)
        if math.isnan(above) or state[2] + state[3] == 0:
            return _UNRESOLVED if math.isnan(above) else 0
        if below > 0 >= above:
            old, new, at_old, at_new = traits[k - 1], traits[k], below, above
            for _ in range(100):
                if at_new == 0 or abs(new - old) <= 1e-12 + 1e-8 * min(new, 1 - new):
                    break
                u = (old * at_new - new * at_old) / (at_new - at_old)
                value, curvature = _selection(chooses, x, mortality, u, trial, work)
                old, at_old = (new, at_new) if value * at_new < 0 else (old, at_old / 2)
                new, at_new = u, value
            attractors, stable = attractors + 1, stable + (curvature < 0)
        below = above
        for i in range(4):
            trial[i] = state[i]
    if attractors == 1:
        return 2 - stable
    return (3, _MIXED, 4)[stable] if attractors == 2 else _OTHER


@numba.njit(parallel=True)
def outcomes(chooses: bool, xs: np.ndarray, mortalities: np.ndarray) -> np.ndarray:
    """The place of each cell's outcome in `crypsis.OUTCOMES`. With `chooses`, the prey choose their habitat."""
    found = np.empty((len(xs), len(mortalities)), np.int32)
    for i in numba.prange(len(xs)):
        work = np.empty((13, 5))
        for j in range(len(mortalities)):
            found[i, j] = _outcome(chooses, xs[i], mortalities[j], _TRAITS, work)
    return found
