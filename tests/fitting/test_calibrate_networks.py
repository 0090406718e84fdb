"""`calibrate`, `sensitivity` and singular points on models that hold networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdyn as jd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 300
TARGET = np.cos(np.arange(N))


class Line(jd.Model):
    r: float
    net: eqx.nn.Linear


@pytest.fixture(scope="module")
def line():
    return Line(1.0, eqx.nn.Linear(N, "scalar", use_bias=False, key=jax.random.key(0)))


def distance(model, target=3.0):
    return jnp.sum((model.net.weight - TARGET) ** 2) + (model.r - target) ** 2


def test_an_optimiser_takes_many_weights_and_says_what_it_did_not_check(line):
    result = jd.calibrate(distance, line, optimiser=optax.adam(0.05), steps=600, starts=2)
    np.testing.assert_allclose(result.model.net.weight[0], TARGET, atol=1e-8)
    assert result.model.r == pytest.approx(3) and result.status.ok and not result.converged
    assert result.history.shape == (601,) and "steps ran out" in repr(result) and "300 weights of net" in repr(result)
    with pytest.warns(UserWarning, match="still falling"):
        jd.calibrate(distance, line, optimiser=optax.adam(1e-3), steps=600, starts=2)


def test_an_optimiser_under_jit_and_vmap_has_no_derivative(line):
    def best(target):
        return jd.calibrate(lambda m: distance(m, target), line, optimiser=optax.adam(0.05), steps=600).model.r

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(best)))(np.array([2.0, np.nan, 0.5]))
    np.testing.assert_allclose(values, [2, np.nan, 0.5])
    assert np.isnan(slopes).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ("r", "net")}, "301 unknowns.*give an optimiser"),
        ({"steps": 10}, "give optimiser="),
        ({"optimiser": optax.adam}, "a function; call it"),
        ({"optimiser": "adam"}, "must be an optax optimiser"),
        ({"optimiser": optax.sgd(1), "steps": 0}, "steps must be a whole number"),
    ],
)
def test_bad_options_are_named(line, options, message):
    with pytest.raises(ValueError, match=message):
        jd.calibrate(distance, line, **options)


def test_a_flat_loss_fails_with_an_optimiser_too(line):
    with pytest.raises(jd.SolverError, match="does not change"):
        jd.calibrate(lambda m: m.r, line, "net", optimiser=optax.sgd(0.1), steps=3)


def test_a_few_weights_are_certified_and_may_change_sign():
    model = Line(1.0, eqx.nn.Linear(1, 1, key=jax.random.key(0))).replace(**{"net.weight": [[1]], "net.bias": [1]})
    result = jd.calibrate(lambda m: jnp.sum((m.net(jnp.ones(1)) + 50) ** 2 + (m.net.bias + 20) ** 2), model, "net")
    assert result.converged and result.model.net.weight == pytest.approx(-30)


@pytest.mark.parametrize("forward_only", [False, True])
def test_sensitivity_to_many_weights(line, forward_only):
    def both(model):
        value = jnp.array([distance(model), model.r**2])
        return (
            jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, value))[1]
            if forward_only
            else 2 * value
        )

    result = jd.sensitivity(both, line)
    np.testing.assert_allclose(result.derivative["net.weight"][0], 4 * (np.asarray(line.net.weight) - TARGET))
    np.testing.assert_allclose(result.derivative["r"], [-8, 4])
    assert len(repr(result).splitlines()) == 5


class Peak(jd.FitnessModel):
    """Its singular point is the network's output."""

    net: eqx.nn.Linear
    trait_bounds = (-9.0, 9.0)

    def fitness(self, mutant, resident):
        return (resident - self.net(TARGET)) ** 2 - (mutant - self.net(TARGET)) ** 2


def test_singular_points_in_many_weights(line):
    def square(model):
        return jd.singular_points(model, n=4, max_points=2)[0].trait ** 2

    gradient = eqx.filter_grad(square)(Peak(line.net))
    np.testing.assert_allclose(gradient.net.weight[0], 2 * (np.asarray(line.net.weight) @ TARGET) * TARGET)
