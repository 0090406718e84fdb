"""Maximum-likelihood fits to time series."""

import dataclasses
import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.codes import BAD_START, OK, STEP_BUDGET, STIFF
from .._core.options import whole_number
from .._core.status import SolverError, report
from .._jax.interrupts import DaemonPool
from .._jax.tracing import frozen, is_concrete
from .._warning import JaxdynWarning
from ..dynamics._model import Model
from ._estimate.conclusion import conclude, conclude_training, glance, only
from ._estimate.phases import at_other_phases
from ._estimate.plan import check_enough_data, plan
from ._estimate.problem import Prior, Problem, objective
from ._estimate.report import is_autocorrelated
from ._estimate.result import Fit
from ._estimate.search import Ends, Objective, search, unstarted
from ._likelihood.cases import Known
from ._likelihood.likelihood import statement
from ._likelihood.noise import Dispersion, Sigma
from ._likelihood.observations import Columns, Names, Noise, Observations, Observe
from ._likelihood.process import ProcessNoise
from ._likelihood.solutions import solver_policy
from ._optimise.coordinates import MOST_UNKNOWNS, Bounds, Starts
from ._optimise.descent import checked_steps, descend

_MOST_IN_ALL = 1000  # unknowns, of which one series may have MOST_UNKNOWNS, for a search that forms their Hessian
_HEAD = 250  # on a long series with process noise, the starts race over this many times, and only the best goes on
_LEARNING_RATE = 1e-2
_STARTS = 16


