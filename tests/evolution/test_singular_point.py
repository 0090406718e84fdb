import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdyn as jd
from jaxdyn.evolution._calling import ecology_of
from jaxdyn.evolution._resident.attractors import cold_seed
from jaxdyn.evolution._scale import Box
from jaxdyn.evolution._singular.selection import Evaluation, evidence_at
from jaxdyn.evolution._singular.verdict import certify
from tests.evolution.examples import Competition, Predator, Seasonal
from tests.helpers import assert_ready_for_gpu, central_difference


class Quadratic(jd.FitnessModel):
    """Fitness with a chosen Hessian H and Jacobian J about `centre`, and a far peak of a chosen height."""

    H: jax.Array = ((-1.0, 0.0), (0.0, -1.0))
    J: jax.Array = ((-1.0, 0.0), (0.0, -1.0))
    centre: jax.Array = (0.1, -0.2)
    peak: float = 0.0
    trait_bounds = ((-1.0, -1.0), (1.0, 1.0))

    def fitness(self, mutant, resident):
        step = mutant - resident
        bump = [self.peak * jnp.exp(-jnp.sum((x - 0.7) ** 2) / 0.005) for x in (mutant, resident)]
        return step @ self.J @ (resident - self.centre) + step @ self.H @ step / 2 + bump[0] - bump[1]


def test_published_pair():
    pair = jd.singular_point(Competition(), [-0.2, 0.5])
    assert_allclose(pair.trait, [-0.34098419, 0.34098419], atol=1e-8)
    assert_allclose(pair.community.densities, 0.63372978, atol=1e-8)
    assert_allclose(np.linalg.eigvalsh(pair.slope), [-3.194377, -0.787999], atol=1e-6)
    assert pair.kind == "css" and pair.strongly_convergence_stable and not pair.invadable
    assert "coalition: css" in repr(pair)


def test_pair_that_only_a_distant_mutant_invades():
    pair = jd.singular_point(Competition(sigma=0.45), [-0.3, 0.4])
    assert_allclose(pair.trait, [-0.34925662, 0.34925662], atol=1e-8)
    assert pair.evolutionarily_stable and pair.invadable
    assert_allclose([pair.invader, pair.invader_fitness], [0, 0.00031121], atol=1e-8)


@pytest.mark.slow
def test_published_three_morphs():
    three = jd.singular_point(Competition(sigma=0.45), [-0.34925662, 0.0, 0.34925662])
    assert_allclose(three.trait, [-0.35524217, 0, 0.35524217], atol=1e-8)
    assert_allclose(three.community.densities, [0.65800692, 0.03631439, 0.65800692], atol=1e-8)
    assert three.kind == "css" and not three.invadable


