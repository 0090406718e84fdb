import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdyn as jd
from tests.fitting.models import Logistic, logistic
from tests.helpers import assert_ready_for_gpu, central_difference

TS = np.array([0, 1, 2, 2, 3.5, 5, 6, 8, 10, 13])
COUNTS = np.array([3, 5, 9, 12, 22, np.nan, 60, 71, 83, 77])
DATA = jd.read_series(pd.DataFrame({"t": TS, "n": COUNTS}), replicates=True)
DENSITIES = {
    "lognormal": lambda mean, sigma: stats.lognorm.logpdf(COUNTS, sigma, scale=mean),
    "normal": lambda mean, sigma: stats.norm.logpdf(COUNTS, mean, sigma),
    "poisson": lambda mean, sigma: stats.poisson.logpmf(COUNTS, mean),
}


def of_vector(x):
    return jd.log_likelihood(Logistic(x[0], x[1]), DATA, x[2:3], sigma=x[3], solver="explicit")


def closed_form(x, noise="lognormal"):
    return np.nansum(DENSITIES[noise](logistic(*x[:3], TS), x[3]))


@pytest.mark.parametrize("noise", DENSITIES)
def test_matches_scipy(noise):
    value = jd.log_likelihood(Logistic(0.7, 80), DATA, [3], noise=noise, sigma=0.8, solver="explicit")
    assert value == pytest.approx(closed_form([0.7, 80, 3, 0.8], noise), rel=1e-6)


def test_a_failure_raises_or_is_nan():
    with pytest.raises(jd.SolverError, match="blew up"):
        jd.log_likelihood(Logistic(1, -1), DATA, [3], solver="explicit")
    with pytest.raises(jd.SolverError, match="predicts 0 or less"):
        jd.log_likelihood(Logistic(), DATA, [0], solver="explicit")
    assert np.isnan(jd.log_likelihood(Logistic(), DATA, [0], solver="explicit", throw=False))


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    x = np.array([0.7, 80, 3, 0.2])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(of_vector)))(jnp.array([x, x * [1, -1, 1, 1]]))
    expected = [central_difference(lambda h, e=e: closed_form(x + h * e), 0.0) for e in np.eye(4)]
    np.testing.assert_allclose(gradients[0], expected, rtol=1e-5)
    assert np.isnan(values[1]) and np.isnan(gradients[1, :3]).all()


def test_ready_for_a_gpu():
    assert_ready_for_gpu(of_vector, jnp.array([0.7, 80, 3, 0.2]))


@pytest.mark.slow
def test_blackjax_samples_the_posterior_that_quadrature_gives():
    def log_density(z):
        return of_vector(jnp.array([jnp.exp(z[0]), jnp.exp(z[1]), 3.0, 0.15]))

    sampler = blackjax.nuts(log_density, 0.5, jnp.array([0.04, 0.08]) ** 2)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    draws = jax.lax.scan(step, sampler.init(jnp.log(jnp.array([0.7, 80]))), jax.random.split(jax.random.key(0), 1500))[
        1
    ]
    grid = np.stack(np.meshgrid(np.linspace(-0.7, -0.1, 40), np.linspace(4.0, 4.9, 40)), -1).reshape(-1, 2)
    weights = np.exp([closed_form([*np.exp(z), 3, 0.15]) for z in grid])
    mean = np.average(grid, axis=0, weights=weights)
    deviation = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.2 * deviation)
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.15)
