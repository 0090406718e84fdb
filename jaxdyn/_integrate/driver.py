"""The one call of `diffrax.diffeqsolve`.

Every run ends when its controller says so: at a time, at an event or in failure. So none has a final time here.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._jax.equations import Scalar
from .._jax.jaxprs import without_dead_code

FORWARD = diffrax.ForwardMode()
NO_TERM = diffrax.ODETerm(lambda t, y, args: y)  # for a solver that finds the rates itself


def reverse_for(size: int) -> diffrax.RecursiveCheckpointAdjoint:
    """Checkpoints for a state of this size. With 64, each of up to 2000 steps is repeated at most once."""
    return diffrax.RecursiveCheckpointAdjoint(checkpoints=256 if size <= 8 else 64)


class PlainLoops(diffrax.AbstractAdjoint):
    """Forward mode in JAX's own `while` loops, which are quicker to trace than Equinox's."""

    def loop(self, *, throw: Any, passed_solver_state: Any, passed_controller_state: Any, **kwargs: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        def loop(going: Any, step: Any, start: Any, **_: Any) -> Any:
            return jax.lax.while_loop(going, step, start)

        return self._loop(inner_while_loop=loop, outer_while_loop=loop, **kwargs)


class AbstractController(diffrax.AbstractStepSizeController):
    """A controller of steps that go forward in time."""

    def wrap(self, direction: Any) -> "AbstractController":
        return self


def stop_if(ended: Any) -> Any:
    """The result with which a controller ends a run, or lets it go on."""
    return diffrax.RESULTS.where(ended, diffrax.RESULTS.event_occurred, diffrax.RESULTS.successful)


class Solution(NamedTuple):
    """`ys` are the states at the output times, infinite where the run did not get so far; or the last state alone."""

    ys: Any
    solver_state: Any
    controller_state: Any
    dense: Any


def drive(
    term: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    controller: AbstractController,
    t0: Scalar,
    y0: Array,
    args: Any,
    *,
    adjoint: diffrax.AbstractAdjoint,
    ts: Float[Array, " time"] | None = None,
    dense_steps: int | None = None,
) -> Solution:
    """Run `solver` under `controller`. With `dense_steps`, keep the interpolants of at most that many steps."""
    states: dict[str, Any] = {"solver_state": True, "controller_state": True}
    saveat = diffrax.SaveAt(ts=ts, t1=ts is None, dense=dense_steps is not None, **states)
    step = eqx.filter_jit(lambda solver, *arguments: solver.step(*arguments))

    @without_dead_code
    def solution() -> Solution:
        found = diffrax.diffeqsolve(
            term,
            _TracedOnce(solver, step),
            t0,
            np.inf,
            None,
            y0,
            args,
            saveat=saveat,
            stepsize_controller=controller,
            adjoint=_Unchecked(adjoint, saveat),
            max_steps=dense_steps,
            throw=False,
        )
        return Solution(found.ys, found.solver_state, found.controller_state, found.interpolation)

    return solution


class _Unchecked(diffrax.AbstractAdjoint):
    """Hands the loop the output times as they were before `diffeqsolve` checked their order.

    That check becomes dead code. It holds a host callback, with which a program could not be cached on disk.
    """

    adjoint: diffrax.AbstractAdjoint
    saveat: diffrax.SaveAt

    def loop(self, **kwargs: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.adjoint.loop(**kwargs | {"saveat": self.saveat})


class _TracedOnce(diffrax.AbstractSolver):
    """`diffeqsolve` traces a step up to four times. `traced_step` is a `jit` for this solve alone, which remembers."""

    solver: diffrax.AbstractSolver
    traced_step: Any = eqx.field(static=True)
    term_structure = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        *found, _ = self.traced_step(self.solver, terms, t0, t1, y0, args, solver_state, False)
        return *found, diffrax.RESULTS.successful
