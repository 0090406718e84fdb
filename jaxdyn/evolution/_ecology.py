"""The `Ecology`: all that the evolutionary solvers know of a user's model.

Each public function makes one at its top, with `ecology_of`. Below that there is one array of morphs, whether the model
has one guild or several, and nothing asks for the model's class.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from .._jax.tracing import as_floats, frozen
from ..dynamics._cycles.period_map import PeriodMap
from ..dynamics._forcing import pulses_of
from ..dynamics._model import Model, System
from ..dynamics._periodic import breaks_period
from ._community import Community, gathered, part
from ._guild import Guild, by_guild, guilds_of, title, trait_range, within_bounds
from ._layout import Layout, SeveralGuilds, Stretch
from ._model import (
    Ecological,
    after_pulse,
    community_rates,
    environment_of,
    first_draw,
    given_fitness,
    growth_matrices,
    initial_community,
    pulse_matrices,
)

Traits = Float[Array, "morph *trait"]


class RunSettings(eqx.Module):
    """Fitness is the mean growth rate over a run of this `duration`, which is cut into `blocks` with these `weights`.

    `key` is None unless the environment is random. A search needs estimates that are `smooth` in the resident's trait.
    `drawn` holds the present conditions, once the run has begun.
    """

    key: UInt32[Array, " word"] | None
    duration: Float[Array, ""]
    generator: str | None = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    blocks: int = eqx.field(static=True)
    weights: Float[Array, " block"] | None = None
    drawn: tuple[Any, ...] = ()

    @property
    def random_key(self) -> PRNGKeyArray:
        """The key of the draws."""
        assert self.key is not None
        return jax.random.wrap_key_data(self.key, impl=self.generator)


class Ecology(eqx.Module):
    """A user's `model`, whose morphs lie in one array by the `layout`.

    Mutants belong to the guild in `focus`; the only guild of a model has the name None. `run` is None unless fitness
    is estimated by a long run.
    """

    model: Any
    layout: Layout = eqx.field(static=True)
    focus: str | None = eqx.field(static=True, default=None)
    run: RunSettings | None = None

    has_densities: ClassVar[bool]

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields."""
        return dataclasses.replace(self, **changes)

    @property
    def has_guilds(self) -> bool:
        """Whether traits are given and shown as dicts by guild."""
        return isinstance(self.layout, SeveralGuilds)

    @property
    def guilds(self) -> dict[str | None, Guild]:
        """The guilds whose morphs are in the array."""
        return guilds_of(self.model)

    @property
    def guild(self) -> Guild:
        """The guild of the mutants."""
        return self.guilds[self.focus]

    def focused_on(self, name: str | None) -> Self:
        """The ecology in which mutants belong to this guild."""
        return self if name == self.focus else self.replace(focus=name)

    def each_guild(self, traits: Any, *, lead: int = 0) -> list[tuple[Self, Any]]:
        """For each guild, the ecology focused on it, and its rows of `traits`, which lie along the axis `lead`."""
        rows = self.layout.split(traits, lead=lead)
        return [(self.focused_on(name), rows if name is None else rows[name]) for name in self.layout.names]

    def as_traits(self, x: Float[Array, "morph axis"]) -> Traits:
        """Rows over the axes in the shape that the model takes, which for a scalar trait has no axis."""
        return x.reshape(len(x), *self.layout.shape)

    def joined(self, traits: Any) -> Traits:
        """The rows of all the guilds, as one array."""
        return as_floats(self.layout.joined(traits), "traits")

    def within_bounds(self, traits: Any) -> Bool[Array, ""]:
        """Whether each morph's trait is within the bounds of its guild."""
        return jnp.all(jnp.array([within_bounds(focused.guild, rows) for focused, rows in self.each_guild(traits)]))

    def with_weights(self, weights: Float[Array, " block"] | None) -> Self:
        """The ecology with these weights for the blocks of its long run."""
        assert self.run is not None
        return self.replace(run=dataclasses.replace(self.run, weights=weights))

    def to_model(self, community: Community) -> Community:
        """A community of the solvers, as the user's model has it."""
        return self.layout.split_community(community)

    @property
    @abc.abstractmethod
    def period(self) -> Any:
        """The period of the forcing, or None."""

    @abc.abstractmethod
    def system(self, traits: Traits) -> "ResidentSystem":
        """The ecological dynamics of these morphs."""

    @abc.abstractmethod
    def initial_state(self, traits: Traits) -> Float[Array, " n"]:
        """The flat state of the model's `initial`."""

    @abc.abstractmethod
    def community(self, traits: Traits, y: Float[Array, " n"]) -> Community:
        """The community of these morphs in the flat state `y`."""

    @abc.abstractmethod
    def flat_state(self, community: Community) -> Float[Array, " n"]:
        """The flat state of a community in the form of the user's model."""

    @abc.abstractmethod
    def state_names(self, traits: Traits) -> tuple[str, ...]:
        """A name for each entry of the flat state."""

    @abc.abstractmethod
    def state_size(self) -> int:
        """The length of the flat state with one morph in each guild."""

    @abc.abstractmethod
    def typical_rate(self, traits: Traits, y: Float[Array, " n"]) -> Float[Array, ""]:
        """A typical size of the terms of fitness, which sets its rounding errors."""

    @abc.abstractmethod
    def terms_of_fitness(self, mutant: Float[Array, "*trait"], traits: Traits) -> Any:
        """All that the user's code computes from a mutant's trait, so that it can be traced and examined."""

    @abc.abstractmethod
    def breaks_period(self) -> Bool[Array, ""] | bool:
        """Whether the equations fail to repeat with the `period` that the model declares."""

    @abc.abstractmethod
    def with_only(self, present: Bool[Array, " morph"]) -> Self:
        """The ecology in which only the morphs that are `present` count."""


