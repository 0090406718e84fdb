import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd


class Grazing(jd.CoevolutionModel):
    cost: float = jd.parameter(0.5, above=0)

    @jd.guild(bounds=(0.0, 3.0))
    def plant(self, x, env):
        return (
            2
            - self.cost * x**2
            - env["plant"].densities.sum()
            - jnp.exp(env["grazer"].traits - x) @ env["grazer"].densities
        )

    @jd.guild(bounds=(0.0, 3.0))
    def grazer(self, y, env):
        return jnp.exp(y - env["plant"].traits) @ env["plant"].densities - 0.5 - y**2


class Logistic(jd.EvolutionaryModel):
    best: float = 0.0
    trait_bounds = (-1.0, 1.0)

    def growth(self, x, env):
        return 2 - (x - self.best) ** 2 / 4 - env.densities.sum()


START = {"plant": jd.Community(0.5, 1.0), "grazer": jd.Community(0.1, 0.5)}


def test_guilds_against_the_equations_written_out():
    def field(t, state):
        x, y, n, p = state
        rate = np.exp(y - x)
        return (
            0.2 * (rate * p - x),
            0.05 * (rate * n - 2 * y),
            n * (2 - x**2 / 2 - n - rate * p),
            p * (rate * n - 0.5 - y**2),
        )

    run = jd.simulate(jd.eco_evolutionary(Grazing(), {"plant": 0.2, "grazer": 0.05}), START, [0.0, 8.0])
    found = [getattr(run.final[name], part)[0] for part in ("traits", "densities") for name in START]
    np.testing.assert_allclose(
        found, solve_ivp(field, (0, 8), [0.5, 0.1, 1, 0.5], rtol=1e-11, atol=1e-12).y[:, -1], rtol=1e-6
    )
    assert run.names == ("plant.trait", "grazer.trait", "plant", "grazer")


def test_parameters_and_bad_input():
    model = jd.eco_evolutionary(Grazing(), 0.3).replace(cost=0.7)
    assert (model.cost, model.variance) == (0.7, 0.3) and not isinstance(model, jd.CoevolutionModel)
    for change, message in (({"cost": -1}, "above 0"), ({"variance": -1}, "positive"), ({"cots": 1}, "mean 'cost'")):
        with pytest.raises(ValueError, match=message):
            model.replace(**change)


@pytest.mark.slow
def test_the_dynamical_verbs_apply():
    model = jd.eco_evolutionary(Grazing(), 0.1)
    rest = jd.equilibrium(model, jd.simulate(model, START, [0.0, 50.0]).final)
    np.testing.assert_allclose(
        [rest.state["plant"].traits[0], rest.state["grazer"].densities[0]], [0.76616655, 1.22988125]
    )
    branch = jd.continuation(model, "variance", (0.05, 1.0), rest)
    np.testing.assert_allclose(branch.states["grazer"].traits, 1 - 0.5**0.5)
    assert rest.stable and branch.status.ok


@pytest.mark.slow
def test_bounds_and_derivatives():
    def final(best, variance=1.0, ts=(0.0, 1.0)):
        return jd.simulate(jd.eco_evolutionary(Logistic(best), variance), jd.Community(0.5, 1.0), ts)

    path = final(2.0, ts=np.linspace(0, 30, 301))
    assert path.ys.traits.max() <= 1 and path.final.traits[0] == pytest.approx(1, abs=1e-9)
    rest = jd.equilibrium(jd.eco_evolutionary(Logistic(2.0)), path.final)
    assert rest.stable and rest.state.densities[0] == pytest.approx(1.75)
    changes = jax.vmap(jax.grad(lambda v: final(0.0, v).final.traits[0]))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(changes, -0.25 * np.exp([-0.5, -1.0]), rtol=1e-6)


@pytest.mark.slow
def test_a_small_variance_gives_the_canonical_equation():
    """The two differ by a change of time, ½ n dt, so their paths through the traits are compared."""
    canonical = jd.evolve(Grazing(), {"plant": 0.5, "grazer": 0.1}, [0.0, 50.0], until=lambda x: x["grazer"] - 0.2)

    class Weighted(jd.Model):
        variance: float

        def vector_field(self, t, y):
            state = jd.Community({"plant": y[:1], "grazer": y[1:2]}, {"plant": y[2:3], "grazer": y[3:]})
            rates = jd.eco_evolutionary(Grazing(), {"plant": self.variance * y[2], "grazer": self.variance * y[3]})
            rates = rates.vector_field(t, state)
            return jnp.concatenate([getattr(rates[name], part) for part in ("traits", "densities") for name in START])

    runs = [jd.simulate(Weighted(v), [0.5, 0.1, 1, 0.5], [0, 1e6], until=lambda t, y: y[1] - 0.2) for v in (1e-3, 1e-4)]
    errors = [abs(run.final[0] - canonical.final["plant"][0]) for run in runs]
    assert errors[1] < min(0.15 * errors[0], 1e-3)


def test_discrete_time_with_a_pulse():
    class Culled(jd.EvolutionaryModel):
        discrete, period, trait_bounds = True, 2, (0.0, 1.0)

        def growth(self, x, env):
            return jnp.exp(x - env.densities.sum())

        @jd.pulse(at=(1,))
        def cull(self, x, env):
            return jnp.exp(-3 * x)

    run = jd.simulate(jd.eco_evolutionary(Culled(), 0.1), jd.Community(0.5, 1.0), [0, 1, 2, 40])
    np.testing.assert_allclose(run.ys.traits[:, 0], [0.5, 0.3, 0.4, 0.1])
    np.testing.assert_allclose(run.ys.densities[1, 0], np.exp(-0.5 - 1.8))


def test_a_model_of_fitness_alone():
    class Peak(jd.FitnessModel):
        trait_bounds = (0.0, 1.0)

        def fitness(self, mutant, resident):
            return (resident - 0.25) ** 2 - (mutant - 0.25) ** 2

    np.testing.assert_allclose(
        jd.simulate(jd.eco_evolutionary(Peak()), 0.6, [0, 1]).final.traits, 0.25 + 0.35 * np.exp(-2)
    )


@pytest.mark.slow
def test_a_cycle_on_which_the_trait_rests_at_its_bounds():
    class Algae(jd.EvolutionaryModel):
        """Palatability in a chemostat, after Yoshida and others (2003)."""

        trait_bounds = (0.1, 1.0)

        def growth(self, p, env):
            nitrogen, rotifers = env.others
            grazed = 2.6 * p * rotifers / (0.2 + env.traits @ env.densities)
            return 4 * nitrogen / (0.35 - 0.25 * p + nitrogen) - grazed - 1

        def others_rate(self, community, env):
            (nitrogen, rotifers), food = community.others, community.traits @ community.densities
            uptake = community.densities @ (4 * nitrogen / (0.35 - 0.25 * community.traits + nitrogen))
            return jnp.array([1 - nitrogen - uptake, rotifers * (2.6 * food / (0.2 + food) - 1)])

        def initial(self, traits):
            return jd.Community(traits, jnp.full(len(traits), 0.3), others=[0.3, 0.2])

    model, start = jd.eco_evolutionary(Algae(), 0.3), jd.Community(0.5, 0.3, [0.3, 0.2])
    assert jd.cycle(model, start).period == pytest.approx(9.98525, abs=1e-5)
    assert abs(jd.lyapunov(model, start, 400, count=1, max_steps=10_000).exponents[0]) < 0.01
