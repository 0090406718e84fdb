import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxdyn as jd
from tests.evolution.examples import Competition, Seasonal, SoftSelection
from tests.helpers import assert_ready_for_gpu

TS = np.linspace(0, 4, 9)


class Linear(jd.FitnessModel):
    """The selection gradient is J (x - centre)."""

    J: jax.Array = ((-1.0, 0.0), (0.0, -1.0))
    centre: jax.Array = (0.0, 0.0)
    trait_bounds = ((-1.0, -1.0), (1.0, 1.0))

    def fitness(self, mutant, resident):
        return (mutant - resident) @ self.J @ (resident - self.centre)


class Suicide(jd.EvolutionaryModel):
    """Selfishness x is always favoured, until the equilibrium n = 1 + √(1 - x) ends at x = 1."""

    trait_bounds = (0.0, 2.0)

    def growth(self, trait, env):
        n = env.densities.sum()
        mean = env.traits @ env.densities / (n + 1e-300)
        return n * (2 - n) - mean + (trait - mean)

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 2.0))


@given(st.integers(0, 10_000), st.sampled_from([1.0, 1e3, 1e8]))
def test_linear_selection_however_stiff(seed, stiffness):
    a, b, root = np.random.default_rng(seed).normal(size=(3, 2, 2))
    J, C = b - b.T - np.eye(2) - stiffness * np.outer(a[0], a[0]), root @ root.T / 8 + np.eye(2)
    run = jd.evolve(Linear(J=J), [0.3, -0.2], TS, C)
    assert_allclose(run.traits[:, 0], [expm(C @ J * t / 2) @ [0.3, -0.2] for t in TS], atol=2e-6)
    assert run.steps < 400 and run.outcome == "finished" and run.events == []


def test_correlated_traits_rest_where_selection_along_the_bound_vanishes():
    run = jd.evolve(Linear(centre=[1.5, 0.2]), [0, 0], 30 * TS, [[1, 0.8], [0.8, 1]])
    assert run.final[0, 0] == 1 and np.abs(run.traits).max() == 1
    assert_allclose(run.final[0, 1], 0.2, atol=1e-7)


def test_a_trait_leaves_its_bound_when_selection_turns():
    # x0 stays at 1 while x1 = exp(-t/2) is above 1/2, and then has the velocity (x1 - 1/2)/2.
    run = jd.evolve(Linear(J=[[-1, 1], [0, -1]], centre=[0.5, 0.0]), [1, 1], TS, np.eye(2))
    since = np.maximum(TS - 2 * np.log(2), 0)
    assert_allclose(run.traits[:, 0, 0], 0.5 + (0.5 + since / 4) * np.exp(-since / 2), atol=1e-6)


def test_a_repeller_is_left_from_very_near():
    run = jd.evolve(Linear(J=np.eye(2)), [1e-12, 0], 12 * TS, np.eye(2))
    assert_allclose(run.final[0, 0], 1e-12 * np.exp(24), rtol=1e-4)


def test_published_branching():
    run = jd.evolve(Competition(), 0.3, 100 * TS, branching=True, max_morphs=3)
    assert [(event.kind, event.morph, event.new) for event in run.events] == [("branching", 0, 1)]
    assert_allclose(run.survivors, [-0.34098419, 0.34098419], atol=1e-7)
    assert np.isnan(run.traits[0, 1]) and run.traits.shape == (9, 2) and "new morph 1" in repr(run)
    ax = jd.plot.evolutionary_tree(run)
    assert [line.get_ydata()[0] for line in ax.lines[:2]] == [0.3, run.events[0].trait]


def test_invadable_pair_is_reported_and_may_be_invaded():
    run = jd.evolve(Competition(sigma=0.45), 0.3, 1e4 * TS, branching=True, max_morphs=3)
    assert [event.kind for event in run.events] == ["branching", "invadable"]
    assert_allclose([*run.survivors, run.events[1].trait], [-0.34925662, 0.34925662, 0], atol=1e-4)
    run = jd.evolve(Competition(sigma=0.45), 0.3, 1e4 * TS, branching=True, max_morphs=3, invasions=True)
    assert_allclose(np.sort(run.survivors), [-0.35524217, 0, 0.35524217], atol=1e-7)


def test_the_most_morphs():
    run = jd.evolve(Competition(sigma=0.25), 0.3, 100 * TS, branching=True, max_morphs=3)
    assert len(run.survivors) == 3 and run.events[-1].kind == "morph_limit"


