"""A run of the canonical equation in which no morph is added, as a result."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.compiling import compiled
from ..._core.status import OK, Status, mask
from ..._core.tracing import frozen
from .._calling import Cycles, tier_of
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._scale import is_logarithmic
from .canonical import Run, Start, run_canonical
from .history import EVENTS, Evolution, Log
from .stepping import FAILED, LOST, STOPPED, Policy


def _tier(ecology: Ecology, start: Start, *args: Any) -> Any:
    """A run with few traits, on equilibria, is too brief to be worth optimising."""
    tier = tier_of(ecology, args[-1])
    return "scalars" if tier == "none" and start.x.size > 8 else tier


@compiled(_tier)
def segment(
    ecology: Ecology, start: Start, ts: Float[Array, " time"], covariance: Array, policy: Policy, cycles: Cycles
) -> tuple[tuple[Evolution, Attractor], Bool[Array, ""]]:
    """The result and the last attractor, and whether allowing cycles could change them."""
    run = run_canonical(ecology, start, ts, covariance, policy, cycles)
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


def _log(ecology: Ecology, run: Run, origin: Array, present: Array) -> Log:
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
