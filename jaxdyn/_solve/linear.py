"""Dense linear solves, written out as array arithmetic when the system is tiny."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tracing import largest, tolerance, unvmap_any

# Up to here a batch of written-out eliminations beats LAPACK: see experiments/benchmarks/kernels.py.
LARGEST_UNROLLED = 6


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve with partial pivoting. A singular matrix gives non-finite values and no error."""
    if len(vector) > LARGEST_UNROLLED:
        return jnp.linalg.solve(matrix, vector)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x, axis=1),
        vector,
        lambda _, b: _eliminate(matrix, b),
        lambda _, b: _eliminate(matrix.T, b),
    )


@jax.jit
def _eliminate(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Entry by entry, since XLA does not vectorise a batch of short rows that are joined and cut."""
    rows = [[*row, last] for row, last in zip(matrix, vector, strict=True)]
    finished = []
    while rows:
        pivot, rest = rows[0], []
        for row in rows[1:]:
            swap = jnp.abs(row[0]) > jnp.abs(pivot[0])
            rest.append([jax.lax.select(swap, a, b) for a, b in zip(pivot, row, strict=True)])
            pivot = [jax.lax.select(swap, b, a) for a, b in zip(pivot, row, strict=True)]
        finished.append([entry / pivot[0] for entry in pivot[1:]])
        rows = [[entry - row[0] * by for entry, by in zip(row[1:], finished[-1], strict=True)] for row in rest]
    solution: list[Array] = []
    for row in reversed(finished):
        solution.insert(0, row[-1] - sum(row[j] * known for j, known in enumerate(solution)))
    return jnp.stack(solution)


def generic_direction(size: int) -> Float[Array, " size"]:
    """A fixed vector with no pattern, which stands in for a random one: no symmetry of a model makes it special."""
    return jnp.asarray(np.cos(1.0 + 2.4 * np.arange(size) ** 2), float)


def completed(
    along: Callable[[Float[Array, " n"]], Float[Array, " n"]], known: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The matrix of the linear map `along`, for about as many products as the rank by which it differs from `known`.

    It is the adaptive range finder of Halko, Martinsson and Tropp (2011). Each row is accurate beside its own size.
    """
    phases = 1.0 + 2.4 * jnp.arange(len(known)) ** 2
    rows = jnp.sum(jnp.abs(known), axis=1) + jnp.abs(along(jnp.cos(phases))) + jnp.abs(along(jnp.ones(len(known))))
    rows = jnp.where(rows > 0, rows, 1.0)
    back = jax.linear_transpose(along, phases)

    def missing(matrix: Array, count: Array) -> Array:
        probe = jnp.cos((count + 1) * phases)
        return (along(probe) - matrix @ probe) / rows

    def extend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, direction, count = carry
        direction = direction / jnp.linalg.norm(direction)
        matrix = matrix + jnp.outer(direction * rows, back(direction / rows)[0] - (direction / rows) @ matrix)
        return matrix, missing(matrix, count + 1), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (largest(jnp.abs(carry[1])) > tolerance(1e-13)) & (carry[2] < 2 * len(known))

    return jax.lax.while_loop(unfinished, extend, (known, missing(known, jnp.int32(0)), jnp.int32(0)))[0]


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


def is_singular(matrix: Float[Array, "n n"], within: float = 1e-13) -> Bool[Array, ""]:
    """Whether `matrix`, with rows and columns scaled to one, is singular to a relative precision."""
    matrix = matrix / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    matrix = matrix / jnp.max(jnp.abs(matrix), axis=0)
    probe = generic_direction(len(matrix))
    return ~(largest(jnp.abs(solve(matrix, probe))) < 1 / tolerance(within))


def regularising_shift(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """0, or for a singular Jacobian a small rate to take off its diagonal.

    A step with the shifted Jacobian is a very long implicit Euler step, so it keeps conserved totals as they are.
    """
    matrix = jax.lax.stop_gradient(matrix)
    singular, zero = is_singular(matrix), jnp.zeros((), matrix.dtype)
    size = jax.lax.cond(unvmap_any(singular), lambda: norm(balanced(matrix)), lambda: zero)  # which is slow to find
    return jnp.where(singular, tolerance(1e-8) * size, 0.0)