def test_morphs_that_cannot_stay_apart():
    def run(traits):
        return jd.evolve(Competition(sigma=1.0), traits, 100 * TS, branching=True, max_morphs=3, throw=False)

    assert run([0.2, 0.2]).status == "identical_morphs"
    assert [(event.kind, event.time, event.morph) for event in run([0.1, 0.6]).events] == [("extinction", 0, 1)]
    for traits, kind in (([-0.3, 0.3], "merger"), ([-0.3, 0.5], "extinction")):
        result = run(traits)
        assert [event.kind for event in result.events] == [kind] and np.sum(np.isnan(result.traits[-1])) == 1
        assert_allclose(result.survivors, [0], atol=1e-7)


def test_two_morphs_against_a_literal_script():
    def velocity(t, x):
        overlap = np.exp(-((x[:, None] - x) ** 2) / 0.5)
        n = np.linalg.solve(overlap, 1 - x**2)
        return 0.7 * n / 2 * (-2 * x + (overlap * (x[:, None] - x) / 0.25) @ n)

    run = jd.evolve(Competition(), [-0.1, 0.6], TS, 0.7, branching=True, max_morphs=3)
    assert_allclose(
        run.traits.T, solve_ivp(velocity, (0, 4), [-0.1, 0.6], t_eval=TS, rtol=1e-11, atol=1e-12).y, atol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [1.0, 0.0]}, "increasing"),
        ({"traits": 4.0}, "outside the bounds"),
        ({"covariance": -1}, "semi-definite"),
        ({"until": 3.0}, "function of the traits"),
        ({"invasions": True}, "needs branching"),
        ({"max_morphs": 0}, "whole number"),
        ({"branching": True}, "cannot branch"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jd.evolve(SoftSelection(), **({"traits": 0.5, "ts": TS} | options))


def test_branching_is_not_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda x: jd.evolve(Competition(), x, TS, branching=True))(0.3)


@pytest.mark.slow
def test_evolutionary_suicide_is_an_event():
    run = jd.evolve(Suicide(), 0.0, TS, cycles=False)
    assert run.status.ok and run.outcome == "resident_lost" and run.events[-1].kind == "resident_lost"
    assert_allclose([run.reached, run.final[0]], [4 * (1 - np.log(2)), 1], atol=1e-5)
    assert list(np.isnan(run.traits[:, 0])) == list(run.reached < TS)


def _exact(x, optimum, variance, t):
    """One competitor: dz/dt = -variance z (1 - z²), for z = x - optimum."""
    z = x - optimum
    return optimum + z / jnp.sqrt(z**2 + (1 - z**2) * jnp.exp(2 * variance * t))


@pytest.mark.slow
def test_batched_derivatives_also_at_rest():
    def position(values):
        x, optimum, variance, t = values
        return jd.evolve(Competition(optimum=optimum), x, jnp.array([0, t, 5]), variance, cycles=False).traits[1, 0]

    cases = jnp.array([[0.6, 0.1, 0.8, 1.3], [0.1, 0.1, 1.0, 2.0], [3.0, 0.0, 1.0, 1.0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(position)))(cases)
    expected = jax.vmap(jax.value_and_grad(lambda case: _exact(*case)))(cases[:2])
    assert_allclose(values[:2], expected[0], atol=1e-7)
    assert_allclose(gradients[:2], expected[1], atol=2e-5)
    assert np.isnan(values[2]) and np.all(np.isnan(gradients[2]))
    assert_ready_for_gpu(jax.vmap(position), cases)


@pytest.mark.slow
def test_second_derivative_of_a_stopping_time():
    def arrival(x):  # the gradient is -x, so this is 2 log(x / 0.25)
        return jd.evolve(SoftSelection(), x, TS, until=lambda trait: 0.25 - trait).reached

    assert_allclose(jax.jacfwd(lambda x: jnp.array(jax.value_and_grad(arrival)(x)))(0.8), [2.5, -3.125], rtol=1e-4)


@pytest.mark.slow
def test_branching_in_a_seasonal_environment():
    run = jd.evolve(Seasonal(), 14.0, [0.0, 1e5], branching=True, max_morphs=2, split=0.02, tol=1e-5)
    assert run.events[0].kind == "branching" and abs(run.events[0].trait - 15) < 0.02
    assert_allclose(run.survivors, [12.3114, 17.6885], atol=2e-4)
