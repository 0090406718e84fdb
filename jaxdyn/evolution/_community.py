"""The state of a model that evolves."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.text import brief, suggest
from .._jax.tracing import as_floats, is_concrete


class Community(eqx.Module):
    """The morphs present, and the species and resources that do not evolve.

    `traits` is [morph] or [morph, trait], `densities` is [morph] or [morph, class], and `others` is a vector.

    In a `CoevolutionModel`, `traits` and `densities` are dicts by guild, and the community reads like a dict:
    `community["plant"]` is the `Community` of that guild.
    """

    traits: Any
    densities: Any
    others: Float[Array, " other"]

    def __init__(self, traits: Any, densities: Any, others: Any = None) -> None:
        self.traits = _each(lambda value: as_floats(value, "traits"), traits)
        self.densities = _each(lambda value: as_floats(value, "densities"), densities)
        self.others = None if others is None else as_floats(others, "others")  # pyright: ignore[reportAttributeAccessIssue]

    def keys(self) -> list[str]:
        """The names of the guilds.

        Returns:
            The names.

        Raises:
            TypeError: If the community has no guilds.
        """
        if not isinstance(self.traits, dict):
            raise TypeError("This community has no guilds; read its .traits, .densities and .others.")
        return list(self.traits)

    def values(self) -> list["Community"]:
        """The guilds.

        Returns:
            The community of each.
        """
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, "Community"]]:
        """The guilds, with their names.

        Returns:
            The name and the community of each.
        """
        return [(name, self[name]) for name in self]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, guild: str) -> "Community":
        if guild not in self.keys():
            raise ValueError(f"There is no guild {guild!r}. {suggest(str(guild), self.keys())}")
        return Community(self.traits[guild], self.densities[guild], self.others)

    def __repr__(self) -> str:
        if not is_concrete(self) or sum(map(np.size, jax.tree.leaves(self.densities))) > 60:
            return eqx.tree_pformat(self)
        others = "" if self.others is None else f", others={brief(self.others)}"
        return f"Community(traits={described(self.traits)}, densities={described(self.densities)}{others})"


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of a value, or of each value in a dict by guild."""
    return {name: function(its) for name, its in value.items()} if isinstance(value, Mapping) else function(value)


def described(value: Any) -> str:
    """`brief`, also for a dict by guild."""
    if not isinstance(value, Mapping):
        return brief(value)
    return "{" + ", ".join(f"{name}: {brief(its)}" for name, its in value.items()) + "}"


def part(community: Community, guild: str | None) -> Community:
    """One guild. The only guild of an `EvolutionaryModel` has the name None."""
    return community if guild is None else community[guild]


def gathered(values: Mapping[Any, Any]) -> Any:
    """Values by guild as users see them: bare, if there are no guilds."""
    return values[None] if None in values else dict(values)


def as_community(given: Any) -> Community | None:
    """A community, that of a result, or one made of a dict of them by guild, which may have the key "others"."""
    given = getattr(given, "community", given)
    if not isinstance(given, Mapping):
        return given if isinstance(given, Community) else None
    guilds = {name: its for name, its in given.items() if name != "others"}
    if not guilds or not all(isinstance(its, Community) for its in guilds.values()):
        return None
    others = next((x for x in (given.get("others"), *(its.others for its in guilds.values())) if x is not None), None)
    traits, densities = ({name: getattr(its, key) for name, its in guilds.items()} for key in ("traits", "densities"))
    return Community(traits, densities, others)
