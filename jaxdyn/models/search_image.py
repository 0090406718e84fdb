"""The evolution of a search image (van Leeuwen and Jansen): one predator, with traits θ = (θ1, θ2), and two prey.

θj is the strength of the search image that the predator forms once it has taken prey j. An index ij refers to prey i
taken after prey j. The others are the two prey.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..dynamics import parameter
from ..evolution import Community, EvolutionaryModel

__all__ = ["SearchImage"]


class SearchImage(EvolutionaryModel):
    """A predator whose attack rates depend on the prey that it took last. The defaults are those of Fig. 2a."""

    a1: float = parameter(1.0, above=0)
    a2: float = parameter(1.0, above=0)
    c1: float = parameter(0.15, above=0)
    c2: float = parameter(0.15, above=0)
    m: float = parameter(0.2, above=0)
    r: Any = parameter(2.5, above=0, length=2)  # one number, or one per prey
    K: float = parameter(10.0, above=0)
    z: float = parameter(1.0, above=0)
    T11: float = parameter(0.2, at_least=0)
    T22: float = parameter(0.25, at_least=0)
    T12: float = parameter(0.2, at_least=0)
    T21: float = parameter(0.25, at_least=0)
    alpha12: float = parameter(1.0, at_least=0)
    alpha21: float = parameter(1.0, at_least=0)

    trait_bounds = ((0.0, 0.0), (1.0, 1.0))
    state_names = ("P", "N1", "N2")

    def functional_response(self, theta: Float[ArrayLike, "2"], N: Float[ArrayLike, "2"]) -> Float[Array, "2"]:
        """The predator's intake. It is 0/0 at θ = (1, 1).

        Args:
            theta: The strengths of its two search images.
            N: The densities of the two prey.

        Returns:
            The prey of each kind that one predator takes per unit time.
        """
        theta, (N1, N2) = jnp.asarray(theta, dtype=float), jnp.asarray(N, dtype=float)
        same, other = theta**self.z, (1 - theta) ** self.z
        a11, a22, a21, a12 = self.a1 * same[0], self.a2 * same[1], self.a2 * other[0], self.a1 * other[1]
        handling = (
            a11 * a12 * self.T11 * N1**2 + a12 * a21 * (self.T12 + self.T21) * N1 * N2 + a22 * a21 * self.T22 * N2**2
        )
        taken = jnp.array([a12 * N1 * (a11 * N1 + a21 * N2), a21 * N2 * (a22 * N2 + a12 * N1)])
        return taken / (a12 * N1 + a21 * N2 + handling)

    def growth(self, trait: Float[Array, "2"], env: Community) -> Float[Array, ""]:
        f1, f2 = self.functional_response(trait, env.others)
        return self.c1 * f1 + self.c2 * f2 - self.m

    def others_rate(self, community: Community, env: Community) -> Float[Array, "2"]:
        N = community.others
        crowding = jnp.array([N[0] + self.alpha12 * N[1], N[1] + self.alpha21 * N[0]]) / self.K
        f = jax.vmap(self.functional_response, (0, None))(community.traits, N)
        return self.r * N * (1 - crowding) - jnp.sum(community.densities[:, None] * f, axis=0)

    def initial(self, traits: Float[Array, "morph 2"]) -> Community:
        predators = jnp.mean(self.r) * 2 / (self.a1 + self.a2)
        return Community(traits, jnp.full(len(traits), predators / max(len(traits), 1)), jnp.full(2, self.K / 4))
