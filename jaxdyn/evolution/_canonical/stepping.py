"""The diffrax solver and controller of the canonical equation, which also notice what ends a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK, TRAIT_STEP_BUDGET
from ..._core.status import first_failure
from ..._integrate.controller import resized
from ..._integrate.driver import AbstractController, stop_if
from ..._integrate.explicit import AbstractFieldSolver, QuarticInterpolation
from ..._jax.equations.conditions import level_of
from ..._jax.tracing import frozen, largest, select, tolerance
from ..._solve.linear import norm, solve
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._resident.long_run import leaving_out
from .._scale import Box
from .._singular.selection import may_have_kinks
from .recurrence import Recurrence
from .trait_step import Equation, Linearisation, Step, attempt, linearise, motion, snap_distance

FINISHED, LOST, STOPPED, FAILED, RESTING, RUNNING = range(6)

_MERGED = 3e-4  # of the range: any closer, and the shares of two morphs are lost in rounding
_THICKEST_LAYER = 1e-4
_MOST_RESPONSE = 1e5  # relative change of the residents per range of the trait, beyond which they are not determined


class StepOptions(eqx.Module):
    """The options of the steps.

    A run with branching stops within `rest` of a singular point, as a fraction of the range, and goes on where the
    loss of a morph makes the residents jump. Without branching, `rest` is None.
    """

    tol: Float[Array, ""]
    rest: Float[Array, ""] | None
    until: Callable[[Array], Any] | None
    max_steps: int = eqx.field(static=True)

    def layer(self, ecology: Ecology, x: Float[Array, "morph axis"]) -> Float[Array, ""] | None:
        """The thickness over which kinks are blended, if there may be any. The steps must be able to stay within it."""
        if not may_have_kinks(ecology, ecology.as_traits(x)):
            return None
        return jnp.minimum((10 if x.size == 1 else 100) * self.tol, 1e-3)


class Integration(NamedTuple):
    """What is to be integrated, how, and until when."""

    equation: Equation
    stepping: StepOptions
    final: Float[Array, ""]

    def level(self, x: Array, present: Array) -> Array:
        """The user's `until` at these traits."""
        until = self.stepping.until
        assert until is not None
        traits = jnp.where(present[:, None], self.equation.box.reported(x), jnp.nan)
        value = level_of(lambda x: jnp.asarray(until(x)), self.equation.ecology.layout.shown(traits))
        if value.shape:
            raise ValueError(f"until must return one number, not shape {value.shape}.")
        return value


class Accepted(NamedTuple):
    """The solver's state: all that is known at the end of the last accepted step."""

    at: Linearisation
    decades: Float[Array, ""]  # the layer of a kink, and `tol`, are multiplied by 10 ** floor(decades)
    probe: Float[Array, " flat"]  # a small perturbation of the traits, which the steps must also resolve
    may_rest: Bool[Array, ""]  # see `Start`
    sensitivity: Float[Array, ""]  # the greatest relative response of the residents to a trait
    last: QuarticInterpolation
    removed: Float[Array, " morph"]
    merged: Bool[Array, " morph"]
    vanished: Float[Array, " other"]
    recurrence: Recurrence | None  # one trait cannot cycle
    scatter: Float[Array, "block flat"] | None  # how the traits would differ, had a block of a long run been left out


class _Report(NamedTuple):
    """What the controller is told of a step, in the place of its error. diffrax turns every entry into a float."""

    keep: Array
    ratio: Array  # of the error to what is allowed; infinite at an obstacle
    restart: Array  # the length that the next step must have, or -1
    longest: Array  # so that it stays within the bounds
    ending: Array
    failure: Array
    incomplete: Array


class Progress(NamedTuple):
    """The controller's state."""

    reached: Float[Array, ""]
    rejected: Bool[Array, ""]
    ending: Int[Array, ""]
    code: Int[Array, ""]
    incomplete: Bool[Array, ""]
    steps: Int[Array, ""]


