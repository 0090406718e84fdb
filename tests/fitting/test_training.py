"""Fits by an optax optimiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdyn as jd
from tests.fitting.models import Logistic, logistic

pytestmark = pytest.mark.slow

TS = np.arange(20.0)
DATA = {"time": TS, "n": logistic(0.6, 1.5, 0.05, TS) * np.random.default_rng(0).lognormal(0, 0.05, 20)}


class Learned(jd.Model):
    net: eqx.nn.MLP
    state_names = ("n",)

    def vector_field(self, t, n):
        return n * (self.net(n) - n)


def test_an_ordinary_model_ends_at_the_optimum_with_its_errors():
    trained = jd.fit(Logistic(1.0, 1.0), DATA, optimiser=optax.adam(0.05), steps=30, progress=False)
    usual = jd.fit(Logistic(1.0, 1.0), DATA, starts=1, progress=False)
    assert trained.history is None
    assert np.asarray(trained.covariance) == pytest.approx(np.asarray(usual.covariance), rel=1e-3)


@pytest.mark.filterwarnings("ignore:The objective was still falling")
def test_a_network_learns_density_dependence_and_claims_no_uncertainty():
    net = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    result = jd.fit(Learned(net), {"A": DATA}, steps=300, windows=3, rtol=1e-5, progress=False)
    ns = np.linspace(0.2, 1.5, 5)
    assert np.ravel(jax.vmap(result.model.net)(ns[:, None])) - ns == pytest.approx(0.6 * (1 - ns / 1.5), abs=0.05)
    assert result.log_likelihood == pytest.approx(float(np.nanmax(result.history)), abs=1e-3)
    assert np.isnan(result.aic) and np.isnan(result.covariance).all() and np.isnan(result.stderr["initial n (A)"])
    assert "no standard errors" in str(result) and "weight" not in str(result)
    curve, lower, _ = result.predict().n.values[:, 0]
    assert curve == pytest.approx(logistic(0.6, 1.5, 0.05, TS), rel=0.06) and np.isnan(lower).all()
    for ask in (lambda: result.profile("initial n (A)"), lambda: jd.compare_fits([result])):
        with pytest.raises(ValueError, match="an optimiser trained"):
            ask()
