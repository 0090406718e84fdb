"""Stopping conditions, pulses that coincide, and the failures of diffrax's own parts."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn._jax.equations.conditions import level_of
from jaxdyn._solve.bracket import first_positive
from tests.dynamics.test_simulate import Logistic, Rule


class Quota(jd.Model):
    rate: float = 2.0

    def vector_field(self, t, n):
        return -self.rate * jnp.array([1.0, 0.5])


def time_of_collapse(rate, until):
    return jd.simulate(Quota(rate), [1000.0, 1000.0], [0, 2000], until=until, solver="explicit").reached


@pytest.mark.parametrize(
    ("until", "slope"),
    [
        (lambda t, n: jnp.any(n <= 100) & ~(t < 5), -225),
        pytest.param(lambda t, n: jnp.maximum(100 - n[0], 0), -225, marks=pytest.mark.slow),
        (lambda t, n: 1.0 * (n[0] < 100), np.nan),
    ],
)
def test_a_boolean_or_clipped_condition_stops_where_it_turns(until, slope):
    found = jax.jvp(lambda rate: time_of_collapse(rate, until), (2.0,), (1.0,))
    np.testing.assert_allclose(found, [450, slope], rtol=1e-10)  # 900 / rate


@pytest.mark.slow
def test_a_boolean_condition_in_reverse_mode_and_in_evolve():
    assert jax.grad(time_of_collapse)(2.0, lambda t, n: n[0] < 100) == pytest.approx(-225)

    class Slope(jd.FitnessModel):
        trait_bounds = (0.0, 10.0)

        def fitness(self, mutant, resident):
            return mutant - resident

    np.testing.assert_allclose(jd.evolve(Slope(), 1.0, [0, 100], until=lambda x: x > 4).final, 4, rtol=1e-9)


@jax.jit
def events(root):
    levels = [lambda x: x - root, lambda x: jnp.maximum(jnp.expm1(x - root), 0), lambda x: 1.0 * (x > root)]
    return [first_positive(level, jnp.array(0.0), jnp.array(1.0)) for level in levels]


@given(st.one_of(st.floats(0.001, 0.999), st.sampled_from([0.0, 0.25, 0.5])))
def test_an_event_is_found_whatever_the_level_does_before_it(root):
    np.testing.assert_allclose([event.time for event in events(root)], root, atol=1e-14)
    assert [bool(event.smooth) for event in events(root)] == [True, True, False]


def condition(x):
    return jnp.all(jnp.stack([x[0] >= 1, x[1] < 2])) | jnp.logical_and(x[2] > 0, jnp.isfinite(x[0])) | (x[1] == 3)


@given(st.lists(st.sampled_from([-1.0, 0.0, 1.0, 2.0, 3.0, np.nan, np.inf]), min_size=3, max_size=3))
def test_a_level_is_positive_exactly_where_its_condition_holds(x):
    assert (level_of(condition, jnp.array(x)) > 0) == condition(jnp.array(x))


def test_an_entry_of_nan_does_not_hide_the_level_of_the_others():
    found = jax.value_and_grad(lambda x: level_of(lambda: jnp.any(jnp.array([np.nan, x]) > 4)))(4.5)
    assert found == (0.5, 1)


class Stocked(jd.Model):
    days: jax.Array
    size: float = 10.0

    def vector_field(self, t, n):
        return -0.1 * n

    @jd.pulse(at="days")
    def release(self, t, n):
        return n + self.size

    @jd.pulse(at=(0.3, 0.1 + 0.2, 0.3))
    def gift(self, t, n):
        return n + 1


def stock(days, size=10.0):
    return jd.simulate(Stocked(days, size), 0.0, [0.25, 5], solver="explicit", throw=False)


@pytest.mark.parametrize("count", [10, 100])  # a long list is searched, and a short one is not
@given(seed=st.integers(0, 1000))
def test_a_time_that_is_listed_again_acts_again(count, seed):
    random = np.random.default_rng(seed)
    days = random.permutation(np.repeat(random.permutation(600)[:count] / 100, random.integers(1, 9, count))[:count])
    acting = days[(days > 0.25) & (days <= 5)]
    assert stock(days).final == pytest.approx(10 * np.exp(0.1 * (acting - 5)).sum() + 3 * np.exp(-0.47), rel=1e-7)
    assert stock(np.ones(count)).status == "invalid_parameters"


@pytest.mark.slow
def test_pulses_at_one_time_have_a_gradient():
    slope = jax.grad(lambda size: stock(np.array([1.0, 2.0, 1.0]), size).final)(10.0)
    assert slope == pytest.approx(2 * np.exp(-0.4) + np.exp(-0.3))


class Spring(jd.Model):
    speed: float
    jumps = (1.0, 1.0001)  # the step between them is far below the controller's least

    def vector_field(self, t, y):
        return self.speed * jnp.array([y[1], -y[0]])


def test_a_controller_that_gives_up_fails_the_run():
    controller = diffrax.PIDController(1e-8, 1e-10, dtmin=0.01, force_dtmin=False)
    options = {"stepsize_controller": controller, "dt": 0.05, "solver": "explicit"}
    runs = jax.vmap(lambda speed: jd.simulate(Spring(speed), [1.0, 0.0], [0, 10], **options))(jnp.array([1.0, 200.0]))
    assert runs.status.name.tolist() == ["ok", "controller_failed"]
    np.testing.assert_allclose(runs.final[:, 0], [np.cos(10), np.nan], rtol=1e-6)


@pytest.mark.slow
def test_a_failure_under_backsolve_spoils_one_gradient_alone():
    def final(a, **backward):
        adjoint = diffrax.BacksolveAdjoint(**backward)
        model = Rule(lambda t, y: y**2)
        return jd.simulate(model, a, [0, 0.5, 1], adjoint=adjoint, solver="explicit", max_steps=2000).final

    # The solution is a / (1 - a t), which blows up for the second. In the last call only the backward solve fails.
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(jnp.array([0.5, 2.0])), [4, np.nan], rtol=1e-6)
    assert np.isnan(jax.grad(final)(0.9, max_steps=2))


@pytest.mark.parametrize(
    "solver", [diffrax.KenCarp4(), diffrax.SemiImplicitEuler(), diffrax.HalfSolver(diffrax.ShARK())]
)
def test_a_solver_of_several_terms_is_refused(solver):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} needs equations that are split"):
        jd.simulate(Logistic(), 0.1, [0, 3], solver=solver, dt=0.01)


@pytest.mark.parametrize("power, start", [(0.5, 1.0), (0.75, 1e6), (0.2, 1e-3)])
def test_a_store_that_empties_rests_at_zero(power, start):
    empty = start ** (1 - power) / (1 - power)
    run = jd.simulate(Rule(lambda t, h: -(h**power)), start, [0, empty / 2, 2 * empty])
    np.testing.assert_allclose(run.ys, [start, start * 0.5 ** (1 / (1 - power)), 0], rtol=1e-5)


def test_ratio_dependent_predation_collapses_to_rest():
    def rate(t, y):
        eaten = 2 * y[0] * y[1] / (y[0] + y[1])
        return jnp.array([y[0] * (1 - y[0]) - eaten, 0.8 * eaten - 0.5 * y[1]])

    run = jd.simulate(Rule(rate), [0.5, 0.3], [0, 200, 300, 3000])
    np.testing.assert_allclose(np.log(run.ys[2] / run.ys[1]), [-100, -50], rtol=1e-6)  # the rates where prey are scarce
    assert np.all(run.final == 0)
    assert jd.simulate(Rule(rate), [0.0, 0.0], [0, 1], throw=False).status.name == "non_finite"
