import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn._core.status import report

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Pair(jd.Model):
    a: float = 1.0
    b: float = 1.0


class Harvested(jd.Model):
    r: float = jd.parameter(1.0, above=0)
    K: float = jd.parameter(1e6, above=0)
    take: float = jd.parameter(1e5, at_least=0)

    def vector_field(self, t, y):
        return self.r * y * (1 - y / self.K) - self.take


def stock(model):
    return jd.equilibrium(model, jnp.array([1.0]) * model.K).state[0]


@jax.jit
def valley(start, target, size):
    """Rosenbrock's valley in any units, with NaN beyond its minimum and a flat loss if `size` is 0."""

    def loss(model):
        x, y = model.a / target[0], model.b / target[1]
        return jnp.where(x > 1.05, jnp.nan, size * (3 + (1 - x) ** 2 + 100 * (y - x**2) ** 2))

    return jd.calibrate(loss, Pair(*start), free=("a", "b"))


@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-20, 20), st.floats(0.1, 1), st.floats(-3, 3))
def test_units_and_nan_do_not_matter(i, j, k, x, y):
    target = np.array([10.0**i, -(10.0**j)])
    result = valley(target * [x, np.copysign(max(abs(y), 0.1), 1)], target, 10.0**k)
    assert result.status.ok
    np.testing.assert_allclose([result.model.a, result.model.b], target, rtol=1e-5)


def test_a_start_in_nan_fails_alone():
    result = valley(np.array([2.0, -1.0]), np.array([1.0, -1.0]), 1.0)
    assert result.status == "bad_start" and np.isnan([result.model.a, result.loss]).all()


def test_terms_of_very_different_size():
    result = jd.calibrate(lambda m: (m.a - 1e6) ** 2 + (m.b - 1e-6) ** 2, Pair(3e6, 3e-6))
    np.testing.assert_allclose([result.model.a, result.model.b], [1e6, 1e-6], rtol=1e-7)
    assert "1000000" in repr(result)


def test_through_a_solve_that_fails_past_a_fold():
    result = jd.calibrate(lambda m: (stock(m) - 5.2e5) ** 2, Harvested(), "take")
    assert result.model.take == pytest.approx(5.2e5 * 0.48, rel=1e-7)


def test_a_plain_start_that_fails_gives_the_cause():
    def loss(model):
        report(jd.Status(jnp.where(model.a > 0, 3, 0)), True)
        return jnp.log(-model.a)

    with pytest.raises(jd.SolverError, match="fails at the start: The root search"):
        jd.calibrate(loss, Pair(), "a")


def test_derivatives_are_implicit():
    def best(target):
        result = jd.calibrate(lambda m: jnp.exp(m.a) - target * m.b * m.a, Pair(b=2), "a")
        return jnp.array([result.model.a, result.loss])

    targets = jnp.array([1.0, 7.0])
    slopes = jax.jit(jax.vmap(jax.jacrev(best)))(targets)
    np.testing.assert_allclose(slopes, np.column_stack([1 / targets, -2 * np.log(2 * targets)]), rtol=1e-7)


@jax.jit
def outcomes(weights):
    def loss(m):
        terms = [(m.a + 1) ** 2, (m.b - 2) ** 2, (m.a * m.b - 6) ** 2, jnp.cos(m.a - 1), jnp.log(m.a - 0.5), 1.0]
        return jnp.sum(jnp.where(weights > 0, jnp.array(terms), 0.0))

    return jd.calibrate(loss, Pair())


@pytest.mark.parametrize(
    ("weights", "status", "warning"),
    [
        ([1, 1, 0, 0, 0, 0], "ok", "a ran to the end of the range"),
        ([0, 1, 0, 0, 0, 0], "ok", "a had no effect"),
        ([0, 0, 1, 0, 0, 0], "ok", "a, b cannot be separated"),
        ([0, 0, 0, 0, 0, 1], "flat_loss", None),
        ([0, 1, 0, 1, 0, 0], "not_an_optimum", None),
        ([0, 0, 0, 0, 1, 0], "search_blocked", None),
    ],
)
def test_an_answer_that_is_not_a_plain_minimum_says_so(weights, status, warning):
    result = outcomes(np.array(weights))
    assert result.status.name == status
    assert [text[: len(warning)] for text in result.warnings] == ([warning] if warning else [])


def test_bounds_starts_and_a_loss_with_only_forward_mode():
    def loss(model):
        cube = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * model.a), (0, model.a))[1]
        return (cube * model.a - 16) ** 2 + (model.a + 2) ** 2

    result = jd.calibrate(loss, Pair(), "a", bounds={"a": (None, 5)}, starts={"a": [1.0, -1.0]})
    assert result.model.a == pytest.approx(-2)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda m: jnp.array([m.r, m.K]), {}, "one real number"),
        (lambda m: m.r, {"free": "k"}, "Did you mean 'K'"),
        (lambda m: m.r, {"bounds": {"r": (-2, -1)}}, "outside the range that Harvested declares"),
        (3.0, {}, "must be a function"),
    ],
)
def test_bad_input_is_named(loss, options, message):
    with pytest.raises(ValueError, match=message):
        jd.calibrate(loss, Harvested(), **options)


def test_sensitivity_matches_the_closed_form():
    def closed(x):
        return x[1] / 2 * (1 + jnp.sqrt(1 - 4 * x[2] / (x[0] * x[1])))

    x = jnp.array([1.0, 1e6, 1e5])
    result, expected = jd.sensitivity(stock, Harvested()), jax.jit(jax.grad(closed))(x)
    np.testing.assert_allclose(list(result.derivative.values()), expected, rtol=1e-9)
    np.testing.assert_allclose(list(result.elasticity.values()), expected * x / closed(x), rtol=1e-9)
    assert "elasticity" in repr(result)
    with pytest.raises(jd.SolverError, match="not finite"):
        jd.sensitivity(lambda m: jnp.sqrt(m.take), Harvested(take=0))
