"""Lyapunov exponents, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from tests.dynamics import examples
from tests.dynamics.test_continue_cycle import Harvested
from tests.helpers import assert_ready_for_gpu


class Logistic(jd.Model):
    r: float = 4.0
    discrete = True

    def step(self, t, x):
        return self.r * x * (1 - x)


def test_the_logistic_map():
    found = jd.lyapunov(Logistic(), 0.3, 1e6)
    assert found.exponents[0] == pytest.approx(np.log(2), abs=1e-5) and found.stderr[0] < 1e-4
    assert "0.6931" in repr(found) and jd.plot.lyapunov(found).get_ylabel() == "Lyapunov exponent"
    assert jd.lyapunov(Logistic(r=2), 0.3, 1000).exponents[0] < -30
    with pytest.raises(jd.SolverError, match="NaN or infinite"):
        jd.lyapunov(Logistic(r=5), 0.3, 1000)
    with pytest.raises(ValueError, match="duration must be a positive"):
        jd.lyapunov(Logistic(), 0.3, 0)


@given(r=st.floats(1.2, 1.9) | st.floats(2.1, 2.8))
def test_an_equilibrium_has_the_log_of_its_multiplier(r):
    assert jd.lyapunov(Logistic(r), 0.3, 2000).exponents[0] == pytest.approx(np.log(abs(2 - r)))


@pytest.mark.slow
def test_a_batch_of_flows():
    def run(which, a, unit):
        return jd.lyapunov(examples.Flows(which, a, 0.4, unit=unit), jnp.array([1.0, 1.0, unit]), 1000.0)

    found = jax.vmap(run)(jnp.array([0.0, 0, 2, 0]), jnp.array([28, 28, 2, jnp.nan]), jnp.array([1, 1e-8, 1, 1]))
    assert found.status.name.tolist() == ["ok", "ok", "ok", "invalid_parameters"]
    np.testing.assert_allclose(found.exponents[:2].sum(axis=1), -41 / 3, atol=1e-6)
    assert np.all(np.abs(found.exponents[:2, :2] - np.array([0.9056, 0])) < 4 * found.stderr[:2, :2])
    np.testing.assert_allclose(found.exponents[2], [-0.125, -0.125, -0.2], atol=3e-3)
    assert_ready_for_gpu(jax.vmap(lambda r: jd.lyapunov(Logistic(r), 0.3, 100).exponents), jnp.ones(3))


@pytest.mark.slow
def test_pulses_count():
    assert jd.lyapunov(Harvested(), 0.5, 320).exponents[0] == pytest.approx(-1 - np.log(0.7), abs=1e-6)


def test_the_traits_of_a_community_are_no_states():
    class Evolving(jd.EvolutionaryModel):
        discrete, trait_bounds = True, (0.0, 4.0)

        def growth(self, trait, env):
            return jnp.exp(trait * (1 - env.densities.sum()))

    found = jd.lyapunov(Evolving(), jd.Community([1.5], [0.7]), 1600)
    assert found.exponents.tolist() == pytest.approx([np.log(0.5)])  # the multiplier at rest is 1 - r
