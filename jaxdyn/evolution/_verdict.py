"""The kind of a singular point with any number of morphs and axes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics._stability import instability
from ..numerics._tracing import frozen, largest, tolerance
from ._morphs import Box, Evidence, as_matrix
from ._point import CSS, Stability, classify


def top_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The greatest eigenvalue of the symmetric part."""
    return matrix[0, 0] if len(matrix) == 1 else jnp.linalg.eigvalsh(matrix + matrix.T)[-1] / 2


def restricted(matrix: Float[Array, "n n"], free: Bool[Array, " n"], size: Array) -> Float[Array, "n n"]:
    """`matrix` on the free axes. The others are uncoupled, and decay at the rate `size`."""
    return jnp.where(free[:, None] & free, matrix, -size * jnp.diag(1.0 * ~free))


def canonical_jacobian(slope: Array, abundance: Array, covariance: Array, held: Array) -> Float[Array, "n n"]:
    """The Jacobian of ½ n C ∇s, flattened. Its rows and columns are 0 for traits that are held at a bound."""

    def conditional(free: Array) -> Array:  # the covariance of mutations that leave the held traits as they are
        matrix = as_matrix(covariance)
        if covariance.ndim == 2:
            among_held = restricted(matrix, ~free & (jnp.diagonal(matrix) > 0), -jnp.ones(()))
            matrix = matrix - (matrix * ~free) @ jnp.linalg.solve(among_held, matrix * ~free[:, None])
        return matrix * free * free[:, None]

    slope = jnp.where(held | held[:, :, None, None], 0.0, slope)
    return jnp.einsum("m,mab,mbnc->manc", abundance / 2, jax.vmap(conditional)(~held), slope).reshape(held.size, -1)


def judge(
    seen: Evidence, box: Box, held: Bool[Array, "morph axis"], abundance: Array, covariance: Array, cycling: Array
) -> tuple[Int[Array, ""], Stability, Bool[Array, ""]]:
    """The kind, the tests behind it, and whether the point is isolated. Held traits take no part in the tests."""
    seen, box, abundance, covariance = frozen((seen, box, abundance, covariance))
    (morphs, axes), free, width = held.shape, ~held, box.width
    flat_width = jnp.tile(width, morphs)
    curvature = jnp.where(free[:, :, None] & free[:, None], seen.curvature * width * width[:, None], 0.0)
    slope = restricted(
        seen.slope.reshape(held.size, -1) * flat_width * flat_width[:, None], free.ravel(), jnp.zeros(())
    )
    size = jnp.maximum(largest(jnp.abs(curvature)), largest(jnp.abs(slope))) + tolerance(1e-13)
    noise = jnp.where(cycling, tolerance(1e-7), tolerance(1e-9)) * size + tolerance(1e-11)
    size = size + 2 * noise
    slope = restricted(slope, free.ravel(), size)
    tops = jax.vmap(lambda each, its: top_eigenvalue(restricted(each, its, size)))(curvature, free)
    least = jnp.abs(slope[0, 0]) if held.size == 1 else jnp.linalg.svd(slope, compute_uv=False)[-1]
    isolated = least > noise

    jacobian = canonical_jacobian(seen.slope, abundance, covariance, held)
    mutable = (free & (jnp.diagonal(as_matrix(covariance)) > 0)).ravel()
    moving = restricted(jacobian, mutable, largest(jnp.abs(jacobian)) + 1.0 * ~jnp.any(mutable))
    growth = jnp.sign(moving[0, 0]) if held.size == 1 else instability(moving, False)
    attracts = isolated & (growth < -tolerance(1e-13))

    # A morph's fitness may be scaled by any positive number. The second scaling is the best for two scalar morphs.
    blocks = largest(jnp.abs(slope.reshape(morphs, axes, morphs, axes)), axis=(1, 3)) + noise
    scalings = jnp.stack([abundance, blocks[0] / blocks[:, 0]])[: min(morphs, 2)]
    scalings = jnp.repeat(scalings / jnp.min(scalings, axis=1, keepdims=True), axes, axis=1)
    strongly = jnp.any(jax.vmap(top_eigenvalue)(scalings[:, :, None] * slope) < -noise)

    top = largest(tops)
    degenerate = ~isolated | (jnp.abs(top) <= noise) | (jnp.abs(growth) <= tolerance(1e-13))
    kind = classify(attracts, top < 0, degenerate=degenerate, held=jnp.array(False))
    kind = classify(attracts, top < 0, degenerate=degenerate, held=jnp.any(held) & (kind == CSS))
    direction = jax.vmap(_steepest, (0, 0, None))(seen.curvature, free, covariance) * (tops > noise)[:, None]
    return kind, Stability(held, top < -noise, attracts, strongly, direction, jacobian, covariance), isolated


def _steepest(curvature: Array, free: Array, covariance: Array) -> Float[Array, " axis"]:
    """The unit vector along which a split grows fastest: the leading eigenvector of covariance times curvature."""
    if len(free) == 1:
        return jnp.ones(1)
    variances, basis = jnp.linalg.eigh(as_matrix(covariance) * free * free[:, None])
    root = basis * jnp.sqrt(jnp.maximum(variances, 0.0))
    values, vectors = jnp.linalg.eigh(root.T @ jnp.where(free[:, None] & free, curvature, 0.0) @ root)
    vector = root @ vectors[:, -1] * free
    vector = vector * jnp.sign(vector[jnp.argmax(jnp.abs(vector))]) / jnp.linalg.norm(vector)
    return jnp.where(values[-1] > tolerance(1e-12) * largest(jnp.abs(values)), vector, 0.0)
