"""The solver that wraps any other: it judges each step, keeps densities positive, and applies pulses and `until`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float

from .._batching.jaxprs import without_dead_code
from .._core.status import first_failure
from .._core.tracing import frozen, select, tolerance
from .._solve.curves.derivatives import tether, undefined_unless
from .._solve.linear import generic_direction
from .chebyshev import Chebyshev
from .explicit import DOP853, AbstractExplicit, AbstractFieldSolver, Field, Generation, Scalar, Vector
from .positivity import Lost, at_rest_if_collapsed, emptied, examine, swamped_by_underflow, underflowing
from .problem import DENSITY_UNDERFLOW, NOT_BANDED, STEP_TOO_LONG, Problem, shortest_step
from .rosenbrock import Rodas5P
from .thresholds import MOST_SURFACES, Crossing, Thresholds, find_thresholds, step_across
from .timetable import first_after

STOPPED = -1  # by `until`; it shares a field with the status codes

_SHARE_OF_CHANGE = 1e-3
_STEPS_PER_LOOK = 5
_UNTIL_SHARES = np.linspace(0, 1, 9)


class Report(NamedTuple):
    """What the controller is told of a step, in the place of its error. diffrax turns every entry into a float."""

    ratio: Scalar  # of the error to what is allowed
    error: Vector | None  # for a user's controller
    stiff: Scalar  # 1 if an explicit step was longer than the fastest time scale
    code: Scalar  # why the run must end, or 0
    crossing: Crossing | None  # if the field jumps with the state


class Watched(NamedTuple):
    """What the wrapper carries from one accepted step to the next."""

    inner: Any
    probe: Vector | None
    lost: Lost | None
    flagged: Float[Array, " flag"]
    last: Any  # with `until`: the last step's interpolant, and times within it on either side of the event


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The inner solver's interpolant, without dips below zero of up to `dip`, and the state `end` from `late` on."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    inner: dict[str, Array]
    dip: Vector
    late: Scalar
    end: Vector
    shift: Vector | None
    kind: Any = eqx.field(static=True)

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Vector:
        y = self.kind(t0=self.t0, t1=self.t1, **self.inner).evaluate(t0)
        value = jnp.where(t0 >= self.late, self.end, jnp.where((y < 0) & (-y < self.dip), 0.0, y))
        y = y if self.shift is None else y + jnp.where(t0 >= self.late, self.shift, 0.0)
        return frozen(value) + (y - frozen(y))


@dataclasses.dataclass(frozen=True)
class _InterpolationOf:
    kind: Any

    def __call__(self, **parts: Any) -> _Interpolation:
        return _Interpolation(**parts, kind=self.kind)


class Guard(AbstractFieldSolver):
    """Steps `solver` on the `Problem` that is the solve's `args`.

    With `probing`, steps also resolve a small perturbation of the start, and so suit derivatives: the solution alone
    would allow huge steps where it rests. With `reverse`, no NaN of a refused step can reach a gradient.
    Unless the run may be `differentiated`, the thresholds of a large state are left to the control of the error.
    """

    solver: diffrax.AbstractSolver
    probing: bool = eqx.field(static=True)
    reverse: bool = eqx.field(static=True)
    differentiated: bool = eqx.field(static=True)

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _InterpolationOf(self.solver.interpolation_cls)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Problem) -> Watched:
        inner = None if isinstance(self.solver, AbstractFieldSolver) else self.solver.init(terms, t0, t1, y0, args)
        smooth = args.noise is None
        probe = frozen(_units(y0)) * generic_direction(len(y0)) if self.probing and smooth and not args.fixed else None
        lost = Lost(jnp.zeros_like(y0), jnp.zeros_like(y0)) if smooth and args.cells is None else None
        flags = 0 if args.watch is None else eqx.filter_eval_shape(args.watch, t0, y0).size
        state = Watched(inner, probe, lost, jnp.full(flags, jnp.inf, y0.dtype), None)
        if args.until is None:
            return state
        last = eqx.filter_eval_shape(self.step, terms, t0, t1, y0, args, state, False)[3].last
        return state._replace(last=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), last))

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Problem, solver_state: Any, made_jump: Any) -> Any:
        inputs = self, args, t0, t1, y0, solver_state
        return *(_gated_step if self.reverse else _step)(inputs), diffrax.RESULTS.successful


def _step(inputs: tuple[Guard, Problem, Scalar, Scalar, Vector, Watched]) -> tuple[Vector, Report, Any, Watched]:
    guard, problem, t0, t1, y0, state = inputs
    timetable, solver, discrete = problem.timetable, guard.solver, isinstance(guard.solver, Generation)
    field = timetable.between(problem.field, t0, t1)
    noisy = problem.noise is not None  # its solver scales its own error, and keeps densities positive
    attempt = functools.partial(_attempt, guard, problem, field, t0, t1, state.inner)
    if state.probe is None:
        ((y1, error), (dense, inner, crossing)), change = attempt(y0), None
    else:
        (y1, error), change, (dense, inner, crossing) = jax.jvp(attempt, (y0,), (state.probe,), has_aux=True)
    if state.lost is not None and not discrete:
        (y1, error, dense) = at_rest_if_collapsed(state.lost, y0, y1, (y1, error, dense))
    still, before, after, h = frozen((problem, y0, y1, t1 - t0))

    # No step can hold a relative tolerance as an entry leaves zero, or as its rate jumps while it is tiny.
    cornered = h < _cornered_step(frozen(t0))
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    floor = still.floor(size, still.relative & (before != 0) & ~cornered)
    scale = jnp.finfo(y0.dtype).tiny + floor + still.rtol * size
    swamped = still.relative & swamped_by_underflow(before, after, frozen(error) / scale)
    error = jnp.where(swamped, 0.0, error)
    ratio = _error_ratio(still, solver, before, after, frozen(error), jnp.ones_like(scale) if noisy else scale)
    probe = None
    if change is not None:
        (probe, probe_error), units = frozen(change), _units(still.y0)
        slip = jnp.max(jnp.abs(probe_error) / units) / (10 * still.rtol * (1 + jnp.max(jnp.abs(probe) / units)))
        ratio = jnp.maximum(ratio, jnp.where(cornered | ~jnp.isfinite(slip), 0.0, slip))

    gone = underflowing(before, after, still.relative | discrete)
    at_end = still.timetable.between(still.field, *frozen((t0, t1)))
    held, lost = examine(at_end, frozen(t0 if discrete else t1), h, before, after, frozen(state.lost), gone, discrete)
    held &= not noisy
    if problem.cells is not None:  # a field that is clearly negative somewhere, such as a logarithm, is no density
        held &= ~jnp.repeat(jnp.any((-before > 30 * scale).reshape(-1, problem.cells), axis=1), problem.cells)
    slight = -after <= floor + still.atol * problem.fixed
    refused = jnp.any(held & ~slight & ~gone)
    # An entry that a threshold has stopped at zero stays there whatever the parameters, so it loses its derivative too.
    raised = jnp.where(held & slight, after if crossing is None else jnp.where(crossing.reached > 0, y1, after), 0.0)
    y1 = jnp.where(gone | swamped, 0.0, y1 - raised)
    if not (discrete or noisy):
        negligible = still.atol + still.rtol * jnp.abs(still.y0)
        empty = emptied(before, after, h / _cornered_step(frozen(t0)), negligible)
        if crossing is not None:  # the next step must see a threshold at zero, for the sake of the derivatives
            empty &= crossing.room > 2 * _cornered_step(frozen(t0))
        y1 -= jnp.where(empty, frozen(y1), 0.0)
    if isinstance(solver, Chebyshev) and problem.cells is not None:
        y1 += _repayment(raised.reshape(-1, problem.cells), jnp.clip(after, 0.0, jnp.abs(after - before)))
    dip = jnp.where((before >= 0) & (y1 >= 0), jnp.where(still.relative, jnp.inf, 30 * scale), 0.0)

    late, shift = frozen(t1), None
    if timetable.pulses:
        pulsed, acted = timetable.after_pulses(t0, t1, y1)
        y1, shift, late = pulsed, pulsed - y1, late - acted * timetable.margin(t1)
        if state.inner is not None and not noisy:
            inner = select(acted, solver.init(_term(field), t1, 2 * t1 - t0, y1, None), inner)
    dense = {"inner": dense, "dip": dip, "late": late, "end": frozen(y1), "shift": shift}

    flagged, last, stopped = state.flagged, None, jnp.array(False)
    if still.watch is not None:
        now = frozen(timetable.origin + t1)
        watch = functools.partial(still.watch, now, frozen(y1))
        if isinstance(solver, Chebyshev):  # its steps are short and cheap, so a look at every one would be dear
            due = (inner.age % _STEPS_PER_LOOK == 0) | (t1 >= still.end)
            seen = due & jax.lax.cond(unvmap_any(due), watch, lambda: jnp.zeros(state.flagged.shape, bool))
        else:
            seen = watch()
        flagged = jnp.where(seen, jnp.minimum(flagged, now), flagged)
    if still.until is not None:
        path, until = guard.interpolation_cls(t0=t0, t1=t1, **dense), still.until
        times = frozen(t1 - (t1 - t0) * (1 - _UNTIL_SHARES))
        passed = jax.vmap(lambda t: until(still.timetable.origin + t, frozen(path).evaluate(t)))(times) > 0
        stopped, first = jnp.any(passed), jnp.argmax(passed)
        last = path, times[jnp.maximum(first - 1, 0)], times[first]

    stiff = jnp.array(False)
    if isinstance(solver, AbstractExplicit):
        moved, answered = (jnp.max(jnp.abs(part) / scale) for part in frozen(inner))
        stiff = answered > moved
    elif isinstance(solver, Chebyshev):
        load = frozen(inner).load
        stiff, ratio = load > 0.5, jnp.maximum(ratio, load**3)
    code = first_failure(
        (isinstance(solver, Rodas5P) and ~inner[0], NOT_BANDED),
        (problem.fixed and refused, STEP_TOO_LONG),
        (lost is not None and lost.recovered, DENSITY_UNDERFLOW),
        *(() if problem.fatal is None else [(jnp.isfinite(flagged[problem.fatal[0]]), problem.fatal[1])]),
        (stopped, STOPPED),
    )
    ratio = jnp.maximum(ratio, jnp.where(refused, 30.0, 0.0))
    error = None if problem.controller is None else jnp.where(refused, jnp.inf, frozen(error))
    inner = None if isinstance(solver, AbstractFieldSolver) else inner
    report = Report(ratio, error, stiff.astype(float), code.astype(float), crossing)
    return y1, report, dense, Watched(inner, probe, lost, flagged, last)


def _cornered_step(t: Scalar) -> Scalar:
    return 1000 * shortest_step(t)


def _term(field: Field) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y))


def _attempt(
    guard: Guard, problem: Problem, field: Field, t0: Scalar, t1: Scalar, carried: Any, y0: Vector
) -> tuple[tuple[Vector, Vector], tuple[Any, Any, Crossing | None]]:
    """The new state and its error; and the parts of the interpolant, the solver's own state, and any crossing."""
    solver, noisy = guard.solver, problem.noise is not None

    def step(field: Field, y: Vector) -> tuple[Vector, tuple[Vector, Any, Any]]:
        args = problem if noisy else _is_read_within(problem, t0, t1) if isinstance(solver, DOP853) else None
        y1, error, dense, inner, result = solver.step(_term(field), t0, t1, y, args, carried, True)
        error = jnp.zeros_like(y1) if error is None else error
        if isinstance(solver, Rodas5P):
            error = jnp.where(_is_read_within(problem, t0, t1) & (jnp.abs(inner[1]) > jnp.abs(error)), inner[1], error)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        if isinstance(solver, diffrax.AbstractImplicitSolver | diffrax.HalfSolver):
            error = jnp.where(t1 > t0, error, 0.0)  # their root search may meet 0/0 in the first step, of length 0
        return y1, (error, dense, inner)

    thresholds = None if isinstance(solver, Generation) else find_thresholds(field, t0, y0)
    if thresholds is not None and not noisy and (guard.differentiated or thresholds.count <= MOST_SURFACES):
        allowed = problem.floor(jnp.abs(y0), problem.relative) + problem.rtol * jnp.abs(y0)
        y1, (error, dense, inner), crossing = step_across(step, thresholds, t0, t1, y0, allowed)
        return (y1, error), (dense, inner, crossing)
    y1, (error, dense, inner) = step(field, y0)
    if thresholds is not None and noisy:
        y1 += undefined_unless(_keeps_sides(*frozen((thresholds, t0, t1, y0, y1))), tether((thresholds, y1)))
    return (y1, error), (dense, inner, None)


