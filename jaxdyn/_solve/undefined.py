"""Derivatives that do not exist. They must come out as NaN, where JAX would give 0 or a part of the answer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.tracing import is_concrete


def sum_of_floats(tree: Any) -> Float[Array, ""]:
    """A number that depends on every float in `tree`, and so can stand for them as the `inputs` below."""
    return sum((jnp.sum(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)), jnp.zeros(()))


@jax.custom_jvp
def undefined_unless(defined: Bool[ArrayLike, "*#batch"], inputs: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Zero, whose derivatives in the `inputs` are NaN unless they are `defined`. Add it to a value."""
    return jnp.zeros_like(inputs)


@undefined_unless.defjvp
def _undefined_unless_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    zero = undefined_unless(*primals)
    return zero, tangents[1] * jnp.where(primals[0], zero, jnp.nan)


def with_derivatives_if(defined: Bool[Array, "*batch"] | bool, tree: Any, inputs: Float[Array, "*batch"]) -> Any:
    """`tree`, with `undefined_unless` added to each float. The axes of the batch lead."""
    if is_concrete(inputs):
        return tree
    zero = undefined_unless(jnp.broadcast_to(defined, inputs.shape), inputs)
    return jax.tree.map(lambda leaf: (leaf.T + zero.T).T if eqx.is_inexact_array(leaf) else leaf, tree)
