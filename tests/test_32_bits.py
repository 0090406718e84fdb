"""In 32 bits an answer is right to that precision, or it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import jaxdyn as jd
from jaxdyn.models import crypsis

JULIAN_DAY = 2460000.5


class Logistic(jd.Model):
    r: float = 1.0
    K: float = 6.0
    state_names = ("n",)

    def vector_field(self, t, y):
        return self.r * y * (1 - y / self.K)


def logistic(t, r, K, n0):
    return K / (1 + (K / n0 - 1) * np.exp(-r * t))


@pytest.mark.parametrize("noise", ["lognormal", "normal"])
@pytest.mark.parametrize("sigma", [1e-2, 1e-3])
def test_the_errors_of_a_fit_are_those_of_least_squares(noise, sigma):
    link, inverse = (np.log, np.exp) if noise == "lognormal" else (np.asarray, np.asarray)
    t = np.arange(15.0)
    y = link(logistic(t, 0.7, 8, 1)) + np.random.default_rng(0).normal(0, sigma, 15)
    best, covariance = curve_fit(lambda *args: link(logistic(*args)), t, y, [0.7, 8, 1])
    with jax.enable_x64(False):
        fit = jd.fit(Logistic(), pd.DataFrame({"time": t, "n": inverse(y)}), free=("r", "K"), noise=noise)
        found = [float(fit.stderr["r"]), float(fit.stderr["K"]), float(fit.sigma["n"])]
    right = [*np.diag(covariance)[:2] ** 0.5, np.sqrt(np.mean((y - link(logistic(t, *best))) ** 2))]
    np.testing.assert_allclose(found, right, rtol=0.02)


@pytest.mark.parametrize("k", [None, 3.0, 1e4])
def test_the_likelihood_of_large_counts(k):
    t, size = np.arange(15.0), 1e6
    mean = logistic(t, 1, size, size / 8)
    law = stats.poisson(mean) if k is None else stats.nbinom(k, k / (k + mean))
    counts = law.rvs(random_state=0)
    noise = {"noise": "poisson"} if k is None else {"noise": "negative_binomial", "dispersion": k}
    with jax.enable_x64(False):
        found = jd.log_likelihood(Logistic(K=size), pd.DataFrame({"time": t, "n": counts}), [size / 8], **noise)
    assert float(found) == pytest.approx(law.logpmf(counts).sum(), abs=0.15)


class PredatorPrey(jd.Model):
    r: float = 1.05
    m: float = 0.75
    state_names = ("prey", "predator")

    def vector_field(self, t, y):
        return y * jnp.array([self.r - y[1], y[0] - self.m])


def test_a_fit_over_several_cycles_is_that_of_64_bits():
    t = np.linspace(0, 30, 41)
    ys = solve_ivp(lambda t, y: y * [1 - y[1], y[0] - 0.8], (0, 30), [2, 0.5], t_eval=t, rtol=1e-10, atol=1e-12).y
    ys = ys * np.exp(np.random.default_rng(0).normal(0, 0.005, ys.shape))

    def summary():
        fit = jd.fit(PredatorPrey(), pd.DataFrame({"time": t, "prey": ys[0], "predator": ys[1]}), free=("r", "m"))
        return np.array([[fit.model.r, fit.model.m], [fit.stderr["r"], fit.stderr["m"]]], float)

    estimates, errors = summary()
    with jax.enable_x64(False):
        found = summary()
    np.testing.assert_allclose((found[0] - estimates) / errors, 0, atol=0.1)
    np.testing.assert_allclose(found[1], errors, rtol=0.01)


@pytest.mark.parametrize(
    "ts",
    [
        JULIAN_DAY + np.array([0, 0.1, 0.2, 0.3]),
        JULIAN_DAY + np.array([0, 0.6, 1.3]),  # still distinct, but moved
        np.array([0, 1e4, 1e4 + 1e-4]),
    ],
)
def test_times_that_rounding_would_distort_are_refused(ts):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="ts cannot be held in 32 bits"):
            jd.simulate(Logistic(), [1.0], ts)
        with pytest.raises(ValueError, match="times cannot be held in 32 bits"):
            jd.log_likelihood(Logistic(), pd.DataFrame({"time": ts, "n": 1.0}), [1.0])


@pytest.mark.parametrize(
    "ts",
    [JULIAN_DAY + np.arange(4), 2020 + np.arange(4) / 12, np.array([0.3, 0.1 + 0.2, 1, 2]), np.geomspace(1e-9, 5, 4)],
)
def test_times_that_fit_are_used(ts):
    with jax.enable_x64(False):
        found = np.asarray(jd.simulate(Logistic(), [1.0], ts).ys)[:, 0]
    np.testing.assert_allclose(found, logistic(ts - ts[0], 1, 6, 1), rtol=1e-3)


def test_each_cell_of_a_map_is_that_of_64_bits_or_fails():
    def outcomes():
        axes = {"a_max": np.geomspace(0.03, 1, 32), "m": np.linspace(0.02, 0.2, 32)}
        return jd.sweep(lambda model: {"outcome": crypsis.outcome(model)}, crypsis.NoChoice(), axes, progress=False)

    right = outcomes()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="32-bit"):
        found = outcomes()
    solved = found.status.values == 0
    assert not right.status.values.any() and solved.mean() > 0.85
    np.testing.assert_array_equal(found.outcome.values[solved], right.outcome.values[solved])
    assert set(jd.Status(found.status.values[~solved]).name) <= {"kind_undecided", "neutral_resident"}
