import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxdyn as jd


class Harvested(jd.EvolutionaryModel):
    """Fast growers are caught more often. Fitness is x - cost x² less the residents' mean density."""

    cost: float = 0.4
    period, trait_bounds = 1.0, (0.2, 2.0)

    def growth(self, x, env):
        return x - env.densities.sum()

    @jd.pulse(at=(0.5,))
    def harvest(self, x, env):
        return jnp.exp(-self.cost * x**2)


class Transferred(jd.EvolutionaryModel):
    period, trait_bounds = 2.0, (0.5, 3.0)

    def growth(self, x, env):
        return x * env.others[0]

    def others_rate(self, community, env):
        return -community.others * (community.traits @ community.densities)

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 0.1), jnp.ones(1))

    @jd.pulse(at=(0.0,))
    def dilute(self, x, env):
        return 0.1

    @jd.pulse(at=(0.0,), others=True)
    def feed(self, community, env):
        return 0.1 * community.others + 0.9


def test_simulate_applies_both_kinds_of_pulse():
    run = jd.simulate(Transferred(), jd.Community(2.0, 0.1, 0.9), [0.0, 2.0])
    grown = 1 / (1 + 9 * np.exp(-4))
    np.testing.assert_allclose([run.final.densities[0], run.final.others[0]], [0.1 * grown, 1 - 0.1 * grown], rtol=1e-6)


def test_a_pulse_of_the_wrong_shape_or_with_no_period():
    class Wrong(Harvested):
        @jd.pulse(at=(0.5,))
        def harvest(self, x, env):
            return jnp.ones(3)

    class Once(Harvested):
        period = None

    with pytest.raises(ValueError, match="Wrong.harvest returned shape"):
        jd.simulate(Wrong(), jd.Community(1.0, 1.0), [0, 1])
    with pytest.raises(ValueError, match="must declare its period"):
        jd.resident(Once(), 1.0)


@pytest.mark.slow
def test_fitness_includes_the_harvest():
    np.testing.assert_allclose(jd.invasion_fitness(Harvested(), [0.5, 1.0], 1.0), [-0.2, 0.0], atol=1e-8)
    np.testing.assert_allclose(
        jax.value_and_grad(lambda c: jd.singular_point(Harvested(c), 1.0).trait)(0.4), [1.25, -3.125], rtol=1e-7
    )


@pytest.mark.slow
def test_serial_transfer():
    """The resident grows tenfold in a period, so a mutant's growth is in proportion to its rate."""
    np.testing.assert_allclose(jd.invasion_fitness(Transferred(), 3.0, 2.0), 0.5 * np.log(10) / 2, rtol=1e-8)
    assert jd.resident(Transferred(), 1.0).kind == "extinct"


@pytest.mark.slow
def test_a_pulse_on_the_classes_of_one_guild():
    class Breeding(jd.CoevolutionModel):
        period = 1.0

        @jd.guild(bounds=(0.0, 2.0))
        def grass(self, x, env):
            return x - env["grass"].densities.sum()

        @jd.guild(bounds=(0.0, 2.0))
        def moth(self, y, env):
            return jnp.array([[-y, 0.0], [y, -0.5]])

        @jd.pulse(at=(0.5,), guild="moth")
        def breed(self, y, env):
            return jnp.array([[0.0, 4 * env["grass"].densities.sum()], [0.0, 0.2]]) + jnp.diag(jnp.array([0.5, 0.0]))

        def initial(self, traits):
            return {
                "grass": jd.Community(traits["grass"], jnp.ones(len(traits["grass"]))),
                "moth": jd.Community(traits["moth"], jnp.ones((len(traits["moth"]), 2))),
            }

    year = np.array([[0.5, 6.0], [0.0, 0.2]]) @ expm(np.array([[-0.7, 0.0], [0.7, -0.5]]))
    found = jd.invasion_fitness(Breeding(), {"moth": 0.7}, {"grass": 1.5, "moth": []})
    np.testing.assert_allclose(found, np.log(np.linalg.eigvals(year).max()), rtol=1e-8)
