"""Bins on a logarithmic scale, and founders that a bin would misplace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

FOUNDERS = jd.Community([0.01], [1.0])


class BodyMass(jd.EvolutionaryModel):
    trait_bounds = (1e-6, 1e3)

    def growth(self, mass, env):
        return 1 - jnp.log10(mass / 0.01) ** 2 - jnp.exp(-2 * jnp.log10(mass / env.traits) ** 2) @ env.densities


class LogBodyMass(BodyMass):
    trait_scale = "log"


def test_founders_at_their_capacity_stay_there():
    run = jd.individuals(LogBodyMass(), FOUNDERS, [0.0, 10.0], jax.random.key(0), size=1e5, bins=91)
    np.testing.assert_allclose(run.traits, np.geomspace(1e-6, 1e3, 91), rtol=1e-12)
    np.testing.assert_allclose([run.mean[-1], run.total[-1]], [0.01, 1], rtol=0.02)
    assert jd.plot.trait_distribution(run).get_yscale() == "log"


def test_each_axis_mutates_on_its_own_scale():
    class Neutral(jd.EvolutionaryModel):
        trait_bounds = ((1e-3, -1.0), (1e3, 1.0))
        trait_scale = ("log", "linear")

        def growth(self, trait, env):
            return 0.0

    run = jd.trait_distribution(Neutral(), jd.Community([[1.0, 0.0]], [1.0]), [0, 4], 0.5, (0.4, 0.06), (31, 21))
    squares = np.column_stack([np.log(run.traits[:, 0]), run.traits[:, 1]]) ** 2
    np.testing.assert_allclose(run.densities[-1] @ squares, 4 * 0.5 * np.array([0.4, 0.06]) ** 2, rtol=1e-5)
    with pytest.raises(ValueError, match="apart in the logarithm"):
        jd.trait_distribution(LogBodyMass(), FOUNDERS, [0, 1], 0.1, 0.01)


def test_a_start_that_its_bin_would_misplace_fails():
    with pytest.raises(jd.SolverError, match="more bins, or trait_scale"):
        jd.individuals(BodyMass(), FOUNDERS, [0.0, 10.0], jax.random.key(0))
    runs = jax.vmap(lambda mass: jd.trait_distribution(BodyMass(), jd.Community(mass[None], jnp.ones(1)), [0, 1]))
    assert list(runs(jnp.array([0.01, 502.0])).status.name) == ["misplaced_start", "ok"]
