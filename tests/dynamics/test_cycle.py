import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd
from tests.dynamics.test_equilibrium import Ricker, RosenzweigMacArthur
from tests.helpers import assert_ready_for_gpu


class Circle(jd.Model):
    """The normal form of a Hopf bifurcation: radius √mu, angular speed 1 + mu, multiplier exp(-2 mu T)."""

    mu: float = 0.2
    damping: float = 1.0

    def vector_field(self, t, y):
        r2 = y @ y
        return self.damping * (self.mu - r2) * y + (1 + r2) * jnp.array([-y[1], y[0]])


class Switched(jd.Model):
    """y' = u - y, where u is 1 for a share of each period and otherwise 0."""

    share: float = 0.3
    period = 2.0

    @property
    def jumps(self):
        return (2 * self.share,)

    def vector_field(self, t, y):
        return (t % 2 < 2 * self.share) - y


def test_rosenzweig_macarthur():
    result = jd.cycle(RosenzweigMacArthur(k=4), [1, 1])
    assert result.period == pytest.approx(13.078099, abs=1e-6)
    assert result.stable
    assert result.multipliers[0] == pytest.approx(1, abs=1e-8)
    field = jax.jit(lambda t, y: RosenzweigMacArthur(k=4).vector_field(t, y))
    run = solve_ivp(field, (0, float(result.period)), result.ys[0], "DOP853", result.ts, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(result.ys, run.y.T, rtol=1e-7)
    assert "Stable cycle of period 13.0781" in repr(result)


def test_deep_troughs_do_no_harm():
    def in_logs(t, z):
        n, p = np.exp(z)
        return [1 - n / 60 - p / (1 + n), 2 * n / (1 + n) - 1]

    result = jd.cycle(RosenzweigMacArthur(k=60), [1, 1])
    assert 0 < result.ys.min() < 1e-30
    run = solve_ivp(in_logs, (0, float(result.period)), np.log(result.ys[0]), "DOP853", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(run.y[:, -1], run.y[:, 0], atol=1e-6)


@pytest.mark.parametrize(("k", "y0"), [(2.9, [1, 1]), (4, [1, 0])])
def test_settling_on_an_equilibrium_is_named(k, y0):
    assert jd.cycle(RosenzweigMacArthur(k=k), y0, throw=False).status == "no_cycle"


@pytest.mark.parametrize(("mu", "y0"), [(0.2, [2, 1]), (0.2, [1e-3, 0]), (1e-4, [0.3, 0])])
def test_a_cycle_through_negative_states(mu, y0):
    result, period = jd.cycle(Circle(mu), y0), 2 * np.pi / (1 + mu)
    np.testing.assert_allclose(np.hypot(*result.ys.T), np.sqrt(mu), rtol=1e-6)
    np.testing.assert_allclose(result.period, period, rtol=1e-9)
    np.testing.assert_allclose(result.multipliers, [1, np.exp(-2 * mu * period)], rtol=1e-6)


def test_a_neutral_cycle_is_not_called_stable():
    result = jd.cycle(Circle(damping=0), [1, 0])
    assert result.period == pytest.approx(np.pi, rel=1e-7)
    assert not result.stable


def test_second_derivatives_of_the_period_in_a_batch():
    curvature = jax.vmap(jax.hessian(lambda mu: jd.cycle(Circle(mu), [1, 0]).period))
    np.testing.assert_allclose(jax.jit(curvature)(jnp.array([0.2, -0.2])), [4 * np.pi / 1.2**3, np.nan], rtol=1e-6)
    assert_ready_for_gpu(jax.vmap(lambda mu: jd.cycle(Circle(mu), [1, 0]).stable), jnp.ones(2))


def test_forcing_that_jumps():
    value, slope = jax.value_and_grad(lambda share: jd.cycle(Switched(share), 5.0).ys[0])(0.3)
    np.testing.assert_allclose([value, slope], np.array([np.expm1(0.6), 2 * np.exp(0.6)]) / np.expm1(2), rtol=1e-8)


def test_the_ricker_map():
    result = jd.cycle(Ricker(r=2.2), 0.7)
    assert (float(result.period), bool(result.stable)) == (2, True)
    np.testing.assert_allclose(np.sort(result.ys), [0.497059, 1.502941], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [0.21573], atol=1e-5)
    assert jd.cycle(Ricker(r=2.55), 0.7).period == 4
    assert jd.cycle(Ricker(r=2.52), 0.7).period == 2  # it alternates for long on its way in
    assert jd.cycle(Ricker(r=3.0), 0.7, throw=False).status == "unsettled"


def test_an_unstable_cycle_from_a_guess():
    result = jd.cycle(Ricker(r=2.55), 0.3, period=2)
    assert not result.stable
    np.testing.assert_allclose(result.multipliers, [-1.084696], atol=1e-6)
    assert jd.cycle(Ricker(r=2.2), 0.5, period=4, throw=False).status == "shorter_cycle"
