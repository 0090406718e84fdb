"""Guilds: how they are declared, and the ranges of their traits."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.text import number, suggest
from .._jax.tracing import as_floats, is_concrete

F = TypeVar("F", bound=Callable[..., Any])


def guild(*, bounds: Any, trait_scale: Any = None) -> Callable[[F], F]:
    """Declare a method `(self, trait, env)` of a `jd.CoevolutionModel` to be the `growth` of a guild of that name.

    Args:
        bounds: `(lower, upper)` for the guild's trait, as numbers or vectors, or the name of a field or property that
            holds them. A trait whose bounds are equal does not evolve.
        trait_scale: "log" or "linear", or one of those for each axis.

    Returns:
        The decorator.

    Raises:
        ValueError: If the bounds are not a pair in order, or the method is called `others`.
    """
    if not isinstance(bounds, str):
        as_bounds(bounds, "The bounds of a guild", may_meet=True)

    def declare(method: F) -> F:
        if method.__name__ == "others":
            raise ValueError("A guild cannot be called others: that is the name of the species that do not evolve.")
        method._jaxdyn_guild = bounds, trait_scale  # pyright: ignore[reportFunctionMemberAccess]
        return method

    return declare


class Guild(NamedTuple):
    """One guild of a model. It has the members of an `EvolutionaryModel` that concern a trait."""

    model: Any
    name: str | None
    trait_bounds: Any
    trait_scale: Any

    def growth(self, trait: Float[Array, "*trait"], env: Any) -> Float[Array, "..."]:
        """The per-capita rate of one type."""
        return getattr(self.model, self.name or "growth")(trait, env)


def guilds_of(model: Any) -> dict[str | None, Guild]:
    """A model's guilds, in the order of their definitions. Any other model than a `CoevolutionModel` has one: None."""
    if not getattr(model, "_jaxdyn_has_guilds", False):
        return {None: Guild(model, None, model.trait_bounds, getattr(model, "trait_scale", None))}
    guilds = {}
    for cls in reversed(type(model).__mro__):
        for name, member in vars(cls).items():
            if (declared := getattr(member, "__dict__", {}).get("_jaxdyn_guild")) is not None:
                bounds, scale = declared
                guilds[name] = Guild(model, name, getattr(model, bounds) if isinstance(bounds, str) else bounds, scale)
    if not guilds:
        raise ValueError(f"{title(model)} has no guilds; declare each with @jd.guild(bounds=(lower, upper)).")
    return guilds


def by_guild(model: Any, given: Any, what: str, *, every: bool = True) -> dict[Any, Any]:
    """What a user gave for each guild, in the model's order."""
    names = list(guilds_of(model))
    if names == [None]:
        return {None: given}
    if not isinstance(given, Mapping) or not given:
        example = ", ".join(f'"{name}": ...' for name in names[: None if every else 1])
        raise ValueError(f"{title(model)} has guilds, so {what} must be a dict by guild, as in {{{example}}}.")
    for name in given:
        if name not in names:
            raise ValueError(f"{title(model)} has no guild {name!r}. {suggest(str(name), map(str, names))}")
    if every and (missing := [name for name in names if name not in given]):
        raise ValueError(f"The guild {missing[0]!r} is missing from {what}; give a value for every guild.")
    return {name: given[name] for name in names if name in given}


def title(owner: Any, member: str = "") -> str:
    """The name of a model, a guild or a member of either, for messages."""
    model, name = (owner.model, owner.name) if isinstance(owner, Guild) else (owner, None)
    model = getattr(model, "_jaxdyn_viewed", model)
    return ".".join(filter(None, (type(model).__name__, name, None if name and member == "growth" else member)))


def is_random(model: Any) -> bool:
    """Whether the model's `environment` takes what its `draw` returns. Any other `draw` is the user's own affair."""
    if not (hasattr(model, "draw") and hasattr(model, "environment")):
        return False
    taken = list(inspect.signature(model.environment).parameters.values())[2:3]
    return any(each.kind is each.POSITIONAL_OR_KEYWORD and each.default is each.empty for each in taken)


def trait_range(owner: Any) -> tuple[Float[Array, "*trait"], Float[Array, "*trait"]]:
    """The `trait_bounds` of a model or a guild, checked."""
    with jax.ensure_compile_time_eval():
        named = isinstance(owner, Guild) and owner.name is not None
        return as_bounds(owner.trait_bounds, title(owner, "trait_bounds"), may_meet=named)


def as_bounds(
    bounds: Any, name: str, *, may_meet: bool = False
) -> tuple[Float[Array, "*trait"], Float[Array, "*trait"]]:
    """A pair of numbers, or of vectors, in order."""
    if not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise ValueError(f"{name} must be (lower, upper), not {bounds!r}.")
    lower, upper = as_floats(bounds[0], name), as_floats(bounds[1], name)
    if lower.shape != upper.shape or lower.ndim > 1:
        raise ValueError(f"{name} must be two numbers or two vectors, not shapes {lower.shape} and {upper.shape}.")
    if is_concrete((lower, upper)) and not np.all((np.less_equal if may_meet else np.less)(lower, upper)):
        raise ValueError(f"{name} must have lower < upper, not ({number(lower)}, {number(upper)}).")
    return lower, upper


def trait_rows(owner: Any, traits: Any, name: str) -> Float[Array, "morph *trait"]:
    """One trait value, or a row per morph, as rows. A known value outside the bounds is refused."""
    lower, upper = trait_range(owner)
    name += f" of {owner.name}" if isinstance(owner, Guild) and owner.name else ""
    given = as_floats(traits, name)
    if given.size and given.shape not in (lower.shape, given.shape[:1] + lower.shape):
        one = f"a vector of {lower.size}" if lower.ndim else "a number"
        raise ValueError(f"{name} must be {one}, or one per morph, not of shape {given.shape}.")
    if is_concrete((given, lower, upper)):
        known = np.asarray(given).reshape(-1, *lower.shape)
        for row in known:
            if not np.all((np.asarray(lower) <= row) & (row <= np.asarray(upper)) & np.isfinite(row)):
                raise ValueError(f"{name} {number(row)} is outside the bounds ({number(lower)}, {number(upper)}).")
        return as_floats(known, name)
    return given.reshape(-1, *lower.shape)


def within_bounds(owner: Any, traits: Float[Array, "..."]) -> Bool[Array, ""]:
    """The traced form of the check in `trait_rows`."""
    lower, upper = trait_range(owner)
    return jnp.all((lower <= traits) & (traits <= upper))
