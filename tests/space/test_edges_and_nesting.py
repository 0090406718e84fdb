"""Kernels with an edge or a long reach, rings, and operators inside a transformation of the model's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.dynamics._model import System

LINE, PLANE = jd.Grid(-8, 8, 320, boundary="periodic"), jd.Grid((-4, -3), (4, 3), (64, 40), boundary="periodic")


@pytest.mark.parametrize(
    ("grid", "kernel", "mass", "error"),
    [
        (LINE, lambda r, R: r < R, lambda R: 2 * R, 1e-9),
        (LINE, lambda r, R: jnp.heaviside(R - r, 0.5) * jnp.exp(-r), lambda R: 2 - 2 * jnp.exp(-R), 0.005),
        (
            LINE,
            lambda r, R: jnp.where(r < R, 1 - (r / R) ** 2, 0),
            lambda R: 4 * R / 3,
            0.025,
        ),
        (PLANE, lambda r, R: r**2 <= R**2, lambda R: jnp.pi * R**2, 1e-9),
        (PLANE, lambda r, R: jnp.abs(r - R) < R / 2, lambda R: 2 * jnp.pi * R**2, 1e-9),
    ],
)
def test_the_mass_of_a_kernel_follows_its_edge(grid, kernel, mass, error):
    """A jump is exact. A kink leaves an error of up to half a cell in the derivative."""

    def felt(R):
        return grid.convolve(jnp.ones(grid.shape), lambda r: kernel(r, R), normalise=False).mean()

    found, exact = jax.jit(jax.value_and_grad(felt)), jax.value_and_grad(mass)
    for radius in (1.0, 1.025, 1.37):  # at the centre of a cell of the line, on a face, and between
        np.testing.assert_allclose(found(radius), exact(radius), rtol=error)


def test_a_top_hat_damps_a_wave_as_its_transform_says():
    wave = jnp.cos(jnp.pi * LINE.x / 2)

    def damping(R):
        return LINE.convolve(wave, lambda r: r < R) @ wave / (wave @ wave)

    exact = jax.value_and_grad(lambda R: jnp.sinc(R / 2))(1.01)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(damping))(1.01), exact, rtol=0.03)


@pytest.mark.parametrize(
    ("rank", "kernel", "kept"),
    [
        (1, lambda r, a: jnp.exp(-r / a), lambda a: 1 - jnp.exp(-0.5 / a)),
        (1, lambda r, a: 1 / (a**2 + r**2), lambda a: 2 / jnp.pi * jnp.arctan(0.5 / a)),
        (1, lambda r, a: 1 / jnp.cosh(r / a), lambda a: 2 / jnp.pi * jnp.arctan(jnp.sinh(0.5 / a))),
        (1, lambda r, a: r < a, lambda a: 0.5 / a),
        (1, lambda r, a: a + 0 * r, lambda a: 0.5 + 0 * a),  # it has no integral, so it is cut off
        (2, lambda r, a: jnp.exp(-((r / a) ** 2)), lambda a: jax.scipy.special.erf(0.5 / a) ** 2),
        (2, lambda r, a: r < a, lambda a: 1 / (jnp.pi * a**2)),
    ],
)
def test_an_absorbing_patch_loses_the_part_of_a_kernel_that_is_wider_than_itself(rank, kernel, kept):
    grid = (
        jd.Grid(0, 1, 201, boundary="absorbing")
        if rank == 1
        else jd.Grid((0, 0), (1, 1), (31, 31), boundary="absorbing")
    )

    def at_the_centre(a):
        return grid.convolve(jnp.ones(grid.shape), lambda r: kernel(r, a)).ravel()[np.prod(grid.shape) // 2]

    found = jax.jit(jax.value_and_grad(at_the_centre))(1.3)
    np.testing.assert_allclose(found, jax.value_and_grad(kept)(1.3), rtol=3e-3, atol=1e-12)


def test_a_range_across_the_ends_of_a_ring_is_not_cut_in_two():
    places = np.array([0.0, 7.7, -7.9, 3.0])
    bumps = np.exp(-(((LINE.x - places[:, None] + 8) % 16 - 8) ** 2) / (2 * 0.5**2))
    np.testing.assert_allclose(LINE.centre(bumps), places, atol=1e-12)
    np.testing.assert_allclose(LINE.width(bumps), 0.5)
    assert LINE.centre(np.ones(320)) == pytest.approx(0, abs=1e-12)


def rates(equations):
    class Nested(jd.Model):
        def vector_field(self, t, n):
            return equations(n)

    system = System.of(Nested(), jnp.arange(8.0).reshape(2, 4))
    return system(0.0, system.start).reshape(2, 4)


@pytest.mark.parametrize("within", [jax.vmap, jax.jit, lambda f: lambda rows: jax.lax.map(f, rows)])
def test_an_operator_in_a_transformation_is_right_or_refused(within):
    grid, walls = jd.Grid(0, 1, 4), (1.0, None)

    def past_a_barrier(n):
        return grid.diffusion(n, jnp.array([1.0, 0.0, 1.0, 2.0]))

    def stream(n, **options):
        return grid.diffusion(n, walls=walls) + grid.advection(n, 2.0, **options)

    np.testing.assert_allclose(rates(within(past_a_barrier)), rates(past_a_barrier))
    np.testing.assert_allclose(rates(within(lambda n: stream(n, walls=walls))), rates(stream))
    with pytest.raises(ValueError, match="cannot depend on the state"):
        rates(within(lambda n: grid.diffusion(n, n)))
    with pytest.raises(ValueError, match="its own walls="):
        rates(within(stream))
