"""A user's model as the solvers see it: an `EvolutionaryModel` with one array of morphs, whatever it is underneath."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ._community import Community, part
from ._draws import first_draw
from ._guild import Guild, guilds_of
from ._layout import Layout
from ._model import (
    Ecological,
    EvolutionaryModel,
    Evolving,
    after_pulse,
    community_rates,
    environment_of,
    growth_matrices,
    initial_community,
    pulse_matrices,
)


class LongRun(eqx.Module):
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


class View(EvolutionaryModel):
    """The guilds of `model` lie in one array, by the `layout`, and mutants belong to the guild in `focus`.

    Morphs that are not `present` affect nothing and decay, so the search for the resident never lets them in.
    """

    model: Ecological
    layout: Layout | None = eqx.field(static=True, default=None)
    focus: str | None = eqx.field(static=True, default=None)
    present: Bool[Array, " morph"] | None = None
    run: LongRun | None = None

    discrete = property(lambda self: self.model.discrete)  # pyright: ignore[reportAssignmentType]
    period = property(lambda self: self.model.period)  # pyright: ignore[reportAssignmentType]
    jumps = property(lambda self: self.model.jumps)
    _jaxdyn_viewed = property(lambda self: self.model)
    _drawn = property(lambda self: () if self.run is None else self.run.drawn)

    @property
    def trait_bounds(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Guilds have their own, so these give only the shape of a row."""
        if self.layout is None:
            return guilds_of(self.model)[None].trait_bounds
        return np.full(self.layout.shape, -np.inf), np.full(self.layout.shape, np.inf)

    def environment(self, t: Float[Array, ""], community: Community) -> Any:
        return environment_of(self.model, t, self.theirs(self._with_absent(community, 0.0)), *self._drawn)

    def initial(self, traits: Float[Array, "morph *trait"]) -> Community:
        return self.ours(initial_community(self.model, traits if self.layout is None else self.layout.split(traits)))

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        seen = self.theirs(self._with_absent(y, 0.0))
        rates = community_rates(self.model, t, seen, *self._drawn) if self._drawn else self.model.vector_field(t, seen)
        decay = 0.5 if self.model.discrete else -1.0 / (1.0 if self.model.period is None else self.model.period)
        return self._with_absent(self.ours(rates), decay * y.densities)

    def theirs(self, community: Community) -> Community:
        """A community as the user's model has it."""
        if self.layout is None:
            return community
        densities = {its.name: its.of(community.densities, shape=its.classes) for its in self.layout.stretches}
        return Community(self.layout.split(community.traits), densities, community.others)

    def ours(self, community: Community) -> Community:
        """The inverse of `theirs`."""
        if self.layout is None:
            return community
        return Community(
            self.layout.joined(community.traits), self.layout.joined(community.densities), community.others
        )

    def _with_absent(self, community: Community, values: Any) -> Community:
        if self.present is None:
            return community
        present = self.present.reshape(-1, *[1] * (community.densities.ndim - 1))
        return Community(community.traits, jnp.where(present, community.densities, values), community.others)

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: Community) -> Community:
        after = after_pulse(self.model, name, t, self.theirs(self._with_absent(y, 0.0)), *self._drawn)
        return self._with_absent(self.ours(after), y.densities)

    def _pack(self, state: Community) -> Float[Array, " n"]:
        return self.model._pack(self.theirs(state))

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        return self.ours(self.model._unpack(y, self.theirs(like)))

    def _names(self, like: Community) -> tuple[str, ...]:
        return self.model._names(self.theirs(like))


def changed(model: Any, /, **changes: Any) -> View:
    """A view of the model, or a copy of the view, with these fields."""
    return dataclasses.replace(model, **changes) if isinstance(model, View) else View(model, **changes)


def own(model: Any) -> Any:
    """The user's model."""
    return model.model if isinstance(model, View) else model


def layout_of(model: Any) -> Layout | None:
    """How the guilds lie, if there are any."""
    return model.layout if isinstance(model, View) else None


def run_of(model: Any) -> LongRun | None:
    """The long run, if fitness is estimated by one."""
    return model.run if isinstance(model, View) else None


def guild_of(model: Any) -> Guild:
    """The guild of the mutants."""
    return guilds_of(own(model))[model.focus if isinstance(model, View) else None]


def each_guild(model: Evolving, traits: Any, *, lead: int = 0) -> list[tuple[Evolving, Any]]:
    """For each guild, the model with that guild in focus, and the guild's rows of `traits`."""
    if (layout := layout_of(model)) is None:
        return [(model, traits)]
    return [(changed(model, focus=its.name), its.of(traits, lead=lead)) for its in layout.stretches]


def as_shown(model: Any, community: Community) -> Community:
    """A community as the user's model has it."""
    return model.theirs(community) if isinstance(model, View) else community


def of_mutants(model: Any, community: Community) -> Community:
    """The residents of the mutants' guild; of all the guilds, if none is in focus."""
    focus = model.focus if isinstance(model, View) else None
    return community if focus is None else part(model.theirs(community), focus)


def matrices_among(
    model: Any, mutants: Float[Array, "mutant *trait"], t: Any, community: Community, pulse: str | None = None
) -> Float[Array, "mutant k k"]:
    """`growth` of each mutant in this community, or what a `pulse` multiplies it by."""
    env, like = model.environment(jnp.asarray(t, dtype=float), community), of_mutants(model, community)
    if pulse is not None:
        return pulse_matrices(guild_of(model), pulse, mutants, env, like)
    return growth_matrices(guild_of(model), mutants, env, like)


def with_draw(model: View, drawn: Any) -> View:
    """The view under these conditions."""
    return changed(model, run=dataclasses.replace(model.run, drawn=(drawn,)))  # pyright: ignore[reportArgumentType]


def key_of(run: LongRun) -> Any:
    """The key of the draws."""
    return jax.random.wrap_key_data(run.key, impl=run.generator)  # pyright: ignore[reportArgumentType]


def at_some_time(model: Any) -> Any:
    """The model, with any one draw if it needs one."""
    run = run_of(model)
    return model if run is None or run.key is None else with_draw(model, first_draw(model.model, key_of(run)))


def can_thin(model: Evolving, morphs: int) -> bool:
    """Whether a morph can be lost while others go on. A `FitnessModel` has no densities to tell."""
    return morphs > 1 and isinstance(model, EvolutionaryModel)


def thinned(model: Evolving, present: Bool[Array, " morph"]) -> Evolving:
    """`model` with only the morphs that are `present`."""
    return changed(model, present=present) if can_thin(model, len(present)) else model


def unthinned(model: Any) -> Any:
    """The model with all its morphs: what they held of a conserved total at the start still counts."""
    return changed(model, present=None) if isinstance(model, View) else model
