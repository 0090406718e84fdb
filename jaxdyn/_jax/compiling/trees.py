"""A pytree as its arrays and the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax


@dataclasses.dataclass(frozen=True)
class Static:
    """The structure of a pytree, and its leaves with None in the place of each array."""

    structure: Any
    leaves: list[Any]


def split(tree: Any, is_array: Callable[[Any], bool] = eqx.is_array) -> tuple[list[Any], Static]:
    """The arrays of a pytree, and its static part."""
    leaves, structure = jax.tree.flatten(tree)
    return [x for x in leaves if is_array(x)], Static(structure, [None if is_array(x) else x for x in leaves])


def joined(arrays: Sequence[Any], static: Static) -> Any:
    """The inverse of `split`."""
    rest = iter(arrays)
    return jax.tree.unflatten(static.structure, [next(rest) if leaf is None else leaf for leaf in static.leaves])
