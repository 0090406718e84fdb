"""Whole diagrams, of states whose size no parameter gives away."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxdyn as jd
from tests.dynamics.examples import RosenzweigMacArthur


class Tumour(jd.Model):
    """Immune and tumour cells (Kuznetsov et al. 1994)."""

    s: float = 13000.0
    state_names = ("E", "T")

    def vector_field(self, t, y):
        E, T = y
        immune = self.s + 0.1245 * E * T / (2.019e7 + T) - 3.422e-10 * E * T - 0.0412 * E
        return jnp.array([immune, 0.18 * T * (1 - 2e-9 * T) - 1.101e-7 * E * T])


def test_a_large_tumour_and_its_fold_are_found():
    def supply(T):  # at which a tumour of this size is at rest
        return 0.18 * (1 - 2e-9 * T) / 1.101e-7 * (0.0412 + 3.422e-10 * T - 0.1245 * T / (2.019e7 + T))

    fold = -minimize_scalar(lambda T: -supply(1e8 * T), bounds=(2, 5)).fun
    diagram = jd.bifurcations(Tumour(), "s", (0, 1e5), progress=False)
    assert diagram.status.ok and [point.kind for point in diagram.bifurcations] == ["fold", "branch"]
    np.testing.assert_allclose([point.parameter for point in diagram.bifurcations], [fold, supply(0)], rtol=1e-7)


class Allee(jd.Model):
    """The upper branches are not joined to 0. They meet at n = 10^decades / 2, where the loss is 1/4."""

    loss: float = 0.1
    decades: float = 0.0

    def vector_field(self, t, n):
        share = n / 10**self.decades
        return n * (share * (1 - share) - self.loss)


@pytest.mark.parametrize("decades", [-14, -9, 0, 7, 12, 17])
def test_an_isolated_branch_is_found_in_any_unit(decades):
    diagram = jd.bifurcations(Allee(decades=decades), "loss", (0.05, 0.4), progress=False)
    (fold,) = diagram.bifurcations
    assert diagram.status.ok and len(diagram.branches) == 2
    np.testing.assert_allclose([fold.parameter, fold.state], [0.25, 10.0**decades / 2], rtol=1e-6)


def test_a_given_upper_bound_holds():
    assert not jd.bifurcations(Allee(decades=7), "loss", (0.05, 0.4), upper=10, progress=False).bifurcations


def test_rates_that_underflow_far_away_make_no_equilibria():
    class Fading(jd.Model):
        level: float = 1.0

        def vector_field(self, t, n):
            return (self.level - n) * jnp.exp(-n)

    diagram = jd.bifurcations(Fading(), "level", (0.5, 2), progress=False)
    (branch,) = diagram.branches
    assert diagram.status.ok
    np.testing.assert_allclose(branch.states, branch.parameter)


def test_no_branch_is_found_twice():
    diagram = jd.bifurcations(RosenzweigMacArthur(), "K", (0.5, 6), cycles=False, progress=False)
    assert diagram.status.ok and len(diagram.branches) == 3
    np.testing.assert_allclose([point.parameter for point in diagram.bifurcations], [1, 3])
