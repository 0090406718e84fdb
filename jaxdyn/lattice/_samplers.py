"""Exact samplers, for a whole lattice at once. They compare integers, so rounding seldom changes a draw."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Float32, Int32, PRNGKeyArray, Shaped, UInt32

from .._core.codes import INVALID_DRAW, OK
from .._core.status import Status, report
from .._jax.compiling import own_jit
from .._jax.kernels import per_cell
from .._jax.memory import check_fits
from .._jax.tracing import is_concrete
from ._streams import Streams, streams

MOST_TRIALS = 2**20
MOST_SCATTERED = 2**30
_FEW_TRIALS = 24  # so few that one draw for each is quicker than halving them again

Count = Int32[Array, ""]


class _Trials(NamedTuple):
    """Binomial trials, of which the binary digits of p before this `digit` have settled some. `p` has the rest."""

    digit: Count
    unsettled: Count
    p: Float[Array, ""]
    successes: Count


def uniform(key: PRNGKeyArray, shape: Sequence[int]) -> Float32[Array, "..."]:
    """Draw uniform numbers.

    Args:
        key: A random key.
        shape: The shape of the result.

    Returns:
        Numbers strictly between 0 and 1, with 23 random bits each.
    """
    return _uniform(key, tuple(shape))


def choice(key: PRNGKeyArray, values: Shaped[ArrayLike, " value"], shape: Sequence[int]) -> Shaped[Array, "..."]:
    """Draw with replacement.

    Args:
        key: A random key.
        values: A vector, each of whose entries is equally likely.
        shape: The shape of the result.

    Returns:
        Entries of `values`.

    Raises:
        ValueError: If `values` is empty or is not a vector.
    """
    pool = jnp.asarray(values)
    if pool.ndim != 1 or pool.size == 0:
        raise ValueError(f"values must be a vector with at least one entry, not of shape {pool.shape}.")
    return _choice(key, pool, tuple(shape))


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike, shape: Sequence[int] | None = None) -> Int32[Array, "..."]:
    """Draw exact binomial numbers, at a cost that grows with `n`.

    Args:
        key: A random key.
        n: The number of trials, at most 2**20.
        p: The probability of success, which is resolved to 2**-31.
        shape: The shape of the result; by default that of `n` and `p` together.

    Returns:
        The successes. A traced argument outside its range gives -1, and the run the status "invalid_draw".

    Raises:
        ValueError: If a known argument is outside its range.
    """
    trials, chance = jnp.asarray(n), jnp.asarray(p)
    chance = chance if chance.dtype == jnp.float32 else chance.astype(float)
    shape = jnp.broadcast_shapes(trials.shape, chance.shape) if shape is None else tuple(shape)
    successes, counts, probabilities = _binomial(key, trials, chance, shape)
    demand(counts, f"The number of trials must be a whole number from 0 to {MOST_TRIALS}.")
    demand(probabilities, "A probability must be between 0 and 1.")
    return successes


def scatter(key: PRNGKeyArray, count: ArrayLike, shape: Sequence[int]) -> Int32[Array, "rows columns"]:
    """Let each of some individuals pick a habitat uniformly.

    Args:
        key: A random key.
        count: How many individuals there are, at most 2**30.
        shape: The rows and columns of the lattice.

    Returns:
        How many land in each habitat.

    Raises:
        ValueError: If `count` is not one whole number in that range, or `shape` is not a pair.
    """
    if jnp.ndim(count) != 0 or len(shape) != 2:
        raise ValueError("scatter takes a single count, and the shape (rows, columns).")
    check_fits(12 * math.prod(shape), f"A lattice of shape {tuple(shape)}", "make it smaller")
    valid = is_count(jnp.asarray(count), MOST_SCATTERED)
    demand(valid, f"The count must be a whole number from 0 to {MOST_SCATTERED}.")
    return jnp.where(valid, _scatter(key, jnp.where(valid, count, 0).astype(jnp.int32), tuple(shape)), -1)


def is_count(value: Array, most: ArrayLike) -> Bool[Array, "..."]:
    """Whether `value` is a whole number from 0 to `most`."""
    value = value.astype(float)
    return (value >= 0) & (value <= most) & (value == jnp.floor(value))


def demand(holds: Bool[Array, ""], message: str) -> None:
    """Refuse a sampler's arguments: at once if they are known, or else through the status of the run."""
    if not is_concrete(holds):
        report(Status(jnp.where(holds, np.int32(OK), np.int32(INVALID_DRAW))), True)
    elif not holds:
        raise ValueError(message)


@own_jit(static_argnums=1)
def _uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    return streams(key, math.prod(shape)).uniform().reshape(shape)


@own_jit(static_argnums=2)
def _choice(key: PRNGKeyArray, pool: Shaped[Array, " value"], shape: tuple[int, ...]) -> Shaped[Array, "..."]:
    return pool[streams(key, math.prod(shape)).bits() % np.uint32(pool.size)].reshape(shape)


