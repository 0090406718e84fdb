"""The models that evolve, and the checked calls of their methods."""

import inspect
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.text import number
from .._jax.tracing import as_floats, is_concrete
from .._jax.users_code import users_code
from ..dynamics._forcing import pulse_options
from ..dynamics._model import Model
from ..dynamics._parameters import Parametrised
from ._community import Community, as_community, gathered, part
from ._guild import Guild, by_guild, guilds_of, is_random, title, trait_rows, within_bounds


class FitnessModel(Parametrised):
    """A model whose invasion fitness is known. Set `trait_bounds` and define `fitness`."""

    trait_bounds: ClassVar[Any] = None

    def fitness(self, mutant: Float[Array, "*trait"], resident: Float[Array, "..."]) -> Float[Array, ""]:
        """The invasion fitness, 0 when neutral. `resident` is one trait value, or a row per morph for several."""
        raise ValueError(f"{type(self).__name__} must define fitness(mutant, resident).")


class Ecological(Model):
    """What an `EvolutionaryModel` and a `CoevolutionModel` share: dynamics that follow from each guild's growth."""

    _densities_only: ClassVar[bool] = True

    def environment(self, t: Float[Array, ""], community: Community) -> Any:
        """What an individual experiences: any pytree. By default, the community.

        In a random environment it takes a third argument: what `draw(key)`, or `draw(key, last)`, returned.
        """
        return community

    def others_rate(self, community: Community, env: Any) -> Float[Array, " other"]:
        """The rate of change of `community.others`, none of which may become negative."""
        raise ValueError(f"{type(self).__name__} has others in its community, so it must define others_rate.")

    def initial(self, traits: Any) -> Community:
        """A rough community to start from, which fixes the shapes. By default one class, and no others."""
        return Community(traits, jax.tree.map(lambda rows: jnp.full(len(rows), 0.5 / max(len(rows), 1)), traits))

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        """The rates of change of a community. They follow from growth; do not override this."""
        return community_rates(self, t, y)

    def step(self, t: Float[Array, ""], y: Community) -> Community:
        """The community one generation later. It follows from growth; do not override this."""
        return self.vector_field(t, y)

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: Community) -> Community:
        return after_pulse(self, name, t, y)

    def _as_state(self, value: Any) -> Community:
        if (value := as_community(value)) is None:
            shape = (
                "a jd.Community(traits, densities, others)"
                if None in guilds_of(self)
                else "a dict by guild of jd.Community(traits, densities)"
            )
            raise ValueError(f"The state of {type(self).__name__} is {shape}.")
        like = initial_community(self, rows_by_guild(self, value.traits, "The resident trait"))
        densities = by_guild(self, value.densities, "the densities")
        for name, given in densities.items():
            shape = part(like, name).densities.shape
            if given.size != np.prod(shape) or given.shape not in (shape, shape[shape[0] == 1 :]):
                raise ValueError(f"densities{f' of {name}' * bool(name)} must have shape {shape}, not {given.shape}.")
            densities[name] = given.reshape(shape)
        wanted, given = (0 if each.others is None else each.others.size for each in (like, value))
        if wanted != given:
            raise ValueError(f"The community of {type(self).__name__} has {wanted} others, not {given}.")
        for name, parts in (("densities", value.densities), ("others", value.others)):
            for each in filter(is_concrete, jax.tree.leaves(parts)):
                if not np.all(np.isfinite(each) & (np.asarray(each) >= 0)):
                    raise ValueError(f"{name} must be finite and not negative, not {number(each)}.")
        return Community(like.traits, gathered(densities), value.others.ravel() if given else None)

    def _accepts(self, state: Community) -> Bool[Array, ""]:
        y = self._pack(state)
        inside = [within_bounds(guild, part(state, name).traits) for name, guild in guilds_of(self).items()]
        return jnp.all(jnp.isfinite(y) & (y >= 0)) & jnp.all(jnp.array(inside))

    def _pack(self, state: Community) -> Float[Array, " n"]:
        parts = [*by_guild(self, state.densities, "the densities").values(), state.others]
        return jnp.concatenate([each.ravel() for each in parts if each is not None])

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        densities, end = {}, 0
        for name, its in by_guild(self, like.densities, "the densities").items():
            densities[name], end = y[end : end + its.size].reshape(its.shape), end + its.size
        return Community(like.traits, gathered(densities), None if like.others is None else y[end:])

    def _names(self, like: Community) -> tuple[str, ...]:
        names = [
            (name or "densities") + (str(list(index)) if name is None or its.size > 1 else "")
            for name, its in by_guild(self, like.densities, "the densities").items()
            for index in np.ndindex(its.shape)
        ] + [f"others[{i}]" for i in range(0 if like.others is None else like.others.size)]
        return tuple(self.state_names if self.state_names and len(self.state_names) == len(names) else names)


