"""The top of a call: checking the input, making the `Ecology`, and compiling the code for cycles only when needed."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.codes import INVALID_INPUT, INVALID_PARAMETERS, WRONG_PERIOD
from .._core.options import single_key
from .._core.status import first_failure
from .._core.text import number
from .._jax.compiling import Tier, compiled
from .._jax.second_pass import in_two_passes
from .._jax.tracing import as_floats, frozen, is_concrete, is_plain, is_staging
from .._warning import JaxdynWarning
from ..dynamics._parameters import admissible
from ._community import Community, as_community, described
from ._ecology import DynamicEcology, Ecology, GivenEcology, OneGuildAmongOthers, RunSettings, Traits
from ._guild import Guild, as_bounds, by_guild, guilds_of, is_random, title, trait_range, trait_rows
from ._layout import OneGuild, SeveralGuilds, Stretch
from ._model import (
    CoevolutionModel,
    Ecological,
    Evolving,
    FitnessModel,
    draw_interval,
    initial_community,
    rows_by_guild,
)

T = TypeVar("T")
# Whether residents that cycle are followed; with "stiff", by an implicit method.
Cycles = bool | Literal["stiff"]


_FEW_STATES = 16
_DEFAULT_DRAWS = 10_000
_MOST_DRAWS = 1e9
_BLOCKS = 40


def check_model(model: Any, *, guilds: bool = False, stacklevel: int = 3) -> None:
    """Refuse what does not evolve, or has guilds unless the caller takes them; and warn of 32-bit arithmetic."""
    if isinstance(model, CoevolutionModel) and not guilds:
        raise ValueError(
            f"{title(model)} has guilds, and this is for one evolving species. Use jd.singular_points, jd.evolve, "
            "jd.plot.fitness_landscape or jd.plot.trait_portrait."
        )
    if isinstance(model, type):
        raise ValueError(f"Expected a model, not the class {model.__name__}; call it, as in {model.__name__}().")
    if not isinstance(model, Ecological | FitnessModel):
        raise ValueError(f"{type(model).__name__} has no evolving trait: it is no EvolutionaryModel or FitnessModel.")
    if not jax.config.read("jax_enable_x64"):
        warnings.warn(
            "JAX is in 32-bit mode, in which selection gradients have few correct digits; set JAX_ENABLE_X64=1.",
            JaxdynWarning,
            stacklevel=stacklevel,
        )


def given_traits(given: Any) -> Any:
    """The traits that a user gave, alone or in a community or a result."""
    community = as_community(given)
    return getattr(given, "trait", given) if community is None else community.traits


def is_state(given: Any) -> bool:
    """Whether what was given as the traits holds densities to start from."""
    return as_community(given) is not None and not hasattr(given, "trait")


def ecology_of(model: Any, given: Any = None) -> Ecology:
    """The ecology of a user's model, with the morphs that are `given`: by default, one of each guild."""
    check_model(model, guilds=True, stacklevel=4)
    if isinstance(model, CoevolutionModel):
        return DynamicEcology(model, _layout_of_guilds(model, given))
    return _of_one_species(model, given)


def ecology_of_one_guild(model: Any, guild: str | None, among: Any) -> Ecology:
    """The ecology of a model's only guild, or of this `guild` while the others keep the traits in `among`."""
    check_model(model, guilds=True, stacklevel=4)
    if not isinstance(model, CoevolutionModel):
        if guild is not None or among is not None:
            raise ValueError(f"{title(model)} has no guilds; leave out guild and among.")
        return _of_one_species(model, None)
    guilds = guilds_of(model)
    if guild is None:
        first, *rest = guilds
        example = ", ".join(f'"{name}": ...' for name in rest)
        raise ValueError(
            f"{title(model)} has guilds, so name one and give the traits of the others, as in "
            f'guild="{first}", among={{{example}}}.'
        )
    by_guild(model, {guild: None}, "guild", every=False)  # which refuses an unknown name
    given = {} if among is None else given_traits(among)
    if isinstance(given, Mapping):
        given = {**given, guild: jnp.clip(0.0, *trait_range(guilds[guild]))}
    given = by_guild(model, given, "among")
    fixed = {name: trait_rows(guilds[name], value, "The trait") for name, value in given.items() if name != guild}
    layout = OneGuild(trait_range(guilds[guild])[0].shape, bare=True)
    return OneGuildAmongOthers(model, layout, name=guild, whole=_layout_of_guilds(model, given), fixed_traits=fixed)


