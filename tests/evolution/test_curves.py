"""Singular points on cycles, and in two parameters."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

pytestmark = pytest.mark.slow


class Gaussian(jd.EvolutionaryModel):
    """Ricker competitors. A cycle's mean density is the capacity, so fitness is as at an equilibrium."""

    r: float = 2.2
    sigma: float = 0.5
    trait_bounds = (-1.0, 1.0)
    discrete = True

    def growth(self, trait, env):
        overlap = jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma**2))
        return jnp.exp(self.r * (1 - (trait - self.sigma / 10) ** 2 - overlap @ env.densities))


def test_a_singular_point_on_a_two_cycle():
    branch = jd.continuation(Gaussian(), "sigma", (0.3, 1), jd.singular_point(Gaussian(), 0.1))
    (change,) = branch.bifurcations
    assert branch.status.ok and np.all(branch.states.period == 2)
    assert change.kind == "evolutionary_stability" and change.parameter == pytest.approx(0.5**0.5)
    np.testing.assert_allclose(branch.states.trait, branch.parameter / 10)
    np.testing.assert_allclose(branch.states.curvature, 2.2 * (branch.parameter**-2 - 2), atol=1e-7)


class Patches(jd.FitnessModel):
    """Soft selection in three patches (Geritz et al. 1998), which branches if d/σ > √1.5."""

    d: float = 1.0
    sigma: float = 1.0
    trait_bounds = (-3.0, 3.0)

    def fitness(self, mutant, resident):
        optima = self.d * jnp.array([-1.0, 0.0, 1.0])
        return jnp.log(jnp.mean(jnp.exp(((resident - optima) ** 2 - (mutant - optima) ** 2) / (2 * self.sigma**2))))


def test_where_a_css_turns_into_a_branching_point():
    (change,) = jd.continuation(Patches(), "d", (0.1, 3), jd.singular_point(Patches(), 0.1)).bifurcations
    curve = jd.bifurcation_curve(Patches(), {"d": (0.1, 3), "sigma": (0.2, 4)}, change)
    assert curve.status.ok and curve.ends == ("span", "span") and curve.parameters["d"][-1] == pytest.approx(3)
    np.testing.assert_allclose(curve.parameters["d"] / curve.parameters["sigma"], 1.5**0.5)
