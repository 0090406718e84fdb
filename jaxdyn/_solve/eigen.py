"""The leading eigenvalue of a population matrix, with derivatives of any order and no general eigensolver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.tracing import tolerance
from .implicit import implicit_root
from .linear import norm

_LARGEST_SQUARED = 32  # beyond this, a product of matrices costs as much as the whole of a power iteration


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
        vector = _leading_vector(fixed)
        value = vector @ fixed @ vector
        bordered = jnp.block([[jnp.zeros(1), vector], [-vector[:, None], fixed - value * jnp.eye(len(vector))]])
        value = implicit_root(_eigen_equations, jnp.append(value, vector), (matrix, vector), jacobian=bordered)[0]
    return value * jnp.where(proper, 1.0, jnp.nan)


def _leading_vector(matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The unit eigenvector, from powers of a shifted matrix: sums of positive terms, so stable."""
    identity = jnp.eye(len(matrix))
    matrix = jnp.maximum(matrix - jnp.min(jnp.diagonal(matrix)) * identity, 0.0)
    vector, done, shift = jnp.ones(len(matrix)) / len(matrix), jnp.array(False), 0.25 * norm(matrix)

    def repeated(step: Callable[[Array], Array], first: Array, done: Array, most: int) -> tuple[Array, Array]:
        def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            old, _, count = carry
            new = step(old)
            new = new / jnp.sum(new)
            return new, ~jnp.any(jnp.abs(new - old) > tolerance(1e-13) * new + tolerance(1e-30)), count + 1

        return jax.lax.while_loop(lambda c: ~c[1] & (c[2] < most), again, (first, done, jnp.int32(0)))[:2]

    def multiplied(vector: Array) -> Array:  # shifted by a share of the eigenvalue, lest the classes take turns
        grown = matrix @ vector
        return grown + (0.25 * jnp.sum(grown) + jnp.finfo(vector.dtype).tiny ** 0.25) * vector

    if len(matrix) > _LARGEST_SQUARED:
        vector, done = repeated(multiplied, vector, done, 4 * len(matrix))
    power, _ = repeated(lambda power: power @ power, matrix / shift + identity, done, 60)
    vector = jnp.where(done, vector, jnp.sum(power, axis=1))
    return vector / jnp.linalg.norm(vector)


def _eigen_equations(pair: Float[Array, " k+1"], args: tuple[Array, Array]) -> Float[Array, " k+1"]:
    (matrix, reference), value, vector = args, pair[0], pair[1:]
    return jnp.concatenate([(reference @ vector - 1)[None], matrix @ vector - value * vector])
