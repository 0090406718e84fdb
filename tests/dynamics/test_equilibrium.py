import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.helpers import assert_ready_for_gpu


class RosenzweigMacArthur(jd.Model):
    k: float = 2.0
    m: float = 1.0
    state_names = ("n", "p")

    def vector_field(self, t, y):
        n, p = y
        return jnp.array([n * (1 - n / self.k) - n * p / (1 + n), p * (2 * n / (1 + n) - self.m)])


class Ricker(jd.Model):
    r: float = 1.5
    discrete = True

    def step(self, t, y):
        return y * jnp.exp(self.r * (1 - y))


class Exchange(jd.Model):
    rate: float = 2.0

    def vector_field(self, t, y):
        flow = self.rate * y["a"] ** 2 - y["b"]
        return {"a": -flow, "b": flow}


class NoRoot(jd.Model):
    c: float = 1.0

    def vector_field(self, t, y):
        return y**2 + self.c


@pytest.mark.parametrize(("k", "stable"), [(2, True), (2.999999, True), (3.000001, False), (4, False)])
def test_stable_and_unstable_equilibria_match_the_closed_form(k, stable):
    result = jd.equilibrium(RosenzweigMacArthur(k=k), [1.3, 1])
    np.testing.assert_allclose(result.state, [1, 2 * (1 - 1 / k)], rtol=1e-12)
    assert result.stable == stable == (result.eigenvalues[0].real < 0)
    assert "equilibrium, leading eigenvalue" in repr(result)


@pytest.mark.parametrize("r", [1.5, 2.2])
def test_a_fixed_point_of_a_map(r):
    result = jd.equilibrium(Ricker(r=r), 0.8)
    np.testing.assert_allclose([result.state, result.eigenvalues[0]], [1, 1 - r], rtol=1e-12)
    assert result.stable == (r < 2)


def test_derivatives_to_second_order_in_both_modes():
    def prey(m):
        return jd.equilibrium(RosenzweigMacArthur(m=m), [1.0, 1.0]).state[0]  # m / (2 - m)

    np.testing.assert_allclose([jax.grad(prey)(0.9), jax.jacfwd(prey)(0.9)], 2 / 1.1**2, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.hessian(prey))(0.9), 4 / 1.1**3, rtol=1e-10)
    assert_ready_for_gpu(jax.vmap(prey), jnp.ones(3))


def test_a_conserved_total_is_kept():
    result = jd.equilibrium(Exchange(), {"a": 2.0, "b": 1.0})
    np.testing.assert_allclose([result.state["a"], result.state["b"]], [1, 2], rtol=1e-6)
    slope = jax.grad(lambda rate: jd.equilibrium(Exchange(rate), {"a": 2.0, "b": 1.0}).state["a"])(2.0)
    np.testing.assert_allclose(slope, -1 / 5, rtol=1e-6)


def test_failure_raises_or_masks_values_and_derivatives():
    with pytest.raises(jd.SolverError, match="did not converge"):
        jd.equilibrium(NoRoot(), 0.7)
    assert jd.equilibrium(NoRoot(), 0.7, throw=False).status == "not_converged"
    root = jax.vmap(jax.value_and_grad(lambda c: jd.equilibrium(NoRoot(c), 0.7).state))(jnp.array([-4.0, 1.0]))
    np.testing.assert_allclose(root, [[2, np.nan], [-0.25, np.nan]])


@pytest.mark.parametrize(
    ("model", "guess", "message"),
    [
        (RosenzweigMacArthur(), [1, 2, 3], r"2 entries \(n, p\)"),
        (RosenzweigMacArthur(), [1, np.nan], "must be finite"),
        (RosenzweigMacArthur, [1, 1], "call it"),
        (jd.Model(), 1.0, "must define vector_field"),
    ],
)
def test_bad_input_is_named(model, guess, message):
    with pytest.raises(ValueError, match=message):
        jd.equilibrium(model, guess)
