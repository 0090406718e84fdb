"""Overdispersed counts, and counts per interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxdyn as jd
from jaxdyn.fitting._likelihood.noise import log_probability
from tests.fitting.models import Logistic, logistic, real_file

WEEKS = np.arange(26.0)


class Epidemic(jd.Model):
    beta: float = 1.5
    gamma: float = 0.7
    size: float = 5000.0
    state_names = ("S", "I", "cases")

    def vector_field(self, t, y):
        new = self.beta * y[0] * y[1] / self.size
        return jnp.array([-new, new - self.gamma * y[1], new])


def weekly(beta, gamma, ill):
    def rate(t, y):
        return [-beta * y[0] * y[1] / 5000, (beta * y[0] / 5000 - gamma) * y[1]]

    return -np.diff(solve_ivp(rate, (0, 25), [4990, ill], "DOP853", WEEKS, rtol=1e-12, atol=1e-12).y[0])


def scattered(mean, k, seed):
    return np.random.default_rng(seed).negative_binomial(k, k / (k + mean)).astype(float)


def log_pmf(counts, mean, k):
    return stats.nbinom.logpmf(counts, k, k / (k + mean))


@given(st.integers(0, 10**5), st.floats(-3, 5), st.floats(-3, 5))
def test_the_probability_of_a_count_is_scipys(tally, log_mean, log_k):
    found = log_probability(*jnp.array([[tally], [10**log_mean], [10**-log_k]]))
    assert found[0] == pytest.approx(log_pmf(tally, 10**log_mean, 10**log_k), rel=1e-9, abs=1e-8)


def test_a_huge_k_is_poisson():
    found = log_probability(jnp.array([0.0, 7, 900]), jnp.array([3.0, 5, 1000]), jnp.full(3, 1e-17))
    assert np.asarray(found) == pytest.approx(stats.poisson.logpmf([0, 7, 900], [3, 5, 1000]), abs=1e-10)


def test_weekly_cases_agree_with_scipy():
    cases = scattered(weekly(1.2, 0.6, 10), 8, seed=0)
    data = {"week": WEEKS, "cases": np.append(99, cases)}  # the first value has no interval
    options = {"initial": {"S": 4990, "I": 5}, "free_initial": "I", "increments": ("cases",)}
    result = jd.fit(Epidemic(), data, "beta,gamma", "negative_binomial", progress=False, **options)

    def misfit(z):
        return -log_pmf(cases, weekly(*np.exp(z[:3])), np.exp(z[3])).sum()

    best = optimize.minimize(misfit, np.log([1.2, 0.6, 10, 8]), jac="3-point", tol=1e-7)
    assert result.names == ("beta", "gamma", "initial I", "dispersion cases")
    assert np.array(list(result.estimates.values())) == pytest.approx(np.exp(best.x), rel=2e-4)
    assert result.dispersion["cases"] == result.estimates["dispersion cases"]
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert result.aic == pytest.approx(2 * best.fun + 8, abs=1e-4)
    assert "negative binomial" in str(result) and "increments of cases" in str(result)
    curve = result.predict().cases.sel(band="fit").values
    assert np.isnan(curve[0]) and curve[1:] == pytest.approx(weekly(*np.exp(best.x[:3])), rel=1e-3)


@pytest.mark.slow
def test_the_likelihood_has_a_derivative_in_k():
    counts = scattered(logistic(0.5, 80, 4, WEEKS), 3, seed=1)

    def height(k):
        data = {"time": WEEKS, "n": counts}
        return jd.log_likelihood(Logistic(0.5, 80), data, 4.0, noise="negative_binomial", dispersion=k)

    exact = [log_pmf(counts, logistic(0.5, 80, 4, WEEKS), k).sum() for k in (2 - 1e-5, 2 + 1e-5)]
    assert jax.grad(height)(2.0) == pytest.approx(np.diff(exact)[0] / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_counts_with_no_excess_are_called_poisson():
    data = {"time": WEEKS, "n": np.round(logistic(0.5, 80, 4, WEEKS))}
    with pytest.warns(UserWarning, match="no more than noise='poisson'"):
        result = jd.fit(Logistic(), data, noise="negative_binomial", progress=False)
    assert result.dispersion["n"] > 1e6 and result.estimates["K"] == pytest.approx(80, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:reports varies")
def test_influenza_in_a_boarding_school():
    options = {"initial": {"S": 762, "cases": 0}, "free_initial": "I", "columns": {"I": "reports"}, "progress": False}
    model, path = Epidemic(size=763), real_file("bsflu.csv")
    fits = {noise: jd.fit(model, path, "beta,gamma", noise, **options) for noise in ("poisson", "negative_binomial")}
    found = np.array(list(fits["negative_binomial"].estimates.values()))
    assert found == pytest.approx([1.87051, 0.52522, 1.88722, 16.75], rel=3e-4)
    table = jd.compare_fits(fits)
    assert list(table.index) == ["negative_binomial", "poisson"] and list(table.unknowns) == [4, 3]
    assert table.log_likelihood.values == pytest.approx([-59.371, -68.937], abs=1e-3)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2.5, 3, 4], {"noise": "negative_binomial"}, "not a count at time 1; negative binomial noise needs whole"),
        ([1, 2, 3, 4], {"dispersion": 2}, "which no column has"),
        ([1, 2, 3, 4], {"noise": "negative_binomial", "dispersion": -1}, "dispersion must be positive"),
        ([1, 2, 3, 4], {"increments": "m"}, "increments names 'm'"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        jd.fit(Logistic(), {"time": range(4), "n": values}, **options)
