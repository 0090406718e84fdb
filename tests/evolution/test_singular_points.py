import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from tests.evolution.examples import Competition, SoftSelection


class Gaussian(jd.EvolutionaryModel):
    """Dieckmann and Doebeli (1999). At the bounds the carrying capacity is as low as 1e-19."""

    r: float = 1.0
    sigma_c: float = 0.5
    sigma_k: float = 1.0
    trait_bounds = (-4.0, 5.0)

    def growth(self, trait, env):
        overlap = jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma_c**2))
        return self.r * (1 - overlap @ env.densities / (500 * jnp.exp(-(trait**2) / (2 * self.sigma_k**2))))


class Cubic(jd.FitnessModel):
    """The gradient is sign (x - a)(x - b)(x - c), or 0 above `flat_from`; the curvature is given."""

    roots: list = [0.2, 0.5, 0.8]
    sign: float = -1.0
    curvature: float = -1.0
    flat_from: float = 2.0
    trait_bounds = (0.0, 1.0)

    def fitness(self, mutant, resident):
        gradient = self.sign * jnp.prod(resident - self.roots) * (resident < self.flat_from)
        return gradient * (mutant - resident) + self.curvature * (mutant - resident) ** 2 / 2


def test_lotka_volterra_competition():
    (point,) = jd.singular_points(Competition())
    assert (point.kind, bool(point.invadable)) == ("branching", True)
    np.testing.assert_allclose([point.trait, point.slope, point.curvature], [0, -2, 2], atol=1e-10)
    np.testing.assert_allclose([abs(point.invader), point.invader_fitness], [0.588705, 0.153426], atol=1e-6)
    (point,) = jd.singular_points(Competition(sigma=1.0))
    assert (point.kind, bool(point.invadable)) == ("css", False)


@given(st.floats(0.1, 10), st.floats(0.2, 2), st.floats(0.5, 2))
def test_gaussian_competition(r, sigma_c, sigma_k):
    points = jd.singular_points(Gaussian(r, sigma_c, sigma_k))
    expected = [[0], [r * (sigma_c**-2 - sigma_k**-2)], [-r / sigma_k**2]]
    np.testing.assert_allclose([points.trait, points.curvature, points.slope], expected, atol=1e-9)
    assert not points.gaps


@pytest.mark.parametrize(("d", "kind"), [(1.5, "branching"), (1.2248, "branching"), (1.2247, "css")])
def test_soft_selection(d, kind):
    (point,) = jd.singular_points(SoftSelection(d=d))
    assert point.kind == kind
    np.testing.assert_allclose([point.trait, point.curvature, point.slope], [0, 2 * d**2 / 3 - 1, -1], atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "traits", "kinds"),
    [
        ({}, [0.2, 0.5, 0.8], "css garden_of_eden css"),
        ({"curvature": 1}, [0.2, 0.5, 0.8], "branching repeller branching"),
        ({"sign": 1}, [0, 0.2, 0.5, 0.8, 1], "boundary garden_of_eden css garden_of_eden boundary"),
        ({"curvature": 0}, [0.2, 0.5, 0.8], "degenerate degenerate degenerate"),
        ({"roots": [0.4999, 0.5, 0.5001]}, [0.4999, 0.5, 0.5001], "css garden_of_eden css"),
        ({"roots": [1e-9, 1e-4, 1 - 1e-9]}, [1e-9, 1e-4, 1 - 1e-9], "css garden_of_eden css"),
        ({"roots": [0, 2, 3]}, [0], "css"),
        ({"roots": [2, 3, 4]}, [1], "boundary"),
    ],
)
def test_every_kind_is_found_in_order(changes, traits, kinds):
    points = jd.singular_points(Cubic(**changes))
    assert [point.kind for point in points] == list(points.kind) == kinds.split()
    np.testing.assert_allclose(points.trait, traits, rtol=1e-9)


