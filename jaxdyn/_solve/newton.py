"""Damped Newton iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.codes import NON_FINITE, NOT_CONVERGED, OK
from .._core.status import first_failure
from .._jax.tracing import frozen, select, tolerance
from .implicit import Residual
from .linear import generic_direction, regularising_shift, solve

_SMALLEST_DAMPING = 1e-9


def newton(
    residual: Residual, guess: Float[Array, " n"], args: Any, *, max_steps: int = 200
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """A zero of `residual(., args)` and a status code. Not differentiable: hand the zero to `implicit_root`.

    A step is kept if the next correction, with the same Jacobian, is shorter (Deuflhard's natural monotonicity
    test), which does not depend on how the equations are scaled. Tolerances are relative, so tiny roots are resolved.
    An entry that converges to zero comes back as exactly zero.
    """
    guess, args = frozen((guess, args))
    eps = jnp.finfo(guess.dtype).eps
    negligible = eps**2 * jnp.max(jnp.abs(guess)) + jnp.finfo(guess.dtype).tiny

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, damping, _, count = carry
        jacobian, value = jax.jacfwd(lambda y: (residual(y, args),) * 2, has_aux=True)(y)
        shifted = jacobian - regularising_shift(jacobian) * jnp.eye(len(y))
        step = -solve(shifted, value)
        rounded = jnp.all(jnp.abs(value) <= 4 * eps * jnp.nan_to_num(jnp.abs(jacobian) @ jnp.abs(y), posinf=0.0))
        trial = y + damping * step
        correction = solve(shifted, residual(trial, args))
        # An entry far below the largest is hidden by that one's rounding errors, so in the end it is judged alone.
        near = jnp.abs(step) <= tolerance(1e-10) * jnp.abs(y) + 16 * eps * jnp.max(jnp.abs(y)) + negligible
        near = jnp.all(near) & jnp.all(jnp.isfinite(jacobian))
        judged = ~near | (jnp.abs(step) > tolerance(1e-10) * magnitudes(jacobian, y) + negligible)
        before, after = (jnp.linalg.norm(jnp.where(judged, change, 0.0)) for change in (step, correction))
        better = (after <= (1 - damping / 4) * before) & jnp.all(jnp.isfinite(correction))
        small = near & (~jnp.any(judged) | (after >= before))
        y = jnp.where(small & judged & ~rounded, 0.0, y)  # it gets no closer, and cannot be told from zero
        y, damping = select(better & ~rounded, (trial, jnp.minimum(4 * damping, 1.0)), (y, damping / 4))
        return y, damping, small | rounded, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, damping, converged, count = carry
        return ~converged & (count < max_steps) & (damping > _SMALLEST_DAMPING)

    start = (guess, jnp.ones((), guess.dtype), jnp.array(False), jnp.array(0))
    root, _, converged, _ = jax.lax.while_loop(unfinished, iterate, start)
    root = jnp.where(jnp.abs(root) <= 16 * negligible, 0.0, root)
    finite = jnp.all(jnp.isfinite(residual(root, args)))
    return root, first_failure((~finite, NON_FINITE), (~converged, NOT_CONVERGED))


def magnitudes(jacobian: Float[Array, "m n"], y: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each entry of `y`, the smallest change that rivals all the terms of some equation. Never below `abs(y)`."""
    size = jnp.abs(jacobian)
    return jnp.min(jnp.where(size > 0, jnp.sum(size * jnp.abs(y), axis=1, keepdims=True) / size, jnp.inf), axis=0)


def rounding_errors(residual: Residual, y: Float[Array, " n"], args: Any) -> Float[Array, " n"]:
    """The size of the residual's rounding errors at `y`, from its scatter on the quieter side, away from any jump."""
    offsets = tolerance(1e-11) * jnp.arange(-12.0, 13.0)[:, None] * generic_direction(len(y))
    scatter = jnp.abs(jnp.diff(jax.vmap(lambda offset: residual(y + offset * y, args))(offsets), 2, axis=0))
    return jnp.minimum(jnp.max(scatter[:11], axis=0), jnp.max(scatter[12:], axis=0))


def patient_newton(
    residual: Residual, guess: Float[Array, " n"], args: Any, *, max_steps: int = 200
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """`newton`, which at a little more cost also accepts a multiple root, to the few digits that one has."""
    root, code = newton(residual, guess, args, max_steps=max_steps)
    args = frozen(args)
    stalled_at_root = jnp.all(jnp.abs(residual(root, args)) <= rounding_errors(residual, root, args))
    return root, jnp.where((code == NOT_CONVERGED) & stalled_at_root, OK, code)
