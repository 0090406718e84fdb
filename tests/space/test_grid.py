import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxdyn as jd

GRID = jd.Grid(-10, 10, cells=200)
FIELDS = arrays(float, 7, elements=st.floats(-5, 5))


@pytest.mark.parametrize(("boundary", "upper"), [("no_flux", np.pi), ("periodic", 2 * np.pi)])
def test_operators_are_second_order_up_to_the_ends(boundary, upper):
    @jax.jit(static_argnums=0)
    def errors(cells):
        grid = jd.Grid(0, upper, cells, boundary=boundary)
        x = grid.x + (boundary == "periodic")
        u, z, slope = jnp.cos(x), jnp.cos(2 * x), -jnp.sin(x)
        misses = (
            grid.diffusion(u) + u,
            grid.advection(u, -slope) + z,
            grid.log_diffusion(u - 5000) - (slope**2 - u),
            grid.gene_flow(z, u - 5000) + 4 * z + 4 * slope * jnp.sin(2 * x),
        )
        return jnp.abs(jnp.array(misses)).max(axis=1)

    np.testing.assert_allclose(errors(64) / errors(128), 4, rtol=0.02)


@given(FIELDS, FIELDS, st.sampled_from(["no_flux", "periodic"]))
def test_movement_in_logs_is_diffusion_of_numbers_and_of_trait_totals(u, z, boundary):
    grid, n = jd.Grid(0, 7, 7, boundary=boundary), np.exp(u)
    np.testing.assert_allclose(n * grid.log_diffusion(u), grid.diffusion(n), atol=1e-10)
    np.testing.assert_allclose(n * (grid.gene_flow(z, u) + z * grid.log_diffusion(u)), grid.diffusion(n * z), atol=1e-9)
    assert abs(grid.total(grid.diffusion(n))) < 1e-10


@pytest.mark.parametrize("log", [False, True])
def test_summaries_of_a_spreading_gaussian(log):
    ts = np.array([0, 1, 2.0])
    logs = -((GRID.x - 1 - ts[:, None] / 2) ** 2) / 2
    n, reach = logs if log else np.exp(logs), np.sqrt(2 * np.log(100))
    np.testing.assert_allclose(GRID.total(n, log=log), np.sqrt(2 * np.pi))
    np.testing.assert_allclose(GRID.centre(n, log=log), 1 + ts / 2)
    np.testing.assert_allclose(GRID.width(n, log=log), 1)
    np.testing.assert_allclose(GRID.front(n, log=log), 1 + ts / 2 + reach, atol=5e-4)
    np.testing.assert_allclose(GRID.front(n, side="left", log=log), 1 + ts / 2 - reach, atol=5e-4)
    np.testing.assert_allclose([GRID.speed(ts, n, side=side, log=log) for side in ("left", "right")], [-0.5, 0.5])


def test_fronts_have_derivatives_and_may_not_exist():
    front = jax.jit(jax.vmap(jax.value_and_grad(lambda c: GRID.front(c * jnp.exp(-jnp.abs(GRID.x))))))
    where, slope = front(jnp.array([2.0, 1e-3, 1e9]))
    np.testing.assert_allclose(where, [np.log(200), np.nan, np.nan])
    np.testing.assert_allclose(slope, [0.5, np.nan, np.nan])


def test_the_width_of_a_population_too_rare_for_floats():
    assert GRID.width(-9000 - GRID.x**2 / 2, log=True) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.Grid(1, 0, 10), "lower below upper"),
        (lambda: jd.Grid(0, np.inf, 10), "finite"),
        (lambda: jd.Grid((0, 0), (1, 1), 10), "one dimension"),
        (lambda: jd.Grid(0, 1, 2), "whole number from 3"),
        (lambda: jd.Grid(0, 1, 10.5), "whole"),
        (lambda: jd.Grid(0, 1, 10, boundary="open"), "periodic"),
        (lambda: jax.jit(lambda end: jd.Grid(0, end, 10))(1.0), "traced"),
        (lambda: GRID.diffusion(np.ones((200, 2))), "last axis"),
        (lambda: GRID.advection(GRID.x, scheme="weno"), "upwind"),
        (lambda: GRID.front(GRID.x, -3, log=True), "positive"),
        (lambda: GRID.speed([0, 1], GRID.x), "a profile for each"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@given(FIELDS, FIELDS, st.sampled_from(["no_flux", "periodic"]), st.sampled_from(["centred", "limited", "upwind"]))
def test_advection_conserves_the_total(density, velocity, boundary, scheme):
    assert abs(jd.Grid(0, 7, 7, boundary=boundary).advection(density, velocity, scheme=scheme).sum()) < 1e-12


@given(FIELDS, FIELDS, st.sampled_from(["no_flux", "periodic"]), st.sampled_from(["limited", "upwind"]))
def test_positive_schemes_take_nothing_from_an_empty_cell(field, velocity, boundary, scheme):
    density = np.maximum(field, 0)
    assert np.all(jd.Grid(0, 7, 7, boundary=boundary).advection(density, velocity, scheme=scheme)[density == 0] >= 0)


@pytest.mark.parametrize(("scheme", "gain"), [("limited", 4), ("upwind", 2)])
def test_the_order_of_positive_schemes_in_a_flow_that_turns(scheme, gain):
    @jax.jit(static_argnums=0)
    def error(cells):
        x = (grid := jd.Grid(0, 2 * np.pi, cells, boundary="periodic")).x
        exact = -jnp.cos(2 * x) - 2 * jnp.cos(x)
        return jnp.mean(jnp.abs(grid.advection(2 + jnp.cos(x), jnp.sin(x), scheme=scheme) - exact))

    assert error(128) / error(256) == pytest.approx(gain, rel=0.1)
