"""Free parameters within nested modules, and the descent that suits many of them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdyn as jd
from jaxdyn._jax.compiling.program import Program
from jaxdyn.dynamics._parameters import admissible
from jaxdyn.fitting._optimise.coordinates import Coordinates, Free
from jaxdyn.fitting._optimise.descent import descend


class Prey(jd.Model):
    r: float = jd.parameter(1.0, above=0, below=4)


class Plain(eqx.Module):
    share: float = jd.parameter(0.5, above=0, below=1)
    rate: float = 2.0


class Web(jd.Model):
    m: float
    prey: Prey
    plain: Plain
    rain: jd.Forcing
    grid: jd.Grid
    net: eqx.nn.MLP


@pytest.fixture(scope="module")
def web():
    net = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    return Web(0.1, Prey(), Plain(), jd.Forcing([0, 1], [2, 3]), jd.Grid(0, 1, cells=3), net)


def test_names_reach_into_modules(web):
    layers = tuple(f"net.layers[{i}].{name}" for i in (0, 1) for name in ("weight", "bias"))
    assert Free.of(web, None, nested=False).names == ("m",)  # what fit and calibrate have always freed
    assert Free.of(web, None).names == ("m", "prey.r", "plain.share", *layers)
    free = Free.of(web, ("rain", "plain.rate", "net.layers[1]"))
    assert free.names == ("rain.values", "plain.rate", *layers[2:])
    assert free.weights.tolist() == [False] * 3 + [True] * 3
    changed = free.put(web, np.arange(6.0))
    assert changed.rain.values[1] == 1 and changed.plain.rate == 2 and changed.net.layers[1].bias == 5
    np.testing.assert_array_equal(changed.net.layers[0].weight, web.net.layers[0].weight)


def test_weights_change_sign_and_nested_ranges_hold(web):
    free = Free.of(web, "prey,plain,net")

    @jax.jit
    def ends(start, limits):
        return Coordinates.around(start, *limits).values(jnp.array([[-30.0], [30.0]]))

    expected = [[0, 0] + [-30] * 7, [4, 1] + [30] * 7]
    np.testing.assert_allclose(ends(free.take(web), free.limits(web, {})), expected, atol=1e-9)
    np.testing.assert_allclose(ends(free.take(web), free.limits(web, {"net": (-2, 2)}))[:, -1], [-2, 2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prey.R": 1}, "Did you mean 'prey.r'"),
        ({"prey.r": 5}, "r must be below 4"),
        ({"plain.share": 2}, "plain.share must be below 1"),
        ({"net.layers[0].bias": [1, 2, 3]}, r"must have shape \(2,\)"),
        ({"rain.times": [1, 0]}, "must increase"),
        ({"prey": Prey(), "prey.r": 2}, "is part of prey"),
    ],
)
def test_a_bad_nested_value_is_named(web, changes, message):
    with pytest.raises(ValueError, match=message):
        web.replace(**changes)


@pytest.mark.parametrize(
    ("free", "message"),
    [("nett", "Did you mean 'net'"), ("grid", "not a real-valued"), ("prey,prey.r", "names prey.r twice")],
)
def test_a_bad_free_name_is_named(web, free, message):
    with pytest.raises(ValueError, match=message):
        Free.of(web, free)


def test_a_traced_nested_value_is_checked(web):
    allowed = jax.jit(jax.vmap(lambda r: admissible(web.replace(**{"prey.r": r}))))(np.array([2.0, 5.0]))
    assert allowed.tolist() == [True, False]


def test_replace_keeps_a_trained_network_that_the_constructor_made():
    class Built(jd.Model):
        r: float
        seed: int
        net: eqx.nn.Linear

        def __init__(self, r=1.0, seed=0):
            self.r, self.seed, self.net = r, seed, eqx.nn.Linear(1, 2, key=jax.random.key(seed))

    trained = Built().replace(**{"net.bias": [7, 7]})
    assert trained.replace(r=2).net.bias[0] == 7
    assert trained.replace(seed=1).net.bias[0] == Built(seed=1).net.bias[0]


BOX = np.full(2, -10.0), np.array([10.0, 0.5])


def bowl(z, centre):
    return jnp.where(z[0] > 1.1, jnp.nan, jnp.sum((z - centre) ** 2))


def test_descent_follows_the_closed_form_and_compiles_once(monkeypatch):
    for centre in (np.array([1.0, -2.0]), np.array([-3.0, 0.2])):
        z, value, history = descend(bowl, centre, np.zeros(2), optax.sgd(0.1), 20, BOX, False)
        np.testing.assert_allclose(history, np.sum(centre**2) * 0.64 ** np.arange(21))
        np.testing.assert_allclose(z, centre * (1 - 0.8**20))
        monkeypatch.delattr(Program, "trace", raising=False)


@pytest.mark.parametrize("optimiser", [optax.adam(0.3), optax.lbfgs()])
def test_descent_survives_nan_and_stays_in_the_box(optimiser):
    run = jax.jit(jax.vmap(lambda z: descend(bowl, np.ones(2), z, optimiser, 1000, BOX, False)))
    z, value, _ = run(np.array([[-3.0, 0.0], [2.0, 0.0]]))
    np.testing.assert_allclose(z[0], [1, 0.5], atol=1e-5)
    np.testing.assert_allclose(value, [0.25, np.nan])