class GivenEcology(Ecology):
    """That of a `FitnessModel`. Its state is empty, and each morph has density 1."""

    has_densities: ClassVar[bool] = False

    @property
    def period(self) -> None:
        return None

    def system(self, traits: Traits) -> "ResidentSystem":
        raise ValueError(f"{title(self.model)} is a FitnessModel, which has no ecological dynamics.")

    def initial_state(self, traits: Traits) -> Float[Array, " n"]:
        return jnp.zeros(0)

    def community(self, traits: Traits, y: Float[Array, " n"]) -> Community:
        return Community(traits, jnp.ones(len(traits)))

    def flat_state(self, community: Community) -> Float[Array, " n"]:
        return jnp.zeros(0)

    def state_names(self, traits: Traits) -> tuple[str, ...]:
        return ()

    def state_size(self) -> int:
        return 0

    def typical_rate(self, traits: Traits, y: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.ones(())

    def terms_of_fitness(self, mutant: Float[Array, "*trait"], traits: Traits) -> Any:
        return given_fitness(self.model, mutant, traits)

    def breaks_period(self) -> bool:
        return False

    def with_only(self, present: Bool[Array, " morph"]) -> Self:
        return self


class DynamicEcology(Ecology):
    """That of a model whose densities follow from growth.

    Morphs that are not `present` affect nothing and decay, so the search for the resident never lets them in.
    """

    present: Bool[Array, " morph"] | None = None

    has_densities: ClassVar[bool] = True

    @property
    def period(self) -> Any:
        return self.model.period

    def system(self, traits: Traits) -> "ResidentSystem":
        community = initial_community(self.model, self.traits_for_model(traits))
        return ResidentSystem(_Dynamics(self), self.from_model(community))

    def initial_state(self, traits: Traits) -> Float[Array, " n"]:
        return self.system(traits).start

    def community(self, traits: Traits, y: Float[Array, " n"]) -> Community:
        return self.system(traits).state(y)

    def flat_state(self, community: Community) -> Float[Array, " n"]:
        return self.model._pack(community)

    def state_names(self, traits: Traits) -> tuple[str, ...]:
        return self.model._names(self.to_model(self.system(traits).like))

    def state_size(self) -> int:
        if type(self.model).initial is Ecological.initial:
            return len(guilds_of(self.model))
        leaves, structure = jax.tree.flatten(self.model)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
        try:
            return _traced_state_size(structure, shapes)
        except Exception:  # a field may not be hashable; an error in the model is raised again when a solver is traced
            return 0

    def typical_rate(self, traits: Traits, y: Float[Array, " n"]) -> Float[Array, ""]:
        if self.model.discrete:
            return jnp.ones(())
        ecology, traits, y = frozen((self, traits, y))
        # At an equilibrium the terms of growth cancel, so growth is taken among fewer residents.
        full = ecology.community(traits, y)
        thinned = Community(traits, 0.5 * full.densities, None if full.others is None else 0.7 * full.others)
        guilds = ecology.with_any_draw().each_guild(traits)
        rates = [focused.mutant_matrices(rows[:1], 0.0, thinned).ravel() for focused, rows in guilds]
        rate = jnp.max(jnp.abs(jnp.concatenate(rates)))
        return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1.0)

    def terms_of_fitness(self, mutant: Float[Array, "*trait"], traits: Traits) -> Any:
        ecology = self.with_any_draw()
        system = ecology.system(traits)
        system(0.0, system.start)  # an error in the model gets its name from this call
        return [
            focused.mutant_matrices(rows[:1], 0.0, system.like, pulse)
            for focused, rows in ecology.each_guild(jnp.broadcast_to(mutant, traits.shape))
            for pulse in (None, *pulses_of(self.model))
        ]

    def breaks_period(self) -> Bool[Array, ""] | bool:
        return self.period is not None and breaks_period(self.with_one_morph_each().with_any_draw().generic_system())

    def with_only(self, present: Bool[Array, " morph"]) -> Self:
        return self.replace(present=present) if len(present) > 1 else self

    def traits_for_model(self, traits: Traits) -> Any:
        """The traits of all the morphs, as the user's model has them."""
        return self.layout.split(traits)

    def from_model(self, community: Community) -> Community:
        """The inverse of `to_model`."""
        return self.layout.joined_community(community)

    def with_one_morph_each(self) -> "DynamicEcology":
        """The ecology of the whole model, with one morph in each guild."""
        return DynamicEcology(self.model, self.layout.one_each(), run=self.run)

    def generic_system(self) -> "ResidentSystem":
        """The dynamics of one morph in each guild, whose trait is off the middle of its range to avoid any symmetry."""
        rows = {}
        for name, guild in self.guilds.items():
            lower, upper = trait_range(guild)
            inner = jnp.where(jnp.isfinite(upper - lower), 0.57 * lower + 0.43 * upper, jnp.clip(0.43, lower, upper))
            rows[name] = inner[None]
        return self.system(self.joined(gathered(rows)))

    @property
    def drawn(self) -> tuple[Any, ...]:
        """The present conditions of a random environment, as further arguments of the model's `environment`."""
        return () if self.run is None else self.run.drawn

    def with_draw(self, drawn: Any) -> Self:
        """The ecology under these conditions. They are ignored unless the environment is random."""
        if self.run is None or self.run.key is None:
            return self
        return self.replace(run=dataclasses.replace(self.run, drawn=(drawn,)))

    def with_any_draw(self) -> Self:
        """The ecology under some conditions, so that its equations can be evaluated outside a run."""
        if self.run is None or self.run.key is None:
            return self
        return self.with_draw(first_draw(self.model, self.run.random_key))

    def mutant_matrices(
        self, mutants: Float[Array, "mutant *trait"], t: ArrayLike, community: Community, pulse: str | None = None
    ) -> Float[Array, "mutant k k"]:
        """`growth` of each mutant in this community, or what a `pulse` multiplies it by."""
        env = environment_of(self.model, jnp.asarray(t, dtype=float), self.as_experienced(community), *self.drawn)
        if pulse is not None:
            return pulse_matrices(self.guild, pulse, mutants, env, self.in_focus(community))
        return growth_matrices(self.guild, mutants, env, self.in_focus(community))

    def in_focus(self, community: Community) -> Community:
        """The residents of the mutants' guild; of all the guilds, if none is in focus."""
        return community if self.focus is None else part(self.to_model(community), self.focus)

    def as_experienced(self, community: Community) -> Community:
        """The community that the user's model is given, in which morphs that are not `present` have density 0."""
        return self.to_model(self.with_absent_as(community, 0.0))

    def with_absent_as(self, community: Community, densities: Any) -> Community:
        """The community with these `densities` for the morphs that are not `present`."""
        if self.present is None:
            return community
        present = self.present.reshape(-1, *[1] * (community.densities.ndim - 1))
        return Community(community.traits, jnp.where(present, community.densities, densities), community.others)


