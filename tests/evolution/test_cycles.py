"""Evolution when the resident oscillates. The references are direct SciPy simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import jaxdyn as jd
from tests.dynamics.test_cycle import ClosedLake, food_chain, simulated_period
from tests.evolution.examples import Predator, Seasonal
from tests.helpers import assert_ready_for_gpu, central_difference


class Ricker(jd.EvolutionaryModel):
    """The trait is the growth rate, so s = y (1 - mean n) = 0, plus a cost for differing from 2.3."""

    cost: float = 0.0
    trait_bounds = (1.0, 3.5)
    discrete = True

    def growth(self, trait, env):
        return jnp.exp(trait * (1 - env.densities.sum()) - self.cost * (trait - 2.3) ** 2)

    def initial(self, traits):
        return jd.Community(traits, jnp.ones(len(traits)))  # exactly the fixed point


class Alternating(jd.EvolutionaryModel):
    """Two patches that take turns to be good; the trait is the dispersal rate."""

    summer: float = 0.3
    period = 1.0
    trait_bounds = (0.0, 5.0)

    @property
    def jumps(self):
        return (self.summer,)

    def environment(self, t, community):
        return jnp.where(t % 1 < self.summer, jnp.array([3.0, -1.0]), jnp.array([-2.0, 1.0]))

    def growth(self, trait, env):
        return jnp.diag(env) + trait * jnp.array([[-1.0, 1.0], [1.0, -1.0]])

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 2)))


def predator_growth(x, n, cost=0.5):
    return 2 * x * n / (1 + x * n) - (1 - cost + cost * x**2)


def simulated_fitness(mutants, x, k=4.0):
    """The mutants' growth between the last two peaks of the prey, in a long run."""

    def rates(t, z):
        n, p = np.exp(z[:2])
        return [1 - n / k - p * x / (1 + x * n), *predator_growth(np.append(x, mutants), n)]

    def peak(t, z):
        return rates(t, z)[0]

    peak.direction = -1
    run = solve_ivp(rates, (0, 900), np.zeros(2 + len(mutants)), "DOP853", events=peak, rtol=1e-12, atol=1e-12)
    return (run.y_events[0][-1] - run.y_events[0][-2])[2:] / np.diff(run.t_events[0])[-1]


def simulated_gradient(x, h=1e-3):
    below2, below, above, above2 = simulated_fitness(x + h * np.array([-2, -1, 1, 2]), x)
    return (below2 - 8 * below + 8 * above - above2) / (12 * h)


@pytest.fixture(scope="module")
def point():
    (only,) = jd.singular_points(Predator(), n=30)  # the range has cycles, a Hopf point, equilibria and extinction
    return only


def test_the_resident_finds_out_whether_it_cycles():
    assert jd.resident(Predator(k=2.999), 1.0).kind == "equilibrium"
    assert jd.resident(Predator(k=3.001), 1.0).kind == "cycle"
    assert jd.resident(Predator(k=4), 1.0).period == pytest.approx(13.078099, abs=1e-6)


@pytest.mark.parametrize("k", [3.00001, 4, 60])  # just past the Hopf point; troughs below 1e-30
def test_a_residents_own_fitness_is_zero(k):
    assert abs(jd.invasion_fitness(Predator(k=k), 1.0, 1.0)) < 1e-9


def test_fitness_and_gradient_match_a_long_simulation():
    assert jd.invasion_fitness(Predator(), 0.7, 1.0) == pytest.approx(simulated_fitness([0.7], 1.0)[0], rel=1e-8)
    assert jd.selection_gradient(Predator(), 1.0) == pytest.approx(simulated_gradient(1.0), rel=1e-7)


@pytest.mark.slow
def test_the_evidence_matches_a_long_simulation(point):
    x, h = float(point.trait), 1e-3
    assert (point.kind, bool(point.cycling)) == ("css", True)
    assert abs(simulated_gradient(x)) < 1e-7
    assert point.curvature == pytest.approx(simulated_fitness([x - h, x, x + h], x) @ [1, -2, 1] / h**2, rel=1e-5)
    assert point.slope == pytest.approx(central_difference(simulated_gradient, x, h), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-0.05, 0.05])
