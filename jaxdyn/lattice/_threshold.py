"""The parameter value at which fixation becomes likely, from counts of runs."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.codes import NO_CROSSING, NOT_MONOTONE, OK
from .._core.options import fraction
from .._core.status import Status, report
from .._core.text import number, table
from ._fixation import exact_interval

_Vector = Float[np.ndarray, " value"]
_GRID = 1001
_FAR = 15  # a factor in the odds
_POOR_FIT = 0.01  # the tail probability below which a logistic curve will not do for a stretch of values
_LACK_OF_FIT = 1e-4  # the tail probability below which the counts are not those of a monotone curve


class CriticalValue(eqx.Module):
    """The `value` at which runs fix with `probability`. An end of `interval` is infinite if the runs do not bound it.

    The evidence is `fixed` of `runs` at each of `values`, and it is kept when there is no estimate.
    """

    value: Float[Array, ""]
    interval: Float[Array, "2"]
    values: Float[Array, " value"]
    fixed: Float[Array, " value"]
    runs: Float[Array, " value"]
    status: Status
    name: str = eqx.field(static=True)
    probability: float = eqx.field(static=True)
    confidence: float = eqx.field(static=True)

    def __repr__(self) -> str:
        level = f"{100 * self.confidence:g}% interval"
        title = f"No critical value. {self.status}"
        if self.status.ok:
            title = f"Critical {self.name} = {number(self.value, 4)}, {level} {number(self.interval, 4)}"
        fixed, runs = np.asarray(self.fixed), np.asarray(self.runs)
        intervals = (number(pair, 2) for pair in exact_interval(fixed, runs, self.confidence))
        rows = zip((number(value, 4) for value in np.asarray(self.values)), fixed, runs, intervals, strict=True)
        return title + "\n" + table((self.name, "fixed", "runs", f"{level} of the share"), rows)


def threshold(
    values: ArrayLike | Sequence[float],
    fixed: ArrayLike | Sequence[float],
    runs: ArrayLike | Sequence[float],
    *,
    probability: float = 0.5,
    confidence: float = 0.95,
    name: str = "value",
    throw: bool = True,
) -> CriticalValue:
    """The critical value from counts of runs that were already made, as by `jd.sweep`.

    A logistic curve, rising or falling, is fitted to as many values around the crossing as it suits, and the interval
    is that of its profile likelihood. Where the shares level off short of 0 or 1, so may the curve. If the share jumps
    from 0 to 1 between two values, the interval spans about that gap.

    Args:
        values: The values of a parameter.
        fixed: How many runs fixed at each.
        runs: How many were made at each; or one number for all.
        probability: The share of runs that fix at the critical value.
        confidence: The confidence level of the interval.
        name: The parameter's name, for printing.
        throw: Whether it raises if there is no critical value. If not, the value is NaN.

    Returns:
        The `CriticalValue`.

    Raises:
        ValueError: If the counts or an option cannot be used.
        SolverError: If the share of runs that fix does not cross `probability`, or crosses it both ways.

    Example:
        >>> round(float(jd.lattice.threshold([1, 2, 3, 4], [1, 6, 14, 19], 20).value), 1)
        2.5
    """
    from scipy.stats import chi2

    probability, confidence = fraction(probability, "probability"), fraction(confidence, "confidence")
    x, k, n = pooled(values, fixed, runs)
    trend, sign = monotone_trend(k, n)
    value, interval, code = np.nan, np.full(2, np.nan), OK
    if chi2.sf(2 * (_log_likelihood(k / n, k, n) - _log_likelihood(trend, k, n)), len(x) - 1) < _LACK_OF_FIT:
        code = NOT_MONOTONE
    elif not trend.min() <= probability <= trend.max() or trend.min() == trend.max():
        code = NO_CROSSING
    else:
        near, crossing = transition(trend, sign, probability), np.sum(sign * trend < sign * probability)
        while True:
            centres, deviance = _profile(x[near], k[near], n[near], sign, probability, _levels(trend, probability), x)
            before, after = crossing - near.start, near.stop - crossing
            if before + after <= 2 or chi2.sf(deviance.min(), before + after - 2) > _POOR_FIT:
                break
            near = slice(near.start + 1, near.stop) if before > after else slice(near.start, near.stop - 1)
        best = centres[deviance <= deviance.min() + 1e-9]
        (inside,) = np.nonzero(deviance <= deviance.min() + chi2.ppf(confidence, 1))
        outside = np.concatenate([[-np.inf], centres, [np.inf]])
        value, interval = (best[0] + best[-1]) / 2, outside[[inside[0], inside[-1] + 2]]
    arrays = (jnp.asarray(each, dtype=float) for each in (value, interval, x, k, n))
    result = CriticalValue(*arrays, Status(jnp.int32(code)), name, probability, confidence)  # pyright: ignore
    report(result.status, throw, f"{name} from {x[0]:g} ({k[0]:g}/{n[0]:g} fix) to {x[-1]:g} ({k[-1]:g}/{n[-1]:g})")
    return result


def pooled(values: Any, fixed: Any, runs: Any) -> tuple[_Vector, _Vector, _Vector]:
    """The counts in order of value, with those for the same value added up."""
    try:
        x, k, n = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in (values, fixed, runs)))
    except (TypeError, ValueError):
        raise ValueError("values, fixed and runs must be plain vectors of one length; runs may be a number.") from None
    distinct, index = np.unique(x, return_inverse=True)
    if x.ndim != 1 or len(distinct) < 2 or not np.all(np.isfinite(x)):
        raise ValueError("values must be a vector of finite numbers, at least two of them different.")
    if not np.all(np.isfinite(n) & (n >= 1) & (k >= 0) & (k <= n)) or np.any(k % 1) or np.any(n % 1):
        raise ValueError("runs must be whole numbers from 1 up, and fixed whole numbers from 0 to runs.")
    return distinct, np.bincount(index, k), np.bincount(index, n)


def monotone_trend(k: _Vector, n: _Vector) -> tuple[_Vector, int]:
    """The likeliest shares that only rise (1) or only fall (-1)."""
    from scipy.optimize import isotonic_regression

    fits = [(isotonic_regression(k / n, weights=n, increasing=sign > 0).x, sign) for sign in (1, -1)]
    return max(fits, key=lambda fit: _log_likelihood(fit[0], k, n))


def transition(trend: _Vector, sign: int, probability: float) -> slice:
    """The values from the last that is far to one side of `probability` to the first that is far to the other."""
    low, high = _far(trend, probability)
    before, after = (low, high) if sign > 0 else (high, low)
    return slice(max(int(before.sum()) - 1, 0), min(len(trend) - int(after.sum()) + 1, len(trend)))


def _log_likelihood(p: Any, k: _Vector, n: _Vector) -> Any:
    from scipy.special import xlog1py, xlogy

    return np.sum(xlogy(k, p) + xlog1py(n - k, -p), axis=-1)


def _profile(
    x: _Vector, k: _Vector, n: _Vector, sign: int, probability: float, levels: list[tuple[float, float]], tried: _Vector
) -> tuple[_Vector, _Vector]:
    """Crossings over the range that was `tried`, and for each the deviance of the best logistic curve through it."""
    from scipy.special import expit, logit

    width = x[-1] - x[0]
    centres = np.union1d(np.linspace(x[0], x[-1], _GRID), np.linspace(tried[0], tried[-1], _GRID))
    distance, best = sign * (x - centres[:, None]) / width, np.full(len(centres), -np.inf)
    for floor, ceiling in levels:
        offset = logit((probability - floor) / (ceiling - floor))
        log_slope, step, moves = np.zeros(len(centres)), 1.5, np.arange(-5, 10)
        for _ in range(7):  # a grid of slopes, then ever finer ones around the best
            trials = log_slope + step * moves[:, None]
            shares = floor + (ceiling - floor) * expit(offset + np.exp(trials)[..., None] * distance)
            fits = _log_likelihood(np.minimum(shares, 1), k, n)
            log_slope, step, moves = np.choose(fits.argmax(0), trials), step / 2, np.arange(-1, 2)
            best = np.maximum(best, fits.max(0))
    return centres, 2 * (_log_likelihood(k / n, k, n) - best)


def _levels(trend: _Vector, probability: float) -> list[tuple[float, float]]:
    """The floors and ceilings to try. They are 0 and 1, unless several values on one side all stay far from that."""
    low, high = _far(trend, probability)
    steps = np.arange(12) / 12
    floors = probability * steps if not low.any() and np.sum(trend < probability) > 3 else [0.0]
    ceilings = 1 - (1 - probability) * steps if not high.any() and np.sum(trend > probability) > 3 else [1.0]
    return [(floor, ceiling) for floor in floors for ceiling in ceilings]


def _far(trend: _Vector, probability: float) -> tuple[Any, Any]:
    odds = probability / (1 - probability)
    return trend <= (1 - trend) * odds / _FAR, trend >= (1 - trend) * odds * _FAR
