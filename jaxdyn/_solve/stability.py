"""Linear stability without a general eigensolver, which a GPU would hand to the host."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.tracing import tolerance
from .linear import balanced, norm, solve

_SQUARINGS = 56
_LARGEST_SQUARED = 64


def log_spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log of the largest modulus of an eigenvalue, from the growth of repeated squares. Not differentiable."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) > _LARGEST_SQUARED:
        return jnp.log(jnp.max(jnp.abs(jnp.linalg.eigvals(matrix))))
    if len(matrix) == 2:
        (a, b), (c, d) = matrix / (size := norm(matrix))
        square_of_gap = ((a - d) / 2) ** 2 + b * c
        radius = jnp.where(square_of_gap < 0, jnp.sqrt(a * d - b * c), jnp.abs(a + d) / 2 + jnp.sqrt(square_of_gap))
        return jnp.log(size * radius + jnp.finfo(matrix.dtype).tiny)

    def square(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = carry
        size = norm(power)
        power = power / size
        return power @ power, total + jnp.log(size) * 0.5**k

    return jax.lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros((), matrix.dtype)))[1]


def instability(jacobian: Float[Array, "n n"], discrete: bool) -> Float[Array, ""]:
    """Positive if some perturbation grows, negative if all decay, in units of the fastest rate of the system."""
    jacobian = balanced(jax.lax.stop_gradient(jacobian))
    if discrete:
        return log_spectral_radius(jacobian)
    # The Cayley transform takes the left half-plane to the unit disc.
    half, identity = jacobian / (2 * norm(jacobian)), jnp.eye(len(jacobian))
    return log_spectral_radius(jax.vmap(solve, (None, 1), 1)(identity - half, identity + half))


def is_stable(jacobian: Float[Array, "n n"], discrete: bool) -> Bool[Array, ""]:
    """Whether every perturbation decays. A centre, or a line of equilibria, is not stable."""
    return instability(jacobian, discrete) < -tolerance(1e-13)


def decays(
    jacobian: Float[Array, "n n"], discrete: bool, *, needed: Bool[Array, ""]
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a well-scaled Jacobian is stable, and whether it is neutral instead.

    For the inner loop of a map: it stops at the first power with a norm below one, which proves stability.
    """
    power = jacobian
    if not discrete:
        step, identity = 4 * jacobian / norm(jacobian), jnp.eye(len(jacobian))
        power = 2 * jax.vmap(solve, (None, 1), 1)(identity - step, identity) - identity
    most = round(-math.log2(tolerance(1e-13)))

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, count = carry
        small = len(power) <= 8  # where a batched matrix product is slower than its sum written out
        squared = sum(power[:, k, None] * power[k] for k in range(len(power))) if small else power @ power
        return jnp.asarray(squared), count + 1

    def undecided(carry: tuple[Array, Array]) -> Array:
        size = norm(carry[0])
        return needed & (size > 0.5) & (size < 1e12) & (carry[1] < most)

    size = norm(jax.lax.while_loop(undecided, square, (power, jnp.int32(0)))[0])
    return needed & (size <= 0.5), needed & (size > 0.5) & (size < 1e12)
