import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdyn as jd
from experiments.benchmarks._branching_scipy import dispersal_gradients
from jaxdyn.models.dispersal import Dispersal

PAIR = (0.2, 0.85)


class Literal(Dispersal):
    """Eq. 1 as it is printed, which conserves the number of solitary sites."""

    def environment(self, t, community):
        return super().environment(t, community)._replace(filled=1.0)


def test_one_resident():
    model = Dispersal()
    among = jd.resident(model, 0.2)
    values = jd.invasion_fitness(model, [0.5, 0.1507150161, 0.8492849839], among)
    assert_allclose(np.exp(values), [1.041666667, 1, 1], rtol=1e-9)
    for d, gradient in ((0.2, 0.05208333333), (0.6, -0.07231404959)):
        assert_allclose([jd.selection_gradient(model, d), model.inclusive_fitness_gradient(d)], gradient, rtol=1e-9)


@pytest.mark.parametrize(
    ("p", "s", "kind", "expected"),
    [
        (0.3, 0.8, "branching", (0.3846153846, 0.4225, -0.3051388889)),
        (0.5, 0.8, "css", (0.6521739130, -0.6171666667, -0.60835)),
        (0.6, 0.5, "branching", (0.2857142857, 2.45, -0.4763888889)),
        (1.0, 0.8, "css", (0.8333333333, -2.304, -1.3824)),
    ],
)
def test_singular_strategy(p, s, kind, expected):
    point = jd.singular_point(Dispersal(p, s), 0.5)
    assert point.kind == kind and point.invadable == (p < 1)
    assert_allclose([point.trait, point.curvature, point.slope], expected, rtol=1e-8)


@given(st.floats(0.02, 0.98), st.floats(0.05, 0.95))
def test_singular_strategy_in_closed_form(p, s):
    expected = (p + s - 1) / (p - (1 - s) ** 2) if p > 1 - s else 0.0
    if abs(p + s - 1) > 1e-3:
        assert_allclose(jd.singular_point(Dispersal(p, s), 0.5, cycles=False).trait, expected, atol=1e-9)


def test_protected_pair():
    model = Dispersal()
    pair = jd.coexistence(model, [0.1, 0.6])
    (state,) = pair.equilibria
    assert pair.kind == "protected" and state.stable
    assert_allclose(np.exp(pair.fitness), [1.090584934, 1.117674222], rtol=1e-8)
    assert_allclose(state.community.densities[0], [0.04010575728, 0.3155112011], rtol=1e-8)
    assert_allclose([state.frequency, abs(state.eigenvalues[0])], [0.3556169584, 0.937829807], rtol=1e-8)
    assert_allclose(
        [state.gradient, model.inclusive_fitness_gradient(state)], [[-0.297289974, 0.03175468442]] * 2, 1e-8
    )


@pytest.mark.parametrize("cls", [Dispersal, pytest.param(Literal, marks=pytest.mark.slow)])
def test_unprotected_pair(cls):
    pair = jd.coexistence(cls(p=0.28), PAIR)
    stable, saddle = pair.equilibria
    assert pair.kind == "unprotected" and stable.stable and not saddle.stable and "0.9589612" in repr(pair)
    assert_allclose(np.exp(pair.fitness), [1.116989328, 0.9923680547], rtol=1e-8)
    assert_allclose(stable.community.densities[0], [0.1114934114, 0.4488101601], rtol=1e-7)
    assert_allclose(saddle.community.densities[0], [0.2638001138, 0.6951610933], rtol=1e-7)
    assert_allclose(jd.selection_gradient(cls(p=0.28), saddle), saddle.gradient)
    assert_allclose(abs(saddle.eigenvalues[0]), 1.006331241, rtol=1e-8)
    assert_allclose(
        [stable.gradient, saddle.gradient], [[-0.1256599605, -0.2467245089], [0.02696444087, -0.5304011821]], 1e-6
    )


@pytest.mark.parametrize(
    ("p", "traits", "kind", "count"),
    [
        (0.30118, PAIR, "protected", 1),
        (0.30117, PAIR, "unprotected", 2),
        (0.249983, PAIR, "unprotected", 2),
        (0.249982, PAIR, "exclusion", 0),
        (0.3, (0.4, 0.4), "neutral", 0),
        (0.3, (0.2, 0.2 + 1e-13), "neutral", 0),
        (0.3, (0.2, 0.2 + 1e-9), "exclusion", 0),
    ],
)
def test_kinds_of_pair(p, traits, kind, count):
    pair = jd.coexistence(Dispersal(p=p), traits)
    assert (pair.kind, len(pair.equilibria)) == (kind, count)


