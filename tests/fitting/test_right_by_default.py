"""Intervals, forecasts and searches, in cases where the simple method is wrong."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdyn as jd
from tests.fitting.models import real_file

TS = np.arange(10.0)
LOGS = 2 + np.random.default_rng(3).normal(0, 0.3, 10) + 0.01 * TS
CENSUS = {"time": TS, "n": np.exp(LOGS)}
LINE = stats.linregress(TS, LOGS)


class Growth(jd.Model):
    mu: float = 0.02
    state_names = ("n",)

    def vector_field(self, t, n):
        return self.mu * n


@pytest.mark.parametrize("guess", [0.5, 1e-3, -0.02])
def test_the_interval_of_a_rate_of_either_sign_is_that_of_a_regression(guess):
    result = jd.fit(Growth(guess), CENSUS, bounds={"mu": (None, None)}, progress=False)
    exact = stats.t.interval(0.95, 8, LINE.slope, LINE.stderr)
    assert exact[0] < 0 < exact[1]
    np.testing.assert_allclose(result.intervals["mu"], exact, rtol=1e-4)
    np.testing.assert_allclose(result.profile("mu", progress=False).interval, exact, rtol=3e-3)


def test_a_derived_interval_follows_a_curved_function():
    result = jd.fit(Growth(), CENSUS, bounds={"mu": (None, None)}, progress=False)
    low, high = stats.t.interval(0.95, 8, LINE.slope, LINE.stderr)
    found = result.derived(lambda model: jnp.exp(jnp.array([30, -30]) * model.mu))
    np.testing.assert_allclose(found.interval, np.exp(30 * np.array([[low, -high], [high, -low]])), rtol=1e-3)
    assert np.isnan(result.derived(lambda model: jnp.sqrt(model.mu - LINE.slope + 1e-3)).interval).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data cannot separate")
def test_a_profile_with_a_flat_top():
    class BirthDeath(jd.Model):
        b: float = 1.0
        d: float = 0.5
        state_names = ("n",)

        def vector_field(self, t, n):
            return (self.b - self.d) * n

    result = jd.fit(BirthDeath(), CENSUS, bounds={"d": (0.3, 2)}, progress=False)
    # The fit has 8 degrees of freedom, as only b - d and the initial state count.
    exact = np.add(stats.t.interval(0.95, 8, LINE.slope, LINE.stderr), [0.3, 2])
    np.testing.assert_allclose(result.profile("b", progress=False).interval, exact, atol=1e-3)


def test_a_whole_number_is_not_passed_over():
    class Logistic(jd.Model):
        r: float = 1.0
        K: int = 100
        copies: int = 1
        seed: int = 0
        state_names = ("n",)

        def vector_field(self, t, n):
            return jnp.ones(self.copies).mean() * self.r * n * (1 - n / self.K)

    class Capped(Logistic):
        K: float = 100.0

    with pytest.raises(ValueError, match="Logistic.K is annotated int.*`K: float`.*free="):
        jd.fit(Logistic(), CENSUS)
    for model, options in ((Logistic(), {"free": "r"}), (Capped(), {})):
        with pytest.raises(ValueError, match="max_steps"):  # which is checked next
            jd.fit(model, CENSUS, max_steps=-1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("hill", [0.7, 1.6])
def test_a_dose_and_an_age_of_zero_under_free_powers(hill):
    class Kill(jd.Model):
        ec50: float = 1.0
        hill: float = 1.0
        scale: float = 2.0
        shape: float = 0.5
        dose: float = 0.0
        state_names = ("n",)

        def vector_field(self, t, n):
            return -((self.dose / self.ec50) ** self.hill + (t / self.scale) ** self.shape) * n

    doses, ts = np.array([0, 0.25, 1, 2]), np.linspace(0, 3, 7)

    def logs(ec50, hill, scale, shape):
        return -((doses[:, None] / ec50) ** hill) * ts - scale * (ts / scale) ** (shape + 1) / (shape + 1)

    seen = logs(1.5, hill, 2.5, 0.8) + np.random.default_rng(0).normal(0, 0.02, (4, 7)) * (ts > 0)
    tables = [{"time": ts, "n": np.exp(row)} for row in seen]
    options = {"known": {"dose": list(doses)}, "initial": [1.0], "free_initial": False, "sigma": 0.02}
    result = jd.fit(Kill(), tables, progress=False, **options)
    best, covariance = optimize.curve_fit(
        lambda _, *p: logs(*p).ravel(), None, seen.ravel(), [1, 1, 2, 0.5], np.full(28, 0.02), absolute_sigma=True
    )
    np.testing.assert_allclose(list(result.estimates.values()), best, rtol=1e-4)
    np.testing.assert_allclose(list(result.stderr.values()), np.sqrt(np.diag(covariance)), rtol=0.02)


class Accruing(jd.Model):
    rate: float = 0.2
    state_names = ("n", "cases")

    def vector_field(self, t, y):
        return jnp.array([self.rate * y[0], y[0]])


def long_table(case_weeks, cases):
    weeks = np.arange(9.0)
    numbers = pd.DataFrame({"week": weeks, "what": "n", "count": np.round(10 * np.exp(0.2 * weeks))})
    table = pd.concat([numbers, pd.DataFrame({"week": case_weeks, "what": "cases", "count": cases})])
    exact = stats.poisson.logpmf(numbers["count"], 10 * np.exp(0.2 * weeks))
    return jd.read_series(table, names="what", values="count"), exact.sum()


@pytest.mark.parametrize(
    ("weeks", "cases"),
    [([0, 2, 4, 6, 8], [np.nan, 25, 35, 60, 80]), ([1, 3, 4, 7, 8], [9, 30, np.nan, 90, 45])],
)
def test_increments_count_from_their_own_last_row(weeks, cases):
    data, others = long_table(weeks, cases)
    exact = others + np.nansum(stats.poisson.logpmf(cases[1:], np.diff(50 * np.exp(0.2 * np.array(weeks)))))
    found = jd.log_likelihood(Accruing(), data, [10, 0], noise="poisson", increments="cases")
    assert found == pytest.approx(exact, abs=1e-5)


def test_increments_whose_intervals_are_unclear_are_refused():
    data, _ = long_table([0, 2, 4, 6, 8], [np.nan, 25, 35, 60, 80])
    options = {"noise": "poisson", "increments": "cases"}
    with pytest.raises(ValueError, match="follows a gap.*long table"):
        jd.log_likelihood(Accruing(), data.reset_coords(drop=True).to_dataframe(), [10, 0], **options)
    with pytest.raises(ValueError, match="a row at every time"):
        jd.log_likelihood(Accruing(), data, [10, 0], process_noise=0.1, **options)


@pytest.mark.slow
def test_fitted_increments_are_shown_over_their_own_intervals():
    data, _ = long_table([0, 2, 4, 6, 8], [np.nan, 25, 35, 60, 80])
    result = jd.fit(Accruing(), data, noise="poisson", increments="cases", progress=False)
    rate, first = result.model.rate, result.estimates["initial n"]
    curve = result.predict().cases.sel(band="fit").dropna("time")
    assert curve.time.values.tolist() == [2, 4, 6, 8]
    np.testing.assert_allclose(curve, np.diff(first / rate * np.exp(rate * np.arange(0, 9, 2))), rtol=1e-6)


@pytest.mark.slow
def test_a_forecast_of_chaos_stays_on_its_attractor():
    class Ricker(jd.Model):
        r: float = 2.5
        K: float = 1.2
        discrete = True
        state_names = ("n",)

        def step(self, t, n):
            return n * jnp.exp(self.r * (1 - n / self.K))

    def paths(n, steps, r, K, sigma):
        shocks = np.exp(sigma * random.normal(size=(steps, *np.shape(n))))
        return [n := n * np.exp(r * (1 - n / K)) * shock for shock in shocks]

    random = np.random.default_rng(1)
    ns = paths(0.5, 200, 2.8, 1.0, 0.1)
    result = jd.fit(Ricker(), {"time": range(200), "n": ns}, process_noise=True, sigma=0, progress=False)
    _, lower, upper = result.predict([200, 203, 215]).n.values
    fitted = map(float, (result.model.r, result.model.K, result.process_sigma["n"]))
    future = np.array(paths(np.full(20_000, ns[-1]), 16, *fitted))[[0, 3, 15]].T
    np.testing.assert_allclose([np.mean(future < lower, axis=0), np.mean(future > upper, axis=0)], 0.025, atol=0.012)


class Grazing(jd.Model):
    r: float = 2.0
    K: float = 300.0
    a: float = 0.05
    h: float = 0.1
    e: float = 0.5
    m: float = 1.0
    state_names = ("paramecium", "didinium")

    def vector_field(self, t, y):
        eaten = self.a * y[0] * y[1] / (1 + self.a * self.h * y[0])
        return jnp.array([self.r * y[0] * (1 - y[0] / self.K) - eaten, self.e * eaten - self.m * y[1]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_search_finds_the_cycle_that_starts_at_another_phase():
    result = jd.fit(Grazing(), real_file("VeilleuxMS_fig11a.csv"), progress=False)
    assert result.log_likelihood > -694  # SciPy's least_squares, from many starts, reaches -693.55
    assert "; 0 of" not in str(result)
