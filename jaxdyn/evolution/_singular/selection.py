"""The selection gradient and its derivatives, also where fitness has a kink.

At a kink, as under Liebig's law of the minimum, the gradient jumps. Within a thin layer about it, it is replaced by a
smooth blend of the gradients on its sides. So the traits slide along the kink, or come to rest in it, as in the
solutions of Filippov (1988), and the usual tests read the signs of the one-sided gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.jaxprs import operations_after_inputs
from ..._jax.tracing import frozen, tolerance
from .._ecology import Ecology
from .._fitness.growth_rate import fitness, gradient
from .._resident.attractors import Attractor
from .._scale import Box

_NOT_SMOOTH = "abs ceil clamp floor ge gt le lt max min reduce_max reduce_min rem round sign sort"
_SAMPLED = 16  # how far away the sides of a kink are sampled, in thicknesses of the layer


class Evidence(NamedTuple):
    """The selection gradient, each morph's Hessian in the mutant's trait, and the gradient's total Jacobian.

    `jump` is that of each morph's gradient per fraction of the range, and 0 away from a kink. `unit` is a typical rate.
    """

    gradient: Float[Array, "morph axis"]
    curvature: Float[Array, "morph axis axis"]
    slope: Float[Array, "morph axis morph axis"]
    jump: Float[Array, " morph"]
    unit: Float[Array, ""]


class Evaluation(NamedTuple):
    """Traits, with their attractor and evidence."""

    x: Float[Array, "morph axis"]
    found: Attractor
    evidence: Evidence

    def held(self, box: Box) -> Bool[Array, "morph axis"]:
        """Which traits selection presses against a bound. A gradient that vanishes on the bound holds nothing."""
        width, unit = box.width(self.x), self.evidence.unit
        own = jnp.abs(jnp.diagonal(self.evidence.slope.reshape(width.size, -1))).reshape(width.shape) * width**2
        least = tolerance(1e-14) * unit + jnp.minimum(tolerance(1e-11) * own, tolerance(1e-9) * unit)
        return (box.side(self.x) * self.evidence.gradient * width > least) | box.fixed

    def per_fraction(self, box: Box) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The gradient and its Jacobian, flat and per fraction of the range. Both are 0 for traits that are held."""
        free, width, g = ~self.held(box).ravel(), box.width(self.x).ravel(), self.evidence.gradient.ravel()
        slope = self.evidence.slope.reshape(len(g), -1) * width * width[:, None]
        if box.k is not None:
            slope = slope + jnp.diag(g * width * jnp.ravel(box.widening(self.x)))
        return jnp.where(free, g * width, 0.0), jnp.where(free & free[:, None], slope, 0.0)


def evidence_at(
    ecology: Ecology, x: Float[Array, "morph axis"], found: Attractor, box: Box, layer: ArrayLike | None = None
) -> Evidence:
    """The derivatives of fitness, with the residents kept on their attractor. `layer` is as in `selection`."""

    def shifted(both: Array) -> tuple[Array, tuple[Array, Array]]:
        shift, residents = both[0], both[1:]
        on = found.differentiable(ecology, ecology.as_traits(residents))
        value, jump = selection(ecology, residents + shift, residents, on, box, layer)
        return value, (value, jump)

    jacobian, (value, jump) = jax.jacfwd(shifted, has_aux=True)(jnp.concatenate([jnp.zeros_like(x[:1]), x]))
    return Evidence(
        value, jacobian[:, :, 0], jacobian[:, :, 1:], jump, ecology.typical_rate(ecology.as_traits(x), found.y)
    )


def thinnest_layer(x: Float[Array, "morph axis"]) -> float:
    """How closely a kink is located, as a fraction of the range. In a thinner layer its slope would hide others."""
    return tolerance(1e-9 if x.size == 1 else 1e-7)


def may_have_kinks(ecology: Ecology, traits: Float[Array, "morph *trait"]) -> bool:
    """Whether the mutant's trait reaches a comparison or the like in the traced equations."""
    mutant = jax.ShapeDtypeStruct(traits.shape[1:], traits.dtype)
    jaxpr = jax.make_jaxpr(lambda mutant: ecology.terms_of_fitness(mutant, traits))(mutant).jaxpr
    return not operations_after_inputs(jaxpr).isdisjoint(_NOT_SMOOTH.split())


def selection(
    ecology: Ecology,
    mutants: Float[Array, "morph axis"],
    x: Float[Array, "morph axis"],
    on: Attractor,
    box: Box,
    layer: ArrayLike | None,
) -> tuple[Float[Array, "morph axis"], Float[Array, " morph"]]:
    """Each mutant's gradient among the residents `x`, and its jump at a kink.

    `layer` is the thickness over which kinks are blended, as a fraction of the range, or None for a smooth model.
    """
    traits, (morphs, axes) = ecology.as_traits(x), x.shape
    if layer is None:
        return gradient(ecology, ecology.as_traits(mutants), traits, on).reshape(x.shape), jnp.zeros(morphs)
    directions = np.random.default_rng(0).normal(size=(1 if axes == 1 else min(4 * axes, 16), axes))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    width, room = box.width(mutants), frozen(box.room(mutants))
    # The two sides are sampled at unequal distances, so that a kink shows even from exactly on it.
    offsets = np.concatenate([0 * directions[:1], directions, -2 * directions])[:, None]
    offsets = offsets * width * jnp.minimum(_SAMPLED * layer, 0.01 * room)
    samples = ecology.as_traits((mutants + offsets).reshape(-1, axes))
    g = gradient(ecology, samples, traits, on).reshape(offsets.shape)
    heights = fitness(ecology, samples, traits, on).reshape(-1, morphs) - jnp.sum(g * offsets, axis=-1)

    changes = frozen(g[1:] - g[0]) * width
    ahead, behind = jnp.split(changes, 2)
    jump, bend = (jnp.max(jnp.abs(each), axis=(0, 2)) for each in (changes, 2 * ahead + behind))
    kink = (bend > 0.1 * jump) & (jump > tolerance(1e-10) * ecology.typical_rate(traits, on.y))
    # Fitness is the least of the tangent planes at a ridge, and the greatest in a trough. Each side counts once.
    trough = jnp.sign(jnp.sum(changes * offsets[1:] / width, axis=(0, 2)))
    copies = jnp.sum(jnp.max(jnp.abs(changes[:, None] - changes), axis=-1) <= 0.03 * jump, axis=0)
    scores = jnp.where(kink, trough * heights[1:] / (layer * jnp.where(kink, jump, 1.0)) - jnp.log(copies), 0.0)
    blend = jnp.sum(jax.nn.softmax(scores, axis=0)[..., None] * g[1:], axis=0)
    return jnp.where(kink[:, None], blend, g[0]), jnp.where(kink, jump, 0.0)
