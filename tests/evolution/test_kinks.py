import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdyn as jd


class Essential(jd.EvolutionaryModel):
    """A consumer divides its effort between two essential resources (Fox and Vasseur 2008)."""

    trait_bounds = (0.0, 1.0)

    def births(self, effort, resources):
        return jnp.minimum(effort * resources[0] / 2, (1 - effort) * resources[1])

    def growth(self, effort, env):
        return self.births(effort, env.others) - 0.1

    def others_rate(self, community, env):
        made = self.births(community.traits, community.others) @ community.densities
        return 0.1 * (1 - community.others) - made * jnp.array([2.0, 1.0])

    def initial(self, traits):
        return jd.Community(traits, jnp.full(len(traits), 0.1), others=[1.0, 1.0])


# Both resources limit where 0.2/u = 1 - 2n and 0.1/(1 - u) = 1 - n.
COLIMITED = (3 + np.sqrt(29)) / 10


class Corner(jd.FitnessModel):
    """Fitness peaks at a kink that `follows` the resident from `at`, and has the slope `drive` towards `at`."""

    at: float = 0.3
    peak: float = 1.0
    follows: float = 0.0
    drive: float = 0.0
    trait_bounds = (0.0, 1.0)

    def fitness(self, mutant, resident):
        kink = self.at + self.follows * (resident - self.at)
        ridge = abs(resident - kink) - abs(mutant - kink)
        return self.peak * ridge + self.drive * jnp.sign(self.at - resident) * (mutant - resident)


class Ridge(jd.FitnessModel):
    """The least of x, 2y + bend x² and `cap`, less a quadratic cost."""

    bend: float = 0.0
    cap: float = 9.0
    trait_bounds = ((0.0, 0.0), (1.0, 1.0))

    def fitness(self, mutant, resident):
        def quality(x, y):
            return jnp.min(jnp.array([x, 2 * y + self.bend * x**2, self.cap])) - x**2 - y**2

        return quality(*mutant) - quality(*resident)


def test_colimitation_is_an_uninvadable_attractor():
    (point,) = jd.singular_points(Essential())
    assert (
        point.kind == "css" and point.kink and not point.invadable and "kink" in repr(jd.singular_points(Essential()))
    )
    assert_allclose([point.trait, point.gradient, point.curvature, point.slope], [COLIMITED, 0, -np.inf, -np.inf])


@pytest.mark.slow
def test_the_search_and_evolution_end_at_colimitation():
    for guess in (0.4, 0.6, 0.88):
        point = jd.singular_point(Essential(), guess)
        assert point.kind == "css" and point.kink and not point.invadable
        assert_allclose([point.trait, point.curvature], [COLIMITED, -np.inf], atol=1e-8)
        run = jd.evolve(Essential(), guess, np.linspace(0, 200, 5))
        assert run.outcome == "finished" and run.steps < 300
        assert_allclose(run.final, [COLIMITED], atol=5e-7)
    run = jd.evolve(Essential(), 0.4, [0.0, 200.0], branching=True, max_morphs=2)
    assert run.events == []
    assert_allclose(run.survivors, [COLIMITED], atol=5e-6)


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({}, "css"),
        ({"at": 0.5}, "css"),
        ({"peak": -1}, "repeller"),
        ({"peak": -1, "follows": 2}, "branching"),
        ({"follows": 2}, "garden_of_eden"),
        ({"peak": 0, "drive": 1}, "degenerate"),
    ],
)
def test_a_kink_is_judged_by_its_one_sided_gradients(changes, kind):
    model = Corner(**changes)
    (point,) = [point for point in jd.singular_points(model) if point.kind != "boundary"]
    assert (point.kind, float(point.trait)) == (kind, pytest.approx(float(model.at), abs=1e-10))


def test_a_point_at_a_kink_has_no_derivative():
    assert np.isnan(jax.grad(lambda at: jd.singular_points(Corner(at))[0].trait)(0.3))


def test_traits_slide_along_a_ridge():
    # On x = 2y the traits move along (2, 1), so x relaxes to 0.4 at the rate 1. They reach it before t = 1.
    run = jd.evolve(Ridge(), [0.1, 0.0], [0.0, 1.0, 2.0, 30.0])
    x, y = run.traits[1:, 0].T
    assert_allclose(x, 2 * y, atol=1e-5)
    assert_allclose([(x[1] - 0.4) / (x[0] - 0.4), x[2]], [np.exp(-1), 0.4], atol=2e-5)


@pytest.mark.slow
def test_the_top_of_a_curved_ridge_and_a_corner_of_three():
    # On the ridge y = (x - x²)/2, so the best x solves 1 - 2x - (x - x²)(1 - 2x)/2 = 0.
    for model, best in ((Ridge(), [0.4, 0.2]), (Ridge(bend=1.0), [0.5, 0.125]), (Ridge(cap=0.3), [0.3, 0.15])):
        for guess in ([0.1, 0.6], [0.9, 0.05]):
            point = jd.singular_point(model, guess)
            assert point.kind == "css" and point.kink and not point.invadable
            assert_allclose(point.trait, best, atol=1e-5)
            assert_allclose(jd.evolve(model, guess, [0.0, 40.0]).final[0], best, atol=3e-5)
