"""The times on which steps must end: where forcing jumps or switches, and where a pulse acts."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.tracing import frozen
from .explicit import Field, Scalar, Vector
from .switches import Switches


class Pulse(NamedTuple):
    """`apply(t, y)` gives the state just after each of the `times`."""

    times: Float[Array, " time"]
    apply: Field


class Timetable(eqx.Module):
    """The methods count time from `origin`. With a `period`, the `jumps` and the pulses' times repeat."""

    origin: Scalar
    period: Scalar | None
    jumps: Float[Array, " jump"] | None
    pulses: list[Pulse]  # not a tuple: diffrax's backward solve fails on an empty one
    switches: Switches | None

    @property
    def empty(self) -> bool:
        """Whether nothing makes a step end."""
        return self.jumps is None and not self.pulses and self.switches is None

    def margin(self, t: Scalar) -> Scalar:
        """Times this close to `t` differ from it only by rounding."""
        limits, period = jnp.finfo(t.dtype), 0.0 if self.period is None else self.period
        return frozen(16 * limits.eps * (jnp.abs(self.origin) + jnp.abs(t) + period) + limits.tiny**0.5)

    def next_stop(self, t: Scalar, end: Scalar, span: Scalar) -> Scalar:
        """The first time after `t` on which a step must end; at the latest, `end`. `span` is the length of the run."""
        stop, listed = end, [pulse.times for pulse in self.pulses] + ([] if self.jumps is None else [self.jumps])
        if listed:
            jump = self._next_of(jnp.concatenate(listed), t)
            stop = jnp.where(jump < end - self.margin(end), jump, end)
        if self.switches is not None:
            start, limit = (self.origin + time for time in (t + self.margin(t), stop))
            found = self.switches.first(
                start, limit, frozen(span), lambda time: self.margin(time - frozen(self.origin))
            )
            stop = jnp.where(found - self.origin < stop - self.margin(stop), found - self.origin, stop)
        return stop

    def between(self, field: Field, t0: Scalar, t1: Scalar) -> Field:
        """`field` for a step from `t0` to `t1`. It is never evaluated on the far side of a jump at either end."""

        def inside(t: Scalar, y: Vector) -> Vector:
            if self.jumps is not None or self.switches is not None:
                kept = jnp.maximum(jnp.minimum(t, t1 - self.margin(t1)), t0 + self.margin(t0))
                t = frozen(kept) + (t - frozen(t))
            return field(self.origin + t, y)

        return inside

    def after_pulses(self, t0: Scalar, t1: Scalar, y: Vector) -> tuple[Vector, Bool[Array, ""]]:
        """The state `y` at the end of a step, once the pulses that are due then have acted; and whether any was."""
        acted = jnp.array(False)
        for times, apply in self.pulses:
            due = self._next_of(times, t0) <= t1 + self.margin(t1)
            y, acted = jnp.where(due, apply(self.origin + t1, y), y), acted | due
        return y, acted

    def _next_of(self, times: Float[Array, " time"], t: Scalar) -> Scalar:
        now, times = t + self.margin(t), times - self.origin
        if self.period is not None:
            times = times + self.period * (jnp.floor((now - times) / self.period) + 1)
        times = jnp.where(times > now, times, jnp.inf)
        return times[jnp.argmin(times)]
