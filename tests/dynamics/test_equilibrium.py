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


class Epidemic(jd.Model):
    """Immunity wanes, and nobody is born or dies."""

    beta: float = 3.0
    state_names = ("S", "I", "R")

    def vector_field(self, t, y):
        infected, recovered, waned = self.beta * y[0] * y[1], y[1], 0.25 * y[2]
        return jnp.array([waned - infected, infected - recovered, recovered - waned])


def test_stability_and_derivatives_are_within_the_total():
    found = jd.equilibrium(Epidemic(), [0.5, 0.5, 1.0])
    np.testing.assert_allclose(found.state, [1 / 3, 1 / 3, 4 / 3], rtol=1e-12)
    assert found.stable and found.conserved == 1
    assert repr(found).startswith("Stable equilibrium, leading eigenvalue -0.625")
    assert not jd.equilibrium(Epidemic(), [2.0, 0.0, 0.0]).stable
    assert jax.grad(lambda r: jd.equilibrium(Epidemic(), [0.5, 0.5, r]).state[1])(1.0) == pytest.approx(0.2, rel=1e-12)


def test_all_the_equilibria_with_a_total():
    endemic, healthy = jd.equilibria(Epidemic(), 0, 3, totals=[2, 0, 0], starts=128)
    np.testing.assert_allclose([endemic.state, healthy.state], [[1 / 3, 1 / 3, 4 / 3], [2, 0, 0]], atol=1e-12)
    assert endemic.stable and not healthy.stable
    with pytest.raises(ValueError, match="totals must be a state"):
        jd.equilibria(Exchange(), {"a": 0, "b": 0}, {"a": 1, "b": 1}, totals=1.0)


class Uptake(jd.Model):
    """Beyond the pole of the uptake lies a negative root, which is stable too."""

    supply: float = 0.5
    outflow: float = 0.1

    def vector_field(self, t, s):
        return self.supply - self.outflow * s - s / (0.01 + s)


def test_a_system_that_cannot_turn_negative_has_no_negative_equilibrium():
    negative, positive = np.sort(np.roots([-0.1, 0.5 - 0.001 - 1, 0.005]))
    assert jd.equilibrium(Uptake(), 5.0).state == pytest.approx(positive, rel=1e-12)
    assert jd.equilibrium(Uptake(), -4.0).state == pytest.approx(negative, rel=1e-12)
    assert not jd.equilibrium(Uptake(2.0, 0.0), 0.0, throw=False).status.ok  # it grows without bound
    assert jd.equilibrium(Uptake(-2.0, 1.0), 5.0).state < 0  # which this one can reach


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
