"""The solver that wraps any other: it judges each step, keeps densities positive, and applies pulses and `until`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.codes import DENSITY_UNDERFLOW, NOT_BANDED, STEP_TOO_LONG
from .._core.status import first_failure
from .._jax.equations import Field, Scalar, Vector
from .._jax.jaxprs import without_dead_code
from .._jax.tracing import frozen, select, tolerance, unvmap_any
from .._solve.linear import generic_direction
from .._solve.undefined import sum_of_floats, undefined_unless
from .chebyshev import Chebyshev
from .explicit import DOP853, AbstractExplicit, AbstractFieldSolver, Generation, term_of
from .positivity import Lost, at_rest_if_collapsed, emptied, examine, swamped_by_underflow, underflowing
from .problem import Problem, shortest_step
from .rosenbrock import Rodas5P
from .thresholds import MOST_SURFACES, Crossing, Thresholds, find_thresholds, step_across
from .timetable import first_after

STOPPED = -1  # by `until`; it shares a field with the status codes

_SHARE_OF_CHANGE = 1e-3
_STEPS_PER_LOOK = 5
_CLEARLY_NEGATIVE = 30  # times the error allowed
_REFUSAL = 30.0  # the error ratio of a step that takes a density below zero, which about halves the next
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


class _Trial(NamedTuple):
    """A step as the inner solver took it. `dense` holds the parts of its interpolant, and `inner` its own state."""

    y1: Vector
    error: Vector
    dense: Any
    inner: Any
    crossing: Crossing | None


class _Span(NamedTuple):
    """A step with no derivatives, by which it is judged."""

    problem: Problem
    t0: Scalar
    t1: Scalar
    y0: Vector
    y1: Vector

    @property
    def instant(self) -> Scalar:
        """A step this short is held by a jump in a rate, or by an entry that leaves zero, and not by accuracy."""
        return 1000 * shortest_step(self.t0)

    @property
    def is_instant(self) -> Bool[Array, ""]:
        return self.t1 - self.t0 < self.instant

    @property
    def size(self) -> Vector:
        return jnp.maximum(jnp.abs(self.y0), jnp.abs(self.y1))

    @property
    def floor(self) -> Vector:
        """The absolute tolerance. No step can hold a relative one as an entry leaves zero, or as its rate jumps."""
        return self.problem.floor(self.size, self.problem.relative & (self.y0 != 0) & ~self.is_instant)

    @property
    def allowed(self) -> Vector:
        """The error allowed in each entry."""
        return jnp.finfo(self.y0.dtype).tiny + self.floor + self.problem.rtol * self.size


def _step(inputs: tuple[Guard, Problem, Scalar, Scalar, Vector, Watched]) -> tuple[Vector, Report, Any, Watched]:
    guard, problem, t0, t1, y0, state = inputs
    solver, timetable = guard.solver, problem.timetable
    field = timetable.between(problem.field, t0, t1)
    trial, probe, probe_error = _probed_trial(guard, problem, field, t0, t1, y0, state)
    span = _Span(*frozen((problem, t0, t1, y0, trial.y1)))
    allowed = span.allowed

    swamped = problem.relative & swamped_by_underflow(span.y0, span.y1, frozen(trial.error) / allowed)
    error = jnp.where(swamped, 0.0, frozen(trial.error))
    y1, refused, lost = _kept_positive(span, solver, trial, swamped, frozen(state.lost))
    is_positive = (span.y0 >= 0) & (y1 >= 0)
    dip = jnp.where(is_positive, jnp.where(problem.relative, jnp.inf, _CLEARLY_NEGATIVE * allowed), 0.0)

    inner, late, shift = trial.inner, span.t1, None
    if timetable.pulses:
        pulsed, acted = timetable.after_pulses(t0, t1, y1)
        y1, shift, late = pulsed, pulsed - y1, late - acted * timetable.margin(t1)
        if state.inner is not None and problem.noise is None:
            inner = select(acted, solver.init(term_of(field), t1, 2 * t1 - t0, y1, None), inner)
    dense = {"inner": trial.dense, "dip": dip, "late": late, "end": frozen(y1), "shift": shift}

    flagged = _flagged(span._replace(y1=frozen(y1)), solver, inner, state.flagged)
    stopped, last = _event(span, guard.interpolation_cls(t0=t0, t1=t1, **dense))
    stiff, instability = _stiffness(solver, frozen(inner), allowed)
    code = first_failure(
        (isinstance(solver, Rodas5P) and ~inner[0], NOT_BANDED),
        (problem.fixed and refused, STEP_TOO_LONG),
        (lost is not None and lost.recovered, DENSITY_UNDERFLOW),
        *(() if problem.fatal is None else [(jnp.isfinite(flagged[problem.fatal[0]]), problem.fatal[1])]),
        (stopped, STOPPED),
    )
    ratios = _probe_ratio(span, probe, probe_error), instability, jnp.where(refused, _REFUSAL, 0.0)
    ratio = functools.reduce(jnp.maximum, ratios, _error_ratio(span, solver, error, allowed))
    users_error = None if problem.controller is None else jnp.where(refused, jnp.inf, error)
    report = Report(ratio, users_error, stiff.astype(float), code.astype(float), trial.crossing)
    carried = None if isinstance(solver, AbstractFieldSolver) else inner
    return y1, report, dense, Watched(carried, probe, lost, flagged, last)


def _probed_trial(
    guard: Guard, problem: Problem, field: Field, t0: Scalar, t1: Scalar, y0: Vector, state: Watched
) -> tuple[_Trial, Vector | None, Vector | None]:
    """The step; and the perturbation after it with its error, if one is followed."""
    attempt = functools.partial(_attempt, guard, problem, field, t0, t1, state.inner)
    if state.probe is None:
        (results, rest), changes = attempt(y0), (None, None)
    else:
        results, changes, rest = jax.jvp(attempt, (y0,), (state.probe,), has_aux=True)
    trial = _Trial._make((*results, *rest))
    if state.lost is not None and not isinstance(guard.solver, Generation):
        y1, error, dense = at_rest_if_collapsed(state.lost, y0, trial.y1, (trial.y1, trial.error, trial.dense))
        trial = trial._replace(y1=y1, error=error, dense=dense)
    probe, probe_error = frozen(changes)
    return trial, probe, probe_error


def _probe_ratio(span: _Span, probe: Vector | None, error: Vector | None) -> Scalar | float:
    """The error of the perturbation, which may be ten times that of the state."""
    if probe is None or error is None:
        return 0.0
    units = _units(span.problem.y0)
    ratio = jnp.max(jnp.abs(error) / units) / (10 * span.problem.rtol * (1 + jnp.max(jnp.abs(probe) / units)))
    return jnp.where(span.is_instant | ~jnp.isfinite(ratio), 0.0, ratio)


def _kept_positive(
    span: _Span, solver: Any, trial: _Trial, swamped: Bool[Array, " n"], lost: Lost | None
) -> tuple[Vector, Bool[Array, ""], Lost | None]:
    """The new state, with zeros where densities end; whether one went too far below zero; and the underflowed ones."""
    problem, t0, t1, before, after = span
    discrete, crossing = isinstance(solver, Generation), trial.crossing
    noisy = problem.noise is not None  # its solver keeps densities positive itself
    gone = underflowing(before, after, problem.relative | discrete)
    field = problem.timetable.between(problem.field, t0, t1)
    held, lost = examine(field, t0 if discrete else t1, t1 - t0, before, after, lost, gone, discrete)
    held &= not noisy
    if problem.cells is not None:  # a field that is clearly negative somewhere, such as a logarithm, is no density
        is_signed = (-before > _CLEARLY_NEGATIVE * span.allowed).reshape(-1, problem.cells).any(axis=1)
        held &= ~jnp.repeat(is_signed, problem.cells)
    slight = -after <= span.floor + problem.atol * problem.fixed

    # An entry that a threshold has stopped at zero stays there whatever the parameters, so it loses its derivative too.
    excess = after if crossing is None else jnp.where(crossing.reached > 0, trial.y1, after)
    clipped = jnp.where(held & slight, excess, 0.0)
    y1 = jnp.where(gone | swamped, 0.0, trial.y1 - clipped)
    if not (discrete or noisy):
        empty = emptied(before, after, (t1 - t0) / span.instant, problem.atol + problem.rtol * jnp.abs(problem.y0))
        if crossing is not None:  # the next step must see a threshold at zero, for the sake of the derivatives
            empty &= crossing.room > 2 * span.instant
        y1 -= jnp.where(empty, frozen(y1), 0.0)
    if isinstance(solver, Chebyshev) and problem.cells is not None:
        y1 += _mass_correction(clipped.reshape(-1, problem.cells), jnp.clip(after, 0.0, jnp.abs(after - before)))
    return y1, jnp.any(held & ~slight & ~gone), lost


def _flagged(span: _Span, solver: Any, inner: Any, earlier: Float[Array, " flag"]) -> Float[Array, " flag"]:
    """When each of the problem's flags was first raised."""
    problem = span.problem
    if problem.watch is None:
        return earlier
    now = problem.timetable.origin + span.t1
    watch = functools.partial(problem.watch, now, span.y1)
    if isinstance(solver, Chebyshev):  # its steps are short and cheap, so a look at every one would be dear
        due = (inner.age % _STEPS_PER_LOOK == 0) | (span.t1 >= problem.end)
        raised = due & jax.lax.cond(unvmap_any(due), watch, lambda: jnp.zeros(earlier.shape, bool))
    else:
        raised = watch()
    return jnp.where(raised, jnp.minimum(earlier, now), earlier)