def fit(
    model: Model,
    data: Any,
    free: Names | None = None,
    noise: Noise = "lognormal",
    *,
    initial: Any = None,
    free_initial: bool | Names = True,
    per_series: Names = (),
    known: Known = None,
    sigma: Sigma = None,
    dispersion: Dispersion = None,
    process_noise: ProcessNoise = False,
    columns: Columns = None,
    observe: Observe | None = None,
    increments: Names = (),
    prior: Prior | None = None,
    bounds: Bounds | None = None,
    starts: Starts = _STARTS,
    spread: float = 3.0,
    key: PRNGKeyArray | None = None,
    windows: int | None = None,
    max_steps: int = 200,
    optimiser: Any = None,
    steps: int | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_solver_steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Fit:
    """The parameters and the initial state of greatest likelihood, searched for from the model's values.

    The model may be in continuous or discrete time. There may be at most 200,000 values, and without an `optimiser` 200
    unknowns in a series and 1000 in all. `model`, `initial`, `known` and the sizes of the noise may be traced.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel`.
        data: A Dataset along `time`, a DataFrame or a path. For several series that share the parameters, a list or
            a dict of them, or a Dataset with a second dimension.
        free: The parameters to estimate; by default the model's own, and with an `optimiser` those of its modules
            too. A module's name frees all its arrays.
        noise: "lognormal", "normal", "poisson" or "negative_binomial", or a dict of these by column.
        initial: The state at the first time, a dict of some of its entries, or a list or dict of those by series.
            It is a guess, which by default comes from the data. An exact zero is held, unless the data contradict it.
        free_initial: Whether to estimate the initial state, or the names of the entries to estimate.
        per_series: The parameters that each series has its own of. The rest are shared.
        known: For some parameters, a dict of each series' value or `jd.Forcing`, or the column that holds it.
        sigma: The noise's known standard deviation, for all columns or as a dict. By default each column's is
            estimated; "shared" estimates one for all. With process noise, 0 makes the observations exact.
        dispersion: The known k of negative binomial noise, whose variance is μ + μ²/k. By default it is estimated.
        process_noise: Whether noise also perturbs the state, on the scale of `noise`; or the names of the states that
            it perturbs; or a dict of their known standard deviations, with True for those to estimate.
        columns: A dict from states to the columns that observe them, or a list of the columns to use. Otherwise
            names match whatever their case, and a unit in brackets is passed over.
        observe: A function of `(model, t, y)` that returns a dict of what the columns measure.
        increments: The columns that count how much their state grew since the last time. A first value is not used.
        prior: A function from the model to a log density, which is added to what is maximised. A parameter in
            `per_series` is there an array along the series.
        bounds: `(lower, upper)` for free parameters and initial states, by name; None is no bound. Declared ranges
            always hold, and otherwise a positive value stays positive.
        starts: How many starts to search from at once, or a dict of their values by parameter.
        spread: Random starts differ from the model's values by up to this factor.
        key: The random key of the starts. Without one, they are the same each time.
        windows: In how many stages the fitted stretch of time grows; by default by about 45% a stage. An
            optimiser has one stage by default, and otherwise takes `steps` in each.
        max_steps: The most quasi-Newton steps of a start on the whole series.
        optimiser: An optax optimiser, which runs from one start in reverse mode. Where a network is free the default
            is Adam, and the fit is the best point visited, with no errors, intervals or AIC. Otherwise quasi-Newton
            steps finish the search.
        steps: The optimiser's number of steps; 1000 by default.
        solver: As in `simulate`. Under `jit`, "auto" means "explicit".
        rtol: As in `simulate`.
        atol: As in `simulate`.
        max_solver_steps: The most steps of one solve. The default grows with the data, and 16-fold if it is too few.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Fit`.

    Raises:
        ValueError: If the data, the state or an option cannot be used.
        SolverError: If the search does not end at an optimum.

    Example:
        >>> class Decay(jd.Model):
        ...     rate: float = 1.0
        ...     def vector_field(self, t, n): return -self.rate * n
        >>> data = {"day": [0, 1, 2, 3], "n": [80, 40, 20, 10]}
        >>> round(float(jd.fit(Decay(), data, sigma=0.1, progress=False).model.rate), 4)
        0.6931
    """
    noises = noise, sigma, dispersion, process_noise
    it = statement(
        model, data, initial, *noises, known, columns, observe, increments, fixed_start=free_initial is not True
    )
    cases, process, unknowns, coordinates, points = plan(
        it, free, per_series, free_initial, bounds, starts, spread, key, optimiser is not None
    )
    max_steps = whole_number(max_steps, "max_steps", 0, 2**30)
    windows = None if windows is None else whole_number(windows, "windows", 0, 1000)
    too_many = unknowns.places.shape[1] > MOST_UNKNOWNS or len(unknowns.slots) > _MOST_IN_ALL
    if optimiser is None and unknowns.free.weights.any():
        import optax

        optimiser = optax.adam(_LEARNING_RATE)
    steps = checked_steps(optimiser, steps)
    if too_many and optimiser is None:
        raise ValueError(
            f"There are {len(unknowns.slots)} unknowns; there must be from 1 to {MOST_UNKNOWNS} in a series, and at "
            f"most {_MOST_IN_ALL} in all. Change free=, or give an optimiser, as in optimiser=optax.adam(1e-2)."
        )
    if optimiser is not None and len(points) not in (1, _STARTS):
        raise ValueError("An optimiser runs from one start, the model's own values; leave out starts=.")
    if not (trained_only := too_many or unknowns.free.weights.any()):
        check_enough_data(it, unknowns, len(points))
    if not (prior is None or callable(prior)):
        raise ValueError("prior must be a function from the model to a log density.")

    def attempt(method: Any, effort: int) -> tuple[Problem, Ends, Ends, Any]:
        budget = _budget(model, it.data, process is not None, effort) if max_solver_steps is None else max_solver_steps
        policy = solver_policy(it.systems[0], it.data, method, rtol, atol, budget)
        problem = Problem(cases, it.data.unlabelled(), it.spread, process, policy, unknowns, coordinates, prior)
        _check_prior(problem, points[0])
        if optimiser is None:
            return problem, *_search(problem, points, windows, max_steps, progress), None
        ends, best, training = _train(_constant(problem), points[0], optimiser, steps, windows, progress)
        if trained_only:
            return problem, ends, best, training
        return problem, *_search(problem, best.point[None], 0, max_steps, progress), None

    method = "explicit" if solver == "auto" else solver
    problem, ends, best, training = attempt(method, 1)
    traced = not is_concrete((problem, best))
    if not traced and solver == "auto" and _hindered(ends, best, STIFF):
        problem, ends, best, training = attempt(method := "implicit", 1)
    if not traced and max_solver_steps is None and _hindered(ends, best, STEP_BUDGET):
        problem, ends, best, training = attempt(method, 16)
    result = conclude_training(problem, ends, best, *training) if training else conclude(problem, ends, best, traced)
    if not traced and optimiser is None and windows is None and len(points) >= _STARTS and _misses_dynamics(result):
        better = at_other_phases(problem, ends, best, max_steps, progress)
        if better is not None and (rival := conclude(problem, *better, traced)).status.ok:
            result = rival
    result = eqx.tree_at(lambda whole: whole._held.arrays.data, result, it.data)
    if not traced:
        if throw and best.code == BAD_START:
            raise SolverError(result._failure(), result.status)
        for text in result.warnings:
            warnings.warn(text, JaxdynWarning, stacklevel=2)
    report(result.status, throw)
    return result


def _misses_dynamics(result: Fit) -> bool:
    """Whether a deterministic fit leaves a pattern in the residuals of any column."""
    columns = np.moveaxis(np.asarray(result._uncertainty.residuals), -1, 0)
    return result._held.arrays.process is None and any(map(is_autocorrelated, columns))


def _constant(problem: Problem) -> Problem:
    return problem if is_concrete(problem) else frozen(problem)


def _check_prior(problem: Problem, z: Float[Array, " n"]) -> None:
    if problem.prior is not None and is_concrete(value := problem.log_prior(z)) and not np.isfinite(value):
        raise ValueError(f"The prior is {value} at the model's own values; start where its density is positive.")


def _search(problem: Problem, points: Array, windows: int | None, max_steps: int, progress: bool) -> tuple[Ends, Ends]:
    if problem.process is not None and problem.data.ts.shape[1] >= 4 * _HEAD and len(points) > 2:
        data = dataclasses.replace(problem.data, ts=problem.data.ts[:, :_HEAD], values=problem.data.values[:, :_HEAD])
        head = Objective(_constant(dataclasses.replace(problem, data=data)), len(points) + 1)
        points = jnp.stack([points[0], search(head, points, windows, max_steps, progress)[1].point])
    batched = Objective(_constant(problem), len(points) + 1)
    with DaemonPool() as pool:
        if is_concrete((problem, points)):  # the Hessian compiles meanwhile, on a point that costs no solving
            nowhere = unstarted(problem, np.full((len(points) + 1, points.shape[1]), np.nan))
            pool.submit(conclude, problem, nowhere, jax.tree.map(lambda leaf: leaf[0, ...], nowhere), False)
        return search(batched, points, windows, max_steps, progress)


def _train(
    problem: Problem, z: Array, optimiser: Any, steps: int, windows: int | None, progress: bool
) -> tuple[Ends, Ends, tuple]:
    """The ends of an optimiser's run, in the form of a search's; and its log-likelihood, misfit and history."""
    counted = problem if problem.process is not None else only(problem, glance(problem, z)[1].weights != 0)
    for last in np.geomspace(2, max(problem.data.ts.shape[1] - 1, 2), windows or 1)[:-1]:
        z = descend(objective, counted.until(round(last)), z, optimiser, steps, problem.coordinates.box, progress)[0]
    z, lowest, history = descend(objective, counted, z, optimiser, steps, problem.coordinates.box, progress)
    value, misfit, evidence = glance(problem, z)
    best = Ends(z, lowest, jnp.where(jnp.isnan(lowest), BAD_START, OK), jnp.asarray(steps), evidence)
    return jax.tree.map(lambda leaf: leaf[None], best), best, (value, misfit, history)


def _budget(model: Model, data: Observations, by_interval: bool, effort: int) -> int | None:
    """The steps of one solve. All starts wait for the slowest, so one that strays must be cut short."""
    if model.discrete or not is_concrete(model.period):
        return None
    outputs, span = data.ts.shape[1], np.ptp(data.ts, axis=1).max()
    if by_interval:
        outputs, span = 0, np.diff(data.ts, axis=1).max(initial=0)
    periods = 0 if model.period is None else span / max(float(model.period), 1e-300)
    return int(min(effort * (512 + 32 * outputs + 256 * 2 ** np.ceil(np.log2(1 + periods))), 2**20))


def _hindered(ends: Ends, best: Ends, cause: int) -> bool:
    """Whether a failure of the solver stopped the best search, the user's own start, or half of all starts."""
    stopped = (ends.code != OK) & (ends.evidence.code == cause)
    own = stopped[-1] and ends.code[-1] == BAD_START
    return bool(own or np.mean(stopped) >= 0.5 or (best.code != OK and best.evidence.code == cause))
