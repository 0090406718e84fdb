"""Fits to experiments as they are run: forced, dated, begun from known states, and guessed in the wrong units."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import jaxdyn as jd
from tests.fitting.models import Logistic, logistic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = np.arange(0, 1100, 100.0)
ERRORS = np.random.default_rng(0).normal(0, 0.05, len(DAYS))


class Growth(jd.Model):
    r: float = 1e-3
    cull: float = 0.5
    state_names = ("n",)


class Switched(Growth):
    def vector_field(self, t, y):
        return (self.r - jnp.where((t % 365 >= 230) & (t % 365 < 231), self.cull, 0.0)) * y


KNOTS = (np.array([[229.5, 230.0, 230.5]]) + [[0], [365], [730]]).ravel()


class Interpolated(Growth):
    def vector_field(self, t, y):
        return (self.r - self.cull * jnp.interp(t, KNOTS, np.tile([0.0, 2.0, 0.0], 3))) * y


class Forced(Growth):
    effort: jd.Forcing = jd.Forcing(KNOTS, np.tile([0.0, 2.0, 0.0], 3))

    def vector_field(self, t, y):
        return (self.r - self.cull * self.effort(t)) * y


class Pulsed(Growth):
    period = 365.0

    def vector_field(self, t, y):
        return self.r * y

    @jd.pulse(at=[230.0])
    def harvest(self, t, y):
        return y * jnp.exp(-self.cull)


@pytest.mark.parametrize(
    "model", [Switched, *(pytest.param(m, marks=pytest.mark.slow) for m in (Interpolated, Forced, Pulsed))]
)
def test_a_cull_of_one_day_a_year_agrees_with_a_regression(model):
    design = np.column_stack([DAYS, -((DAYS + 135) // 365), np.ones(len(DAYS))])
    logs = design @ [2e-3, 0.8, 3.0] + ERRORS
    best, squares, *_ = np.linalg.lstsq(design, logs, rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (len(DAYS) - 3))
    result = jd.fit(model(), pd.DataFrame({"day": DAYS, "n": np.exp(logs)}), ("r", "cull"), starts=2)
    np.testing.assert_allclose([result.model.r, result.model.cull, np.log(result.initial[0])], best, rtol=1e-5)
    np.testing.assert_allclose([result.stderr["r"], result.stderr["cull"]], errors[:2], rtol=1e-4)


class Pair(jd.Model):
    ra: float = 0.1
    rb: float = 0.1
    discrete = True
    state_names = ("a", "b")

    def step(self, t, y):
        return y * jnp.exp(jnp.array([self.ra, self.rb]))


def test_a_known_start_and_an_absent_species_are_not_evidence():
    ts, noise = np.arange(6), np.random.default_rng(1).normal(size=(2, 6))
    a, b = 10 * np.exp(np.outer([0.3, 0.2], ts)) + noise * (ts > 0)
    alone = [pd.DataFrame({"t": ts, "a": a, "b": 0.0}), pd.DataFrame({"t": ts, "a": 0.0, "b": b})]
    result = jd.fit(Pair(), alone, noise="normal", free_initial=False, starts=2)
    (rate,), _ = optimize.curve_fit(lambda t, r: 10 * np.exp(r * t), ts[1:], a[1:], 0.3)
    fitted = 10 * np.exp(rate * ts[1:])
    sigma = np.sqrt(np.mean((a[1:] - fitted) ** 2))
    hessian = np.sum(ts[1:] ** 2 * fitted * (2 * fitted - a[1:])) / sigma**2
    np.testing.assert_allclose([result.model.ra, result.sigma["a"]], [rate, sigma], rtol=1e-5)
    assert result.stderr["ra"] == pytest.approx(np.sqrt(10 / 8 / hessian), rel=1e-4)
    densities = [stats.norm.logpdf(result.residuals[name]) - np.log(result.sigma[name]) for name in "ab"]
    assert np.isfinite(densities).sum() == 10 and result.log_likelihood == pytest.approx(np.nansum(densities))


class Clock(jd.Model):
    """Its state is the last time, squared."""

    discrete = True
    state_names = ("n",)

    def step(self, t, y):
        return (t + 1.0) ** 2 + 0 * y


def misfit(data, initial):
    return -jd.log_likelihood(Clock(), data, initial, noise="normal", sigma=(2 * np.pi) ** -0.5)


def test_dated_tables_share_one_origin():
    dates, squares = pd.date_range("2022-04-01", periods=6), np.arange(6.0) ** 2
    early, late = (
        pd.DataFrame({"date": dates[:3], "n": squares[:3]}),
        pd.DataFrame({"date": dates[3:], "n": squares[3:]}),
    )
    as_dataset = xr.Dataset({"n": ("time", squares[3:])}, {"time": dates[3:]})
    for second in (late, jd.read_series(late), as_dataset):
        assert misfit([second, early], [[9.0], [0.0]]) == pytest.approx(0, abs=1e-9)


def test_a_first_row_with_no_value_is_still_the_start():
    class Doubling(Clock):
        def step(self, t, y):
            return 2 * y

    table = pd.DataFrame({"jar": list("AAABBB"), "day": [0, 1, 2, 1, 2, 3], "n": [np.nan, 2, 4, np.nan, 2, 4]})
    data, options = jd.read_series(table, series="jar"), {"noise": "normal", "sigma": (2 * np.pi) ** -0.5}
    assert jd.log_likelihood(Doubling(), data, [1.0], **options) == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="'A' has no value at the first time"):
        jd.log_likelihood(Doubling(), data.drop_vars("sampled"), [1.0], **options)


class Saturating(Logistic):
    """The logistic curve itself, a step at a time."""

    discrete = True

    def step(self, t, y):
        return self.K / (1 + (self.K / y - 1) * jnp.exp(-self.r))


@pytest.mark.parametrize("guess", [1e4, 1e9, 1e-9])
def test_a_guess_on_a_plateau_is_not_the_answer(guess):
    ts = np.arange(15)
    data = pd.DataFrame({"t": ts, "n": logistic(0.7, 80, 2, ts)})
    result = jd.fit(Saturating(r=guess), data, noise="normal", sigma=1.0, starts=4)
    np.testing.assert_allclose([result.model.r, result.model.K], [0.7, 80], rtol=1e-5)


class Epidemic(jd.Model):
    beta: float = 1.0
    state_names = ("infected",)

    def vector_field(self, t, y):
        return self.beta * y * (3e6 - y)


@pytest.mark.slow
def test_mass_action_in_a_population_of_millions():
    ts = np.arange(0, 40.0, 2)
    result = jd.fit(Epidemic(), pd.DataFrame({"day": ts, "infected": logistic(0.45, 3e6, 20, ts)}), sigma=0.1)
    assert result.model.beta == pytest.approx(1.5e-7, rel=1e-5)


@pytest.mark.slow
def test_a_guess_that_makes_the_counts_impossible_is_left_behind():
    ts = np.arange(0, 40.0, 2)
    data = pd.DataFrame({"day": ts, "infected": np.round(np.diff(logistic(0.45, 3e6, 20, ts), prepend=np.nan))})
    with pytest.warns(UserWarning, match="recovered"):
        result = jd.fit(Epidemic(1e-3), data, noise="poisson", increments="infected", initial=[20], free_initial=False)
    assert result.model.beta == pytest.approx(1.5e-7, rel=1e-4)
