from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxdyn as jd
from tests.helpers import assert_ready_for_gpu

TS = np.linspace(0, 5, 6)


class Logistic(jd.Model):
    r: float = jd.parameter(1.0, above=0)

    def vector_field(self, t, y):
        return self.r * y * (1 - y)


def logistic(r, y0, t):
    return y0 / (y0 + (1 - y0) * jnp.exp(-r * t))


class Rule(jd.Model):
    rule: Callable

    def vector_field(self, t, y):
        return self.rule(t, y)


class Tracking(jd.Model):
    """Stiff for a large rate. From 1 the solution is cos(t) + a (1 - exp(-rate t))."""

    rate: float = 1e6
    a: float = 0.0

    def vector_field(self, t, y):
        return -self.rate * (y - jnp.cos(t) - self.a) - jnp.sin(t)


class Ricker(jd.Model):
    r: float = 2.2
    discrete = True

    def step(self, t, y):
        return y * jnp.exp(self.r * (1 - y))


class Season(jd.Model):
    opens: float = 3.0
    period = 10.0

    @property
    def jumps(self):
        return (self.opens, 3.001)

    def vector_field(self, t, y):
        return jnp.where((t % 10 >= self.opens) & (t % 10 < 3.001), 500.0, 0.0) * y


@given(st.floats(0.1, 5), st.floats(-40, 0.5))
def test_logistic_growth_from_any_density(r, exponent):
    result = jd.simulate(Logistic(r), 10**exponent, TS)
    np.testing.assert_allclose(result.ys, logistic(r, 10**exponent, TS), rtol=1e-7)


@pytest.mark.slow
def test_derivatives_in_both_modes_and_to_second_order():
    def final(p):
        return jd.simulate(Logistic(p[0]), p[1], jnp.array([0, 1, p[2]]), solver="explicit").final

    p = jnp.array([0.7, 0.1, 3.0])
    for derivative in (jax.jacfwd, jax.grad, jax.hessian):
        np.testing.assert_allclose(derivative(final)(p), derivative(lambda p: logistic(*p))(p), rtol=1e-6)
    for resting in (0.0, 1.0):
        p = p.at[1].set(resting)
        np.testing.assert_allclose(jax.grad(final)(p), jax.grad(lambda p: logistic(*p))(p), rtol=1e-5, atol=1e-12)


def test_a_stiff_system_needs_no_option():
    result = jd.simulate(Tracking(), 1.0, TS)
    assert result.stiff and result.steps < 2000
    np.testing.assert_allclose(result.ys, np.cos(TS), atol=1e-7)
    with pytest.raises(jd.SolverError, match=r"At t = 0\.00.*stiffness is the likely cause"):
        jd.simulate(Tracking(), 1.0, TS, solver="explicit", max_steps=500)


@pytest.mark.slow
def test_a_batch_of_gradients_with_stiff_mild_and_failed_elements():
    def final(a, rate):
        result = jd.simulate(Tracking(rate, a), 1.0, TS)
        return result.final, result

    rates = jnp.array([0.3, 1e6, -1e3])
    slopes, results = jax.jit(jax.vmap(jax.grad(final, has_aux=True), (None, 0)))(0.5, rates)
    np.testing.assert_allclose(slopes, [1 - np.exp(-1.5), 1, np.nan], rtol=1e-6)
    assert list(results.status.name) == ["ok", "ok", "blow_up"]
    assert list(results.stiff[:2]) == [False, True]
    assert np.isnan(results[2].ys).all() and "1 of 3" in repr(results)


@pytest.mark.slow
def test_second_derivatives_through_the_implicit_method():
    def final(r):
        return jd.simulate(Logistic(r), 0.1, TS, solver="implicit").final

    exact = float(jax.hessian(logistic)(0.7, 0.1, 5.0))
    assert jax.hessian(final)(0.7) == pytest.approx(exact, rel=1e-6)
    assert jax.grad(jax.grad(final))(0.7) == pytest.approx(exact, rel=1e-6)


def test_robertson_kinetics():
    def rates(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    result = jd.simulate(Rule(rates), [1, 0, 0], [0, 40, 1e5])
    np.testing.assert_allclose(result.ys[1], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "implicit"])
def test_deep_troughs_are_accurate_and_zero_stays_zero(solver):
    def rates(t, y):
        return y * jnp.array([1 - y[1] - 50 * y[2], y[0] - 1, 3 * y[0]])

    ts = np.linspace(0, 90, 31)
    ys = jd.simulate(Rule(rates), [80, 1, 0], ts, solver=solver).ys
    logs = solve_ivp(
        lambda t, u: [1 - np.exp(u[1]), np.exp(u[0]) - 1],
        (0, 90),
        [np.log(80), 0],
        "DOP853",
        ts,
        rtol=1e-12,
        atol=1e-12,
    )
    assert ys[:, 0].min() < 1e-30 and np.all(ys[:, 2] == 0)
    np.testing.assert_allclose(ys[:, :2], np.exp(logs.y.T), rtol=1e-4)


