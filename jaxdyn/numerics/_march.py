"""Adaptive integration: choosing the steps, and saying why they could not go on.

Steps end on every output time and every jump, so no result is interpolated. `diffrax.diffeqsolve` is not the driver,
as it checks its arguments by host callbacks and cannot change method; the simulation benchmark compares the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from ._status import NON_FINITE, OK, define, first_failure
from ._steppers import Field, Generation, Scalar, Step, Stepper, Vector
from ._tracing import select, tolerance

STEP_BUDGET = define(
    10, "step_budget", "The integration ran out of steps, and stiffness is not the likely cause; raise max_steps."
)
STIFF = define(
    11, "stiff", 'The integration ran out of steps, and stiffness is the likely cause; use solver="implicit".'
)
BLOW_UP = define(
    12, "blow_up", "The solution blew up, and stiffness is not the cause; look for growth that nothing limits."
)
STEP_UNDERFLOW = define(
    13,
    "step_underflow",
    "The steps shrank to nothing, and stiffness is not the likely cause; look for a rate that is singular or jumps.",
)
NOT_BANDED = define(
    14,
    "not_banded",
    'The model couples cells that are not neighbours, so the banded method cannot run; use solver="auto".',
)

_STEPS_PER_PERIOD = 64
_SHARE_OF_CHANGE = 1e-3
_STIFF_STEPS = 40  # this many steps in a row, each longer than the fastest time scale, are a sign of stiffness


class Problem(eqx.Module):
    """An initial value problem. The error in each `relative` entry is controlled with no absolute tolerance.

    `steppers` are used in turn, moving on when the system proves stiff or not banded. `max_steps` leaves out the steps
    that end on an output time. With `cells`, the state is a run of fields of that length, and the tolerances follow
    each field's largest value. `watch` gives flags, and the first time of each is kept. With `give_up`, the last
    stepper stops where a further one would take over.
    """

    field: Field
    y0: Vector
    ts: Float[Array, " time"]
    start: Scalar
    span: Scalar
    period: Scalar | None
    jumps: Float[Array, " jump"] | None
    relative: Bool[Array, " n"]
    rtol: Scalar
    atol: Scalar
    valid: Bool[Array, ""]
    steppers: tuple[Stepper, ...]
    max_steps: int = eqx.field(static=True)
    give_up: bool = eqx.field(static=True, default=False)
    cells: int | None = eqx.field(static=True, default=None)
    watch: Callable[[Scalar, Vector], Bool[Array, " flag"]] | None = None

    @property
    def discrete(self) -> bool:
        """Whether `field` is a map."""
        return isinstance(self.steppers[0], Generation)

    def output(self, k: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
        """How long after the start output `k` is."""
        return self.ts.at[k].get(mode="clip", wrap_negative_indices=False) - self.start

    def next_stop(self, elapsed: Scalar, output: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        """How long after the start the next step must end at the latest, and whether that is the next output."""
        if self.jumps is None:
            return output, jnp.array(True)
        margin = self._margin(elapsed)
        now, jumps = elapsed + margin, self.jumps - self.start
        if self.period is not None:
            jumps = jumps + self.period * (jnp.floor((now - jumps) / self.period) + 1)
        jump = jumps[jnp.argmin(jnp.where(jumps > now, jumps, jnp.inf))]
        # On a tie the jump comes first, so that later states follow a change in its time.
        jump_first = (jump > now) & (jump <= output + margin)
        return jnp.where(jump_first, jump, output), ~jump_first

    def _margin(self, elapsed: Scalar) -> Scalar:
        reach = jnp.abs(self.start) + elapsed + (self.span if self.period is None else self.period)
        return jax.lax.stop_gradient(16 * jnp.finfo(elapsed.dtype).eps * reach)

    def floor(self, size: Vector, relative: Bool[Array, " n"]) -> Vector:
        """The absolute tolerance of each entry."""
        if self.cells is None:
            return jnp.where(relative, 0.0, self.atol)
        # Fields with values above 1 may be logarithms, whose largest value says nothing of the accuracy needed.
        peaks = jnp.minimum(jnp.max(size.reshape(-1, self.cells), axis=1), 1.0)
        return jnp.repeat(self.rtol * peaks, self.cells) + jnp.where(relative, 0.0, self.atol)

    def step(self, stepper: Stepper, elapsed: Scalar, y: Vector, h: Scalar) -> Step:
        """One step. The field is never evaluated on the far side of a jump."""
        t = self.start + elapsed

        def field(time: Scalar, state: Vector) -> Vector:
            if self.jumps is not None:
                margin = self._margin(elapsed + h)
                inside = jnp.maximum(jnp.minimum(time, t + h - margin), t + margin)
                time = time + jax.lax.stop_gradient(inside - time)
            return self.field(time, state)

        step = stepper(field, t, y, h, jnp.abs(y) + jnp.where(self.relative, 0.0, self.atol / self.rtol))
        limits = jnp.finfo(y.dtype)
        underflow = self.relative & (jnp.abs(step.y) < jnp.minimum(jnp.abs(y), limits.tiny / limits.eps))
        after = jnp.where(underflow, 0.0, step.y)
        if self.cells is not None:  # far ahead of a front, an error well within the tolerance can be of either sign
            dipped = self.relative & (y >= 0) & (after < 0) & (-after < self.floor(jnp.abs(y), self.relative))
            after = after - jax.lax.stop_gradient(jnp.where(dipped, after, 0.0))
        return step._replace(y=after)


class Outcome(NamedTuple):
    """How far an integration came, in how many attempted steps, and whether it turned to a later stepper.

    `flagged` is when each flag of `watch` was first raised, or infinity.
    """

    code: Int[Array, ""]
    reached: Scalar
    steps: Int[Array, ""]
    switched: Bool[Array, ""]
    flagged: Float[Array, " flag"]


class Record(NamedTuple):
    """When each accepted step ended (infinity if at a stop), and how many had been taken as each stepper finished."""

    ends: Float[Array, " step"]
    counts: tuple[Int[Array, ""], ...]


class _State(NamedTuple):
    elapsed: Scalar
    y: Vector
    probe: Vector | None
    h: Scalar
    end: Scalar  # the last attempt's entry in a `Record`
    k: Int[Array, ""]
    attempts: Int[Array, ""]
    accepted: Int[Array, ""]
    stiffness: Int[Array, ""]
    code: Int[Array, ""]
    flagged: Float[Array, " flag"]


def wants_next_stepper(code: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether a stepper stopped for a reason that another may not have."""
    return (code == STIFF) | (code == NOT_BANDED)


