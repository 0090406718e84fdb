"""Prey that adapt to two habitats under predation (Holt, Barfield, Filin and Forde 2011, eqs A1 and A2).

N is the density of prey in each habitat, Y the distance of their mean trait from the local optimum, towards the other
habitat's, and P the density of predators. Time is in units of the prey's greatest growth rate. Gene flow depends on
the ratio of the two densities, so both must be above zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..dynamics import Model, parameter

__all__ = ["TwoHabitat", "TwoHabitatWithPredator"]


class _Prey(Model):
    M: float = parameter(0.5, at_least=0)  # rate of movement
    H: float = parameter(7.0)  # distance between the optima
    Gamma: float = parameter(0.1, at_least=0)  # strength of selection
    theta: float = parameter(8.0, above=0)  # shape of density dependence
    D1: float = parameter(0.0)  # fixed mortality in habitat 1
    D2: float = parameter(0.0)  # and in habitat 2

    def _prey(
        self, N: Float[Array, "2"], Y: Float[Array, "2"], P: Float[Array, "2"] | float
    ) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        D = jnp.array([self.D1, self.D2]) + P
        crowding = jnp.exp(self.theta * jnp.log(N))
        dN = N * (1 - crowding - self.Gamma * Y**2 / 2 - D) + self.M * (N[::-1] - N)
        dY = -self.Gamma * Y + self.M * N[::-1] / N * (self.H - Y - Y[::-1])
        return dN, dY


class TwoHabitat(_Prey):
    """Prey in two habitats, with a fixed mortality in each. The defaults are those of Fig. A1."""

    D1: float = parameter(0.3)
    state_names = ("N1", "N2", "Y1", "Y2")

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "4"]) -> Float[Array, "4"]:
        return jnp.concatenate(self._prey(y[:2], y[2:], 0.0))


class TwoHabitatWithPredator(_Prey):
    """Prey in two habitats, with a specialist predator whose toll adds to D1 and D2. The defaults follow Fig. A2."""

    rho: float = parameter(1.0, at_least=0)  # the predator's gain from prey
    mu: float = parameter(0.2, at_least=0)  # its mortality
    Mp: float = parameter(0.05, at_least=0)  # its rate of movement
    state_names = ("N1", "N2", "Y1", "Y2", "P1", "P2")

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "6"]) -> Float[Array, "6"]:
        N, Y, P = y[:2], y[2:4], y[4:]
        dP = (self.rho * N - self.mu) * P + self.Mp * (P[::-1] - P)
        return jnp.concatenate([*self._prey(N, Y, P), dP])
