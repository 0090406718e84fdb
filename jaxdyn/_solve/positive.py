"""The stable equilibrium of a system whose entries cannot be negative, and may be zero.

Newton's method alone leaves the positive region, or lands where a missing entry could grow. Integration alone is
arbitrarily slow near a threshold. This takes implicit Euler steps of growing length (pseudo-transient continuation)
on the relative rates r = y'/y. A declining entry gets its rate added to the diagonal, which makes zero its Newton
target; a growing entry does not, so it is never drawn to zero. Every test is relative, so units do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.tracing import tolerance
from .linear import solve

_MAX_STEPS, _LATE = 120, 40
_LEAST_FACTOR, _GREATEST_FACTOR = 0.01, 10.0

Linearised = Callable[[Float[Array, " n"]], tuple[Float[Array, " n"], Float[Array, "n n"]]]


class Settled(NamedTuple):
    """An equilibrium and the verdict on it. `neutral` means that some direction neither grows nor decays."""

    y: Float[Array, " n"]
    converged: Bool[Array, ""]
    finite: Bool[Array, ""]
    stable: Bool[Array, ""]
    neutral: Bool[Array, ""]


class Candidate(NamedTuple):
    """Where the search ended. `absent` entries stand for zero; `noise` is the rounding error of a rate, if it shows."""

    y: Float[Array, " n"]
    absent: Bool[Array, " n"]
    converged: Bool[Array, ""]
    noise: Float[Array, ""]


class _Search(NamedTuple):
    y: Float[Array, " n"]
    change: Float[Array, " n"]
    damping: Float[Array, ""]
    first_scale: Float[Array, ""]
    converged: Bool[Array, ""]
    taken: Array  # steps


def linearised(f: Callable[[Float[Array, " n"]], Float[Array, " n"]]) -> Linearised:
    """The function that gives `f(y)`, and its derivatives in the logarithms of the entries of `y`."""

    def both(y: Array) -> tuple[Array, Array]:
        value, along = jax.linearize(f, y)
        return value, jax.vmap(along, 1, 1)(jnp.eye(len(y)) * y)

    return both


def relative_rates(f: Linearised, y: Float[Array, " n"], discrete: bool) -> tuple[Float[Array, " n"], Array]:
    """The rates of change of the logarithms of the entries, and their derivatives in those logarithms."""
    (value, jacobian), identity = f(y), jnp.eye(len(y))
    if discrete:
        least = jnp.finfo(y.dtype).tiny ** 0.4 * y
        value = jnp.maximum(value, least)
        return jnp.log(value / y), jacobian / value[:, None] - identity * (value > least)
    return value / y, jacobian / y[:, None] - identity * (value / y)


def floor(typical: Float[Array, " n"]) -> Float[Array, " n"]:
    """Entries below this count as absent, even if others feed them, as they do the tail of a distribution."""
    return jnp.finfo(typical.dtype).tiny ** 0.2 * typical


def settle(
    f: Linearised,
    start: Float[Array, " n"],
    typical: Float[Array, " n"],
    *,
    discrete: bool,
    damping: Float[Array, ""] | float = 0.3,
    least_damping: float = 0.0,
) -> Candidate:
    """Search from `start`, which is positive. `f` is the `linearised` rate of change, or map if `discrete`.

    `typical` holds rough sizes of the entries. `damping` is the first inverse time step, in units of the fastest rate.
    """
    identity, close = jnp.eye(len(start)), tolerance(1e-8)
    tiny = jnp.finfo(start.dtype).tiny ** 0.4

    def noise(search: _Search) -> Array:
        """Near a threshold a rate is a difference of larger terms, which only the rates at the start tell of."""
        return tolerance(4e-15) * search.first_scale * (search.taken >= _LATE)

    def advance(search: _Search) -> _Search:
        y, last = search.y, search.change
        rate, slopes = relative_rates(f, y, discrete)
        scale = jnp.max(jnp.abs(rate) + jnp.abs(jnp.diagonal(slopes)))
        own = scale if discrete else jnp.max(jnp.abs(rate + jnp.diagonal(slopes)))  # in which inflows cancel
        first_scale = jnp.where(search.taken == 0, jnp.minimum(own, 1.0), search.first_scale)
        # Half of an entry goes per step near a threshold; with a tenth of the pull, nine tenths go.
        pull = jnp.where(jnp.abs(last + 0.68) < 0.25, 0.1, 1.0) * jnp.maximum(-rate, 0.0)
        # An entry that favours its own growth (an Allee effect) would be sent the wrong way, until it nears rest.
        pull += 2 * jnp.maximum(jnp.diagonal(slopes), 0.0) * jnp.minimum(20 * jnp.abs(rate) / (scale + tiny), 1.0)
        change = solve(identity * (search.damping * scale + pull + tiny) - slopes, rate)

        rounded = jnp.abs(rate) <= tolerance(4e-15) * scale + noise(search)
        # A class that declines only because those that feed it do has no relative rate of its own.
        gone = ((rate < 0) | rounded) & (jnp.abs(change + 1) < 1e-3) & (y < close * typical) | (y < floor(typical))
        resting = (jnp.abs(change) < close) & (search.damping <= max(close, least_damping))
        # A predator's rate vanishes once its prey is right, whatever its own density. Then only the prey's rate shows
        # that the predator has yet to move, so an entry may pass by its rate only if all the rates are small.
        quiet = jnp.abs(rate) <= tolerance(1e-11) * (scale + first_scale)
        converged = jnp.all(resting | gone) | jnp.all((resting & quiet) | rounded | gone)

        # Rare entries may move far, as they affect nothing else. A long step, or one that undoes the last, is cut.
        common = jnp.where(y < 1e-3 * typical, 0.0, change)
        stride = jnp.max(jnp.abs(common))
        undoing = jnp.sum(common * last) < -0.7 * jnp.sum(jnp.where(common == 0, 0.0, last) ** 2)
        share = jnp.minimum(jnp.where(undoing & (stride > close), 0.5, 1.0), 1.0 / jnp.max(jnp.abs(common - 0.5) / 1.5))
        share = jnp.where(share < 0.999, 0.8 * share, 1.0)
        ceiling = jnp.maximum(_GREATEST_FACTOR * y, 0.01 * typical)
        # An entry that is far below what its inflow supports would only double at each step.
        filling = jnp.maximum(jnp.abs(change - 1), jnp.abs(last - 1)) < 0.02
        factor = jnp.where(filling, _GREATEST_FACTOR, 1 + share * change)
        moved = jnp.clip(y * factor, jnp.maximum(_LEAST_FACTOR * y, tiny * typical), ceiling)
        easing = jnp.where(share < 0.45, 2.0, jnp.clip(0.5 * stride, 1e-6, 0.35))
        return _Search(
            y=jnp.where(converged & ~resting, y, moved),
            change=jnp.where(converged, -1.0 * (gone & ~resting), share * change),
            damping=jnp.clip(search.damping * easing, jnp.maximum(least_damping, close * (easing > 1)), 1.0),
            first_scale=first_scale,
            converged=converged,
            taken=search.taken + 1,
        )

    def unfinished(search: _Search) -> Array:
        return ~search.converged & (search.taken < _MAX_STEPS) & ~jnp.isnan(jnp.sum(search.y))

    first = jnp.asarray(damping, dtype=float)
    end = jax.lax.while_loop(
        unfinished, advance, _Search(start, 0 * start, first, first, jnp.array(False), jnp.int32(0))
    )
    absent = end.converged & ((end.change == -1) | (end.y < floor(typical)))
    return Candidate(end.y, absent, end.converged, noise(end))
