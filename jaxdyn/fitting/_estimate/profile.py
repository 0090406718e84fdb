"""Profile likelihoods."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.codes import BAD_START, OK
from ..._core.progress import progress_bar
from ..._core.status import Status
from ..._core.text import number, table
from ..._jax.compiling import recognising_once
from ..._jax.tracing import as_floats
from ..._warning import JaxdynWarning
from .problem import Problem
from .search import Objective, descend, whole_stage
from .uncertainty import Uncertainty, quantile

_EACH_SIDE = 10
_MAX_STEPS = 200
_FAR = 6.0  # from the start, in the coordinates of the search: 400 times as near to a bound
_MOST_REFINEMENTS = 40
_CLOSE = 2e-3  # to the end of an interval, as a fraction of its reach


class Profile(eqx.Module):
    """The greatest `log_likelihood` with one unknown held at each of `values`; NaN where `status` is a failure.

    `interval` is where it is above `threshold`. An end is NaN if the profile does not fall that far within `values`.
    The log-likelihood includes any prior.
    """

    name: str = eqx.field(static=True)
    confidence: float = eqx.field(static=True)
    values: Float[Array, " value"]
    log_likelihood: Float[Array, " value"]
    estimate: Float[Array, ""]
    threshold: Float[Array, ""]
    interval: Float[Array, "2"]
    status: Status

    def __repr__(self) -> str:
        low, high = ("(not reached)" if np.isnan(end) else number(end, 4) for end in self.interval)
        title = (
            f"Profile of {self.name}: {number(self.estimate, 5)}, {100 * self.confidence:g}% interval {low} to {high}"
        )
        rows = zip(self.values, self.log_likelihood, self.status.name, strict=True)
        return f"{title}\n{table((self.name, 'log-likelihood', 'status'), rows)}"


@recognising_once()
def profile(
    problem: Problem,
    name: str,
    index: int,
    best: Float[Array, " n"],
    peak: Float[Array, ""],
    found: Uncertainty,
    lanes: int,
    values: Any,
    confidence: float,
    progress: bool,
) -> Profile:
    """The work of `Fit.profile`. It goes outwards from the optimum, in batches of the size that the fit compiled."""
    centre, reach = np.asarray(best), float(quantile(confidence, found.freedom))
    axis = jax.tree.map(lambda leaf: leaf[index], problem.coordinates)
    deviation, freedom = float(found.deviations[index]), float(found.freedom)
    if values is not None:
        values = np.unique(as_floats(values, "values"))
        if not (1 <= values.size <= 1000 and np.all((values > axis.lower) & (values < axis.upper))):
            raise ValueError(
                f"values must be 1 to 1000 numbers above {number(axis.lower)} and below {number(axis.upper)}."
            )
        grid = np.asarray(axis.locate(jnp.asarray(values)))
    elif np.isnan(deviation):  # on a bound, so look from there back past the start
        inwards = np.sign(float(axis.origin) - centre[index])
        grid = np.sort(np.append(float(axis.origin) + inwards * np.linspace(-7, 3, 2 * _EACH_SIDE), centre[index]))
    else:
        offsets = np.linspace(-1, 1, 2 * _EACH_SIDE + 1)
        if np.isinf(deviation) or np.isfinite(axis.lower) or np.isfinite(axis.upper):
            grid = centre[index] + min(2 * reach * deviation, 5.0) * offsets
        else:
            grid = np.asarray(axis.shifted(best[index], 2 * reach * deviation * offsets))

    points, heights = np.tile(centre, (len(grid), 1)), np.full(len(grid), np.nan)
    codes = np.full(len(grid), BAD_START)
    sides = [np.flatnonzero(grid < centre[index])[::-1], np.flatnonzero(grid >= centre[index])]
    paths = [[centre, centre], [centre, centre]]
    held = _Holding(problem, index, lanes)
    rounds = max(map(len, sides))
    with progress_bar(f"Profile of {name}", rounds, show=progress) as tick:
        for turn in range(rounds):
            going = [side for side in (0, 1) if turn < len(sides[side])]
            starts = [_extrapolated(paths[side], index, grid[sides[side][turn]]) for side in going]
            for side, (point, height, code) in zip(going, held.best_from(starts), strict=True):
                at = sides[side][turn]
                codes[at] = code
                if code == OK:
                    points[at], heights[at] = point, height
                    paths[side].append(point)
            tick(1)

    # With an estimated sigma, this drop gives Student's interval for a linear model.
    count = np.sum(np.isfinite(found.residuals) & np.asarray(problem.noise_estimated))
    drop = count / 2 * np.log1p(reach**2 / freedom) if count else reach**2 / 2
    if np.any(heights > float(peak) + 1e-3):
        warnings.warn(
            f"The profile of {name} rises above the fit, which is not the best; use more starts.",
            JaxdynWarning,
            stacklevel=4,
        )
    limits = [
        _crossing(held, np.vstack([centre, points[side]]), np.append(peak, heights[side]), float(drop))
        for side in sides
    ]
    return Profile(
        name,
        confidence,
        axis.values(jnp.asarray(grid)) if values is None else jnp.asarray(values),
        jnp.asarray(heights),
        axis.values(best[index]),
        peak - drop,
        axis.values(jnp.asarray(limits)),
        Status(jnp.asarray(codes)),
    )


class _Holding:
    """Searches with the unknown at `index` held where it starts."""

    def __init__(self, problem: Problem, index: int, lanes: int) -> None:
        self.objective, self.index, self.lanes = Objective(problem.unlabelled(), lanes), index, lanes
        self.stage = whole_stage(problem, _MAX_STEPS, precise=True)
        self.origin = np.asarray(problem.coordinates.origin)

    def best_from(self, starts: list[np.ndarray]) -> list[tuple[np.ndarray, float, int]]:
        """The point, the height and the status that each of one or two starts leads to."""
        size = len(self.origin)
        others, tries = np.arange(size) != self.index, list(enumerate(starts))
        # An unknown that has run to a bound has no gradient left to come back by, so it is also tried from inside.
        for owner, start in enumerate(starts):
            inside = np.where(others & (np.abs(start - self.origin) > _FAR), self.origin, start)
            if np.any(inside != start) and len(tries) < self.lanes:
                tries.append((owner, inside))
        owners = np.array([owner for owner, _ in tries])
        points, wanted = (
            np.resize([point for _, point in tries], (self.lanes, size)),
            np.arange(self.lanes) < len(tries),
        )
        ends = descend(self.objective, points, points, wanted[:, None] & others, wanted, self.stage)
        values = np.where(ends.code == OK, ends.value, np.inf)
        best = [min(np.flatnonzero(owners == owner), key=values.item) for owner in range(len(starts))]
        return [(np.asarray(ends.point[lane]), -float(ends.value[lane]), int(ends.code[lane])) for lane in best]


def _extrapolated(path: list[np.ndarray], index: int, target: Any) -> np.ndarray:
    """A start with the unknown at `index` on `target`, along the line through the last two points."""
    before, last = path[-2:]
    stride = last[index] - before[index]
    start = last + (np.clip((last - before) * (target - last[index]) / stride, -1, 1) if stride else 0)
    start[index] = target
    return start


def _crossing(held: _Holding, points: np.ndarray, heights: np.ndarray, drop: float) -> float:
    """Where the profile last falls `drop` below its first height, on the way out along `points`.

    Between two points it may stay flat and then plunge, so the crossing is searched for and not just interpolated.
    """

    def excess(height: Any) -> Any:
        return np.sqrt(np.maximum(heights[0] - height, 0.0) / drop) - 1  # linear, where the profile is a parabola

    points, excesses = points[np.isfinite(heights)], excess(heights[np.isfinite(heights)])
    last = np.flatnonzero(excesses <= 0)[-1]
    if last == len(points) - 1:
        return np.nan
    (inner, outer), (below, above) = points[last : last + 2], excesses[last : last + 2]
    for turn in range(_MOST_REFINEMENTS):
        # False position alone would creep along a flat top.
        fraction = 0.5 if turn % 2 else below / (below - above)
        ((point, height, code),) = held.best_from([inner + fraction * (outer - inner)])
        if code != OK:
            break
        if excess(height) <= 0:
            inner, below = point, excess(height)
        else:
            outer, above = point, excess(height)
        if abs(excess(height)) < _CLOSE:
            break
    return float(np.interp(0.0, [below, above], [inner[held.index], outer[held.index]]))
