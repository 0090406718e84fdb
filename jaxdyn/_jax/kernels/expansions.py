"""Primitives that are defined by a JAX function of simpler ones. XLA hands most of these to a library.

Each function takes the primitive's operands and parameters, and returns its results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .graph import Unsupported

Matrix = Float[Array, "rows columns"]

_MOST_SWEEPS = 40  # Jacobi's method converges quadratically, and takes about 6
_LARGEST_FACTORISED = 24  # rows of a matrix: at 40, LAPACK is twice as fast
_LONGEST_SORTED = 1024  # the sort here takes quadratic time

EXPANSIONS: dict[str, Callable[..., Any]] = {}


def expansion(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator for the function that a kernel computes in the place of the primitive `name`."""
    return lambda function: EXPANSIONS.setdefault(name, function)


def _over_leading_axes(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`function` at each index of the first `count` axes, one after another."""
    if count == 0:
        return function
    inner = _over_leading_axes(function, count - 1)
    return lambda *xs: lax.map(lambda each: inner(*each), xs)


def _cumulative(combine: Callable[[Array, Array], Array], x: Array, *, axis: int, reverse: bool) -> Array:
    if x.size == 0:
        return x

    def step(so_far: Array, term: Array) -> tuple[Array, Array]:
        so_far = combine(so_far, term)
        return so_far, so_far

    terms = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    found = jnp.moveaxis(jnp.concatenate([terms[:1], lax.scan(step, terms[0], terms[1:])[1]]), 0, axis)
    return jnp.flip(found, axis) if reverse else found


for _name, _combine in {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}.items():
    EXPANSIONS[_name] = functools.partial(_cumulative, _combine)


@expansion("sort")
def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """A stable sort: the place of an entry is the number of those that come before it."""
    length = operands[0].shape[dimension]
    if length > _LONGEST_SORTED:
        raise Unsupported(f"it sorts {length} entries")
    vectors = [jnp.moveaxis(x, dimension, -1) for x in operands]
    is_before = jnp.arange(length) < jnp.arange(length)[:, None]
    for key in reversed(vectors[:num_keys]):
        other, own = key[..., None, :], key[..., :, None]
        is_before = _sorts_before(other, own) | (~_sorts_before(own, other) & is_before)
    order = jnp.argmax(jnp.sum(is_before, -1)[..., None, :] == jnp.arange(length)[:, None], axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1, mode="clip"), -1, dimension) for x in vectors]


def _sorts_before(a: Array, b: Array) -> Bool[Array, "..."]:
    return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))


def _check_factorisation(matrices: Array) -> None:
    if min(matrices.shape[-2:]) > _LARGEST_FACTORISED:
        raise Unsupported(f"it factorises a matrix of shape {matrices.shape[-2:]}")


@expansion("lu")
def _lu(matrices: Array) -> tuple[Array, Array, Array]:
    _check_factorisation(matrices)
    return _over_leading_axes(_factorised, matrices.ndim - 2)(matrices)


def _factorised(matrix: Matrix) -> tuple[Matrix, Int[Array, " step"], Int[Array, " rows"]]:
    """Gaussian elimination with partial pivoting: both factors, the pivots, and the order of the rows."""
    rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in matrix.shape)

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(state[0][:, k]), -1)).astype(jnp.int32)
        factors, order = (x.at[k].set(x[pivot]).at[pivot].set(x[k]) for x in state)
        multipliers = factors[:, k] / jnp.where(factors[k, k] == 0, 1, factors[k, k])
        reduced = jnp.where(columns > k, factors - multipliers[:, None] * factors[k], factors)
        below = jnp.where(columns == k, multipliers[:, None], reduced)
        return (jnp.where(rows[:, None] > k, below, factors), order), pivot

    (factors, order), pivots = lax.scan(eliminate, (matrix, rows), rows[: min(matrix.shape)])
    return factors, pivots, order


@expansion("lu_pivots_to_permutation")
def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    def permuted(pivots: Array) -> Array:
        def swap(k: Array, order: Array) -> Array:
            return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

        return lax.fori_loop(0, len(pivots), swap, jnp.arange(permutation_size, dtype=jnp.int32))

    return _over_leading_axes(permuted, pivots.ndim - 1)(pivots)


@expansion("triangular_solve")
def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    if transpose_a == left_side:  # x a = b is the same as a' x' = b'
        a, lower = a.mT, not lower
    rows = jnp.arange(a.shape[-1], dtype=jnp.int32)

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        found = x[..., k, :] if unit_diagonal else x[..., k, :] / a[..., k, k, None]
        is_pending = (rows > k if lower else rows < k)[:, None]
        x = jnp.where(is_pending, x - a[..., :, k, None] * found[..., None, :], x)
        return x.at[..., k, :].set(found), None

    solution = lax.scan(substitute, b if left_side else b.mT, rows, reverse=not lower)[0]
    return solution if left_side else solution.mT


@expansion("svd")
def _svd(matrices: Array, *, full_matrices: bool, compute_uv: bool, subset_by_index: Any, **_: Any) -> Sequence[Array]:
    if subset_by_index is not None:
        raise Unsupported("it asks for only some singular values")
    _check_factorisation(matrices)
    is_wide = matrices.shape[-2] <= matrices.shape[-1]

    def decomposed(matrix: Matrix) -> Sequence[Array]:
        left, values, right = _orthogonal_rows(matrix if is_wide else matrix.T)
        if not compute_uv:
            return [values]
        right = _orthonormal_rows(right, right.shape[1] if full_matrices else len(right))
        return (values, left, right) if is_wide else (values, right.T, left.T)

    return _over_leading_axes(decomposed, matrices.ndim - 2)(matrices)


def _orthonormal_rows(rows: Matrix, count: int) -> Matrix:
    """`count` orthonormal rows by Gram and Schmidt's method. One that is missing or dependent is made up."""

    def add(k: Array, basis: Matrix) -> Matrix:
        def beyond_basis(vector: Array) -> Array:
            return vector - (basis @ vector) @ basis

        given = beyond_basis(jnp.where(k < len(rows), rows[k], 0))
        least_covered = jnp.arange(rows.shape[1]) == jnp.argmin(jnp.sum(basis**2, axis=0))
        new = beyond_basis(jnp.where(given @ given < 0.25, beyond_basis(least_covered.astype(rows.dtype)), given))
        return basis.at[k].set(new / jnp.linalg.norm(new))

    return lax.fori_loop(0, count, add, jnp.zeros((count, rows.shape[1]), rows.dtype))


def _orthogonal_rows(matrix: Matrix) -> tuple[Matrix, Float[Array, " rows"], Matrix]:
    """The singular value decomposition of a matrix with no more rows than columns, by Hestenes's (1958) rotations.

    A right vector whose value is 0, to within rounding, is not orthogonal to the others.
    """
    count, limits = len(matrix), jnp.finfo(matrix.dtype)
    scale = jnp.maximum(jnp.max(jnp.abs(matrix)), limits.tiny)
    firsts, seconds = jnp.triu_indices(count, 1)

    def rotate(pair: Array, state: tuple[Matrix, Matrix, Array]) -> tuple[Matrix, Matrix, Array]:
        rows, basis, changed = state
        i, j = firsts[pair], seconds[pair]
        first, second, overlap = jnp.sum(rows[i] ** 2), jnp.sum(rows[j] ** 2), jnp.sum(rows[i] * rows[j])
        is_skew = jnp.abs(overlap) > 4 * limits.eps * jnp.sqrt(first * second) + limits.eps**3
        ratio = (second - first) / (2 * overlap)
        tangent = jnp.where(is_skew, jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio**2)), 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def rotated(x: Matrix) -> Matrix:
            new_first, new_second = cosine * (x[i] - tangent * x[j]), cosine * (x[j] + tangent * x[i])
            return x.at[i].set(new_first).at[j].set(new_second)

        return rotated(rows), rotated(basis), changed | is_skew

    def sweep(state: tuple[Matrix, Matrix, Array, Array]) -> tuple[Matrix, Matrix, Array, Array]:
        rows, basis, _, sweeps = state
        return *lax.fori_loop(0, len(firsts), rotate, (rows, basis, jnp.array(False))), sweeps + 1

    rows, basis = matrix / scale, jnp.eye(count, dtype=matrix.dtype)
    if count > 1:
        start = rows, basis, jnp.array(True), jnp.int32(0)
        rows, basis, *_ = lax.while_loop(lambda state: state[2] & (state[3] < _MOST_SWEEPS), sweep, start)
    values = jnp.sqrt(jnp.sum(rows**2, axis=1))
    order = jnp.argsort(-values)
    return basis[order].T, scale * values[order], (rows / jnp.where(values == 0, 1, values)[:, None])[order]


