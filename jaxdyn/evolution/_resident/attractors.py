"""The residents' attractor, with a class for each kind.

Each class knows how it is searched for, its implicit derivatives, the fitness of mutants on it, and its own accuracy.
`cold_seed` chooses the class; code elsewhere does not ask which it was.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import (
    CHAOTIC,
    EXTINCT,
    GUILD_EXTINCT,
    NEUTRAL_RESIDENT,
    NO_EQUILIBRIUM,
    NON_FINITE,
    OK,
    RUN_FAILED,
    UNSTABLE_RESIDENT,
)
from ..._core.status import first_failure
from ..._jax.selective import smoothly_where_needed, where_needed
from ..._jax.tracing import frozen, select, tolerance
from ..._solve.eigen import leading_eigenvalue
from ..._solve.linear import generic_direction
from ...dynamics._cycles.approach import approach
from ...dynamics._cycles.period_map import PeriodMap, base_period
from ...dynamics._cycles.shooting import CHUNK, differentiable_cycle
from ...dynamics._periodic import generic_state
from .._calling import Cycles
from .._ecology import Ecology, ResidentSystem, Traits
from .._model import given_fitness
from .carrying import floquet_exponents, mean_totals
from .equilibrium import MANY_CLASSES, EquilibriumProblem, may_conserve
from .long_run import block_means, block_rates, estimate, jackknife, leaving_out, survey

KINDS = ("equilibrium", "cycle", "extinct", "unknown", "fluctuating")
_EQUILIBRIUM, _CYCLE, _EXTINCT, _UNKNOWN, _FLUCTUATING = range(len(KINDS))

_MOST_CLASSES_CYCLING = 300  # the Jacobian of a period map takes memory as the cube of the classes
_MANY_MUTANTS = 200  # enough to fill the vector units by themselves


class Accuracy(NamedTuple):
    """The relative errors of what is computed on an attractor, in 64-bit arithmetic."""

    location: Any  # of a singular point, as a fraction of the range
    gradient: Any  # beside a typical rate: a smaller gradient has vanished
    weak_selection: Any  # beside the strongest selection: any weaker may be only rounding
    curvature: Any  # of a second derivative of fitness, beside a typical rate
    # The slope is the curvature plus the residents' feedback. Under a narrow kernel both are huge, but they are taken
    # on the same attractor, so that where they cancel only this fraction of the curvature is left as error.
    cancellation: Any
    integration: Any  # what the integrator adds to the error of a gradient


_SOLVED = Accuracy(1e-12, 1e-12, 1e-10, 1e-9, 1e-14, 0.0)
_INTEGRATED = Accuracy(1e-9, 1e-8, 1e-7, 1e-7, 1e-11, 1e-9)


class Guess(NamedTuple):
    """What a search takes over from an earlier one, whichever kind of attractor that found."""

    y: Float[Array, " n"]
    anchor: Float[Array, " n"]
    on_cycle: Bool[Array, ""]
    code: Int[Array, ""]


class Attractor(eqx.Module):
    """What the residents settle on, or the seed of a search for it.

    `y` is a flat state; in a seed, all zeros stand for the model's own `initial`. Conserved totals are those of
    `anchor`, or of the default if that is all zeros. `period` is 0 unless the residents cycle.
    """

    y: Float[Array, " n"]
    anchor: Float[Array, " n"]
    period: Float[Array, ""]
    extinct: Bool[Array, ""]
    code: Int[Array, ""]

    @abc.abstractmethod
    def find(self, ecology: Ecology, traits: Traits, *, follow: bool = False, quick: Any = None) -> Self:
        """Search from this seed for the attractor that no absent species can invade. It carries no derivatives.

        With `follow`, it is the one that the dynamics reach from the seed. The traced flag `quick` allows only the
        search for an equilibrium.
        """

    @abc.abstractmethod
    def fitness(
        self, ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Traits
    ) -> Float[Array, " mutant"]:
        """The invasion fitness of each mutant of the guild in focus, among the residents `traits`."""

    def differentiable(self, ecology: Ecology, traits: Traits, anchor: Float[Array, " n"] | None = None) -> Self:
        """What `find` found, ready for derivatives of fitness in the traits, the parameters and a given `anchor`."""
        return frozen(self)

    def with_mean_state(self, ecology: Ecology, traits: Traits) -> Self:
        """What `differentiable` gave, with derivatives of `y` even where fitness does not need them."""
        return self

    def abundance(self, ecology: Ecology, traits: Traits) -> Float[Array, " morph"]:
        """The total density of each morph, averaged over time."""
        return ecology.system(traits).morph_totals(self.y)

    def with_stderr(self, statistic: Callable[[Ecology], Any], ecology: Ecology) -> tuple[Any, Any]:
        """`statistic(ecology)`, and its standard error, which is None unless fitness is estimated."""
        return statistic(ecology), None

    def signature(self, ecology: Ecology, traits: Traits) -> Float[Array, "3 n"] | None:
        """Numbers that change whenever the attractor may, or None if users are never given it as a `Resident`."""
        return None

    def differs_from(self, other: "Attractor") -> Bool[Array, " node"]:
        """For a batch, whether the `other` is a stable equilibrium that is not this attractor."""
        apart = self.is_cycle | jnp.any(jnp.abs(self.y - other.y) > 0.02 * (self.y + other.y), axis=1)
        return (self.code == OK) & (other.code == OK) & ~(self.extinct & other.extinct) & apart

    def without_interpolation(self) -> Self | None:
        """The attractor whose fitness comes from a run at the residents' own traits, or None if it is exact already."""
        return None

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields."""
        return dataclasses.replace(self, **changes)

    def with_status(self, code: Int[Array, ""]) -> Self:
        """A copy with the status of the result that holds it."""
        return self.replace(code=code)

    def starting_from(self, guess: Guess | None) -> Self:
        """This seed, moved to the state of an earlier search if there is one of the same size."""
        if guess is None or guess.y.shape != self.y.shape:
            return self
        return self.replace(y=guess.y, anchor=guess.anchor)

    @property
    def guess(self) -> Guess:
        """Where a later search is to start."""
        return Guess(self.y, self.anchor, self.is_cycle, self.code)

    def guess_after_invasion(self, y: np.ndarray, invader: np.ndarray, donor: np.ndarray) -> Guess:
        """`guess` in the state `y`, where the entries `invader` are to grow. `donor` marks a morph of its guild."""
        return self.guess._replace(y=y)

    @property
    def _nowhere(self) -> Bool[Array, ""]:
        """False for each attractor of a batch. It comes from NumPy, as JAX would compile even this outside `jit`."""
        return jax.device_put(np.zeros(self.code.shape, bool))

    @property
    def holds_totals(self) -> bool:
        """Whether conserved totals are looked for."""
        return False

    @property
    def is_cycle(self) -> Bool[Array, ""]:
        """Whether the residents are on a cycle."""
        return self._nowhere

    @property
    def is_integrated(self) -> Bool[Array, ""]:
        """Whether the attractor is a cycle or chaos: it is less accurate, and `y` is not smooth in the traits."""
        return self.is_cycle

    @property
    def accuracy(self) -> Accuracy:
        """The errors of what is computed on this attractor, in the working precision."""
        pairs = zip(_INTEGRATED, _SOLVED, strict=True)
        return Accuracy(*(jnp.where(self.is_integrated, tolerance(rough), tolerance(fine)) for rough, fine in pairs))

    @property
    def needs_retry(self) -> Bool[Array, ""]:
        """Whether the search failed where one that is slower to compile might not."""
        return self._nowhere

    @property
    def kind(self) -> Int[Array, ""]:
        """An index into `KINDS`."""
        return jnp.where(self.code != OK, _UNKNOWN, jnp.where(self.extinct, _EXTINCT, self._living_kind))

    @property
    def _living_kind(self) -> ArrayLike:
        return jnp.where(self.is_cycle, _CYCLE, _EQUILIBRIUM).astype(jnp.int32)

    @property
    def failure(self) -> Int[Array, ""]:
        """The status for functions that need a living resident."""
        return jnp.where((self.code == OK) & self.extinct, EXTINCT, self.code)

    def guild_failure(self, ecology: Ecology, traits: Traits) -> Int[Array, ""]:
        """The status for functions that need a living resident in each guild that has morphs."""
        if not ecology.has_guilds:
            return self.failure
        densities = ecology.community(traits, self.y).densities
        stretches = ecology.layout.stretches_of(len(traits))
        dead = [False, *(jnp.all(densities[stretch.rows] == 0) for stretch in stretches if stretch.morphs)]
        return first_failure((self.code != OK, self.code), (jnp.any(jnp.array(dead)), GUILD_EXTINCT))

    def living(self, ecology: Ecology, x: Float[Array, "morph axis"]) -> Bool[Array, " morph"]:
        """Which morphs have not died out."""
        densities = ecology.community(ecology.as_traits(x), self.y).densities
        return jnp.any(densities.reshape(len(x), -1) > 0, axis=1)


class Given(Attractor):
    """The residents of a `FitnessModel`, which need no search: the model gives the fitness among them."""

    def find(self, ecology: Ecology, traits: Traits, *, follow: bool = False, quick: Any = None) -> Self:
        return self

    def fitness(
        self, ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Traits
    ) -> Float[Array, " mutant"]:
        return jax.vmap(lambda mutant: given_fitness(ecology.model, mutant, traits))(mutants)

    def abundance(self, ecology: Ecology, traits: Traits) -> Float[Array, " morph"]:
        return jnp.ones(len(traits))


class Settling(Attractor):
    """An attractor that is solved for, as opposed to given or estimated."""

    def signature(self, ecology: Ecology, traits: Traits) -> Float[Array, "3 n"]:
        """The relative rates at a state near the attractor, the source of the totals, and a checksum.

        Rates at one state say too little about a whole cycle, so for a cycle the checksum is of all the parameters.
        """
        ecology, traits, on = frozen((ecology, traits, self))
        system, y = ecology.system(traits), generic_state(on.y)
        parameters = ravel_pytree(eqx.filter(ecology.model, eqx.is_inexact_array))[0].astype(float)
        weights = 2 + generic_direction(len(parameters))
        checksum = jnp.sum(jnp.cbrt(parameters) * weights, where=jnp.isfinite(parameters))
        anchor = jnp.where(jnp.any(on.anchor != 0), on.anchor, system.start) * on.holds_totals
        numbers = jnp.stack([system(0.0, y) / y, anchor, jnp.full(y.shape, on.is_cycle * checksum)])
        return jnp.where(jnp.isfinite(numbers), numbers, 0.0)

    def _problem(self, system: ResidentSystem, anchor: Array | None = None, *, smooth: bool) -> EquilibriumProblem:
        anchor = self.anchor if anchor is None else anchor
        return EquilibriumProblem.of(system, anchor, hold=self.holds_totals, smooth=smooth)

    def _first_state(self, problem: EquilibriumProblem) -> Float[Array, " n"]:
        """Where a search from this seed starts."""
        return jnp.where(jnp.any(self.y > 0), problem.with_traces(self.y), problem.typical)

    def _at_equilibrium(self, problem: EquilibriumProblem, *, follow: bool) -> Self:
        """The quick search from this seed, which finds only a stable equilibrium."""
        system, start = problem.system, self._first_state(problem)
        damping = 0.3 if follow else jnp.where(jnp.any(self.y > 0), 1e-4, 0.1)
        end = problem.solve(start, damping=jnp.asarray(damping))
        lost = ~end.converged
        if system.like.others is None and not system.ecology.has_guilds:
            # With no other species to blame, a start that grows should not die out.
            lost |= jnp.all(end.y == 0) & _grows(system, start)
        code = first_failure(
            (~end.finite, NON_FINITE),
            (lost, NO_EQUILIBRIUM),
            (end.neutral, NEUTRAL_RESIDENT),
            (~end.stable, UNSTABLE_RESIDENT),
        )
        return self.replace(y=end.y, period=jnp.zeros(()), code=code)

    def _noting_extinction(self, system: ResidentSystem) -> Self:
        return self.replace(extinct=jnp.all(system.state(self.y).densities == 0))


class StableEquilibrium(Settling):
    """Residents for which only an equilibrium is looked for, so that the code for cycles is not compiled."""

    may_conserve: bool = eqx.field(static=True)

    @property
    def holds_totals(self) -> bool:
        return self.may_conserve

    def find(self, ecology: Ecology, traits: Traits, *, follow: bool = False, quick: Any = None) -> Self:
        system, seed = frozen((ecology.system(traits), self))
        system.check_period()
        if system.start.size == 0:
            return seed._noting_extinction(system)
        return seed._at_equilibrium(seed._problem(system, smooth=False), follow=follow)._noting_extinction(system)

    def differentiable(self, ecology: Ecology, traits: Traits, anchor: Float[Array, " n"] | None = None) -> Self:
        system, found = ecology.system(traits), frozen(self)
        if found.y.size == 0:
            return found
        held = (found.y == 0) | (found.code != OK)
        return found.replace(y=found._problem(system, anchor, smooth=True).differentiable(found.y, held))

    def fitness(
        self, ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Traits
    ) -> Float[Array, " mutant"]:
        system = ecology.system(traits)
        rates = _leading_eigenvalues(system, mutants, self.y)
        return jnp.log(rates) if system.model.discrete else rates

    @property
    def needs_retry(self) -> Bool[Array, ""]:
        return self.code != OK


class EquilibriumOrCycle(Settling):
    """An equilibrium or, if `cycling`, the cycle that starts at `y`. `neutral` says that it is one of a family.

    The kind is traced, so that a batch may hold both. Only the elements that cycle pay for the integration.
    That is by an implicit method if `stiff`. `seemed_stiff` says that the search failed with signs of stiffness.
    """

    cycling: Bool[Array, ""]
    neutral: Bool[Array, ""]
    seemed_stiff: Bool[Array, ""]
    stiff: bool = eqx.field(static=True, default=False)

    def _system(self, ecology: Ecology, traits: Traits) -> ResidentSystem:
        return dataclasses.replace(ecology.system(traits), stiff=self.stiff)

    @property
    def needs_retry(self) -> Bool[Array, ""]:
        return self.seemed_stiff & (not self.stiff)

    @property
    def holds_totals(self) -> bool:
        return True

    def find(self, ecology: Ecology, traits: Traits, *, follow: bool = False, quick: Any = None) -> Self:
        system, seed = frozen((self._system(ecology, traits), self))
        system.check_period()
        if system.start.size == 0:
            forced = jnp.array(ecology.period is not None)
            return seed.replace(period=forced * base_period(system.model), cycling=forced)._noting_extinction(system)
        problem = seed._problem(system, smooth=False)
        found, unresolved = seed, jnp.array(True)
        if ecology.period is None and not follow:
            no = jnp.array(False)
            found = seed._at_equilibrium(problem, follow=False).replace(cycling=no, neutral=no, seemed_stiff=no)
            unresolved = (found.code != OK) | seed.cycling
            if quick is not None:
                unresolved &= ~quick
        followed = where_needed(unresolved, _follow_dynamics, problem, seed, seed._first_state(problem), chunk=CHUNK)
        return select(unresolved, followed, found)._noting_extinction(system)

    def differentiable(self, ecology: Ecology, traits: Traits, anchor: Float[Array, " n"] | None = None) -> Self:
        system, found = self._system(ecology, traits), frozen(self)
        if found.y.size == 0:
            return found.replace(period=found.cycling * base_period(system.model))
        problem, y = found._problem(system, anchor, smooth=True), found.y
        if ecology.period is None:
            y = problem.differentiable(y, held=(y == 0) | found.cycling | (found.code != OK))
        period_map = system.starting_at(problem.anchor).period_map
        on_cycle = differentiable_cycle(period_map, found.y, found.period, needed=found.cycling, neutral=found.neutral)
        y, period = select(found.cycling, on_cycle, (y, found.period))
        return found.replace(y=y, period=period)

    def fitness(
        self, ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Traits
    ) -> Float[Array, " mutant"]:
        system, at_rest = self._system(ecology, traits), jnp.zeros(len(mutants))
        if ecology.period is None:
            at_rest = _leading_eigenvalues(system, mutants, self.y)
            if system.model.discrete:
                at_rest = jnp.log(jnp.where(self.cycling, 1.0, at_rest))
        chunk = CHUNK if len(mutants) < _MANY_MUTANTS else 1
        on_cycle = smoothly_where_needed(
            self.cycling, floquet_exponents, system, mutants, self.y, self.period, chunk=chunk
        )
        return jnp.where(self.cycling, on_cycle, at_rest)

    def abundance(self, ecology: Ecology, traits: Traits) -> Float[Array, " morph"]:
        system = self._system(ecology, traits)
        now = system.morph_totals(self.y)
        mean = smoothly_where_needed(self.cycling, mean_totals, system, self.y, self.period, chunk=CHUNK)
        return jnp.where(self.cycling & (now > 0), mean, now)

    def differs_from(self, other: Attractor) -> Bool[Array, " node"]:
        return super().differs_from(other) & ~self.neutral

    def with_status(self, code: Int[Array, ""]) -> Self:
        return self.replace(code=code, cycling=self.cycling & (code == OK))

    def starting_from(self, guess: Guess | None) -> Self:
        if guess is None or guess.y.shape != self.y.shape:
            return self
        return self.replace(y=guess.y, anchor=guess.anchor, cycling=guess.on_cycle)

    @property
    def is_cycle(self) -> Bool[Array, ""]:
        return self.cycling


class LongRun(Attractor):
    """Residents that never settle, in a random environment or in chaos. `y` is their mean state over a long run.

    Fitness among `chaotic` residents is smooth in their traits only if it is `interpolated`: see `long_run`.
    """

    chaotic: Bool[Array, ""]
    interpolated: bool = eqx.field(static=True)

    def find(self, ecology: Ecology, traits: Traits, *, follow: bool = False, quick: Any = None) -> Self:
        ecology, traits, seed = frozen((ecology, traits, self))
        assert ecology.run is not None
        y, chaotic, finite = survey(ecology, traits, seed.anchor)
        too_rough = chaotic & (ecology.run.smooth and not seed.interpolated)
        code = first_failure((~finite, RUN_FAILED), (too_rough, CHAOTIC))
        return seed.replace(
            y=y, chaotic=chaotic, code=code, extinct=jnp.all(ecology.community(traits, y).densities == 0)
        )

    def fitness(
        self, ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Traits
    ) -> Float[Array, " mutant"]:
        # Each estimate makes a run of its own, with its derivatives, so `differentiable` has nothing to add.
        return estimate(block_rates, ecology, traits, self.chaotic, self.interpolated, self.anchor, mutants)

    def with_mean_state(self, ecology: Ecology, traits: Traits) -> Self:
        mean = estimate(_mean_states, ecology, traits, self.chaotic, self.interpolated, self.anchor)
        return self.replace(y=jnp.where(self.y == 0, 0.0, jnp.maximum(mean, 0.01 * self.y)))

    def with_stderr(self, statistic: Callable[[Ecology], Any], ecology: Ecology) -> tuple[Any, Any]:
        values = leaving_out(statistic, ecology)
        return jax.tree.map(lambda each: jnp.mean(each, axis=0), values), jackknife(values)

    def without_interpolation(self) -> Self | None:
        return self.replace(interpolated=False) if self.interpolated else None

    def guess_after_invasion(self, y: np.ndarray, invader: np.ndarray, donor: np.ndarray) -> Guess:
        # A run starts from its anchor, in which a new morph must have some density.
        y = y.copy()
        if np.any(donor):
            y[invader], y[donor] = 0.01 * y[donor], 0.99 * y[donor]
        return self.guess._replace(y=y, anchor=y)

    @property
    def is_integrated(self) -> Bool[Array, ""]:
        return self.chaotic

    @property
    def needs_retry(self) -> Bool[Array, ""]:
        return (self.code != OK) & (not self.interpolated)

    @property
    def _living_kind(self) -> ArrayLike:
        return _FLUCTUATING


def cold_seed(ecology: Ecology, traits: Traits, *, cycles: Cycles) -> Attractor:
    """The seed for a search from the model's `initial`. Its class is the kind of attractor that is looked for."""
    if not ecology.has_densities:
        return Given(*_unsolved(jnp.zeros(0)))
    system, no = ecology.system(traits), jnp.array(False)
    fields = _unsolved(jnp.zeros(system.start.shape))
    if ecology.run is not None:
        return LongRun(*fields, chaotic=no, interpolated=bool(cycles))
    if ecology.period is not None or (cycles and system.classes <= _MOST_CLASSES_CYCLING):
        return EquilibriumOrCycle(*fields, cycling=no, neutral=no, seemed_stiff=no, stiff=cycles == "stiff")
    return StableEquilibrium(*fields, may_conserve=may_conserve(system.ecology))


