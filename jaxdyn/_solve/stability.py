"""Linear stability without a general eigensolver, which a GPU would hand to the host."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.tracing import tolerance, unvmap_any
from .linear import balanced, norm, solve

_SQUARINGS = 56
_LARGEST_SQUARED = 64
_QUICK_SQUARINGS, _TRUSTED_GROWTH = 14, 100.0  # the rounding errors of larger powers could hide an instability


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


def _as_map(jacobian: Float[Array, "n n"], discrete: bool) -> Float[Array, "n n"]:
    """A well-scaled matrix whose powers decay if the system is stable."""
    jacobian = balanced(jax.lax.stop_gradient(jacobian))
    if discrete:
        return jacobian
    # The Cayley transform takes the left half-plane to the unit disc.
    half, identity = jacobian / (2 * norm(jacobian)), jnp.eye(len(jacobian))
    return jax.vmap(solve, (None, 1), 1)(identity - half, identity + half)


def instability(jacobian: Float[Array, "n n"], discrete: bool) -> Float[Array, ""]:
    """Positive if some perturbation grows, negative if all decay, in units of the fastest rate of the system."""
    return log_spectral_radius(_as_map(jacobian, discrete))


def is_stable(jacobian: Float[Array, "n n"], discrete: bool) -> Bool[Array, ""]:
    """Whether every perturbation decays. A centre, or a line of equilibria, is not stable."""
    matrix = _as_map(jacobian, discrete)

    def by_radius() -> Bool[Array, ""]:
        return log_spectral_radius(matrix) < -tolerance(1e-13)

    if len(matrix) <= _LARGEST_SQUARED:
        return by_radius()
    # A small power proves stability, and a few products take far less time than the eigenvalues.
    proven = norm(_squared_until_decided(matrix, jnp.array(True), _QUICK_SQUARINGS, _TRUSTED_GROWTH)) <= 0.5
    return proven | jax.lax.cond(unvmap_any(~proven), by_radius, lambda: jnp.array(False))


def _squared_until_decided(power: Array, needed: Bool[Array, ""], most: int, huge: float) -> Float[Array, "n n"]:
    """A matrix squared up to `most` times, until its norm is below a half or `huge`."""

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, count = carry
        small = len(power) <= 8  # where a batched matrix product is slower than its sum written out
        squared = sum(power[:, k, None] * power[k] for k in range(len(power))) if small else power @ power
        return jnp.asarray(squared), count + 1

    def undecided(carry: tuple[Array, Array]) -> Array:
        size = norm(carry[0])
        return needed & (size > 0.5) & (size < huge) & (carry[1] < most)

    return jax.lax.while_loop(undecided, square, (power, jnp.int32(0)))[0]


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
    size = norm(_squared_until_decided(power, needed, most, 1e12))
    return needed & (size <= 0.5), needed & (size > 0.5) & (size < 1e12)
