"""A second search, for a fit whose residuals show that it misses part of the dynamics.

The first search grows its window from the first values, and so keeps their phase. Real cycles drift, and the curve that
is best over the whole series may start at quite another phase. A damped curve that fits only the first cycle then wins.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._core.codes import BAD_START
from ..._core.progress import progress_bar
from .._optimise.minimise import by_start
from .problem import Problem
from .search import SAME_OPTIMUM, Ends, Objective, descend, search, whole_stage

_BATCHES = 8  # of starts. On a hard series about one start in twenty finds the best phase.
_TRIAL_STEPS = 10
_SPREAD = np.log(1.5)  # the rates that give the right period are close to the guess, or to the first optimum
_OFF_THE_BOUND = 4.0  # the furthest that a start lies from the guess, in the coordinates of the search


def at_other_phases(
    problem: Problem, ends: Ends, best: Ends, max_steps: int, progress: bool
) -> tuple[Ends, Ends] | None:
    """The ends of a search from initial states all over the range of the data, if it finds a better optimum."""
    lanes, random = len(ends.code), np.random.default_rng(0)
    objective, stage = Objective(problem, lanes), whole_stage(problem, min(max_steps, _TRIAL_STEPS), precise=False)
    origin, box = jax.device_get((problem.coordinates.origin, problem.coordinates.box))
    centres = np.clip(np.asarray(best.point), origin - _OFF_THE_BOUND, origin + _OFF_THE_BOUND), origin
    least, most = _observed_ranges(problem)
    points, values = [], []
    with progress_bar("Fitting at other phases", _BATCHES, show=progress) as tick:
        for batch in range(_BATCHES):
            fractions = random.random((lanes, len(origin)))
            nearby = centres[batch % 2] + _SPREAD * (2 * fractions - 1)
            starts = np.clip(np.where(np.isnan(least), nearby, least + fractions * (most - least)), *box)
            starts = starts.astype(origin.dtype)
            trial = descend(objective, starts, starts, np.ones(starts.shape, bool), np.ones(lanes, bool), stage)
            points.append(trial.point)
            values.append(np.where(trial.code == BAD_START, np.inf, trial.value))
            tick(1)
    if not np.min(values) < best.value - SAME_OPTIMUM:
        return None
    leaders = np.concatenate(points)[np.argsort(np.concatenate(values))[: lanes - 1]]
    others, rival = search(objective, leaders, 0, max_steps, progress)
    if rival.code != best.code or not rival.value < best.value - SAME_OPTIMUM:
        return None
    return by_start(np.arange(lanes) < lanes - 1, others, ends), rival


def _observed_ranges(problem: Problem) -> Float[np.ndarray, "2 n"]:
    """The coordinates of the least and the greatest value of each initial state that is observed; NaN for the rest."""
    data, unknowns = problem.data, problem.unknowns
    names = problem.cases.model._names(problem.cases[0].like)
    ranges, values = np.full((2, len(unknowns.slots)), np.nan), np.asarray(data.values)
    for at, (i, k) in enumerate(unknowns.entries, unknowns.parameters):
        if (j := data.observing(names[k])) is not None and not np.all(np.isnan(values[i, :, j])):
            ranges[:, at] = np.nanmin(values[i, :, j]), np.nanmax(values[i, :, j])
    return np.where(np.isnan(ranges), np.nan, problem.coordinates.locate(jnp.asarray(ranges)))
