"""Linear algebra for systems too large for a matrix, which are known by their products with vectors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tracing import select, tolerance
from .linear import generic_direction

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
LinearMap = Callable[[Vector], Vector]

MOST_FIELDS = 16
_RESTARTS = 5


def field_scales(y: Vector, cells: int | None) -> Vector:
    """For each entry, the largest size in its field of `cells` entries, or 1 if that is empty."""
    cells = len(y) if cells is None or len(y) % cells else cells
    peaks = jnp.max(jnp.abs(y).reshape(-1, cells), axis=1)
    return jnp.repeat(jnp.where(peaks > jnp.finfo(y.dtype).tiny ** 0.5, peaks, 1.0), cells)


def spectral_radius(matrix: LinearMap, seed: Vector) -> tuple[Scalar, Vector]:
    """A little more than the largest modulus of an eigenvalue, by power iteration; and the vector that it reached."""

    def multiply(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vector, growth, radius, _, count = carry
        image = jnp.nan_to_num(matrix(vector), posinf=0.0, neginf=0.0)
        size = jnp.max(jnp.abs(image)) + jnp.finfo(seed.dtype).tiny ** 0.5
        return image / size, size, jnp.sqrt(size * growth), radius, count + 1  # two steps, for a complex pair

    def unsettled(carry: tuple[Array, ...]) -> Array:
        _, _, radius, before, count = carry
        return (count < 4) | ((jnp.abs(radius - before) > 0.01 * radius) & (count < 30))

    zero = jnp.zeros((), seed.dtype)
    vector, _, radius, _, _ = jax.lax.while_loop(unsettled, multiply, (seed, zero, zero, zero, jnp.int32(0)))
    return 1.2 * radius, vector


def field_solver(
    matrix: LinearMap, shape: tuple[int, ...], scale: Vector, within: float, most: int
) -> tuple[LinearMap, Callable[[Vector], Scalar]]:
    """The solve with a matrix over fields of this `shape`, which gives NaN if it fails; and its norm of a residual.

    `scale` has the units of the entries, and the other arguments are those of `iterative_solve`.
    """

    def scaled(v: Vector) -> Vector:
        return matrix(scale * v) / scale

    within_cells = _cell_inverses(scaled, shape, len(scale))

    def solve(b: Vector) -> Vector:
        x, found = iterative_solve(lambda v: within_cells(scaled(v)), within_cells(b / scale), within, most)
        return jnp.where(found, scale * x, jnp.nan)

    return solve, lambda b: jnp.linalg.norm(within_cells(b / scale))


def _cell_inverses(matrix: LinearMap, shape: tuple[int, ...], size: int) -> LinearMap:
    """The inverse of what couples fields of this `shape` within each cell. As a preconditioner it removes reactions."""
    cells = int(np.prod(shape))
    if size % cells or size // cells > MOST_FIELDS:
        return lambda vector: vector
    black, identity = np.indices(shape).sum(0).ravel() % 2 == 0, jnp.eye(size // cells)

    def column(field: Array) -> Array:  # neighbours have different colours
        images = jax.vmap(lambda colour: matrix((field[:, None] * colour).ravel()))(jnp.stack([black, ~black]))
        return jnp.where(black, *images.reshape(2, -1, cells))

    inverse = jnp.linalg.inv(jax.lax.map(column, identity).T)
    inverse = jnp.where(jnp.all(jnp.isfinite(inverse), axis=(1, 2), keepdims=True), inverse, identity).T

    def times(vector: Vector) -> Vector:
        return functools.reduce(jnp.add, map(jnp.multiply, inverse, vector.reshape(-1, cells))).ravel()

    return times


def iterative_solve(matrix: LinearMap, b: Vector, within: float, most: int) -> tuple[Vector, Bool[Array, ""]]:
    """BiCGStab (van der Vorst 1992), and whether the residual fell to `within` times `b`, in `most` steps a try.

    Unlike JAX's and lineax's, it starts again after a breakdown, and is judged by its true residual.
    """
    unit = jnp.max(jnp.abs(b))
    b = b / jnp.where(unit > 0, unit, 1.0)
    allowed = tolerance(within) ** 2 * jnp.vdot(b, b)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        best, residual, tries = carry
        shadow = residual + jnp.sqrt(jnp.vdot(residual, residual) / len(b)) * jnp.roll(generic_direction(len(b)), tries)

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, r, p, rho, _, count = carry
            v = matrix(p)
            alpha = _ratio(rho, jnp.vdot(shadow, v))
            s = r - alpha * v
            t = matrix(s)
            # The usual weight vanishes for a flow, and then the method stalls (Sleijpen and van der Vorst 1995).
            along, lengths = jnp.vdot(t, s), (jnp.vdot(t, t), jnp.vdot(s, s))
            least = 0.7 * jnp.sqrt(_ratio(lengths[1], lengths[0]))
            omega = jnp.copysign(jnp.maximum(jnp.abs(_ratio(along, lengths[0])), least), along)
            x, r = x + alpha * p + omega * s, s - omega * t
            new = jnp.vdot(shadow, r)
            return x, r, r + _ratio(new * alpha, rho * omega) * (p - omega * v), new, jnp.vdot(r, r), count + 1

        first = best, residual, residual, jnp.vdot(shadow, residual), jnp.vdot(residual, residual), jnp.int32(0)
        x = jax.lax.while_loop(lambda c: (c[4] > allowed / 4) & (c[3] != 0) & (c[5] < most), iterate, first)[0]
        left = b - matrix(x)
        return *select(jnp.vdot(left, left) < first[4], (x, left), (best, residual)), tries + 1

    def solved(x: Vector, left: Vector) -> Array:  # rounding sets a floor, for a matrix whose norm is near 1
        return jnp.vdot(left, left) <= allowed + tolerance(1e-14) ** 2 * jnp.vdot(x, x)

    start = jnp.zeros_like(b), b, jnp.int32(0)
    x, left, _ = jax.lax.while_loop(lambda c: ~solved(*c[:2]) & (c[2] < _RESTARTS), attempt, start)
    return x * unit, solved(x, left)


def _ratio(a: Scalar, b: Scalar) -> Scalar:
    return jnp.where(b == 0, 0.0, a / b)
