"""What the evolutionary verbs have in common: their checks, and compiling the code for cycles only when needed."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..dynamics._parameters import admissible
from ..numerics._quick_jit import brisk_jit, quick_jit
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, first_failure
from ..numerics._text import number
from ..numerics._tracing import frozen, is_concrete, is_plain
from ._model import (
    Community,
    EvolutionaryModel,
    Evolving,
    FitnessModel,
    as_bounds,
    growth_matrices,
    initial_community,
    trait_range,
    within_bounds,
)

T = TypeVar("T")


def check_model(model: Any) -> None:
    """Refuse what does not evolve, and warn of 32-bit arithmetic."""
    if isinstance(model, type):
        raise ValueError(f"Expected a model, not the class {model.__name__}; call it, as in {model.__name__}().")
    if not isinstance(model, EvolutionaryModel | FitnessModel):
        raise ValueError(f"{type(model).__name__} has no evolving trait: it is no EvolutionaryModel or FitnessModel.")
    if not jax.config.read("jax_enable_x64"):
        warnings.warn(
            "JAX is in 32-bit mode, in which selection gradients have few correct digits; set JAX_ENABLE_X64=1.",
            stacklevel=3,
        )


def scalar_range(model: Evolving, bounds: Any, verb: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The finite range of a scalar trait that a verb covers: `bounds` if given, else the model's."""
    own = trait_range(model)
    if own[0].ndim:
        raise ValueError(f"jd.{verb} needs a scalar trait; for the vector trait of this model use jd.singular_point.")
    lower, upper = own if bounds is None else as_bounds(bounds, "bounds")
    if is_concrete((lower, upper, own)):
        low, high, least, most = (np.asarray(x) for x in (lower, upper, *own))
        if low.ndim or not np.isfinite(high - low):
            raise ValueError(f"jd.{verb} needs a finite range of traits; give bounds=(lower, upper).")
        if low < least or high > most:
            raise ValueError(f"bounds must lie within the trait's bounds, ({number(least)}, {number(most)}).")
    return lower, upper


def input_failure(model: Evolving, *traits: Float[Array, "..."]) -> Int[Array, ""]:
    """The status for traced input that would have raised `ValueError` had it been plain."""
    lower, upper = trait_range(model)
    inside = jnp.all(jnp.array([True, *(within_bounds(model, each) for each in traits)]))
    return first_failure((~admissible(model) | jnp.any(lower >= upper), INVALID_PARAMETERS), (~inside, INVALID_INPUT))


def core_jit(core: Callable[..., T]) -> Callable[..., T]:
    """Compile a verb's core, whose last argument is `cycles`. Without them it is too brief to be worth optimising."""
    without, with_them = quick_jit(core), brisk_jit(core)
    return lambda *args: (with_them if args[-1] else without)(*args)


def with_cycles_if_needed(
    core: Callable[..., tuple[T, Bool[Array, ""]]], model: Evolving, *args: Any, cycles: bool
) -> T:
    """Run `core(model, *args, cycles)`, which gives a result and whether allowing cycles could change it.

    A plain call first tries without, which compiles several times faster. A traced call cannot look before it decides.
    """
    if not isinstance(model, EvolutionaryModel):
        return core(model, *args, False)[0]
    if model.period is not None:
        if not cycles:
            raise ValueError(f"{type(model).__name__} is forced, so its residents always cycle; allow cycles.")
        return core(model, *args, True)[0]
    if not cycles or is_plain((model, args)):
        result, incomplete = core(model, *args, False)
        if not (cycles and incomplete):
            return result
        _refuse_negative_flows(model)
    return core(model, *args, True)[0]


def _refuse_negative_flows(model: EvolutionaryModel) -> None:
    """A sign error in `growth` is worth finding before the slow search for cycles, which it would only defeat."""
    model = frozen(model)
    lower, upper = trait_range(model)
    traits = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, jnp.clip(0.0, lower, upper))[None]
    crowded = initial_community(model, traits)
    sparse = Community(traits, 1e-6 * crowded.densities, crowded.others)
    matrices = [growth_matrices(model, traits, model.environment(jnp.zeros(()), c), c)[0] for c in (crowded, sparse)]
    negative = np.argwhere(np.all(np.array(matrices) < 0, axis=0) & ~np.eye(len(matrices[0]), dtype=bool))
    if len(negative):
        raise ValueError(
            f"{type(model).__name__}.growth has a negative entry at {negative[0].tolist()}, but one class can only "
            "add to another: losses belong on the diagonal."
        )


def is_single(model: Evolving, traits: Any) -> bool:
    """Whether the user gave one trait value, and not a row per morph."""
    return jnp.asarray(getattr(traits, "trait", traits)).shape == trait_range(model)[0].shape


def naming(traits: Float[Array, "morph *trait"]) -> str:
    """The start of an error message about these residents."""
    traits = frozen(traits)
    if not is_concrete(traits):
        return ""
    known = np.asarray(traits)
    return f"At trait {number(known[0])}" if len(known) == 1 else f"At traits {number(known)}"
