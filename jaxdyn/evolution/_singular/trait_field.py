"""Selection on one morph, or on one of each guild, at many traits, for figures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.compiling import compiled
from ..._core.status import OK
from .._fitness.growth_rate import abundance, gradient
from .._model import Evolving
from .._resident.attractor import cold_seed, find, living_failure
from .morphs import community_on


class TraitField(NamedTuple):
    """The gradient is NaN where the resident dies out, or is `unsolved`. If `depleted`, one of the others is absent."""

    gradient: Float[Array, "point morph *trait"]
    depleted: Bool[Array, " point"]
    unsolved: Bool[Array, " point"]
    abundance: Float[Array, "point morph"]


@compiled()
def trait_field(model: Evolving, traits: Float[Array, "point morph *trait"], cycles: bool) -> tuple[TraitField, Array]:
    """The field, and whether allowing cycles could change it."""

    def at(own: Array) -> tuple[TraitField, Array]:
        on = find(model, own, cold_seed(model, own, cycles=cycles))
        others, ok = community_on(model, own, on).others, living_failure(model, own, on) == OK
        depleted = ok & (False if others is None else jnp.any(others == 0))
        selection = jnp.where(ok, gradient(model, own, own, on), jnp.nan)
        unsolved = (on.code != OK) | (ok & ~jnp.all(jnp.isfinite(selection)))
        return TraitField(selection, depleted, unsolved, abundance(model, own, on)), on.needs_dynamics

    field, incomplete = jax.vmap(at)(traits)
    return field, jnp.any(incomplete)
