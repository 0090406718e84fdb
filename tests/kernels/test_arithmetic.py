"""Each operation on single numbers: against XLA on edge values, and against long doubles or SciPy for accuracy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.kernels.helpers import assert_as_xla, by_kernel

EDGES = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 1.5, 2.0, -2.0, 2.5, -3.0, 1e-30, 1e30, -1e30, np.inf, -np.inf, np.nan]
RANDOM = np.random.default_rng(0)


def pairs(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


def signed(low, high, count=4000):
    return RANDOM.choice([-1, 1], count) * 10 ** RANDOM.uniform(low, high, count)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_exact_operations_on_edge_values(dtype):
    def operations(x, y):
        binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.ge, lax.eq, lax.ne]
        unary = [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.rint, lax.sqrt, lax.is_finite]
        casts = [x.astype(to) for to in (bool, "i4", "i8", "u4", "u1", "f4", "f8")]
        others = [lax.clamp(-x, y, x), jnp.searchsorted(jnp.array([0.0, 1.0], dtype), x), jnp.signbit(x), x**0, x**2]
        return [f(x, y) for f in binary], [f(x) for f in unary], casts, others, jnp.nextafter(x + 7, y)

    assert_as_xla(operations, *pairs(EDGES, dtype), rtol=0)


@pytest.mark.parametrize("dtype", ["i4", "i8", "u4", "i1"])
def test_integers_on_edge_values(dtype):
    limits = np.iinfo(dtype)
    values = [v for v in (0, 1, -1, 2, -7, 31, 32, 33, 64, limits.min, limits.max) if limits.min <= v <= limits.max]

    def operations(a, b):
        shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        binary = [lax.add, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.bitwise_xor, jnp.floor_divide, *shifts]
        casts = [a.astype(to) for to in (bool, "i2", "i8", "u4", "f8")]
        return [f(a, b) for f in binary], ~a, lax.sign(a), jnp.abs(a), lax.population_count(a), a**3, casts

    assert_as_xla(operations, *pairs(values, dtype), rtol=0)


def test_constants_fold_to_what_the_kernel_computes():
    def operations(a, b):
        return a // b, a % b, a >> 1, a / b, (a / b).astype("i4"), jnp.round(a / 2), jnp.maximum(a / b, 0.0)

    a, b = pairs([0, -7, 2, 5], "i4")
    folded = by_kernel(lambda _: [operations(jnp.int32(x), jnp.int32(y)) for x, y in zip(a, b, strict=True)], a)
    np.testing.assert_array_equal(np.array(folded)[:, 0].reshape(len(a), -1).T, by_kernel(operations, a, b))


def test_elementary_functions_on_edge_values():
    names = ["exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsinh", "arctanh", "exp2"]
    x, y = pairs(EDGES, "f8")
    *found, power = by_kernel(lambda x, y: [*(getattr(jnp, name)(x) for name in names), x**y], x, y)
    with np.errstate(all="ignore"):
        for ours, exact in zip([*found, power], [*(getattr(np, name)(x) for name in names), x**y], strict=True):
            np.testing.assert_allclose(ours, exact, rtol=1e-15)
            np.testing.assert_array_equal(np.signbit(ours)[exact == 0], np.signbit(exact)[exact == 0])


ARGUMENTS = {
    "exp": [np.append(signed(-20, 2.84), 709.7)],
    "expm1": [signed(-20, 2.84)],
    "log": [np.append(np.abs(signed(-300, 300)), 1 + signed(-16, -0.1))],
    "log1p": [np.append(signed(-20, 0), np.abs(signed(0, 300)))],
    "sin": [np.concatenate([signed(-5, 9), signed(9, 308), np.pi * np.arange(1, 999), [6381956970095103 * 2.0**797]])],
    "cos": [np.concatenate([signed(-5, 9), signed(9, 308), np.pi * np.arange(1.5, 999)])],
    "tan": [signed(-5, 20)],
    "sinh": [signed(-20, 2.85)],
    "cosh": [signed(-20, 2.85)],
    "tanh": [signed(-20, 3)],
    "arcsinh": [np.append(signed(-20, 10), signed(10, 308))],
    "arctanh": [np.append(signed(-20, 0), 1 - np.abs(signed(-15, -1)))],
    "power": [
        (bases := np.append(np.abs(signed(-30, 30)), RANDOM.uniform(0.5, 2, 4000))),
        700 * RANDOM.uniform(-1, 1, 8000) / np.log(bases),
    ],
    "fmod": [np.append(signed(-3, 6), signed(-200, 300)), np.append(signed(-3, 3), signed(-200, 200))],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_elementary_functions_are_within_four_units_in_the_last_place(name):
    (found,) = by_kernel(getattr(jnp, name), *ARGUMENTS[name])
    exact = getattr(np, name)(*(x.astype(np.longdouble) for x in ARGUMENTS[name]))
    assert np.max(np.abs(np.asarray(found) - exact) / np.spacing(np.abs(exact).astype(float))) <= 4


def test_the_gamma_functions():
    x = np.concatenate([np.abs(signed(-10, 15)), RANDOM.uniform(-30, 30, 2000), np.arange(-2.0, 30), [np.inf, np.nan]])
    log_gamma, digamma = by_kernel(lambda x: (lax.lgamma(x), lax.digamma(x)), x)
    np.testing.assert_allclose(log_gamma, special.gammaln(x), rtol=1e-14, atol=2e-14)
    np.testing.assert_allclose(digamma[x != 0], special.digamma(x[x != 0]), rtol=1e-12, atol=1e-14)


def test_the_inverse_error_function():
    x = np.concatenate([signed(-20, 0), 1 - np.abs(signed(-15.9, -1)), [0, 1, -1, 2, np.nan]])
    np.testing.assert_allclose(by_kernel(lax.erf_inv, x)[0], special.erfinv(x), rtol=1e-15)


def test_a_key_gives_the_numbers_of_jax():
    def draws(key, seed):
        first, second = jax.random.split(jax.random.fold_in(key, seed))
        many = jax.random.split(jax.random.key(seed), 20)
        bits = jax.random.bits(first, (3, 25), "uint32"), jax.random.key_data(many[seed % 20])
        return bits, jax.random.uniform(second), jax.random.normal(many[3], (4,)), jax.random.permutation(key, 7)

    assert_as_xla(draws, jax.random.split(jax.random.key(1), 9), np.arange(9), rtol=1e-11)
