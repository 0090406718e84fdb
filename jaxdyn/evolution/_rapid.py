"""Evolution on the ecological time scale."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tracing import as_floats, frozen
from .._solve.eigen import leading_eigenvalue
from ..dynamics._model import Model
from ..dynamics._parameters import by_field
from ._calling import check_model
from ._community import Community, as_community, gathered, part
from ._guild import Guild, by_guild, guilds_of, is_random, title, trait_range, within_bounds
from ._model import (
    CoevolutionModel,
    Evolving,
    FitnessModel,
    environment_of,
    given_fitness,
    growth_matrices,
    pulse_matrices,
    rows_by_guild,
)
from ._scale import Box
from ._singular.morphs import as_matrix, guild_covariance


def eco_evolutionary(model: Evolving | CoevolutionModel, variance: Any = 1.0) -> Model:
    """A plain `jd.Model` in which the traits move with the densities, by dx/dt = V ∂s/∂x.

    s is a type's present growth rate: the leading eigenvalue if it has classes, and the logarithm in discrete time,
    where the traits move by that much in a generation. A pulse moves them likewise. They stay within their bounds.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        variance: V, the genetic variance: a number, one per axis, or a matrix. With guilds, also a dict of those.

    Returns:
        The model. Its state is a `Community`, or a dict of them by guild, and its parameters are those of `model` and
        `variance`.

    Raises:
        ValueError: If the variance is negative or has the wrong shape, the environment is random, or the model already
            has a parameter called `variance`.

    Example:
        >>> class Logistic(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, x, env): return 1 - x**2 - env.densities.sum()
        >>> run = jd.simulate(jd.eco_evolutionary(Logistic(), 0.5), jd.Community(0.5, 0.1), [0.0, 1.0])
        >>> round(float(run.final.traits[0]), 6)
        0.18394
    """
    check_model(model, guilds=True)
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    if "variance" in values:
        raise ValueError(
            f"{title(model)} has a parameter called variance, which is needed for the genetic one; rename it."
        )
    if is_random(model):
        raise ValueError(f"{title(model)} has a random environment, so it has no deterministic dynamics.")
    _variances(model, variance)
    variance = (
        {name: as_floats(its, "variance") for name, its in variance.items()}
        if isinstance(variance, Mapping)
        else as_floats(variance, "variance")
    )
    bounded = not isinstance(variance, dict) and variance.ndim < 2
    return _filled(_class_for(type(model), bounded), values | {"variance": variance})


def _variances(model: Any, variance: Any) -> dict[Any, Float[Array, "axis axis"]]:
    """The genetic variance of each guild, checked, as a matrix."""
    guilds = guilds_of(model)
    given = by_guild(model, variance, "variance") if isinstance(variance, Mapping) else dict.fromkeys(guilds, variance)
    return {name: as_matrix(guild_covariance(guild, given[name])) for name, guild in guilds.items()}


def _filled(cls: type, values: dict[str, Any]) -> Any:
    """An instance whose fields have been converted and checked already."""
    made = object.__new__(cls)
    for name, value in values.items():
        object.__setattr__(made, name, value)
    return made


def _blank(slow: type, bounded: bool) -> Any:
    """An instance with no fields yet, for unpickling."""
    return _filled(_class_for(slow, bounded), {})


@functools.lru_cache(maxsize=256)
def _class_for(slow: Any, bounded: bool) -> type:
    """A class with the fields of the model, so that every function finds its parameters by their own names."""
    fields = {field.name: (field.type, dict(field.metadata)) for field in dataclasses.fields(slow)}
    fields["variance"] = Any, {"limits": {"at_least": 0}} if bounded else {}
    members: dict[str, Any] = {name: dataclasses.field(metadata=metadata) for name, (_, metadata) in fields.items()}
    for name in {"discrete", "period", "jumps"} - fields.keys() if issubclass(slow, Model) else ():
        members[name] = property(lambda self, name=name: getattr(self._jaxdyn_viewed, name))
    members |= {"__annotations__": {name: kind for name, (kind, _) in fields.items()}, "__module__": slow.__module__}
    base = _RapidTraits if issubclass(slow, FitnessModel) else _RapidCommunity
    metaclass: Any = type(base)
    made_from = {"_jaxdyn_slow": slow, "_jaxdyn_bounded": bounded}
    return metaclass(f"EcoEvolutionary{slow.__name__}", (base,), dict(sorted(members.items())) | made_from)


class _Rapid(Model):
    """A model whose traits are part of its state. `_jaxdyn_slow` is the class that it was made from."""

    _jaxdyn_slow: ClassVar[Any]
    _jaxdyn_bounded: ClassVar[bool]

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is in no module, so another process must make it again.
        return _blank, (self._jaxdyn_slow, self._jaxdyn_bounded), self.__getstate__()

    @property
    def _jaxdyn_viewed(self) -> Any:
        return _filled(
            self._jaxdyn_slow,
            {field.name: getattr(self, field.name) for field in dataclasses.fields(self._jaxdyn_slow)},
        )

    def replace(self, **changes: Any) -> Any:
        changes = by_field(self, changes)
        variance = changes.pop("variance", self.variance)  # pyright: ignore[reportAttributeAccessIssue]
        return eco_evolutionary(self._jaxdyn_viewed.replace(**changes), variance)

    def requirements(self) -> dict[str, Any]:
        return self._jaxdyn_viewed.requirements()

    def step(self, t: Float[Array, ""], y: Community) -> Community:
        return self.vector_field(t, y)

    @abc.abstractmethod
    def _jaxdyn_fitness(self, guild: Guild, t: Array, y: Community, pulse: str | None) -> Callable[[Array], Array]:
        """A type's present growth rate, or its log growth in a `pulse`, as a function of its trait."""

    def _pack(self, state: Community) -> Float[Array, " n"]:
        return jnp.concatenate(
            [rows.ravel() for rows in by_guild(self._jaxdyn_viewed, state.traits, "the traits").values()]
        )

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        traits, end = {}, 0
        for name, guild in guilds_of(self._jaxdyn_viewed).items():
            rows = part(like, name).traits
            x, end = y[end : end + rows.size].reshape(rows.shape), end + rows.size
            traits[name] = frozen(jnp.clip(x, *trait_range(guild))) + (x - frozen(x))  # a step may end just outside
        return Community(gathered(traits), like.densities, like.others)

    def _names(self, like: Community) -> tuple[str, ...]:
        return tuple(
            (f"{name}.trait" if name else "traits") + (str(list(index)) if name is None or rows.size > 1 else "")
            for name, rows in by_guild(self._jaxdyn_viewed, like.traits, "the traits").items()
            for index in np.ndindex(rows.shape)
        )


