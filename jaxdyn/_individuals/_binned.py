"""A model, a start and the options of mutation, checked and laid out on bins."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.codes import BIRTHS_UNKNOWN, INVALID_INPUT, INVALID_PARAMETERS, MISPLACED_START
from .._core.options import whole_number
from .._core.status import first_failure
from .._core.text import number
from .._jax.memory import check_fits, float_bytes
from .._jax.tracing import as_floats, frozen, is_concrete, tolerance
from .._jax.users_code import users_code
from ..dynamics._forcing import pulses_of
from ..dynamics._model import Model, System
from ..dynamics._parameters import admissible
from ..evolution._calling import check_model
from ..evolution._community import Community, gathered, part
from ..evolution._guild import Guild, by_guild, guilds_of, is_random, title, trait_range
from ..evolution._model import FitnessModel
from ..evolution._scale import declared_scale
from ._mutation import NARROWEST, kernel, spread

_OTHER_TRAIT, _OTHER_GROWTH = 0.05, 0.25  # the relative changes from which a bin misplaces a founder
_MOST_ON_AN_AXIS = 4096
_MOST_CLASSES = 32
_MOST_RATES = 2**22

Numbers = Float[Array, "bin k"]


class Bins(eqx.Module):
    """One guild's grid and its mutation. `rate` is None if it is known to be 0. `births` is the model's method.

    On a `logarithmic` axis the bins are even in the logarithm of the trait, and `sd` and `spacing` are of that.
    """

    lower: Float[Array, "*trait"]
    upper: Float[Array, "*trait"]
    rate: Float[Array, ""] | None
    sd: Float[Array, "*trait"]
    births: Callable[..., Any] | None
    name: str | None = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    logarithmic: tuple[bool, ...] = eqx.field(static=True)

    def scaled(self, traits: Float[Array, "*morph"]) -> Float[Array, "morph axis"]:
        """Traits, or a bound, on the scale on which the bins are even."""
        return _on_scale(jnp, traits.reshape(-1, len(self.shape)), np.array(self.logarithmic))

    @property
    def extent(self) -> Float[Array, " axis"]:
        """The distance between the bounds."""
        return (self.scaled(self.upper) - self.scaled(self.lower))[0]

    @property
    def spacing(self) -> Float[Array, " axis"]:
        """The distance between bins. Where the bounds meet, all bins are alike and any distance will do."""
        return jnp.where(self.extent == 0, 1.0, self.extent / (np.array(self.shape) - 1))

    @property
    def traits(self) -> Float[Array, "bin *trait"]:
        """The trait of each bin. The last axis of the trait changes fastest."""
        shares = np.indices(self.shape).reshape(len(self.shape), -1).T / (np.array(self.shape) - 1)
        traits = self.lower * (1 - shares) + self.upper * shares
        if any(self.logarithmic):
            inner = np.array(self.logarithmic) & (shares > 0) & (shares < 1)  # the ends stay exactly on the bounds
            traits = jnp.where(inner, self.lower * jnp.exp(jnp.where(inner, shares * self.extent, 0.0)), traits)
        return traits.reshape(-1, *self.lower.shape)

    def nearest(self, traits: Float[Array, "morph *trait"]) -> Int[Array, " morph"]:
        """The bin of each morph."""
        places = jnp.round((self.scaled(traits) - self.scaled(self.lower)) / self.spacing).astype(int)
        return jnp.ravel_multi_index(tuple(places.T), self.shape, mode="clip")

    def binned(self, morphs: Community) -> Numbers:
        """The densities of morphs, each in the nearest bin."""
        index, densities = self.nearest(morphs.traits), morphs.densities
        classes = math.prod(densities.shape[1:])
        return jnp.zeros((math.prod(self.shape), classes)).at[index].add(densities.reshape(-1, classes))

    def mutation(self) -> Callable[[Numbers], Numbers] | None:
        """The function from the offspring of each bin to the mutants among them, where they land."""
        if (rate := self.rate) is None:
            return None
        sds = jnp.clip(self.sd / self.spacing, 0.999 * NARROWEST, np.array(self.shape))
        kernels = [kernel(bins, sd) for bins, sd in zip(self.shape, sds, strict=True)]
        return lambda offspring: spread(kernels, rate * offspring)

    def accepts(self) -> Bool[Array, ""]:
        """The traced form of the checks in `_bins`."""
        if self.rate is None:
            return jnp.array(True)
        fits = jnp.all(_fits(self.sd, self.spacing, self.extent))
        return (self.rate == 0) | ((self.rate > 0) & (self.rate <= 1) & fits)


class Layout(NamedTuple):
    """The state on the bins: an array for each guild, and the others."""

    numbers: Sequence[Numbers]
    others: Float[Array, " other"] | None


class Binned(eqx.Module):
    """A model on bins, with the community that it starts from."""

    model: Any
    start: Community
    guilds: list[Bins]
    turnover: Float[Array, ""]

    @classmethod
    def of(cls, model: Any, start: Any, rate: Any, sd: Any, bins: Any, turnover: Any) -> "Binned":
        """Check the arguments as a user gave them."""
        check_binnable(model)
        start, names = System.of(model, start).like, list(guilds_of(model))
        given = {"mutation_rate": rate, "mutation_sd": sd, "bins": bins}
        options = zip(names, *(_for_each_guild(model, value, option) for option, value in given.items()), strict=True)
        guilds = [_bins(model, start, *each) for each in options]
        return cls(model, start, guilds, checked_number(turnover, "turnover", "0 or more", lambda x: x >= 0))

    def check_memory(self, ts: Float[Array, " time"]) -> None:
        """Refuse a record of every bin at these times if it cannot fit. A run has three copies of it."""
        classes = (math.prod(part(self.start, guild.name).densities.shape[1:]) for guild in self.guilds)
        entries = sum(math.prod(guild.shape) * count for guild, count in zip(self.guilds, classes, strict=True))
        check_fits(
            float_bytes(3 * len(ts) * entries), "The outputs", f"ask for fewer bins, or fewer times than {len(ts)}"
        )

    def first(self) -> Layout:
        """The start, as densities."""
        return Layout([guild.binned(part(self.start, guild.name)) for guild in self.guilds], self.start.others)

    def shaped(self, numbers: Sequence[Array]) -> Any:
        """Arrays that end in [bin, k] as the user has them: with no axis for a lone class, and in a dict by guild."""
        classes = (part(self.start, guild.name).densities.shape[1:] for guild in self.guilds)
        return self._named([each.reshape(*each.shape[:-1], *k) for each, k in zip(numbers, classes, strict=True)])

    @property
    def traits(self) -> Any:
        """The traits of the bins, as the user has them."""
        return self._named([guild.traits for guild in self.guilds])

    def refusal(self, ts: Float[Array, " time"], *, drift: bool) -> Int[Array, ""]:
        """The status of the input. Births matter only to mutation, unless there is `drift`."""
        model: Model = self.model
        allowed = [admissible(model), *(jnp.all(jnp.isfinite(g.spacing) & (g.spacing > 0)) for g in self.guilds)]
        usable = [model._accepts(self.start), self.turnover >= 0, *(guild.accepts() for guild in self.guilds)]
        usable += [jnp.all(jnp.isfinite(ts) & (ts == jnp.round(ts) if model.discrete else True))]
        usable += [jnp.all(jnp.diff(ts) >= 0)]
        return first_failure(
            (~jnp.array(allowed).all(), INVALID_PARAMETERS),
            (~jnp.array(usable).all(), INVALID_INPUT),
            (frozen(self)._misplaces_start(frozen(ts[0])), MISPLACED_START),
            (frozen(self)._hides_births(frozen(ts[0]), drift), BIRTHS_UNKNOWN),
        )

    def _environments(self, t: Float[Array, ""]) -> tuple[Any, Any]:
        """That of the start, and that without its morphs."""
        start = self.start
        empty = Community(start.traits, jax.tree.map(jnp.zeros_like, start.densities), start.others)
        with users_code(type(self.model).__name__):
            return self.model.environment(t, start), self.model.environment(t, empty)

    def _hides_births(self, t: Float[Array, ""], drift: bool) -> Bool[Array, ""]:
        """Whether a guild with no `births` has classes that may be stages, as they are not evenly joined patches."""
        model, hidden = self.model, jnp.array(False)
        for bins in self.guilds:
            growth, founders = guilds_of(model)[bins.name].growth, part(self.start, bins.name)
            matters = drift or (bins.rate is not None and bins.rate > 0)
            if bins.births is None and math.prod(founders.densities.shape[1:]) > 1 and matters is not False:
                for env in self._environments(t):
                    with users_code(type(model).__name__):
                        matrices = as_floats(jax.vmap(growth, (0, None))(founders.traits, env), "growth")
                    hidden |= jnp.any(_is_uneven(matrices, model.discrete)) & matters
        return hidden

    def _misplaces_start(self, t: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the bin of any founder has both another trait and another growth rate than the founder."""
        model, start, (crowded, alone) = self.model, self.start, self._environments(t)

        def misplaces(bins: Bins) -> Bool[Array, ""]:
            growth, founders = guilds_of(model)[bins.name].growth, part(start, bins.name)

            def one(trait: Array, of_bin: Array, density: Array) -> Bool[Array, ""]:
                with users_code(type(model).__name__):
                    own, binned = (as_floats(growth(x, crowded), "growth") for x in (trait, of_bin))
                    # A resident does not grow, so the change is judged against its births and its growth when rare.
                    rates = [own, growth(trait, alone), 0.0 if model.discrete else self.turnover]
                    rates += [] if bins.births is None else [bins.births(model, trait, crowded)]
                scale = jnp.max(jnp.array([jnp.max(jnp.abs(as_floats(rate, "A rate"))) for rate in rates]))
                moved = jnp.any(jnp.abs(of_bin - trait) > _OTHER_TRAIT * jnp.abs(trait))
                return jnp.any(density > 0) & moved & jnp.any(jnp.abs(binned - own) > _OTHER_GROWTH * scale)

            of_bins = bins.traits[bins.nearest(founders.traits)]
            return jnp.any(jax.vmap(one)(founders.traits, of_bins, founders.densities))

        return jnp.any(jnp.array([misplaces(bins) for bins in self.guilds]))

    def _named(self, values: list[Any]) -> Any:
        return gathered({guild.name: value for guild, value in zip(self.guilds, values, strict=True)})


