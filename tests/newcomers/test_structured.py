"""Two patches joined by migration, after Meszéna, Czibula and Geritz (1997), with quadratic selection.

The patches' optima are ±d. Among generalists each patch holds N = K - d²/2, and a mutant y has the fitness
√(m² + d²y²) - m - y²/2. So the curvature is d²/m - 1, and the slope, with the densities following the resident,
is 2d²/(N + 2m) - 1. Among any mirrored pair, fitness is that same function plus a constant, so the pair ends at its
peaks, ±√(d² - m²/d²).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd


class TwoPatch(jd.EvolutionaryModel):
    d: float = 1.0
    m: float = jd.parameter(0.5, above=0)
    K: float = 2
    trait_bounds = (-1.5, 1.5)

    def growth(self, trait, env):
        local = self.K - (trait - jnp.array([-self.d, self.d])) ** 2 / 2 - env.densities.sum(axis=0)
        return jnp.diag(local) + self.m * jnp.array([[-1, 1], [1, -1]])

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 2)))


def generalist_slope(d, m):
    return 2 * d**2 / (2 - d**2 / 2 + 2 * m) - 1


@pytest.mark.parametrize(("m", "kind"), [(0.05, "repeller"), (0.5, "branching"), (2, "css")])
def test_the_generalist(m, kind):
    points = jd.singular_points(TwoPatch(m=m))
    generalist = points[len(points) // 2]
    assert generalist.kind == kind
    np.testing.assert_allclose(generalist.trait, 0, atol=1e-9)
    np.testing.assert_allclose(generalist.curvature, 1 / m - 1, rtol=1e-8)
    np.testing.assert_allclose(generalist.slope, generalist_slope(1, m), rtol=1e-8)


def test_the_pair_of_specialists():
    pair = jd.singular_point(TwoPatch(), [-0.8, 0.8])
    assert pair.kind == "css" and not pair.invadable
    np.testing.assert_allclose(pair.trait, np.sqrt(0.75) * np.array([-1, 1]), rtol=1e-9)


@pytest.mark.slow
def test_continuation_finds_both_thresholds():
    model = TwoPatch(d=1.1)
    pitchfork, branching = jd.continuation(model, "m", (0.02, 2), jd.singular_point(model, 0.0)).bifurcations
    assert pitchfork.kind == "branch" and branching.kind == "evolutionary_stability"
    np.testing.assert_allclose(pitchfork.parameter, 1.25 * 1.1**2 - 1, rtol=1e-7)
    np.testing.assert_allclose(branching.parameter, 1.1**2, rtol=1e-7)


@pytest.mark.slow
def test_one_branching_leads_to_the_pair():
    tree = jd.evolve(TwoPatch(), 0.6, np.linspace(0, 100, 11), branching=True, max_morphs=3)
    assert [event.kind for event in tree.events] == ["branching"]
    np.testing.assert_allclose(np.sort(tree.survivors), np.sqrt(0.75) * np.array([-1, 1]), rtol=1e-6)


@pytest.mark.slow
def test_migration_draws_the_pair_together():
    def specialist(m):
        return jd.singular_point(TwoPatch(m=m), [-0.8, 0.8], cycles=False).trait[1]

    np.testing.assert_allclose(jax.grad(specialist)(0.5), -0.5 / np.sqrt(0.75), rtol=1e-8)


@pytest.mark.slow
def test_a_map_of_the_generalists_fate():
    axes = {"m": np.linspace(0.05, 2, 8), "d": np.linspace(0.2, 1.4, 8)}
    result = jd.sweep(lambda model: {"kind": jd.singular_point(model, 0.0, cycles=False).kind}, TwoPatch(), axes)
    m, d = np.meshgrid(axes["m"], axes["d"], indexing="ij")
    expected = np.where(generalist_slope(d, m) > 0, "repeller", np.where(m < d**2, "branching", "css"))
    np.testing.assert_array_equal(result.kind, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "span"), [(1, (0.02, 2)), (1, (0.1, 1.5)), (0.95, (0.02, 2)), (1.1, (0.02, 2))])
def test_the_arms_of_the_pitchfork_have_no_fold(d, span):
    model = TwoPatch(d=d, m=0.12)
    found = jd.continuation(model, "m", span, jd.singular_point(model, 0.8)).bifurcations
    singular = [point for point in found if point.kind != "evolutionary_stability"]
    assert [point.kind for point in singular] == ["branch"]
    np.testing.assert_allclose(singular[0].parameter, 1.25 * d**2 - 1, rtol=1e-8)


@pytest.mark.slow
def test_a_pair_ends_where_its_morphs_meet():
    branch = jd.continuation(TwoPatch(), "m", (0.3, 2), jd.singular_point(TwoPatch(), [-0.8, 0.8]))
    assert branch.status.ok and not len(branch.bifurcations) and "two morphs have met" in repr(branch)
    np.testing.assert_allclose(branch.parameter[-1], 1, atol=1e-4)