class Solver(AbstractFieldSolver):
    """A step of length 0 only finds the resident, as at the start and after a morph is removed."""

    first: Accepted
    interpolation_cls = QuarticInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Accepted:
        return self.first

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Integration, solver_state: Accepted, made_jump: Any
    ) -> Any:
        (equation, stepping, final), state, fresh = args, solver_state, t1 == t0
        old, ecology, box = state.at, equation.ecology, frozen(equation.box)
        equation = equation._replace(ecology=ecology.with_only(old.present))
        decades, tol, slides = state.decades, stepping.tol, equation.layer is not None and y0.size > 1
        if slides:
            equation, tol = _thickened(equation, decades), tol * 10 ** jnp.floor(decades)
        step = attempt(equation, old, t1 - t0, state.probe)
        end, ratio = step.end, jnp.where(fresh, 0.0, _error(step, state, box, tol))
        # An obstacle is closed in on by ever shorter steps, and then crossed.
        crosses = end.obstacle & ~end.overshot & (fresh | (step.reach < tolerance(1e-7)))
        fatal = crosses & ((end.failure != OK) | (end.jumped & ~(jnp.any(end.died) & (stepping.rest is not None))))
        keep = ~fatal & jnp.where(end.obstacle, crosses, ratio <= 1)
        if slides:
            decades = _next_decades(state, args.equation.layer, box)
            equation = _thickened(equation, jnp.floor(decades) - jnp.floor(state.decades))
        at, merging = linearise(equation, end, old.present, old.peak), jnp.zeros(len(y0), bool)
        gone = keep & end.died
        if len(y0) > 1 and ecology.has_densities:  # only densities tell that a morph is lost
            x, merging = _merge(at, box, keep & ~end.obstacle)
            gone |= merging
            at = at._replace(x=x, present=old.present & ~gone)
        at, changed = select(keep, at, old), jnp.any(gone)
        size = (at.found.y + 0.1 * at.peak)[:, None] + tolerance(1e-200)
        sensitivity = largest(jnp.abs(at.response) / size, initial=0.0)
        runaway = ~fresh & ~changed & (sensitivity > jnp.maximum(_MOST_RESPONSE, state.sensitivity))

        resting, may_rest = jnp.array(False), state.may_rest
        if stepping.rest is not None:
            distance = _distance_to_rest(at, box)
            resting, may_rest = (
                keep & ~changed & may_rest & (distance < stepping.rest),
                may_rest | (distance > 10 * stepping.rest),
            )
        ending = first_failure(
            (stepping.until is not None and keep & (args.level(end.x, old.present) > 0), STOPPED),
            (keep & ~changed & (t1 >= final), FINISHED),
            (fatal | runaway, LOST),
            (resting, RESTING),
            (True, RUNNING),
        )
        velocity, room = frozen(
            (at.motion.velocity, jnp.where(at.motion.velocity > 0, box.upper - at.x, at.x - box.lower))
        )
        speed = norm(frozen(at.jacobian)) + largest(jnp.abs(velocity) / box.width(at.x))
        report = _Report(
            keep=keep,
            ratio=jnp.where(end.obstacle, jnp.inf, ratio),
            restart=jnp.where(changed, 0.0, jnp.where(fresh, 0.03 / speed, -1.0)),
            longest=jnp.min((0.97 * room + snap_distance() * box.width(at.x) / 2) / jnp.abs(velocity)),
            ending=ending,
            failure=jnp.where(fatal, end.failure, OK),
            incomplete=fatal & end.found.needs_retry,
        )
        dense = {"y0": old.x, "y1": end.x, "bends": step.bends}
        # By then even a rounding error has grown into a motion that the error control sees.
        probe = jnp.where(largest(jnp.abs(step.probe)) < 1e16, step.probe, 0.0)
        vanished = jnp.minimum(state.vanished, jnp.where(others_on(ecology, at.x, at.found) == 0, t1, jnp.inf))
        events = jnp.where(gone, t1, state.removed), state.merged | merging, vanished
        last, recurrence, scatter = QuarticInterpolation(t0, t1, **dense), state.recurrence, state.scatter
        if recurrence is not None:
            recurrence = recurrence.after(last, box.width(at.x), frozen(tol), fresh | changed)
        if scatter is not None:
            scatter = _scattered(*frozen((scatter, equation, at, t1 - t0)))
        state = Accepted(at, decades, probe, may_rest, sensitivity, last, *events, recurrence, scatter)
        return at.x, jax.tree.map(lambda x: x.astype(float), report), dense, state, diffrax.RESULTS.successful