def at_equilibrium(ecology: Ecology, y: Float[Array, " n"]) -> Attractor:
    """The attractor at an equilibrium that was solved for elsewhere."""
    return StableEquilibrium(*_unsolved(y), may_conserve=False) if ecology.has_densities else Given(*_unsolved(y))


def on_cycle(y: Float[Array, " n"], period: Float[Array, ""]) -> Attractor:
    """The attractor on a cycle that was solved for elsewhere."""
    no = jnp.array(False)
    return EquilibriumOrCycle(*_unsolved(y), cycling=~no, neutral=no, seemed_stiff=no).replace(period=period)


def _unsolved(y: Float[Array, " n"]) -> tuple[Array, Array, Array, Array, Array]:
    """The fields that all attractors have, in the state `y` and before any search."""
    return y, jnp.zeros(y.shape), jnp.zeros(()), jnp.array(False), jnp.int32(OK)


def _leading_eigenvalues(system: ResidentSystem, mutants: Array, y: Float[Array, " n"]) -> Float[Array, " mutant"]:
    """The leading eigenvalue of each mutant's growth matrix, when the residents' state is `y`."""
    if system.classes > MANY_CLASSES:  # one matrix at a time, to save memory
        return jax.lax.map(lambda mutant: leading_eigenvalue(system.mutant_matrices(mutant[None], 0.0, y)[0]), mutants)
    return jax.vmap(leading_eigenvalue)(system.mutant_matrices(mutants, 0.0, y))