@pytest.mark.parametrize(
    ("guess", "status"),
    [([0.3, 0.3], "identical_morphs"), ([0.1, 0.5], "no_coexistence"), ([-0.3, 0.3], "selected_away")],
)
def test_pairs_with_no_coalition(guess, status):
    result = jd.singular_point(Competition(sigma=2.0), guess, throw=False)
    assert result.status == status and result.kind == "none" and np.all(np.isnan(result.trait))
    with pytest.raises(jd.SolverError, match="From traits"):
        jd.singular_point(Competition(sigma=2.0), guess)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guess": [0.0, 2.0]}, "outside the bounds"),
        ({"guess": [0.0, 0.0, 0.0]}, "a vector of 2"),
        ({"guess": []}, "from 1 to 200"),
        ({"guess": [0.0, 0.0], "covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"guess": [0.0, 0.0], "covariance": [1, 2, 3]}, "2 variances"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jd.singular_point(Quadratic(), **arguments)


@given(st.integers(0, 10_000))
def test_verdicts_agree_with_eigenvalues(seed):
    J, H, root = np.random.default_rng(seed).normal(size=(3, 2, 2))
    J, H, C = J - np.eye(2) / 2, H + H.T - np.eye(2), root @ root.T + 0.01 * np.eye(2)
    point = jd.singular_point(Quadratic(H=H, J=J), [0.2, -0.1], covariance=C)
    attracts, uninvadable = np.linalg.eigvals(C @ J).real.max() < 0, np.linalg.eigvalsh(H).max() < 0
    assert_allclose(point.trait, [0.1, -0.2], atol=1e-10)
    assert_allclose([point.curvature, point.slope], [H, J], atol=1e-12)
    assert point.kind == [["repeller", "garden_of_eden"], ["branching", "css"]][int(attracts)][int(uninvadable)]
    assert point.strongly_convergence_stable == (np.linalg.eigvalsh(J + J.T).max() < 0)
    assert point.invadable != uninvadable
    values, vectors = np.linalg.eig(C @ H)
    assert_allclose(abs(point.branching_direction @ vectors[:, values.argmax()]), not uninvadable, atol=1e-9)


def test_a_trait_held_at_a_bound_leaves_the_other_free():
    point = jd.singular_point(Quadratic(J=[[-1, 0], [-0.5, -1]], centre=[1.4, 0.0]), [0, 0], covariance=np.eye(2))
    assert point.kind == "boundary" and list(point.held) == [True, False]
    assert_allclose([point.trait, point.gradient], [[1, 0.2], [0.4, 0]], atol=1e-10)


def test_a_narrow_distant_peak_is_found():
    point = jd.singular_point(Quadratic(peak=0.6), [0, 0], covariance=np.eye(2))
    grid = np.stack(np.meshgrid(*[np.linspace(0.68, 0.71, 601)] * 2), axis=-1)
    heights = 0.6 * np.exp(-np.sum((grid - 0.7) ** 2, axis=-1) / 0.005) - np.sum((grid - [0.1, -0.2]) ** 2, axis=-1) / 2
    assert point.kind == "css" and point.invadable
    assert_allclose(point.invader_fitness, heights.max(), atol=1e-6)


def test_a_line_of_points_is_degenerate():
    point = jd.singular_point(Quadratic(J=[[-1, 1], [1, -1]]), [0.5, 0.0], covariance=np.eye(2))
    assert point.kind == "degenerate" and not point.convergence_stable
    assert_allclose(point.trait, [0.4, 0.1], atol=1e-10)


def test_one_scalar_morph_and_its_derivatives():
    def measures(values):
        point = jd.singular_point(Competition(*values), 0.3, cycles=False)
        return jnp.array([point.trait, point.curvature, point.slope])

    (jacobian, values) = jax.jacrev(lambda v: (measures(v),) * 2, has_aux=True)(jnp.array([0.5, 0.1]))
    assert_allclose(values, [0.1, 2, -2], atol=1e-10)
    assert_allclose(jacobian, [[0, 1], [-16, 0], [0, 0]], atol=1e-9)


@pytest.mark.slow
def test_second_derivative_of_a_coalition():
    def right(sigma):
        return jd.singular_point(Competition(sigma=sigma), [-0.3, 0.4], cycles=False).trait[1]

    expected = central_difference(lambda s: central_difference(right, s, 1e-3), 0.5, 1e-3)
    assert_allclose(jax.hessian(right)(0.5), expected, rtol=1e-6)


@pytest.mark.slow
def test_batch_fails_element_by_element_and_suits_a_gpu():
    def solve(guess):
        return jd.singular_point(Competition(), guess, cycles=False)

    guesses = jnp.array([[-0.3, 0.4], [0.2, 0.2], [0.0, 3.0]])
    points = jax.jit(jax.vmap(solve))(guesses)
    assert list(points.status.name) == ["ok", "identical_morphs", "invalid_input"]
    assert_allclose(points.trait[:, 1], [0.34098419, np.nan, np.nan], atol=1e-8)
    assert_ready_for_gpu(jax.vmap(solve), guesses)


@pytest.mark.slow
def test_published_seasonal_pair():
    pair = jd.singular_point(Seasonal(), [12.0, 18.0])
    assert_allclose(pair.trait, [12.3114, 17.6885], atol=2e-4)
    assert pair.cycling and pair.invadable


@pytest.mark.slow
def test_search_and_evolution_cross_a_hopf_point():
    model = Predator()
    assert jd.singular_point(model, 0.45, cycles=False, throw=False).status == "unstable_resident"
    point = jd.singular_point(model, 0.45)
    run = jd.evolve(model, 0.45, [0.0, 300.0], tol=1e-6)
    assert point.cycling and run.outcome == "finished" and not run.events
    assert_allclose(run.final[0], point.trait, atol=1e-5)
    assert abs(jd.selection_gradient(model, point.trait)) < 1e-8


class Pitchfork(jd.FitnessModel):
    """The gradient is a + b x - x³, and the curvature b - 1."""

    a: float = 0.0
    b: float = 0.75
    trait_bounds = (-3.0, 3.0)

    def fitness(self, mutant, resident):
        step = mutant - resident
        return step * (self.a + self.b * resident - resident**3) + (self.b - 1) * step**2 / 2


@pytest.mark.slow
def test_continuation_round_the_folds_of_a_singular_point():
    (_, _, start) = jd.singular_points(Pitchfork())
    branch = jd.continuation(Pitchfork(), "a", (-1, 1), start)
    found = [(each.kind, each.parameter, each.state.trait) for each in branch.bifurcations]
    assert [kind for kind, _, _ in found] == ["fold", "fold"]
    assert_allclose([row[1:] for row in found], [(0.25, -0.5), (-0.25, 0.5)], atol=1e-7)
    inner = np.abs(branch.states.trait) < 0.499
    assert set(branch.states.kind[inner]) == {"garden_of_eden"} and not np.any(branch.stable[inner])


@pytest.mark.parametrize("rate", [1e-3, 1e9])
def test_the_certificate_refuses_a_near_miss_and_a_gradient_that_only_fades(rate):
    class Hill(jd.FitnessModel):
        trait_bounds = (-9.0, 9.0)

        def fitness(self, mutant, resident):
            return rate * (jnp.exp(-(mutant**2) / 2) - jnp.exp(-(resident**2) / 2))

    def code(x):
        ecology = ecology_of(Hill())
        found, box = cold_seed(ecology, x, cycles=False), Box.of(ecology, x)
        return certify(ecology, Evaluation(x, found, evidence_at(ecology, x, found, box)), box)

    codes = jax.jit(jax.vmap(code))(jnp.array([1e-9, 1e-4, 6.0]).reshape(3, 1, 1))
    assert list(jd.Status(codes).name) == ["ok", "not_singular", "not_singular"]


@pytest.mark.slow
def test_two_dozen_traits_print_within_a_page():
    class Bowl(jd.FitnessModel):
        trait_bounds = (np.full(24, -1.0), np.full(24, 1.0))

        def fitness(self, mutant, resident):
            best = jnp.linspace(-0.9, 0.9, 24)
            return jnp.sum((resident - best) ** 2 - (mutant - best) ** 2)

    start = np.full(24, 0.123456)
    for result in (jd.singular_point(Bowl(), start), jd.evolve(Bowl(), start, [0, 30], until=lambda x: x[-1] - 0.8)):
        lines = repr(result).splitlines()
        assert max(map(len, lines)) <= 100 and 24 < len(lines) < 40
