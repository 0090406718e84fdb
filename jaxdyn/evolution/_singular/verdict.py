"""Whether a point that a search found is singular, and of what kind, for any number of morphs and axes.

The certificate, through which a point gets the status "ok", knows nothing of the search and has no units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import NO_COEXISTENCE, NON_FINITE_CURVATURE, NON_FINITE_GRADIENT, NON_FINITE_SLOPE, NOT_SINGULAR, OK
from ..._core.status import first_failure
from ..._jax.tracing import frozen, largest, tolerance
from ..._solve.spectra import svd
from ..._solve.stability import instability
from .._ecology import Ecology
from .._scale import Box
from .morphs import as_matrix, by_morph, is_uncorrelated, variances_of
from .selection import Evaluation

KINDS = ("css", "branching", "repeller", "garden_of_eden", "boundary", "degenerate", "none")
CSS, BRANCHING, REPELLER, GARDEN_OF_EDEN, BOUNDARY, DEGENERATE, NONE = range(len(KINDS))

_MODERATE = 100.0  # the curvature, in typical rates, of a kernel that spans a tenth of the range


def defect(ecology: Ecology, point: Evaluation, box: Box) -> Int[Array, ""]:
    """The status if a morph is not alive on a solved attractor, or the evidence on its free traits is not finite."""
    (x, found, evidence), held = point, point.held(box)
    return first_failure(
        ((lost := found.guild_failure(ecology, ecology.as_traits(x))) != OK, lost),
        (~jnp.all(found.living(ecology, x)), NO_COEXISTENCE),
        (~jnp.all(jnp.isfinite(evidence.gradient)), NON_FINITE_GRADIENT),
        (~jnp.all(jnp.isfinite(evidence.curvature) | held[:, None] | held[..., None]), NON_FINITE_CURVATURE),
        (~jnp.all(jnp.isfinite(evidence.slope) | held | held[..., None, None]), NON_FINITE_SLOPE),
    )


def certify(ecology: Ecology, point: Evaluation, box: Box, reverses: ArrayLike = False) -> Int[Array, ""]:
    """OK if there is no defect, and selection on each trait presses it against a bound, vanishes, or `reverses`."""
    code = defect(ecology, point, box)
    return first_failure((code != OK, code), (~(vanishes(point, box) | reverses), NOT_SINGULAR))


def vanishes(point: Evaluation, box: Box) -> Array:
    """Whether the gradient is lost in rounding, or its slope puts a zero within 1e-7 of the range, in each direction.

    A small gradient proves nothing, as it is also small in the tail of a Gaussian. In a kink, the gradients of the
    two sides must cancel.
    """
    (g, slope), evidence = point.per_fraction(box), point.evidence
    directions, strengths, _ = svd(slope)
    rounding = point.found.accuracy.gradient * evidence.unit + tolerance(1e-14) * strengths[0]
    cancel = (evidence.jump[:, None] == 0) | (jnp.abs(g).reshape(point.x.shape) <= 0.01 * evidence.jump[:, None])
    return jnp.all(jnp.abs(g @ directions) <= tolerance(1e-7) * strengths + rounding) & jnp.all(cancel)


class Stability(NamedTuple):
    """The tests behind a point's kind. See the properties of `SingularPoint`."""

    held: Bool[Array, "..."]
    evolutionary: Bool[Array, ""]
    convergence: Bool[Array, ""]
    strong: Bool[Array, ""]
    direction: Float[Array, "..."]
    margins: Float[Array, "2"]  # whose signs decide evolutionary and convergence stability


def classify(attracts: Array, uninvadable: Array, *, degenerate: Array, held: Array) -> Int[Array, ""]:
    """An index into `KINDS`."""
    kind = jnp.where(attracts, jnp.where(uninvadable, CSS, BRANCHING), jnp.where(uninvadable, GARDEN_OF_EDEN, REPELLER))
    return jnp.where(held, BOUNDARY, jnp.where(degenerate, DEGENERATE, kind)).astype(jnp.int32)


