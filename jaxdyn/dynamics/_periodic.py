"""The check that forced equations repeat with the `period` that their model declares."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tracing import as_floats, frozen, tolerance
from .._solve.linear import generic_direction
from ._model import System

_PHASES = 128
_LATER = np.array([1, 5])  # periods after the first; the second also finds a change that comes late
_SLIP = 1e-4  # of the range of a rate, in each period: it lets 6.2832 stand for 2π


def breaks_period(system: System) -> Bool[Array, ""]:
    """Whether any rate goes on changing after the first period, and differs from what it was a period before.

    A rate that is constant from then on, as from a table or a switch, describes one period, which the solvers repeat.
    """
    system = frozen(system)
    if system.model.period is None or system.size == 0:
        return jnp.array(False)
    period, y = as_floats(system.model.period, "period"), generic_state(system.start)
    golden = (np.sqrt(5) - 1) / 2  # its multiples fall on no round time, where a switch might be

    def sample(i: Array, seen: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t = period * ((i + 1) * golden % 1)
        times = (jnp.floor(t) if system.model.discrete else t) + period * np.append(0, _LATER)
        rates = jax.vmap(system, (0, None))(times, y)
        return jnp.minimum(seen[0], rates), jnp.maximum(seen[1], rates), jnp.maximum(seen[2], abs(rates[1:] - rates[0]))

    unseen = jnp.full((1 + len(_LATER), len(y)), jnp.inf)
    lowest, highest, slip = jax.lax.fori_loop(0, _PHASES, sample, (unseen, -unseen, jnp.zeros((len(_LATER), len(y)))))
    rounding = tolerance(1e-10) * jnp.maximum(abs(lowest[0]), abs(highest[0]))
    differs = jnp.any(slip > _SLIP * _LATER[:, None] * (highest[0] - lowest[0]) + rounding, axis=0)
    still_changing = jnp.max(highest[1:], axis=0) - jnp.min(lowest[1:], axis=0) > rounding
    return jnp.any(differs & still_changing)


def generic_state(y: Float[Array, " n"]) -> Float[Array, " n"]:
    """A state near `y` at which no term of the equations vanishes by chance, or because a species is absent."""
    size = jnp.max(jnp.abs(y), initial=0.0)
    return jnp.where(y == 0, 0.01 * jnp.where(size > 0, size, 1.0), y) * (0.9 + 0.05 * generic_direction(len(y)))
