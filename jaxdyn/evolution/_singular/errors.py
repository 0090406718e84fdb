"""What the noise of a long run leaves uncertain about a singular point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.tracing import frozen
from ..._solve.linear import solve
from .._fitness.growth_rate import gradient
from .._resident.long_run import BlockPlan, jackknife, leaving_out
from .._scale import Box
from .invader import invader_fitness
from .selection import Evaluation, evidence_at
from .verdict import judge, restricted

SIGNIFICANT = 3.0  # standard errors, by which a test must differ from 0 to be decided
_AMPLE = 5.0  # by which it is to differ after the duration that is advised


class Errors(NamedTuple):
    """Standard errors. `shift` corrects the trait by a run at the point itself, where the search interpolated."""

    shift: Float[Array, "morph axis"]
    trait: Float[Array, "morph axis"]
    curvature: Float[Array, "morph axis axis"]
    slope: Float[Array, "morph axis morph axis"]
    invader_fitness: Float[Array, " guild"]
    decided: Bool[Array, "3"]  # evolutionary stability, convergence stability, and that the bounds hold what they do
    duration: Float[Array, ""]  # that would decide all three


def errors_of(ecology: Any, point: Evaluation, box: Box, held: Array, covariance: Array, invaders: Array) -> Errors:
    """By the jackknife over the blocks of the run. Not differentiable."""
    ecology, (x, found, evidence), box, covariance = frozen((ecology, point, box, covariance))
    traits, free = ecology.as_traits(x), ~held.ravel()
    slope = restricted(evidence.slope.reshape(x.size, -1), free, jnp.ones(()))

    def statistics(ecology: Any) -> tuple[Array, ...]:
        now = evidence_at(ecology, x, found, box)
        direct = now.gradient
        if (exact := found.without_interpolation()) is not None:
            direct = gradient(ecology, traits, traits, exact).reshape(x.shape)
        shift = -solve(slope, jnp.where(free, direct.ravel(), 0.0)).reshape(x.shape)
        margins = judge(Evaluation(x, found, now), box, held, found.abundance(ecology, traits), covariance)[1].margins
        return shift, now.curvature, now.slope, invader_fitness(ecology, x, found, box, invaders), margins, direct

    shifts, *_, margins, gradients = values = leaving_out(statistics, ecology)
    trait, curvature, slopes, heights, *tests = jackknife(values)
    shift = jnp.mean(shifts, axis=0)
    noise, pressure = (
        jnp.where(error == 0, 0.0, error / jnp.abs(jnp.mean(each, axis=0)))
        for error, each in zip(tests, (margins, gradients), strict=True)
    )
    noise = jnp.append(noise * jnp.any(free), jnp.max(jnp.where(held & ~box.fixed, pressure, 0.0)))
    duration = BlockPlan.of(ecology).length * ecology.run.blocks * (_AMPLE * jnp.max(noise)) ** 2
    # The correction rests on an interpolated slope, so some of it may be wrong.
    return Errors(
        box.inside(x + shift) - x,
        jnp.hypot(trait, shift / 4),
        curvature,
        slopes,
        heights,
        SIGNIFICANT * noise < 1,
        duration,
    )
