"""Models as users write them, under plain `jd.simulate`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import jaxdyn as jd
from tests.helpers import assert_ready_for_gpu

pytestmark = pytest.mark.filterwarnings("error::jaxdyn.GridWarning")

LINE = jd.Grid(0, 100, cells=400)
RING = jd.Grid(0, 2 * np.pi, cells=33, boundary="periodic")
START = np.stack([np.where(LINE.x < 5, 1.0, 0.0), np.zeros(400)])


class Fisher(jd.Model):
    """Two competitors. The grid is a global."""

    r: float = 1.0
    D: float = 1.0
    state_names = ("resident", "$rival")

    def vector_field(self, t, n):
        return self.D * LINE.diffusion(n) + self.r * n * (jnp.array([[1.0], [3.0]]) - n.sum(axis=0))


class Heat(jd.Model):
    grid: jd.Grid
    D: float = 1.0
    crowding: float = 0.0

    def vector_field(self, t, n):
        return self.D * self.grid.diffusion(n) - self.crowding * n * self.grid.total(n)


def test_a_fisher_wave_stays_positive_and_an_absent_rival_absent():
    ts = np.linspace(0, 40, 5)
    result = jd.simulate(Fisher(), START, ts)
    assert result.stiff and result.steps < 400 and not result.warned
    assert result.ys.min() == 0 and np.all(result.ys[:, 1] == 0)
    # Bramson's logarithmic delay of a pulled front.
    assert LINE.speed(ts, result.ys[:, 0], 0.5) == pytest.approx(2 - 1.5 * np.log(2) / 20, abs=0.02)

    ax = jd.plot.profiles(result, times=[10, 40])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["t = 10", "t = 40", "resident", r"\$rival"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.ys[-1, 0])
    np.testing.assert_array_equal(jd.plot.space_time(result).collections[0].get_array(), result.ys[:, 0])
    with pytest.raises(ValueError, match="among the run's ts"):
        jd.plot.profiles(result, times=11)


def test_a_field_that_is_tiny_everywhere_is_accurate():
    result = jd.simulate(Fisher(D=10.0), START * 1e-40, np.linspace(0, 4, 5))
    np.testing.assert_allclose(LINE.total(result.ys[:, 0]), 5e-40 * np.exp(result.ts), rtol=1e-4)


def test_walls_and_coarse_grids_get_warnings():
    with pytest.warns(jd.GridWarning, match=r"At t = 4\d.*wall"):
        assert jd.simulate(Fisher(), START, np.linspace(0, 400, 5)).warned
    with pytest.warns(jd.GridWarning, match="too coarse"):
        jd.simulate(Fisher(D=0.03), START, np.linspace(0, 40, 5))


@pytest.mark.slow
def test_a_ring_with_derivatives_in_a_batch():
    def amplitude(D):
        return jd.simulate(Heat(RING, D), 2 + np.sin(RING.x), [0, 1], solver="banded", rtol=1e-8).final @ np.sin(RING.x)

    rate, Ds = (2 - 2 * np.cos(RING.spacing)) / RING.spacing**2, jnp.array([0.5, 2.0])
    run = jax.vmap(jax.value_and_grad(amplitude))
    exact = 16.5 * np.exp(-rate * Ds)
    np.testing.assert_allclose(run(Ds), [exact, -rate * exact], rtol=1e-6)


def test_ready_for_a_gpu():
    assert_ready_for_gpu(jax.vmap(lambda r: jd.simulate(Fisher(r), START, [0, 1]).ys), jnp.ones(2))


@pytest.mark.parametrize("solver", ["auto", pytest.param("implicit", marks=pytest.mark.slow)])
def test_competition_at_a_distance_is_not_taken_for_banded(solver):
    def rate(t, n):
        return (np.roll(n, 1) + np.roll(n, -1) - 2 * n) / RING.spacing**2 - n * n.sum() * RING.spacing

    start = 2 + np.sin(RING.x)
    result = jd.simulate(Heat(RING, crowding=1), start, [0, 1], solver=solver)
    assert result.stiff == (solver == "implicit")
    np.testing.assert_allclose(result.final, solve_ivp(rate, (0, 1), start, rtol=1e-10, atol=1e-12).y[:, -1], rtol=1e-4)


def test_a_dense_solver_is_refused():
    with pytest.raises(ValueError, match="dense Jacobian"):
        jd.simulate(Fisher(), START, [0, 1], solver=diffrax.Kvaerno5())


LOOP = jd.Grid(0, 60, cells=120, boundary="periodic")
PATCH = np.where(np.abs(LOOP.x - 20) < 8, 1.0, 0.0)


class Drift(jd.Model):
    v: float = -2.0
    scheme: str = "centred"

    def vector_field(self, t, n):
        return LOOP.advection(n, self.v, scheme=self.scheme)


def test_ripples_below_zero_get_a_warning_but_a_wave_of_both_signs_gets_none():
    with pytest.warns(jd.GridWarning, match="Ripples"):
        assert jd.simulate(Drift(), PATCH, [0, 30]).final.min() < -0.1
    assert not jd.simulate(Drift(), np.sin(np.pi * LOOP.x / 30), [0, 30]).warned


def test_a_limited_patch_comes_round_the_ring_with_no_ripples():
    with pytest.warns(jd.GridWarning, match="too coarse"):  # for the sharp edges
        result = jd.simulate(Drift(scheme="limited"), PATCH, np.linspace(0, 30, 7))
    assert result.ys.min() >= 0 and result.ys.max() < 1 + 1e-4
    assert LOOP.total(np.abs(result.final - PATCH)) < 0.15 * LOOP.total(PATCH)


@pytest.mark.slow
def test_an_upwind_patch_spreads_as_a_poisson_number_of_hops():
    with pytest.warns(jd.GridWarning, match="too coarse"):  # for the sharp edges
        result = jd.simulate(Drift(scheme="upwind"), PATCH, [0, 30])
    exact = sum(poisson.pmf(hops, 120) * np.roll(PATCH, -hops) for hops in range(300))
    assert result.stiff and result.ys.min() >= 0
    np.testing.assert_allclose(result.final, exact, atol=1e-4)
