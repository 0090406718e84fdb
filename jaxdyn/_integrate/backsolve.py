"""The backward solve of `diffrax.BacksolveAdjoint`, whose failure gives NaN.

diffrax either raises, which ends a whole batch, or returns the gradient as far as it had come.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .problem import Problem

_STEPS_TO_FAIL = 2  # one sets the time to NaN, and the next makes the state NaN


def backsolve_for(problem: Problem, adjoint: diffrax.BacksolveAdjoint) -> diffrax.BacksolveAdjoint:
    """The backward solve has another state than the problem's, so it takes diffrax's own solver and controller."""
    defaults = {
        "solver": diffrax.Tsit5(),
        "stepsize_controller": problem.controller or diffrax.PIDController(1e-8, 1e-10),
        "max_steps": problem.max_steps,
    }
    options = defaults | adjoint.kwargs
    budget = (options["max_steps"] or 2**30) + len(problem.ts)  # a step ends on each output
    controller = _NanOnFailure(options["stepsize_controller"], budget)
    ours = {"stepsize_controller": controller, "max_steps": budget + _STEPS_TO_FAIL, "throw": False}
    return diffrax.BacksolveAdjoint(**options | ours)


class _State(NamedTuple):
    inner: Any
    steps: Int[Array, ""]
    failed: Bool[Array, ""]


class _NanOnFailure(diffrax.AbstractAdaptiveStepSizeController):
    """`inner`, until it fails or has taken `budget` steps. The last step then has a length of NaN, and is kept."""

    inner: Any
    budget: int = eqx.field(static=True)

    def __init__(self, inner: Any, budget: int) -> None:
        self.inner, self.budget = inner, budget

    # An implicit solver takes its tolerances from the controller.
    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore[reportAssignmentType]
    atol = property(lambda self: self.inner.atol)  # pyright: ignore[reportAssignmentType]
    norm = property(lambda self: self.inner.norm)  # pyright: ignore[reportAssignmentType]

    def wrap(self, direction: Any) -> "_NanOnFailure":
        return _NanOnFailure(self.inner.wrap(direction), self.budget)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        end, inner = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return end, _State(inner, jnp.int32(0), jnp.array(False))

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
        state: _State = controller_state
        step = t0, t1, y0, y1_candidate, args, y_error, error_order
        keep, start, end, jumped, inner, result = self.inner.adapt_step_size(*step, state.inner)
        forward_failed = ~jnp.all(jnp.isfinite(y0[0]))
        failed = state.failed | forward_failed | (result != diffrax.RESULTS.successful) | (state.steps >= self.budget)
        # A start of NaN ends diffrax's loop. Until then the start stays, so that the last step is sure to be taken.
        start = jnp.where(state.failed, jnp.nan, jnp.where(failed, t0, start))
        end, state_now = jnp.where(failed, jnp.nan, end), _State(inner, state.steps + 1, failed)
        return keep | state.failed, start, end, jumped, state_now, diffrax.RESULTS.successful