def _grows(system: ResidentSystem, y: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the residents' growth rates in the state `y`, weighted by their densities, are positive on the whole."""
    rates = jax.vmap(leading_eigenvalue)(system.mutant_matrices(system.like.traits, 0.0, y)) - system.model.discrete
    return jnp.sum(rates * system.state(y).densities.T) > 0


def _follow_dynamics(problem: EquilibriumProblem, seed: EquilibriumOrCycle, start: Array) -> Any:
    """Integrate from `start`, with the conserved totals of the anchor, until the residents rest or cycle."""
    totals = problem.totals
    assert totals is not None
    start = jnp.where((totals.count > 0) & jnp.all(seed.y == 0), problem.with_traces(problem.anchor), start)
    start = totals.matched(start, problem.anchor)
    period_map = PeriodMap.seeing(problem.system.starting_at(problem.anchor), start[None], logs=True, stiff=seed.stiff)
    end = approach(period_map, totals, start, lambda y: problem.solve(y, least_damping=tolerance(1e-9)))
    return seed.replace(
        y=end.y, period=end.period, cycling=end.cycling, neutral=end.neutral, seemed_stiff=end.stiff, code=end.code
    )


def _mean_states(ecology: Ecology, traits: Traits, anchor: Array) -> Float[Array, "block n"]:
    """The residents' mean state in each block of a long run."""
    return block_means(ecology, traits, anchor)[0]
