import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdyn._integrate.banded import Banded


def coupled(fields, cells, periodic, reach=1):
    apart = np.abs(np.arange(cells) - np.arange(cells)[:, None])
    near = (np.minimum(apart, cells - apart) if periodic else apart) <= reach
    rng = np.random.default_rng(cells)
    return rng.uniform(-1, 1, (2, fields * cells, fields * cells)) * np.tile(near, (fields, fields)) / fields


def check(fields, cells, periodic, batched):
    def solves(jacobian, b):
        factors = Banded(cells, periodic)(lambda v: jacobian @ v, jnp.array(0.3), b)
        return factors.forward(b), factors.backward(b), factors.fits

    jacobians, b = coupled(fields, cells, periodic), np.sin(np.arange(fields * cells))
    run = jax.jit(jax.vmap(solves, (0, None)) if batched else lambda both, b: solves(both[1], b))
    forward, backward, fits = (part[1] if batched else part for part in run(jacobians, b))
    matrix = np.eye(len(b)) - 0.3 * jacobians[1]
    assert fits
    np.testing.assert_allclose(forward, np.linalg.solve(matrix, b), atol=1e-12)
    np.testing.assert_allclose(backward, np.linalg.solve(matrix.T, b), atol=1e-12)


@pytest.mark.parametrize("case", [(3, 20, False, False), (1, 3, True, False), (2, 11, True, True)])
def test_solves_agree_with_dense_ones(case):
    check(*case)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("fields", "cells"), [(1, 4), (1, 300), (2, 3), (2, 64), (4, 5), (6, 50), (16, 7)])
def test_many_shapes(fields, cells, periodic, batched):
    check(fields, cells, periodic, batched)


@pytest.mark.parametrize(("batch", "cells"), [(1, 100_000), (512, 200)])
def test_sizes_that_xla_splits_between_threads(batch, cells):
    band = Banded(cells, False)

    def rate(t, y):
        return -jnp.exp(y) + jnp.pad(y[1:cells], (0, 1 + cells))

    def residual(y):
        _, jacobian = jax.linearize(lambda y: band.by_field(rate, 0.0, y), y)
        x = band(jacobian, jnp.array(0.3), y).forward(band.by_field(rate, 0.0, y))
        return jnp.abs(x - 0.3 * jacobian(x) - rate(0.0, y)).max()

    ys = np.random.default_rng(0).uniform(size=(batch, 2 * cells))
    assert np.max(jax.jit(jax.vmap(residual))(ys) if batch > 1 else jax.jit(residual)(ys[0])) < 1e-12


@pytest.mark.parametrize(("periodic", "reach"), [(True, 1), (False, 2), (False, 3)])
def test_wider_coupling_is_noticed(periodic, reach):
    fits = jax.jit(lambda matrix: Banded(12, False)(lambda v: matrix @ v, jnp.array(0.3), jnp.ones(12)).fits)
    assert not fits(coupled(1, 12, periodic, reach)[0])
