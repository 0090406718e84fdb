import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdyn._solve.eigen import leading_eigenvalue
from jaxdyn._solve.linear import is_singular, norm, solve
from jaxdyn._solve.spectra import svd
from jaxdyn._solve.stability import decays, is_stable, log_spectral_radius
from tests.helpers import central_difference

generators = st.integers(0, 2**32).map(np.random.default_rng)
leading, eliminate, decompose, radius = map(jax.jit, (leading_eigenvalue, solve, svd, log_spectral_radius))


@given(generators, st.sampled_from([1, 3, 6]))
def test_solve_pivots(rng, n):
    matrix, vector = rng.normal(size=(n, n)), rng.normal(size=n)
    matrix[0, 0] *= n == 1
    np.testing.assert_allclose(eliminate(matrix, vector), np.linalg.solve(matrix, vector), rtol=1e-8)


@given(generators, st.sampled_from([2, 5]))
def test_the_leading_eigenvalue_of_sparse_and_reducible_matrices(rng, n):
    matrix = rng.exponential(size=(n, n)) * (rng.random((n, n)) < 0.4) + np.diag(rng.normal(size=n))
    assert leading(matrix) == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-11)


@pytest.mark.parametrize(
    "matrix",
    [
        np.array([[0, 0, 3.0], [0.5, 0, 0], [0, 0.4, 0]]),  # imprimitive
        np.ones((3, 3)),  # a repeated lower eigenvalue
        np.array([[1.0, 0, 0], [2, -1, 0], [0, 1, -1]]),  # reducible, and defective below the top
    ],
)
def test_second_derivatives_of_the_leading_eigenvalue(matrix):
    direction = np.arange(1.0, 10).reshape(3, 3) / 10

    def exact(t):
        return np.linalg.eigvals(matrix + t * direction).real.max()

    def ours(t):
        return leading(matrix + t * direction)

    assert jax.grad(ours)(0.0) == pytest.approx(central_difference(exact, 0.0), rel=1e-7)
    assert jax.hessian(ours)(0.0) == pytest.approx((exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8, abs=1e-5)


def test_a_negative_rate_between_classes_gives_nan():
    assert np.isnan(leading(np.array([[0.0, -1], [1, 0]])))


stability = jax.jit(lambda m, discrete: (is_stable(m, discrete), decays(m, discrete, needed=True)[0]), static_argnums=1)


@given(generators, st.booleans(), st.sampled_from([-1e-8, 1e-8, -0.3, 0.3]))
def test_stability_agrees_with_the_eigenvalues(rng, discrete, margin):
    matrix = rng.normal(size=(4, 4))
    values = np.linalg.eigvals(matrix)
    matrix = (
        matrix / abs(values).max() * (1 + margin) if discrete else matrix + (margin - values.real.max()) * np.eye(4)
    )
    assert [bool(verdict) for verdict in stability(matrix, discrete)] == [margin < 0] * 2


def test_nan_is_not_lost_in_a_large_batch():
    matrices = jnp.zeros((5000, 4, 4)).at[1, 0, 0].set(jnp.nan)
    assert np.flatnonzero(np.isnan(jax.jit(jax.vmap(norm))(matrices))).tolist() == [1]
    assert np.all(jax.jit(jax.vmap(is_singular))(matrices))


@given(generators, st.sampled_from([1, 2]), st.sampled_from([0, 3, 100]))
def test_small_singular_value_decompositions_are_those_of_lapack(rng, n, decades):
    matrix = rng.normal(size=(n, n)) * 10.0 ** rng.uniform(-decades, decades, (n, n)) * (rng.random((n, n)) < 0.8)
    left, values, right = decompose(matrix)
    rounding = 1e-14 * np.abs(matrix).max()
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), rtol=0, atol=rounding)
    np.testing.assert_allclose(left * values @ right, matrix, rtol=0, atol=rounding)
    np.testing.assert_allclose([left.T @ left, right @ right.T], [np.eye(n)] * 2, atol=1e-14)


@pytest.mark.parametrize("matrix", [np.zeros((2, 2)), np.eye(2), np.ones((2, 2)), np.array([[0.0, 1], [1, 0]])])
def test_repeated_and_vanishing_singular_values(matrix):
    left, values, right = decompose(matrix)
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), atol=1e-15)
    np.testing.assert_allclose(left * values @ right, matrix, atol=1e-15)


@given(generators, st.sampled_from([2, 3]), st.sampled_from([1e-30, 1.0, 1e200]))
def test_the_spectral_radius(rng, n, size):
    matrix = size * rng.normal(size=(n, n))
    assert radius(matrix) == pytest.approx(np.log(np.abs(np.linalg.eigvals(matrix)).max()), abs=1e-10)
