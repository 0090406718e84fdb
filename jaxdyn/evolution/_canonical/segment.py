"""A run of the canonical equation in which no morph is added, until the time is up or an event ends it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import INVALID_INPUT, OK
from ..._core.status import Status, first_failure, mask
from ..._integrate.driver import NO_TERM, PlainLoops, drive
from ..._integrate.explicit import QuarticInterpolation
from ..._jax.compiling import compiled
from ..._jax.selective import smoothly_where_needed
from ..._jax.tracing import frozen, select
from ..._solve.bracket import first_positive
from ..._solve.linear import generic_direction
from .._calling import Cycles, tier_of
from .._ecology import Ecology
from .._resident.attractors import Attractor, Guess, cold_seed
from .._resident.long_run import jackknife
from .._scale import Box, is_logarithmic
from .._singular.morphs import refusal
from .history import EVENTS, Evolution, Log
from .recurrence import Recurrence
from .stepping import (
    FAILED,
    FINISHED,
    LOST,
    RUNNING,
    STOPPED,
    Accepted,
    Control,
    Integration,
    Progress,
    Solver,
    StepOptions,
    others_on,
)
from .trait_step import Equation, Linearisation, Motion

_CHUNK = 64


class Start(NamedTuple):
    """Where a run begins. `time` counts from the first output.

    If `may_rest` is false, the stop at a singular point is off until the traits have left the one at which they start.
    """

    x: Float[Array, "morph axis"]
    present: Bool[Array, " morph"]
    chosen: Guess | None
    time: Float[Array, ""]
    may_rest: Bool[Array, ""]


class TraitRun(NamedTuple):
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


def run_canonical(
    ecology: Ecology, start: Start, ts: Array, covariance: Array, stepping: StepOptions, cycles: Cycles
) -> TraitRun:
    """Differentiable in both modes, by forward Jacobians: the cost grows with the number of inputs that vary."""
    bad = refusal(ecology, start.x, covariance, start.present, start.chosen)
    bad = first_failure((bad != OK, bad), (~jnp.all(jnp.isfinite(ts)) | jnp.any(jnp.diff(ts) < 0), INVALID_INPUT))
    seed = cold_seed(ecology, ecology.as_traits(start.x), cycles=cycles).starting_from(start.chosen)
    args = ecology, start._replace(chosen=None), seed, ts - ts[0], covariance, stepping
    run = smoothly_where_needed(bad == OK, _in_floats, *args, chunk=_CHUNK)
    return run._replace(
        found=jax.tree.map(lambda value, like: frozen(value).astype(like.dtype), run.found, seed),
        ending=jnp.where(bad == OK, frozen(run.ending), FAILED).astype(jnp.int32),
        code=jnp.where(bad == OK, frozen(run.code), bad).astype(jnp.int32),
        incomplete=run.incomplete > 0,
        merged=run.merged > 0,
        steps=frozen(run.steps).astype(jnp.int32),
    )


def _in_floats(*args: Any) -> TraitRun:
    """`_integrate` with every output cast to a float, as `smoothly_where_needed` requires."""
    return jax.tree.map(lambda leaf: leaf.astype(float), _integrate(*args))


def _integrate(
    ecology: Ecology, start: Start, seed: Attractor, times: Array, covariance: Array, stepping: StepOptions
) -> TraitRun:
    """Hand the canonical equation to diffrax, with our solver and controller, and locate the stop by `until`."""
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
    first = Accepted(at, zero, generic_direction(x.size), start.may_rest, zero, last, *events, recurrence, scatter)

    integration = Integration(
        Equation(ecology, box, covariance, stepping.layer(ecology, x)), stepping, frozen(times[-1])
    )
    control = Control(Progress(start.time, no, count + RUNNING, count, no, count))
    options = {"adjoint": PlainLoops(), "ts": jnp.where(times < start.time, start.time, times)}
    path, state, progress, _ = drive(NO_TERM, Solver(first), control, start.time, x, integration, **options)

    finished = progress.ending == FINISHED
    reached, x = select(finished, (times[-1], path[-1]), (progress.reached, state.at.x))
    if stepping.until is not None:
        event = first_positive(
            lambda t: integration.level(state.last.evaluate(t), state.at.present), state.last.t0, state.last.t1
        ).time
        reached, x = select(progress.ending == STOPPED, (event, state.last.evaluate(event)), (reached, x))
    path, x = box.reported(jnp.where(jnp.isinf(path), x, path)), box.reported(x)
    events = state.removed, state.merged, state.vanished
    period = zero if state.recurrence is None else state.recurrence.period
    stderr = None if state.scatter is None else jackknife(state.scatter).reshape(x.shape) * box.width(x)
    ending = reached, progress.ending, progress.code, progress.incomplete
    return TraitRun(path, x, state.at.found, *ending, *events, progress.steps, period, stderr)


def _tier(ecology: Ecology, start: Start, *args: Any) -> Any:
    """A run with few traits, on equilibria, is too brief to be worth optimising."""
    tier = tier_of(ecology, args[-1])
    return "scalars" if tier == "none" and start.x.size > 8 else tier


@compiled(_tier)
def segment(
    ecology: Ecology, start: Start, ts: Float[Array, " time"], covariance: Array, stepping: StepOptions, cycles: Cycles
) -> tuple[tuple[Evolution, Attractor], Bool[Array, ""]]:
    """The result and the last attractor, and whether allowing cycles could change them."""
    run = run_canonical(ecology, start, ts, covariance, stepping, cycles)
    ok, times = run.ending != FAILED, frozen(ts - ts[0])
    shown = start.present & (times[:, None] <= frozen(run.reached)) & (times[:, None] < frozen(run.removed))
    # A failed run is left to `mask`, which makes its derivatives NaN too.
    path = jnp.where(shown[..., None] | ~ok, run.path, jnp.nan)
    final = jnp.where((start.present & jnp.isinf(run.removed))[:, None] | ~ok, run.x, jnp.nan)
    # Where the resident is lost is only bracketed, so it has no derivative.
    undefined = _undefined_if(run.ending == LOST, run.x)
    final = ecology.as_traits(final + undefined)
    result = Evolution(
        ts=ts,
        traits=mask(path.reshape(len(ts), *final.shape), ok),
        final=mask(final, ok),
        reached=mask(ts[0] + run.reached + undefined, ok),
        steps=run.steps,
        status=Status(jnp.where(ok, OK, run.code)),
        _ending=run.ending,
        _log=_log(ecology, frozen(run), frozen(ts[0]), start.present),
        _logarithmic=logarithmic_guilds(ecology),
        _period=mask(frozen(run.period), ok),
        stderr=None if run.stderr is None else frozen(ecology.as_traits(run.stderr) + 0 * final),
        _layout=ecology.layout,
    )
    return (result, run.found), run.incomplete


def logarithmic_guilds(ecology: Ecology) -> tuple[str | None, ...]:
    """The guilds whose traits are drawn on a logarithmic scale."""
    return tuple(name for name, guild in ecology.guilds.items() if is_logarithmic(guild))


def _log(ecology: Ecology, run: TraitRun, origin: Array, present: Array) -> Log:
    """A row for each of the others, one for each morph, and one for the end."""
    traits, morphs, others = ecology.as_traits(run.x), len(run.x), len(run.vanished)
    alive = present & jnp.isinf(run.removed)
    only = jnp.where(jnp.sum(alive) == 1, jnp.argmax(alive), -1)
    ended = jnp.where((run.ending == LOST) | (run.ending == STOPPED), run.reached, jnp.inf)
    nowhere = jnp.full((others, *traits.shape[1:]), jnp.nan)
    removal = jnp.where(run.merged, EVENTS.index("merger"), EVENTS.index("extinction"))
    ending = jnp.where(run.ending == LOST, EVENTS.index("resident_lost"), EVENTS.index("stopped"))
    times = jnp.hstack([run.vanished, run.removed, ended])
    return Log(
        kind=jnp.hstack([jnp.full(others, EVENTS.index("other_absent")), removal, ending]),
        time=jnp.where((run.ending != FAILED) & (times <= run.reached), origin + times, jnp.inf),
        morph=jnp.hstack([jnp.full(others, -1), jnp.arange(morphs), only]),
        trait=jnp.concatenate([nowhere, traits, jnp.where(only < 0, jnp.nan, traits[only])[None]]),
        detail=jnp.hstack([jnp.arange(others), jnp.full(morphs, -1), run.code]),
    )


@jax.custom_jvp
def _undefined_if(condition: Bool[Array, ""], inputs: Array) -> Float[Array, ""]:
    """Zero, with a derivative of NaN if `condition`."""
    return jnp.zeros(())


@_undefined_if.defjvp
def _undefined_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _undefined_if(*primals), jnp.where(primals[0], jnp.nan, 0.0) * jnp.sum(tangents[1])
