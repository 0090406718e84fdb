"""Published models, written as a user would."""

import jax.numpy as jnp

import jaxdyn as jd


class Competition(jd.EvolutionaryModel):
    """Lotka-Volterra competition, as in the tutorials of Klausmeier's EcoEvo."""

    sigma: float = 0.5
    optimum: float = 0.0
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait, env):
        overlap = jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma**2))
        return 1 - (trait - self.optimum) ** 2 - overlap @ env.densities


class SoftSelection(jd.FitnessModel):
    """Geritz et al. (1998): three patches with optima -d, 0 and d."""

    d: float = 1.5
    sigma: float = 1.0
    trait_bounds = (-3.0, 3.0)

    def fitness(self, mutant, resident):
        optima = self.d * jnp.array([-1.0, 0.0, 1.0])
        return jnp.log(jnp.mean(jnp.exp(((resident - optima) ** 2 - (mutant - optima) ** 2) / (2 * self.sigma**2))))


class Seasonal(jd.EvolutionaryModel):
    """Kremer and Klausmeier (2017)."""

    mean: float = 15.0
    period = 365.0
    trait_bounds = (9.0, 21.0)

    def environment(self, t, community):
        return self.mean + 6 * jnp.sin(2 * jnp.pi * t / 365), community.densities.sum()

    def growth(self, trait, env):
        temperature, total = env
        return 3 * jnp.exp(-((trait - temperature) ** 2) / 2.5**2) * (1 - total) - 0.1


class Predator(jd.EvolutionaryModel):
    """Rosenzweig and MacArthur (1963). The trait x trades the half-saturation density 1/x against mortality."""

    k: float = 4.0
    cost: float = 0.5
    trait_bounds = (0.4, 1.6)

    def growth(self, trait, env):
        n = env.others[0]
        return 2 * trait * n / (1 + trait * n) - (1 - self.cost + self.cost * trait**2)

    def others_rate(self, community, env):
        n, x = community.others[0], community.traits
        return n * (1 - n / self.k) - jnp.sum(community.densities * x * n / (1 + x * n))

    def initial(self, traits):
        return jd.Community(traits, jnp.ones(len(traits)), others=[1.5])
