"""A trajectory, seen at its peaks or once in each period of the forcing."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._integrate.flow import FlowController, flow
from ..._jax.tracing import largest, select, tolerance
from .period_map import PeriodMap, base_period, is_autonomous_flow, trace_amount

_STEPS_PER_STRETCH = 250


class Returns(NamedTuple):
    """The trajectory has got to `y`. `states` are its latest peaks, or states one base period apart, newest first."""

    y: Float[Array, " n"]
    step: Float[Array, ""]
    ages: Float[Array, " kept"]
    states: Float[Array, "kept n"]
    positive: Bool[Array, " n"]  # so far
    scale: Float[Array, " n"]
    broken: Bool[Array, ""]
    waited: Int[Array, ""]  # stretches since the last return

    @classmethod
    def starting(cls, period_map: PeriodMap, y: Array, step: Float[ArrayLike, ""], kept: int) -> "Returns":
        """At `y`, with no returns yet."""
        states = jnp.full((kept, len(y)), jnp.nan, y.dtype)
        seen = period_map.positive, period_map.scale
        return cls(y, jnp.zeros(()) + step, jnp.zeros(kept), states, *seen, jnp.array(False), jnp.int32(0))

    def measuring(self, period_map: PeriodMap) -> PeriodMap:
        """`period_map`, with the signs and the sizes that this trajectory has shown."""
        return dataclasses.replace(period_map, positive=self.positive, scale=self.scale)

    def extended(self, period_map: PeriodMap, slack: Float[Array, ""]) -> "Returns":
        """Up to the next return, or one stretch nearer to it.

        A peak counts once the relative rate of decline exceeds `slack`, so that noise on a plateau makes none.
        """
        period_map = self.measuring(period_map)
        if is_autonomous_flow(period_map.system.model):

            def level(z: Array) -> Array:
                y = period_map.decode(z)
                return period_map.phase(y) + slack * jnp.sum(jnp.abs(y))

            controller = FlowController(
                lambda size: 30 * period_map.allowed_error(size),
                self.step,
                trace_amount() ** -0.2,
                _STEPS_PER_STRETCH,
                level,
            )
            z, end = flow(period_map.update, period_map.encode(self.y), period_map.solver, controller)
            y, low, high = period_map.decode(jnp.stack([z, end.low, end.high]))
            elapsed, step, returned, broken = end.t, end.step, end.arrived, end.broken
        else:
            elapsed, step, returned = base_period(period_map.system.model), self.step, jnp.array(True)
            y = low = high = period_map.after(self.y, elapsed)
            broken = ~jnp.all(jnp.isfinite(y))
        ages = self.ages + elapsed
        shifted = jnp.append(0.0, ages[:-1]), jnp.concatenate([y[None], self.states[:-1]]), jnp.int32(0)
        ages, states, waited = select(returned, shifted, (ages, self.states, self.waited + 1))
        positive, scale = self.positive & (low > 0), jnp.maximum(self.scale, jnp.maximum(jnp.abs(low), jnp.abs(high)))
        return Returns(y, step, ages, states, positive, scale, self.broken | broken, waited)

    def distance(self, a: Float[Array, "*state n"], b: Float[Array, " n"]) -> Float[Array, "*state"]:
        """The largest difference between entries, each relative to the largest that it has been."""
        return largest(jnp.abs(a - b) / jnp.maximum(self.scale, jnp.abs(b)), axis=-1)

    def closest(self) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """After how many returns the trajectory nearly repeats itself, and by how much it misses."""
        misses = self.distance(self.states[1:], self.states[0])
        misses = jnp.where(misses < jnp.inf, misses, jnp.inf)
        index = jnp.argmax(misses <= jnp.maximum(3 * jnp.min(misses), tolerance(1e-6)))
        return index + 1, misses[index]
