"""A model may hold any JAX code, and no answer depends on the batch."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxdyn as jd
from jaxdyn._jax.compiling.program import Program


def by_root(x):
    return optimistix.root_find(lambda y, x: jnp.sinh(y) - jnp.sinh(x), optimistix.Newton(1e-11, 1e-11), 0 * x, x).value


def by_integral(x):
    term = diffrax.ODETerm(lambda t, y, x: 2 * t * x)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.5, 0 * x, x, adjoint=diffrax.ForwardMode()).ys[0]


def printed(x):
    jax.debug.callback(lambda x: None, x, ordered=True)
    return x


class Stabilising(jd.EvolutionaryModel):
    through: object
    optimum: float = 0.3
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait, env):
        return 2 - (self.through(trait) - self.optimum) ** 2 - env.densities.sum()


@pytest.mark.parametrize(
    "identity",
    [
        lambda x: eqx.error_if(x, x > 5, "out of range"),
        *(pytest.param(each, marks=pytest.mark.slow) for each in (by_root, by_integral, printed)),
    ],
)
def test_calls_of_other_libraries(identity):
    assert jd.singular_points(Stabilising(identity))[0].trait == pytest.approx(0.3)


@pytest.mark.slow
def test_a_term_that_is_zero_times_nan_fails_in_any_batch():
    def status(optimum):
        model = Stabilising(lambda x: x + jnp.zeros(()) * jnp.sqrt(x), optimum)
        return jd.singular_points(model, cycles=False).status

    assert {name for size in (1, 4) for name in jax.vmap(status)(jnp.full(size, 0.3)).name} == {"non_finite"}


class Ricker(jd.EvolutionaryModel):
    r: float = 1.0
    discrete = True
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait, env):
        return jnp.exp(self.r * (1 - trait**2 - env.densities.sum()))


@pytest.mark.parametrize("how", ["sweep", "vmap"])
def test_the_code_for_cycles_waits_until_a_resident_cycles(how, monkeypatch):
    def periods(rs):
        if how == "sweep":
            return jd.sweep(lambda m: jd.resident(m, 0.0).period, Ricker(), {"r": rs}).value.values.tolist()
        return jax.vmap(lambda r: jd.resident(Ricker(r), 0.0).period)(np.array(rs)).tolist()

    jax.clear_caches()
    tiers, build = [], Program.__init__
    monkeypatch.setattr(Program, "__init__", lambda self, *args: tiers.append(args[2]) or build(self, *args))
    assert periods([0.5, 1.0, 1.5]) == [0, 0, 0] and set(tiers) == {"none"}
    assert periods([2.3, 1.0, 2.6]) == [2, 0, 4]
