"""Dense linear solves, written out as array arithmetic when the system is tiny."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._tracing import largest, tolerance

# Up to here a batch of written-out eliminations beats LAPACK: see experiments/benchmarks/kernels.py.
_LARGEST_UNROLLED = 6


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve with partial pivoting. A singular matrix gives non-finite values and no error."""
    if len(vector) > _LARGEST_UNROLLED:
        return jnp.linalg.solve(matrix, vector)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x, axis=1),
        vector,
        lambda _, b: _eliminate(matrix, b),
        lambda _, b: _eliminate(matrix.T, b),
    )


@jax.jit
def _eliminate(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    rows = list(jnp.concatenate([matrix, vector[:, None]], axis=1))
    finished = []
    while rows:
        pivot, rest = rows[0], []
        for row in rows[1:]:
            swap = jnp.abs(row[0]) > jnp.abs(pivot[0])
            rest.append(jnp.where(swap, pivot, row))
            pivot = jnp.where(swap, row, pivot)
        finished.append(pivot[1:] / pivot[0])
        rows = [row[1:] - row[0] * finished[-1] for row in rest]
    solution: list[Array] = []
    for row in reversed(finished):
        solution.insert(0, row[-1] - sum(row[j] * known for j, known in enumerate(solution)))
    return jnp.stack(solution)


def balanced(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A similar matrix whose size no longer depends on the units of the states."""

    def even_out(_: int, m: Array) -> Array:
        floor = 1e-3 * jnp.max(jnp.abs(jnp.diagonal(m))) + jnp.finfo(m.dtype).tiny ** 0.25
        off = jnp.abs(m) * (1 - jnp.eye(len(m)))
        scale = jnp.sqrt(jnp.sqrt((off.sum(axis=1) + floor) / (off.sum(axis=0) + floor)))
        return m * scale / scale[:, None]

    return jax.lax.fori_loop(0, 8, even_out, matrix)


def norm(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest absolute row sum, kept above zero."""
    return largest(jnp.sum(jnp.abs(matrix), axis=1)) + jnp.finfo(matrix.dtype).tiny ** 0.25


def is_singular(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether `matrix`, with rows and columns scaled to one, is singular to working precision."""
    matrix = matrix / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    matrix = matrix / jnp.max(jnp.abs(matrix), axis=0)
    probe = jnp.cos(1.0 + 2.4 * jnp.arange(len(matrix)) ** 2)
    return ~(largest(jnp.abs(solve(matrix, probe))) < 1 / tolerance(1e-13))


def regularising_shift(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """0, or for a singular Jacobian a small rate to take off its diagonal.

    A step with the shifted Jacobian is a very long implicit Euler step, so it keeps conserved totals as they are.
    """
    matrix = jax.lax.stop_gradient(matrix)
    return jnp.where(is_singular(matrix), tolerance(1e-8) * norm(balanced(matrix)), 0.0)