class _RapidTraits(_Rapid):
    """Made from a `FitnessModel`. The flat state is the traits alone."""

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        return Community(_responses(self, t, y, None), y.densities, y.others)

    def _jaxdyn_fitness(self, guild: Guild, t: Array, y: Community, pulse: str | None) -> Callable[[Array], Array]:
        return lambda mutant: given_fitness(guild.model, mutant, y.traits)

    def _as_state(self, value: Any) -> Community:
        traits = rows_by_guild(self._jaxdyn_viewed, getattr(as_community(value), "traits", value), "The trait")
        return Community(traits, np.ones(len(traits)))

    def _accepts(self, state: Community) -> Bool[Array, ""]:
        return within_bounds(self._jaxdyn_viewed, state.traits)


class _RapidCommunity(_Rapid):
    """Made from a model with densities. The flat state is the traits, and then the state of that model."""

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        rates = self._jaxdyn_viewed.vector_field(t, y)
        return Community(_responses(self, t, y, None), rates.densities, rates.others)

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: Community) -> Community:
        after = self._jaxdyn_viewed._jaxdyn_pulse(name, t, y)
        return Community(_responses(self, t, y, name), after.densities, after.others)

    def _jaxdyn_fitness(self, guild: Guild, t: Array, y: Community, pulse: str | None) -> Callable[[Array], Array]:
        env, residents = environment_of(guild.model, t, y), part(y, guild.name)

        def fitness(trait: Array) -> Array:
            if pulse is not None:
                return jnp.log(leading_eigenvalue(pulse_matrices(guild, pulse, trait[None], env, residents)[0]))
            rate = leading_eigenvalue(growth_matrices(guild, trait[None], env, residents)[0])
            return jnp.log(rate) if self.discrete else rate

        return fitness

    def _as_state(self, value: Any) -> Community:
        return self._jaxdyn_viewed._as_state(value)

    def _accepts(self, state: Community) -> Bool[Array, ""]:
        return self._jaxdyn_viewed._accepts(state)

    def _pack(self, state: Community) -> Float[Array, " n"]:
        return jnp.concatenate([super()._pack(state), self._jaxdyn_viewed._pack(state)])

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        end = sum(rows.size for rows in jax.tree.leaves(like.traits))
        rest = self._jaxdyn_viewed._unpack(y[end:], like)
        return Community(super()._unpack(y, like).traits, rest.densities, rest.others)

    def _names(self, like: Community) -> tuple[str, ...]:
        return (*super()._names(like), *self._jaxdyn_viewed._names(like))


def _responses(rapid: Any, t: Array, y: Community, pulse: str | None) -> Any:
    """The velocities of the traits or, after a generation or a pulse, their new values."""
    model, responses = rapid._jaxdyn_viewed, {}
    variances = _variances(model, rapid.variance)
    for name, guild in guilds_of(model).items():
        traits = part(y, name).traits
        x = traits.reshape(len(traits), len(variances[name]))
        lower, upper = trait_range(guild)
        selection = jax.vmap(jax.jacfwd(rapid._jaxdyn_fitness(guild, t, y, pulse)))(traits)
        change = selection.reshape(x.shape) @ variances[name]
        if rapid.discrete or pulse is not None:
            responses[name] = jnp.clip(traits + change.reshape(traits.shape), lower, upper)
        else:
            width = Box.of_guild(guild, x).width(x)
            responses[name] = _stopped_at_bounds(change, x, lower, upper, width).reshape(traits.shape)
    return gathered(responses)


def _stopped_at_bounds(velocity: Array, x: Array, lower: Array, upper: Array, width: Array) -> Array:
    """The velocity of traits, which jumps to 0 at a bound that they are pushed against.

    Beyond the bound it leads back, so that resting there is an ordinary stable equilibrium.
    """
    for bound, outwards in ((upper, 1), (lower, -1)):
        beyond = outwards * (x - jnp.where(jnp.isfinite(bound), bound, frozen(x) + outwards * width))
        push = jax.nn.relu(outwards * velocity)
        velocity -= jnp.where(beyond >= 0, outwards * push * (1 + beyond / width), 0.0)
    return velocity
