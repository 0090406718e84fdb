"""Coordinates without units, in which a cycle is followed however deep its troughs or tall its spikes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._jax.tracing import tolerance
from ...._solve.linear import generic_direction
from ..._cycles.period_map import trace_amount
from ..._densities import find_densities, stays_non_negative
from ..._model import System
from ..._totals import sizes


class Chart(eqx.Module):
    """An entry in `logs` is centre · exp(u), and any other is centre + width · sinh(u).

    Those in `logs` are the `densities` that are present. An absent one keeps u = 0, and can invade from there.
    """

    densities: Bool[Array, " n"]
    logs: Bool[Array, " n"]
    centre: Float[Array, " n"]
    width: Float[Array, " n"]

    @classmethod
    def covering(cls, system: System, low: Float[Array, " n"], high: Float[Array, " n"], reach: Array) -> "Chart":
        """For states from `low` to `high`, each of which may be expected to move by `reach`."""
        middle = (low + high) / 2
        width = jnp.maximum(reach, 0.02 * jnp.abs(middle))
        unknown = width <= tolerance(1e-12) * jnp.max(width)
        width = jnp.where(unknown, 0.02 * jnp.maximum(sizes(system), width.max()), width)
        # At an equilibrium every rate vanishes, and an entry may be rounding error, so they are tried beside it.
        probe = jnp.abs(middle) + 0.1 * width * (1 + 0.5 * generic_direction(len(low)))
        vanishes = jnp.diagonal(jax.vmap(lambda y: system(0.0, y))(probe * (1 - jnp.eye(len(low))))) == 0
        positive = vanishes | stays_non_negative(system, probe, system.model.discrete)
        densities = find_densities(system, jnp.zeros(()), probe) & positive & (low >= 0)
        logs = densities & (low > 0)
        return cls(densities, logs, jnp.where(logs, high, middle), width)

    def decode(self, u: Float[Array, "*node n"]) -> Float[Array, "*node n"]:
        """The state. A density stops short of underflow, where its rate per head no longer depends on it."""
        present = self.centre * jnp.exp(jnp.maximum(u, 1.2 * jnp.log(trace_amount())))
        return jnp.where(self.logs, present, self.centre + self.width * jnp.sinh(jnp.where(self.logs, 0.0, u)))

    def encode(self, y: Float[Array, "*node n"]) -> Float[Array, "*node n"]:
        """The coordinates of a state."""
        present = jnp.log(jnp.where(self.logs, y / jnp.where(self.logs, self.centre, 1.0), 1.0))
        return jnp.where(self.logs, present, jnp.arcsinh((y - self.centre) / self.width))

    def slope(self, y: Float[Array, "*node n"]) -> Float[Array, "*node n"]:
        """The change of the state per unit of its coordinates."""
        return jnp.where(self.logs, y, self.width * jnp.sqrt(1 + ((y - self.centre) / self.width) ** 2))
