"""Published models with noise, bounds, flows or brief events. The parameters are ours throughout."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import jaxdyn as jd

pytestmark = pytest.mark.slow


def ends(model, y0, end, paths=2000):
    keys = jax.random.split(jax.random.key(0), paths)
    return np.asarray(jax.vmap(lambda key: jd.simulate(model, y0, [0, end], key=key).final)(keys))


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(sample.size)


class NoisyContacts(jd.Model):  # after Gray et al. (2011)
    def vector_field(self, t, infected):
        return infected * (0.5 * (100 - infected) - 25)

    def volatility(self, t, infected):
        return 0.03 * infected * (100 - infected)


def test_the_stationary_prevalence_under_noisy_transmission():
    infected = ends(NoisyContacts(), 90.0, 1.0)
    # The logarithms of I and of 100 - I have no drift in the long run, which fixes the mean.
    growth, variance = 0.5 * 100 - 25, 0.03**2
    mean = 2 * 0.5 * (growth - variance * 100**2 / 2) / (2 * 0.5**2 - variance * (0.5 * 100 + 25))
    assert np.all((infected > 0) & (infected < 100))
    assert_mean(infected, mean)
    assert_mean(infected**2, growth * mean / 0.5)


class Island(jd.Model):  # after Wright (1931), with 4Nm = 0.8, so that both edges are reached and left again
    def vector_field(self, t, p):
        return 0.002 * (0.7 - p)

    def volatility(self, t, p):
        return jnp.sqrt(p * (1 - p) / 200)


def test_gene_frequencies_on_islands_have_wrights_variance():
    p = ends(Island(), 0.5, 3000)
    assert np.all((p >= 0) & (p <= 1))
    assert_mean(p, 0.7)
    assert_mean((p - 0.7) ** 2, 0.21 / 1.8)


class MovingClimate(jd.Model):  # after Berestycki et al. (2009), in kilometres and years
    grid: jd.Grid
    speed: float = 1.1

    def vector_field(self, t, n):
        suitable = jnp.abs(self.grid.x - self.speed * t) < 5
        return self.grid.diffusion(n, 1.0) + jnp.where(suitable, n * (1 - n / 500), -2 * n)


def test_a_species_keeps_pace_with_its_climate():
    grid = jd.Grid(-15, 35, 200)
    x = np.asarray(grid.x)
    start = 100 * np.exp(-(x**2) / 8)

    def reference(speed):
        switches = np.r_[x - 5, x + 5] / speed
        times, n = np.unique(np.r_[0, switches[(switches > 0) & (switches < 15)], 15]), start
        for span in zip(times, times[1:], strict=False):
            suitable = np.abs(x - speed * np.mean(span)) < 5

            def rate(t, n, suitable=suitable):
                spread = np.diff(np.r_[n[0], n, n[-1]], 2) / grid.spacing**2
                return spread + np.where(suitable, n * (1 - n / 500), -2 * n)

            n = solve_ivp(rate, span, n, rtol=1e-9, atol=1e-9).y[:, -1]
        return n @ x / n.sum()

    def centre(speed):
        return grid.centre(jd.simulate(MovingClimate(grid, speed), start, [0, 15]).final)

    value, slope = jax.jvp(centre, (1.1,), (1.0,))
    assert_allclose(value, reference(1.1), rtol=1e-4)
    assert_allclose(slope, (reference(1.1001) - reference(1.0999)) / 2e-4, rtol=1e-3)


class SinkingAlgae(jd.Model):  # after Huisman et al. (2002), in cells a cubic metre and seconds
    grid: jd.Grid

    def growth(self, cells, xp):
        shade = 1.5e-11 * (xp.cumsum(cells) - cells / 2) * self.grid.spacing
        light = 350 * xp.exp(-shade - 0.2 * xp.asarray(self.grid.x))
        return (0.04 * light / (30 + light) - 0.01) / 3600 * cells

    def vector_field(self, t, cells):
        return self.growth(cells, jnp) + self.grid.diffusion(cells, 1e-4) + self.grid.advection(cells, 1.1e-5)


def test_the_steady_bloom_of_sinking_algae():
    model = SinkingAlgae(jd.Grid(0, 40, 80))

    def rate(t, cells):
        flux = 1.1e-5 * (cells[1:] + cells[:-1]) / 2 - 1e-4 * np.diff(cells) / 0.5
        return model.growth(cells, np) - np.diff(np.r_[0, flux, 0]) / 0.5

    start, ts = np.full(80, 1e6), np.array([0, 20, 500]) * 86400
    expected = solve_ivp(rate, ts[[0, -1]], start, "LSODA", ts, rtol=1e-10).y.T
    run = jd.simulate(model, start, ts)
    assert_allclose(run.ys, expected, rtol=1e-3)
    steady = jd.equilibrium(model, run.final)
    assert steady.stable
    assert_allclose(steady.state, expected[-1], rtol=1e-6)


class Infusions(jd.Model):  # after Regoes et al. (2004), in hours, with an infusion of one minute every eight hours
    minutes: float = 1.0

    def vector_field(self, t, y):
        drug, bacteria = y
        effect = (drug / 0.5) ** 1.1
        growth = 0.88 - (0.88 + 6.5) * effect / (effect + 6.5 / 0.88)
        return jnp.array([jnp.where((t - 2) % 8 < self.minutes / 60, 240.0, 0.0) - 0.7 * drug, growth * bacteria])


def test_a_course_of_brief_infusions():
    def reference(minutes):
        def rate(t, y, inflow):
            effect = (max(y[0], 0) / 0.5) ** 1.1
            return [inflow - 0.7 * y[0], 0.88 - 7.38 * effect / (effect + 6.5 / 0.88)]

        y = [0, np.log(1e9) + 2 * 0.88]
        for inflow, duration in [(240, minutes / 60), (0, 8 - minutes / 60)] * 9:
            y = solve_ivp(rate, (0, duration), y, "DOP853", args=(inflow,), rtol=1e-12, atol=1e-14).y[:, -1]
        return y[1]

    def log_load(minutes):
        return jnp.log(jd.simulate(Infusions(minutes), [0, 1e9], [0, 74]).final[1])

    value, slope = jax.jvp(log_load, (1.0,), (1.0,))
    assert_allclose(value, reference(1.0), atol=1e-5)
    assert_allclose(slope, (reference(1.0001) - reference(0.9999)) / 2e-4, rtol=1e-5)


class LimitedBeds(jd.Model):  # after Wang (2006)
    beta: float = 0.01

    def vector_field(self, t, y):
        susceptible, infected = y
        cases = self.beta * susceptible * infected
        treated = jnp.where(infected <= 2, 1.5 * infected, 3.0)
        return jnp.array([10 - 0.1 * susceptible - cases, cases - 0.2 * infected - treated])


def test_a_limit_to_treatment_makes_the_branch_turn_back():
    def beta(infected):
        cases = 0.2 * infected + 3
        return 0.1 * cases / (infected * (10 - cases))

    branch = jd.continuation(LimitedBeds(), "beta", (0.001, 0.024), [10, 30])
    found = {str(point.kind): point.parameter for point in branch.bifurcations}
    lowest = brentq(lambda i: beta(i + 1e-5) - beta(i - 1e-5), 3, 30)
    assert_allclose(found["fold"], beta(lowest), rtol=1e-8)
    assert_allclose(branch.states[:, 0] * branch.parameter * branch.states[:, 1], 10 - 0.1 * branch.states[:, 0], 1e-7)


class DayAndNight(jd.EvolutionaryModel):  # after Litchman and Klausmeier (2001), with shading as crowding
    day: float = 0.5
    period, trait_bounds = 24.0, (0.05, 0.5)

    def environment(self, t, community):
        return t % 24 < 24 * self.day, community.densities.sum()

    def growth(self, rate, env):
        lit, total = env
        return rate * lit / (1 + total) - 0.004 - 0.1 * rate**2


def test_algae_that_grow_only_by_day():
    # The resident's own balance fixes the mean of the light, so the least loss for a unit of rate wins.
    model = DayAndNight(0.3)
    assert_allclose(jd.invasion_fitness(model, 0.3, 0.1), 0.3 * 0.005 / 0.1 - 0.013, rtol=1e-6)
    assert_allclose(jd.singular_point(model, 0.15).trait, 0.2, rtol=1e-6)


class NoisyFishery(jd.Model):  # after Lande, Engen and Sæther (1995), with a limit to the effort
    def vector_field(self, t, n):
        return n * (0.5 * (1 - n / 1e6) - jnp.where(n > 5e5, 2.0, 0.0))

    def volatility(self, t, n):
        return 0.2 * n


def test_the_stationary_stock_under_threshold_harvesting():
    def moment(power, upper=3):
        def density(x):
            return x ** (power - 2) * np.exp(50 * (0.5 * (np.log(2 * x) - x) - 2 * max(np.log(2 * x), 0)))

        return quad(density, 0, upper, points=[0.5], epsabs=0)[0]

    stock = ends(NoisyFishery(), 4e5, 20) / 1e6
    assert_mean(stock, moment(1) / moment(0))
    assert_mean(stock < 0.5, moment(0, 0.5) / moment(0))
