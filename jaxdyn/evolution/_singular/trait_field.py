"""Selection on one morph, or on one of each guild, at many traits, for figures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.codes import OK
from ..._jax.compiling import compiled
from .._calling import Cycles
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._resident.attractors import cold_seed


class TraitField(NamedTuple):
    """The gradient is NaN where the resident dies out, or is `unsolved`. If `depleted`, one of the others is absent."""

    gradient: Float[Array, "point morph *trait"]
    depleted: Bool[Array, " point"]
    unsolved: Bool[Array, " point"]
    abundance: Float[Array, "point morph"]


@compiled()
def trait_field(
    ecology: Ecology, traits: Float[Array, "point morph *trait"], cycles: Cycles
) -> tuple[TraitField, Array]:
    """The field, and whether allowing cycles could change it."""

    def at(own: Array) -> tuple[TraitField, Array]:
        on = cold_seed(ecology, own, cycles=cycles).find(ecology, own)
        others, ok = ecology.community(own, on.y).others, on.guild_failure(ecology, own) == OK
        depleted = ok & (False if others is None else jnp.any(others == 0))
        selection = jnp.where(ok, gradient(ecology, own, own, on), jnp.nan)
        unsolved = (on.code != OK) | (ok & ~jnp.all(jnp.isfinite(selection)))
        return TraitField(selection, depleted, unsolved, on.abundance(ecology, own)), on.needs_retry

    field, incomplete = jax.vmap(at)(traits)
    return field, jnp.any(incomplete)
