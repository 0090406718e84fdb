"""Linear stability without a general eigensolver, which a GPU would hand to the host."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._linear import balanced, norm, solve
from ._tracing import tolerance

_SQUARINGS = 56
_LARGEST_SQUARED = 64


def log_spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log of the largest modulus of an eigenvalue, from the growth of repeated squares. Not differentiable."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) > _LARGEST_SQUARED:
        return jnp.log(jnp.max(jnp.abs(jnp.linalg.eigvals(matrix))))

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