def test_a_triple_root_is_degenerate():
    (point,) = jd.singular_points(Cubic(roots=[0.3, 0.3, 0.3]))
    assert point.kind == "degenerate"
    assert point.trait == pytest.approx(0.3, abs=1e-4)


def test_a_neutral_stretch_is_reported_apart():
    points = jd.singular_points(Cubic(flat_from=0.61))
    np.testing.assert_allclose(points.trait, [0.2, 0.5])
    np.testing.assert_allclose(points.neutral, [[0.61, 1]], rtol=1e-8)
    assert "Selection vanishes from 0.61 to 1." in repr(points)


def test_residents_that_die_out_are_passed_over_unless_all_do():
    points = jd.singular_points(Competition(optimum=0.5))
    np.testing.assert_allclose(points.trait, [0.5])
    ((low, high, why),) = points.gaps
    assert (low, why.name) == (-1, "extinct")
    assert high == pytest.approx(-0.5, abs=0.01)
    with pytest.raises(jd.SolverError, match="from -1 to 1 .*: The resident dies out"):
        jd.singular_points(Competition(optimum=3))


def test_bounds_narrow_the_search_and_hold_nothing():
    np.testing.assert_allclose(jd.singular_points(Cubic(), bounds=(0.3, 0.7)).trait, [0.5])
    with pytest.raises(ValueError, match="within the trait's bounds"):
        jd.singular_points(Cubic(), bounds=(-1, 1))


def test_too_many_points_is_an_error():
    with pytest.raises(jd.SolverError, match="max_points"):
        jd.singular_points(Cubic(), max_points=2)


def test_padding_under_jit_and_vmap():
    def solve(roots):
        points = jd.singular_points(Cubic(roots=roots), max_points=4)
        return points, jnp.sum(points.kind == "css"), points[-1].trait

    roots = jnp.array([[0.2, 0.5, 0.8], [0.4, 2, 3], [np.nan, 0, 0]])
    points, attractors, last = jax.jit(jax.vmap(solve))(roots)
    np.testing.assert_allclose(points.trait, [[0.2, 0.5, 0.8, np.nan], [0.4] + 3 * [np.nan], 4 * [np.nan]])
    np.testing.assert_allclose(last, [0.8, 0.4, np.nan])
    assert (points.count.tolist(), attractors.tolist()) == ([3, 1, 0], [2, 1, 0])
    assert list(points.status.name) == ["ok", "ok", "invalid_parameters"]


def test_derivatives_of_the_position_and_the_evidence():
    def first(a):
        point = jd.singular_points(Cubic(roots=jnp.array([a**3, 0.5, 0.8])))[0]
        return point.trait + point.slope  # x - (x - 0.5)(x - 0.8), at x = a³

    a = 0.6
    assert jax.grad(first)(a) == pytest.approx((2.3 - 2 * a**3) * 3 * a**2, rel=1e-9)
    assert jax.jit(jax.hessian(first))(a) == pytest.approx(2.3 * 6 * a - 30 * a**4, rel=1e-9)


class ShallowLake(jd.EvolutionaryModel):
    """Grazing that saturates (May 1977): the equilibria lie where trait (1 - n/10) = n/(1 + n²)."""

    trait_bounds = (0.1, 1.0)

    def growth(self, trait, env):
        n = env.densities.sum()
        return trait * (1 - n / 10) - n / (1 + n**2)


def test_alternative_attractors_are_reported():
    points = jd.singular_points(ShallowLake())
    n = np.sort(np.roots([2, -10, 0, 10]))[1:]  # the folds
    np.testing.assert_allclose(points.alternatives, [np.sort(2 * n**3 / (1 + n**2) ** 2)], atol=0.015)
    assert points.multistable and "alternative attractors from about 0.3" in repr(points)
    single = jd.singular_points(Competition())
    assert not single.multistable and single.alternatives.shape == (0, 2) and "alternative" not in repr(single)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "length"), [(1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9)])
