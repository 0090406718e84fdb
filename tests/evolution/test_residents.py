"""Residents of closed systems and of populations with many classes, and the check that gives them their status."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxdyn as jd
from jaxdyn._solve.positive import Candidate
from jaxdyn.evolution._calling import ecology_of
from jaxdyn.evolution._resident.equilibrium import EquilibriumProblem, certified
from tests.evolution.examples import Competition
from tests.helpers import central_difference


class Pond(jd.EvolutionaryModel):
    """Algae, free nutrient and detritus. An alga holds `quota + x` of the nutrient, and has R* = `loss` / x + x."""

    total: float = 4.0
    quota: float = 1.0
    loss: float = 0.25
    leak: float = 0.0
    trait_bounds = (0.1, 2.0)

    def growth(self, x, env):
        return x * env.others[0] - self.loss - x**2

    def others_rate(self, c, env):
        (free, detritus), x, held = c.others, c.traits, (self.quota + c.traits) * c.densities
        return jnp.array([detritus - free * (x @ held), (self.loss + x**2) @ held - (1 + self.leak) * detritus])

    def initial(self, traits):
        algae = 0.5 / (self.quota + traits) / len(traits)
        return jd.Community(traits, algae, [self.total - 0.5, 0.0])


class LeakyPond(Pond):
    leak: float = 0.1


def algae(x, total=4.0, quota=1.0):
    return (total - 0.25 / x - x) / (quota + x) / (1.25 + x**2)


@pytest.mark.parametrize("x", [0.1, 0.5, 2.0])
def test_the_total_is_that_of_initial(x):
    assert jd.resident(Pond(), x, cycles=False).community.densities[0] == pytest.approx(algae(x), rel=1e-10)


def test_a_total_too_small_to_live_on_stays_free():
    found = jd.resident(Pond(total=0.9), 0.5)
    assert found.kind == "extinct"
    np.testing.assert_allclose(found.community.others, [0.9, 0], rtol=1e-10)


def test_derivatives_follow_the_total_and_its_weights():
    def ours(v):
        return jd.resident(Pond(v[1], v[2]), v[0], cycles=False).community.densities[0]

    at = jnp.array([0.7, 4.0, 1.5])
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(at), jax.hessian(lambda v: algae(*v))(at), atol=1e-10)


@pytest.mark.slow
def test_the_total_of_a_start_and_one_that_only_special_parameters_conserve():
    def ours(free):
        return jd.resident(Pond(), 0.5, jd.Community(0.5, 2.0, [free, 1.0])).community.densities[0]

    np.testing.assert_allclose(jax.value_and_grad(ours)(3.0), [algae(0.5, 7), 1 / 1.5**2], rtol=1e-9)
    assert jd.resident(LeakyPond(leak=0.0), 0.5).community.densities[0] == pytest.approx(algae(0.5), rel=1e-10)
    point = jd.singular_point(Pond(), 0.6, start=jd.Community(0.6, 0.0, [6.0, 1.0]))
    assert point.community.densities[0] == pytest.approx(algae(0.5, 7), rel=1e-8)


@pytest.mark.slow
def test_a_branch_of_singular_points_follows_the_total_of_initial():
    branch = jd.continuation(Pond(), "total", (3.0, 5.0), jd.singular_point(Pond(), 0.6))
    np.testing.assert_allclose(branch.states.community.densities[:, 0], algae(0.5, branch.parameter), rtol=1e-8)


class Meadow(jd.EvolutionaryModel):
    """Plants compete by likeness, and for a nutrient that they return when they die. `initial` adds to it per morph."""

    trait_bounds = (-1.0, 1.0)

    def growth(self, x, env):
        return env.others[0] - x**2 - jnp.exp(-4 * (x - env.traits) ** 2) @ env.densities

    def others_rate(self, c, env):
        return -jax.vmap(self.growth, (0, None))(c.traits, env) @ c.densities

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 0.5), [1.5])


@pytest.mark.slow
def test_evolution_keeps_the_total_as_morphs_are_added():
    (point,) = jd.singular_points(Meadow())
    assert (point.kind, point.curvature) == ("branching", pytest.approx(6, rel=1e-8))  # with a density of 2 / 2

    def selection(x):  # on the pair ±x, which shares a total of 2
        overlap = np.exp(-16 * x**2)
        return -2 * x + 16 * x * overlap * (2 - x**2) / (3 + overlap)

    run = jd.evolve(Meadow(), 0.2, jnp.linspace(0, 300, 4), branching=True, max_morphs=2)
    np.testing.assert_allclose(np.sort(run.survivors), np.array([-1, 1]) * brentq(selection, 0.1, 1), rtol=1e-5)


@pytest.mark.slow
def test_a_dimorphism_has_the_total_of_its_morphs():
    (pair,) = jd.coexistence(Meadow(), [-0.3, 0.3]).equilibria
    assert pair.stable
    np.testing.assert_allclose(pair.community.densities, (2 - 0.09) / (3 + np.exp(-1.44)), rtol=1e-8)


class Epidemic(jd.EvolutionaryModel):
    """A closed SIS epidemic among 2 hosts. `initial` adds a host for each further strain."""

    trait_bounds = (0.1, 5.0)

    def growth(self, virulence, env):
        return 3 * jnp.sqrt(virulence) * env.others[0] - 0.5 - virulence

    def others_rate(self, c, env):
        return -self.growth(c.traits, env) @ c.densities

    def initial(self, traits):
        return jd.Community(traits, jnp.ones(len(traits)), [1.0])


@pytest.mark.parametrize("strains", [[0.5], [0.5, 3.0], [4.0, 3.0, 0.5]])
def test_listing_a_morph_adds_nothing_to_a_total(strains):
    infected = jd.resident(Epidemic(), jnp.array(strains), cycles=False).community.densities
    np.testing.assert_allclose(infected, (np.array(strains) == 0.5) * (2 - 1 / (3 * 0.5**0.5)), rtol=1e-9)


def test_listing_a_morph_adds_nothing_in_a_long_run():
    # The best strain leaves the same susceptibles whatever the total, so the invader here feeds on the infected.
    class Superinfection(Epidemic):
        def growth(self, virulence, env):
            return super().growth(virulence, env) + (virulence > 4.5) * env.densities.sum()

    rate = jd.invasion_exponent(Superinfection(), 5.0, jnp.array([0.5, 3.0]), duration=400)
    susceptible = 1 / (3 * 0.5**0.5)
    assert rate.value == pytest.approx(3 * 5**0.5 * susceptible - 5.5 + 2 - susceptible, rel=1e-5)


def test_listing_a_morph_adds_nothing_among_guilds():
    class Nutrient(jd.CoevolutionModel):
        @jd.guild(bounds=(0.1, 2.0))
        def plant(self, x, env):
            return env.others[0] - x - env["grazer"].densities.sum()

        @jd.guild(bounds=(0.1, 2.0))
        def grazer(self, y, env):
            return env["plant"].densities.sum() - y

        def others_rate(self, c, env):
            plants, grazers = c["plant"], c["grazer"]
            return -self.plant(plants.traits, c) @ plants.densities - self.grazer(grazers.traits, c) @ grazers.densities

        def initial(self, traits):
            return jd.Community(traits, {name: jnp.ones(len(rows)) for name, rows in traits.items()}, [1.0])

    found = jd.resident(Nutrient(), {"plant": [0.9, 0.2, 0.7], "grazer": [0.4, 1.0]}, cycles=False).community
    np.testing.assert_allclose(found["plant"].densities, [0, 0.4, 0], rtol=1e-9)
    np.testing.assert_allclose(found["grazer"].densities, [(3 - 0.4 - 0.2) / 2, 0], rtol=1e-9)


@pytest.mark.slow
def test_initial_may_give_each_morph_an_other_of_its_own():
    class Specialists(jd.EvolutionaryModel):
        trait_bounds = (0.1, 1.0)

        def growth(self, x, env):
            return (env.traits == x) @ env.others - x

        def others_rate(self, c, env):
            return 1 - c.others - c.others * c.densities

        def initial(self, traits):
            return jd.Community(traits, jnp.ones(len(traits)), jnp.ones(len(traits)))

    traits = jnp.array([0.25, 0.5])
    found = jd.resident(Specialists(), traits, start=Specialists().initial(traits))
    np.testing.assert_allclose(found.community.densities, 1 / traits - 1, rtol=1e-9)


@pytest.mark.slow
def test_a_dimorphism_has_the_same_total_whichever_verb_finds_it():
    found = jd.resident(Meadow(), jnp.array([-0.3, 0.3])).community.densities
    np.testing.assert_allclose(found, (2 - 0.09) / (3 + np.exp(-1.44)), rtol=1e-8)
    start, ts = jnp.array([-0.3, 0.3]), jnp.linspace(0, 300, 4)
    point, run = jd.singular_point(Meadow(), start), jd.evolve(Meadow(), start, ts, branching=True, max_morphs=2)
    assert point.community.densities.sum() + point.community.others[0] == pytest.approx(2)
    np.testing.assert_allclose(np.sort(run.survivors), point.trait, rtol=1e-5)


class Ages(jd.EvolutionaryModel):
    """Breeding begins at the age of 5, and costs survival."""

    ages: int = 40
    trait_bounds, discrete = (0.0, 1.0), True

    def growth(self, x, env):
        adult = jnp.arange(self.ages) >= 5
        births = adult * 3 * x / (1 + env.densities[:, 5:].sum() / 1e5)
        return jnp.diag(jnp.where(adult[:-1], 0.9 * (1 - x**2), 0.7), -1).at[0].set(births)

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), self.ages)))


@pytest.mark.parametrize("ages", [12, 40])
def test_a_population_that_cannot_replace_itself_is_extinct(ages):
    for x in np.linspace(0.02, 0.98, 25):
        offspring = 3 * x * 0.7**5 * np.sum((0.9 * (1 - x**2)) ** np.arange(ages - 5))
        found = jd.resident(Ages(ages), x, cycles=False)
        assert (found.kind == "extinct") == (offspring < 1)
        assert found.community.densities[0, 5:].sum() == pytest.approx(1e5 * max(offspring - 1, 0), rel=1e-8)


@pytest.mark.parametrize(
    ("model", "y", "absent", "verdict"),
    [
        (Competition(), [0.75], [False], (True, True)),
        (Competition(), [1e-12], [False], (False, False)),  # a tiny residual, but a fitness of 0.75
        (Competition(), [1e-12], [True], (True, False)),  # it could invade
        (Pond(), [algae(0.5), 1, 0.75 * algae(0.5)], [False] * 3, (True, True)),
        (Pond(), [algae(0.5, 5), 1, 0.75 * algae(0.5, 5)], [False] * 3, (False, False)),  # another total
        (Pond(total=0.9), [1e-12, 0.9, 1e-12], [True, False, True], (True, True)),
        (Pond(total=2.5), [1, 1, 1e-12], [False, False, True], (False, False)),  # the algae feed the detritus
    ],
)
def test_the_certificate_judges_a_state_however_it_was_found(model, y, absent, verdict):
    assert tuple(judged(model, jnp.array(y), jnp.array(absent))) == verdict


@jax.jit
def judged(model, y, absent):
    system = ecology_of(model).system(jnp.array([0.5]))
    problem = EquilibriumProblem.of(system, 0 * y, hold=isinstance(model, Pond), smooth=False)
    found = certified(problem, Candidate(y, absent, jnp.array(True), jnp.zeros(())))
    return found.converged, found.stable


class Perennial(jd.EvolutionaryModel):
    """An integral projection model of a plant that flowers once, at about the size x. Seeds compete for sites."""

    classes: int = 100
    survival: float = 0.7
    trait_bounds, discrete = (1.0, 5.0), True

    def kernels(self, np, x):
        z = (np.arange(self.classes) + 0.5) * 6 / self.classes
        grown, born = np.exp(-2 * (z[:, None] - 1 - 0.8 * z) ** 2), np.exp(-2 * (z - 1) ** 2)
        flowers = 1 / (1 + np.exp(3 * (x - z)))
        stay = np.asarray(self.survival) * grown / grown.sum(axis=0) * (1 - flowers)
        return stay, born / born.sum(), flowers * np.exp(z)

    def growth(self, x, env):
        stay, born, seeds = self.kernels(jnp, x)
        rain = jnp.sum(jax.vmap(lambda x: self.kernels(jnp, x)[2])(env.traits) * env.densities)
        return stay + jnp.outer(born, seeds) / (1 + rain)

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), self.classes)))

    def best(self):
        """The size that gives the most seeds in a lifetime."""

        def seeds(x):
            stay, born, seeds = map(np.asarray, self.kernels(np, x))
            return seeds @ np.linalg.solve(np.eye(self.classes) - stay, born)

        rough = minimize_scalar(lambda x: -seeds(x), bounds=(1, 5)).x
        return brentq(lambda x: central_difference(seeds, x, 1e-2), rough - 0.01, rough + 0.01, xtol=1e-13)


@pytest.mark.slow
def test_the_singular_point_of_many_classes_and_its_derivative():
    value, slope = jax.value_and_grad(lambda s: jd.singular_points(Perennial(survival=s))[0].trait)(0.7)
    assert value == pytest.approx(Perennial().best(), rel=1e-7)
    assert slope == pytest.approx(central_difference(lambda s: Perennial(survival=s).best(), 0.7, 1e-3), rel=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak memory is read in Linux's units")
def test_a_thousand_classes_fit_in_memory():
    code = """
