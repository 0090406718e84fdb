"""Chandrupatla's (1997) bracketing root search: one step of it, and a loop of those that finds an event."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.tracing import frozen, select


class Bracket(NamedTuple):
    """The sign changes between `a`, the newest point, and `b`; `c` was dropped last. All fields are elementwise."""

    a: Float[Array, "*n"]
    b: Float[Array, "*n"]
    c: Float[Array, "*n"]
    fa: Float[Array, "*n"]
    fb: Float[Array, "*n"]
    fc: Float[Array, "*n"]

    def proposal(self) -> Float[Array, "*n"]:
        """The next point: by inverse quadratic interpolation where that is safe, else the middle."""
        a, b, c, fa, fb, fc = self
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        return a + jnp.where(safe, share, 0.5) * (b - a)

    def narrowed(self, x: Float[Array, "*n"], fx: Float[Array, "*n"]) -> "Bracket":
        """The bracket once the function is known at `x`."""
        same = (fx > 0) == (self.fa > 0)
        b, c = jnp.where(same, self.b, self.a), jnp.where(same, self.a, self.b)
        return Bracket(x, b, c, fx, jnp.where(same, self.fb, self.fa), jnp.where(same, self.fa, self.fb))

    def within(self, distance: Float[Array, "*n"]) -> Bool[Array, "*n"]:
        """Whether `a` is this close to the root, going by the lesser of the two secant slopes through it."""
        a, b, c, fa, fb, fc = self
        slope = jnp.minimum(jnp.abs((fb - fa) / (b - a)), jnp.abs((fc - fa) / (c - a)))
        return (fa == 0) | (jnp.abs(b - a) <= distance) | (jnp.abs(fa) <= slope * distance)


class Event(NamedTuple):
    """Where a level turns positive. Only if it is `smooth` there, and does not jump, has the `time` derivatives."""

    time: Float[Array, ""]
    smooth: Bool[Array, ""]


def first_positive(
    level: Callable[[Float[Array, ""]], Float[Array, ""]], low: Float[Array, ""], high: Float[Array, ""]
) -> Event:
    """Where `level` turns positive between `low` and `high`. Two Newton steps at the end carry its derivatives."""
    low, high = frozen((low, high))
    close = 4 * jnp.finfo(high.dtype).eps * (jnp.abs(low) + jnp.abs(high))
    below, above = frozen(jax.vmap(level)(jnp.stack([low, high])))

    def nonzero(value: Array) -> Array:
        """A level that is clipped stays at 0 until the event, so a 0 must not pass for the root."""
        return jnp.where(value == 0, -jnp.abs(above), value)

    def narrow(_: Array, bracket: Bracket) -> Bracket:
        x = bracket.proposal()
        return select(bracket.within(close), bracket, bracket.narrowed(x, nonzero(frozen(level(x)))))

    a, b, _, fa, *_ = jax.lax.fori_loop(0, 60, narrow, Bracket(high, low, low, above, nonzero(below), nonzero(below)))
    x = frozen(jnp.where((fa < 0) & (jnp.abs(b - a) <= close), b, a))  # beyond a jump, not before it
    smooth = jnp.array(False)
    for _ in range(2):
        value, slope = jax.jvp(level, (x,), (jnp.ones_like(x),))
        usable = (slope > 0) & (jnp.abs(value) <= (1e-6 * (high - low) + close) * slope) & (high > low)
        x, smooth = x - jnp.where(usable, value / jnp.where(usable, slope, 1.0), 0.0), smooth | usable
    return Event(x, smooth)