def _keeps_sides(thresholds: Thresholds, t0: Scalar, t1: Scalar, y0: Vector, y1: Vector) -> Bool[Array, ""]:
    """A path with noise crosses a threshold countless times, and has no time of crossing. Dying out is no crossing."""
    return jnp.all(thresholds(t0, y0).sides == thresholds(t1, jnp.where(y1 == 0, y0, y1)).sides)


@eqx.filter_custom_jvp
def _gated_step(inputs: Any) -> tuple[Vector, Report, Any, Watched]:
    return _step(inputs)


@_gated_step.def_jvp
def _gated_step_jvp(primals: Any, tangents: Any) -> Any:
    """Reverse mode sends zeros through a refused step, which come out as NaN if the step overflowed. Drop them."""
    (inputs,), changes = primals, jax.tree.leaves(tangents[0], is_leaf=lambda leaf: leaf is None)
    leaves, structure = jax.tree.flatten(inputs, is_leaf=lambda leaf: leaf is None)
    moving = {
        i: leaves[i] for i, change in enumerate(changes) if change is not None and eqx.is_inexact_array(leaves[i])
    }
    found, linear = jax.linearize(
        lambda moved: _step(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])),
        moving,
    )
    problem, ratio = inputs[1], found[1].ratio
    usable = ratio <= 1 if problem.controller is None and not problem.fixed else jnp.isfinite(ratio)
    # The probe's own derivative is dead code, which reverse mode would go back through all the same.
    return found, without_dead_code(lambda: linear({i: jnp.where(usable, changes[i], 0.0) for i in moving}))


