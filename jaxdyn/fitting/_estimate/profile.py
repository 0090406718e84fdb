"""Profile likelihoods."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.compiling import recognising_once
from ..._core.progress import progress_bar
from ..._core.status import OK, Status
from ..._core.text import number, table
from ..._core.tracing import as_floats
from .._optimise.minimise import BAD_START
from .problem import Problem
from .search import Objective, descend, whole_stage
from .uncertainty import Uncertainty, quantile

_EACH_SIDE = 10
_MAX_STEPS = 200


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
        grid = centre[index] + min(2 * reach * deviation, 5.0) * np.linspace(-1, 1, 2 * _EACH_SIDE + 1)

    points, heights = np.tile(centre, (len(grid), 1)), np.full(len(grid), np.nan)
    codes = np.full(len(grid), BAD_START)
    sides = [np.flatnonzero(grid < centre[index])[::-1], np.flatnonzero(grid >= centre[index])]
    paths = [[centre, centre], [centre, centre]]
    objective = Objective(problem.unlabelled(), lanes)
    stage, rounds = whole_stage(problem, _MAX_STEPS, precise=True), max(map(len, sides))
    with progress_bar(f"Profile of {name}", rounds, show=progress) as tick:
        for turn in range(rounds):
            starts, movable = np.tile(centre, (lanes, 1)), np.zeros((lanes, len(centre)), bool)
            going = [lane for lane in (0, 1) if turn < len(sides[lane])]
            for lane in going:
                (before, last), target = paths[lane][-2:], grid[sides[lane][turn]]
                stride = last[index] - before[index]
                starts[lane] = last + (
                    np.clip((last - before) * (target - last[index]) / stride, -1, 1) if stride else 0
                )
                starts[lane, index], movable[lane] = target, np.arange(len(centre)) != index
            ends = descend(objective, starts, starts, movable, np.isin(np.arange(lanes), going), stage)
            for lane in going:
                at = sides[lane][turn]
                codes[at] = ends.code[lane]
                if codes[at] == OK:
                    points[at], heights[at] = ends.point[lane], -ends.value[lane]
                    paths[lane].append(points[at])
            tick(1)

    # With an estimated sigma, this drop gives Student's interval for a linear model.
    count = np.sum(np.isfinite(found.residuals) & np.asarray(problem.noise_estimated))
    drop = count / 2 * np.log1p(reach**2 / freedom) if count else reach**2 / 2
    if np.any(heights > float(peak) + 1e-3):
        warnings.warn(
            f"The profile of {name} rises above the fit, which is not the best; use more starts.", stacklevel=4
        )
    roots = np.sqrt(np.maximum(float(peak) - heights, 0.0))  # close to linear in the coordinate
    limits = [_crossing(np.append(centre[index], grid[side]), np.append(0.0, roots[side]), drop**0.5) for side in sides]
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


def _crossing(places: np.ndarray, roots: np.ndarray, target: float) -> float:
    """Where `roots` last rises through `target`."""
    places, roots = places[np.isfinite(roots)], roots[np.isfinite(roots)]
    inside = np.flatnonzero(roots <= target)[-1]
    pair = slice(inside, inside + 2)
    return np.nan if inside == len(roots) - 1 else float(np.interp(target, roots[pair], places[pair]))
