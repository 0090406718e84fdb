"""Chandrupatla's (1997) bracketing root search, one step at a time, so that the caller owns the loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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