def test_the_singular_point_wins_a_direct_competition(point, offset):
    traits = float(point.trait) + np.array([0, offset])

    def rates(t, z):
        n, p = np.exp(z[0]), np.exp(z[1:])
        return [1 - n / 4 - p @ (traits / (1 + traits * n)), *predator_growth(traits, n)]

    end = solve_ivp(rates, (0, 6000), [0, -3, 0], "DOP853", rtol=1e-7).y[:, -1]
    assert end[1] - end[2] > np.log(1000)


@pytest.mark.slow
def test_the_seasonal_model():
    best = minimize_scalar(lambda y: -jd.invasion_fitness(Seasonal(), y, []), bounds=(9, 15), options={"xatol": 1e-7})
    np.testing.assert_allclose([best.x, -best.fun], [10.542697, 0.90440923], rtol=1e-6)
    (point,) = jd.singular_points(Seasonal(), n=10)
    assert point.kind == "branching"
    assert point.trait == pytest.approx(15, abs=1e-7)


def test_a_structured_mutant_under_forcing_that_jumps():
    def exact(summer):
        moving = 0.7 * np.array([[-1, 1], [1, -1]])
        year = expm((np.diag([-2, 1]) + moving) * (1 - summer)) @ expm((np.diag([3, -1]) + moving) * summer)
        return np.log(max(np.linalg.eigvals(year).real))

    value, slope = jax.value_and_grad(lambda summer: jd.invasion_fitness(Alternating(summer), 0.7, []))(0.3)
    np.testing.assert_allclose([value, slope], [exact(0.3), central_difference(exact, 0.3)], rtol=1e-8)


def test_cycles_of_a_map_and_chaos():
    resident = jd.resident(Ricker(), 2.2)
    assert (resident.kind, float(resident.period)) == ("cycle", 2)
    assert abs(resident.community.densities[0] - 1) == pytest.approx(0.502941, abs=1e-6)
    with pytest.raises(jd.SolverError, match="neither an equilibrium nor a cycle.*invasion_exponent"):
        jd.resident(Ricker(), 3.0)


@pytest.mark.slow
def test_pip_shows_which_residents_cycle():
    with pytest.warns(UserWarning, match="1 of 5 residents are left blank"):
        result = jd.pip(Ricker(cost=0.01), n=5, bounds=(1.4, 3.0))
    assert list(result.kind) == ["equilibrium", "equilibrium", "cycle", "cycle", "unknown"]
    y, x = result.traits[:, None], result.traits[:4]
    np.testing.assert_allclose(result.fitness[:, :4], 0.01 * (y / x * (x - 2.3) ** 2 - (y - 2.3) ** 2), atol=1e-9)
    assert np.isnan(result.fitness[:, 4]).all()


def test_the_long_run_exponent_in_chaos():
    result = jd.invasion_exponent(Ricker(cost=0.01), 2.3, 3.0, duration=40_000)
    assert 0 < result.stderr < 1e-3
    assert abs(result.value - 0.01 * 2.3 / 3 * 0.7**2) < 3 * result.stderr
    assert jd.invasion_exponent(Ricker(cost=0.6), 2.3, 1.0, throw=False).status == "extinct"  # by 1.4% a generation
    with pytest.raises(ValueError, match="mutant alone"):
        jax.grad(lambda cost: jd.invasion_exponent(Ricker(cost), 2.3, 3.0).value)(0.01)


def test_the_long_run_exponent_agrees_on_a_cycle():
    result = jd.invasion_exponent(Predator(), 0.7, 1.0, duration=40_000)
    assert abs(result.value - jd.invasion_fitness(Predator(), 0.7, 1.0)) < 3 * result.stderr < 3e-3


@pytest.mark.slow
def test_a_batch_mixes_equilibria_and_cycles_under_jit_and_grad():
    def fitness(k):
        return jd.invasion_fitness(Predator(k=k), 0.7, 1.0)

    batched = jax.vmap(jax.value_and_grad(fitness))
    values, slopes = jax.jit(batched)(jnp.array([2.0, 4.0]))
    np.testing.assert_allclose(values, [predator_growth(0.7, 1.0), simulated_fitness([0.7], 1.0)[0]], rtol=1e-8)
    np.testing.assert_allclose(slopes, [0, central_difference(fitness, 4.0, 1e-3)], atol=1e-8)
    assert_ready_for_gpu(batched, jnp.ones(2))