def _of_one_species(model: Evolving, given: Any) -> Ecology:
    """The ecology of a model that has no guilds."""
    shape, bare = trait_range(model)[0].shape, True
    if given is not None:
        shaped = _shape_of(getattr(given, "trait", given_traits(given)))
        bare = shaped == shape or (is_state(given) and shaped[:1] == (1,))
    return (GivenEcology if isinstance(model, FitnessModel) else DynamicEcology)(model, OneGuild(shape, bare))


def _shape_of(traits: Any) -> tuple[int, ...]:
    """The shape of the traits that a user gave. A number or an array is not converted, which would take longer."""
    return np.shape(traits) if eqx.is_array_like(traits) else as_floats(traits, "The resident trait").shape


def _layout_of_guilds(model: CoevolutionModel, given: Any) -> SeveralGuilds:
    """The rows that each guild takes, with as many morphs as are `given`."""
    guilds = guilds_of(model)
    if given is None:
        given = {name: jnp.clip(0.0, *trait_range(guild)) for name, guild in guilds.items()}
    values = by_guild(model, getattr(given, "trait", given_traits(given)), "the traits")
    traits = {name: trait_rows(guilds[name], value, "The trait") for name, value in values.items()}
    like = None
    if type(model).initial is not Ecological.initial:
        like = jax.eval_shape(lambda: initial_community(model, traits))
    stretches, start = [], 0
    for name, rows in traits.items():
        bare = len(rows) == 1 and (is_state(given) or len(_shape_of(values[name])) < rows.ndim)
        classes = () if like is None else like.densities[name].shape[1:]
        stretches.append(Stretch(name, start, len(rows), rows.shape[1:], classes, bare))
        start += len(rows)
    return SeveralGuilds(tuple(stretches))


def traits_of(ecology: Ecology, given: Any) -> Traits:
    """A row per morph, checked, from traits or from a result that holds them."""
    if ecology.has_guilds:
        return ecology.joined(rows_by_guild(ecology.model, given_traits(given), "The resident trait"))
    return trait_rows(ecology.guild, given_traits(given), "The resident trait")


def over_a_run(ecology: Ecology, key: Any, duration: Any, *, smooth: bool, blocks: int = _BLOCKS) -> Ecology:
    """The ecology with its fitness estimated by a long run, if a `key` or a `duration` asks for that."""
    model = ecology.model
    name, random = title(model), ecology.has_densities and is_random(model)
    if random and key is None:
        raise ValueError(f"{name} has a random environment; pass key=jax.random.key(0), and perhaps duration=.")
    if key is None and duration is None:
        return ecology
    if not ecology.has_densities:
        raise ValueError(f"{name} is a FitnessModel, which has no dynamics; leave out key and duration.")
    if key is not None and not random:
        raise ValueError(
            f"{name} has no random environment, for which it would define draw(key) and environment(t, community, "
            "drawn). For a chaotic resident, pass duration= alone."
        )
    every = draw_interval(model) if random else 1.0
    length = as_floats(_DEFAULT_DRAWS * every if duration is None else duration, "duration")
    if length.ndim or (is_concrete(length) and not 0 < float(length) < np.inf):
        raise ValueError(f"duration must be a positive number, not {duration!r}.")
    if (random or model.discrete) and is_concrete((length, every)) and float(length) > _MOST_DRAWS * float(every):
        raise ValueError(f"duration may span at most {_MOST_DRAWS:.0e} draws or generations.")
    words, generator = None, None
    if random:
        key = single_key(key)
        words, generator = jax.random.key_data(key), str(jax.random.key_impl(key))
    return ecology.replace(run=RunSettings(words, length, generator, smooth, blocks))


