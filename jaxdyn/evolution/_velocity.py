"""The right-hand side of the canonical equation, ½ n C ∇s, within the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics._linear import solve
from ..numerics._tracing import frozen
from ._attractor import Attractor, differentiable
from ._growth_rate import abundance, gradient
from ._model import Evolving
from ._morphs import as_traits
from ._verdict import restricted


class Motion(NamedTuple):
    """How the traits move, which of them a bound stops, and the ecology that goes with it."""

    velocity: Float[Array, "morph axis"]
    blocked: Bool[Array, "morph axis"]
    abundance: Float[Array, " morph"]
    y: Float[Array, " n"]


def motion(
    model: Evolving,
    x: Float[Array, "morph axis"],
    found: Attractor,
    covariance: Float[Array, "axis *axis"],
    side: Float[Array, "morph axis"],
    present: Bool[Array, " morph"],
) -> Motion:
    """The motion at `x`. A trait does not move out through the bound that `side` (-1, 0 or 1) puts it at."""
    traits = as_traits(model, x)
    on = differentiable(model, traits, found)
    numbers = abundance(model, traits, on)
    push = jnp.where(present[:, None], numbers[:, None] / 2 * gradient(model, traits, traits, on).reshape(x.shape), 0.0)
    if covariance.ndim == 1:
        blocked = side * push > 0
        return Motion(jnp.where(blocked, 0.0, covariance * push), blocked, numbers, on.y)
    velocity, blocked = jax.vmap(_along_bounds, (None, 0, 0))(covariance, push, side)
    return Motion(velocity, blocked, numbers, on.y)


def _along_bounds(covariance: Array, push: Array, side: Array) -> tuple[Array, Array]:
    """With correlated traits a bound pushes back, so that the others rest where selection on them vanishes."""
    side = side * (jnp.diagonal(covariance) > 0)

    def pushed_back(covariance: Array, push: Array, blocked: Array) -> tuple[Array, Array]:
        among = restricted(covariance, blocked, -jnp.ones(()))
        reaction = solve(among + 1e-14 * jnp.diag(jnp.diagonal(among)), -(covariance @ push) * blocked)
        return covariance @ (push + reaction), reaction

    def revise(_: int, blocked: Array) -> Array:
        """One pivot of Murty's (1974) method for the complementarity problem."""
        velocity, reaction = pushed_back(*frozen((covariance, push)), blocked)
        wrong = jnp.where(blocked, side * reaction > 0, side * velocity > 0)
        return blocked ^ (wrong & (jnp.arange(len(wrong)) == jnp.argmax(wrong)))

    blocked = jax.lax.fori_loop(0, 2 * len(push), revise, side * frozen(covariance @ push) > 0)
    return jnp.where(blocked, 0.0, pushed_back(covariance, push, blocked)[0]), blocked
