"""Primitives that are defined by a JAX function of simpler ones. XLA hands most of these to a library.

Each function takes the primitive's operands and parameters, and returns its results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .graph import Unsupported

Matrix = Float[Array, "rows columns"]

_MOST_SWEEPS = 40  # Jacobi's method converges quadratically, and takes about 6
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
        return (combine(so_far, term),) * 2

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


@expansion("lu")
def _lu(matrices: Array) -> tuple[Array, Array, Array]:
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
    rows, columns = matrices.shape[-2:]
    if compute_uv or subset_by_index is not None:
        # The vectors on the longer side that belong to a singular value of 0 would need a further factorisation.
        raise Unsupported("it needs singular vectors")
    wide = matrices if rows <= columns else matrices.mT
    return [_over_leading_axes(lambda matrix: orthogonal_rows(matrix)[1], matrices.ndim - 2)(wide)]


def orthogonal_rows(matrix: Matrix) -> tuple[Matrix, Float[Array, " rows"], Matrix]:
    """The singular value decomposition of a matrix with no more rows than columns, by Hestenes's (1958) rotations.

    It is that of `jnp.linalg.svd` without full matrices, except that a right vector whose value is 0, to within
    rounding, is not orthogonal to the others.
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


@expansion("unvmap_any")
def _any(x: Array) -> Array:
    """Equinox's primitives look across a batch. A cell of a kernel is alone, as it would be outside `vmap`."""
    return jnp.any(x)


EXPANSIONS["unvmap_all"] = lambda x: jnp.all(x)
EXPANSIONS["unvmap_max"] = lambda x: jnp.max(x)
EXPANSIONS["select_if_vmap"] = lambda test, if_true, if_false: if_true
