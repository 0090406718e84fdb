"""Banded vegetation (Klausmeier 1999) and an invasion with an Allee effect (Lewis and Kareiva 1993)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

LOSS, FLOW = 0.45, 182.5


class Vegetation(jd.Model):
    grid: jd.Grid
    rain: float = 2
    state_names = ("water", "plants")

    def vector_field(self, t, y):
        water, plants = y
        uptake = water * plants**2
        runoff = self.grid.advection(water, -FLOW)
        return jnp.stack([self.rain - water - uptake + runoff, uptake - LOSS * plants + self.grid.diffusion(plants)])


class Allee(jd.Model):
    grid: jd.Grid
    threshold: float = 0.25

    def vector_field(self, t, n):
        return self.grid.diffusion(n) + n * (1 - n) * (n - self.threshold)


@pytest.mark.parametrize("waves", [2, 5])
def test_bands_grow_and_climb_as_the_dispersion_relation_says(waves):
    grid = jd.Grid(0, 100, 200, boundary="periodic")
    k, h = 2 * np.pi * waves / 100, grid.spacing
    plants = (2 + np.sqrt(4 - 4 * LOSS**2)) / (2 * LOSS)
    advection, diffusion = 1j * FLOW * np.sin(k * h) / h, (2 * np.cos(k * h) - 2) / h**2
    rates = np.linalg.eigvals([[advection - 1 - plants**2, -2 * LOSS], [plants**2, LOSS + diffusion]])
    expected = rates[rates.real.argmax()]

    start = [np.full(200, LOSS / plants), plants + 1e-4 * np.cos(k * grid.x)]
    run = jd.simulate(Vegetation(grid), start, [0, 4, 6], rtol=1e-10)
    _, early, late = np.fft.rfft(run.ys[:, 1])[:, waves]
    assert expected.real > 0 > expected.imag
    np.testing.assert_allclose(np.log(late / early) / 2, expected, rtol=1e-5)


@pytest.mark.parametrize("threshold", [0.25, 0.5, 0.75])
def test_the_allee_front_advances_stands_or_retreats(threshold):
    grid = jd.Grid(-60, 60, 600)
    run = jd.simulate(Allee(grid, threshold), grid.x < 0, np.linspace(0, 100, 51))
    np.testing.assert_allclose(grid.speed(run.ts, run.ys), np.sqrt(2) * (0.5 - threshold), atol=3e-4)
    distance = grid.x - grid.front(run.final, level=0.5)
    np.testing.assert_allclose(run.final, 1 / (1 + np.exp(distance / np.sqrt(2))), atol=5e-4)


@pytest.mark.parametrize(("rain", "noise"), [(3.1, 1e-5), (2.8, 1e-6), (2.8, 1e-8)])
def test_noise_below_the_tolerance_still_grows_into_bands(rain, noise):
    grid = jd.Grid(0, 100, 200, boundary="periodic")
    plants = (rain + np.sqrt(rain**2 - 4 * LOSS**2)) / (2 * LOSS)
    start = [np.full(200, LOSS / plants), plants + noise * np.random.default_rng(0).normal(size=200)]
    run = jd.simulate(Vegetation(grid, rain), start, [0, 500, 1000])
    assert np.ptp(run.final[1]) > 5
    assert run.names[201] == "plants[1]" and "water" in repr(run)


@pytest.mark.slow
def test_the_derivative_of_the_speed_does_not_ripple():
    grid = jd.Grid(-60, 60, 600)

    def speed(threshold):
        run = jd.simulate(Allee(grid, threshold), grid.x < -20, np.linspace(0, 100, 51), solver="banded")
        return grid.speed(run.ts, run.ys, level=0.5)

    slope = jax.jit(jax.jacfwd(speed))
    np.testing.assert_allclose([slope(a) for a in (0.2, 0.23, 0.25, 0.27, 0.3)], -np.sqrt(2), rtol=0.01)
