"""The canonical equation, run until the time is up or something happens that ends it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._batching.selective import smoothly_where_needed
from ..._core.status import INVALID_INPUT, OK, first_failure
from ..._core.tracing import frozen, select
from ..._integrate.driver import NO_TERM, PlainLoops, drive
from ..._integrate.explicit import QuarticInterpolation
from ..._solve.bracket import first_positive
from ..._solve.linear import generic_direction
from .._calling import Cycles
from .._ecology import Ecology
from .._resident.attractors import Attractor, Guess, cold_seed
from .._resident.estimates import jackknife
from .._scale import Box
from .._singular.morphs import refusal
from .recurrence import Recurrence
from .stepping import FAILED, FINISHED, RUNNING, STOPPED, Accepted, Control, Course, Policy, Progress, Solver, others_on
from .trait_step import Linearisation
from .velocity import Equation, Motion

_CHUNK = 64


class Start(NamedTuple):
    """`time` counts from the first output. Unless `armed`, the run leaves its place of rest before it stops at one."""

    x: Float[Array, "morph axis"]
    present: Bool[Array, " morph"]
    chosen: Guess | None
    time: Float[Array, ""]
    armed: Bool[Array, ""]


class Run(NamedTuple):
    """Times count from the first output, and are infinite for what did not happen. `path` is not yet masked."""

    path: Float[Array, "time morph axis"]
    x: Float[Array, "morph axis"]
    found: Attractor
    reached: Float[Array, ""]
    ending: Int[Array, ""]
    code: Int[Array, ""]  # why the run failed, or why the resident was lost
    incomplete: Bool[Array, ""]
    removed: Float[Array, " morph"]
    merged: Bool[Array, " morph"]
    vanished: Float[Array, " other"]
    steps: Int[Array, ""]
    period: Float[Array, ""]
    stderr: Float[Array, "morph axis"] | None


def run_canonical(ecology: Ecology, start: Start, ts: Array, covariance: Array, policy: Policy, cycles: Cycles) -> Run:
    """Differentiable in both modes, by forward Jacobians: the cost grows with the number of inputs that vary."""
    bad = refusal(ecology, start.x, covariance, start.present, start.chosen)
    bad = first_failure((bad != OK, bad), (~jnp.all(jnp.isfinite(ts)) | jnp.any(jnp.diff(ts) < 0), INVALID_INPUT))
    seed = cold_seed(ecology, ecology.as_traits(start.x), cycles=cycles).starting_from(start.chosen)
    args = ecology, start._replace(chosen=None), seed, ts - ts[0], covariance, policy
    run = smoothly_where_needed(bad == OK, _in_floats, *args, chunk=_CHUNK)
    return run._replace(
        found=jax.tree.map(lambda value, like: frozen(value).astype(like.dtype), run.found, seed),
        ending=jnp.where(bad == OK, frozen(run.ending), FAILED).astype(jnp.int32),
        code=jnp.where(bad == OK, frozen(run.code), bad).astype(jnp.int32),
        incomplete=run.incomplete > 0,
        merged=run.merged > 0,
        steps=frozen(run.steps).astype(jnp.int32),
    )


def _in_floats(*args: Any) -> Run:
    return jax.tree.map(lambda leaf: leaf.astype(float), _integrate(*args))


def _integrate(ecology: Ecology, start: Start, seed: Attractor, times: Array, covariance: Array, policy: Policy) -> Run:
    box, morphs = Box.of(ecology, start.x, covariance), len(start.x)
    # A start on a bound keeps its derivative, which points inwards.
    x = frozen(box.inside(start.x)) + (start.x - frozen(start.x))
    zero, no, count = jnp.zeros(()), jnp.array(False), jnp.int32(0)
    typical = ecology.initial_state(ecology.as_traits(x))
    at_rest = Motion(jnp.zeros(x.shape), jnp.zeros(x.shape, bool), jnp.zeros(morphs), seed.y, no)
    blank = jnp.zeros((x.size, x.size)), jnp.zeros((len(seed.y), x.size))
    at = Linearisation(x, seed, at_rest, *blank, start.present, 0.1 * frozen(typical))
    never, others = jnp.full(morphs, jnp.inf), jnp.full(len(others_on(ecology, x, seed)), jnp.inf)
    last = QuarticInterpolation(start.time, start.time, x, x, jnp.zeros((3, *x.shape)))
    recurrence = Recurrence(frozen(x), jnp.zeros(x.shape), zero, zero, zero) if x.size > 1 else None
    scatter = None if (run := ecology.run) is None else jnp.zeros((run.blocks, x.size))
    events = never, start.present & no, others
    first = Accepted(at, zero, generic_direction(x.size), start.armed, zero, last, *events, recurrence, scatter)

    course = Course(Equation(ecology, box, covariance, policy.layer(ecology, x)), policy, frozen(times[-1]))
    control = Control(Progress(start.time, no, count + RUNNING, count, no, count))
    options = {"adjoint": PlainLoops(), "ts": jnp.where(times < start.time, start.time, times)}
    path, state, progress, _ = drive(NO_TERM, Solver(first), control, start.time, x, course, **options)

    finished = progress.ending == FINISHED
    reached, x = select(finished, (times[-1], path[-1]), (progress.reached, state.at.x))
    if policy.until is not None:
        event = first_positive(
            lambda t: course.level(state.last.evaluate(t), state.at.present), state.last.t0, state.last.t1
        ).time
        reached, x = select(progress.ending == STOPPED, (event, state.last.evaluate(event)), (reached, x))
    path, x = box.reported(jnp.where(jnp.isinf(path), x, path)), box.reported(x)
    events = state.removed, state.merged, state.vanished
    period = zero if state.recurrence is None else state.recurrence.period
    stderr = None if state.scatter is None else jackknife(state.scatter).reshape(x.shape) * box.width(x)
    ending = reached, progress.ending, progress.code, progress.incomplete
    return Run(path, x, state.at.found, *ending, *events, progress.steps, period, stderr)