import resource, sys, jax, jaxdyn as jd
from tests.evolution.test_residents import Perennial
print(*jax.value_and_grad(jd.selection_gradient, 1)(Perennial(1000), float(sys.argv[1])))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    run = subprocess.run([sys.executable, "-c", code, str(Perennial(1000).best())], capture_output=True, check=True)
    gradient, slope, kilobytes = map(float, run.stdout.split())
    assert gradient == pytest.approx(0, abs=1e-7) and kilobytes < 4e6

    model = Perennial(200)  # in which seeds are the only feedback, so the slope is the curvature of fitness
    stay, born, seeds = model.kernels(np, best := model.best())
    crowding = seeds @ np.linalg.solve(np.eye(200) - stay, born)
    kernels = (model.kernels(np, best + step) for step in (-0.01, 0, 0.01))
    rates = [np.linalg.eigvals(stay + np.outer(born, seeds) / crowding).real.max() for stay, born, seeds in kernels]
    assert slope == pytest.approx(np.diff(np.log(rates), 2)[0] / 1e-4, rel=1e-2)


class Replicator(jd.EvolutionaryModel):
    """A snowdrift game. Growth is a payoff less the mean payoff, which nearly cancel among similar morphs."""

    background: float = 0.0
    trait_bounds = (0.0, 1.0)

    def payoff(self, own, other):
        return self.background + 6 * (own + other) - 1.4 * (own + other) ** 2 - 4.56 * own + 1.6 * own**2

    def growth(self, trait, env):
        shares = env.densities / env.densities.sum()
        return self.payoff(trait, env.traits) @ shares - shares @ self.payoff(env.traits[:, None], env.traits) @ shares

    def initial(self, traits):
        return jd.Community(traits, jnp.ones(len(traits)) / len(traits))


