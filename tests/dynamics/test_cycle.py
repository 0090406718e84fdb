import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd
from tests.dynamics.test_equilibrium import Ricker, RosenzweigMacArthur
from tests.helpers import assert_ready_for_gpu, central_difference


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


@pytest.mark.slow
def test_second_derivatives_of_the_period_in_a_batch():
    curvature = jax.vmap(jax.hessian(lambda mu: jd.cycle(Circle(mu), [1, 0], solver="explicit").period))
    np.testing.assert_allclose(jax.jit(curvature)(jnp.array([0.2, -0.2])), [4 * np.pi / 1.2**3, np.nan], rtol=1e-6)
    assert_ready_for_gpu(jax.vmap(lambda mu: jd.cycle(Circle(mu), [1, 0]).stable), jnp.ones(2))


@pytest.mark.slow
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


class MateLimited(jd.Model):
    """Zero is stable, but a population well above its threshold of mates never gets there."""

    r: float = 3.0
    mates: float = 0.01
    discrete = True

    def step(self, t, n):
        return n * jnp.exp(self.r * (1 - n)) * n / (n + self.mates)


@pytest.mark.parametrize(("r", "mates"), [(2.8, 0.01), (2.9, 0.01), (3.0, 0.01), (4.3, 1e-12)])
def test_chaos_beside_a_stable_equilibrium_is_unsettled(r, mates):
    assert jd.cycle(MateLimited(r, mates), 0.5, throw=False).status == "unsettled"
    assert jd.cycle(MateLimited(r, mates), mates / 1000, throw=False).status == "no_cycle"


def test_a_slow_approach_to_an_equilibrium_is_recognised():
    assert jd.cycle(RosenzweigMacArthur(k=2.9999), [2, 1], throw=False).status == "no_cycle"
    assert jd.cycle(Ricker(r=1.99999), 0.7, throw=False).status == "no_cycle"


class Spatial(jd.Model):
    """The food chain of Hastings and Powell (1991) if `chain`, and else Lorenz's (1963) equations."""

    chain: float
    p: float
    density: float = 1.0
    time: float = 1.0

    def vector_field(self, t, y):
        rates = (jnp.array(each(self.p, *y / self.density)) for each in (food_chain, lorenz))
        return jnp.where(self.chain > 0, *rates) * self.density / self.time


def food_chain(b, x, y, z):
    grazed, hunted = 5 * x * y / (1 + b * x), 0.1 * y * z / (1 + 2 * y)
    return [x * (1 - x) - grazed, grazed - hunted - 0.4 * y, hunted - 0.01 * z]


def lorenz(r, x, y, z):
    return [10 * (y - x), x * (r - z) - y, x * y - 8 / 3 * z]


def simulated_period(rates, p, start, duration):
    """The time in which the last peak of the third state is repeated."""

    def peak(t, y):
        return rates(p, *y)[2]

    peak.direction = -1
    run = solve_ivp(lambda t, y: rates(p, *y), (0, duration), start, "LSODA", events=peak, rtol=1e-11, atol=1e-13)
    times, states = run.t_events[0], run.y_events[0]
    return times[-1] - times[:-1][np.abs(states[:-1] - states[-1]).max(axis=1) < 1e-4][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "p", "start", "duration"),
    [(food_chain, 2.3, [0.8, 0.2, 8], 2e4), (food_chain, 2.385, [0.8, 0.2, 8], 2e4), (lorenz, 160, [1, 1, 100], 60)],
)
def test_cycles_of_several_peaks_in_any_units(rates, p, start, duration):
    period = simulated_period(rates, p, start, duration)
    for density, time in [(1, 1), (1e-9, 1e9), (1e9, 1e-9)]:
        result = jd.cycle(Spatial(rates is food_chain, p, density, time), density * np.array(start))
        assert result.stable and result.period / time == pytest.approx(period, rel=1e-6)


@pytest.mark.slow
def test_the_lorenz_attractor_beside_two_stable_equilibria():
    assert jd.cycle(Spatial(False, 24.5), [1, 1, 1], throw=False).status == "unsettled"
    assert jd.cycle(Spatial(False, 24.5), [8, 8, 23], throw=False).status == "no_cycle"