def top_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The greatest eigenvalue of the symmetric part."""
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return (a + d + jnp.hypot(a - d, b + c)) / 2
    return matrix[0, 0] if len(matrix) == 1 else jnp.linalg.eigvalsh(matrix + matrix.T)[-1] / 2


def restricted(matrix: Float[Array, "n n"], free: Bool[Array, " n"], size: Array) -> Float[Array, "n n"]:
    """`matrix` on the free axes. The others are uncoupled, and decay at the rate `size`."""
    return jnp.where(free[:, None] & free, matrix, -size * jnp.diag(1.0 * ~free))


def canonical_jacobian(slope: Array, abundance: Array, covariance: Array, held: Array) -> Float[Array, "n n"]:
    """The Jacobian of ½ n C ∇s, flattened. Its rows and columns are 0 for traits that are held at a bound."""

    def conditional(free: Array, covariance: Array) -> Array:  # of mutations that leave the held traits as they are
        matrix = as_matrix(covariance)
        if not is_uncorrelated(covariance):
            among_held = restricted(matrix, ~free & (jnp.diagonal(matrix) > 0), -jnp.ones(()))
            matrix = matrix - (matrix * ~free) @ jnp.linalg.solve(among_held, matrix * ~free[:, None])
        return matrix * free * free[:, None]

    slope = jnp.where(held | held[:, :, None, None], 0.0, slope)
    matrices = jax.vmap(conditional, (0, by_morph(covariance)))(~held, covariance)
    return jnp.einsum("m,mab,mbnc->manc", abundance / 2, matrices, slope).reshape(held.size, -1)


def judge(
    point: Evaluation, box: Box, held: Bool[Array, "morph axis"], abundance: Array, covariance: Array
) -> tuple[Int[Array, ""], Stability, Bool[Array, ""]]:
    """The kind, the tests behind it, and whether the point is isolated. Held traits take no part in the tests."""
    (x, found, evidence), box, abundance, covariance = frozen((point, box, abundance, covariance))
    (morphs, axes), free, width = held.shape, ~held, box.width(x)
    curvature = jnp.where(
        free[:, :, None] & free[:, None], evidence.curvature * width[:, None] * width[:, :, None], 0.0
    )
    slope = evidence.slope.reshape(held.size, -1) * width.ravel() * width.reshape(-1, 1)
    slope = restricted(slope, free.ravel(), jnp.zeros(()))
    largest_slope, largest_curvature = largest(jnp.abs(slope)), largest(jnp.abs(curvature))
    size = jnp.maximum(largest_curvature, largest_slope) + tolerance(1e-13) * evidence.unit
    # The point is only so well located. Beyond the size of the rates, a curvature adds only its rounding error.
    smooth_noise = found.accuracy.curvature * jnp.maximum(
        largest_slope, jnp.minimum(largest_curvature, _MODERATE * evidence.unit)
    )
    smooth_noise += found.accuracy.cancellation * largest_curvature
    noise = (
        jnp.where(jnp.any(evidence.jump > 0), tolerance(1e-13) * size, smooth_noise) + tolerance(1e-11) * evidence.unit
    )
    size = size + 2 * noise
    slope = restricted(slope, free.ravel(), size)
    tops = jax.vmap(lambda each, its: top_eigenvalue(restricted(each, its, size)))(curvature, free)
    isolated = svd(slope)[1][-1] > noise

    jacobian = canonical_jacobian(evidence.slope, abundance, covariance, held)
    mutable = (free & (variances_of(covariance) > 0)).ravel()
    moving = restricted(jacobian, mutable, largest(jnp.abs(jacobian)) + 1.0 * ~jnp.any(mutable))
    growth = jnp.sign(moving[0, 0]) if held.size == 1 else instability(moving, False)

    # A morph's fitness may be scaled by any positive number. The second scaling is the best for two scalar morphs.
    blocks = largest(jnp.abs(slope.reshape(morphs, axes, morphs, axes)), axis=(1, 3)) + noise
    scalings = jnp.stack([abundance, blocks[0] / blocks[:, 0]])[: min(morphs, 2)]
    scalings = jnp.repeat(scalings / jnp.min(scalings, axis=1, keepdims=True), axes, axis=1)
    strongly = jnp.any(jax.vmap(top_eigenvalue)(scalings[:, :, None] * slope) < -noise)

    # That test also holds where some traits evolve so much faster than others that the eigenvalues are lost.
    surely, top = strongly & is_uncorrelated(covariance), largest(tops)
    attracts = isolated & (surely | (growth < -tolerance(1e-13)))
    degenerate = ~isolated | (jnp.abs(top) <= noise) | (~surely & (jnp.abs(growth) <= tolerance(1e-13)))
    kind = classify(attracts, top < 0, degenerate=degenerate, held=jnp.array(False))
    kind = classify(attracts, top < 0, degenerate=degenerate, held=jnp.any(held & ~box.fixed) & (kind == CSS))
    direction = (
        jax.vmap(_steepest, (0, 0, by_morph(covariance)))(evidence.curvature, free, covariance)
        * (tops > noise)[:, None]
    )
    margins = jnp.stack([top, slope[0, 0] if held.size == 1 else growth])
    return kind, Stability(held, top < -noise, attracts, strongly, direction, margins), isolated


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