def test_trait_evolution_against_a_literal_script():
    pairs = jd.trait_evolution(Dispersal(p=0.28), 40)
    assert_allclose(pairs.gradient, dispersal_gradients(np.asarray(pairs.traits), 0.28, 0.8), atol=1e-7)
    assert pairs.kind[8, 33] == pairs.kind[33, 8] == "unprotected" and "unprotected" in repr(pairs)
    assert_allclose(pairs.densities[pairs.coexists].sum(axis=1), 1)
    labels = [text.get_text() for text in jd.plot.trait_evolution(pairs).get_legend().get_texts()]
    assert {"protected coexistence", "unprotected coexistence", "no selection on second morph"} <= set(labels)
    shaded = jd.plot.mutual_invasibility(pairs).collections[0].get_array()
    assert np.array_equal(~np.ma.getmaskarray(shaded), pairs.protected)


@pytest.mark.slow
@given(st.floats(0.05, 0.95), st.floats(0.1, 0.95))
def test_stable_dimorphism_in_closed_form(p, s):
    pair, q = jd.singular_point(Dispersal(p, s), [0.0, 0.75], cycles=False), 1 - s + p * s
    assert pair.kind == "boundary" and pair.trait[0] == 0 and not pair.invadable
    found = [pair.trait[1], pair.community.densities[0].sum(), pair.gradient[0]]
    assert_allclose(found, [q / (2 * (1 - s) + p * s), (1 - s) * (1 - p) / q, -q], rtol=1e-8)


@pytest.mark.slow
def test_the_printed_equations_give_the_same_point():
    point = jd.singular_point(Literal(), 0.5)
    assert_allclose([point.trait, point.curvature, point.slope], (0.3846153846, 0.4225, -0.3051388889), rtol=1e-6)


@pytest.mark.slow
def test_branching_ends_on_the_bound():
    run = jd.evolve(Dispersal(), 0.1, np.linspace(0, 150, 601), branching=True, max_morphs=2)
    assert [event.kind for event in run.events] == ["branching"] and run.survivors[0] == 0
    assert_allclose(run.survivors[1], 0.6875, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "span", "value", "frequency"),
    [("p", (0.22, 0.34), 0.2499824314, 0.7844201424), ("s", (0.7, 0.85), 0.7748538758, 0.7800769897)],
)
def test_folds(name, span, value, frequency):
    model = Dispersal(p=0.28)
    branch = jd.continuation(model, name, span, jd.resident(model, PAIR))
    (fold,) = (point for point in branch.bifurcations if point.kind == "fold")
    assert_allclose([fold.parameter, fold.state.densities[0].sum()], [value, frequency], rtol=1e-8)


def test_fold_in_the_trait():
    counts = [len(jd.coexistence(Dispersal(p=0.28), [0.2, 0.9170873289 + shift]).equilibria) for shift in (-1e-7, 1e-7)]
    assert counts == [2, 0]


@pytest.mark.slow
def test_singular_strategy_through_p():
    branch = jd.continuation(Dispersal(), "p", (0.1, 0.9), jd.singular_point(Dispersal(), 0.5))
    p, states, (change,) = np.asarray(branch.parameter), branch.states, branch.bifurcations
    assert branch.status.ok and change.kind == "evolutionary_stability"
    assert_allclose([change.parameter, change.state.trait, p[0]], [0.36, 0.5, 0.2], atol=1e-6)
    assert_allclose(states.trait, (p - 0.2) / (p - 0.04), atol=1e-8)
    assert set(states.kind[p < 0.359]) == {"branching"} and set(states.kind[p > 0.361]) == {"css"}


@pytest.mark.parametrize(("p", "s"), [(0.955, 0.1775), (0.995, 0.0175), (0.995, 0.4075)])
def test_the_dimorphism_is_found_where_the_sedentary_morph_is_scarce(p, s):
    pair = jd.singular_point(Dispersal(p, s), [0.0, 0.75], cycles=False)
    assert_allclose(pair.trait, [0, (1 - s + p * s) / (2 * (1 - s) + p * s)], atol=1e-8)


def test_the_inclusive_gradient_does_not_reuse_densities_of_other_parameters():
    model, other = Dispersal(p=0.7), jd.resident(Dispersal(p=0.4), 0.5)
    assert_allclose(model.inclusive_fitness_gradient(other), jd.selection_gradient(model, 0.5), rtol=1e-9)
