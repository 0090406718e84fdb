"""The torus: neighbours and movement. A field is an array whose last two axes are rows and columns."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int32, PRNGKeyArray, Shaped

from ._samplers import binomial

T = TypeVar("T")
Neighbourhood = Sequence[tuple[int, int]]

MOORE: Neighbourhood = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))
VON_NEUMANN: Neighbourhood = ((-1, 0), (0, -1), (0, 1), (1, 0))


def shift(fields: T, offset: Any) -> T:
    """Move the contents of every habitat by `offset`, which is (rows, columns) and may be traced."""
    return jax.tree.map(lambda field: jnp.roll(field, (offset[0], offset[1]), axis=(-2, -1)), fields)


def neighbours(field: ArrayLike, neighbourhood: Neighbourhood = MOORE) -> Shaped[Array, "neighbour ... rows columns"]:
    """What each habitat sees at each offset of the neighbourhood. Sum over axis 0 to count."""
    return jnp.stack([shift(jnp.asarray(field), (-rows, -columns)) for rows, columns in neighbourhood])


def arrivals(
    groups: Shaped[Array, "neighbour ... rows columns"], neighbourhood: Neighbourhood = MOORE
) -> Shaped[Array, "... rows columns"]:
    """What each habitat receives when every habitat sends `groups[k]` to its neighbour at offset k."""
    if jnp.ndim(groups) < 3 or len(groups) != len(neighbourhood):
        raise ValueError(f"groups must have shape ({len(neighbourhood)}, rows, columns), not {jnp.shape(groups)}.")
    moved = (shift(group, offset) for group, offset in zip(groups, neighbourhood, strict=True))
    return functools.reduce(jnp.add, moved)


def migrate(
    key: PRNGKeyArray, counts: ArrayLike, probability: ArrayLike, neighbourhood: Neighbourhood = MOORE
) -> Int32[Array, "... rows columns"]:
    """The counts after each individual, with `probability`, has moved to a random neighbour. None is lost."""
    keys = jax.random.split(key, len(neighbourhood) + 1)
    leaving = binomial(keys[0], counts, probability)

    def send(undecided: Array, turn: Any) -> tuple[Array, Array]:
        group = binomial(turn[0], undecided, 1 / turn[1])
        return undecided - group, group

    _, groups = jax.lax.scan(send, jnp.maximum(leaving, 0), (keys[1:], jnp.arange(len(neighbourhood), 0, -1)))
    return jnp.where(leaving < 0, -1, jnp.asarray(counts).astype(jnp.int32) - leaving + arrivals(groups, neighbourhood))


def shuffle(key: PRNGKeyArray, fields: T) -> T:
    """Permute the habitats at random, in the same way in every array of `fields`."""
    rows, columns = jax.tree.leaves(fields)[0].shape[-2:]
    order = jax.random.permutation(key, jnp.arange(rows * columns, dtype=jnp.int32))
    return jax.tree.map(lambda field: jnp.take(field.reshape(-1, order.size), order, 1).reshape(field.shape), fields)


def clump(shape: int | Sequence[int], side: int, value: ArrayLike = 1) -> Shaped[Array, "rows columns"]:
    """An empty lattice, with `value` in a central block of `side` by `side` habitats."""
    sizes: Any = tuple(shape) if isinstance(shape, Sequence) else (shape, shape)
    if len(sizes) != 2 or not all(isinstance(size, numbers.Integral) and int(size) >= 1 for size in sizes):
        raise ValueError(f"shape must be a positive whole number or a pair of them, not {shape!r}.")
    if not isinstance(side, numbers.Integral) or not 0 <= side <= min(sizes):
        raise ValueError(f"The side of the clump must be a whole number from 0 to {min(sizes)}, not {side!r}.")
    block = tuple(slice((size - side) // 2, (size + side) // 2) for size in sizes)
    return jnp.zeros(sizes, jnp.result_type(value)).at[block].set(value)
