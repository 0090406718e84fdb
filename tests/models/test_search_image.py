import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdyn as jd
from jaxdyn.models.search_image import SearchImage

FIG_1 = SearchImage(T11=0.45, T22=0.25, T12=0.45, T21=0.25)
FIG_2A = SearchImage()
FIG_2B = SearchImage(T11=0.2, T22=0.15, T12=0.45, T21=0.45)
FIG_2C = SearchImage(T11=0.45, T22=0.45, T12=0.2, T21=0.15)
TS = np.arange(101.0)


def test_functional_response():
    assert_allclose(FIG_2B.functional_response([0.7, 0.8], [2, 3]), [0.4466019417, 1.223300971], rtol=1e-9)


@given(st.integers(0, 10_000))
def test_functional_response_is_that_of_a_markov_chain(seed):
    theta, N, a, (z, _), *T = np.random.default_rng(seed).uniform(0.05, 0.95, (6, 2))
    T = np.array(T)
    model = SearchImage(a1=a[0], a2=a[1], z=2 * z, T11=T[0, 0], T12=T[0, 1], T21=T[1, 0], T22=T[1, 1])
    rates = (a * N)[:, None] * np.where(np.eye(2), theta, 1 - theta) ** (2 * z)  # of finding i after j
    chances = rates / rates.sum(axis=0)
    last = np.array([chances[0, 1], chances[1, 0]])
    time = last @ (1 / rates.sum(axis=0) + (chances * T).sum(axis=0))
    assert_allclose(model.functional_response(theta, N), last / time, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "state", "gradient", "fitness"),
    [
        (FIG_1, (3.88888889, 1.66666667, 4.62962963), (0.0285714286, -0.024), 0.00539254560),
        (FIG_2A, (2.61682243, 1.12149533, 4.38902961), (0.111904762, -0.094), 0.0229235404),
        (FIG_2B, (2.84083703, 1.21750159, 4.52123885), (0.131994048, -0.053125), 0.0256978169),
        (FIG_2C, (3.76154492, 1.61209068, 4.66132433), (0.0227678571, -0.076875), 0.00583633429),
        (
            FIG_2B.replace(a1=1.5, z=1.2),
            (1.50550927, 2.17314374, 4.3601329),
            (0.0265901896, 0.0888127648),
            0.00430172117,
        ),
    ],
)
def test_resident_and_selection(model, state, gradient, fitness):
    among = jd.resident(model, [0.65, 0.75])
    assert_allclose(np.append(among.community.others, among.community.densities), state, rtol=1e-7)
    assert_allclose(jd.selection_gradient(model, among), gradient, rtol=1e-7)
    assert_allclose(jd.invasion_fitness(model, [0.8, 0.7], among), fitness, rtol=1e-7)


@pytest.mark.parametrize(
    ("theta", "rate"),
    [((0.6, 11 / 17), -3.45904321), ((0.7, 29 / 38), -3.54774037), ((0.9, 43 / 46), -22.7103549)],
)
def test_line_of_ideal_free_foragers(theta, rate):
    point = jd.singular_point(FIG_1, theta)
    assert point.kind == "degenerate" and not point.invadable
    assert_allclose(np.append(point.community.others, point.community.densities), [10 / 3, 2, 14 / 3], rtol=1e-9)
    assert_allclose(point.eigenvalues, [0, rate], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "kind", "trait", "rates", "curvatures"),
    [
        (
            FIG_2B.replace(z=0.8),
            "css",
            (0.9610306776, 0.9646029941),
            (-0.70031415, -82.695757),
            (-0.34514537, -0.31762766),
        ),
        (FIG_2C.replace(z=1.2), "repeller", (0.9627785361,) * 2, (0.5638197, -92.193376), (0.27274208,) * 2),
    ],
)
def test_isolated_points(model, kind, trait, rates, curvatures):
    point = jd.singular_point(model, [0.95, 0.955])
    assert point.kind == kind
    assert_allclose(point.trait, trait, rtol=1e-9)
    assert_allclose([point.eigenvalues, np.linalg.eigvalsh(point.curvature)], [rates, curvatures], rtol=1e-7)


