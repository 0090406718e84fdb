"""A pytree as its arrays and the rest."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax


def split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a pytree, and its static part."""
    leaves, structure = jax.tree.flatten(tree)
    return [x for x in leaves if eqx.is_array(x)], (structure, [None if eqx.is_array(x) else x for x in leaves])


def joined(arrays: Sequence[Any], static: Any) -> Any:
    """The inverse of `split`."""
    (structure, leaves), rest = static, iter(arrays)
    return jax.tree.unflatten(structure, [next(rest) if leaf is None else leaf for leaf in leaves])