def march(problem: Problem) -> tuple[Float[Array, "time n"], Outcome]:
    """The states at the output times."""
    ys, outcome, _ = _march(problem, recording=False)
    return ys, outcome


def record(problem: Problem) -> tuple[Record, Outcome]:
    """Steps that are short enough for derivatives too: they also resolve a perturbation of the start.

    The solution alone would allow huge steps where it rests, as at an equilibrium.
    """
    ends, outcome, counts = _march(problem, recording=True)
    return Record(ends, counts), outcome


def _march(problem: Problem, recording: bool) -> tuple[Array, Outcome, tuple[Array, ...]]:
    y0, ts, zero = problem.y0, problem.ts, jnp.int32(0)
    probe = _units(y0) * jnp.cos(1.0 + 2.4 * jnp.arange(len(y0)) ** 2) if recording and not problem.discrete else None
    h = jnp.ones_like(ts[0]) if problem.discrete else jnp.where(problem.span > 0, 1e-6 * problem.span, 1.0)
    flags = 0 if problem.watch is None else jax.eval_shape(lambda: problem.watch(ts[0], y0)).size  # pyright: ignore
    state = _State(
        jnp.zeros_like(h), y0, probe, h, h, zero + 1, zero, zero, zero, zero, jnp.full(flags, jnp.inf, h.dtype)
    )
    kept = jnp.zeros(problem.max_steps + len(ts), h.dtype) if recording else jnp.tile(y0, (len(ts), 1))
    counts, switched = [], jnp.array(False)
    for turn, stepper in enumerate(problem.steppers):
        if turn:
            switched = wants_next_stepper(state.code)
            state = state._replace(code=jnp.where(switched, OK, state.code), stiffness=zero)
        give_up = problem.give_up or turn + 1 < len(problem.steppers)
        state, kept = _run(problem, stepper, state, kept, give_up, recording)
        counts.append(state.accepted)
    return kept, Outcome(state.code, ts[0] + state.elapsed, state.attempts, switched, state.flagged), tuple(counts)