@own_jit(static_argnums=3)
def _binomial(
    key: PRNGKeyArray, n: Array, p: Array, shape: tuple[int, ...]
) -> tuple[Int32[Array, "..."], Bool[Array, ""], Bool[Array, ""]]:
    """The draws; whether every `n` is in its range; and whether every `p` is."""
    counts, probabilities = is_count(n, MOST_TRIALS), (p >= 0) & (p <= 1)
    n, p = jnp.where(counts, n, 0).astype(jnp.int32), jnp.where(probabilities, jax.lax.stop_gradient(p), 0)
    n, p = (jnp.broadcast_to(x, shape).ravel() for x in (n, p))
    successes = jax.vmap(per_cell(_successes))(streams(key, n.size), n, p).reshape(shape)
    return jnp.where(counts & probabilities, successes, -1), jnp.all(counts), jnp.all(probabilities)


def _successes(source: Streams, n: Count, p: Float[Array, ""]) -> Count:
    """A trial succeeds if a uniform number is below p. Compare the two a binary digit at a time, for all the trials.

    Each digit settles the trials whose digit differs from p's, about half of them, and costs one random bit a trial.
    """

    def halve(trials: _Trials) -> _Trials:
        zeros = _count_heads(source.skip(trials.digit << 16), trials.unsettled)
        is_one = trials.p >= 0.5
        unsettled = jnp.where(is_one, trials.unsettled - zeros, zeros)
        successes = trials.successes + jnp.where(is_one, zeros, 0)
        return _Trials(trials.digit + 1, unsettled, 2 * trials.p - is_one, successes)

    start = _Trials(jnp.int32(1), n, p, jnp.int32(0))
    few = jax.lax.while_loop(lambda trials: trials.unsettled > _FEW_TRIALS, halve, start)
    return few.successes + _one_by_one(source, few.unsettled, few.p)


def _count_heads(source: Streams, tosses: Count) -> Count:
    def heads(word: Count) -> Array:
        unused = jnp.maximum(32 * (word + 1) - tosses, 0).astype(jnp.uint32)
        return jax.lax.population_count(source.skip(word).bits() >> unused)  # a shift by 32 or more gives 0

    return _total(heads, (tosses + 31) // 32, at_once=2)


def _one_by_one(source: Streams, n: Count, p: Float[Array, ""]) -> Count:
    threshold = jnp.round(p * 2.0**31).astype(jnp.uint32)
    return _total(lambda trial: (trial < n) & (source.skip(trial).bits() >> 1 < threshold), n, at_once=6)


def _total(term: Callable[[Count], Array], count: Count, at_once: int) -> Count:
    """The sum of `count` terms, beyond which all are 0. Without a kernel, a GPU waits for the host at each turn."""

    def add(turn: Count, total: Count) -> Count:
        return sum((term(turn * at_once + i).astype(jnp.int32) for i in range(at_once)), total)

    return jax.lax.fori_loop(jnp.int32(0), (count + at_once - 1) // at_once, add, jnp.int32(0))


@own_jit(static_argnums=2)
def _scatter(key: PRNGKeyArray, count: Count, shape: tuple[int, ...]) -> Int32[Array, "rows columns"]:
    at_once = 1 + math.prod(shape) // 128
    source = streams(key, at_once)

    def habitats(lanes: Streams, turn: Count) -> list[UInt32[Array, "..."]]:
        return [lanes.skip(2 * turn).bits(axis) % np.uint32(size) for axis, size in enumerate(shape)]

    def in_turns() -> Array:
        def add(turn: Count, landed: Array) -> Array:
            is_real = turn * at_once + jnp.arange(at_once, dtype=jnp.int32) < count
            return landed.at[*habitats(source, turn)].add(is_real.astype(jnp.int32))

        return jax.lax.fori_loop(jnp.int32(0), -(-count // at_once), add, jnp.zeros(shape, jnp.int32))

    def in_row(row: UInt32[Array, ""]) -> Array:
        def add(individual: Count, landed: Array) -> Array:
            turn, lane = jnp.divmod(individual, at_once)
            its_row, its_column = habitats(jax.tree.map(lambda leaf: leaf[lane], source), turn)
            return landed.at[its_column].add((its_row == row).astype(jnp.int32))

        return jax.lax.fori_loop(jnp.int32(0), count, add, jnp.zeros(shape[1], jnp.int32))

    def by_rows() -> Array:
        """The same counts. A thread for each row goes through all the individuals, so the host is not waited for."""
        return jax.vmap(per_cell(in_row))(jnp.arange(shape[0], dtype=jnp.uint32))

    return jax.lax.platform_dependent(cpu=in_turns, default=by_rows)
