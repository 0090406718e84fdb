"""The residents' attractor: the search for it, and its implicit derivatives."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._batching.selective import where_needed
from ..._core.status import NON_FINITE, OK, define, first_failure
from ..._core.tracing import frozen, select, tolerance
from ..._solve.eigen import leading_eigenvalue
from ..._solve.implicit import implicit_root
from ..._solve.positive import Settled, settle
from ...dynamics._cycles.approach import approach
from ...dynamics._cycles.period_map import PeriodMap, base_period
from ...dynamics._cycles.shooting import CHUNK, differentiable_cycle
from ...dynamics._model import System
from .._model import EvolutionaryModel, Evolving
from .._view import layout_of, run_of
from .certificate import certified
from .ecology import Ecology, classes_of, may_conserve, mutant_matrices, system_of
from .estimates import estimate
from .long_run import block_means, survey

EXTINCT = define(
    30, "extinct", "The resident dies out, so there is no selection on it; change its trait or the parameters."
)
UNSTABLE_RESIDENT = define(
    31,
    "unstable_resident",
    "The resident's equilibrium is not stable, so the resident probably cycles; pass cycles=True to follow it.",
)
NO_EQUILIBRIUM = define(
    32,
    "no_equilibrium",
    "No resident equilibrium was found; pass cycles=True to follow the dynamics, or give initial() a better guess.",
)
NEUTRAL_RESIDENT = define(
    48,
    "neutral_resident",
    "The resident's equilibrium neither attracts nor repels, to within rounding, as on a line of equilibria; pass "
    "cycles=True to follow the dynamics. In 32-bit mode, set JAX_ENABLE_X64=1.",
)
RUN_FAILED = define(
    38, "run_failed", "A block of the run gave NaN or ran out of steps; use more blocks, and look with jd.simulate."
)
GUILD_EXTINCT = define(
    55,
    "guild_extinct",
    "A guild dies out, so there is no selection on it. jd.resident shows which; change the traits or the parameters.",
)
CHAOTIC = define(
    56, "chaotic", "The resident is chaotic as well as random; pass cycles=True to search among such residents."
)

KINDS = ("equilibrium", "cycle", "extinct", "unknown", "fluctuating")
_MOST_CLASSES_CYCLING = 300  # the Jacobian of a period map takes memory as the cube of the classes


class Attractor(eqx.Module):
    """The flat state of an equilibrium or, if `cycling`, the start of a cycle.

    `neutral` says that it is one of a family. Conserved totals are those of `anchor`, or of `default_anchor` if
    that is all zeros. The code for cycles is compiled only if `may_cycle`, and that for totals also if `may_conserve`.

    For residents that are `fluctuating` over a long run, `y` is their mean state, and `cycling` says that they are
    chaotic: see `estimates`.
    """

    y: Float[Array, " n"]
    period: Float[Array, ""]
    cycling: Bool[Array, ""]
    neutral: Bool[Array, ""]
    extinct: Bool[Array, ""]
    code: Int[Array, ""]
    anchor: Float[Array, " n"]
    may_cycle: bool = eqx.field(static=True)
    may_conserve: bool = eqx.field(static=True, default=False)
    fluctuating: bool = eqx.field(static=True, default=False)

    @property
    def holds_totals(self) -> bool:
        """Whether conserved totals are looked for."""
        return self.may_cycle or self.may_conserve

    @property
    def failure(self) -> Int[Array, ""]:
        """The status for verbs that need a living resident."""
        return jnp.where((self.code == OK) & self.extinct, EXTINCT, self.code)

    @property
    def needs_dynamics(self) -> Bool[Array, ""]:
        """Whether the search would have gone on, had cycles been allowed."""
        return (self.code != OK) & (not self.may_cycle)

    @property
    def kind(self) -> Int[Array, ""]:
        """An index into `KINDS`."""
        return jnp.where(
            self.code != OK, 3, jnp.where(self.extinct, 2, 4 if self.fluctuating else self.cycling.astype(jnp.int32))
        )


def starting_at(y: Float[Array, " n"], *, cycles: bool) -> Attractor:
    """A seed for `find`. All zeros stand for the model's own initial guess."""
    no = jnp.array(False)
    return Attractor(y, jnp.zeros(()), no, no, no, jnp.int32(OK), jnp.zeros(y.shape), cycles)


