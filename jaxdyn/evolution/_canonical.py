"""The canonical equation, run until the time is up or something happens that ends it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics._linear import norm, solve
from ..numerics._selective import smoothly_where_needed
from ..numerics._status import INVALID_INPUT, OK, define, first_failure
from ..numerics._tracing import frozen, largest, select, tolerance
from ._attractor import Attractor, system_of
from ._model import EvolutionaryModel, Evolving
from ._morphs import Box, as_traits, community_on, first_seed, refusal
from ._thinned import can_thin, check_shapes, thinned
from ._trait_step import Station, Step, attempt, interpolate, snap_distance, station_at
from ._velocity import Motion

TRAIT_STEP_BUDGET = define(
    44,
    "trait_step_budget",
    "The canonical equation ran out of steps; raise max_steps, or look for a selection gradient that jumps.",
)

FINISHED, LOST, STOPPED, FAILED, RESTING, _RUNNING = range(6)

_CHUNK = 64
_MERGED = 3e-4  # of the range: any closer, and the shares of two morphs are lost in rounding
_MOST_RESPONSE = 1e5  # relative change of the residents per range of the trait, beyond which they are not determined


class Policy(eqx.Module):
    """`rest` is how near a point of rest to stop, as a share of the range; None never stops, nor survives a jump."""

    tol: Float[Array, ""]
    rest: Float[Array, ""] | None
    until: Callable[[Array], Any] | None
    max_steps: int = eqx.field(static=True)
    single: bool = eqx.field(static=True)


class Start(NamedTuple):
    """`time` counts from the first output. Unless `armed`, the run leaves its place of rest before it stops at one."""

    x: Float[Array, "morph axis"]
    present: Bool[Array, " morph"]
    chosen: Attractor | None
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


class _State(NamedTuple):
    run: Run
    at: Station
    h: Float[Array, ""]  # 0 asks for the resident only, as at the start and after a removal
    probe: Float[Array, " flat"]
    rejected: Bool[Array, ""]
    armed: Bool[Array, ""]
    sensitivity: Float[Array, ""]
    last: tuple[Float[Array, "5 morph axis"], Float[Array, ""], Float[Array, ""]]  # polynomial, start and length


def run_canonical(model: Evolving, start: Start, ts: Array, covariance: Array, policy: Policy, cycles: bool) -> Run:
    """Differentiable in both modes, by forward Jacobians: the cost grows with the number of inputs that vary."""
    if can_thin(model, len(start.x)):
        check_shapes(model, as_traits(model, start.x))
    bad = refusal(model, start.x, covariance, start.present, start.chosen)
    bad = first_failure((bad != OK, bad), (~jnp.all(jnp.isfinite(ts)) | jnp.any(jnp.diff(ts) < 0), INVALID_INPUT))
    seed = first_seed(model, start.x, start.chosen, cycles)
    args = model, start._replace(chosen=seed), ts - ts[0], covariance, policy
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


def _integrate(model: Evolving, start: Start, times: Array, covariance: Array, policy: Policy) -> Run:
    box, final = Box.of(model, start.x), frozen(times[-1])
    still, (morphs, _), seed = frozen(box), start.x.shape, start.chosen
    assert seed is not None

    def level(x: Array, present: Array) -> Array:
        assert policy.until is not None
        traits = as_traits(model, jnp.where(present[:, None], box.reported(x), jnp.nan))
        value = jnp.asarray(policy.until(traits[0] if policy.single else traits))
        if value.shape:
            raise ValueError(f"until must return one number, not shape {value.shape}.")
        return value.astype(float)

    def advance(state: _State) -> _State:
        run, at, fresh = state.run, state.at, state.h == 0
        t, ecology = run.reached, thinned(model, at.present)
        room = frozen(jnp.where(at.motion.velocity > 0, box.upper - at.x, at.x - box.lower))
        to_bound = jnp.min((0.97 * room + snap_distance() * box.width / 2) / jnp.abs(frozen(at.motion.velocity)))
        h = jnp.fmin(jnp.minimum(state.h, final - t), to_bound)
        step = attempt(ecology, at, h, box, covariance, state.probe)
        end = step.end

        error = jnp.where(fresh, 0.0, _error(step, state, still, policy.tol))
        # An obstacle is closed in on by ever shorter steps, and then crossed.
        crosses = end.obstacle & ~end.overshot & (fresh | (step.reach < tolerance(1e-7)))
        fatal = crosses & ((end.failure != OK) | (end.jumped & ~(jnp.any(end.died) & (policy.rest is not None))))
        keep = ~fatal & jnp.where(end.obstacle, crosses, error <= 1)
        now = jnp.where(keep, jnp.where(h == final - t, final, t + h), t)
        new = station_at(ecology, end, box, covariance, at.present, at.peak)

        gone, merging = keep & end.died, jnp.zeros(morphs, bool)
        if can_thin(model, morphs):
            x, merging = _merge(new, still, keep & ~end.obstacle)
            gone |= merging
            new = new._replace(x=x, present=at.present & ~gone)
        at = select(keep, new, at)
        changed = jnp.any(gone)
        size = (at.found.y + 0.1 * at.peak)[:, None] + tolerance(1e-200)
        sensitivity = largest(jnp.abs(at.response) / size, initial=0.0)
        runaway = ~fresh & ~changed & (sensitivity > jnp.maximum(_MOST_RESPONSE, state.sensitivity))

        resting, armed = jnp.array(False), state.armed
        if policy.rest is not None:
            distance = _distance_to_rest(at, still)
            resting, armed = keep & ~changed & armed & (distance < policy.rest), armed | (distance > 10 * policy.rest)
        failed = (fatal & (run.steps == 0)) | (run.steps + 1 >= policy.max_steps)
        endings = [
            (jnp.array(False) if policy.until is None else keep & (level(end.x, state.at.present) > 0), STOPPED),
            (keep & ~changed & (now >= final), FINISHED),
            (failed, FAILED),
            (fatal | runaway, LOST),
            (resting, RESTING),
        ]
        ending = first_failure(*endings, (True, _RUNNING))

        factor = jnp.where(end.obstacle, 0.3, jnp.clip(0.85 * error**-0.2, 0.2, jnp.where(state.rejected, 1.0, 6.0)))
        pace = norm(frozen(at.jacobian)) + largest(jnp.abs(frozen(at.motion.velocity)) / box.width)
        proposed = jnp.where(changed, 0.0, jnp.where(fresh, 0.03 / pace, h * factor))
        probe = jnp.where(keep, step.probe, state.probe)
        # By then even a rounding error has grown into a motion that the error control sees.
        probe = jnp.where(largest(jnp.abs(probe)) < 1e16, probe, 0.0)

        share = (times - t) / jnp.where(h > 0, h, jnp.inf)
        written = keep & (times >= t)
        run = Run(
            path=jnp.where(
                written[:, None, None], interpolate(step.polynomial, jnp.where(share > 2, 2.0, share)), run.path
            ),
            x=at.x,
            found=at.found,
            reached=now,
            ending=ending,
            code=first_failure((fatal, end.failure), (ending == FAILED, TRAIT_STEP_BUDGET)),
            incomplete=fatal & end.found.needs_dynamics,
            removed=jnp.where(gone, now, run.removed),
            merged=run.merged | merging,
            vanished=jnp.minimum(run.vanished, jnp.where(keep & (_others(model, at.x, at.found) == 0), now, jnp.inf)),
            steps=run.steps + 1,
        )
        last = select(keep, (step.polynomial, t, h), state.last)
        return _State(run, at, proposed, probe, ~keep, armed, sensitivity, last)

    # A start on a bound keeps its derivative, which points inwards.
    x = frozen(box.inside(start.x)) + (start.x - frozen(start.x))
    zero, no, never = jnp.zeros(()), jnp.array(False), jnp.full(morphs, jnp.inf)
    typical = system_of(model, as_traits(model, x)).start if isinstance(model, EvolutionaryModel) else seed.y
    still_life = Motion(jnp.zeros(x.shape), jnp.zeros(x.shape, bool), jnp.zeros(morphs), seed.y)
    blank = jnp.zeros((x.size, x.size)), jnp.zeros((len(seed.y), x.size))
    at = Station(x, seed, still_life, *blank, start.present, 0.1 * frozen(typical))
    others = jnp.full(len(_others(model, x, seed)), jnp.inf)
    path, count = jnp.zeros((len(times), *x.shape)), jnp.int32(0)
    run = Run(path, x, seed, start.time, count + _RUNNING, count, no, never, start.present & no, others, count)
    probe = jnp.cos(1.0 + 2.4 * jnp.arange(x.size) ** 2)
    first = _State(run, at, zero, probe, no, start.armed, zero, (jnp.zeros((5, *x.shape)), zero, zero))
    state = jax.lax.while_loop(lambda state: state.run.ending == _RUNNING, advance, first)

    run, (polynomial, t, h) = state.run, state.last
    reached = jnp.where(run.ending == FINISHED, times[-1], run.reached)
    x = jnp.where(run.ending == FINISHED, run.path[-1], run.x)
    if policy.until is not None:
        share = _first_positive(lambda s: level(interpolate(polynomial, s), state.at.present))
        reached, x = select(run.ending == STOPPED, (t + share * h, interpolate(polynomial, share)), (reached, x))
    return run._replace(path=box.reported(run.path), x=box.reported(x), reached=reached)


def _error(step: Step, state: _State, box: Box, tol: Array) -> Float[Array, ""]:
    """The error over what is allowed, which is less near a bound: a model may change fast there."""
    x = frozen(state.at.x)
    allowed = jnp.minimum(tol, 1e-3 * jnp.minimum(x - box.lower, box.upper - x) / box.width + snap_distance())
    probe = step.probe_error / (30 * tol * jnp.maximum(largest(jnp.abs(state.probe)), 1.0))
    error = jnp.maximum(largest(step.error / allowed), probe)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _others(model: Evolving, x: Array, found: Attractor) -> Float[Array, " other"]:
    others = community_on(model, as_traits(model, x), found).others
    return jnp.zeros(0) if others is None else others


def _merge(at: Station, box: Box, allowed: Array) -> tuple[Float[Array, "morph axis"], Bool[Array, " morph"]]:
    """Make one morph of the closest two, if they all but coincide and are still closing. Says which is removed."""
    x, velocity = frozen((at.x, at.motion.velocity))
    closing = jnp.sum((x[:, None] - x) * (velocity[:, None] - velocity) / box.width**2, axis=-1) < 0
    apart = jnp.where(closing & at.present & at.present[:, None], box.separations(x), jnp.inf)
    later, earlier = jnp.unravel_index(jnp.argmin(apart), apart.shape)
    merges, index = allowed & (jnp.min(apart) < _MERGED), jnp.arange(len(x))
    weight = at.motion.abundance[later] / (at.motion.abundance[later] + at.motion.abundance[earlier])
    mean = at.x[earlier] + weight * (at.x[later] - at.x[earlier])
    return jnp.where((merges & (index == earlier))[:, None], mean, at.x), merges & (index == later)


def _distance_to_rest(at: Station, box: Box) -> Float[Array, ""]:
    """The length of a Newton step to where the traits stand still. Neutral directions count as still."""
    jacobian, velocity = frozen((at.jacobian, (at.motion.velocity / box.width).ravel()))
    return largest(jnp.abs(solve(jacobian - tolerance(1e-9) * norm(jacobian) * jnp.eye(len(velocity)), velocity)))


def _first_positive(level: Callable[[Array], Array]) -> Float[Array, ""]:
    """Where `level` turns positive between 0 and 1. Two Newton steps after the bisection carry its derivatives."""

    def halve(i: Array, low: Array) -> Array:
        middle = low + 0.5 ** (i + 1.0)
        return jnp.where(level(middle) > 0, low, middle)

    share = frozen(jax.lax.fori_loop(0, 50, halve, jnp.zeros(())))
    for _ in range(2):
        value, slope = jax.jvp(level, (share,), (jnp.ones(()),))
        smooth = (slope > 0) & (jnp.abs(value) < 1e-3 * slope)
        share = share - jnp.where(smooth, value / jnp.where(smooth, slope, 1.0), 0.0)
    return share