def scalar_range(guild: Guild, bounds: Any, function: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The finite range of a scalar trait that a function covers: `bounds` if given, else the model's."""
    whole = trait_range(guild)
    if whole[0].ndim:
        raise ValueError(
            f"jd.{function} needs a scalar trait; for the vector trait of this model use jd.singular_point."
        )
    lower, upper = whole if bounds is None else as_bounds(bounds, "bounds")
    if is_concrete((lower, upper, whole)):
        low, high, least, most = (np.asarray(x) for x in (lower, upper, *whole))
        if low.ndim or not 0 < high - low < np.inf:
            raise ValueError(f"jd.{function} needs a finite range of traits; give bounds=(lower, upper).")
        if low < least or high > most:
            raise ValueError(f"bounds must lie within the trait's bounds, ({number(least)}, {number(most)}).")
    return lower, upper


def input_failure(ecology: Ecology, *traits: Float[Array, "..."]) -> Int[Array, ""]:
    """The status for traced input that would have raised `ValueError` outside `jit`, and for a wrong period."""
    # The bounds of a named guild may meet.
    disordered = [
        jnp.any((jnp.greater if name else jnp.greater_equal)(*trait_range(guild)))
        for name, guild in guilds_of(ecology.model).items()
    ]
    valid = [True, *map(ecology.within_bounds, traits)]
    if ecology.run is not None:
        valid.append((ecology.run.duration > 0) & (ecology.run.duration < jnp.inf))
    return first_failure(
        (~admissible(ecology.model) | jnp.any(jnp.array(disordered)), INVALID_PARAMETERS),
        (~jnp.all(jnp.array(valid)), INVALID_INPUT),
        (ecology.breaks_period(), WRONG_PERIOD),
    )


def tier_of(ecology: Ecology, cycles: Cycles, *, one_cycle: bool = False) -> Tier:
    """How to compile a function. With few states and no long run, it is too brief to be worth optimising."""
    if ecology.run is not None:
        return "scalars"
    large = ecology.state_size() > _FEW_STATES
    if cycles:
        return "one_cycle" if one_cycle and not large else "loops"
    return "scalars" if large else "none"


def with_cycles_if_needed(
    core: Callable[..., tuple[T, Bool[Array, ""]]], ecology: Ecology, *args: Any, cycles: Cycles
) -> T:
    """Run `core(ecology, *args, cycles)`, which gives a result and whether allowing cycles could change it.

    The first pass is without them, which compiles several times faster.
    """
    run = ecology.run
    if not ecology.has_densities:
        return core(ecology, *args, False)[0]
    if run is not None and (run.key is None or not run.smooth):
        return core(ecology, *args, run.smooth)[0]
    if ecology.period is not None and run is None:
        if not cycles:
            raise ValueError(f"{title(ecology.model)} is forced, so its residents always cycle; allow cycles.")
        return with_stiffness_if_needed(core, ecology, *args, cycles=cycles)
    if not cycles:
        return core(ecology, *args, False)[0]

    def with_cycles() -> T:
        if run is None and not ecology.has_guilds and is_plain(ecology):
            _refuse_negative_flows(ecology)
        return with_stiffness_if_needed(core, ecology, *args, cycles=cycles)

    return in_two_passes(lambda: core(ecology, *args, False), with_cycles)


def with_stiffness_if_needed(
    core: Callable[..., tuple[T, Bool[Array, ""]]], ecology: Ecology, *args: Any, cycles: Cycles
) -> T:
    """Run `core(ecology, *args, cycles)`, and again by an implicit method if the residents' dynamics seemed stiff.

    Under `jit` both methods would have to be compiled for every model, so there the user asks with `cycles="stiff"`.
    """
    if cycles and cycles != "stiff" and not is_staging():
        return in_two_passes(lambda: core(ecology, *args, True), lambda: core(ecology, *args, "stiff")[0])
    return core(ecology, *args, cycles if cycles == "stiff" else bool(cycles))[0]


def _refuse_negative_flows(ecology: Ecology) -> None:
    """Raise if `growth` has a negative rate between classes, before that error defeats the slow search for cycles."""
    if ecology.state_size() != 1 and len(negative := np.argwhere(np.asarray(_negative_flows(frozen(ecology))))):
        raise ValueError(
            f"{title(ecology.guild, 'growth')} has a negative entry at {negative[0].tolist()}, but one class can only "
            "add to another: losses belong on the diagonal."
        )


@compiled("none")
def _negative_flows(ecology: Ecology) -> Bool[Array, "k k"]:
    """The entries off the diagonal of `growth` that are negative among both many and few residents."""
    lower, upper = trait_range(ecology.guild)
    traits = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, jnp.clip(0.0, lower, upper))[None]
    system = ecology.system(traits)
    crowded = system.like
    sparse = Community(traits, 1e-6 * crowded.densities, crowded.others)
    among_many, among_few = (system.ecology.mutant_matrices(traits, 0.0, each)[0] for each in (crowded, sparse))
    return (among_many < 0) & (among_few < 0) & ~jnp.eye(len(among_many), dtype=bool)


def naming(ecology: Ecology, traits: Any) -> str:
    """The start of an error message about these residents."""
    traits = frozen(traits)
    if not is_concrete(traits):
        return ""
    known = np.asarray(traits)
    if ecology.has_guilds:
        return f"At traits {described(ecology.layout.shown(known))}"
    return f"At trait {described(known[0])}" if len(known) == 1 else f"At traits {described(known)}"