def _is_uneven(matrices: Float[Array, "morph k k"], discrete: bool) -> Bool[Array, " morph"]:
    """Whether some flow between two classes differs from the flow back. NaN does not.

    In discrete time the flows are fractions of the offspring, which disperse either after or before they multiply.
    """

    def differs(flows: Array) -> Array:
        back = flows.swapaxes(1, 2)
        return jnp.any(jnp.abs(flows - back) > tolerance(1e-9) * jnp.abs(flows + back), axis=(1, 2))

    if not discrete:
        return differs(matrices)
    return differs(matrices / matrices.sum(1, keepdims=True)) & differs(matrices / matrices.sum(2, keepdims=True))


def check_binnable(model: Any) -> None:
    """Refuse a model that has no individuals to count."""
    name = type(model).__name__
    if isinstance(model, FitnessModel):
        raise ValueError(
            f"{name} is a FitnessModel, which says nothing of births, deaths and densities; "
            "write it as a jd.EvolutionaryModel, with growth(trait, env)."
        )
    check_model(model, guilds=True)
    if pulses_of(model) or is_random(model):
        raise ValueError(
            f"{name} has {'a random environment' if is_random(model) else 'a pulse'}, which jd.individuals and "
            "jd.trait_distribution do not take. Write it as rates that vary in time, as with a jd.Forcing."
        )


