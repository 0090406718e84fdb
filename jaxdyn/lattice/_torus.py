"""The torus: neighbours and movement. A field is an array whose last two axes are rows and columns."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int32, PRNGKeyArray, Shaped

from .._jax.memory import check_fits
from ._samplers import binomial

T = TypeVar("T")
Neighbourhood = Sequence[tuple[int, int]]

MOORE: Neighbourhood = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))
VON_NEUMANN: Neighbourhood = ((-1, 0), (0, -1), (0, 1), (1, 0))


def shift(fields: T, offset: Any) -> T:
    """Move the contents of every habitat, wrapping round the torus.

    Args:
        fields: A field, or any pytree of them.
        offset: By how many rows and columns. It may be traced.

    Returns:
        The moved fields.
    """
    return jax.tree.map(lambda field: jnp.roll(field, (offset[0], offset[1]), axis=(-2, -1)), fields)


def neighbours(field: ArrayLike, neighbourhood: Neighbourhood = MOORE) -> Shaped[Array, "neighbour ... rows columns"]:
    """What each habitat sees around it.

    Args:
        field: An array whose last two axes are rows and columns.
        neighbourhood: The offsets of the neighbours, such as `MOORE` or `VON_NEUMANN`.

    Returns:
        The field at each offset, along a new first axis. Sum over that axis to count.
    """
    return jnp.stack([shift(jnp.asarray(field), (-rows, -columns)) for rows, columns in neighbourhood])


def arrivals(
    groups: Shaped[Array, "neighbour ... rows columns"], neighbourhood: Neighbourhood = MOORE
) -> Shaped[Array, "... rows columns"]:
    """Collect what the habitats send to their neighbours.

    Args:
        groups: What each habitat sends to each offset, with the offsets as the first axis.
        neighbourhood: The offsets of the neighbours, such as `MOORE` or `VON_NEUMANN`.

    Returns:
        What each habitat receives.

    Raises:
        ValueError: If there is not one field for each offset.
    """
    if jnp.ndim(groups) < 3 or len(groups) != len(neighbourhood):
        raise ValueError(f"groups must have shape ({len(neighbourhood)}, rows, columns), not {jnp.shape(groups)}.")
    moved = (shift(group, offset) for group, offset in zip(groups, neighbourhood, strict=True))
    return functools.reduce(jnp.add, moved)


def migrate(
    key: PRNGKeyArray, counts: ArrayLike, probability: ArrayLike, neighbourhood: Neighbourhood = MOORE
) -> Int32[Array, "... rows columns"]:
    """Move individuals to random neighbours. None is lost.

    Args:
        key: A random key.
        counts: The individuals in each habitat.
        probability: The probability that an individual moves.
        neighbourhood: The offsets of the neighbours, such as `MOORE` or `VON_NEUMANN`.

    Returns:
        The counts afterwards.

    Raises:
        ValueError: If a known count or probability is outside the range of `binomial`.
    """
    keys = jax.random.split(key, len(neighbourhood) + 1)
    leaving = binomial(keys[0], counts, probability)

    def send(undecided: Array, turn: Any) -> tuple[Array, Array]:
        group = binomial(turn[0], undecided, 1 / turn[1])
        return undecided - group, group

    _, groups = jax.lax.scan(send, jnp.maximum(leaving, 0), (keys[1:], jnp.arange(len(neighbourhood), 0, -1)))
    return jnp.where(leaving < 0, -1, jnp.asarray(counts).astype(jnp.int32) - leaving + arrivals(groups, neighbourhood))


def shuffle(key: PRNGKeyArray, fields: T) -> T:
    """Permute the habitats at random.

    Args:
        key: A random key.
        fields: A field, or any pytree of them.

    Returns:
        The fields, all permuted in the same way.
    """
    rows, columns = jax.tree.leaves(fields)[0].shape[-2:]
    order = jax.random.permutation(key, jnp.arange(rows * columns, dtype=jnp.int32))
    return jax.tree.map(lambda field: jnp.take(field.reshape(-1, order.size), order, 1).reshape(field.shape), fields)


def clump(shape: int | Sequence[int], side: int, value: ArrayLike = 1) -> Shaped[Array, "rows columns"]:
    """A lattice that is empty but for a central block.

    Args:
        shape: The rows and columns, or one number for both.
        side: The habitats along each side of the block.
        value: What each of them holds.

    Returns:
        The lattice.

    Raises:
        ValueError: If the sizes are not whole numbers, or the block does not fit.
    """
    sizes: Any = tuple(shape) if isinstance(shape, Sequence) else (shape, shape)
    if len(sizes) != 2 or not all(isinstance(size, numbers.Integral) and int(size) >= 1 for size in sizes):
        raise ValueError(f"shape must be a positive whole number or a pair of them, not {shape!r}.")
    if not isinstance(side, numbers.Integral) or not 0 <= side <= min(sizes):
        raise ValueError(f"The side of the clump must be a whole number from 0 to {min(sizes)}, not {side!r}.")
    check_fits(2 * math.prod(sizes) * jnp.result_type(value).itemsize, f"A lattice of shape {sizes}", "make it smaller")
    block = tuple(slice((size - side) // 2, (size + side) // 2) for size in sizes)
    return jnp.zeros(sizes, jnp.result_type(value)).at[block].set(value)
