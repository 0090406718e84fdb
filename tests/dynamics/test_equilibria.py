import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxdyn as jd
from tests.helpers import assert_ready_for_gpu

CASES = {
    "allee": lambda x, y, a: (x * (x - a) * (1 - x), -y),
    "close": lambda x, y, a: ((x - 0.5) * (x - 0.5 - a), -y),
    "triple": lambda x, y, a: (-(x**3 - 0.9 * x**2 + 0.27 * x - 0.027), -(y**3)),
    "units": lambda x, y, a: (x * (1 - x / a), y * (1 - (y * a) ** 2)),
    "none": lambda x, y, a: (x**2 + a, -y),
    "epidemic": lambda x, y, a: (-x * y, x * y - a * y),
    "many": lambda x, y, a: (jnp.sin(a * x), jnp.sin(a * y)),
}


class Planar(jd.Model):
    case: float
    a: float
    state_names = ("x", "y")

    def vector_field(self, t, y):
        return jnp.stack(jax.lax.switch(self.case.astype(int), list(CASES.values()), *y, self.a))


def system(name, a=0.3):
    return Planar(list(CASES).index(name), a)


class Competition(jd.Model):
    alpha: float

    def vector_field(self, t, y):
        return y * (1 - self.alpha @ y)


class Rooted(jd.Model):
    r: float = 2.0
    discrete = True

    def step(self, t, y):
        return self.r * jnp.sqrt(y)


def test_equilibria_come_in_order_with_their_stability():
    found = jd.equilibria(system("allee"), -1, 2)
    np.testing.assert_allclose(found.states, [[0, 0], [0.3, 0], [1, 0]], rtol=1e-12)
    assert [bool(each.stable) for each in found] == found.stable.tolist() == [True, False, True]
    np.testing.assert_allclose(found[-2].eigenvalues, [0.21, -1])
    assert len(found[1:]) == 2 and repr(found).split()[:3] == ["x", "y", "stable"]
    with pytest.raises(IndexError):
        found[3]
    assert len(jd.equilibria(system("allee"), [0.1, 0], [1, 0])) == 2


@given(st.integers(0, 10**6))
def test_every_feasible_subcommunity_is_found(seed):
    alpha = np.random.default_rng(seed).uniform(0, 1.5, (3, 3)) * (1 - np.eye(3)) + np.eye(3)
    expected = []
    for present in map(np.array, itertools.product([False, True], repeat=3)):
        y = np.zeros(3)
        y[present] = np.linalg.solve(alpha[np.ix_(present, present)], np.ones(present.sum()))
        assume(np.all(np.abs(y[present]) > 1e-3))
        expected += [y] if np.all(y >= 0) else []
    found = jd.equilibria(Competition(alpha), 0, np.ones(3))
    expected.sort(key=lambda y: tuple(y.round(9)))
    np.testing.assert_allclose(found.states, expected, rtol=1e-9)


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_close_equilibria_are_kept_apart(gap):
    np.testing.assert_allclose(jd.equilibria(system("close", gap), 0, 1).states[:, 0], [0.5, 0.5 + gap], rtol=1e-10)


def test_a_multiple_root_counts_once():
    np.testing.assert_allclose(jd.equilibria(system("triple"), -1, 1).states, [[0.3, 0]], atol=1e-4)


def test_entries_of_very_different_sizes():
    found = jd.equilibria(system("units", 1e9), 0, [2e9, 2e-9])
    np.testing.assert_allclose(found.states, [[0, 0], [0, 1e-9], [1e9, 0], [1e9, 1e-9]], rtol=1e-10)


def test_an_empty_box_is_no_failure():
    found = jd.equilibria(system("none"), -1, 1)
    assert found.status.ok and list(found) == [] and repr(found) == "No equilibria."


def test_a_continuum_and_a_crowd_are_reported():
    with pytest.raises(jd.SolverError, match="not isolated"):
        jd.equilibria(system("epidemic"), 0, 1)
    with pytest.raises(jd.SolverError, match="raise max_equilibria"):
        jd.equilibria(system("many", 30), 0, 1)
    assert len(jd.equilibria(system("many", 30), 0, 1, throw=False)) == 64


def test_a_map_with_an_infinite_slope_at_one_fixed_point():
    zero, positive = jd.equilibria(Rooted(), 0, 10)
    assert zero.state == 0 and zero.status == "not_differentiable"
    assert positive.stable and np.isclose(positive.state, 4, rtol=1e-12)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [(1, 0, "may exceed"), (0, np.inf, "finite"), ([0, 0, 0], [1, 1], "2 entries"), (np.nan, [1, 1], "finite")],
)
def test_a_bad_box_is_named(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jd.equilibria(system("allee"), lower, upper)


def rival(a):
    """The first species where two compete: 1 / (1 + a), if that lies in the box."""
    return jd.equilibria(Competition(jnp.array([[1, a], [a, 1]])), 0.1, np.ones(2), starts=64)[0].state[0]


def test_batches_are_ready_for_a_gpu():
    assert_ready_for_gpu(jax.vmap(rival), jnp.ones(3))


@pytest.mark.slow
def test_gradients_under_jit_and_vmap():
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(rival)))(jnp.array([0.5, 20.0]))
    np.testing.assert_allclose([value, slope], [[1 / 1.5, np.nan], [-1 / 1.5**2, np.nan]], rtol=1e-10)
