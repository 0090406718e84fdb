import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdyn.numerics._eigen import leading_eigenvalue
from jaxdyn.numerics._linear import is_singular, norm, solve
from jaxdyn.numerics._selective import smoothly_where_needed, where_needed
from jaxdyn.numerics._stability import decays, is_stable
from tests.helpers import central_difference

generators = st.integers(0, 2**32).map(np.random.default_rng)
leading, eliminate = jax.jit(leading_eigenvalue), jax.jit(solve)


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


def assorted(x, matrix):
    """Each kind of operation that has its own rule in the lanes, and some that have none."""
    y = jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].add(jnp.sum(y) * x[i]), matrix @ x)
    y, steps = jax.lax.while_loop(lambda c: jnp.max(jnp.abs(c[0])) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (y, 0))
    y = jax.vmap(lambda v: jax.lax.while_loop(lambda v: v[0] < 1, lambda v: v + 0.3, v))(matrix[:, :2])[:, 1] * y
    stacked = jnp.stack([jnp.sort(y), solve(matrix, x)[::-1], jnp.where(x > 0, 1.0, jnp.cumsum(x))])
    product = jnp.einsum("ij,ikj->ki", stacked.T, jnp.ones((3, 2, 3)) * x)
    return jnp.concatenate([product.reshape(-1), x[jnp.argmax(y)][None]]), steps, jnp.all(matrix > -1)


@pytest.mark.parametrize("hot", [False, True])
def test_where_needed_equals_a_masked_vmap(hot):
    rng = np.random.default_rng(1)
    xs, matrices, needed = rng.normal(size=(107, 3)), rng.normal(size=(5, 3, 3)), rng.random((5, 107)) < 0.6

    def one(wanted, x, matrix):
        return where_needed(wanted, lambda x: assorted(x, matrix), x, chunk=16, hot=hot)

    ours = jax.jit(jax.vmap(jax.vmap(one, (0, 0, None)), (0, None, 0)))(needed, xs, matrices)
    expected = jax.jit(jax.vmap(jax.vmap(assorted, (0, None)), (None, 0)))(xs, matrices)
    for got, wanted in zip(ours, expected, strict=True):
        np.testing.assert_allclose(got[needed], wanted[needed], rtol=1e-10)
        assert not np.any(got[~needed])


def test_work_that_is_not_needed_is_not_done_and_spoils_no_derivative():
    def root(x):  # the loop would never end for a negative x
        return jax.lax.while_loop(lambda y: jnp.abs(y * y - x) > 1e-14, lambda y: (y + x / y) / 2, 3.0 + 0 * x)

    def total(xs):
        return jnp.sum(jax.vmap(lambda x: smoothly_where_needed(x > 0, root, x, chunk=2))(xs))

    xs = jnp.array([4.0, -1.0, 1.0])
    np.testing.assert_allclose(jax.grad(total)(xs), [0.25, 0, 0.5], rtol=1e-10)
    np.testing.assert_allclose(jnp.diagonal(jax.hessian(total)(xs)), [-1 / 32, 0, -0.25], rtol=1e-8)


def test_nan_is_not_lost_in_a_large_batch():
    matrices = jnp.zeros((5000, 4, 4)).at[1, 0, 0].set(jnp.nan)
    assert np.flatnonzero(np.isnan(jax.jit(jax.vmap(norm))(matrices))).tolist() == [1]
    assert np.all(jax.jit(jax.vmap(is_singular))(matrices))