def test_the_line_is_met_where_it_is_near():
    assert_allclose(jd.singular_point(FIG_1, [0.9, 43 / 46 + 1e-7]).trait, [0.9, 43 / 46], atol=1e-6)


def test_the_singular_corner_is_no_singular_point():
    assert not jd.singular_point(FIG_2B, [0.6, 0.85], cycles=False, throw=False).status.ok


def _at_a_corner(theta):
    return jax.numpy.maximum(theta.max() - (1 - 1e-4), 0.5 + 1e-4 - theta.min())


@pytest.mark.parametrize(
    ("model", "after_one", "corner"),
    [
        (FIG_2A, (0.735726147, 0.726858917), None),
        (FIG_2B, (0.799135351, 0.810613182), 1.0),
        (FIG_2C, (0.650380716, 0.675408601), 0.5),
    ],
)
def test_trajectories(model, after_one, corner):
    run = jd.evolve(model, [0.6, 0.85], TS)
    assert_allclose(run.traits[1, 0], after_one, atol=1e-7)
    assert [event.kind for event in run.events] == ["resident_lost"] * (corner is not None)
    assert_allclose(run.final[0], corner or (0.737210263, 0.725365514), atol=1e-7 if corner is None else 1e-4)


@pytest.mark.slow
def test_starts_outside_the_feasible_region():
    assert [(e.kind, e.time, e.other) for e in jd.evolve(FIG_2A, [0.4, 0.8], TS).events] == [("other_absent", 0, 1)]
    assert jd.evolve(FIG_2A, [1.0, 0.7], TS, throw=False).status == "extinct"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "after_one", "time", "digits"),
    [
        (FIG_2B, (0.799135351, 0.810613182), 3.452840, 1e-5),
        (FIG_2C, (0.650380716, 0.675408601), 2.906337, 1e-5),
        (FIG_2A.replace(z=1.2), (0.773373094, 0.762521374), 4.574955, 1e-5),
        (FIG_2A.replace(z=0.8), (0.710730944, 0.712355640), 82.590, 1e-3),
    ],
)
def test_times_to_the_corners(model, after_one, time, digits):
    run = jd.evolve(model, [0.6, 0.85], TS, until=_at_a_corner, tol=1e-10)
    assert run.outcome == "stopped"
    assert_allclose(run.traits[1, 0], after_one, atol=1e-7)
    assert_allclose(run.reached, time, atol=digits)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "K"), [(FIG_1, 16.0), (FIG_2A, 16.4784689)])
def test_cycles_start(model, K):
    point = jd.singular_point(model, [0.7, 0.75])
    branch = jd.continuation(model, "K", (8, 20), point.community)
    assert [(each.kind, round(float(each.parameter), 6)) for each in branch.bifurcations] == [("hopf", round(K, 6))]


def test_outside_the_square_the_predator_lives_on_one_prey_or_dies_out():
    """With no predator the prey rest anywhere on N1 + N2 = K. The quick search says so, and the dynamics find where."""
    assert jd.resident(FIG_1, [0.8, 0.1], cycles=False, throw=False).status == "neutral_resident"
    for theta in ([0.8, 0.1], [0.1, 0.8], [0.1, 0.1], [0.25, 0.15], [0.525, 0.1]):
        found = jd.resident(FIG_1, theta)
        assert found.kind == "extinct" and found.community.others.sum() == pytest.approx(10)
    assert_allclose(jd.resident(FIG_1, [0.8, 0.25]).community.others, [0, 0.2 / (0.25 * 0.1)], rtol=1e-9)


@pytest.mark.slow
def test_the_portrait_tells_extinction_from_a_failed_search():
    def shades(**options):
        legend = jd.plot.trait_portrait(FIG_1, n=10, **options).get_legend()
        return {text.get_text() for text in legend.get_texts()} & {"resident dies out", "no resident found"}

    assert shades() == {"resident dies out"} and shades(cycles=False) == {"no resident found"}
