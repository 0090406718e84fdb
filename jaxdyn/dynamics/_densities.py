"""Telling which entries of a state behave as densities: they cannot turn negative, and matter however small."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.equations import Field
from .._jax.tracing import tolerance
from .._solve.linear import generic_direction

_MOST_GROUPS, _FACES = 61, 256
_LARGE, _GROUPS_IF_LARGE = 500, 7


def find_densities(field: Field, t: Float[Array, ""], y0: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The entries whose rate vanishes in proportion to them, and all of them if none can turn negative.

    The second case covers stages and compartments, which vanish only together. Proportion is checked far below
    rounding: a rate that is a difference of large terms is noise there, and no relative tolerance could be met.
    """
    index = jnp.arange(len(y0))
    groups = min(len(y0), _MOST_GROUPS) if len(y0) < _LARGE else _GROUPS_IF_LARGE
    typical = jnp.where(y0 == 0, 0.1, y0) * (0.9 + 0.1 * generic_direction(len(y0)))
    small, minute = tolerance(1e-9), jnp.finfo(y0.dtype).tiny ** 0.2

    def rate(group: Array, factor: Array) -> Array:
        return field(t, jnp.where(index % groups == group, factor * typical, typical))

    factors = jnp.array([0.0, minute, small], y0.dtype)
    rates = jax.vmap(jax.vmap(rate, (0, None)), (None, 0))(jnp.arange(groups), factors)
    at_zero, at_minute, at_small = rates[:, index % groups, index]
    proportional = (at_zero == 0) & (jnp.abs(at_minute * (small / minute) - at_small) <= 0.01 * jnp.abs(at_small))
    return proportional | jnp.all((y0 >= 0) & (proportional | (at_zero > 0)))


def stays_non_negative(field: Field, size: Float[Array, " n"], discrete: bool) -> Bool[Array, ""]:
    """Whether no entry is sent below zero from any of many states, from far below `size` to far above it."""
    random, shape = np.random.default_rng(0), (_FACES, len(size))
    states = size * 10 ** random.uniform(-4, 4, shape) * (random.random(shape) < random.random((_FACES, 1)))
    values = jax.lax.map(lambda y: field(jnp.zeros(()), y), states)
    return ~jnp.any((values < 0) & (discrete | (states == 0)))
