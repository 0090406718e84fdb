"""All the eigenvalues or singular values of a dense matrix."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._core.status import mask
from .._jax.tracing import tolerance

_LONG_CHAIN = 20  # states, below which no flow makes the eigenvalues sensitive enough to rounding


@functools.partial(jax.jit, static_argnames="by_modulus")
def ordered_eigenvalues(matrix: Float[Array, "*batch n n"], *, by_modulus: bool) -> Complex[Array, "*batch n"]:
    """The eigenvalues, by falling real part or modulus. They are NaN if the matrix is not finite."""
    finite = jnp.all(jnp.isfinite(matrix), axis=(-2, -1))[..., None]
    matrix = jnp.where(finite[..., None], matrix, 0.0)
    if matrix.shape[-1] >= _LONG_CHAIN:
        matrix = matrix * jnp.vectorize(_balancing, signature="(n,n)->(n,n)")(jax.lax.stop_gradient(matrix))
    values = jnp.linalg.eigvals(matrix)
    order = jnp.argsort(-(jnp.abs(values) if by_modulus else values.real), axis=-1)
    return mask(jnp.take_along_axis(values, order, axis=-1), finite)


def _balancing(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Factors for the entries, from a change of units that makes opposite entries as equal as they can be.

    In a stream each cell feeds the next more than the last, and rounding errors grow by that ratio from cell to cell.
    LAPACK balances whole rows against whole columns, which here are equal already.
    """
    sizes, identity = jnp.abs(matrix), jnp.eye(len(matrix))
    weights = jnp.sqrt(sizes) * jnp.sqrt(sizes.T) * (1 - identity)
    logs = jnp.log(jnp.where(weights > 0, sizes, 1.0))
    degrees = jnp.sum(weights, axis=1)
    laplacian = identity * jnp.where(degrees > 0, degrees * (1 + tolerance(1e-12)), 1.0) - weights
    log_units = jnp.linalg.solve(laplacian, jnp.sum(weights * (logs - logs.T), axis=1) / 2)
    # An entry of 0 may still have a derivative, so it keeps its factor unless that overflows.
    factors = jnp.exp(log_units - log_units[:, None])
    factors = jnp.where(jnp.isfinite(factors) | (sizes > 0), factors, 0.0)
    # Links that go one way only have no say in the units, and may have grown.
    return jnp.where(jnp.sum((sizes * factors) ** 2) < jnp.sum(sizes**2), factors, 1.0)


_LARGEST_BATCHED_SVD = 32


def svd(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, "n n"]]:
    """`jnp.linalg.svd`, written out for one or two rows, since LAPACK takes a batch one matrix at a time."""
    if len(matrix) > 2:
        left, values, right = jnp.linalg.svd(matrix)
        return left, values, right
    if len(matrix) == 1:
        return jnp.where(matrix < 0, -1.0, 1.0), jnp.abs(matrix[0]), jnp.ones_like(matrix)
    size = jnp.max(jnp.abs(matrix))
    (a, b), (c, d) = matrix / jnp.where(size == 0, 1.0, size)
    # The first right vector is the leading eigenvector of the matrix's Gram matrix, in the form that does not cancel.
    gap, cross = (a * a + c * c - b * b - d * d) / 2, a * b + c * d
    lead = jnp.abs(gap) + jnp.hypot(gap, cross)
    x, y, _ = _normalised(jnp.where(gap < 0, cross, lead), jnp.where(gap < 0, lead, cross))
    u, v, first = _normalised(a * x + b * y, c * x + d * y)
    second = u * (d * x - c * y) - v * (b * x - a * y)
    sign = jnp.where(second < 0, -1.0, 1.0)
    values = size * jnp.stack([first, jnp.minimum(sign * second, first)])
    return jnp.array([[u, -sign * v], [v, sign * u]]), values, jnp.array([[x, y], [-y, x]])


def _normalised(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The unit vector along (x, y), or the first axis if that is zero; and the length."""
    length = jnp.hypot(x, y)
    return jnp.where(length == 0, 1.0, x / length), jnp.where(length == 0, 0.0, y / length), length


def wide_svd(matrix: Float[Array, "n m"]) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, "n m"]]:
    """`jnp.linalg.svd` without full matrices, for n <= m. On a GPU, a right vector whose value is about 0 is noise.

    cuSOLVER takes a batch of matrices at once only up to 32 rows and columns. So a GPU first reduces a wider one to a
    triangle, which has the same values and left vectors.
    """

    def direct() -> Any:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))

    def reduced() -> Any:
        left, values, _ = jnp.linalg.svd(jnp.linalg.qr(matrix.T, mode="r").T)
        return left, values, left.T @ matrix / jnp.where(values > 0, values, 1.0)[:, None]

    if len(matrix) <= _LARGEST_BATCHED_SVD < matrix.shape[1]:
        return jax.lax.platform_dependent(cpu=direct, default=reduced)
    return direct()
