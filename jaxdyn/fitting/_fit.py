"""Maximum-likelihood fits to time series."""

import warnings
from collections.abc import Iterable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..dynamics._model import Model
from ..dynamics._parameters import admissible
from ..numerics._implicit import implicit_root
from ..numerics._march import STEP_BUDGET, STIFF
from ..numerics._options import whole_number
from ..numerics._quick_jit import brisk_jit
from ..numerics._status import INVALID_PARAMETERS, OK, SolverError, Status, first_failure, mask, report
from ..numerics._tracing import frozen, is_concrete
from ._coordinates import (
    Bounds,
    Coordinates,
    Free,
    Starts,
    check_bounds,
    listed_starts,
    starting_points,
    stated_range,
)
from ._initial import plan_initial, stacked, stated_systems
from ._likelihood import evaluate, solver_policy
from ._minimise import BAD_START, NOT_A_MINIMUM, poison
from ._noise import Sigma, Spread
from ._observations import Columns, Noise, Observations, Observe, as_datasets, observations
from ._result import Fit, Held
from ._search import Ends, Problem, search
from ._uncertainty import assess

_MOST_DERIVATIVES = 50_000_000


def fit(
    model: Model,
    data: Any,
    free: str | Iterable[str] | None = None,
    noise: Noise = "lognormal",
    *,
    initial: Any = None,
    free_initial: bool | str | Iterable[str] = True,
    sigma: Sigma = None,
    columns: Columns = None,
    observe: Observe | None = None,
    bounds: Bounds | None = None,
    starts: Starts = 16,
    spread: float = 3.0,
    key: PRNGKeyArray | None = None,
    windows: int | None = None,
    max_steps: int = 200,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_solver_steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Fit:
    """The parameters and the initial state of greatest likelihood, searched for from the model's values.

    The model is deterministic, in continuous or discrete time, and all noise is in the observations. There may be at
    most 200 unknowns and 200,000 values. `model`, `initial` and `sigma` may be traced.

    Args:
        data: A Dataset along `time`, a DataFrame or a path. For several series that share the parameters, a list or
            a dict of them, or a Dataset with a second dimension.
        free: The parameters to estimate; all by default.
        noise: "lognormal", "normal" or "poisson", or a dict of these by column.
        initial: The state at the first time, a dict of some of its entries, or a list with one for each series. It
            is a guess, which by default comes from the data. An exact zero is held, unless the data contradict it.
        free_initial: Whether to estimate the initial state, or the names of the entries to estimate.
        sigma: The noise's known standard deviation, for all columns or as a dict. By default each column's is
            estimated; "shared" estimates one for all.
        columns: A dict from states to the columns that observe them, or a list of the columns to use. Otherwise
            names match whatever their case, and a unit in brackets is passed over.
        observe: A function of `(model, t, y)` that returns a dict of what the columns measure.
        bounds: `(lower, upper)` for free parameters and initial states, by name; None is no bound. Declared ranges
            always hold, and otherwise a positive value stays positive.
        starts: How many starts to search from at once, or a dict of their values by parameter.
        spread: Random starts differ from the model's values by up to this factor.
        key: The random key of the starts. Without one, they are the same each time.
        windows: In how many stages the fitted stretch of time grows; by default by about 45% a stage.
        max_steps: The most quasi-Newton steps of a start on the whole series.
        solver: As in `simulate`, like `rtol` and `atol`. Under `jit`, "auto" means "explicit".
        max_solver_steps: The most steps of one solve. The default grows with the data, and 16-fold if it is too few.
    """
    chosen, datasets = Free.of(model, free), as_datasets(data)
    systems, stated = stated_systems(model, initial, datasets)
    seen = observations(systems[0], datasets, noise, columns, observe)
    estimated, guess, observed = plan_initial(systems, stated, seen, free_initial)
    entries = tuple((int(i), int(k)) for i, k in np.argwhere(estimated))
    names = model._names(systems[0].like)
    bounds = check_bounds(bounds, (*chosen.names, *dict.fromkeys(names[k] for _, k in entries)))
    ranges = [stated_range(names[k], bounds[names[k]]) if names[k] in bounds else (np.nan, np.inf) for _, k in entries]
    limits = np.hstack([chosen.limits(model, bounds), np.array(ranges).reshape(-1, 2).T])
    signed = [_changes_sign(seen, names[k]) for _, k in entries]
    limits[0, len(chosen.labels) :][np.isnan(limits[0, len(chosen.labels) :]) & np.array(signed, bool)] = -np.inf
    count, listed = listed_starts(starts, spread, chosen, limits.shape[1])
    sigmas = Spread.of(sigma, seen)
    _check_sizes(seen, sigmas, limits.shape[1], count * max(len(names), len(seen.columns)))
    max_steps = whole_number(max_steps, "max_steps", 0, 2**30)
    windows = None if windows is None else whole_number(windows, "windows", 0, 1000)
    spreads = np.array([spread] * len(chosen.labels) + [1.0 if observed[at] else spread for at in entries], float)
    states, coordinates, points = _begin(
        model, stacked(systems), guess, chosen, entries, limits, count, listed, key, spreads
    )

    def attempt(method: Any, effort: int) -> tuple[Problem, Ends, Ends]:
        budget = _budget(model, seen, effort) if max_solver_steps is None else max_solver_steps
        policy = solver_policy(systems[0], seen, method, rtol, atol, budget)
        problem = Problem(model, states, seen.unlabelled(), sigmas, policy, chosen, coordinates, entries)
        return problem, *search(_constant(problem), points, windows, max_steps, progress)

    method = "explicit" if solver == "auto" else solver
    problem, ends, best = attempt(method, 1)
    traced = not is_concrete((problem, best))
    if not traced and solver == "auto" and _hindered(ends, best, STIFF):
        problem, ends, best = attempt(method := "implicit", 1)
    if not traced and max_solver_steps is None and _hindered(ends, best, STEP_BUDGET):
        problem, ends, best = attempt(method, 16)
    result = eqx.tree_at(lambda whole: whole._held.arrays.data, _conclude(problem, ends, best, traced), seen)
    if not traced:
        if throw and best.code == BAD_START:
            raise SolverError(result._failure(), result.status)
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
    report(result.status, throw)
    return result


def _constant(problem: Problem) -> Problem:
    return problem if is_concrete(problem) else frozen(problem)


def _changes_sign(data: Observations, name: str) -> bool:
    if data.observe is not None or name not in data.sources:
        return False
    column = np.asarray(data.values)[..., data.sources.index(name)]
    return bool(np.nanmin(column) < -0.25 * np.nanmax(column))


def _budget(model: Model, data: Observations, effort: int) -> int | None:
    """The steps of one solve. All starts wait for the slowest, so one that strays must be cut short."""
    if model.discrete or not is_concrete(model.period):
        return None
    periods = 0 if model.period is None else np.ptp(data.ts, axis=1).max() / max(float(model.period), 1e-300)
    return int(min(effort * (512 + 32 * data.ts.shape[1] + 256 * 2 ** np.ceil(np.log2(1 + periods))), 2**20))


def _hindered(ends: Ends, best: Ends, cause: int) -> bool:
    """Whether a failure of the solver stopped the best search, the user's own start, or half of all starts."""
    stopped = (ends.code != OK) & (ends.evidence.code == cause)
    own = stopped[-1] and ends.code[-1] == BAD_START
    return bool(own or np.mean(stopped) >= 0.5 or (best.code != OK and best.evidence.code == cause))


def _check_sizes(data: Observations, sigmas: Spread, unknowns: int, copies: int) -> None:
    counts, estimated = np.sum(data.seen, axis=(0, 1)), np.asarray(sigmas.estimated)
    extra = int(estimated.any() if sigmas.shared else estimated.sum())
    if counts.sum() < unknowns + extra + (extra > 0) or not np.any(np.ptp(data.ts, axis=1)):
        raise ValueError(
            f"Too few points: {counts.sum()} values at {np.unique(data.ts).size} times cannot fix {unknowns + extra} "
            "unknowns (parameters, initial states and sigmas); add data, or free fewer."
        )
    for name, count, own in zip(data.columns, counts, estimated & ~sigmas.shared, strict=True):
        if own and count < 3:
            raise ValueError(f"Too few points: column {name!r} has {count}, which cannot fix its sigma; give sigma=.")
    if data.ts.size * unknowns * copies > _MOST_DERIVATIVES:
        raise ValueError(f"starts × times × states × unknowns is above {_MOST_DERIVATIVES:,}; use fewer starts.")


@brisk_jit
def _begin(
    model: Model,
    states: Any,
    guess: Any,
    free: Free,
    entries: tuple[tuple[int, int], ...],
    limits: Any,
    count: int,
    listed: Any,
    key: PRNGKeyArray | None,
    spreads: Any,
) -> tuple[Any, Coordinates, Float[Array, "start n"]]:
    flat = jnp.where(jnp.isnan(guess), jax.vmap(model._pack)(states), guess)
    start = jnp.concatenate([free.take(model), flat[tuple(np.array(entries, int).reshape(-1, 2).T)]])
    coordinates = Coordinates.around(start, *limits)
    points = starting_points(coordinates, count, listed, key, spreads)
    return jax.vmap(model._unpack)(flat, states), coordinates, points


def _log_likelihood(z: Float[Array, " n"], problem: Problem) -> Float[Array, ""]:
    return evaluate(*problem.at(z), problem.data, problem.spread, problem.policy)[0]


def _stationary(z: Float[Array, " n"], args: tuple[Problem, Array, Array]) -> Float[Array, " n"]:
    problem, anchor, held = args
    return jnp.where(held, z - anchor, jax.jacfwd(_log_likelihood)(z, problem))


@brisk_jit
def _conclude(problem: Problem, ends: Ends, best: Ends, traced: bool) -> Fit:
    z, value = best.point, -best.value
    found = assess(frozen(problem), z)
    code = first_failure(
        (~admissible(problem.model), INVALID_PARAMETERS),
        (best.code != OK, best.code),
        (~found.is_optimum, NOT_A_MINIMUM),
    )
    if traced:
        z = implicit_root(_stationary, z, (problem, z, found.at_bound | found.idle))
        z = z * poison(z, found.tied.any())
        value, spoilt = _log_likelihood(z, problem), poison(z, True)
        found = jax.tree.map(lambda leaf: leaf * spoilt if eqx.is_inexact_array(leaf) else leaf, found)
    z, value, found = mask((z, value, found), code == OK)
    model, states = problem.at(z)
    initial = [jax.tree.map(lambda leaf, i=i: leaf[i], states) for i in range(len(problem.data.ts))]
    values, slopes = problem.coordinates.values(z), problem.coordinates.slopes(z)
    aic = 2 * (len(z) + problem.spread.count - value)
    names = problem.model._names(initial[0])
    held = Held.of(frozen(problem))
    initial = initial[0] if problem.data.series is None else initial
    return Fit(model, initial, value, aic, Status(code), best.steps, z, values, slopes, found, ends, held, names)