def checked_number(given: Any, name: str, rule: str, holds: Callable[[Any], Any]) -> Float[Array, ""]:
    """One finite number, which meets the rule if it is known."""
    value = as_floats(given, name)
    if value.ndim or (is_concrete(value) and not (np.isfinite(value) and holds(float(value)))):
        raise ValueError(f"{name} must be one number, {rule}, not {given!r}.")
    return value


def _for_each_guild(model: Any, value: Any, option: str) -> list[Any]:
    if not isinstance(value, dict):
        return [value] * len(guilds_of(model))
    if None in guilds_of(model):
        raise ValueError(f"{title(model)} has no guilds, so {option} cannot be a dict.")
    return list(by_guild(model, value, option).values())


def _bins(model: Any, start: Community, name: str | None, rate: Any, sd: Any, bins: Any) -> Bins:
    guild = guilds_of(model)[name]
    whose, (lower, upper) = title(guild), trait_range(guild)
    if lower.size > 2:
        raise ValueError(f"{whose} has {lower.size} traits, and bins can cover one or two.")
    if is_concrete((lower, upper)) and not np.all(np.isfinite([lower, upper])):
        raise ValueError(f"The bins run from bound to bound, so the trait of {whose} needs finite bounds.")
    sd, counts = as_floats(sd, "mutation_sd"), list(bins) if isinstance(bins, tuple | list) else [bins] * lower.size
    if len(counts) != lower.size or sd.shape not in ((), lower.shape):
        raise ValueError(f"bins and mutation_sd must each be one number, or one for each trait of {whose}.")
    shape = tuple(whole_number(count, "bins", 2, _MOST_ON_AN_AXIS) for count in counts)
    classes = math.prod(part(start, name).densities.shape[1:])
    if classes > _MOST_CLASSES or math.prod(shape) * classes**2 > _MOST_RATES:
        raise ValueError(
            f"{whose} has {math.prod(shape)} bins and {classes} classes. There may be {_MOST_CLASSES} classes, "
            f"and bins × classes² may be {_MOST_RATES}."
        )
    rate = checked_number(rate, "mutation_rate", "a share of the births from 0 to 1", lambda x: 0 <= x <= 1)
    logarithmic = declared_scale(guild) == "log"
    if is_concrete(rate) and float(rate) == 0:
        rate = None
    elif is_concrete((sd, lower, upper)):
        _check_sd(np.asarray(sd), binned_range(guild), shape, whose, " in the logarithm" * bool(np.any(logarithmic)))
    return Bins(lower, upper, rate, sd, _births(model, name), name, shape, tuple(map(bool, np.ravel(logarithmic))))


