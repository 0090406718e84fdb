"""The leading eigenvalue of a population matrix, with derivatives of any order and no general eigensolver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._implicit import implicit_root
from ._linear import norm
from ._tracing import tolerance


def leading_eigenvalue(matrix: Float[Array, "k k"]) -> Float[Array, ""]:
    """The rightmost eigenvalue of a matrix with no negative entry off the diagonal; NaN for any other matrix.

    That eigenvalue is real (Perron and Frobenius). The matrix may be reducible or imprimitive, and lower eigenvalues
    may be repeated. Where the leading one is itself repeated it has no derivative, and none that is finite is given.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = jax.lax.stop_gradient(matrix)
    proper = jnp.all((fixed >= -tolerance(1e-9) * norm(fixed)) | jnp.eye(len(matrix), dtype=bool))
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        value = (a + d) / 2 + jnp.sqrt(((a - d) / 2) ** 2 + b * c)
    else:
        pair = _leading_pair(fixed)
        value = implicit_root(_eigen_equations, pair, (matrix, pair[1:]))[0]
    return value * jnp.where(proper, 1.0, jnp.nan)


def _leading_pair(matrix: Float[Array, "k k"]) -> Float[Array, " k+1"]:
    """The eigenvalue, then its unit vector, by squaring a shifted matrix: sums of positive terms, so stable."""
    size = norm(matrix)
    shifted = jnp.maximum(matrix / size + (0.25 - jnp.min(jnp.diagonal(matrix)) / size) * jnp.eye(len(matrix)), 0.0)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = carry
        squared = power @ power
        squared = squared / jnp.sum(squared)
        return squared, jnp.all(jnp.abs(squared - power) <= tolerance(1e-13) * squared + tolerance(1e-30)), count + 1

    power, _, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < 60), square, (shifted, jnp.array(False), jnp.array(0)))
    vector = jnp.sum(power, axis=1)
    vector = vector / jnp.linalg.norm(vector)
    return jnp.concatenate([(vector @ matrix @ vector)[None], vector])


def _eigen_equations(pair: Float[Array, " k+1"], args: tuple[Array, Array]) -> Float[Array, " k+1"]:
    (matrix, reference), value, vector = args, pair[0], pair[1:]
    return jnp.concatenate([(reference @ vector - 1)[None], matrix @ vector - value * vector])