def cold_seed(model: Evolving, traits: Float[Array, "morph *trait"], *, cycles: bool) -> Attractor:
    """The seed that makes `find` start from `model.initial`."""
    if not isinstance(model, EvolutionaryModel):
        return starting_at(jnp.zeros(0), cycles=False)
    system = system_of(model, traits)
    if run_of(model) is not None:
        return dataclasses.replace(starting_at(jnp.zeros(system.start.shape), cycles=cycles), fluctuating=True)
    cycles = cycles and (model.period is not None or classes_of(system) <= _MOST_CLASSES_CYCLING)
    seed = starting_at(jnp.zeros(system.start.shape), cycles=cycles)
    return dataclasses.replace(seed, may_conserve=model.period is None and may_conserve(model))


def find(
    model: Evolving, traits: Float[Array, "morph *trait"], seed: Attractor, *, follow: bool = False, quick: Any = None
) -> Attractor:
    """The attractor that no absent species can invade. It carries no derivatives: see `differentiable`.

    A quick search for a stable equilibrium comes first. Where that fails, the seed cycles, or `follow` asks for it,
    and if `seed.may_cycle`, the dynamics are followed from the seed, unless the traced flag `quick` forbids it.
    """
    if not isinstance(model, EvolutionaryModel):
        return seed
    system, seed = frozen((system_of(model, traits), seed))
    if (run := run_of(model)) is not None:
        y, chaotic, finite = survey(*frozen((model, traits)), seed.anchor)
        code = first_failure((~finite, RUN_FAILED), (chaotic & run.smooth & (not seed.may_cycle), CHAOTIC))
        return dataclasses.replace(
            seed, y=y, cycling=chaotic, code=code, extinct=jnp.all(system.state(y).densities == 0)
        )
    system.check_period()
    if system.start.size == 0:
        forced = jnp.array(model.period is not None)
        return dataclasses.replace(
            seed, period=forced * base_period(system.model), cycling=forced, extinct=~seed.extinct
        )
    ecology = Ecology.of(system, seed.anchor, hold=seed.holds_totals, smooth=False)
    warm, typical = jnp.any(seed.y > 0), ecology.typical
    start = jnp.where(warm, _lifted(ecology, seed.y), typical)

    found, unresolved = seed, jnp.array(True)
    if model.period is None and not (follow and seed.may_cycle):
        end = _rest(ecology, start, damping=jnp.where(warm & (not follow), 1e-4, 0.3 if follow else 0.1))
        lost = ~end.converged
        if (
            system.like.others is None and layout_of(model) is None
        ):  # with no other species to blame, a start that grows should not die out
            lost |= jnp.all(end.y == 0) & _grows(system, start)
        code = first_failure(
            (~end.finite, NON_FINITE),
            (lost, NO_EQUILIBRIUM),
            (end.neutral, NEUTRAL_RESIDENT),
            (~end.stable, UNSTABLE_RESIDENT),
        )
        no = jnp.array(False)
        found = dataclasses.replace(seed, y=end.y, period=jnp.zeros(()), cycling=no, neutral=no, code=code)
        unresolved = (code != OK) | seed.cycling
        unresolved = unresolved if quick is None else unresolved & ~quick
    if seed.may_cycle:
        found = select(unresolved, where_needed(unresolved, _followed, ecology, seed, start, chunk=CHUNK), found)
    return dataclasses.replace(found, extinct=jnp.all(system.state(found.y).densities == 0))


