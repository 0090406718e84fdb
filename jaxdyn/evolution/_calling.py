"""What the evolutionary verbs have in common: their checks, and compiling the code for cycles only when needed."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compiling import Tier, compiled
from .._core.options import single_key
from .._core.second_pass import in_two_passes
from .._core.status import INVALID_INPUT, INVALID_PARAMETERS, first_failure
from .._core.text import number
from .._core.tracing import as_floats, frozen, is_concrete, is_plain
from .._core.warning import JaxdynWarning
from ..dynamics._model import System
from ..dynamics._parameters import admissible
from ..dynamics._periodic import WRONG_PERIOD, breaks_period
from ._community import Community, as_community, described, gathered
from ._draws import draw_interval
from ._guild import as_bounds, by_guild, guilds_of, is_random, title, trait_range, trait_rows, within_bounds
from ._layout import Layout, Stretch
from ._model import CoevolutionModel, Ecological, EvolutionaryModel, Evolving, FitnessModel, initial_community
from ._view import LongRun, View, at_some_time, changed, each_guild, guild_of, layout_of, matrices_among, own, run_of

T = TypeVar("T")


_FEW_STATES = 16
_DRAWS, _BLOCKS, _LONGEST = 10_000, 40, 1e9


def check_model(model: Any, *, guilds: bool = False) -> None:
    """Refuse what does not evolve, or has guilds unless the verb takes them; and warn of 32-bit arithmetic."""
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
            stacklevel=3,
        )


def given_traits(given: Any) -> Any:
    """The traits that a user gave, alone or in a community or a result."""
    community = as_community(given)
    return getattr(given, "trait", given) if community is None else community.traits


def laid_out(model: Any, given: Any) -> Evolving:
    """A model with guilds as the solvers see it, with as many morphs as are `given`. Any other as it is."""
    check_model(model, guilds=True)
    if not isinstance(model, CoevolutionModel):
        return model
    guilds, values = guilds_of(model), by_guild(model, getattr(given, "trait", given_traits(given)), "the traits")
    rows = {name: trait_rows(guilds[name], value, "The trait") for name, value in values.items()}
    like = None if type(model).initial is Ecological.initial else jax.eval_shape(lambda: initial_community(model, rows))
    stretches, start, whole = [], 0, as_community(given) is not None and not hasattr(given, "trait")
    for name, its in rows.items():
        bare = len(its) == 1 and (whole or as_floats(values[name], "traits").ndim < its.ndim)
        stretches.append(
            Stretch(name, start, len(its), its.shape[1:], () if like is None else like.densities[name].shape[1:], bare)
        )
        start += len(its)
    return View(model, Layout(tuple(stretches)))


def over_a_run(model: Evolving, key: Any, duration: Any, *, smooth: bool, blocks: int = _BLOCKS) -> Evolving:
    """The model with its fitness estimated by a long run, if a `key` or a `duration` asks for that."""
    name, random = title(model), isinstance(own(model), Ecological) and is_random(own(model))
    if random and key is None:
        raise ValueError(f"{name} has a random environment; pass key=jax.random.key(0), and perhaps duration=.")
    if key is None and duration is None:
        return model
    if isinstance(model, FitnessModel):
        raise ValueError(f"{name} is a FitnessModel, which has no dynamics; leave out key and duration.")
    if key is not None and not random:
        raise ValueError(
            f"{name} has no random environment, for which it would define draw(key) and environment(t, community, "
            "drawn). For a chaotic resident, pass duration= alone."
        )
    every = draw_interval(own(model)) if random else 1.0
    length = as_floats(_DRAWS * every if duration is None else duration, "duration")
    if length.ndim or (is_concrete(length) and not 0 < float(length) < np.inf):
        raise ValueError(f"duration must be a positive number, not {duration!r}.")
    if (random or model.discrete) and is_concrete((length, every)) and float(length) > _LONGEST * float(every):
        raise ValueError(f"duration may span at most {_LONGEST:.0e} draws or generations.")
    key = single_key(key) if random else None
    words, generator = (None, None) if key is None else (jax.random.key_data(key), str(jax.random.key_impl(key)))
    return changed(model, run=LongRun(words, length, generator, smooth, blocks))


def scalar_range(model: Any, bounds: Any, verb: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The finite range of a scalar trait that a verb covers: `bounds` if given, else the model's."""
    whole = trait_range(model)
    if whole[0].ndim:
        raise ValueError(f"jd.{verb} needs a scalar trait; for the vector trait of this model use jd.singular_point.")
    lower, upper = whole if bounds is None else as_bounds(bounds, "bounds")
    if is_concrete((lower, upper, whole)):
        low, high, least, most = (np.asarray(x) for x in (lower, upper, *whole))
        if low.ndim or not np.isfinite(high - low):
            raise ValueError(f"jd.{verb} needs a finite range of traits; give bounds=(lower, upper).")
        if low < least or high > most:
            raise ValueError(f"bounds must lie within the trait's bounds, ({number(least)}, {number(most)}).")
    return lower, upper