# The gamma function, for the likelihoods of counts. As in XLA, its error near a zero is small only beside 1.

_STIRLING_FROM = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # the even numbers, from the second on


def _raised(x: Array) -> tuple[Array, list[Array]]:
    """x or its reflection 1 - x, raised to where Stirling's series holds, and the numbers passed on the way."""
    positive = jnp.where(x < 0, 1 - x, x)
    is_low = positive < _STIRLING_FROM
    passed = [jnp.where(is_low, positive + step, jnp.nan) for step in range(_STIRLING_FROM)]
    return jnp.where(is_low, positive + _STIRLING_FROM, positive), passed


@expansion("lgamma")
def _log_gamma(x: Array) -> Array:
    z, passed = _raised(x)
    series = sum(b / (2 * n * (2 * n - 1)) * (1 / z) ** (2 * n - 1) for n, b in enumerate(_BERNOULLI, 1))
    product = math.prod(passed)
    found = (z - 0.5) * (jnp.log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    found -= jnp.where(jnp.isnan(product), 0, jnp.log(product))
    reflected = math.log(math.pi) - jnp.log(jnp.abs(jnp.sin(math.pi * (x - jnp.round(x))))) - found
    return jnp.select([jnp.isinf(x), (x == 1) | (x == 2), x < 0], [jnp.inf, 0, reflected], found).astype(x.dtype)


@expansion("digamma")
def _digamma(x: Array) -> Array:
    z, passed = _raised(x)
    series = sum(b / (2 * n) * (1 / z) ** (2 * n) for n, b in enumerate(_BERNOULLI, 1))
    steps = sum(1 / each for each in passed)
    found = jnp.log(z) - 0.5 / z - series - jnp.where(jnp.isnan(steps), 0, steps)
    reflected = found - math.pi / jnp.tan(math.pi * (x - jnp.round(x)))
    return jnp.where((x <= 0) & (x == jnp.round(x)), jnp.nan, jnp.where(x < 0, reflected, found))


# Random numbers. A key is its two words, which `jax.random.key_impl` has functions for.


def _for_each_key(keys: Array, function: Callable[..., Array], *others: Array) -> Array:
    for _ in keys.shape:
        function = jax.vmap(function)
    return function(jax.random.key_data(keys), *others)


def _generator(keys: Any) -> Any:
    return keys.dtype._impl


@expansion("random_seed")
def _seed(seeds: Array, *, impl: Any) -> Array:
    return jax.random.wrap_key_data(jnp.vectorize(impl.seed, signature="()->(word)")(seeds), impl=impl)


@expansion("random_split")
def _split(keys: Array, *, shape: tuple[int, ...], out_sharding: Any = None) -> Array:
    words = _for_each_key(keys, lambda key: _generator(keys).split(key, shape))
    return jax.random.wrap_key_data(words, impl=_generator(keys))


@expansion("random_fold_in")
def _fold_in(keys: Array, messages: Array) -> Array:
    keys, messages = (jnp.broadcast_to(x, jnp.broadcast_shapes(keys.shape, messages.shape)) for x in (keys, messages))
    return jax.random.wrap_key_data(_for_each_key(keys, _generator(keys).fold_in, messages), impl=_generator(keys))


@expansion("random_bits")
def _bits(
    keys: Array, *, bit_width: int, shape: tuple[int, ...], num_streams: int = 1, out_sharding: Any = None
) -> Array:
    if num_streams != 1:
        raise Unsupported("it draws several streams of bits from one key")
    return _for_each_key(keys, lambda key: _generator(keys).random_bits(key, bit_width, shape))


@expansion("iota_2x32_shape")
def _counter_words(*, shape: tuple[int, ...], out_sharding: Any = None) -> Sequence[Array]:
    """The high and the low word of each entry's number. No array of a kernel is so large as to need the first."""
    return jnp.zeros(shape, jnp.uint32), jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


@expansion("threefry2x32")
def _threefry(key_0: Array, key_1: Array, x: Array, y: Array) -> Sequence[Array]:
    """The 20 rounds of Salmon et al. (2011)."""
    schedule = key_0, key_1, key_0 ^ key_1 ^ np.uint32(0x1BD11BDA)
    x, y = x + key_0, y + key_1
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << np.uint32(rotation) | y >> np.uint32(32 - rotation))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return jnp.broadcast_arrays(x, y)


@expansion("unvmap_any")
def _any(x: Array) -> Array:
    """Equinox's primitives look across a batch. A cell of a kernel is alone, as it would be outside `vmap`."""
    return jnp.any(x)


EXPANSIONS["unvmap_all"] = lambda x: jnp.all(x)
EXPANSIONS["unvmap_max"] = lambda x: jnp.max(x)
EXPANSIONS["select_if_vmap"] = lambda test, if_true, if_false: if_true
