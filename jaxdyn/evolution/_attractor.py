"""The residents' attractor: the search for it, and its implicit derivatives."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..dynamics._approach import approach
from ..dynamics._lap import Lap, base_period
from ..dynamics._model import System
from ..dynamics._shooting import CHUNK, differentiable_cycle
from ..numerics._implicit import implicit_root
from ..numerics._linear import balanced, norm
from ..numerics._positive import Settled, settle
from ..numerics._selective import where_needed
from ..numerics._status import NON_FINITE, OK, define, first_failure
from ..numerics._tracing import frozen, select, tolerance
from ._model import EvolutionaryModel, Evolving, initial_community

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

KINDS = ("equilibrium", "cycle", "extinct", "unknown")


class Attractor(eqx.Module):
    """The flat state of an equilibrium or, if `cycling`, the start of a cycle.

    `neutral` says that a total is conserved, or that a direction is otherwise neutral. Unless `may_cycle`, the code
    for cycles is not compiled.
    """

    y: Float[Array, " n"]
    period: Float[Array, ""]
    cycling: Bool[Array, ""]
    neutral: Bool[Array, ""]
    extinct: Bool[Array, ""]
    code: Int[Array, ""]
    may_cycle: bool = eqx.field(static=True)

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
        return jnp.where(self.code != OK, 3, jnp.where(self.extinct, 2, self.cycling.astype(jnp.int32)))


def system_of(model: EvolutionaryModel, traits: Float[Array, "morph *trait"]) -> System:
    """The ecological dynamics of these morphs."""
    return System(model, initial_community(model, traits))


def starting_at(y: Float[Array, " n"], *, cycles: bool) -> Attractor:
    """A seed for `find`. All zeros stand for the model's own initial guess."""
    no = jnp.array(False)
    return Attractor(y, jnp.zeros(()), no, no, no, jnp.int32(OK), cycles)


def cold_seed(model: Evolving, traits: Float[Array, "morph *trait"], *, cycles: bool) -> Attractor:
    """The seed that makes `find` start from `model.initial`."""
    if not isinstance(model, EvolutionaryModel):
        return starting_at(jnp.zeros(0), cycles=False)
    return starting_at(jnp.zeros(system_of(model, traits).start.shape), cycles=cycles)


def find(model: Evolving, traits: Float[Array, "morph *trait"], seed: Attractor, *, follow: bool = False) -> Attractor:
    """The attractor that no absent species can invade. It carries no derivatives: see `differentiable`.

    A quick search for a stable equilibrium comes first. Where that fails, the seed cycles, or `follow` asks for it,
    and if `seed.may_cycle`, the dynamics are followed from the seed.
    """
    if not isinstance(model, EvolutionaryModel):
        return seed
    system, seed = frozen((system_of(model, traits), seed))
    system.check_period()
    guess = system.start
    if guess.size == 0:
        forced = jnp.array(model.period is not None)
        return dataclasses.replace(
            seed, period=forced * base_period(system.model), cycling=forced, extinct=~seed.extinct
        )
    typical = jnp.where(guess > 0, guess, jnp.where(jnp.any(guess > 0), 0.01 * jnp.max(guess), 1.0))
    warm = jnp.any(seed.y > 0)
    start = jnp.where(warm, jnp.where(seed.y > 0, seed.y, tolerance(1e-9) * typical), typical)

    found, unresolved = seed, jnp.array(True)
    if model.period is None and not (follow and seed.may_cycle):
        damping = jnp.where(warm & (not follow), 1e-4, 0.3 if follow else 0.1)
        end = settle(lambda y: system(0.0, y), start, typical, discrete=model.discrete, damping=damping)
        lost = ~end.converged
        if system.like.others is None:  # with no other species to blame, a start that grows should not die out
            lost |= jnp.all(end.y == 0) & (jnp.sum(system.drift(start)) > 0)
        code = first_failure((~end.finite, NON_FINITE), (lost, NO_EQUILIBRIUM), (~end.stable, UNSTABLE_RESIDENT))
        found = dataclasses.replace(starting_at(end.y, cycles=seed.may_cycle), code=code)
        unresolved = (code != OK) | seed.cycling
    if seed.may_cycle:
        found = select(unresolved, where_needed(unresolved, _followed, system, start, typical, chunk=CHUNK), found)
    return dataclasses.replace(found, extinct=jnp.all(system.state(found.y).densities == 0))


def _followed(system: System, start: Float[Array, " n"], typical: Float[Array, " n"]) -> Attractor:
    def rest(y: Array) -> Settled:
        return settle(
            lambda y: system(0.0, y), y, typical, discrete=system.model.discrete, least_damping=tolerance(1e-9)
        )

    fate = approach(system, start, rest, logs=True)
    return Attractor(fate.y, fate.period, fate.cycling, fate.neutral, jnp.array(False), fate.code, True)


def differentiable(
    model: Evolving, traits: Float[Array, "morph *trait"], found: Attractor, anchor: Float[Array, " n"] | None = None
) -> Attractor:
    """What `find` found, as a function of the traits and parameters. Conserved totals follow `anchor` or `initial`."""
    if not isinstance(model, EvolutionaryModel):
        return found
    system, found = system_of(model, traits), frozen(found)
    if found.y.size == 0:
        return dataclasses.replace(found, period=found.cycling * base_period(model))
    anchor = system.start if anchor is None else anchor
    y, period = found.y, found.period
    if model.period is None:
        y = implicit_root(_imbalance, found.y, (system, found, anchor))
    if found.may_cycle:
        on_cycle = differentiable_cycle(
            Lap.of_densities(system), found.y, found.period, needed=found.cycling, neutral=found.neutral, anchor=anchor
        )
        y, period = select(found.cycling, on_cycle, (y, period))
    return dataclasses.replace(found, y=y, period=period)


def _imbalance(y: Float[Array, " n"], args: tuple[System, Attractor, Float[Array, " n"]]) -> Float[Array, " n"]:
    """Zero at the equilibrium. Absent entries are held at zero, and so is everything that is not an equilibrium."""
    system, found, anchor = args
    drift = system.drift(y)
    if found.may_cycle:  # only the followed dynamics accept a neutral direction; a slight leak to `anchor` fixes it
        rate = norm(balanced(frozen(jax.jacfwd(frozen(system).drift)(found.y))))
        drift = drift - found.neutral * tolerance(1e-8) * rate * (y - found.y - (anchor - frozen(anchor)))
    return jnp.where((found.y == 0) | found.cycling | (found.code != OK), y - found.y, drift)