class OneGuildAmongOthers(DynamicEcology):
    """The guild `name` of a model, while each of the other guilds keeps its `fixed_traits`.

    The solvers see the densities of those guilds as the first of the community's `others`. `whole` is the layout of
    the whole model, with one morph of this guild.
    """

    name: str = eqx.field(static=True, kw_only=True)
    whole: SeveralGuilds = eqx.field(static=True, kw_only=True)
    fixed_traits: dict[Any, Traits] = eqx.field(kw_only=True)

    @property
    def guilds(self) -> dict[str | None, Guild]:
        return {None: guilds_of(self.model)[self.name]}

    @property
    def _fixed_guilds(self) -> list[Stretch]:
        return [stretch for stretch in self.whole.stretches if stretch.name != self.name]

    def within_bounds(self, traits: Any) -> Bool[Array, ""]:
        guilds = guilds_of(self.model)
        return jnp.all(jnp.array([within_bounds(guilds[name], x) for name, x in self.traits_for_model(traits).items()]))

    def traits_for_model(self, traits: Traits) -> Any:
        return {name: traits if name == self.name else self.fixed_traits[name] for name in self.whole.names}

    def to_model(self, community: Community) -> Community:
        densities, end = {self.name: community.densities}, 0
        for stretch in self._fixed_guilds:
            shape = (stretch.morphs, *stretch.classes)
            start, end = end, end + math.prod(shape)
            densities[str(stretch.name)] = community.others[start:end].reshape(shape)
        others = None if community.others is None or len(community.others) == end else community.others[end:]
        return Community(self.traits_for_model(community.traits), by_guild(self.model, densities, "densities"), others)

    def from_model(self, community: Community) -> Community:
        parts = [community.densities[stretch.name].ravel() for stretch in self._fixed_guilds]
        parts += [] if community.others is None else [community.others]
        others = jnp.concatenate(parts) if parts else None
        return Community(community.traits[self.name], community.densities[self.name], others)

    def with_one_morph_each(self) -> DynamicEcology:
        return DynamicEcology(self.model, self.whole.one_each(), run=self.run)