def _event(span: _Span, path: _Interpolation) -> tuple[Bool[Array, ""], Any]:
    """Whether `until` turns positive within the step; and the interpolant, with times on either side of the event."""
    until, origin = span.problem.until, span.problem.timetable.origin
    if until is None:
        return jnp.array(False), None
    times = span.t1 - (span.t1 - span.t0) * (1 - _UNTIL_SHARES)
    passed = jax.vmap(lambda t: until(origin + t, frozen(path).evaluate(t)))(times) > 0
    first = jnp.argmax(passed)
    return jnp.any(passed), (path, times[jnp.maximum(first - 1, 0)], times[first])


def _stiffness(solver: Any, inner: Any, allowed: Vector) -> tuple[Bool[Array, ""], Scalar | float]:
    """Whether stability held the step short; and an error ratio that is over 1 if the step was not stable."""
    if isinstance(solver, AbstractExplicit):
        change_of_state, change_of_rate = (jnp.max(jnp.abs(part) / allowed) for part in inner)
        return change_of_rate > change_of_state, 0.0
    if isinstance(solver, Chebyshev):
        return inner.load > 0.5, inner.load**3
    return jnp.array(False), 0.0


def _attempt(
    guard: Guard, problem: Problem, field: Field, t0: Scalar, t1: Scalar, carried: Any, y0: Vector
) -> tuple[tuple[Vector, Vector], tuple[Any, Any, Crossing | None]]:
    """The new state and its error; and the parts of the interpolant, the solver's own state, and any crossing."""
    solver, noisy = guard.solver, problem.noise is not None

    def step(field: Field, y: Vector) -> tuple[Vector, tuple[Vector, Any, Any]]:
        args = problem if noisy else _is_read_within(problem, t0, t1) if isinstance(solver, DOP853) else None
        y1, error, dense, inner, result = solver.step(term_of(field), t0, t1, y, args, carried, True)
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
        y1 += undefined_unless(_keeps_sides(*frozen((thresholds, t0, t1, y0, y1))), sum_of_floats((thresholds, y1)))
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


def _mass_correction(clipped: Float[Array, "field cell"], weights: Vector) -> Vector:
    """Clipping negative cells adds mass to a field. This takes it from the others, in proportion to `weights`."""
    added, weights = -jnp.sum(clipped, axis=1, keepdims=True), weights.reshape(clipped.shape)
    total = jnp.sum(weights, axis=1, keepdims=True)
    return (jnp.where(total > added, -added / total, 0.0) * weights).ravel()


def _is_read_within(problem: Problem, t0: Scalar, t1: Scalar) -> Bool[Array, ""] | bool:
    """Whether the interpolant of this step will be used."""
    if problem.dense or problem.until is not None:
        return True
    output = problem.ts[first_after(problem.ts, t0)]
    return (output > t0) & (output < t1)


def _error_ratio(span: _Span, solver: Any, error: Vector, allowed: Vector) -> Scalar:
    problem, _, _, y0, y1 = span
    scale = allowed if problem.noise is None else 1.0  # the solver for noise scales its own error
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
