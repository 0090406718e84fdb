"""An estimate takes part in arithmetic as its value."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd


def estimate(value):
    value = jax.tree.map(jnp.asarray, value)
    return jd.Estimate(value, jax.tree.map(jnp.ones_like, value), jd.Status(jnp.int32(0)))


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge"])
@pytest.mark.parametrize("kind", [float, np.float64, np.asarray, jnp.asarray, estimate])
def test_with_any_number_on_either_side(name, kind):
    operation = getattr(operator, name)
    assert float(operation(estimate(2.0), kind(3.0))) == pytest.approx(float(operation(2.0, 3.0)))
    assert float(operation(kind(3.0), estimate(2.0))) == pytest.approx(float(operation(3.0, 2.0)))


def test_signs_sums_formats_and_derivatives():
    a = estimate(-2.0)
    assert (-a, +a, abs(a), sum([a, a]), f"{a:.2f}", f"{a}") == (2, -2, 2, -4, "-2.00", repr(a))
    assert jnp.array([1.0, 2.0]) @ estimate(np.array([3.0, 4.0])) == 11
    assert jax.jit(jax.grad(lambda x: x * estimate(x) - estimate(x) / estimate(2.0)))(3.0) == 5.5


def test_guilds_are_taken_one_by_one():
    both = estimate({"plant": 1.0, "grazer": 2.0})
    assert 1 - both == {"plant": 0, "grazer": -1} and both * both == {"plant": 1, "grazer": 4} and both["grazer"] == 2
    with pytest.raises(ValueError, match="the same guilds"):
        both + estimate({"plant": 1.0})