@functools.lru_cache(maxsize=256)
def _traced_state_size(structure: Any, leaves: tuple[Any, ...]) -> int:
    """`state_size` of the model with this structure and these shapes, found by tracing its `initial`."""

    def initial_state(model: Ecological) -> Array:
        rows = gathered({name: trait_range(guild)[0][None] for name, guild in guilds_of(model).items()})
        return model._pack(initial_community(model, rows))

    return eqx.filter_eval_shape(initial_state, jax.tree.unflatten(structure, leaves)).size


class _Dynamics(Model):
    """An ecology as the `Model` that the solvers of `dynamics` take. Its state is a community of all the morphs."""

    ecology: DynamicEcology

    discrete = property(lambda self: self.ecology.model.discrete)  # pyright: ignore[reportAssignmentType]
    period = property(lambda self: self.ecology.model.period)  # pyright: ignore[reportAssignmentType]
    jumps = property(lambda self: self.ecology.model.jumps)
    _jaxdyn_viewed = property(lambda self: self.ecology.model)
    _densities_only: ClassVar[bool] = True

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        ecology, model = self.ecology, self.ecology.model
        if ecology.drawn:
            rates = community_rates(model, t, ecology.as_experienced(y), *ecology.drawn)
        else:
            rates = (model.step if model.discrete else model.vector_field)(t, ecology.as_experienced(y))
        if ecology.present is None:
            return ecology.from_model(rates)
        decay = 0.5 if model.discrete else -1.0 / (1.0 if model.period is None else model.period)
        return ecology.with_absent_as(ecology.from_model(rates), decay * y.densities)

    def step(self, t: Float[Array, ""], y: Community) -> Community:
        return self.vector_field(t, y)

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: Community) -> Community:
        ecology = self.ecology
        after = after_pulse(ecology.model, name, t, ecology.as_experienced(y), *ecology.drawn)
        return ecology.with_absent_as(ecology.from_model(after), y.densities)

    def _pack(self, state: Community) -> Float[Array, " n"]:
        return self.ecology.flat_state(self.ecology.to_model(state))

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        return self.ecology.from_model(self.ecology.model._unpack(y, self.ecology.to_model(like)))


