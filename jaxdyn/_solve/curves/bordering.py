"""A smooth function that vanishes where a matrix is singular, by bordering (Govaerts 2000)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._jax.tracing import frozen


class Singularity(NamedTuple):
    """`gap` is zero where the matrix is singular, and `left @ matrix` and `matrix @ right` are too.

    A change of the matrix changes `gap` by `left @ change @ right`.
    """

    gap: Inexact[Array, ""]
    left: Inexact[Array, " n"]
    right: Inexact[Array, " n"]


def singularity(matrix: Inexact[Array, "n n"]) -> Singularity:
    """For a well-scaled matrix. `gap` is its least singular value, with the sign of the determinant if that is real."""
    left, _, right = jnp.linalg.svd(jnp.nan_to_num(frozen(matrix)))
    if jnp.iscomplexobj(matrix):  # the vectors of a real matrix stay real
        column, row = (vector / jnp.sign(vector[jnp.argmax(jnp.abs(vector))]) for vector in (left[:, -1], right[-1]))
    else:
        column, row = left[:, -1] * jnp.sign(jnp.linalg.det(left @ right)), right[-1]
    bordered = jnp.block([[matrix, column[:, None]], [row, jnp.zeros(1)]])
    last = jnp.zeros(len(bordered), matrix.dtype).at[-1].set(1.0)
    across, along = jnp.linalg.solve(jnp.stack([bordered.T, bordered]), jnp.stack([last, last])[..., None])[..., 0]
    return Singularity(-along[-1], across[:-1], along[:-1])
