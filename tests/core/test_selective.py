import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn._jax.selective import smoothly_where_needed, where_needed
from jaxdyn._solve.linear import solve


def assorted(x, matrix):
    """Operations of many kinds."""
    y = jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].add(jnp.sum(y) * x[i]), matrix @ x)
    y, steps = jax.lax.while_loop(lambda c: jnp.max(jnp.abs(c[0])) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (y, 0))
    y = jax.vmap(lambda v: jax.lax.while_loop(lambda v: v[0] < 1, lambda v: v + 0.3, v))(matrix[:, :2])[:, 1] * y
    stacked = jnp.stack([jnp.sort(y), solve(matrix, x)[::-1], jnp.where(x > 0, 1.0, jnp.cumsum(x))])
    product = jnp.einsum("ij,ikj->ki", stacked.T, jnp.ones((3, 2, 3)) * x)
    return jnp.concatenate([product.reshape(-1), x[jnp.argmax(y)][None]]), steps, jnp.all(matrix > -1)


def test_where_needed_equals_a_masked_vmap():
    rng = np.random.default_rng(1)
    xs, matrices, needed = rng.normal(size=(107, 3)), rng.normal(size=(5, 3, 3)), rng.random((5, 107)) < 0.6

    def one(wanted, x, matrix):
        return where_needed(wanted, lambda x: assorted(x, matrix), x, chunk=16)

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
