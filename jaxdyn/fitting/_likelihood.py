"""The likelihood of a model, given time series."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..dynamics._model import Model, System
from ..dynamics._parameters import admissible
from ..dynamics._simulate import _check_forcing, _Policy, _policy, _problem
from ..numerics._integrate import integrate
from ..numerics._march import march
from ..numerics._quick_jit import brisk_jit
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, OK, Status, define, first_failure, mask, report
from ..numerics._steppers import Field, Scalar, Step, Stepper, Vector
from ..numerics._tracing import frozen, tolerance
from ._initial import stacked, stated_systems
from ._noise import Sigma, Spread, negative_log_likelihood
from ._observations import Columns, Noise, Observations, Observe, as_datasets, observations

IMPOSSIBLE_DATA = define(
    97,
    "impossible_data",
    "The likelihood is not finite: the model predicts 0 or less where the noise needs a positive value, or NaN, or "
    "sigma is not positive; check the initial state, or use noise='normal'.",
)


class Unsteered(eqx.Module):
    """A stepper whose step sizes carry no derivative, so that forward mode can pass through a plain solve."""

    stepper: Stepper

    @property
    def order(self) -> float:
        return self.stepper.order

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step:
        return self.stepper(field, frozen(t), y, frozen(h), size)


def solver_policy(system: System, data: Observations, solver: Any, rtol: Any, atol: Any, max_steps: Any) -> _Policy:
    """The solver's settings, checked as `simulate` checks them."""
    _check_forcing(system.model)
    return _policy(system, data.ts, solver, tolerance(1e-8) if rtol is None else rtol, atol, max_steps, None)


def expectations(
    model: Model, states: PyTree, data: Observations, ts: Float[Array, "series time"], policy: _Policy, *, forward: bool
) -> tuple[Float[Array, "series time column"], Int[Array, ""], Float[Array, " series"]]:
    """What the columns would show without noise, the solver's status, and the time that each series reached.

    With `forward` there is no reverse mode, and one solve gives the values and their derivatives.
    """

    def one(state: PyTree, times: Float[Array, " time"]) -> tuple[Array, Array, Array]:
        system = System(model, state)
        refusal = first_failure((~admissible(model), INVALID_PARAMETERS), (~model._accepts(state), INVALID_INPUT))
        problem = dataclasses.replace(_problem(system, times, policy)[0], valid=refusal == OK, watch=None)
        if forward and problem.jumps is None:  # the time of a jump acts through the step sizes
            steppers = problem.steppers if model.discrete else tuple(map(Unsteered, problem.steppers))
            ys, outcome = march(dataclasses.replace(problem, steppers=steppers))
        else:
            ys, outcome = integrate(problem)
        code = jnp.where(refusal == OK, outcome.code, refusal)
        shown = jax.vmap(lambda t, y: data.expected(system, t, y))(times, mask(ys, code == OK))
        return shown, code, outcome.reached

    shown, codes, reached = jax.vmap(one)(states, ts)
    return shown, jnp.max(codes), frozen(reached)


def log_likelihood(
    model: Model,
    data: Any,
    initial: Any,
    *,
    noise: Noise = "lognormal",
    sigma: Sigma = None,
    columns: Columns = None,
    observe: Observe | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_solver_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log of the probability density of `data`, if the model starts from `initial` at the data's first time.

    It is a pure JAX function of `model`, `initial` and `sigma`, with derivatives of any order; close over `data`.
    The options are those of `fit`. Without `sigma`, each column's takes its best value. A failed solve gives NaN.
    """
    datasets = as_datasets(data)
    systems, stated = stated_systems(model, initial, datasets)
    if not stated.all():
        raise ValueError("initial must give every state.")
    seen = observations(systems[0], datasets, noise, columns, observe)
    policy = solver_policy(systems[0], seen, solver, rtol, atol, max_solver_steps)
    value, status = evaluate(model, stacked(systems), seen.unlabelled(), Spread.of(sigma, seen), policy)
    report(status, throw)
    return value


@brisk_jit
def evaluate(
    model: Model, states: PyTree, data: Observations, spread: Spread, policy: _Policy
) -> tuple[Float[Array, ""], Status]:
    """The log-likelihood and its status."""
    shown, code, _ = expectations(model, states, data, data.ts, policy, forward=False)
    value, _ = negative_log_likelihood(shown, data, spread, data.seen, policy.rtol)
    status = Status(first_failure((code != OK, code), (~jnp.isfinite(value), IMPOSSIBLE_DATA)))
    return mask(-value, status.ok), status