@pytest.mark.parametrize("damping", [1, -1])
def test_a_guess_may_start_at_any_phase(damping):
    for angle in np.linspace(0, 2 * np.pi, 13):
        result = jd.cycle(Circle(0.2, damping), 0.2**0.5 * np.array([np.cos(angle), np.sin(angle)]), period=5)
        assert result.period == pytest.approx(2 * np.pi / 1.2, rel=1e-9) and result.stable == (damping > 0)
        np.testing.assert_allclose(result.ys[0], 0.2**0.5 * np.array([1, 1.618]) / np.hypot(1, 1.618), rtol=1e-7)
    assert jd.cycle(Circle(), [0.45, 0], period=10.5, throw=False).status == "shorter_cycle"


@pytest.mark.slow
def test_a_guess_on_a_cycle_of_two_peaks_or_with_deep_troughs():
    for model, start in [(Spatial(True, 2.3), [0.8, 0.2, 8]), (RosenzweigMacArthur(k=30), [1, 1])]:
        known = jd.cycle(model, start)
        for y in known.ys[::15]:
            assert jd.cycle(model, y, period=known.period).period == pytest.approx(float(known.period), rel=1e-8)


class VanDerPol(jd.Model):
    mu: float = 1000.0

    def vector_field(self, t, y):
        return jnp.array([y[1], self.mu * (1 - y[0] ** 2) * y[1] - y[0]])


def dorodnitsyn(mu):
    """The period of van der Pol's oscillator for large mu (Dorodnitsyn 1947)."""
    return (3 - 2 * np.log(2)) * mu + 7.014322 * mu ** (-1 / 3) - (2 / 3 * np.log(mu) + 1.3233) / mu


@pytest.mark.slow
def test_a_stiff_cycle():
    result = jd.cycle(VanDerPol(), [2, 0])
    assert result.stable and result.period == pytest.approx(dorodnitsyn(1000), rel=1e-6)
    np.testing.assert_allclose(result.multipliers, [1, 0], atol=1e-4)
    assert jd.cycle(VanDerPol(), [2, 0], period=1600).period == pytest.approx(float(result.period), rel=1e-8)
    assert jd.cycle(VanDerPol(), [2, 0], solver="explicit", throw=False).status == "stiff"


@pytest.mark.slow
def test_stiff_and_mild_cycles_in_one_batch_with_derivatives():
    mu = np.array([0.01, 1000])
    period, slope = jax.vmap(jax.value_and_grad(lambda mu: jd.cycle(VanDerPol(mu), [2, 0]).period))(mu)
    np.testing.assert_allclose(period, [2 * np.pi * (1 + 0.01**2 / 16), dorodnitsyn(1000)], rtol=1e-6)
    np.testing.assert_allclose(slope, [np.pi / 400, central_difference(dorodnitsyn, 1000, 1)], rtol=1e-4)


class Harvested(jd.Model):
    share: float = 0.3
    when: float = 0.5
    period = 1.0

    @property
    def times(self):
        return (self.when,)

    def vector_field(self, t, n):
        return n * (1 - n)

    @jd.pulse(at="times")
    def harvest(self, t, n):
        return (1 - self.share) * n


def test_a_pulsed_harvest_and_its_derivatives():
    def exact(share, when):
        after = ((1 - share) * np.e - 1) / (np.e - 1)
        return jnp.array([1 / (1 + (1 / after - 1) * jnp.exp(when - 1)), after])

    def found(parameters):
        return (jd.cycle(Harvested(*parameters), 0.9).ys[np.array([0, 100])],) * 2

    slopes, values = jax.jacfwd(found, has_aux=True)((0.3, 0.5))
    np.testing.assert_allclose(values, exact(0.3, 0.5), rtol=1e-9)
    np.testing.assert_allclose(slopes[0], jax.jacfwd(exact)(0.3, 0.5), rtol=1e-8)
    np.testing.assert_allclose(slopes[1][0], jax.jacfwd(exact, 1)(0.3, 0.5)[0], rtol=1e-8)
    assert np.all(jax.jacfwd(found, has_aux=True)((0.64, 0.5))[1] == 0)  # the stock dies out


class Showers(jd.Model):
    """Water drains at the rate 0.01. A day's rain comes from a table, and another's from a switch."""

    rain: jd.Forcing
    day: float = 200.0
    period = 365.0

    def vector_field(self, t, water):
        return self.rain(t % 365) + jnp.where(jnp.abs(t % 365 - self.day - 0.5) < 0.5, 2.0, 0.0) - 0.01 * water