@pytest.mark.slow
def test_a_singular_point_on_a_cycle_has_implicit_derivatives():
    def position(k):
        return jd.singular_points(Predator(k=k), n=30)[0].trait

    assert jax.grad(position)(4.0) == pytest.approx(central_difference(position, 4.0, 1e-2), rel=1e-5)


class TopPredator(jd.EvolutionaryModel):
    """The trait is the top predator's mortality in the food chain, so a mutant's fitness is the difference."""

    b: float = 2.3
    trait_bounds = (0.0, 0.05)

    def growth(self, trait, env):
        return 0.1 * env.others[1] / (1 + 2 * env.others[1]) - trait

    def others_rate(self, community, env):
        return jnp.array(food_chain(self.b, *community.others, community.densities.sum())[:2])

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 8.0), [0.8, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("b", [2.3, 2.385])
def test_residents_that_repeat_after_two_or_four_peaks(b):
    resident = jd.resident(TopPredator(b), 0.01)
    assert resident.period == pytest.approx(simulated_period(food_chain, b, [0.8, 0.2, 8], 2e4), rel=1e-6)
    assert jd.invasion_fitness(TopPredator(b), 0.008, resident) == pytest.approx(0.002, rel=1e-8)


class LakeGrazer(jd.EvolutionaryModel):
    """The grazer of the closed lake, whose trait is its quota of nutrient."""

    trait_bounds = (1.0, 2.0)

    def growth(self, trait, env):
        return (2 * env.others[1] / (1 + env.others[1]) - 0.5) / trait

    def others_rate(self, community, env):
        return ClosedLake().vector_field(0.0, jnp.append(community.others, community.densities.sum()))[:2]

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 0.4), [2.0, 0.5])


@pytest.mark.slow
def test_a_cycling_resident_keeps_the_total_of_its_start():
    def period(quota, nutrient):
        return jd.resident(LakeGrazer(), quota, jd.Community([quota], [0.4], [nutrient, 0.5])).period

    def reduced(quota, nutrient):
        return jd.cycle(ClosedLake(quota, nutrient + 0.5 + 0.4 * quota), [0.5, 0.4]).period

    value, slope = jax.jvp(period, (1.5, 2.5), (1.0, 1.0))
    expected = reduced(1.5, 2.5), central_difference(lambda h: reduced(1.5 + h, 2.5 + h), 0.0)
    np.testing.assert_allclose([value, slope], expected, rtol=1e-6)


class Handling(Predator):
    """Predators that search and handle by turns. They switch so fast that they are a `Predator` to within 1e-6."""

    def growth(self, trait, env):
        catching, finishing = 1e6 * trait * env.others[0], 1e6
        loss = 1 - self.cost + self.cost * trait**2
        return jnp.array([[-catching - loss, finishing + 2], [catching, -finishing - loss]])

    def others_rate(self, community, env):
        return community.others * (1 - community.others / self.k) - community.densities[:, 1].sum()

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 2)), others=[1.5])


@pytest.mark.slow
def test_a_stiff_cycle_of_residents():
    def answers(model, start=None, cycles=True):
        found = jd.resident(model, 1.0, start, cycles=cycles)
        return jnp.stack([found.period, jd.invasion_fitness(model, 0.8, found), jd.selection_gradient(model, found)])

    limit, start = answers(Predator()), jd.Community(1.0, [0.2, 0.3], [2.0])
    np.testing.assert_allclose(answers(Handling()), limit, rtol=1e-5)
    np.testing.assert_allclose(answers(Handling(), start), limit, rtol=1e-5)
    slopes = [jax.jacfwd(lambda k, cls=cls: answers(cls(k=k)))(4.0) for cls in (Handling, Predator)]
    np.testing.assert_allclose(*slopes, rtol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda model: answers(model, cycles="stiff"))(Handling()), limit, rtol=1e-5)
    assert not jax.jit(lambda model: jd.resident(model, 1.0).status.ok)(Handling())
