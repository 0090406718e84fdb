"""The flows inside the solvers for cycles, with a tolerance for each entry and no outputs on the way.

They are differentiable in forward mode; the step sizes are not differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.equations import Field, Scalar, Vector
from .._jax.tracing import frozen
from .controller import resized
from .driver import NO_TERM, AbstractController, PlainLoops, drive, stop_if
from .explicit import AbstractFieldSolver, RungeKutta, term_of
from .thresholds import Crossing, find_thresholds, step_across

EIGHTH_ORDER = RungeKutta(diffrax.Dopri8())

_SECANT_STEPS = 6
_MOST_REJECTIONS = 60


class Flow(NamedTuple):
    """Where an integration has got to. `low` and `high` are the extremes of the state at its steps."""

    t: Scalar
    step: Scalar
    low: Vector
    high: Vector
    arrived: Bool[Array, ""]
    rejections: Int[Array, ""]  # in a row
    attempts: Int[Array, ""]
    level: Scalar  # of the event
    homing: Int[Array, ""]  # the secant steps taken towards it
    crossed: Bool[Array, ""]  # whether the state has crossed a threshold
    slid: Bool[Array, ""]  # whether it has gone along one

    @property
    def broken(self) -> Bool[Array, ""]:
        return self.rejections > _MOST_REJECTIONS


class FlowController(AbstractController):
    """Integrates from time 0 to time 1 or, given an `event`, until that falls through zero.

    `allowed_error` gives the error allowed per step from the size of each entry.
    """

    allowed_error: Callable[[Vector], Vector]
    first_step: Float[ArrayLike, ""]
    max_step: Float[ArrayLike, ""]
    max_steps: int = eqx.field(static=True)
    event: Callable[[Vector], Scalar] | None = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        zero, count = jnp.zeros((), y0.dtype), jnp.int32(0)
        step, no = zero + self.first_step, jnp.array(False)
        return step, Flow(zero, step, frozen(y0), frozen(y0), no, count, count, zero, count, no, no)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        now: Flow = controller_state
        y0, y1, (error, crossing) = frozen((y0, y1_candidate, y_error))
        ratio = jnp.abs(error) / self.allowed_error(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        ratio = jnp.max(jnp.where(jnp.isfinite(ratio), ratio, jnp.inf))
        homing, level, taken = now.homing, now.level, t1 - t0
        keep = ratio <= 1
        step = jnp.where(homing > 0, now.step, jnp.minimum(resized(taken, ratio, error_order, 5.0), self.max_step))
        length, on_threshold, slid = step, False, now.slid
        if crossing is not None:
            step = jnp.where(keep & (taken < 0.5 * now.step), jnp.maximum(step, now.step), step)
            keep, room = crossing.verdict(keep)
            length, on_threshold = jnp.minimum(step, room), crossing.reached > 0
            slid |= crossing.slid > 0
        keep |= homing > 0
        y, t = jnp.where(keep, y1, y0), jnp.where(keep, t1, t0)
        if self.event is None:
            arrived, end = t == 1, jnp.minimum(t + length, 1.0)
        else:  # once the event is passed, a few secant steps in time home in on it
            level = self.event(y)
            homing = jnp.where((homing > 0) | ((now.level > 0) & (level <= 0)), homing + 1, 0)
            secant = jnp.clip(jnp.nan_to_num(level * taken / (now.level - level)), -jnp.abs(taken), jnp.abs(taken))
            arrived = (homing > _SECANT_STEPS) | ((homing > 0) & on_threshold)  # where the level may jump
            end = t + jnp.where(homing > 0, secant, length)
        low, high = jnp.minimum(now.low, y), jnp.maximum(now.high, y)
        rejections, crossed = jnp.where(keep, 0, now.rejections + 1), now.crossed | (keep & on_threshold)
        now = Flow(t, step, low, high, arrived, rejections, now.attempts + 1, level, homing, crossed, slid)
        ended = arrived | now.broken | ((now.attempts >= self.max_steps) & (homing == 0))
        return keep, t, end, False, now, stop_if(ended)


class _FlowSolver(AbstractFieldSolver):
    """Steps `solver` across any thresholds. If the state is a matrix, each row after the first perturbs that one."""

    solver: AbstractFieldSolver
    field: Field
    allowed_error: Callable[[Array], Array]
    interpolation_cls = diffrax.LocalLinearInterpolation

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        def plain(field: Field, y: Vector) -> tuple[Vector, Any]:
            return self.solver.step(term_of(field), t0, t1, y, None, None, False)[:2]

        def attempt(y: Vector) -> tuple[tuple[Vector, Vector], Crossing | None]:
            if (thresholds := find_thresholds(self.field, t0, y)) is None:
                return plain(self.field, y), None
            allowed = jnp.atleast_2d(jnp.broadcast_to(self.allowed_error(jnp.abs(y0)), y0.shape))[0]
            y1, error, crossing = step_across(plain, thresholds, t0, t1, y, allowed)
            return (y1, error), crossing

        if y0.ndim == 1:
            (y1, error), crossing = attempt(y0)
        else:  # the derivative of a step solves the variational equations, and also jumps where they would not
            along = jax.vmap(lambda v: jax.jvp(attempt, (y0[0],), (v,), has_aux=True), out_axes=(None, 0, None))
            values, changes, crossing = along(y0[1:])
            y1, error = (jnp.vstack(pair) for pair in zip(values, changes, strict=True))
        return y1, (error, crossing), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def flow(field: Field, y0: Array, solver: AbstractFieldSolver, controller: FlowController) -> tuple[Array, Flow]:
    """The last state of a run of `diffeqsolve`, and how the run went.

    `y0` is a state, or a matrix of a state and then perturbations of it, which are carried along under error control.
    """
    stepper = _FlowSolver(solver, field, controller.allowed_error)
    solution = drive(NO_TERM, stepper, controller, jnp.zeros((), y0.dtype), y0, None, adjoint=PlainLoops())
    return solution.ys[0], solution.controller_state