def _repayment(owed: Float[Array, "field cell"], means: Vector) -> Vector:
    """What raising some cells to zero added to each field, to be taken from the others in proportion to `means`."""
    debt, shares = jnp.sum(owed, axis=1, keepdims=True), means.reshape(owed.shape)
    total = jnp.sum(shares, axis=1, keepdims=True)
    return (jnp.where(total > -debt, debt / total, 0.0) * shares).ravel()


def _is_read_within(problem: Problem, t0: Scalar, t1: Scalar) -> Bool[Array, ""] | bool:
    """Whether the interpolant of this step will be used."""
    if problem.dense or problem.until is not None:
        return True
    output = problem.ts[first_after(problem.ts, t0)]
    return (output > t0) & (output < t1)


def _error_ratio(problem: Problem, solver: Any, y0: Vector, y1: Vector, error: Vector, scale: Vector) -> Scalar:
    ratio = jnp.max(jnp.where(jnp.isfinite(y1) & jnp.isfinite(error), jnp.abs(error) / scale, jnp.inf))
    if problem.cells is None or not isinstance(solver, Rodas5P | Chebyshev):
        return ratio
    # A long step flattens a ripple that is below the tolerance, even one that should grow into a pattern.
    # So near rest, the error must also be small beside the step's own change.
    change = jnp.max(jnp.nan_to_num(jnp.abs(y1 - y0) / scale))
    return ratio / jnp.minimum(_SHARE_OF_CHANGE * change + tolerance(1e-10) / problem.rtol, 1.0)


def _units(y0: Vector) -> Vector:
    """The size of a perturbation that matters, entry by entry."""
    largest = jnp.max(jnp.abs(y0))
    return jnp.where(jnp.abs(y0) > 1e-3 * largest, jnp.abs(y0), jnp.where(largest > 0, largest, 1.0))