@pytest.mark.slow
def test_events_of_a_day_in_a_year_are_not_stepped_over():
    rain = jd.Forcing([0, 100, 101], [0, 1, 0], kind="step")
    value, slope = jax.value_and_grad(lambda day: jd.cycle(Showers(rain, day), 0.0).ys[0])(200.0)
    left = np.array([np.exp(1.0), 2 * np.exp(2.0)]) * 100 * np.expm1(0.01) / np.expm1(3.65)
    np.testing.assert_allclose([value, slope], [left.sum(), 0.01 * left[1]], rtol=1e-8)


class Restocked(jd.Model):
    discrete = True
    period = 3

    def step(self, t, n):
        return n / 2

    @jd.pulse(at=(1,))
    def stock(self, t, n):
        return n + 7


def test_a_map_with_a_pulse():
    np.testing.assert_allclose(jd.cycle(Restocked(), 1.0).ys, [2, 8, 4], rtol=1e-12)


class ClosedLake(jd.Model):
    """Nutrient, algae and grazers, with the total N + P + quota Z. If `total` is given, N is left out."""

    quota: float = 1.5
    total: float | None = None

    def vector_field(self, t, y):
        (p, z), n = y[-2:], y[0] if self.total is None else self.total - y[-2] - self.quota * y[-1]
        uptake, grazing = n * p / (1 + n), 2 * p * z / (1 + p)
        rates = jnp.array([0.5 * z - uptake + 0.1 * p, uptake - grazing - 0.1 * p, (grazing - 0.5 * z) / self.quota])
        return rates[-len(y) :]


@pytest.mark.slow
def test_a_closed_system_keeps_its_total():
    def closed(quota, n):
        result = jd.cycle(ClosedLake(quota), jnp.array([n, 0.5, 0.4]))
        return result.period, result

    def reduced(quota, n):
        return jd.cycle(ClosedLake(quota, n + 0.5 + 0.4 * quota), [0.5, 0.4]).period

    slopes, result = jax.jacfwd(closed, (0, 1), has_aux=True)(1.5, 2.0)
    assert result.stable and result.period == pytest.approx(float(reduced(1.5, 2.0)), rel=1e-9)
    np.testing.assert_allclose(result.ys @ np.array([1, 1, 1.5]), 3.1, rtol=1e-10)
    expected = central_difference(lambda q: reduced(q, 2.0), 1.5), central_difference(lambda n: reduced(1.5, n), 2.0)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)
    assert jd.cycle(ClosedLake(), [0.1, 0.3, 0.1], throw=False).status == "no_cycle"


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="solver must be one of"):
        jd.cycle(Circle(), [1, 0], solver="banded")
    with pytest.raises(ValueError, match="period must be a positive number"):
        jd.cycle(Circle(), [1, 0], period=-1)


class Visited(jd.Model):
    """A forced resource, and a visitor whose multiplier is exp(mean)."""

    mean: float
    swing: float
    period = 1.0

    def vector_field(self, t, y):
        rate = self.mean + self.swing * jnp.cos(2 * jnp.pi * t)
        return jnp.array([2 + jnp.sin(2 * jnp.pi * t) - y[0], rate * y[1]])


@pytest.mark.parametrize(("mean", "swing"), [(-3.0, 60.0), (0.01, 100.0), (-0.01, 100.0), (-2000.0, 0.0)])
def test_multipliers_are_right_where_perturbations_change_faster_than_the_cycle(mean, swing):
    found = jd.cycle(Visited(mean, swing), [1.0, 0.0])
    np.testing.assert_allclose(np.sort(abs(found.multipliers)), np.sort(np.exp([mean, -1])), rtol=1e-6, atol=1e-12)
    assert found.stable == (mean < 0)


@pytest.mark.slow
def test_a_mild_cycle_with_stiff_perturbations():
    found = jd.cycle(Visited(-1e6, 0.0), [1.0, 0.0])
    assert found.stable
    np.testing.assert_allclose(found.multipliers, [np.exp(-1), 0], atol=1e-7)
    assert jd.cycle(Visited(-1e6, 0.0), [1.0, 0.0], solver="explicit", throw=False).status == "stiff"