@pytest.mark.parametrize("background", [0.0, 100.0])
@pytest.mark.parametrize("pair", [(0.0, 1.0), (0.3, 0.9), (0.2, 0.8), (0.59, 0.61), (0.598, 0.601)])
def test_a_total_is_held_where_rates_are_small_differences(pair, background):
    model, (x, y) = Replicator(background), pair
    gains = np.array([model.payoff(x, y) - model.payoff(y, y), model.payoff(y, x) - model.payoff(x, x)])
    densities = jd.resident(model, jnp.array(pair), cycles=False).community.densities
    np.testing.assert_allclose(densities, gains / gains.sum(), rtol=1e-6)


class SourceAndSink(jd.EvolutionaryModel):
    leak: float = 1e-12
    K: float = 1.0
    trait_bounds = (0.0, 1.0)

    def growth(self, trait, env):
        return jnp.array([[1 - env.densities[:, 0].sum() / self.K, 0], [self.leak, -0.5]])

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 2)))


def test_a_scarce_morph_may_feed_a_class_by_a_trickle():
    def shares(leak, K):
        return jd.resident(SourceAndSink(leak, K), 0.5, cycles=False).community.densities[0] / K

    leak, K = (x.ravel() for x in np.meshgrid(10.0 ** np.arange(-16, 0), 10.0 ** np.arange(-10, 3)))
    source, sink = jax.vmap(shares)(leak, K).T
    np.testing.assert_allclose(source, 1, rtol=1e-8)
    np.testing.assert_allclose(sink, 2 * leak, rtol=1e-8, atol=1e-7)  # below 1e-7 of its morph, a class may count as 0