def _run(
    problem: Problem, stepper: Stepper, state: _State, kept: Array, give_up: bool, recording: bool
) -> tuple[_State, Array]:
    def running(state: _State) -> Array:
        return problem.valid & (state.code == OK) & (state.k < len(problem.ts))

    def slot(state: _State) -> Array:
        return state.accepted if recording else state.k

    # The inner loop touches no long array, which lets XLA run a small system's operations without scheduling them.
    # Each loop has one condition for a whole batch, or `vmap` would copy all that is kept at every step.
    def fill_a_slot(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        first, kept = carry
        output = problem.output(first.k)
        state = jax.lax.while_loop(
            lambda state: unvmap_any(running(state)) & ~unvmap_any(slot(state) != slot(first)),
            lambda state: select(running(state), _attempt(problem, stepper, state, output, give_up), state),
            first,
        )
        value = state.end if recording else state.y
        return state, jax.lax.dynamic_update_index_in_dim(kept, value, slot(first), 0, allow_negative_indices=False)

    return jax.lax.while_loop(lambda carry: unvmap_any(running(carry[0])), fill_a_slot, (state, kept))


def _attempt(problem: Problem, stepper: Stepper, state: _State, output: Scalar, give_up: bool) -> _State:
    y, limits = state.y, jnp.finfo(state.y.dtype)
    stop, is_output = problem.next_stop(state.elapsed, output)
    h = state.h
    if problem.period is not None and not problem.discrete:
        h = jnp.minimum(h, problem.period / _STEPS_PER_PERIOD)
    arrives = state.elapsed + 1.02 * h >= stop
    end = jnp.where(arrives, stop, state.elapsed + h)
    taken = end - state.elapsed

    if state.probe is None:
        step, probe, probe_error = problem.step(stepper, state.elapsed, y, taken), None, 0.0
    else:
        step, change = jax.jvp(lambda start: problem.step(stepper, state.elapsed, start, taken), (y,), (state.probe,))
        probe, units = change.y, _units(problem.y0)
        probe_error = jnp.max(jnp.abs(change.error) / units) / (
            10 * problem.rtol * (1 + jnp.max(jnp.abs(probe) / units))
        )
        probe_error = jnp.where(jnp.isfinite(probe_error), probe_error, 0.0)

    # No step can hold a relative tolerance as an entry leaves zero, or as its rate jumps while it is tiny.
    shortest = 4 * limits.eps * state.elapsed + limits.tiny**0.5
    cornered = h < 1000 * shortest
    size = jnp.maximum(jnp.abs(y), jnp.abs(step.y))
    scale = limits.tiny + problem.floor(size, problem.relative & (y != 0) & ~cornered) + problem.rtol * size
    errors = jnp.where(jnp.isfinite(step.y) & jnp.isfinite(step.error), jnp.abs(step.error) / scale, jnp.inf)
    error = jnp.max(errors)
    if problem.cells is not None and step.secant is None:
        # A long implicit step flattens a ripple that is below the tolerance, even one that should grow into a pattern.
        # So near rest, the error must also be small beside the step's own change.
        change = jnp.max(jnp.nan_to_num(jnp.abs(step.y - y) / scale))
        error /= jnp.minimum(_SHARE_OF_CHANGE * change + tolerance(1e-10) / problem.rtol, 1.0)
    error = jnp.maximum(error, jnp.where(cornered, 0.0, probe_error))
    keep = (error <= 1) & step.fits

    proposed = taken * jnp.clip(0.85 * error ** (-1 / stepper.order), 0.2, 6.0)
    proposed = jnp.where(keep & arrives & (taken < 0.5 * h), jnp.maximum(proposed, h), proposed)
    stuck = ~keep if problem.discrete else proposed < shortest

    stiffness = state.stiffness
    if step.secant is not None:
        moved, answered = (jnp.max(jnp.abs(part) / scale) for part in step.secant)
        stiffness = jnp.clip(stiffness + jnp.where(answered > moved, 1, -2).astype(jnp.int32), 0, 2 * _STIFF_STEPS)
    stiff = stiffness >= _STIFF_STEPS

    k = state.k + (keep & arrives & is_output)
    attempts = state.attempts + 1
    left = problem.max_steps - (attempts - k + 1)
    unfinished = k < len(problem.ts)
    worth_switching = (problem.span - end) > h * jnp.minimum(left / 2, 5000 + 20 * len(y))
    huge = jnp.max(jnp.abs(y)) > 1e4 * (1 + jnp.max(jnp.abs(problem.y0)))
    code = first_failure(
        (~unfinished, OK),
        (jnp.logical_not(step.fits), NOT_BANDED),
        (stuck & huge, BLOW_UP),
        (stuck & jnp.isinf(error), NON_FINITE),
        (stuck, STEP_UNDERFLOW),
        (stiff & ((left <= 0) | (give_up & worth_switching)), STIFF),
        (left <= 0, STEP_BUDGET),
    )
    elapsed, y, probe = select(keep, (end, step.y, probe), (state.elapsed, y, state.probe))
    h = state.h if problem.discrete else proposed
    t, flagged = problem.start + elapsed, state.flagged
    if problem.watch is not None:
        flagged = jnp.where(problem.watch(t, y), jnp.minimum(flagged, t), flagged)
    end = jnp.where(arrives, jnp.inf, end)
    return _State(elapsed, y, probe, h, end, k, attempts, state.accepted + keep, stiffness, code, flagged)


def _units(y0: Vector) -> Vector:
    """The size of a perturbation that matters, entry by entry."""
    largest = jnp.max(jnp.abs(y0))
    return jnp.where(jnp.abs(y0) > 1e-3 * largest, jnp.abs(y0), jnp.where(largest > 0, largest, 1.0))
