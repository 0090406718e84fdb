"""Banded vegetation (Klausmeier 1999) and an invasion with an Allee effect (Lewis and Kareiva 1993)."""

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
        slope = (jnp.roll(water, -1) - jnp.roll(water, 1)) / (2 * self.grid.spacing)
        return jnp.stack(
            [self.rain - water - uptake + FLOW * slope, uptake - LOSS * plants + self.grid.diffusion(plants)]
        )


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
