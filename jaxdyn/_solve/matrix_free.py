"""Roots of large systems of fields, and their derivatives, with no Jacobian matrix."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.tracing import frozen, largest, select, tolerance
from .implicit import Residual, root_solved_by
from .krylov import LinearMap, Scalar, Vector, field_scales, field_solver

Shape = tuple[int, ...]


def newton_krylov(
    residual: Residual, guess: Vector, args: Any, shape: Shape, rate: Scalar, max_steps: int
) -> tuple[Vector, Bool[Array, ""], Bool[Array, ""]]:
    """A zero of `residual(., args)`, whether it was found, and whether it lies where the dynamics cannot go.

    If Newton's method fails in either way, a second search follows the dynamics by implicit Euler steps of growing
    length. `rate` is their fastest. A zero counts as found once Newton's step is negligible in every field.
    """
    guess, args, rate = frozen((guess, args, rate))
    cells, non_negative = math.prod(shape), jnp.all(guess >= 0)
    negligible = tolerance(1e-14) * field_scales(guess, cells)

    def wrongly_negative(y: Vector) -> Bool[Array, ""]:
        below = y < -tolerance(1e-9) * field_scales(y, cells)
        return non_negative & jnp.any(below) & jnp.all(~below | (residual(jnp.maximum(y, 0.0), args) >= 0))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, shift, _, _, count = carry
        (value, along), scale = jax.linearize(lambda y: residual(y, args), y), field_scales(y, cells)
        solve, size_of = field_solver(lambda v: shift * v - along(v), shape, scale, 1e-6, _most_steps(shape))
        step = solve(value)
        change, before = largest(jnp.abs(step) / scale), size_of(value)
        small = (change <= tolerance(1e-9)) & (shift <= tolerance(1e-12) * rate)

        def too_long(share: Array) -> Array:
            better = size_of(residual(y + share * step, args)) <= (1 - share / 4) * before
            return (shift == 0) & ~small & ~better & (share > 1e-3)

        share = jax.lax.while_loop(too_long, lambda share: share / 2, jnp.ones((), y.dtype))
        moved = y + share * step
        moved = jnp.where(field_scales(moved, cells) <= negligible, 0.0, moved)
        y = jnp.where((shift == 0) | ((change < 0.6) & ~wrongly_negative(moved)), moved, y)
        easing = jnp.where(jnp.all(y == moved), jnp.clip(change / 0.3, 0.1, 2.0), 4.0)
        return y, shift * easing, small, (shift == 0) & ~((share > 1e-3) & jnp.isfinite(change)), count + 1

    def search(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start = guess, rate * carry[3], jnp.array(False), jnp.array(False), jnp.int32(0)
        y, _, found, _, _ = jax.lax.while_loop(lambda c: ~c[2] & ~c[3] & (c[4] < max_steps), iterate, start)
        return *select(found | ~carry[1], (y, found, found & wrongly_negative(y)), carry[:3]), carry[3] + 1

    first = guess, jnp.array(False), jnp.array(False), jnp.int32(0)
    y, found, negative, _ = jax.lax.while_loop(lambda c: (~c[1] | c[2]) & (c[3] < 2), search, first)
    return jnp.where(non_negative & (y < 0) & (-y <= tolerance(1e-9) * field_scales(y, cells)), 0.0, y), found, negative


def iterative_root(residual: Residual, root: Vector, args: Any, shape: Shape, scale: Vector) -> Vector:
    """`implicit_root` with no matrix. `scale` has the units of the entries. A solve that fails gives NaN."""
    return root_solved_by(_by_iteration, residual, root, args, (shape, scale))


def _by_iteration(function: LinearMap, root: Vector, change: Vector, known: tuple[Shape, Vector]) -> Vector:
    shape, scale = known

    def solver(units: Vector) -> Any:
        def solve(matrix: LinearMap, b: Vector) -> Vector:
            return field_solver(matrix, shape, units, 1e-9, _most_steps(shape))[0](b)

        return solve

    return jax.lax.custom_linear_solve(jax.linearize(function, root)[1], change, solver(scale), solver(1 / scale))


def _most_steps(shape: Shape) -> int:
    return 500 + 10 * max(shape)
