"""The times on which steps must end: where forcing jumps or switches, and where a pulse acts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.equations import Field, Scalar, Vector
from .._jax.equations.switches import Switches
from .._jax.tracing import as_floats, frozen, is_concrete, tolerance

_MOST_REPEATS = 8  # of one time among a pulse's, unless the times are known while compiling
_MOST_COMPARED = (
    64  # a longer list of times is sorted and searched, or each step would cost as much as the list is long
)


def first_after(times: Float[Array, " time"], t: Scalar) -> Int[Array, ""]:
    """The place of the first of the sorted `times` that is after `t`; if none is, that of one that is not."""
    if len(times) <= _MOST_COMPARED:
        return jnp.argmax(times > t)
    return jnp.minimum(jnp.searchsorted(*frozen((times, t)), side="right"), len(times) - 1)


def _sorted_if_long(times: Any) -> Any:
    if times is None or len(times) <= _MOST_COMPARED:
        return times
    return as_floats(np.sort(times), "times") if is_concrete(times) else jnp.sort(times)


class Pulse(eqx.Module):
    """`apply(t, y)` gives the state just after each of the `times`. It acts up to `repeats` times at once."""

    times: Float[Array, " time"]
    apply: Field
    repeats: int = eqx.field(static=True)

    def __init__(self, times: Float[Array, " time"], apply: Field) -> None:
        self.times, self.apply, self.repeats = _sorted_if_long(times), apply, min(len(times), _MOST_REPEATS)
        if is_concrete(times):
            known = np.sort(times)
            reach = known + tolerance(1e-9) * np.abs(known).max()
            self.repeats = int(np.max(np.searchsorted(known, reach, side="right") - np.arange(len(known))))

    @property
    def usable(self) -> Bool[Array, ""]:
        """Whether the times are finite, and none is listed more often than the pulse can act."""
        finite = jnp.all(jnp.isfinite(self.times))
        if is_concrete(self.times) or self.repeats == len(self.times):
            return finite
        ordered = jnp.sort(frozen(self.times))
        return finite & jnp.all(ordered[self.repeats :] > ordered[: -self.repeats])

    def repeated(self, t: Scalar, y: Vector, count: Int[Array, ""]) -> Vector:
        """The state after the pulse has acted `count` times. The loop has a fixed length, for reverse mode."""

        def again(i: Array, y: Vector) -> Vector:
            return jnp.where(i < count, self.apply(t, y), y)

        def remaining(y: Vector) -> Vector:
            return jnp.where(count > self.repeats, jnp.nan, jax.lax.fori_loop(1, self.repeats, again, y))

        y = self.apply(t, y)
        return y if self.repeats == 1 else jax.lax.cond(count > 1, remaining, lambda y: y, y)


class Timetable(eqx.Module):
    """The methods count time from `origin`. With a `period`, the `jumps` and the pulses' times repeat."""

    origin: Scalar
    period: Scalar | None
    jumps: Float[Array, " jump"] | None = eqx.field(converter=_sorted_if_long)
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
            jumps = jnp.stack([self._next_of(times, t)[0] for times in listed])
            jump = jumps[jnp.argmin(jumps)]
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
        for pulse in self.pulses:
            time, place = self._next_of(pulse.times, t0)
            due = time <= t1 + self.margin(t1)
            count = due * self._copies(pulse.times, pulse.times[place], self.margin(t1))
            y, acted = jnp.where(due, pulse.repeated(self.origin + t1, y, count), y), acted | due
        return y, acted

    def _next_of(self, times: Float[Array, " time"], t: Scalar) -> tuple[Scalar, Int[Array, ""]]:
        """The first of the `times` after `t`, or infinity; and its place among them."""
        now = t + self.margin(t)
        if self.period is None and len(times) > _MOST_COMPARED:
            place = first_after(times, self.origin + now)
            return jnp.where(times[place] > self.origin + now, times[place] - self.origin, jnp.inf), place
        times = times - self.origin
        if self.period is not None:
            times = times + self.period * (jnp.floor((now - times) / self.period) + 1)
        times = jnp.where(times > now, times, jnp.inf)
        place = jnp.argmin(times)
        return times[place], place

    def _copies(self, times: Float[Array, " time"], time: Scalar, margin: Scalar) -> Int[Array, ""]:
        """How often `time` is listed."""
        if len(times) <= _MOST_COMPARED:
            return jnp.sum(jnp.abs(times - time) <= margin)
        low, high = jnp.searchsorted(*frozen((times, jnp.stack([time - margin, time + margin]))))
        return high - low
