"""Keeping densities from turning negative, and noticing when one that underflowed would have come back."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.equations import Field, Scalar, Vector
from .._jax.tracing import unvmap_any

T = TypeVar("T")


class Lost(NamedTuple):
    """Densities that underflowed. `trace` is a tiny stand-in for each, or 0, and `gain` the log of its growth since."""

    trace: Vector
    gain: Vector

    @property
    def recovered(self) -> Bool[Array, ""]:
        """Whether one has made up nine tenths of the way back to 1, in logarithms."""
        return jnp.any(self.gain > -0.9 * jnp.log(_smallest(self.gain)))


def _smallest(y: Vector) -> float:
    return float(jnp.finfo(y.dtype).tiny / jnp.finfo(y.dtype).eps)


def underflowing(y0: Vector, y1: Vector, relative: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The falling densities that have too few digits left to go on with. Those close behind go with them."""
    falling = relative & (jnp.abs(y1) < jnp.abs(y0)) & (jnp.abs(y0) < _smallest(y0) ** 0.7)
    return falling & (jnp.abs(y1) < _smallest(y0) ** 0.97) & jnp.any(falling & (jnp.abs(y1) < _smallest(y0)))


def emptied(y0: Vector, y1: Vector, instants: Scalar, negligible: Vector) -> Bool[Array, " n"]:
    """The entries that will reach zero within an instant, after a step of so many `instants`.

    A store that drains as its own square root does so, and no step can end there without evaluating the root beyond.
    """
    return (y1 > 0) & (y1 < negligible) & (y1 * instants < y0 - y1)


def swamped_by_underflow(y0: Vector, y1: Vector, error_ratio: Vector) -> Bool[Array, " n"]:
    """The tiny entries whose rates jump, as a product of two underflows: a step fails that hardly moves them."""
    is_tiny, change = jnp.abs(y0) < _smallest(y0) ** 0.5, jnp.abs(y1 - y0)
    is_short = jnp.all(change <= 1e-3 * jnp.abs(y0))  # and does not just span the bottom of a trough
    return is_tiny & is_short & (jnp.abs(error_ratio) > 1) & (change < 1e-5 * jnp.abs(y0))


def at_rest_if_collapsed(lost: Lost, y0: Vector, y1: Vector, results: T) -> T:
    """The `results` of a step; or zeros, if every density has died out and the rates have become 0/0."""
    collapsed = jnp.all(y0 == 0) & jnp.any(lost.trace != 0) & jnp.any(jnp.isnan(y1))
    return jax.tree.map(lambda leaf: jnp.where(collapsed, 0.0, leaf), results)


def examine(
    field: Field,
    t: Scalar,
    h: Scalar,
    y0: Vector,
    y1: Vector,
    lost: Lost | None,
    gone: Bool[Array, " n"],
    discrete: bool,
) -> tuple[Bool[Array, " n"], Lost | None]:
    """Which entries a step took below zero though the equations would hold them there, and the lost ones after it.

    `gone` are those that underflow in this step. Only a step with such entries costs an evaluation of the field.
    """
    crossed = (y0 >= 0) & (y1 < 0) & (not discrete)
    trace = jnp.zeros_like(y0) if lost is None else jnp.where(gone, y0 * _smallest(y0) ** -0.3, lost.trace * (y1 == 0))

    def evaluated() -> tuple[Array, Array | None]:
        rate = field(t, jnp.where(trace != 0, trace, jnp.where(crossed, 0.0, y1)))
        # An entry that starts from zero may follow another across it, as a position follows a velocity.
        held = crossed & (rate >= 0) & ((y0 > 0) | ~jnp.any(crossed & (rate < 0)))
        if lost is None:
            return held, None
        # Stages grow only together, so the traces that were lost at one time share one rate.
        together = (trace != 0) & (lost.gain == jnp.max(jnp.where(trace != 0, lost.gain, -jnp.inf)))
        shared = jnp.sum(jnp.where(together, rate, 0.0)) / jnp.sum(jnp.where(together, trace, 0.0))
        growth = jnp.where(together, shared, rate / trace)
        return held, jnp.where(trace != 0, lost.gain + (jnp.log(growth) if discrete else h * growth), 0.0)

    unchanged = jnp.zeros(y0.shape, bool), None if lost is None else jnp.zeros_like(y0)
    held, gain = jax.lax.cond(unvmap_any(jnp.any(crossed | (trace != 0))), evaluated, lambda: unchanged)
    return held, None if gain is None else Lost(trace, gain)
