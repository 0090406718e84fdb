"""Checks that the equations have their period, and that a resident is the model's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd


class Seasonal(jd.EvolutionaryModel):
    year: float = 2.0
    trend: float = 0.0
    period, trait_bounds = 2.0, (-1.0, 1.0)

    def environment(self, t, community):
        return 1 + 0.5 * jnp.sin(2 * jnp.pi * t / self.year) + self.trend * t - community.densities.sum()

    def growth(self, trait, env):
        return env - trait**2


class Logistic(jd.EvolutionaryModel):
    K: float = 2.0
    sigma: float = 0.5
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait, env):
        return 1 - trait**2 - jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma**2)) @ env.densities / self.K


class Ricker(jd.EvolutionaryModel):
    r: float = 1.5
    discrete, trait_bounds = True, (0.5, 2.0)

    def growth(self, trait, env):
        return jnp.exp(self.r * trait * (1 - env.densities.sum()))


def test_a_period_that_the_equations_do_not_have_fails():
    for year in (2.0, 1.0):
        assert jd.invasion_fitness(Seasonal(year), 0.0, 0.5) == pytest.approx(0.25)
    for model in (Seasonal(2.01), Seasonal(4.0), Seasonal(trend=0.001)):
        assert jd.resident(model, 0.5, throw=False).status == "wrong_period"
    with pytest.raises(jd.SolverError, match="period"):
        jd.invasion_fitness(Seasonal(2.01), 0.0, 0.5)


def test_a_cycle_checks_its_period_and_repeats_a_table_of_one_period():
    class Fed(jd.Model):
        food: jd.Forcing
        discrete, period = True, 2

        def step(self, t, n):
            return n / 2 + self.food(t)

    found = jd.cycle(Fed(jd.Forcing([0, 1, 2], [3, 0, 0])), 0.0)
    np.testing.assert_allclose(found.ys[:2], [2, 4])
    assert jd.cycle(Fed(jd.Forcing([0, 1, 4], [3, 0, 1])), 0.0, throw=False).status == "wrong_period"


@pytest.mark.slow
def test_a_branch_of_cycles_checks_its_period_at_both_ends():
    class Driven(jd.Model):
        frequency: float = 1.0
        period = 2 * np.pi

        def vector_field(self, t, n):
            return 2 + jnp.sin(self.frequency * t) - n

    branch = jd.continue_cycle(Driven(), "frequency", (1.0, 1.5), jd.cycle(Driven(), 1.0), throw=False)
    assert branch.status == "wrong_period"


def test_a_resident_of_other_parameters_is_refused_unless_they_leave_it_as_it_is():
    resident = jd.resident(Logistic(), 0.5)
    assert jd.invasion_fitness(Logistic(sigma=0.25), 0.0, resident) == pytest.approx(1 - 0.75 * np.exp(-2))
    for call in (
        lambda model: jd.invasion_fitness(model, 0.0, resident),
        lambda model: jd.selection_gradient(model, resident),
    ):
        with pytest.raises(jd.SolverError, match="other parameters"):
            call(Logistic(K=2.000001))
    values = jax.vmap(lambda K: jd.invasion_fitness(Logistic(K), 0.0, resident))(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(values, [1 - 0.75 * np.exp(-0.5), np.nan])
    with pytest.raises(jd.SolverError, match="other parameters"):  # the equilibrium is the same, but no attractor
        jd.invasion_fitness(Ricker(2.3), 1.2, jd.resident(Ricker(), 1.0))


def test_a_resident_on_a_cycle_serves_only_its_own_model():
    resident = jd.resident(Seasonal(), 0.5)
    assert jd.invasion_fitness(Seasonal(), 0.0, resident) == pytest.approx(0.25)
    with pytest.raises(jd.SolverError, match="other parameters"):
        jd.invasion_fitness(Seasonal(1.0), 0.0, resident)


def test_a_reused_resident_responds_in_a_derivative():
    resident = jd.resident(Logistic(), 0.5)
    slopes = jax.grad(lambda model: jd.invasion_fitness(model, 0.0, resident))(Logistic())
    assert pytest.approx(0, abs=1e-12) == slopes.K  # the density is in proportion to K
    assert slopes.sigma == pytest.approx(-1.5 * np.exp(-0.5))
    in_trait = jax.grad(lambda x: jd.invasion_fitness(Logistic(), 0.0, jd.resident(Logistic(), x)))(0.5)
    assert in_trait == pytest.approx(2.5 * np.exp(-0.5))
