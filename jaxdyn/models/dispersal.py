"""Dispersal polymorphism in stable habitats (Kisdi 2016), in discrete time.

The trait d is the fraction of offspring that disperse. The classes are the solitary sites and the large patch, and a
density is a fraction of all sites.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..dynamics import parameter
from ..evolution import Community, EvolutionaryModel, resident

__all__ = ["Dispersal"]


class _Feedback(NamedTuple):
    E1: Float[Array, ""]  # immigrants per site
    E2: Float[Array, ""]  # the chance of a juvenile in the large patch
    E3: Float[Array, ""]  # the chance of an immigrant to a solitary site
    filled: Float[Array, ""]  # p / Σ n1, which is 1


class Dispersal(EvolutionaryModel):
    """A fraction p of the sites are solitary and the rest form one patch. Dispersers survive with probability s."""

    p: float = parameter(0.3, above=0, at_most=1)
    s: float = parameter(0.8, above=0, at_most=1)

    discrete = True
    trait_bounds = (0.0, 1.0)
    state_names = ("solitary", "large_patch")

    def environment(self, t: Float[Array, ""], community: Community) -> _Feedback:
        """Eq. 1. As printed, the map keeps any total of solitary sites; `filled` makes that total p."""
        d, (n1, n2) = community.traits, community.densities.T
        E1 = self.s * jnp.sum((n1 + n2) * d)
        E2 = _ratio(1 - self.p, jnp.sum(n2 * (1 - d)) + (1 - self.p) * E1)
        E3 = jnp.sum(_ratio(n1 / self.p, 1 - d + E1))
        return _Feedback(E1, E2, E3, jnp.where(jnp.sum(n1) > 0, _ratio(self.p, jnp.sum(n1)), 1.0))

    def growth(self, trait: Float[Array, ""], env: _Feedback) -> Float[Array, "2 2"]:
        """Eq. 2."""
        D, (E1, E2, E3, filled) = trait, env
        to_solitary, to_patch = D * self.s * self.p * E3, D * self.s * (1 - self.p) * E2
        kept = jnp.where(E1 > 0, _ratio(1 - D, 1 - D + E1), 1.0)
        return jnp.array([[filled * (kept + to_solitary), filled * to_solitary], [to_patch, (1 - D) * E2 + to_patch]])

    def births(self, trait: Float[Array, ""], env: _Feedback) -> Float[Array, "2 2"]:
        """Generations do not overlap, so all of `growth` is offspring.

        Args:
            trait: The dispersal rate.
            env: What `environment` gives.

        Returns:
            The offspring in each class of a parent in each class.
        """
        return self.growth(trait, env)

    def initial(self, traits: Float[Array, " morph"]) -> Community:
        return Community(traits, jnp.ones((len(traits), 1)) * jnp.array([self.p, 1 - self.p]) / max(len(traits), 1))

    def inclusive_fitness_gradient(self, residents: Any) -> Float[Array, "..."]:
        """The selection gradient as an offspring's gain from leaving, less its gain from staying among its kin.

        Args:
            residents: Traits, or a result of `jd.resident`, of which only the traits are used.

        Returns:
            The gradient on each morph, which equals that of `jd.selection_gradient`.

        Raises:
            SolverError: If the resident of those traits cannot be found.
        """
        solved = hasattr(residents, "community")
        community = resident(self, residents.community.traits if solved else residents).community
        E1, E2, E3, _ = env = self.environment(jnp.zeros(()), community)

        def one(d: Array, n: Array) -> Array:
            (A11, A12), (A21, A22) = self.growth(d, env)
            v = jnp.array([A21 + 1 - A22, A12 + 1 - A11])  # reproductive values: v A = v
            relatedness = (1 - d) / (1 - d + E1)
            leave = self.s * (self.p * E3 * v[0] + (1 - self.p) * E2 * v[1])
            stay = jnp.array([v[0] * (1 - relatedness) / (1 - d + E1), v[1] * E2])
            return n @ (leave - stay) / (n @ v)

        values = jax.vmap(one)(community.traits, community.densities)
        return values[0] if len(values) == 1 and (solved or jnp.asarray(residents).ndim == 0) else values


def _ratio(a: Any, b: Array) -> Array:
    """a/b, or 0 where nobody competes, as in the large patch at p = 1."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1.0), 0.0)
