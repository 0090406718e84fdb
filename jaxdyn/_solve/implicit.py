"""Derivatives of a root that come from the equation it solves, and not from the search for it."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._jax.compiling import compiled
from .._jax.tracing import frozen, is_concrete
from .linear import regularising_shift, solve

Residual = Callable[[Float[Array, " n"], Any], Float[Array, " n"]]
Measure = Callable[[Any, Any], Any]

FEW_INPUTS = 32  # up to here forward mode is as fast as reverse mode, and compiles sooner


def implicit_root(
    residual: Residual,
    root: Float[Array, " n"],
    args: Any,
    *,
    regularise: bool = False,
    jacobian: Float[Array, "n n"] | None = None,
) -> Float[Array, " n"]:
    """`root`, a known zero of `residual(., args)`, made differentiable in `args`: both modes, any order.

    `residual` must not close over traced values: put those in `args`. With `regularise` a singular Jacobian is
    allowed. If the `jacobian` at the root is given, higher derivatives take only products with vectors, and never
    form a derivative of that matrix; `residual` must then have reverse-mode derivatives.
    """
    return root_solved_by(_by_matrix, residual, root, args, (jacobian, regularise))


def root_solved_by(solver: Callable[..., Array], residual: Residual, root: Array, args: Any, known: Any) -> Array:
    """`root`, with derivatives from `solver(function, root, b, known)`, which solves function'(root) x = b."""
    return _root(args, *frozen((root, known)), residual=residual, solver=solver)


@eqx.filter_custom_jvp
def _root(args: Any, root: Array, known: Any, *, residual: Residual, solver: Callable[..., Array]) -> Array:
    return root


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any, *, residual: Residual, solver: Callable[..., Array]) -> tuple[Array, Array]:
    args, root, known = primals
    root = _root(args, root, known, residual=residual, solver=solver)
    _, change = eqx.filter_jvp(lambda a: residual(root, a), (args,), (tangents[0],))
    return root, jnp.zeros_like(root) if change is None else -solver(lambda y: residual(y, args), root, change, known)


def _by_matrix(function: Callable[[Array], Array], root: Array, b: Array, known: tuple[Array | None, bool]) -> Array:
    given, regularise = known
    if given is not None:
        along = jax.linearize(function, root)[1]
        return jax.lax.custom_linear_solve(along, b, lambda _, b: solve(given, b), lambda _, b: solve(given.T, b))
    jacobian = jax.jacfwd(function)(root)
    if regularise:
        jacobian = jacobian - regularising_shift(jacobian) * jnp.eye(len(root))
    return solve(jacobian, b)


def jacobian_of(function: Callable[[Array], tuple[Any, Any]], point: Float[Array, " n"]) -> tuple[Any, Any]:
    """The Jacobian of the first of two results, and the second result.

    It is in reverse mode if the inputs are many and outnumber the outputs, unless `function` has no reverse mode.
    """
    if len(point) > FEW_INPUTS:
        with contextlib.suppress(ValueError, NotImplementedError):  # the function's own errors are raised again below
            value, backward, second = jax.vjp(function, point, has_aux=True)
            flat, unravel = ravel_pytree(value)
            if 2 * len(flat) < len(point):
                rows = jax.vmap(lambda row: backward(unravel(row))[0])(jnp.eye(len(flat), dtype=flat.dtype))
                return jax.vmap(unravel, 1, -1)(rows), second
    return jax.jacfwd(function, has_aux=True)(point)


def with_jacobian_of(measure: Measure, varying: Any, fixed: Any, known: Any, *, over: Callable | None = None) -> Any:
    """The floats `known`, which a search found, with the derivatives of `measure(varying, fixed)` in `varying`.

    The Jacobian is a program of its own, so a derivative neither traces nor compiles the search again. With `over`,
    `measure` takes one row of `fixed`, and `over(function, point, rest, fixed)` stacks `function(point, rest, row)`.
    """
    return known if is_concrete(varying) else _known(varying, fixed, known, measure=measure, over=over)


@eqx.filter_custom_jvp
def _known(varying: Any, fixed: Any, known: Any, *, measure: Measure, over: Callable | None) -> Any:
    return known


@_known.def_jvp
def _known_jvp(primals: Any, tangents: Any, *, measure: Measure, over: Callable | None) -> tuple[Any, Any]:
    varying, fixed, known = primals
    moves = jax.tree.map(lambda leaf, change: eqx.is_inexact_array(leaf) and change is not None, varying, tangents[0])
    jacobian = _jacobian(measure, over, *eqx.partition(varying, moves), fixed)
    return with_jacobian_of(measure, varying, fixed, known, over=over), _times(jacobian, eqx.filter(tangents[0], moves))


@compiled("none")
def _jacobian(measure: Measure, over: Callable | None, moving: Any, still: Any, fixed: Any) -> Any:
    point, unravel = ravel_pytree(moving)

    def block(point: Array, still: Any, fixed: Any) -> Any:
        return jacobian_of(lambda flat: (measure(eqx.combine(unravel(flat), still), fixed), None), point)[0]

    return block(point, still, fixed) if over is None else over(block, point, still, fixed)


@compiled("none")
def _times(jacobian: Any, change: Any) -> Any:
    return jax.tree.map(lambda block: jnp.sum(block * ravel_pytree(change)[0], axis=-1), jacobian)
