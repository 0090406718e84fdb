"""The right-hand side of the canonical equation, ½ n C ∇s, within the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.tracing import frozen
from ..._solve.linear import solve
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._scale import Box
from .._singular.judging.verdict import restricted
from .._singular.morphs import by_morph, is_uncorrelated, variances_of
from .._singular.selection import selection


class Equation(NamedTuple):
    """All that the velocity depends on, but for the traits. `layer` is as in `selection`."""

    ecology: Ecology
    box: Box
    covariance: Float[Array, "axis *axis"]
    layer: Float[Array, ""] | None


class Motion(NamedTuple):
    """How the traits move, which of them a bound stops, and the ecology that goes with it."""

    velocity: Float[Array, "morph axis"]
    blocked: Bool[Array, "morph axis"]
    abundance: Float[Array, " morph"]
    y: Float[Array, " n"]
    sliding: Bool[Array, ""]  # whether a morph is in a kink


def motion(
    equation: Equation,
    x: Float[Array, "morph axis"],
    found: Attractor,
    side: Float[Array, "morph axis"],
    present: Bool[Array, " morph"],
) -> Motion:
    """The motion at `x`. A trait does not move out through the bound that `side` (-1, 0 or 1) puts it at."""
    ecology, box, covariance, layer = equation
    traits = ecology.as_traits(x)
    on = found.differentiable(ecology, traits).with_mean_state(ecology, traits)
    numbers = on.abundance(ecology, traits)
    gradient, jump = selection(ecology, x, x, on, box, layer)
    push, sliding = (
        jnp.where(present[:, None] & ~box.fixed, numbers[:, None] / 2 * gradient, 0.0),
        jnp.any(present & (jump > 0)),
    )
    if is_uncorrelated(covariance):
        blocked = side * push > 0
        return Motion(jnp.where(blocked, 0.0, variances_of(covariance) * push), blocked, numbers, on.y, sliding)
    if box.rivals is not None:
        covariance = covariance * ~(box.fixed[:, None] | box.fixed[..., None])
    velocity, blocked = jax.vmap(_along_bounds, (by_morph(covariance), 0, 0))(covariance, push, side)
    return Motion(velocity, blocked, numbers, on.y, sliding)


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