class EvolutionaryModel(Ecological):
    """An ecological model with an evolving trait. Set `trait_bounds` and define `growth`.

    Residents and mutants obey the same `growth`, so the dynamics and the invasion fitness cannot disagree. With
    `discrete = True`, `growth` is the multiplier per generation and `others_rate` the next value.
    """

    trait_bounds: ClassVar[Any] = None

    def growth(self, trait: Float[Array, "*trait"], env: Any) -> Float[Array, "..."]:
        """The per-capita rate of one type: a scalar, or a matrix A over classes with dn/dt = A n."""
        raise ValueError(f"{type(self).__name__} must define growth(trait, env).")


class CoevolutionModel(Ecological):
    """An ecological model in which several guilds evolve. Declare the `growth` of each with `@jd.guild`.

    Guilds may differ in their traits, classes and number of morphs. Wherever a function takes or returns traits, a
    mutant or a covariance, it is a dict by guild. `initial` gets such a dict, and returns a `Community` of them.

    Example:
        >>> class Mimicry(jd.CoevolutionModel):
        ...     @jd.guild(bounds=(0.0, 2.0))
        ...     def model(self, x, env): return 1 - (x - 1) ** 2 - env["model"].densities.sum()
        ...     @jd.guild(bounds=(0.0, 2.0))
        ...     def mimic(self, y, env):
        ...         return 1 - y**2 - (y - env["model"].traits[0]) ** 2 - env["mimic"].densities.sum()
        >>> round(float(jd.singular_point(Mimicry(), {"model": 0.8, "mimic": 0.4}).trait["mimic"]), 6)
        0.5
    """

    _jaxdyn_has_guilds: ClassVar[bool] = True


Evolving = EvolutionaryModel | FitnessModel


def rows_by_guild(model: Ecological | FitnessModel, traits: Any, name: str) -> Any:
    """`trait_rows` for each guild."""
    guilds, given = guilds_of(model), by_guild(model, traits, "the traits")
    return gathered({key: trait_rows(guilds[key], its, name) for key, its in given.items()})


def given_fitness(model: FitnessModel, mutant: Float[Array, "*trait"], traits: Array) -> Float[Array, ""]:
    """`model.fitness` among the residents `traits`, a row per morph, checked."""
    name = title(model, "fitness")
    with users_code(name):
        value = as_floats(model.fitness(mutant, traits[0] if len(traits) == 1 else traits), f"What {name} returns")
    if value.shape:
        several = f" It was given {len(traits)} residents." if len(traits) != 1 else ""
        raise ValueError(f"{name} returned shape {value.shape}, but must return a scalar.{several}")
    return value


def environment_of(model: Ecological, t: Float[Array, ""], y: Community, *drawn: Any) -> Any:
    """`model.environment`. A random model needs what was `drawn`."""
    if not drawn and is_random(model):
        raise ValueError(
            f"{title(model)} has a random environment, so it has no equilibrium or cycle. Pass key=jax.random.key(0) "
            "to invasion_fitness, selection_gradient, pip, singular_point, singular_points or evolve."
        )
    return model.environment(t, y, *drawn)


def community_rates(model: Ecological, t: Float[Array, ""], y: Community, *drawn: Any) -> Community:
    """The rates of change of a community or, in discrete time, the next one."""
    try:
        env = environment_of(model, t, y, *drawn)
        densities = {
            name: _times(growth_matrices(guild, (its := part(y, name)).traits, env, its), its.densities)
            for name, guild in guilds_of(model).items()
        }
    except (IndexError, TypeError) as error:
        suspect = isinstance(error, IndexError) or "NoneType" in str(error)
        if not (suspect and type(model).initial is Ecological.initial):
            raise
        hint = f"{title(model)} defines no initial(), so its community has one class and no others: {error}"
        raise ValueError(hint).with_traceback(error.__traceback__) from None
    others = None if y.others is None else _new_others(model, "others_rate", y, env)
    return Community(
        y.traits if model.discrete else jax.tree.map(lambda x: 0 * x, y.traits), gathered(densities), others
    )


def after_pulse(model: Ecological, pulse: str, t: Float[Array, ""], y: Community, *drawn: Any) -> Community:
    """The community just after a pulse."""
    env = environment_of(model, t, y, *drawn)
    if pulse_options(model, pulse).others:
        if y.others is None:
            raise ValueError(f"{title(model, pulse)} acts on the others, but initial() gives none.")
        return Community(y.traits, y.densities, _new_others(model, pulse, y, env))
    densities = {
        name: _times(pulse_matrices(guild, pulse, (its := part(y, name)).traits, env, its), its.densities)
        for name, guild in guilds_of(model).items()
    }
    return Community(y.traits, gathered(densities), y.others)


def _times(matrices: Float[Array, "morph k k"], densities: Float[Array, "morph *classes"]) -> Array:
    """Each morph's matrix times its densities."""
    return jnp.sum(matrices * densities.reshape(len(matrices), 1, matrices.shape[1]), axis=2).reshape(densities.shape)


