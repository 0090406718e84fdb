import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0e

import jaxdyn as jd
from tests.dynamics.test_simulate import Rule

DAYS = np.arange(366.0)


class Bucket(jd.Model):
    rain: jd.Forcing

    def vector_field(self, t, y):
        return self.rain(t)


@given(st.integers(1, 363), st.sampled_from(["linear", "step"]))
def test_one_wet_day_in_a_table_is_not_stepped_over(day, kind):
    model = Bucket(jd.Forcing(DAYS, 5.0 * (day == DAYS), kind))
    assert jd.simulate(model, 0.0, [0, 365]).final == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize(
    "rain",
    [
        lambda t: jnp.interp(t, DAYS, 1.0 * (DAYS == 200)),
        lambda t: jnp.where((t > 200) & (t < 201), 1.0, 0.0),
        lambda t: jnp.asarray(1.0 * (DAYS == 200))[t.astype(int)],
        lambda t: 1.0 * (jnp.abs(t % 365 - 77) < 0.5),
        lambda t: 1.0 * (jnp.sin(2 * np.pi * t / 365) > np.cos(np.pi / 365)),
    ],
)
def test_a_day_in_a_year_is_found_unaided_under_jit(rain):
    total = jax.jit(lambda y0: jd.simulate(Rule(lambda t, y: rain(t)), y0, [0, 365], solver="explicit").final)
    assert total(0.0) == pytest.approx(1, rel=1e-8)


def gaussian(t, peak):
    return jnp.exp(-(((t - peak) / 0.3) ** 2)) / (0.3 * np.sqrt(np.pi))


def window(t, peak):
    return jax.nn.sigmoid(40 * (t - peak + 0.5)) - jax.nn.sigmoid(40 * (t - peak - 0.5))


def von_mises(t, peak):
    return jnp.exp(1e5 * (jnp.cos(2 * np.pi * (t - peak) / 365) - 1)) / (365 * i0e(1e5))


@pytest.mark.parametrize("rain", [gaussian, window, von_mises, lambda t, peak: gaussian(t % 365, peak)])
def test_a_smooth_event_of_a_day_is_found_and_can_be_moved(rain):
    class Shower(jd.Model):
        peak: float

        def vector_field(self, t, y):
            return (t - 200) * rain(t, self.peak)

    mean, slope = jax.jvp(lambda peak: jd.simulate(Shower(peak), 0.0, [0, 365]).final, (200.3,), (1.0,))
    np.testing.assert_allclose([mean, slope], [0.3, 1], rtol=1e-5)


def test_a_brief_season_of_births():
    class Births(jd.Model):
        period = 1.0

        def vector_field(self, t, n):
            return n * (jnp.exp(-1e6 * jnp.cos(np.pi * t - 0.3) ** 2) / i0e(5e5) - n)

    after_an_instant_season = 1 / (1 / (np.e - 1) + 0.5 - 0.3 / np.pi)
    assert jd.simulate(Births(), 1.0, [0, 30]).final == pytest.approx(after_an_instant_season, rel=2e-4)


def test_a_switch_that_cannot_be_resolved_warns_at_every_call():
    model = Rule(lambda t, y: 1.0 * (t * jnp.exp(-t) > 0.3))
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="jd.Forcing.*jumps"):
            assert jd.simulate(model, 0.0, [0, 5]).final == pytest.approx(1.78133702 - 0.48940223)


class Harvested(jd.Model):
    share: float = 0.3
    day: float = 0.5
    period = 1.0

    def vector_field(self, t, n):
        return n * (1 - n)

    @jd.pulse(at="day")
    def harvest(self, t, n):
        return (1 - self.share) * n


@pytest.mark.parametrize("derivative", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_stock_after_a_pulsed_harvest_and_its_derivative(derivative):
    def after(share):
        return (jd.simulate(Harvested(share), 0.5, [0, 40.5]).final,) * 2

    slope, value = derivative(after, has_aux=True)(0.3)
    np.testing.assert_allclose([value, slope], np.array([0.7 * np.e - 1, -np.e]) / (np.e - 1), rtol=1e-7)


def test_no_pulse_acts_at_the_start():
    assert jd.simulate(Harvested(), 1.0, [0.5, 1.0, 1.5]).ys.tolist() == pytest.approx([1, 1, 0.7])


def test_a_pulse_in_discrete_time():
    class Stocked(jd.Model):
        discrete = True

        def step(self, t, n):
            return 2 * n

        @jd.pulse(at=(2,))
        def stock(self, t, n):
            return n + 1

    assert jd.simulate(Stocked(), 1.0, [0, 1, 2, 3]).ys.tolist() == [1, 2, 5, 10]


def test_a_method_that_is_merely_called_pulse_is_none():
    class Older(jd.Model):
        pulse: float = 2.0

        def vector_field(self, t, n):
            return self.pulse

    assert jd.simulate(Older(), 0.0, [0, 1]).final == pytest.approx(2)


def test_bad_tables_and_pulses_are_named():
    class Grown(Harvested):
        @jd.pulse(at=(0.2,))
        def split(self, t, n):
            return jnp.array([n, n])

    for make, words in [
        (lambda: jd.Forcing([0, 2, 1], [0, 0, 0]), "must increase, but 1 follows 2"),
        (lambda: jd.Forcing([0, np.nan], [0, 0]), "row 1 is NaN"),
        (lambda: jd.Forcing([0, 1], [0]), "a value for each"),
        (lambda: jd.pulse(at=[np.nan]), "finite"),
        (lambda: jd.simulate(Grown(), 1.0, [0, 1]), r"split returned shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()


@pytest.mark.parametrize(
    "flood",
    [
        lambda t: jax.scipy.stats.gamma.pdf(t, 160000.0, scale=0.00125),
        lambda t: jax.scipy.stats.norm.pdf(jnp.log(t + 1e-9), np.log(200), 0.002) / (t + 1e-9),
        lambda t: jnp.where(t > 200, (t - 200) * jnp.exp(-10 * jnp.abs(t - 200)), 0.0) * 100,
    ],
    ids=["gamma", "lognormal", "rise and decay"],
)
def test_a_bump_of_any_shape_is_found_in_a_century(flood):
    assert jd.simulate(Rule(lambda t, n: flood(t) + 0 * n), 0.0, [0, 36500]).final == pytest.approx(1, rel=1e-6)


def test_a_clock_stands_for_time():
    def rate(t, y):
        _, age = y
        return jnp.array([jax.scipy.stats.norm.pdf(age, 500, 0.5), 2.0])

    np.testing.assert_allclose(jd.simulate(Rule(rate), [0.0, 100.0], [50, 415]).final, [0.5, 830], rtol=1e-6)


def test_a_switch_on_a_quarter_of_the_cycle_can_be_moved():
    def time_above(level):
        rule = Rule(lambda t, n: 1.0 * (level - jnp.cos(t) < 1) + 0 * n)
        return jd.simulate(rule, 0.0, [0, 6]).final

    assert jax.jacfwd(time_above)(1.0) == pytest.approx(-2, rel=1e-6)
