"""The leading eigenvalue of a large linear map, by Arnoldi's method, with derivatives of any order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._jax.tracing import frozen, tolerance
from .krylov import LinearMap, Scalar, Vector
from .linear import generic_direction
from .matrix_free import Shape, iterative_root

Mode = Complex[Array, " n"]
Flow = Callable[[LinearMap, Scalar, Vector], Vector]

_BASIS, _MOST_RESTARTS = 24, 200
_LEAST_OVERLAP, _MOST_BALANCINGS = 0.01, 12
_FIRST_TIME, _LONGEST_TIME = 30.0, 2e4  # in units of the fastest time scale


class _Search(NamedTuple):
    mode: Mode
    value: Complex[Array, ""]
    residual: Scalar
    time: Scalar
    longest: Scalar
    restart: Vector
    found: Bool[Array, ""]
    tries: Array


class _Pair(NamedTuple):
    """An eigenvalue, with the unit eigenvectors that it has when the entries are measured in `units`."""

    value: Complex[Array, ""]
    left: Mode
    right: Mode
    units: Vector
    certain: Bool[Array, ""]
    tries: Array


def least_stable(
    matrix_of: Callable[[Any], LinearMap], args: Any, size: int, shape: Shape, radius: Scalar, flow: Flow | None
) -> tuple[Complex[Array, ""], Bool[Array, ""]]:
    """The rightmost eigenvalue of `matrix_of(args)`, or with no `flow` the largest; and whether it is certain.

    `flow(matrix, t, v)` is a polynomial in the matrix times v, close to exp(t matrix) v for slow modes and stable for
    rates of decay up to `radius`. The left and right eigenvectors are found apart. They must give the same value, and
    overlap enough for their residuals to bound its error. Of a complex pair, it is the one above the real axis.
    """
    matrix, radius = matrix_of(frozen(args)), frozen(radius)

    def attempt(last: _Pair) -> _Pair:
        # A flow pushes the right eigenvector downstream and the left one upstream, until they barely overlap. In
        # units in which they have the same size, the matrix is nearly normal.
        units = last.units * jnp.sqrt(_sizes(last.right) / _sizes(last.left))
        balanced = _in_units(matrix, units)
        right = _search(balanced, size, radius, flow)
        left = _search(_transposed(balanced, size), size, radius, flow)
        overlap = left.mode @ right.mode
        value = left.mode @ _times(balanced, right.mode) / overlap
        error = jnp.maximum(left.residual, right.residual) / jnp.abs(overlap) + jnp.abs(left.value - right.value)
        certain = left.found & right.found & (error <= tolerance(1e-4) * jnp.abs(value) + tolerance(1e-8) * radius)
        return _Pair(value, left.mode, right.mode, units, certain, last.tries + 1)

    def worth_balancing(pair: _Pair) -> Bool[Array, ""]:
        apart = jnp.abs(pair.left) @ jnp.abs(pair.right) < _LEAST_OVERLAP
        return (pair.tries == 0) | (~pair.certain & apart & (pair.tries < _MOST_BALANCINGS))

    ones = jnp.ones(size, radius.dtype)
    first = _Pair(ones[0] + 0j, ones + 0j, ones + 0j, ones, jnp.array(False), jnp.int32(0))
    pair = jax.lax.while_loop(worth_balancing, attempt, first)

    def balanced_of(given: tuple[Any, Vector]) -> LinearMap:
        return _in_units(matrix_of(given[0]), given[1])

    left = pair.left / (pair.left @ pair.right)
    value = _value((args, pair.units), pair.value, left, pair.right, radius, matrix_of=balanced_of, shape=shape)
    return value, pair.certain


def _in_units(matrix: LinearMap, units: Vector) -> LinearMap:
    return lambda v: matrix(units * v) / units


def _sizes(mode: Mode) -> Vector:
    """The size of each entry, raised to the level below which the entries of a mode are only error."""
    return jnp.abs(mode) / jnp.max(jnp.abs(mode)) + tolerance(1e-7)


def _search(matrix: LinearMap, size: int, radius: Scalar, flow: Flow | None) -> _Search:
    """The flow's time grows while it stays short beside the mode's own, as only then does it rank modes rightly."""
    seed = 1 + generic_direction(size)

    def restart(last: _Search) -> _Search:
        mode = _dominant(matrix if flow is None else functools.partial(flow, matrix, last.time), last.restart)
        image = _times(matrix, mode)
        value = jnp.vdot(mode, image)
        residual = jnp.linalg.norm(image - value * mode)
        allowed = 1 / (3 * jnp.abs(value.real) + 10 * jnp.abs(value.imag))
        ranked = (last.time <= 2 * allowed) | (flow is None)
        longest = jnp.where(ranked, last.longest, last.time / 2)
        return _Search(
            jnp.where(value.imag < 0, mode.conj(), mode),
            jnp.where(value.imag < 0, value.conj(), value),
            residual,
            jnp.minimum(jnp.minimum(8 * last.time, allowed), longest),
            longest,
            jnp.where(ranked, mode.real, seed),
            ranked & (residual <= tolerance(1e-9) * jnp.abs(value) + tolerance(1e-11) * radius),
            last.tries + 1,
        )

    zero, times = jnp.zeros((), seed.dtype), (_FIRST_TIME / radius, _LONGEST_TIME / radius)
    first = _Search(seed + 0j, zero + 0j, zero, *times, seed, jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s.found & (s.tries < _MOST_RESTARTS) & ~jnp.isnan(s.residual), restart, first)


def _dominant(matrix: LinearMap, start: Vector) -> Mode:
    """The unit Ritz vector whose value has the largest modulus."""

    def extend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projected = carry
        vector = image = matrix(basis[j])
        column = jnp.zeros(_BASIS + 1, start.dtype)
        for _ in range(2):  # once leaves too much rounding error
            parts = basis @ vector
            vector, column = vector - parts @ basis, column + parts
        length = jnp.linalg.norm(vector)
        length = jnp.where(length > tolerance(1e-15) * jnp.linalg.norm(image), length, 0.0)
        basis = basis.at[j + 1].set(jnp.where(length > 0, vector / length, 0.0))
        return basis, projected.at[:, j].set(column.at[j + 1].set(length))

    basis = jnp.zeros((_BASIS + 1, len(start)), start.dtype).at[0].set(start / jnp.linalg.norm(start))
    basis, projected = jax.lax.fori_loop(0, _BASIS, extend, (basis, jnp.zeros((_BASIS + 1, _BASIS), start.dtype)))
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(projected[:-1]))
    weights = vectors[:, jnp.argmax(jnp.abs(values))]
    mode = _times(lambda part: part @ basis[:-1], weights)
    return mode / jnp.linalg.norm(mode)


def _times(matrix: LinearMap, mode: Mode) -> Mode:
    return jax.lax.complex(matrix(mode.real), matrix(mode.imag))


def _transposed(matrix: LinearMap, size: int) -> LinearMap:
    back = jax.linear_transpose(matrix, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    return lambda v: back(v)[0]


@eqx.filter_custom_jvp
def _value(args: Any, value: Array, left: Mode, right: Mode, radius: Scalar, *, matrix_of: Any, shape: Shape) -> Array:
    return value


@_value.def_jvp
def _value_jvp(primals: Any, tangents: Any, *, matrix_of: Any, shape: Shape) -> tuple[Array, Array]:
    """A first derivative needs only the two eigenvectors. Theirs, for higher ones, take linear solves."""
    args, _, left, right, radius = primals

    def following(mode: Mode, other: Mode, transpose: bool) -> Mode:
        def equations(parts: Vector, given: Any) -> Vector:
            (args, mode, other, radius), x = given, jax.lax.complex(*jnp.split(parts, 2))
            image = _times(_transposed(matrix_of(args), len(x)) if transpose else matrix_of(args), x)
            miss = image - other @ image / (other @ x) * x - radius * mode * (other @ x - 1)
            return jnp.append(miss.real, miss.imag)

        parts, given = jnp.append(mode.real, mode.imag), (args, mode, other, radius)
        return jax.lax.complex(*jnp.split(iterative_root(equations, parts, given, shape, jnp.ones_like(parts)), 2))

    left, right = following(left, right, True), following(right, left, False)
    value = _value(*primals, matrix_of=matrix_of, shape=shape)
    _, change = eqx.filter_jvp(lambda a: left @ _times(matrix_of(a), right) / (left @ right), (args,), (tangents[0],))
    return value, jnp.zeros_like(value) if change is None else change
