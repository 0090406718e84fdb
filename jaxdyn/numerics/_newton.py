"""Damped Newton iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._implicit import Residual
from ._linear import regularising_shift, solve
from ._status import NON_FINITE, NOT_CONVERGED, first_failure
from ._tracing import frozen, select, tolerance

_SMALLEST_DAMPING = 1e-9


def newton(
    residual: Residual, guess: Float[Array, " n"], args: Any, *, max_steps: int = 200
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """A zero of `residual(., args)` and a status code. Not differentiable: hand the zero to `implicit_root`.

    A step is kept if the next correction, with the same Jacobian, is shorter (Deuflhard's natural monotonicity
    test), which does not depend on how the equations are scaled. Tolerances are relative, so tiny roots are resolved.
    """
    guess, args = frozen((guess, args))
    eps = jnp.finfo(guess.dtype).eps
    negligible = eps**2 * jnp.max(jnp.abs(guess)) + jnp.finfo(guess.dtype).tiny

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, damping, _, count = carry
        value, jacobian = residual(y, args), jax.jacfwd(residual)(y, args)
        shifted = jacobian - regularising_shift(jacobian) * jnp.eye(len(y))
        step = -solve(shifted, value)
        small = jnp.abs(step) <= tolerance(1e-10) * jnp.abs(y) + 16 * eps * jnp.max(jnp.abs(y)) + negligible
        small = jnp.all(small) & jnp.all(jnp.isfinite(jacobian))
        rounded = jnp.all(jnp.abs(value) <= 4 * eps * jnp.nan_to_num(jnp.abs(jacobian) @ jnp.abs(y), posinf=0.0))
        trial = y + damping * step
        correction = solve(shifted, residual(trial, args))
        better = jnp.linalg.norm(correction) <= (1 - damping / 4) * jnp.linalg.norm(step)
        y, damping = select(better & ~rounded, (trial, jnp.minimum(4 * damping, 1.0)), (y, damping / 4))
        return y, damping, small | rounded, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, damping, converged, count = carry
        return ~converged & (count < max_steps) & (damping > _SMALLEST_DAMPING)

    start = (guess, jnp.ones((), guess.dtype), jnp.array(False), jnp.array(0))
    root, _, converged, _ = jax.lax.while_loop(unfinished, iterate, start)
    finite = jnp.all(jnp.isfinite(residual(root, args)))
    return root, first_failure((~finite, NON_FINITE), (~converged, NOT_CONVERGED))