class Control(AbstractController):
    """Chooses the length of each step from the solver's `_Report`, and ends the run."""

    first: Progress

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return t0, self.first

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
        report, state = frozen(y_error), controller_state
        keep, ending, failure = report.keep > 0, report.ending.astype(jnp.int32), report.failure.astype(jnp.int32)
        t, h = jnp.where(keep, t1, t0), frozen(t1 - t0)
        h = jnp.where(
            jnp.isinf(report.ratio), 0.3 * h, resized(h, report.ratio, 5, jnp.where(state.rejected, 1.0, 6.0))
        )
        h = jnp.minimum(jnp.where(report.restart >= 0, report.restart, h), report.longest)
        failed = ((ending == LOST) & ~keep & (state.steps == 0)) | (state.steps + 1 >= args.stepping.max_steps)
        ending = jnp.where(failed & (ending != STOPPED) & (ending != FINISHED), FAILED, ending)
        code = first_failure((failure != OK, failure), (ending == FAILED, TRAIT_STEP_BUDGET))
        state = Progress(t, ~keep, ending, code, report.incomplete > 0, state.steps + 1)
        return keep, t, jnp.minimum(t + h, args.final), False, state, stop_if(ending != RUNNING)


def _scattered(scatter: Array, equation: Equation, at: Linearisation, h: Array) -> Float[Array, "block flat"]:
    """An implicit Euler step of the equation for small errors, which the noise in the velocity feeds."""

    def velocity(ecology: Ecology) -> Array:
        now = motion(equation._replace(ecology=ecology), at.x, at.found, equation.box.side(at.x), at.present)
        return (now.velocity / equation.box.width(at.x)).ravel()

    noise = leaving_out(velocity, equation.ecology)
    pushed = (scatter + h * (noise - jnp.mean(noise, axis=0))) * ~at.motion.blocked.ravel()
    return jax.vmap(solve, (None, 0))(jnp.eye(at.x.size) - h * at.jacobian, pushed)


def _thickened(equation: Any, decades: Array) -> Equation:
    """The equation with the layer of a kink multiplied by 10 ** floor(decades)."""
    return equation._replace(layer=equation.layer * 10 ** jnp.floor(decades))


def _next_decades(state: Accepted, layer: Any, box: Box) -> Float[Array, ""]:
    """On a curved kink a step spans only a few layers, so the layer thickens in a long slide and thins near rest."""
    most = jnp.log10(jnp.fmin(_distance_to_rest(state.at, box) / 3, 2 * _THICKEST_LAYER) / layer)
    grown = state.decades + jnp.where(state.at.motion.sliding, 0.01, -0.1)
    return jnp.maximum(jnp.minimum(grown, jnp.maximum(most, state.decades - 0.2)), 0.0)


def _error(step: Step, state: Accepted, box: Box, tol: Array) -> Float[Array, ""]:
    """The error over what is allowed, which is less near a bound: a model may change fast there."""
    x = frozen(state.at.x)
    allowed = jnp.minimum(tol, 1e-3 * box.room(x) + snap_distance())
    probe = step.probe_error / (30 * tol * jnp.maximum(largest(jnp.abs(state.probe)), 1.0))
    error = jnp.maximum(largest(step.error / allowed), probe)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def others_on(ecology: Ecology, x: Array, found: Attractor) -> Float[Array, " other"]:
    """The species and resources that do not evolve, on this attractor; empty if there are none."""
    others = ecology.community(ecology.as_traits(x), found.y).others
    return jnp.zeros(0) if others is None else others


def _merge(at: Linearisation, box: Box, allowed: Array) -> tuple[Float[Array, "morph axis"], Bool[Array, " morph"]]:
    """Make one morph of the closest two, if they all but coincide and are still closing. Says which is removed."""
    x, velocity = frozen((at.x, at.motion.velocity))
    closing = jnp.sum((x[:, None] - x) * (velocity[:, None] - velocity) / box.width(x) ** 2, axis=-1) < 0
    apart = jnp.where(closing & at.present & at.present[:, None], box.separations(x), jnp.inf)
    later, earlier = jnp.unravel_index(jnp.argmin(apart), apart.shape)
    merges, index = allowed & (jnp.min(apart) < _MERGED), jnp.arange(len(x))
    weight = at.motion.abundance[later] / (at.motion.abundance[later] + at.motion.abundance[earlier])
    mean = at.x[earlier] + weight * (at.x[later] - at.x[earlier])
    return jnp.where((merges & (index == earlier))[:, None], mean, at.x), merges & (index == later)


def _distance_to_rest(at: Linearisation, box: Box) -> Float[Array, ""]:
    """The length of a Newton step to where the traits stand still. Neutral directions count as still."""
    jacobian, velocity = frozen((at.jacobian, (at.motion.velocity / box.width(at.x)).ravel()))
    return largest(jnp.abs(solve(jacobian - tolerance(1e-9) * norm(jacobian) * jnp.eye(len(velocity)), velocity)))
