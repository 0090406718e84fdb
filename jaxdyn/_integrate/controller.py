"""The controller of a `Problem`: it chooses the steps, ends them on the timetable, and says why they cannot go on."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.codes import BLOW_UP, CONTROLLER_FAILED, NON_FINITE, NOT_BANDED, OK, STEP_BUDGET, STEP_UNDERFLOW, STIFF
from .._core.status import first_failure
from .._jax.equations import Scalar
from .._jax.tracing import frozen, select, unvmap_any
from .driver import AbstractController, stop_if
from .guard import Report
from .problem import FINEST_SHARE, Problem, shortest_step
from .timetable import first_after

_STEPS_PER_PERIOD = 64
_STIFF_STEPS = 40  # this many steps in a row, each longer than the fastest time scale, are a sign of stiffness
_MOST_STOPS = 2**22


class Progress(NamedTuple):
    """How far a run has come. `h` is the length of step that the error allows, and `stop` is where one must end."""

    reached: Scalar
    h: Scalar
    stop: Scalar
    attempts: Int[Array, ""]
    counted: Int[Array, ""]  # towards `max_steps`
    stiffness: Int[Array, ""]
    code: Int[Array, ""]
    inner: Any
    room: Scalar  # the longest that the next step may be, so as to end on a threshold
    kept: Int[Array, ""] | None = None  # how many steps of a schedule are done
    schedule: Float[Array, " step"] | None = None


def resized(h: Scalar, ratio: Scalar, order: float, most: Any = 6.0) -> Scalar:
    """The step to try after one of length `h`, whose error was `ratio` times what is allowed."""
    if order == 8:  # Its error swings more from one long step to the next. Square roots are quicker than a power.
        return h * jnp.clip(0.75 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio))), 0.2, most)
    return h * jnp.clip(0.85 * ratio ** (-1 / order), 0.2, most)


class Controller(AbstractController):
    """With `give_up`, a run ends once an implicit method would do better. With `on_outputs`, steps end on outputs.

    It gives up if more than `patience` steps remain. With `record`, it writes a schedule for `Problem`.
    """

    give_up: bool = eqx.field(static=True)
    on_outputs: bool = eqx.field(static=True)
    patience: int = eqx.field(static=True)
    record: bool = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Problem, func: Any, error_order: Any) -> Any:
        h, inner, count = frozen(1e-6 * (args.end - t0)), None, jnp.int32(0)
        if args.controller is not None:
            first, inner = args.controller.init(terms, t0, args.ts[-1], y0, args.dt, args, func, error_order)
            h, inner = frozen(first - t0), jax.tree.map(jnp.asarray, inner)
        # A first step of length 0 leads to the search for the first stop, which then needs compiling only once.
        stop = t0 if self._has_stops(args) else args.end
        state = Progress(t0, h, stop, count, count, count, count, inner, jnp.full_like(h, jnp.inf))
        if self.record or args.schedule is not None:
            state = state._replace(kept=count, schedule=jnp.full(args.max_steps + 1, jnp.inf) if self.record else None)
        return _next_end(args, state), state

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
        problem: Problem = args
        state: Progress = controller_state
        report: Report = frozen(y_error)
        taken, inner, arrives = frozen(t1 - t0), None, t1 >= state.stop
        if problem.schedule is not None:
            return self._replay(problem, state, t1, report)
        crossing, room = report.crossing, state.room
        is_cut = arrives if crossing is None else arrives | (room <= state.h)
        cut_short, gave_up = is_cut & (taken < 0.5 * state.h), False
        if problem.controller is not None:
            given = frozen((t0, t1, y0, y1_candidate, args, report.error))
            keep, start, end, _, inner, result = problem.controller.adapt_step_size(*given, error_order, state.inner)
            keep, h = keep & jnp.isfinite(report.ratio), frozen(end - start)
            # A step that a stop ended may be below the controller's least, through no fault of the equations.
            inner = select(keep & cut_short, state.inner, inner)
            gave_up = (result != diffrax.RESULTS.successful) & ~(keep & is_cut)
        elif problem.fixed:
            keep, h = jnp.isfinite(report.ratio), state.h
        else:
            keep, h = report.ratio <= 1, resized(taken, report.ratio, error_order)
        h = jnp.where(keep & cut_short, jnp.maximum(h, state.h), h)
        stuck = ~keep if problem.fixed else ~(h >= shortest_step(t0))
        if problem.noise is not None:
            stuck |= ~keep & (taken <= 1.01 * FINEST_SHARE * problem.end)
        if crossing is not None:
            keep, room = crossing.verdict(keep)
        t = jnp.where(keep, t1, t0)
        finished = (keep & (t >= problem.end)) | ~problem.valid

        stiffness = jnp.clip(
            state.stiffness + jnp.where(report.stiff > 0, 1, -2).astype(jnp.int32), 0, 2 * _STIFF_STEPS
        )
        counted = state.counted + (1 if problem.dense else ~(keep & arrives))
        left = jnp.where(state.attempts - counted > _MOST_STOPS, 0, problem.max_steps - counted)
        worth_switching = self.give_up and (problem.end - t) > h * jnp.minimum(left / 2, self.patience)
        huge = jnp.max(jnp.abs(y0)) > 1e4 * (1 + jnp.max(jnp.abs(problem.y0)))
        code = first_failure(
            ((report.code != OK) & (keep | (report.code == NOT_BANDED)), report.code.astype(jnp.int32)),
            (finished, OK),
            (gave_up, CONTROLLER_FAILED),
            (stuck & huge, BLOW_UP),
            (stuck & jnp.isinf(report.ratio), NON_FINITE),
            (stuck, STEP_UNDERFLOW),
            ((stiffness >= _STIFF_STEPS) & ((left <= 0) | worth_switching), STIFF),
            (left <= 0, STEP_BUDGET),
        )
        stop, kept, schedule = self._stop(problem, state, t, keep & arrives & ~finished), state.kept, state.schedule
        if kept is not None and schedule is not None:  # a step that ends on a stop leaves its place to the next
            schedule, kept = schedule.at[kept].set(jnp.where(keep & ~arrives, t1, jnp.inf)), kept + (keep & ~arrives)
        state = Progress(t, h, stop, state.attempts + 1, counted, stiffness, code, inner, room, kept, frozen(schedule))
        end = _next_end(problem, state)
        if crossing is not None:
            end = jnp.where(t + room < end, frozen(t + room), end)
        return keep, t, end, False, state, stop_if(finished | (code != OK))

    def _replay(self, problem: Problem, state: Progress, t: Scalar, report: Report) -> Any:
        arrives, finished = t >= state.stop, (t >= problem.end) | ~problem.valid
        code, stop = report.code.astype(jnp.int32), self._stop(problem, state, t, arrives & ~finished)
        state = state._replace(reached=t, stop=stop, code=code, kept=jnp.add(state.kept, ~arrives))  # pyright: ignore[reportArgumentType]
        return True, t, _next_end(problem, state), False, state, stop_if(finished | (code != OK))

    def _stop(self, problem: Problem, state: Progress, t: Scalar, due: Array) -> Scalar:
        if not self._has_stops(problem):
            return state.stop
        found = jax.lax.cond(unvmap_any(due), lambda: self._next_stop(problem, t), lambda: state.stop)
        return jnp.where(due, found, state.stop)

    def _has_stops(self, problem: Problem) -> bool:
        return self.on_outputs or not problem.timetable.empty

    def _next_stop(self, problem: Problem, t: Scalar) -> Scalar:
        end = problem.ts[first_after(problem.ts, t)] if self.on_outputs else problem.ts[-1]
        return problem.timetable.next_stop(t, end, problem.ts[-1] - problem.ts[0])


def _next_end(problem: Problem, state: Progress) -> Scalar:
    """Where the next step ends. That has a derivative only at a stop."""
    still, t, h = frozen((problem, state.reached, state.h))
    if still.schedule is not None:
        return jnp.where(still.schedule[state.kept] >= state.stop, state.stop, still.schedule[state.kept])
    if still.dt is not None and still.fixed:
        end = still.ts[0] + still.dt * (jnp.floor((t - still.ts[0] + still.timetable.margin(t)) / still.dt) + 1)
        return jnp.where(end + still.timetable.margin(end) >= state.stop, state.stop, end)
    if still.timetable.period is not None:
        h = jnp.minimum(h, still.timetable.period / _STEPS_PER_PERIOD)
    stretched = 1.02 * h if still.controller is None else h  # so as to leave no sliver before a stop
    if still.max_step is not None:
        h, stretched = jnp.minimum(h, still.max_step), jnp.minimum(stretched, still.max_step)
    if still.noise is not None:  # Steps halve the run, so a slight change of a parameter leaves them as they are.
        h = still.end * 2 ** jnp.floor(jnp.log2(jnp.maximum(h / still.end, FINEST_SHARE)) + 1e-9)
        end = h * (jnp.floor(t / h + 1e-6) + 1)
        return jnp.where(end + 1e-6 * h < state.stop, end, state.stop)
    return jnp.where(t + stretched >= state.stop, state.stop, t + h)
