"""Noticing that the traits go round a cycle, as in a Red Queen chase."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._integrate.explicit import QuarticInterpolation
from ..._jax.tracing import frozen, select

_CLOSED = 1e-3  # how nearly the traits must return, as a fraction of how far they went


class Recurrence(NamedTuple):
    """A plane across the path, through the traits at some `time`, and how far they have been from there since.

    `period` is the time between the last two returns if those closed a cycle, and otherwise 0.
    """

    anchor: Float[Array, "morph axis"]
    normal: Float[Array, "morph axis"]
    time: Float[Array, ""]
    reach: Float[Array, ""]
    period: Float[Array, ""]

    def after(self, step: QuarticInterpolation, width: Array, tol: Array, disturbed: Bool[Array, ""]) -> "Recurrence":
        """Take in an accepted step. A plane that is not returned to is replaced, at ever longer intervals."""
        step, width = frozen((step, width))

        def level(t: Array) -> Array:
            return jnp.sum((step.evaluate(t) - self.anchor) * self.normal)

        def distance(t: Array) -> Array:
            return jnp.max(jnp.abs(step.evaluate(t) - self.anchor) / width)

        (t0, t1), reach = (step.t0, step.t1), jnp.maximum(self.reach, distance(step.t1))
        before, after = level(t0), level(t1)
        t, rise = t0, (after - before) / (t1 - t0)
        for _ in range(4):
            t = jnp.clip(t - level(t) / rise, t0, t1)
        returned = (before < 0) & (after >= 0) & (t0 > self.time) & (distance(t) < 0.3 * reach)
        closed = (distance(t) < _CLOSED * reach) & (reach > tol / _CLOSED)
        zero, since, end = jnp.zeros(()), t1 - self.time, step.evaluate(t1)
        again = Recurrence(step.evaluate(t), self.normal, t, zero, jnp.where(closed, t - self.time, 0.0))
        onward = self._replace(reach=reach, period=self.period * (since < 1.5 * self.period))
        afresh = Recurrence(end, (end - step.evaluate(t0)) / width**2, t1, zero, zero)
        return select(disturbed | (~returned & (since > self.time)), afresh, select(returned, again, onward))
