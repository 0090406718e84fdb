"""From the end of a search to a `Fit`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.codes import IMPOSSIBLE_DATA, INVALID_PARAMETERS, NOT_AN_OPTIMUM, OK
from ..._core.status import Status, first_failure, mask
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen
from ..._solve.implicit import implicit_root
from ..._solve.linear import generic_direction
from ..._solve.undefined import sum_of_floats, undefined_unless
from ...dynamics._parameters import admissible
from .._likelihood.filter import filtered, progress_of
from .._likelihood.noise import Misfit, negative_log_likelihood
from .._likelihood.solutions import expectations, matched_by_construction
from .problem import Evidence, Point, Problem, objective
from .result import Fit, Held
from .search import Ends
from .uncertainty import Uncertainty, assess, unassessed

_FEW_UNKNOWNS = 20  # with more, the Hessian runs for long enough to repay optimising its code
_FEW_VALUES = 2000


def _stationary(z: Point, args: tuple[Problem, Array, Array]) -> Point:
    problem, anchor, held = args
    return jnp.where(held, z - anchor, jax.jacfwd(objective)(z, problem))


def _is_small(problem: Problem) -> bool:
    return len(problem.coordinates.origin) <= _FEW_UNKNOWNS and problem.data.values.size <= _FEW_VALUES


@compiled(lambda problem, *_: "none" if _is_small(problem) else "scalars")
def conclude(problem: Problem, ends: Ends, best: Ends, traced: bool) -> Fit:
    """The fit at the `best` end, if that is an optimum, with its uncertainty."""
    z = best.point
    found, value = assess(frozen(problem), z), -best.value - problem.log_prior(z)
    code = first_failure((best.code != OK, best.code), (~found.is_optimum, NOT_AN_OPTIMUM))
    if traced:
        counted = problem if problem.process is not None else only(problem, jnp.isfinite(found.residuals))
        z = implicit_root(_stationary, z, (counted, z, found.at_bound | found.idle))
        z = z + undefined_unless(~found.tied.any(), z.sum())
        value, no_derivative = counted.log_likelihood(z), 1 + undefined_unless(False, z.sum())
        found = jax.tree.map(lambda leaf: leaf * no_derivative if eqx.is_inexact_array(leaf) else leaf, found)
    return _result(problem, z, value, found, code, ends, best)


def only(problem: Problem, counted: Array) -> Problem:
    """The problem with gaps for the values that do not count."""
    return eqx.tree_at(lambda whole: whole.data.values, problem, jnp.where(counted, problem.data.values, jnp.nan))


@compiled("none")
def glance(problem: Problem, z: Point) -> tuple[Float[Array, ""], Misfit, Evidence]:
    """The log-likelihood and the misfit, for one derivative in place of one for each unknown."""
    data, policy = problem.data, problem.policy
    if problem.process is not None:
        cases, spread = problem.at(z)
        run = filtered(cases, data, spread, problem.process, policy, forward=True)
        found, (code, reached) = run.forecasts, progress_of(run, data)
        value, misfit = found.log_density.sum(), found.misfit(jnp.where(data.counts, jnp.nan, spread.sigma))
    else:

        def predict(point: Point) -> tuple[Array, list[Array]]:
            shown, *evidence = expectations(problem.at(point)[0], data, data.ts, policy, forward=True)
            return shown, evidence

        shown, change, (code, reached) = jax.jvp(predict, (z,), (generic_direction(len(z)),), has_aux=True)
        counted = data.seen & ~matched_by_construction(shown, change != 0, data)
        value, misfit = negative_log_likelihood(shown, problem.at(z)[1], data, counted, policy.rtol)
        value = -value
    return value, misfit, Evidence(first_failure((code != OK, code), (~jnp.isfinite(value), IMPOSSIBLE_DATA)), reached)


@compiled("none")
def conclude_training(problem: Problem, ends: Ends, best: Ends, value: Array, misfit: Misfit, history: Array) -> Fit:
    """The fit at the `best` point that an optimiser visited, which has no uncertainty and no derivative."""
    no_derivative = 1 + undefined_unless(False, sum_of_floats(problem))
    z, found = best.point * no_derivative, unassessed(best.point, misfit)
    fit = _result(problem, z, value * no_derivative, found, best.code, ends, best)
    return dataclasses.replace(fit, aic=fit.aic * np.nan, _history=history)


def _result(problem: Problem, z: Point, value: Array, found: Uncertainty, code: Array, ends: Ends, best: Ends) -> Fit:
    code = first_failure((~admissible(problem.cases.model), INVALID_PARAMETERS), (code != OK, code))
    z, value, found = mask((z, value, found), code == OK)
    cases = problem.at(z)[0]
    initial = [jax.tree.map(lambda leaf, i=i: leaf[i], cases.states) for i in range(len(problem.data.ts))]
    values, slopes = problem.coordinates.values(z), problem.coordinates.slopes(z)
    aic = 2 * (len(z) + problem.spread.count(found.sigma) - value)
    names, held = cases.model._names(initial[0]), Held.of(frozen(problem))
    initial = initial[0] if problem.data.series is None else initial
    return Fit(cases.model, initial, value, aic, Status(code), best.steps, z, values, slopes, found, ends, held, names)
