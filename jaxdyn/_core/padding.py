"""Results whose length varies. Under `jit` they are padded to a fixed length, and outside it they are cut."""

import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from .._jax.tracing import is_concrete


def is_countable(count: Int[Array, "*batch"]) -> bool:
    """Whether a padded result can be cut to its length: it is neither traced nor a batch."""
    return is_concrete(count) and np.ndim(count) == 0


def trimmed(tree: Any, count: Int[Array, "*batch"]) -> Any:
    """The first `count` rows of each array, where that is known. NumPy cuts them, as JAX compiles for each length."""
    if not is_countable(count):
        return tree
    n = int(count)
    return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[:n]) if is_concrete(rows) else rows[:n], tree)


def row_of(tree: Any, index: int, count: Int[Array, "*batch"], slots: int, what: str) -> tuple[Any, Any]:
    """Row `index` of a padded result, and whether it is filled. A negative index counts from the last filled row."""
    index = operator.index(index)
    size = int(count) if is_countable(count) else slots
    if not -size <= index < size:
        raise IndexError(f"There is no {what} {index}: there are {'' if is_countable(count) else 'at most '}{size}.")
    if is_countable(count) and is_concrete(tree):
        return jax.device_put(jax.tree.map(lambda rows: np.asarray(rows)[index % size], tree)), True

    def take(tree: Any, count: Array) -> tuple[Any, Array]:
        if np.ndim(count):
            return jax.vmap(take)(tree, count)
        place = index if index >= 0 else count + index
        return jax.tree.map(lambda rows: rows[place], tree), (place >= 0) & (place < count)

    return take(tree, count)


class Packed(eqx.Module):
    """Any pytree, in a form that `jit` can return: all that is not an array is static."""

    arrays: list[Any]
    rest: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        """Pack `tree`."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls([leaf for leaf in leaves if eqx.is_array(leaf)], (structure, others))

    def unpacked(self) -> Any:
        """The pytree again."""
        (structure, others), arrays = self.rest, iter(self.arrays)
        return jax.tree.unflatten(structure, [next(arrays) if leaf is None else leaf for leaf in others])

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of a module holds a sentinel of Equinox's, which a copy would not recognise.
        return Packed.of, (self.unpacked(),)


def length_of(count: Int[Array, "*batch"]) -> int:
    """`count` for `len` and loops."""
    if not is_countable(count):
        raise TypeError("Under jit or vmap, and in a batch, the length varies; use .count, and index the entries.")
    return int(count)