def binned_range(guild: Guild) -> Float[np.ndarray, "*trait"]:
    """The distance between a guild's known bounds, on the scale of its bins and its mutations."""
    low, high = (_on_scale(np, np.asarray(bound), declared_scale(guild) == "log") for bound in trait_range(guild))
    return high - low


def _on_scale(xp: Any, traits: Any, logarithmic: Bool[np.ndarray, "*axis"]) -> Any:
    return xp.where(logarithmic, xp.log(xp.where(logarithmic, traits, 1.0)), traits) if np.any(logarithmic) else traits


def _fits(sd: Any, spacing: Any, extent: Any) -> Any:
    return ((sd >= 0.999 * NARROWEST * spacing) & (sd <= extent)) | (extent == 0)


def _check_sd(sd: np.ndarray, extent: np.ndarray, shape: tuple[int, ...], whose: str, scale: str) -> None:
    spacing = extent / (np.reshape(shape, extent.shape) - 1)
    if not np.all(((sd > 0) & (sd <= extent)) | (extent == 0)):
        raise ValueError(
            f"mutation_sd must be above 0 and at most the range{scale}, {number(extent)}, not {number(sd)}."
        )
    if not np.all(_fits(sd, spacing, extent)):
        raise ValueError(
            f"mutation_sd = {number(sd)} is too small for the bins of {whose}, which are {number(spacing, 3)} apart"
            f"{scale}. It must be at least half of that: raise it, or use "
            f"bins={number(np.ceil(NARROWEST * extent / sd) + 1)}."
        )


def _births(model: Any, name: str | None) -> Callable[..., Any] | None:
    """The method that gives a guild's birth rate. A field of that name is a parameter, and has some other meaning."""
    label = "births" if name is None else f"{name}_births"
    method = getattr(type(model), label, None)
    if not inspect.isfunction(method):
        if name is not None and "births" not in guilds_of(model) and _births(model, None):
            raise ValueError(f"{type(model).__name__} has guilds, so each has its own births, as in {label}.")
        return None
    try:
        inspect.signature(method).bind(model, "trait", "env")
    except TypeError:
        raise ValueError(f"{type(model).__name__}.{label} must take (self, trait, env), or be renamed.") from None
    return method