def input_failure(model: Evolving, *traits: Float[Array, "..."]) -> Int[Array, ""]:
    """The status for traced input that would have raised `ValueError` had it been plain, and for a wrong period."""
    disordered = [
        jnp.any((jnp.greater if name else jnp.greater_equal)(*trait_range(guild)))
        for name, guild in guilds_of(own(model)).items()
    ]
    inside = [True, *(within_bounds(guild_of(its), rows) for each in traits for its, rows in each_guild(model, each))]
    if (run := run_of(model)) is not None:
        inside.append((run.duration > 0) & (run.duration < jnp.inf))
    improper = ~admissible(own(model)) | jnp.any(jnp.array(disordered))
    return first_failure(
        (improper, INVALID_PARAMETERS),
        (~jnp.all(jnp.array(inside)), INVALID_INPUT),
        (_breaks_period(model), WRONG_PERIOD),
    )


def _breaks_period(model: Evolving) -> Bool[Array, ""] | bool:
    """Whether the equations of one morph in each guild, off the middle of its range, do not have the `period`."""
    if not isinstance(model, EvolutionaryModel) or model.period is None:
        return False
    rows = {}
    for name, guild in guilds_of(own(model)).items():
        lower, upper = trait_range(guild)
        inner = jnp.where(jnp.isfinite(upper - lower), 0.57 * lower + 0.43 * upper, jnp.clip(0.43, lower, upper))
        rows[name] = inner[None]
    layout = None if (layout := layout_of(model)) is None else layout.one_each()
    view = at_some_time(changed(model, layout=layout, present=None))
    return breaks_period(System(view, view.initial(rows[None] if layout is None else layout.joined(rows))))


def tier_of(model: Evolving, cycles: bool, *, one_cycle: bool = False) -> Tier:
    """How to compile a verb. With few states and no long run, it is too brief to be worth optimising."""
    if run_of(model) is not None:
        return "scalars"
    large = isinstance(own(model), Ecological) and _states(own(model)) > _FEW_STATES
    return ("one_cycle" if one_cycle and not large else "loops") if cycles else "scalars" if large else "none"


def _states(model: Ecological) -> int:
    """The size of the state with one morph in each guild."""
    if type(model).initial is Ecological.initial:
        return len(guilds_of(model))
    leaves, structure = jax.tree.flatten(model)
    try:
        return _counted(
            structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        )
    except Exception:  # a field may not be hashable; an error in the model is raised again when the solver is traced
        return 0


@functools.lru_cache(maxsize=256)
def _counted(structure: Any, leaves: tuple[Any, ...]) -> int:
    def start(model: Ecological) -> Array:
        rows = gathered({name: trait_range(guild)[0][None] for name, guild in guilds_of(model).items()})
        return model._pack(initial_community(model, rows))

    return eqx.filter_eval_shape(start, jax.tree.unflatten(structure, leaves)).size


def core_jit(core: Callable[..., T]) -> Callable[..., T]:
    """Compile a verb's core, whose last argument is `cycles`."""
    return compiled(lambda model, *args: tier_of(model, args[-1]))(core)


def with_cycles_if_needed(
    core: Callable[..., tuple[T, Bool[Array, ""]]], model: Evolving, *args: Any, cycles: bool
) -> T:
    """Run `core(model, *args, cycles)`, which gives a result and whether allowing cycles could change it.

    The first pass is without them, which compiles several times faster.
    """
    if not isinstance(model, EvolutionaryModel):
        return core(model, *args, False)[0]
    if (run := run_of(model)) is not None and (run.key is None or not run.smooth):
        return core(model, *args, run.smooth)[0]
    if model.period is not None and run is None:
        if not cycles:
            raise ValueError(f"{title(model)} is forced, so its residents always cycle; allow cycles.")
        return core(model, *args, True)[0]

    def with_cycles() -> T:
        if is_plain(model) and not isinstance(model, View):
            _refuse_negative_flows(model)
        return core(model, *args, True)[0]

    return in_two_passes(lambda: core(model, *args, False), with_cycles) if cycles else core(model, *args, False)[0]


def _refuse_negative_flows(model: EvolutionaryModel) -> None:
    """A sign error in `growth` is worth finding before the slow search for cycles, which it would only defeat."""
    if _states(model) != 1 and len(negative := np.argwhere(np.asarray(_negative_flows(frozen(model))))):
        raise ValueError(
            f"{type(model).__name__}.growth has a negative entry at {negative[0].tolist()}, but one class can only "
            "add to another: losses belong on the diagonal."
        )


@compiled("none")
def _negative_flows(model: EvolutionaryModel) -> Bool[Array, "k k"]:
    """The entries off the diagonal of `growth` that are negative among both many and few residents."""
    lower, upper = trait_range(model)
    traits = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, jnp.clip(0.0, lower, upper))[None]
    crowded = initial_community(model, traits)
    sparse = Community(traits, 1e-6 * crowded.densities, crowded.others)
    among_many, among_few = (matrices_among(model, traits, 0.0, each)[0] for each in (crowded, sparse))
    return (among_many < 0) & (among_few < 0) & ~jnp.eye(len(among_many), dtype=bool)


def is_single(model: Any, traits: Any) -> bool:
    """Whether the user gave one trait value, and not a row per morph."""
    return jnp.asarray(getattr(traits, "trait", traits)).shape == trait_range(model)[0].shape


def naming(model: Evolving, traits: Any) -> str:
    """The start of an error message about these residents."""
    traits = frozen(traits)
    if not is_concrete(traits):
        return ""
    if (layout := layout_of(model)) is not None:
        return f"At traits {described(layout.shown(np.asarray(traits)))}"
    known = np.asarray(traits)
    return f"At trait {described(known[0])}" if len(known) == 1 else f"At traits {described(known)}"
