"""A solve that fails anywhere in a cell reaches the cell's status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn._core.codes import NOT_CONVERGED
from jaxdyn._core.status import Status, report
from jaxdyn._jax.failures import with_first_failure
from tests.sweeps.cases import Harvested


def root(x):
    """Like a solve: it fails, with the code -x, where x is negative."""
    report(Status(jnp.where(x < 0, -x, 0).astype(jnp.int32)), True)
    return jnp.sqrt(jnp.abs(x))


def count_down(x):
    return jax.lax.while_loop(lambda s: s[0] < x, lambda s: (s[0] + 1, s[1] + root(4 - 2 * s[0])), (0 * x, 0 * x))[1]


# Each gives a function of x, a value of x with no failure, and one at which the first failure has the code 2.
PLACES = {
    "jit": (jax.jit(root), 4.0, -2.0),
    "vmap": (lambda x: jax.vmap(root)(x + jnp.array([3.0, 0.0, -1.0])), 4.0, -2.0),
    "grad": (jax.grad(root), 4.0, -2.0),
    "checkpoint": (jax.grad(jax.checkpoint(root)), 4.0, -2.0),
    "scan": (lambda x: jax.lax.scan(lambda c, d: (c - d, root(c * x / x)), x, jnp.full(3, 3.0))[1], 6.0, 1.0),
    "grad of scan": (jax.grad(lambda x: jax.lax.map(root, x + jnp.arange(2.0)).sum()), 4.0, -2.0),
    "while": (count_down, 3.0, 5.0),
    "test of while": (lambda x: jax.lax.while_loop(lambda y: root(y) > 1.5, lambda y: y - 5, x), 6.0, 3.0),
    "vmap of while": (lambda x: jax.vmap(count_down)(jnp.stack([x, 1.0])), 2.0, 5.0),
    "branch": (lambda x: jax.lax.cond(x > -3, root, jnp.abs, x), -5.0, -2.0),
    "unused": (lambda x: (jax.jit(root)(x), x)[1], 4.0, -2.0),
}


@pytest.mark.parametrize("place", PLACES)
def test_the_first_failure_gets_out_of(place):
    function, good, bad = PLACES[place]
    xs = jnp.array([good, bad])
    values, codes = jax.jit(jax.vmap(lambda x: with_first_failure(lambda: function(x))))(xs)
    assert codes.tolist() == [0, 2]
    np.testing.assert_allclose(values, jax.jit(jax.vmap(function))(xs), rtol=1e-14)


def test_with_no_solve_there_is_no_code():
    assert with_first_failure(lambda: {"name": "a", "value": jnp.ones(())}) == ({"name": "a", "value": 1}, None)


@jax.jit
def stock(model, h):
    return jd.equilibrium(model.replace(h=h), 8.0).state


def test_a_cell_fails_if_any_quota_leaves_no_equilibrium():
    def depleted(model):
        return jnp.any(jax.vmap(stock, (None, 0))(model, jnp.array([0.5, 0.7])) < 6.4)

    jax.eval_shape(depleted, Harvested())  # JAX now has a trace of `stock` that was made for no sweep
    r = np.array([0.1, 0.3, 0.4, 2.0])  # there are equilibria while h < 2 r
    found = jd.sweep(depleted, Harvested(), {"r": r})
    assert found.status.values.tolist() == [NOT_CONVERGED, NOT_CONVERGED, 0, 0]
    assert found.value.values[2:].tolist() == (4 + np.sqrt(16 - 5.6 / r[2:]) < 6.4).tolist()


def test_a_failure_that_the_function_handles_itself_is_none():
    def persists(model):
        return jax.vmap(lambda h: jd.equilibrium(model.replace(h=h), 8.0, throw=False).status.ok)(jnp.array([0.5, 0.7]))

    found = jd.sweep(persists, Harvested(), {"r": [0.3]})
    assert found.value.values.tolist() == [[True, False]] and found.status == 0