def test_units_change_no_verdict(rate, length):
    class Rescaled(jd.EvolutionaryModel):
        trait_bounds = (-length, length)

        def growth(self, trait, env):
            x, others = trait / length, env.traits / length
            return rate * (1 - x**2 - jnp.exp(-((x - others) ** 2) / (2 * 0.45**2)) @ env.densities)

    (point,) = jd.singular_points(Rescaled())
    pair = jd.singular_point(Rescaled(), [-0.3 * length, 0.4 * length])
    assert (point.kind, pair.kind, bool(pair.invadable)) == ("branching", "css", True)
    np.testing.assert_allclose(pair.trait / length, [-0.34925662, 0.34925662], atol=1e-8)


@pytest.mark.parametrize("sigma", [1e-3, 1e-6, 1e-9])
def test_a_curvature_that_dwarfs_the_slope_is_not_degenerate(sigma):
    (point,) = jd.singular_points(Competition(sigma=sigma, optimum=0.13))
    assert point.kind == "branching"
    np.testing.assert_allclose([point.trait, point.slope, point.curvature], [0.13, -2, sigma**-2 - 2], rtol=1e-9)


@pytest.mark.parametrize("sigma", [1e-3, 1e-6])
def test_a_search_from_a_guess_judges_a_narrow_kernel_alike(sigma):
    point = jd.singular_point(Competition(sigma=sigma, optimum=0.13), 0.4)
    assert point.kind == "branching" and point.slope == pytest.approx(-2)


def test_a_scanned_point_has_the_members_of_any_other():
    model = Competition(sigma=0.6, optimum=0.1)
    (scanned,), searched = jd.singular_points(model, covariance=3.0), jd.singular_point(model, 0.3, covariance=3.0)
    assert jax.tree.structure(scanned) == jax.tree.structure(searched)
    tests = "held", "evolutionarily_stable", "convergence_stable", "strongly_convergence_stable", "branching_direction"
    for point in (scanned, searched):
        np.testing.assert_allclose(point.community.traits, [0.1])
        np.testing.assert_allclose(point.community.densities, [1.0])
        np.testing.assert_allclose(point.eigenvalues, [0.5 * 1.0 * 3.0 * -2.0])
        assert [getattr(point, name).tolist() for name in tests] == [False, False, True, True, 1.0]


def test_all_members_of_a_scanned_point_have_derivatives():
    class Productive(jd.EvolutionaryModel):
        r: float = 1.0
        top: float = 1.0
        trait_bounds = property(lambda self: (-0.5, self.top))

        def growth(self, x, env):
            return self.r - x**2 + 2 * x**4 - env.densities.sum()

    def members(parameters):
        point = jd.singular_points(Productive(*parameters), bounds=(-0.2, 0.3), cycles=False)[0]
        return jnp.stack([point.community.densities[0], point.eigenvalues[0].real, point.invader_fitness])

    # The point is at 0 with density r, and the best invader is at the upper bound.
    np.testing.assert_allclose(members([2.0, 1.0]), [2.0, -2.0, 1.0])
    np.testing.assert_allclose(jax.jacrev(members)(jnp.array([2.0, 1.0])), [[1, 0], [-1, 0], [0, 6]], atol=1e-8)


def test_a_member_with_no_derivative_does_not_spoil_that_of_the_trait():
    class Cliff(jd.FitnessModel):
        peak: float = 0.2
        trait_bounds = (0.0, 1.0)

        def fitness(self, mutant, resident):
            far = jnp.sqrt(jnp.where(mutant > 0.9, self.peak - 0.2, 1.0))
            return (resident - self.peak) ** 2 - (mutant - self.peak) ** 2 + 2 * (1 - far)

    def point(peak):
        return jd.singular_points(Cliff(peak), bounds=(0.1, 0.5))[0]

    assert not np.isfinite(jax.jacfwd(lambda peak: point(peak).invader_fitness)(0.2))
    np.testing.assert_allclose(jax.grad(lambda peak: point(peak).trait)(0.2), 1.0)
    np.testing.assert_allclose(jax.grad(jax.jit(lambda peak: point(peak).trait))(0.2), 1.0)