class ResidentSystem(System):
    """The ecological dynamics of some morphs, and the growth of mutants among them.

    If `stiff`, they are integrated by an implicit method.
    """

    stiff: bool = eqx.field(static=True, default=False)

    @property
    def ecology(self) -> DynamicEcology:
        """The ecology that the system was made from."""
        assert isinstance(self.model, _Dynamics)
        return self.model.ecology

    @property
    def classes(self) -> int:
        """How many classes each mutant has."""
        return math.prod(self.ecology.in_focus(self.like).densities.shape[1:])

    @property
    def period_map(self) -> PeriodMap:
        """How the densities are integrated."""
        return dataclasses.replace(PeriodMap.of_densities(self), stiff=self.stiff)

    def flat(self, community: Community) -> Float[Array, " n"]:
        """The inverse of `state`."""
        return self.model._pack(community)

    def starting_at(self, y: Float[Array, " n"]) -> Self:
        """The system whose `start`, and so whose conserved totals, are those of `y`."""
        return dataclasses.replace(self, like=self.state(y))

    def with_all_morphs(self) -> Self:
        """The system in which every morph is present: what a lost one held of a conserved total still counts."""
        return dataclasses.replace(self, model=_Dynamics(self.ecology.replace(present=None)))

    def with_draw(self, drawn: Any) -> Self:
        """The system under these conditions of a random environment."""
        return dataclasses.replace(self, model=_Dynamics(self.ecology.with_draw(drawn)))

    def mutant_matrices(
        self, mutants: Float[Array, "mutant *trait"], t: ArrayLike, y: Float[Array, " n"], pulse: str | None = None
    ) -> Float[Array, "mutant k k"]:
        """`growth` of each mutant when the residents' state is `y`, or what a `pulse` multiplies it by."""
        return self.ecology.mutant_matrices(mutants, t, self.state(y), pulse)

    def morph_totals(self, y: Float[Array, " n"]) -> Float[Array, " morph"]:
        """The density of each morph, summed over its classes."""
        densities = self.state(y).densities
        return densities if densities.ndim == 1 else densities.sum(axis=1)

    def default_anchor(self) -> Float[Array, " n"]:
        """The state whose conserved totals hold unless a start is given: the mean of `initial` for each morph alone.

        `initial` for all the morphs at once is a rough guess, which often adds to a closed system with each morph.
        """
        model, whole = self.ecology.model, self.ecology.to_model(self.like)
        traits = by_guild(model, whole.traits, "the traits")
        densities = by_guild(model, whole.densities, "the densities")
        most = max(len(rows) for rows in traits.values())
        if most <= 1:
            return self.start

        def alone(turn: Int[Array, ""]) -> Float[Array, " n"]:
            """The start with one morph of each guild that has any, as a state of all the morphs."""
            chosen = {name: jnp.full(min(len(rows), 1), turn % max(len(rows), 1)) for name, rows in traits.items()}
            rows = gathered({name: jnp.asarray(traits[name])[chosen[name]] for name in traits})
            start = initial_community(model, rows)
            single = by_guild(model, start.densities, "the densities")
            placed = {name: jnp.zeros_like(densities[name]).at[chosen[name]].set(single[name]) for name in traits}
            return model._pack(Community(whole.traits, gathered(placed), start.others)).reshape(self.start.shape)

        try:
            return jnp.mean(jax.vmap(alone)(jnp.arange(most)), axis=0)
        except (ValueError, TypeError, IndexError):  # the layout of `initial` depends on the number of morphs
            return self.start

    def anchor_or_default(self, anchor: Float[Array, " n"]) -> Float[Array, " n"]:
        """`anchor`, unless it is all zeros, which stand for the `default_anchor`."""
        return jnp.where(jnp.any(anchor != 0), anchor, self.default_anchor())