def _new_others(model: Ecological, method: str, y: Community, env: Any) -> Float[Array, " other"]:
    """What the model's `method` returns for the species that do not evolve, checked."""
    others = jnp.atleast_1d(as_floats(getattr(model, method)(y, env), f"What {title(model, method)} returns"))
    if others.shape != y.others.shape:
        raise ValueError(f"{title(model, method)} returned shape {others.shape} for {y.others.size} others.")
    return others


def growth_matrices(
    guild: Guild, traits: Float[Array, "type *trait"], env: PyTree, like: Community
) -> Float[Array, "type k k"]:
    """`growth` for each row of `traits`, checked, with a scalar as a 1×1 matrix."""
    classes, name = int(np.prod(like.densities.shape[1:])), title(guild, "growth")

    def one(trait: Array) -> Array:
        rate = as_floats(guild.growth(trait, env), f"What {name} returns")
        if rate.shape not in ((classes, classes), () if classes == 1 else None):
            wanted = "a scalar" if classes == 1 else f"a {classes}×{classes} matrix"
            cure = (
                "sum over the morphs, or declare classes in initial()"
                if classes == 1
                else "initial() has that many classes"
            )
            raise ValueError(f"{name} returned shape {rate.shape}, but must return {wanted}: {cure}.")
        return rate.reshape(classes, classes)

    return one(traits[0])[None] if len(traits) == 1 else jax.vmap(one)(traits)


def pulse_matrices(
    guild: Guild, pulse: str, traits: Float[Array, "type *trait"], env: PyTree, like: Community
) -> Float[Array, "type k k"]:
    """What a pulse multiplies the densities of each type by."""
    identity, name = jnp.eye(int(np.prod(like.densities.shape[1:]))), title(guild.model, pulse)
    others, only = pulse_options(guild.model, pulse)[1:]
    if only is not None and only not in guilds_of(guild.model):
        by_guild(guild.model, {only: None}, "the guild")
        raise ValueError(f"{name} names a guild, but only a jd.CoevolutionModel has guilds.")

    def one(trait: Array) -> Array:
        if others or only not in (None, guild.name):
            return identity
        factor = as_floats(getattr(guild.model, pulse)(trait, env), f"What {name} returns")
        if factor.shape != identity.shape[: factor.ndim]:
            raise ValueError(
                f"{name} returned shape {factor.shape}, but must return what one type's densities are multiplied by: "
                "a number, one per class, or a matrix over the classes."
            )
        return factor if factor.ndim == 2 else factor * identity

    return jax.vmap(one)(traits)


def initial_community(model: Ecological, traits: Any) -> Community:
    """`model.initial(traits)`, checked."""
    given, name = model.initial(traits), title(model, "initial")
    if (guess := as_community(given)) is None:
        raise ValueError(f"{name} must return a jd.Community, not a {type(given).__name__}.")
    densities = by_guild(model, guess.densities, "the densities of initial()")
    for guild, rows in by_guild(model, traits, "the traits").items():
        if densities[guild].ndim not in (1, 2) or len(densities[guild]) != len(rows):
            raise ValueError(
                f"{name} returned densities of shape {densities[guild].shape} for {len(rows)} morph(s)"
                f"{f' of {guild}' * bool(guild)}; they must be [morph] or [morph, class]."
            )
    return Community(traits, gathered(densities), None if guess.others is None else guess.others.ravel())


def draw_interval(model: Any) -> Float[Array, ""]:
    """How long a draw holds."""
    if not (model.discrete or hasattr(model, "draw_every")):
        raise ValueError(f"{title(model)} has continuous time, so it must set draw_every: how long one draw holds.")
    every = as_floats(getattr(model, "draw_every", 1.0), "draw_every")
    if every.ndim or (is_concrete(every) and not (0 < float(every) < np.inf and not model.discrete * float(every) % 1)):
        raise ValueError(f"draw_every must be a positive {'whole ' * model.discrete}number.")
    return every


def _memory(model: Any) -> inspect.Parameter | None:
    """The argument in which `draw` takes the last draw."""
    return next(iter(list(inspect.signature(model.draw).parameters.values())[1:]), None)


def first_draw(model: Any, key: PRNGKeyArray) -> Any:
    """Conditions to begin with. Autocorrelated ones follow the default of `last`, or else 1."""
    with users_code(title(model, "draw")):
        if (last := _memory(model)) is None:
            return model.draw(key)
        try:
            return model.draw(key, model.draw(key, jnp.array(1) if last.default is last.empty else last.default))
        except (TypeError, IndexError, ValueError) as error:
            if last.default is not last.empty:
                raise
            raise ValueError(
                f"{title(model, 'draw')} failed with {last.name}=1; give {last.name} a default, to begin from: {error}"
            ) from error


def next_draws(model: Any, key: PRNGKeyArray, numbers: Int[Array, " draw"], last: Any) -> Any:
    """The draws with these numbers, stacked, which follow `last`. Each has its own key, whoever asks for it."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    if _memory(model) is None:
        return jax.vmap(model.draw)(keys)
    return jax.lax.scan(lambda last, key: (model.draw(key, last),) * 2, last, keys)[1]
