"""The derivative of an expected observation, against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism

KEY, START, G = jax.random.key(0), np.full((4, 4), 20), np.arange(11)


class Survival(jd.lattice.Model):
    p: float = jd.parameter(0.9, at_least=0, at_most=1)

    def step(self, generation, n, key):
        return jd.lattice.binomial(key, n, self.p)


@pytest.mark.parametrize("p", [0.9, 0.6, 1.0])
def test_independent_survival(p):
    slope, exact = jd.lattice.derivative(Survival(p), "p", START, 10, KEY, 256), G * 320 * p ** (G - 1.0)
    assert np.all(np.abs(slope.value - exact) <= 4 * slope.stderr)
    assert np.all(slope.stderr <= 0.03 * exact.max())
    assert "stderr" in repr(slope)


def test_a_derivative_through_random_counts_is_refused():
    def total(p):
        return jd.lattice.run(Survival(p), START, 2, KEY).observed[-1]

    jax.make_jaxpr(total)(0.5)
    for function in (total, jax.jit(total)):
        with pytest.raises(ValueError, match="p decides .* jd.lattice.derivative"):
            jax.make_jaxpr(jax.grad(function))(0.5)


class Weather(jd.lattice.Model):
    """Smooth growth in random weather. A share `p` of the habitats is struck, a generation after they feel it."""

    r: float = 0.1
    p: float = 0.0

    def initial(self, start, key):
        return {"n": start, "risk": 0 * start}

    def step(self, generation, state, key):
        weather, strikes = jax.random.split(key)
        growth = jnp.exp(self.r + 0.1 * jax.random.normal(weather, state["n"].shape))
        spared = jd.lattice.uniform(strikes, state["n"].shape) > state["risk"]
        return {"n": state["n"] * growth * spared, "risk": self.p + 0 * state["risk"]}

    def snapshot(self, state):
        return state["n"]

    def fixed(self, state):
        return jnp.all(state["n"] > 2)


def test_only_a_derivative_that_passes_no_draw_is_given():
    def total(r, p, **options):
        return jd.lattice.run(Weather(r, p), jnp.ones((2, 2)), 3, KEY, **options).observed[-1]

    def probability(r):
        return jd.lattice.fixation_probability(Weather(r), jnp.ones((2, 2)), 3, KEY, replicates=2).probability

    value, slope = jax.jvp(lambda r: total(r, 0.1), (0.1,), (1.0,))
    assert value > 0 and slope == pytest.approx(3 * value)
    for function in (
        lambda p: total(0.1, p),
        lambda r: total(r, 0.1, observe=lambda model, state: jnp.sum(state["n"] > 1)),
        probability,
    ):
        with pytest.raises(ValueError, match="no derivative"):
            jax.make_jaxpr(lambda x, function=function: jax.jvp(function, (x,), (1.0,)))(0.1)


def test_bad_input():
    for name, options, words in [("q", {}, "no parameter"), ("p", {"step": 0}, "step"), ("p", {"replicates": 1}, "2")]:
        with pytest.raises(ValueError, match=words):
            jd.lattice.derivative(Survival(), name, START, 3, KEY, **options)


@pytest.mark.slow
def test_standard_errors_are_honest_under_jit_and_vmap():
    slopes = jax.jit(jax.vmap(lambda key: jd.lattice.derivative(Survival(), "p", START, 10, key, 64)))(
        keys := jax.random.split(KEY, 200)
    )
    scores = (slopes.value[:, -1] - 3200 * 0.9**9) / slopes.stderr[:, -1]
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.2
    np.testing.assert_allclose(slopes.value[7], jd.lattice.derivative(Survival(), "p", START, 10, keys[7], 64).value)


@pytest.mark.slow
def test_floats_jumps_and_whole_numbers():
    class Growth(jd.lattice.Model):
        r: float = 1.5

        def step(self, generation, n, key):
            return jnp.where(self.r > 2, 2, 1) * self.r * n

        def observe(self, n):
            return {"rows": n.sum(axis=1)}

    slope = jd.lattice.derivative(Growth(), "r", np.ones((2, 1)), 10, KEY, 2)
    np.testing.assert_allclose(slope.value["rows"][:, 0], G * 1.5 ** (G - 1.0), rtol=1e-6)
    assert jd.lattice.derivative(Growth(2.0), "r", np.ones((2, 1)), 10, KEY, 2, throw=False).status == "not_smooth"
    with warnings.catch_warnings(action="error"):
        jax.make_jaxpr(jax.jacfwd(lambda r: jd.lattice.run(Growth(r), np.ones((2, 1)), 2, KEY).final.state))(1.5)
    with pytest.raises(ValueError, match="no values of N"):
        jd.lattice.derivative(Aposematism(), "N", START, 3, KEY)
