"""Derivatives of a root that come from the equation it solves, and not from the search for it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._linear import regularising_shift, solve
from ._tracing import frozen

Residual = Callable[[Float[Array, " n"], Any], Float[Array, " n"]]


def implicit_root(
    residual: Residual, root: Float[Array, " n"], args: Any, *, regularise: bool = False
) -> Float[Array, " n"]:
    """`root`, a known zero of `residual(., args)`, made differentiable in `args`: both modes, any order.

    `residual` must not close over traced values: put those in `args`. With `regularise` a singular Jacobian is
    allowed, and totals that the residual conserves are held fixed.
    """
    return _root(args, frozen(root), residual=residual, regularise=regularise)


@eqx.filter_custom_jvp
def _root(args: Any, root: Array, *, residual: Residual, regularise: bool) -> Array:
    return root


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any, *, residual: Residual, regularise: bool) -> tuple[Array, Array]:
    args, root = primals
    root = _root(args, root, residual=residual, regularise=regularise)
    jacobian = jax.jacfwd(residual)(root, args)
    if regularise:
        jacobian = jacobian - regularising_shift(jacobian) * jnp.eye(len(root))
    _, change = eqx.filter_jvp(lambda a: residual(root, a), (args,), (tangents[0],))
    return root, jnp.zeros_like(root) if change is None else -solve(jacobian, change)


@jax.custom_jvp
def underivable(x: Float[Array, "..."], where: Bool[Array, ""]) -> Float[Array, "..."]:
    """`x`, with a derivative of NaN `where` the implicit one would be wrong."""
    return x


underivable.defjvps(lambda change, _, x, where: change * jnp.where(where, jnp.nan, 1.0), None)
