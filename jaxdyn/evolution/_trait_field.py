"""Selection on one morph at many traits, for figures."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics._quick_jit import quick_jit
from ..numerics._status import OK
from ._attractor import cold_seed, find
from ._growth_rate import gradient
from ._model import Evolving
from ._morphs import community_on


class TraitField(NamedTuple):
    """The gradient is NaN where there is no living resident. `depleted` says that one of the others is absent."""

    gradient: Float[Array, "point *trait"]
    depleted: Bool[Array, " point"]


@partial(quick_jit, optimise=True)
def trait_field(model: Evolving, traits: Float[Array, "point *trait"], cycles: bool) -> tuple[TraitField, Array]:
    """The field, and whether allowing cycles could change it."""

    def at(own: Array) -> tuple[TraitField, Array]:
        on = find(model, own, cold_seed(model, own, cycles=cycles))
        others, ok = community_on(model, own, on).others, on.failure == OK
        depleted = ok & (False if others is None else jnp.any(others == 0))
        return TraitField(jnp.where(ok, gradient(model, own, own, on)[0], jnp.nan), depleted), on.needs_dynamics

    field, incomplete = jax.vmap(at)(traits[:, None])
    return field, jnp.any(incomplete)
