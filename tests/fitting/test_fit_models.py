"""Fits of other shapes. Each compiles its own search, so most are slow."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxdyn as jd
from tests.fitting.models import TRUTH, Logistic, LotkaVolterra, frame, logistic, orbit, real_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Ricker(jd.Model):
    r: float = 1.0
    K: float = 30.0
    seen: float = jd.parameter(0.5, above=0, at_most=1)
    unused: float = 1.0
    discrete = True
    state_names = ("n",)

    def step(self, t, y):
        return y * jnp.exp(self.r * (1 - y / self.K))


def ricker(r, K, n, times):
    path = [n]
    while len(path) <= times[-1] - times[0]:
        path.append(path[-1] * np.exp(r * (1 - path[-1] / K)))
    return np.array(path)[times - times[0]]


def test_a_map_seen_through_a_function_in_several_series():
    times = {"north": np.arange(14), "south": np.array([3, 4, 5, 8, 9, 12])}
    rng = np.random.default_rng(0)
    catch = [
        ricker(2.2, 40, n, ts) * rng.lognormal(0, 0.05, len(ts)) for n, ts in zip((2, 9), times.values(), strict=True)
    ]
    data = {name: pd.DataFrame({"year": ts, "Catch": c}) for (name, ts), c in zip(times.items(), catch, strict=True)}
    with pytest.warns(UserWarning) as heard:
        result = jd.fit(Ricker(), data, observe=lambda model, t, y: {"catch": model.seen * y[0]})
    assert [str(warning.message)[:71] for warning in heard] == [
        "The data cannot separate K, seen, initial n (north), initial n (south);",
        "The data cannot fix unused: no fitted value depends on it here.",
    ]

    def residuals(x):
        return np.log(
            np.hstack([ricker(*x[:2], n, ts) for n, ts in zip(x[2:], times.values(), strict=True)]) / np.hstack(catch)
        )

    reference = optimize.least_squares(residuals, [2.2, 40, 2, 9], xtol=1e-12)
    seen = result.model.seen
    np.testing.assert_allclose(
        [result.model.r, seen * result.model.K, *seen * np.ravel(result.initial)], reference.x, rtol=1e-4
    )
    error = np.sqrt(np.linalg.inv(reference.jac.T @ reference.jac)[0, 0] * 2 * reference.cost / 16)
    assert result.stderr["r"] == pytest.approx(error, rel=0.05) and np.isinf(result.stderr["K"])
    with pytest.raises(ValueError, match="whole numbers, not 0.5"):
        jd.fit(Ricker(), pd.DataFrame({"t": np.arange(20) / 2, "n": 1.0}))


@pytest.mark.slow
def test_an_unobserved_predator():
    with (
        pytest.warns(UserWarning, match="hardly separate alpha, gamma, delta"),
        pytest.warns(UserWarning, match="cannot separate beta, initial lynx;"),
    ):
        result = jd.fit(LotkaVolterra(), frame(orbit())[["Year", "Hare"]], starts=32)
    for name in ("alpha", "gamma", "delta"):
        assert result.estimates[name] == pytest.approx(TRUTH[name], rel=1e-5)
    assert result.model.beta * result.initial[1] == pytest.approx(0.028 * 6, rel=1e-5)


@pytest.mark.slow
def test_many_cycles_need_no_good_guess():
    ts = np.arange(0, 120.0)
    values = orbit(ts=ts) * np.random.default_rng(0).lognormal(0, 0.2, (120, 2))
    result = jd.fit(LotkaVolterra(1.65, 0.01, 2.4, 0.07), frame(values, ts))
    assert result.starts.log_likelihood.iloc[-1] < result.log_likelihood - 50  # the same start with no window
    for name, value in TRUTH.items():
        assert abs(result.estimates[name] - value) < 3 * result.stderr[name] < 0.2 * value


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    ts = np.arange(10.0)
    values = logistic(0.8, 60, 2, ts) * np.random.default_rng(0).lognormal(0, 0.1, 10)
    data = pd.DataFrame({"t": ts, "n": values})

    def rate(K):
        result = jd.fit(Logistic(K=K), data, "r", starts=2)
        return result.model.r, result

    def reference(K):
        return optimize.least_squares(
            lambda x: np.log(logistic(x[0], K, x[1], ts) / values),
            [1, 2],
            "3-point",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        ).x[0]

    slopes, results = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(jnp.array([60.0, 0.0]))
    assert results[0].model.r == pytest.approx(reference(60), rel=1e-5) and "converged" in repr(results[0])
    assert slopes[0] == pytest.approx(reference(60.5) - reference(59.5), rel=1e-3)
    assert results.status[1] == "bad_start" and np.isnan([slopes[1], results.stderr["r"][1]]).all()


class Tracking(jd.Model):
    decay: float = 0.5
    fast: float = 1e7
    state_names = ("source", "follower")

    def vector_field(self, t, y):
        return jnp.array([-self.decay * y[0], self.fast * (y[0] - y[1])])


@pytest.mark.slow
def test_a_stiff_model():
    ts = np.arange(8.0)
    data = pd.DataFrame({"t": ts, "follower": 5 * np.exp(-0.3 * ts)})
    assert jd.fit(Tracking(), data, "decay", starts=2).model.decay == pytest.approx(0.3, rel=1e-5)


@pytest.mark.slow
def test_one_profile_end_stays_open_before_saturation():
    ts = np.arange(10.0)
    values = logistic(0.3, 400, 2, ts) * np.random.default_rng(5).lognormal(0, 0.1, 10)
    with pytest.warns(UserWarning, match="K"):
        result = jd.fit(Logistic(), pd.DataFrame({"t": ts, "n": values}))
    low, high = result.profile("K").interval
    assert values.max() < low < 400 and np.isnan(high)


class Chemostat(jd.Model):
    """Algae that grow logistically, and rotifers with a saturating response."""

    r: float = 2.0
    K: float = 2.0
    attack: float = 0.1
    gain: float = 2.0
    loss: float = 0.6
    half: float = 0.5
    state_names = ("algae", "rotifers")

    def vector_field(self, t, y):
        algae, rotifers = y
        fed = algae / (self.half + algae)
        return jnp.array(
            [
                self.r * algae * (1 - algae / self.K) - self.attack * fed * rotifers,
                (self.gain * fed - self.loss) * rotifers,
            ]
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(hardly|end of the range)")
def test_part_of_the_chemostat_series():
    data, columns = jd.read_series(real_file("C1.csv")), ["algae", "rotifers"]
    with pytest.raises(ValueError, match="rotifers.*a zero at time 282.95"):
        jd.fit(Chemostat(), data, columns=columns)
    part = data.sel(time=slice(100, 130))
    result = jd.fit(Chemostat(), part, columns=columns)
    print(result)
    for name, sigma in result.sigma.items():
        assert sigma < 0.9 * np.log(part[name]).std()