def _lifted(ecology: Ecology, y: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(y > 0, y, tolerance(1e-9) * ecology.typical)


def _rest(ecology: Ecology, y: Float[Array, " n"], **damping: Any) -> Settled:
    discrete = ecology.system.model.discrete
    return certified(ecology, settle(ecology.linearised, y, ecology.typical, discrete=discrete, **damping))


def _grows(system: System, y: Float[Array, " n"]) -> Bool[Array, ""]:
    rates = jax.vmap(leading_eigenvalue)(mutant_matrices(system, system.like.traits, 0.0, y)) - system.model.discrete
    return jnp.sum(rates * system.state(y).densities.T) > 0


def _followed(ecology: Ecology, seed: Attractor, start: Float[Array, " n"]) -> Attractor:
    assert ecology.totals is not None
    start = jnp.where((ecology.totals.count > 0) & jnp.all(seed.y == 0), _lifted(ecology, ecology.anchor), start)
    start = ecology.totals.matched(start, ecology.anchor)
    anchored = System(ecology.system.model, ecology.system.state(ecology.anchor))
    period_map = PeriodMap.seeing(anchored, start[None], logs=True)
    fate = approach(period_map, ecology.totals, start, lambda y: _rest(ecology, y, least_damping=tolerance(1e-9)))
    return dataclasses.replace(
        seed, y=fate.y, period=fate.period, cycling=fate.cycling, neutral=fate.neutral, code=fate.code
    )


def differentiable(
    model: Evolving, traits: Float[Array, "morph *trait"], found: Attractor, anchor: Float[Array, " n"] | None = None
) -> Attractor:
    """What `find` found, as a function of the traits, the parameters, and `anchor` if that is given again."""
    if not isinstance(model, EvolutionaryModel):
        return found
    system, found = system_of(model, traits), frozen(found)
    if found.fluctuating:  # fitness makes a run of its own, with its derivatives
        return found
    if found.y.size == 0:
        return dataclasses.replace(found, period=found.cycling * base_period(model))
    ecology = Ecology.of(system, found.anchor if anchor is None else anchor, hold=found.holds_totals, smooth=True)
    y, period, anchor = found.y, found.period, ecology.anchor
    if model.period is None:
        held, jacobian = (y == 0) | found.cycling | (found.code != OK), None
        if ecology.has_many_classes:
            at, identity = jnp.where(held, tolerance(1e-30) * ecology.typical, y), jnp.eye(len(y))
            jacobian = frozen(ecology).linearised(at)[1] / at - model.discrete * identity
            jacobian = jnp.where(held | held[:, None], identity, jacobian)
        y = implicit_root(_imbalance, y, (ecology, held), jacobian=jacobian)
    if found.may_cycle:
        on_cycle = differentiable_cycle(
            PeriodMap.of_densities(System(model, system.state(anchor))),
            found.y,
            found.period,
            needed=found.cycling,
            neutral=found.neutral,
        )
        y, period = select(found.cycling, on_cycle, (y, period))
    return dataclasses.replace(found, y=y, period=period)


def with_mean_state(model: Evolving, traits: Float[Array, "morph *trait"], on: Attractor) -> Attractor:
    """What `differentiable` gave, with derivatives also for the mean state of residents that fluctuate."""
    if not on.fluctuating:
        return on
    mean = estimate(_means, model, traits, on.cycling, on.may_cycle, on.anchor)
    return dataclasses.replace(on, y=jnp.where(on.y == 0, 0.0, jnp.maximum(mean, 0.01 * on.y)))


def _means(model: Any, traits: Array, anchor: Array) -> Float[Array, "block n"]:
    return block_means(model, traits, anchor)[0]


def living_failure(model: Evolving, traits: Float[Array, "morph *trait"], on: Attractor) -> Int[Array, ""]:
    """The status for verbs that need a living resident in each guild that has morphs."""
    if (layout := layout_of(model)) is None:
        return on.failure
    densities = system_of(model, traits).state(on.y).densities  # pyright: ignore[reportArgumentType]
    dead = [False, *(jnp.all(densities[its.rows] == 0) for its in layout.stretches if its.morphs)]
    return first_failure((on.code != OK, on.code), (jnp.any(jnp.array(dead)), GUILD_EXTINCT))


def _imbalance(y: Float[Array, " n"], args: tuple[Ecology, Bool[Array, " n"]]) -> Float[Array, " n"]:
    """Its derivatives are zero along the equilibrium. Absent entries are `held`, as is all that is no equilibrium."""
    ecology, held = args
    free = jnp.where(held, frozen(y), y)
    return jnp.where(held, y, ecology(free) - ecology.system.model.discrete * free)
