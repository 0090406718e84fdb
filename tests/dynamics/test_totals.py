"""Conserved totals that are found from a state in which a species is all but absent."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxdyn as jd


class Plankton(jd.Model):
    grazing: float = 0.25

    def vector_field(self, t, y):
        nutrient, algae, grazers = y
        uptake, eaten = nutrient / (1 + nutrient) * algae, self.grazing * algae / (1 + algae) * grazers
        growth, births = uptake - 0.1 * algae - eaten, 0.7 * eaten - 0.2 * grazers
        return jnp.array([-growth - births, growth, births])


def coexistence(grazing):
    algae = 0.2 / (0.7 * grazing - 0.2)

    def grazers(nutrient):
        return (nutrient / (1 + nutrient) - 0.1) * (1 + algae) / grazing

    nutrient = brentq(lambda n: n + algae + grazers(n) - 5, 0, 5)
    return [nutrient, algae, grazers(nutrient)]


@pytest.mark.parametrize("trace", [0.0, 1e-9, 3e-18])
def test_an_invader_shares_the_total_however_rare_it_began(trace):
    alone = jd.continuation(Plankton(), "grazing", (0.2, 1.5), [1 / 9, 5 - 1 / 9 - trace, trace])
    (invasion,) = alone.bifurcations
    assert invasion.parameter == pytest.approx(0.2 * 53 / 44 / 0.7)
    together = jd.continuation(Plankton(), "grazing", (0.3, 1.5), invasion)
    np.testing.assert_allclose(together.states[-1], coexistence(1.5), rtol=1e-8)


def test_absent_species_are_exactly_zero():
    found = jd.equilibria(Plankton(1.0), 0.0, 50.0, totals=[4, 0.5, 0.5])
    np.testing.assert_allclose(found.states, [[1 / 9, 44 / 9, 0], coexistence(1.0), [5, 0, 0]], rtol=1e-9, atol=0)


def test_a_branch_ends_where_its_total_begins_to_leak():
    class Overflowing(jd.Model):
        k: float = 1e-4

        def vector_field(self, t, y):
            flow = self.k * y[0] - y[1]
            return jnp.array([-flow, flow - jnp.maximum(0.6 - y[0], 0)])

    with pytest.warns(RuntimeWarning, match="not so further on"):
        branch = jd.continuation(Overflowing(), "k", (1e-5, 1), [1, 1e-4])
    assert branch.status == "total_leaks" and 0.6 < branch.parameter[-1] <= 1.0001 / 0.6 - 1 + 1e-5
    np.testing.assert_allclose(branch.states.sum(axis=1), 1.0001, rtol=1e-6)
