"""Polymorphic crypsis (Holmér): prey camouflage u evolves between the optima U1 and U2 of two habitats.

The classes are the habitats, and the others are the predators. A mutant differs from the residents only in how well
it is seen: predators' satiation and everyone's choice of habitat are set by the residents.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..dynamics import parameter
from ..evolution import Community, EvolutionaryModel
from ._crypsis_outcome import OUTCOMES, outcome

__all__ = ["OUTCOMES", "NoChoice", "PredatorChoice", "PreyChoice", "outcome"]

_Pair = Annotated[Any, "one number, or one per habitat"]


class _Habitats(NamedTuple):
    growth: Float[Array, "2"]  # r (1 - N/K)
    hunting: Float[Array, "2"]  # deaths per prey, per unit of attack rate
    leaving: Float[Array, "2"]  # emigration per prey
    eaten: Float[Array, " predator"]  # prey per predator per unit time


class _Crypsis(EvolutionaryModel):
    a_max: float = parameter(0.1, above=0)
    x: float = parameter(1.5, above=0)
    D: float = parameter(0.1, at_least=0)
    m: _Pair = parameter(0.1, above=0, length=2)
    r: _Pair = parameter(1.0, above=0, length=2)
    K: _Pair = parameter(100.0, above=0, length=2)
    c: float = parameter(0.05, above=0)
    h: float = parameter(0.01, at_least=0)
    U1: float = parameter(0.0)
    U2: float = parameter(1.0)

    @property
    def trait_bounds(self) -> tuple[float, float]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.U1, self.U2

    def requirements(self) -> dict[str, Any]:
        return {"U1 must be below U2": self.U1 < self.U2}

    def growth(self, trait: Float[Array, ""], env: _Habitats) -> Float[Array, "2 2"]:
        """Eq. 23."""
        stay = env.growth - self._attack(trait) * env.hunting - env.leaving
        return jnp.array([[stay[0], env.leaving[1]], [env.leaving[0], stay[1]]])

    def others_rate(self, community: Community, env: _Habitats) -> Float[Array, " predator"]:
        return (self.c * env.eaten - self.m) * community.others

    def initial(self, traits: Float[Array, " morph"]) -> Community:
        prey = jnp.ones((len(traits), 2)) * self.K / (2 * max(len(traits), 1))
        return Community(traits, prey, jnp.ones(2) * self.r / (2 * self.a_max))

    def _attack(self, u: Float[Array, ""]) -> Float[Array, "2"]:
        """Eq. 5, without the absolute value, whose derivative has the wrong sign at U2."""
        return self.a_max * jnp.array([u - self.U1, self.U2 - u]) ** self.x

    def _prey(self, community: Community) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        """Per habitat, the density N and the visible density aN, over all morphs."""
        visible = jax.vmap(self._attack)(community.traits) * community.densities
        return community.densities.sum(axis=0), visible.sum(axis=0)

    def _with_local_predators(self, community: Community) -> _Habitats:
        N, aN = self._prey(community)
        searching = 1 / (1 + self.h * aN)
        return _Habitats(self.r * (1 - N / self.K), community.others * searching, jnp.full(2, self.D), aN * searching)


class NoChoice(_Crypsis):
    """Prey disperse passively, and each habitat has its own predator (eqs 1-4)."""

    state_names = ("N1", "N2", "P1", "P2")

    def environment(self, t: Float[Array, ""], community: Community) -> _Habitats:
        return self._with_local_predators(community)


class PredatorChoice(_Crypsis):
    """Prey disperse passively, and one predator favours the habitat with more visible prey (eqs 6-10)."""

    m: float = parameter(0.1, above=0)
    z_beta: float = parameter(4.0, at_least=0)
    state_names = ("N1", "N2", "P")

    def environment(self, t: Float[Array, ""], community: Community) -> _Habitats:
        N, aN = self._prey(community)
        first = ~_exceeds(aN[1], aN[0])
        more, less = jnp.where(first, aN[0], aN[1]), jnp.where(first, aN[1], aN[0])
        lead = jnp.where(first, 1, -1) * self.z_beta * _excess(more, less)
        beta = jax.nn.sigmoid(jnp.array([lead, -lead]))
        found = jnp.sum(beta * aN, keepdims=True)
        searching = 1 / (1 + self.h * found)
        hunting = beta * community.others * searching
        return _Habitats(self.r * (1 - N / self.K), hunting, jnp.full(2, self.D), found * searching)

    def initial(self, traits: Float[Array, " morph"]) -> Community:
        local = super().initial(traits)
        return Community(traits, local.densities, local.others.sum(keepdims=True))


class PreyChoice(_Crypsis):
    """Prey leave the more crowded and dangerous habitat, and each habitat has its own predator (eqs 11-17)."""

    z_mu: float = parameter(4.0, at_least=0)
    state_names = ("N1", "N2", "P1", "P2")

    def environment(self, t: Float[Array, ""], community: Community) -> _Habitats:
        habitats, (N, aN) = self._with_local_predators(community), self._prey(community)
        gamma = N / self.K + aN / jnp.where(_exceeds(N, 0.0), N, 1.0) * habitats.hunting
        mu = 2 * jax.nn.sigmoid(self.z_mu * _excess(gamma, gamma[::-1]))
        return habitats._replace(leaving=mu * self.D)

    def births(self, trait: Float[Array, ""], env: _Habitats) -> Float[Array, "2"]:
        """For `jd.individuals`, to which uneven movement could be births. Crowding is taken to act on deaths.

        Args:
            trait: The prey's trait.
            env: What `environment` gives.

        Returns:
            The rate of births in each habitat.
        """
        return jnp.broadcast_to(self.r, (2,))


def _excess(a: Float[Array, "*n"], b: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """a/b - 1, with finite values and derivatives where b vanishes: the choice is saturated there."""
    usable = _exceeds(b, 1e-12 * a)
    return jnp.where(usable, a / jnp.where(usable, b, 1.0) - 1, jnp.where(_exceeds(a, 0.0), 1e12, 0.0))


def _exceeds(a: Float[Array, "*n"], b: Float[Array, "*n"] | float) -> Bool[Array, "*n"]:
    """a > b. No rate jumps there, so `stop_gradient` spares the solvers the search for a threshold."""
    return jax.lax.stop_gradient(a - b) > 0
