"""Coefficients that follow the state, flows from held walls, the default scheme, and kernels narrower than a cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import jaxdyn as jd
from jaxdyn.dynamics._model import System

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")  # sharp fronts are the subject


class Crowded(jd.Model):
    grid: jd.Grid
    motility: jax.Array
    r: float = 0.0
    walls: tuple | None = None

    def vector_field(self, t, n):
        return self.grid.diffusion(n, self.motility * n, walls=self.walls) + self.r * n * (1 - n)


def test_a_front_moves_though_motility_vanishes_ahead_of_it():
    dish = jd.Grid(0, 4, 200)
    run = jd.simulate(Crowded(dish, jnp.array(0.02), r=1), dish.x < 0.5, np.linspace(0, 20, 21))
    assert dish.speed(run.ts, run.ys, level=0.5) == pytest.approx(np.sqrt(0.02 / 2), rel=0.01)


@pytest.mark.slow
def test_a_crowd_spreads_on_a_plane_as_the_self_similar_solution():
    grid = jd.Grid((-4, -4), (4, 4), (64, 64))

    def exact(t):
        return np.maximum(t**-0.5 * 0.5 - (grid.x**2 + grid.y**2) / (8 * t), 0)

    found = jd.simulate(Crowded(grid, jnp.array(1.0)), exact(1.0), [1, 6]).final
    assert grid.total(np.abs(found - exact(6.0))) < 0.01 * grid.total(found)


@pytest.mark.slow
def test_a_held_wall_fills_an_empty_line_of_crowding():
    grid = jd.Grid(0, 1, 50)
    found = jd.simulate(Crowded(grid, jnp.array(1.0), walls=(1.0, 0.5)), np.zeros(50), [0, 10]).final
    np.testing.assert_allclose(found, np.sqrt(1 - 0.75 * grid.x), rtol=1e-3)


@given(seed=st.integers(0, 2**16))
def test_the_place_takes_the_harmonic_mean_and_the_state_the_arithmetic(seed):
    random, grid = np.random.default_rng(seed), jd.Grid(0, 6, 6)
    n, place = random.random((2, 6)) * (random.random((2, 6)) < 0.7)
    harmonic = 2 * place[1:] * place[:-1] / np.maximum(place[1:] + place[:-1], 1e-300)
    flux = harmonic * np.diff(n**2 / 2)
    found = System.of(Crowded(grid, jnp.asarray(place)), n)(0.0, jnp.asarray(n))
    np.testing.assert_allclose(found, np.diff(flux, prepend=0, append=0), atol=1e-14)


class Stream(jd.Model):
    grid: jd.Grid
    v: float = 1.0
    source: float = 2.0

    def vector_field(self, t, y):
        grid, drift = self.grid, self.grid.advection(y, self.v)
        mixing = [0.2 * grid.diffusion(y[0], walls=(self.source, None)), grid.diffusion(y[1], 0.2)]
        return drift + jnp.stack(mixing) - 0.2 * y


@pytest.mark.parametrize("boundary", ["absorbing", pytest.param("no_flux", marks=pytest.mark.slow)])
def test_a_flow_brings_in_what_is_held_for_that_species_alone(boundary):
    grid = jd.Grid(0, 10, 100, boundary=boundary)
    held, other = jd.simulate(Stream(grid), np.zeros((2, 100)), [0, 80]).final
    np.testing.assert_allclose(held[:60], 2 * np.exp((1 - np.sqrt(1.16)) / 0.4 * grid.x[:60]), rtol=1e-3)
    assert np.all(other == 0)


def test_a_flow_takes_walls_of_its_own_and_leaves_through_them():
    plane = jd.Grid((0, 0), (4, 3), (4, 3))
    flat = plane.advection(np.full((4, 3), 5.0), (2.0, -1.0), walls=5.0)
    np.testing.assert_allclose(flat, 0, atol=1e-14)
    inflow = plane.advection(np.zeros((4, 3)), (2.0, 0.0), walls=((np.array([1.0, 2, 3]), 7.0), None))
    np.testing.assert_allclose(inflow, [[2, 4, 6], [0, 0, 0], [0, 0, 0], [0, 0, 0]])


RING = jd.Grid(0, 10, cells=200, boundary="periodic")


class Drift(jd.Model):
    r: float = 0.2
    scheme: str = "auto"

    def vector_field(self, t, n):
        return RING.advection(n, 1.0, scheme=self.scheme) + self.r * n * (1 - n)


SHARP, SMOOTH = 0.5 * (np.abs(RING.x - 3) < 1), 0.3 + 0.2 * np.cos(np.pi * RING.x / 5)


def test_the_default_flow_stays_positive():
    run = jd.simulate(Drift(), SHARP, [0.0, 5.0])
    top = 1 / (1 + np.exp(-1))
    assert run.final.min() >= 0 and run.final.max() == pytest.approx(top, rel=1e-3)
    assert RING.total(run.final) == pytest.approx(2 * top, rel=0.04) and "Ripples" not in str(run.warnings)


def test_a_method_that_cannot_change_its_scheme_fails_where_it_ripples():
    assert jd.simulate(Drift(), SHARP, [0.0, 5.0], solver="banded", throw=False).status == "rippled"
    assert jd.simulate(Drift(), SMOOTH, [0.0, 5.0], solver="banded").final.min() > 0


@pytest.mark.slow
def test_each_run_of_a_batch_takes_its_own_scheme_and_has_its_derivative():
    def moment(r, start, scheme="auto"):
        return RING.total(jd.simulate(Drift(r, scheme), start, [0.0, 0.5], solver="explicit").final ** 2)

    starts = np.stack([SHARP, SMOOTH])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(moment), (None, 0)))(0.2, starts)
    for value, slope, start, scheme in zip(values, slopes, starts, ("limited", "centred"), strict=True):
        below, at, above = (moment(r, start, scheme) for r in (0.19, 0.2, 0.21))
        np.testing.assert_allclose(value, at, rtol=1e-5)
        np.testing.assert_allclose(slope, (above - below) / 0.02, rtol=1e-3)


class River(jd.Model):
    grid: jd.Grid
    v: float

    def vector_field(self, t, n):
        velocity = (self.v, 0.0) if len(self.grid.shape) == 2 else self.v
        return self.grid.diffusion(n, 2000.0) + self.grid.advection(n, velocity) + 0.1 * n * (1 - n / 50)


def washout_rate(v, h=10.0):
    """Of the tridiagonal matrix, made symmetric."""
    down, up = 2000 / h**2 + v / (2 * h), 2000 / h**2 - v / (2 * h)
    diagonal = np.full(200, 0.1 - 4000 / h**2)
    diagonal[[0, -1]] -= 2000 / h**2 + v / (2 * h)
    return np.linalg.eigvalsh(np.diag(diagonal) + np.sqrt(down * up) * np.eye(200, k=-1))[-1]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2])
def test_the_growth_rate_in_a_stream_that_washes_out(rank):
    plane = jd.Grid((0, 0), (2000, 30), (200, 3), boundary=("absorbing", "no_flux"))
    reach = plane if rank == 2 else jd.Grid(0, 2000, 200, boundary="absorbing")

    def growth(v):
        return jd.equilibrium(River(reach, v), np.zeros(reach.shape)).leading_eigenvalue.real

    for v in (20.0, 40.0, 100.0, 200.0):
        assert growth(v) == pytest.approx(washout_rate(v), rel=1e-5)
    assert jax.grad(growth)(60.0) == pytest.approx((washout_rate(60.01) - washout_rate(59.99)) / 0.02, rel=1e-4)


def spread_of(grid, kernel):
    """The total and the variance in x of what a kernel makes of one individual in the middle of a grid."""
    one = np.zeros(grid.shape)
    one[tuple(n // 2 for n in grid.shape)] = 1
    found = grid.convolve(one, kernel, normalise=False)
    return jnp.sum(found), jnp.sum(found * grid.x**2), jnp.min(found)


LINE, PLANE = jd.Grid(-100.5, 100.5, 201), jd.Grid((-50.5, -75.75), (50.5, 75.75), (101, 101))


@given(near=st.floats(-4, -1).map(lambda power: 10**power), far=st.floats(2, 5), fraction=st.floats(0.02, 0.9))
def test_a_kernel_with_a_part_narrower_than_a_cell(near, far, fraction):
    def kernel(r):
        return sum(p * jnp.exp(-(r**2) / (2 * s**2)) / (2 * np.pi * s**2) for p, s in parts)

    parts = (1 - fraction, near), (fraction, far)
    total, variance, least = spread_of(PLANE, kernel)
    assert total == pytest.approx(1, rel=1e-4) and least >= 0
    assert variance == pytest.approx(fraction * far**2, rel=0.01)


@pytest.mark.parametrize(
    ("grid", "kernel", "total", "variance"),
    [
        (LINE, lambda r: r**-0.5 * jnp.exp(-r / 5), 2 * special.gamma(0.5) * 5**0.5, 2 * special.gamma(2.5) * 5**2.5),
        (LINE, lambda r: jnp.exp(-r), 2, 4),
        (PLANE, lambda r: jnp.exp(-r / 3) / r, 6 * np.pi, 54 * np.pi),
        (PLANE, lambda r: 1.0 * (r < 8.2), np.pi * 8.2**2, np.pi * 8.2**4 / 4),
    ],
)
def test_singular_and_sharp_kernels_have_their_mass_and_variance(grid, kernel, total, variance):
    np.testing.assert_allclose(spread_of(grid, kernel)[:2], [total, variance], rtol=0.01)


def test_a_kernel_that_is_not_normalised_is_an_integral():
    line = jd.Grid(0, 5, 10, boundary="absorbing")
    found = line.convolve(np.ones(10), lambda r: jnp.exp(-r), normalise=False)
    expected = [integrate.quad(lambda s, x=x: np.exp(-abs(s - x)), 0, 5, points=[x])[0] for x in np.asarray(line.x)]
    np.testing.assert_allclose(found, expected, rtol=0.006)


@pytest.mark.parametrize("width", [0.3, 0.6, 2.0])
def test_the_derivative_in_a_kernels_width(width):
    variance = jax.jit(lambda s: spread_of(LINE, lambda r: jnp.exp(-(r**2) / (2 * s**2)) / s)[1])
    difference = (variance(width + 1e-5) - variance(width - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(variance)(width), difference, rtol=1e-5)
