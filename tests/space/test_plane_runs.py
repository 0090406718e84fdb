"""Runs on a plane, and the stabilised solver."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image
from scipy.integrate import solve_ivp

import jaxdyn as jd
from jaxdyn.models.species_range import RangeState, SpeciesRange
from tests.helpers import assert_ready_for_gpu

pytestmark = pytest.mark.filterwarnings("error::jaxdyn.GridWarning")

SQUARE = jd.Grid((0, 0), (np.pi, np.pi), (12, 10))
WAVE = np.cos(SQUARE.x) * np.cos(2 * np.asarray(SQUARE.y))
DECAY = sum((2 - 2 * np.cos(k * h)) / h**2 for k, h in zip((1, 2), SQUARE.spacing, strict=True))


class Fisher(jd.Model):
    grid: jd.Grid
    r: float = 1.0
    D: float = 1.0

    def vector_field(self, t, n):
        return self.grid.diffusion(n, self.D) + self.r * n * (1 - n)


def test_a_habitat_keeps_its_total_and_is_drawn(tmp_path):
    grid = jd.Grid((-4, -3), (4, 3), (32, 24), habitat=lambda x, y: x**2 + y**2 < 8)
    start = np.where(grid.habitat, 0.0, 0.5)
    start[14, 9] = 1
    run = jd.simulate(Fisher(grid, r=0), start, [0, 0.01, 0.1, 100])
    np.testing.assert_allclose(grid.total(run.ys), 1 / 16, rtol=1e-13)
    np.testing.assert_allclose(run.final[grid.habitat], 1 / grid.habitat.sum(), rtol=1e-6)
    assert run.ys.min() >= 0 and not run.stiff and "(4, 32, 24)" in repr(run)
    with pytest.warns(jd.GridWarning, match="too coarse"):
        grown = jd.simulate(Fisher(grid, D=0.01), start, [0, 1, 2, 3])
    assert np.all(grown.final[~grid.habitat] == 0.5)
    with pytest.raises(jd.SolverError, match="coefficient is negative"):
        jd.simulate(Fisher(grid, D=-1), start, [0, 1, 2, 3])

    shown = jd.plot.field_map(run, time=0.1).images[0].get_array()
    np.testing.assert_array_equal(shown.filled(-1).T, np.where(grid.habitat, run.ys[2], -1))
    assert jd.plot.field_map(run.final, grid=grid).images[0].get_extent() == [-4, 4, -3, 3]
    jd.plot.field_animation(run, tmp_path / "film.gif", log=True)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 4
    with pytest.raises(ValueError, match="field_map"):
        jd.plot.profiles(run)


@pytest.mark.slow
def test_a_large_run_shows_its_progress_but_not_under_jit(monkeypatch, capsys):
    monkeypatch.setattr("jaxdyn._core.progress._SECONDS_BETWEEN_LOG_LINES", 0.0)
    grid = jd.Grid((0, 0), (1000, 500), (1024, 512))

    def run(**options):
        return jd.simulate(Fisher(grid), np.full(grid.shape, 0.5), [3, 4], rtol=1e-3, **options).final

    np.testing.assert_allclose(run(), 1 / (1 + np.exp(-1)), rtol=1e-3)
    shown = [int(percent) for percent in re.findall(r"Simulating, %: (\d+)/100", capsys.readouterr().err)]
    assert len(shown) > 2 and shown[0] < 50 and shown[-1] == 100
    assert "callback" not in jax.jit(run).lower().as_text()
    run(progress=False)
    assert not capsys.readouterr().err


def test_outputs_too_large_for_memory_are_refused():
    grid = jd.Grid((0, 0), (1, 1), (1024, 1024))
    with pytest.raises(ValueError, match="GB of memory.*fewer times"):
        jd.simulate(Fisher(grid), np.ones(grid.shape), np.arange(1e6))


@pytest.mark.slow
def test_a_front_has_fishers_speed_in_every_direction():
    grid, ts = jd.Grid((0, 0), (60, 60), (150, 150)), np.linspace(0, 24, 3)
    run = jd.simulate(Fisher(grid), jnp.exp(-(grid.x**2 + grid.y**2) / 16), ts)
    diagonal = np.sqrt(2) * jd.Grid(0, 60, 150).speed(ts, np.diagonal(run.ys, axis1=1, axis2=2))
    speeds = [grid.speed(ts, run.ys), grid.speed(ts, run.ys, side="top"), diagonal]

    def radial(t, n):  # the same equation in polar form, on rings
        return np.diff(rims * np.diff(n, prepend=n[0], append=n[-1])) / (radii * 0.2**2) + n * (1 - n)

    rims, radii = 0.2 * np.arange(301), np.asarray((line := jd.Grid(0, 60, 300)).x)
    circle = solve_ivp(radial, (0, 24), np.exp(-(radii**2) / 16), t_eval=ts, rtol=1e-7, atol=1e-14).y.T
    np.testing.assert_allclose(speeds, line.speed(ts, circle), rtol=0.01)
    np.testing.assert_allclose(speeds, 2, atol=2 * np.log(2) / 12)  # a circular front lags by up to 2 ln t


@pytest.mark.slow
def test_a_range_that_is_uniform_in_y_is_that_of_the_line():
    def final(grid):
        start = RangeState(np.log(0.1) - grid.x**2 / 2, 0, np.log(0.01) - grid.x**2 / 2)
        return jd.simulate(SpeciesRange(grid, B=1.2), start, [0, 10], rtol=1e-7).final

    line, plane = final(jd.Grid(-12, 12, 160)), final(jd.Grid((-12, 0), (12, 1), (160, 3)))
    np.testing.assert_allclose(np.array(plane), np.repeat(np.array(line)[..., None], 3, -1), atol=1e-4)


@pytest.mark.slow
def test_noise_below_the_tolerance_grows_into_the_wavelength_that_turing_predicts():
    grid = jd.Grid((0, 0), (80, 80), (128, 128), boundary="periodic")

    class Schnakenberg(jd.Model):
        def vector_field(self, t, y):
            u, v = y
            return jnp.stack([grid.diffusion(u) + 0.1 - u + u**2 * v, 10 * grid.diffusion(v) + 0.9 - u**2 * v])

    start = np.reshape([1, 0.9], (2, 1, 1)) + 1e-7 * np.random.default_rng(0).normal(size=(2, 128, 128))
    pattern = np.asarray(jd.simulate(Schnakenberg(), start, [0, 300]).final[0])
    power, k = np.abs(np.fft.fft2(pattern - pattern.mean())) ** 2, 2 * np.pi * np.fft.fftfreq(128, 80 / 128)
    ks = np.linspace(0.1, 1, 500)
    growth = [np.linalg.eigvals([[0.8 - q**2, 1], [-1.8, -1 - 10 * q**2]]).real.max() for q in ks]
    assert np.ptp(pattern) > 0.5
    assert np.hypot(k[:, None], k).flat[power.argmax()] == pytest.approx(ks[np.argmax(growth)], rel=0.07)


@pytest.mark.slow
def test_stiff_reactions_turn_the_run_implicit():
    class Binding(jd.Model):
        rate: float

        def vector_field(self, t, y):
            bound = self.rate * (3 * y["free"] - 1e-6 * y["bound"])
            return {"free": SQUARE.diffusion(y["free"]) - bound, "bound": 1e6 * bound}

    for rate in (1e5, 1e9):
        run = jd.simulate(Binding(rate), {"free": 4 * (2 + WAVE), "bound": 0 * WAVE}, [0, 1])
        assert run.stiff == (rate == 1e9)
        np.testing.assert_allclose(run.final["free"], 2 + WAVE * np.exp(-DECAY / 4), atol=2e-4)


@pytest.mark.slow
def test_derivatives_where_the_solution_rests():
    def amplitude(x):  # the start is uniform, so only the perturbation can limit the steps
        run = jd.simulate(Fisher(SQUARE, 0.5, x[0]), 1 + x[1] * WAVE, [0, 0.3, 1], solver="stabilised", rtol=1e-7)
        return jnp.vdot(run.ys[1] + run.ys[2], WAVE) / np.vdot(WAVE, WAVE)

    ts = np.array([0.3, 1])
    decayed, x = np.exp(-(0.5 + 0.2 * DECAY) * ts), jnp.array([0.2, 0.0])
    slope, curvature = jax.jvp(jax.grad(amplitude), (x,), (jnp.array([1.0, 0.0]),))
    np.testing.assert_allclose([slope[1], curvature[1]], [decayed.sum(), -DECAY * ts @ decayed], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"solver": "implicit"}, {"adjoint": diffrax.RecursiveCheckpointAdjoint(8)}])
def test_gradients_in_a_batch(options):
    def amplitude(D):
        run = jd.simulate(Fisher(SQUARE, 0.0, D), 2 + WAVE, [0, 1], rtol=1e-7, **{"solver": "stabilised"} | options)
        return jnp.vdot(run.final, WAVE) / np.vdot(WAVE, WAVE)

    Ds = jnp.array([0.1, 0.4])
    exact = np.exp(-DECAY * Ds)
    np.testing.assert_allclose(jax.vmap(jax.value_and_grad(amplitude))(Ds), [exact, -DECAY * exact], rtol=1e-4)


def test_a_line_on_a_gpu_takes_the_stabilised_solver(monkeypatch):
    class Heat(jd.Model):
        def vector_field(self, t, n):
            return 50 * line.diffusion(n)

    line = jd.Grid(0, np.pi, 40)
    monkeypatch.setenv("JAXDYN_CACHE", "off")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    run = jd.simulate(Heat(), 2 + np.cos(line.x), [0, 0.01, 0.02])
    rate = 50 * (2 - 2 * np.cos(line.spacing)) / line.spacing**2
    assert not run.stiff
    np.testing.assert_allclose(run.ys, 2 + np.exp(-rate * run.ts[:, None]) * np.cos(line.x), atol=1e-4)


@pytest.mark.slow
def test_a_plane_is_ready_for_a_gpu():
    assert_ready_for_gpu(jax.vmap(lambda r: jd.simulate(Fisher(SQUARE, r), 2 + WAVE, [0, 1]).ys), jnp.ones(2))


@pytest.mark.slow
def test_the_command_draws_a_map_and_a_film(command, tmp_path):
    (tmp_path / "heat.py").write_text(
        "import jaxdyn as jd\n"
        "grid = jd.Grid((0, 0), (1, 1), (8, 8))\n"
        "start = 2 + grid.x * grid.y\n"
        "class Heat(jd.Model):\n"
        "    def vector_field(self, t, n): return grid.diffusion(n)\n"
    )
    options = "--start heat.py:start --time 1 --points 3 --out map.png --animation film.gif"
    code, _, errors = command("simulate", "heat.py:Heat", *options.split())
    assert code == 0 and (tmp_path / "map.png").exists() and (tmp_path / "film.gif").exists(), errors
