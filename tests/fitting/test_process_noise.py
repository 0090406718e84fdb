"""Process noise, against regressions and the joint Gaussian density of whole series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdyn as jd
from tests.fitting.models import real_file
from tests.fitting.test_counts import Epidemic, log_pmf


class Ricker(jd.Model):
    r: float = 0.5
    K: float = 150.0
    discrete = True
    state_names = ("n",)

    def step(self, t, n):
        return n * jnp.exp(self.r * (1 - n / self.K))


class Gompertz(jd.Model):
    """Its logarithm is an Ornstein-Uhlenbeck process."""

    rate: float = 0.5
    K: float = 30.0
    state_names = ("n",)

    def vector_field(self, t, n):
        return self.rate * n * jnp.log(self.K / n)


def ricker(seed, length=60, r=0.9, sigma=0.25):
    ns = [100.0]
    for shock in np.random.default_rng(seed).normal(0, sigma, length - 1):
        ns.append(ns[-1] * np.exp(r * (1 - ns[-1] / 200) + shock))
    return np.array(ns)


def ornstein_uhlenbeck(ts, rate, K, n0, sigma):
    """The mean and covariance of the logarithms."""
    apart, earlier = np.abs(ts - ts[:, None]), np.minimum(ts, ts[:, None])
    covariance = sigma**2 / (2 * rate) * np.exp(-rate * apart) * (1 - np.exp(-2 * rate * earlier))
    return np.log(K) + np.log(n0 / K) * np.exp(-rate * ts), covariance


def test_exact_counts_agree_with_a_regression():
    ns = ricker(0)
    result = jd.fit(Ricker(), {"year": range(60), "n": ns}, process_noise=True, sigma=0, starts=4, progress=False)
    line = stats.linregress(ns[:-1], np.diff(np.log(ns)))
    errors = np.diff(np.log(ns)) - line.intercept - line.slope * ns[:-1]
    assert result.names == ("r", "K", "process sigma n") and result.initial == ns[0]
    assert (result.model.r, result.model.K) == pytest.approx((line.intercept, -line.intercept / line.slope), rel=1e-5)
    assert result.stderr["r"] == pytest.approx(line.intercept_stderr, rel=1e-4)
    assert result.process_sigma["n"] == pytest.approx(errors.std(), rel=1e-4)
    exact = stats.norm.logpdf(errors, 0, errors.std()).sum() - np.log(ns[1:]).sum()
    assert result.log_likelihood == pytest.approx(exact, abs=1e-6)
    assert result.states["n"].values == pytest.approx(ns)


@pytest.mark.slow
def test_great_tits():
    data = jd.read_series(real_file("parus.csv"))
    result = jd.fit(Ricker(), data, columns={"n": [*data.data_vars][0]}, process_noise=True, sigma=0, starts=4)
    found = result.model.r, result.stderr["r"], result.model.K, result.process_sigma["n"], result.log_likelihood
    assert found == pytest.approx((0.85196, 0.2032, 198.759, 0.26363, -138.865), rel=3e-4)


@pytest.mark.slow
def test_continuous_time_with_gaps_is_exact_and_so_are_the_smoothed_states():
    rng = np.random.default_rng(3)
    ts = np.append(0, np.cumsum(rng.uniform(0.1, 1.0, 99)))
    mean, covariance = ornstein_uhlenbeck(ts, 0.4, 50, 5, 0.4)
    logs = rng.multivariate_normal(mean, covariance + 0.2**2 * np.eye(100))
    seen = np.arange(100) % 7 != 3
    data = {"time": ts, "n": np.where(seen, np.exp(logs), np.nan)}
    result = jd.fit(Gompertz(), data, initial=5.0, free_initial=False, process_noise=True, starts=4, progress=False)

    def misfit(z):
        rate, K, sigma, error = np.exp(z)
        mean, covariance = ornstein_uhlenbeck(ts[seen], rate, K, 5, sigma)
        return logs[seen].sum() - stats.multivariate_normal(mean, covariance + error**2 * np.eye(86)).logpdf(logs[seen])

    best = optimize.minimize(misfit, np.log([0.4, 50, 0.4, 0.2]), jac="3-point", tol=1e-7)
    found = result.model.rate, result.model.K, result.process_sigma["n"], result.sigma["n"]
    assert found == pytest.approx(tuple(np.exp(best.x)), rel=1e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)

    mean, covariance = ornstein_uhlenbeck(np.append(ts, ts[-1] + 3), *np.exp(best.x[:2]), 5, np.exp(best.x[2]))
    at = np.flatnonzero(seen)
    gain = covariance[:, at] @ np.linalg.inv(covariance[at][:, at] + np.exp(2 * best.x[3]) * np.eye(86))
    smooth, spread = mean + gain @ (logs[at] - mean[at]), np.sqrt(np.diag(covariance - gain @ covariance[at]))
    assert np.log(result.states["n"].values) == pytest.approx(smooth[:-1], abs=1e-3)
    curve, _, upper = np.log(result.predict([ts[3], ts[-1] + 3]).n.values)
    assert curve == pytest.approx(smooth[[3, -1]], abs=1e-3)
    widening = (upper - curve) / (1.96 * spread[[3, -1]])  # by the parameters' own uncertainty
    assert np.all((widening > 1) & (widening < 1.2))


@pytest.mark.slow
def test_a_hidden_state_a_pulse_and_gaps_in_a_linear_map_with_derivatives():
    class Linear(jd.Model):
        a: float = 0.8
        discrete = True
        state_names = ("x", "hidden")

        def step(self, t, y):
            return jnp.array([self.a * y[0] + 0.5 * y[1], -0.3 * y[0] + 0.6 * y[1]])

        @jd.pulse(at=(4,))
        def halve(self, t, y):
            return y / 2

    ts, values = np.array([0, 1, 2, 5, 6, 9]), np.array([0.3, 1.2, -0.4, 0.9, -1.5, 0.1])

    def exact(a, sigma):
        """Each state is a linear function of the start and of all the shocks."""
        matrix, maps = np.array([[a, 0.5], [-0.3, 0.6]]), [np.eye(2, 20)]
        for t in range(1, 10):
            maps.append((matrix @ maps[-1] + np.eye(2, 20, 2 * t) * [[sigma], [0.2]]) / (2 if t == 4 else 1))
        rows = np.array(maps)[ts, 0]
        law = stats.multivariate_normal(rows[:, :2] @ [0, 1], rows[:, 2:] @ rows[:, 2:].T + 0.3**2 * np.eye(6))
        return law.logpdf(values)

    def height(x):
        noise = {"noise": "normal", "sigma": 0.3, "process_noise": {"x": x[1], "hidden": 0.2}}
        return jd.log_likelihood(Linear(x[0]), {"time": ts, "x": values}, [0.0, 1.0], **noise)

    points = np.array([[0.8, 0.5], [-0.4, 1.5]])
    heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(height)))(points)
    assert np.asarray(heights) == pytest.approx([exact(*x) for x in points], rel=1e-10)
    differences = [[(exact(*(x + h)) - exact(*(x - h))) / 2e-6 for h in 1e-6 * np.eye(2)] for x in points]
    assert np.asarray(slopes) == pytest.approx(np.array(differences), rel=1e-6)


@pytest.mark.slow
def test_counts_agree_with_a_filter_on_a_grid():
    counts = np.random.default_rng(1).negative_binomial(20, 20 / (20 + ricker(1, 30)))
    grid = np.linspace(3, 7.5, 900)
    moves = stats.norm.pdf(grid[:, None], grid + 0.9 * (1 - np.exp(grid) / 200), 0.25) * (grid[1] - grid[0])
    belief = stats.norm.pdf(grid, np.log(100) + 0.45, 0.25) * (grid[1] - grid[0])
    exact = log_pmf(counts[0], 100, 20)
    for count in counts[1:]:
        joint = belief * np.exp(log_pmf(count, np.exp(grid), 20))
        exact, belief = exact + np.log(joint.sum()), moves @ joint / joint.sum()
    noise = {"noise": "negative_binomial", "dispersion": 20, "process_noise": 0.25}
    assert jd.log_likelihood(Ricker(0.9, 200), {"year": range(30), "n": counts}, 100.0, **noise) == pytest.approx(
        exact, abs=0.5
    )


@pytest.mark.slow
def test_weekly_cases_with_no_process_noise_are_the_deterministic_ones():
    data = {"week": range(8), "cases": [0, 20, 35, 90, 150, 330, 500, 610]}
    options = {"noise": "poisson", "increments": "cases"}
    heights = [jd.log_likelihood(Epidemic(), data, [4990, 10, 0], process_noise=s, **options) for s in (False, 1e-9)]
    assert heights[1] == pytest.approx(float(heights[0]), abs=1e-4)


@pytest.mark.slow
def test_two_noises_that_the_data_cannot_separate():
    white = 200 * np.random.default_rng(2).lognormal(0, 0.2, 60)
    with pytest.warns(UserWarning, match="cannot separate process noise from observation error"):
        jd.fit(Ricker(1.0), {"year": range(60), "n": white}, "K", process_noise=True, progress=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "only with process_noise=True"),
        ({"process_noise": "m"}, "process_noise names 'm'"),
        ({"process_noise": -1.0}, "0 or more"),
        ({"process_noise": True, "sigma": 0, "noise": "poisson"}, "Counts have noise of their own"),
        ({"process_noise": True, "increments": "n"}, "a state that only adds them up"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jd.fit(Ricker(), {"year": range(9), "n": range(1, 10)}, **options)


@pytest.mark.slow
def test_a_fit_under_jit_vmap_and_grad():
    ns = ricker(0, 30)
    growth = np.diff(np.log(ns))

    def rate(K):
        return jd.fit(Ricker(K=K), {"year": range(30), "n": ns}, "r", process_noise=True, sigma=0, starts=1).model.r

    def regression(K):
        return growth @ (1 - ns[:-1] / K) / jnp.sum((1 - ns[:-1] / K) ** 2)

    found, exact = (jax.jit(jax.vmap(jax.value_and_grad(f)))(jnp.array([180.0, 230.0])) for f in (rate, regression))
    assert np.array(found) == pytest.approx(np.array(exact), rel=1e-3)