def test_stages_that_vanish_only_together_are_densities():
    model = Rule(lambda t, y: [y[1] - 3 * y[0], y[0] - 3 * y[1]])
    np.testing.assert_allclose(jd.simulate(model, [2, 0], [0, 40]).final, np.exp(-80.0), rtol=1e-6)
    np.testing.assert_array_equal(jd.simulate(model, [2, 0], [0, 400]).final, 0)


def test_a_trait_that_decays_into_rounding_noise_does_not_stall():
    model = Rule(lambda t, z: jnp.exp(-((z - 1) ** 2)) - jnp.exp(-((z + 1) ** 2)) - 3 * z)
    result = jd.simulate(model, 0.5, [0, 100])
    assert result.steps < 500 and abs(result.final) < 1e-9


def test_discrete_time():
    result = jd.simulate(Ricker(), 0.3, [0, 1, 1, 500, 501])
    np.testing.assert_allclose(result.ys[1:3], 0.3 * np.exp(2.2 * 0.7))
    np.testing.assert_allclose(np.sort(result.ys[3:]), [0.497059, 1.502941], atol=1e-6)
    slope = jax.grad(lambda y: jd.simulate(Ricker(), y, [0, 2]).final)(result.final)
    assert slope == pytest.approx(0.21573, abs=1e-5)
    with pytest.raises(ValueError, match="whole numbers"):
        jd.simulate(Ricker(), 0.3, [0, 0.5])


def test_a_short_season_is_not_stepped_over():
    class Pulse(jd.Model):
        period = 365.0

        def vector_field(self, t, y):
            return jnp.exp(-(((t % 365 - 200) / 2) ** 2))

    assert jd.simulate(Pulse(), 0.0, [0, 3650]).final == pytest.approx(20 * np.sqrt(np.pi), rel=1e-6)


def test_jumps_are_met_exactly_and_can_move():
    def growth(opens):
        return jnp.log(jd.simulate(Season(opens), 1.0, [0, 3, 13, 30], solver="explicit").final)

    np.testing.assert_allclose(jax.value_and_grad(growth)(3.0), (1.5, -1500), rtol=1e-7)


def test_pytree_states_print_and_plot():
    model = Rule(lambda t, y: {"$n": -y["$n"], "p": jnp.ones(2)})
    result = jd.simulate(model, {"$n": 1, "p": [0, 1]}, TS)
    np.testing.assert_allclose(result.ys["p"], TS[:, None] + np.arange(2), atol=1e-12)
    assert "p[1]" in repr(result) and "6 times from 0 to 5" in repr(result)
    ax = jd.plot.trajectory(result)
    assert [line.get_label() for line in ax.lines] == [r"\$n", "p[0]", "p[1]"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-TS), rtol=1e-7)
    with pytest.raises(ValueError, match="Did you mean"):
        jd.plot.trajectory(result, states="p0")


def test_a_value_that_the_model_closes_over_has_a_derivative():
    slope = jax.grad(lambda r: jd.simulate(Rule(lambda t, y: r * y), 1.0, [0, 2]).final)(0.5)
    assert slope == pytest.approx(2 * np.e, rel=1e-7)


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)])
def test_a_diffrax_solver(solver):
    np.testing.assert_allclose(jd.simulate(Logistic(), 0.1, TS, solver=solver).ys, logistic(1, 0.1, TS), rtol=1e-6)


def test_failures_say_when_and_why():
    with pytest.raises(jd.SolverError, match=r"At t = 2: .*blew up.*stiffness is not"):
        jd.simulate(Rule(lambda t, y: y**2), 0.5, TS)
    with pytest.raises(jd.SolverError, match=r"At t = 3: .*NaN"):
        jd.simulate(Rule(lambda t, y: jnp.sqrt(3 - t)), 0.5, TS)
    result = jd.simulate(Logistic(), 0.1, TS, max_steps=3, throw=False)
    assert result.status == "step_budget" and np.isnan(result.ys).all() and 0 < result.reached < 5


def test_traced_bad_input_fails_alone():
    run = jax.vmap(lambda r, y0, ts: jd.simulate(Logistic(r), y0, ts))
    results = run(jnp.array([1.0, -1, 1, 1]), jnp.array([0.1, 0.1, np.nan, 0.1]), jnp.array([TS, TS, TS, -TS]))
    assert list(results.status.name) == ["ok", "invalid_parameters", "invalid_input", "invalid_input"]
    np.testing.assert_allclose(results.ys[0], logistic(1, 0.1, TS), rtol=1e-7)
    assert np.isnan(results.ys[1:]).all()


@pytest.mark.parametrize(
    "options", [{"ts": 5}, {"ts": [1, 0]}, {"rtol": 0}, {"atol": -1}, {"max_steps": 0}, {"solver": diffrax.Euler()}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jd.simulate(Logistic(), 0.1, **{"ts": TS} | options)


@pytest.mark.slow
def test_ready_for_a_gpu():
    final = jax.value_and_grad(lambda opens, ts: jd.simulate(Season(opens), 1.0, ts).final)
    assert_ready_for_gpu(jax.vmap(final, (0, None)), jnp.ones(2), TS)
