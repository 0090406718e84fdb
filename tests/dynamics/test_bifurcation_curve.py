"""Bifurcations in two parameters, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from tests.dynamics import examples
from tests.dynamics.examples import Budworm, Ricker, flow
from tests.helpers import central_difference


def budworm_folds(h):
    model, span = Budworm(r=0.3 / h, K=10 * h, h=h), (0.1 / h, 1 / h)
    fold = jd.continuation(model, "r", span, 0.3 * h).bifurcations[0]
    return jd.bifurcation_curve(model, {"K": (2 * h, 30 * h), "r": span}, fold)


@settings(max_examples=6)
@given(h=st.sampled_from([1.0, 1e-6, 1e5]) | st.floats(0.1, 10))
def test_the_budworms_cusp_in_any_unit(h):
    curve = budworm_folds(h)
    (cusp,), x = curve.points, curve.states / h
    assert curve.status.ok and curve.ends == ("span", "span") and cusp.kind == "cusp"
    np.testing.assert_allclose([cusp.parameters["r"] * h, cusp.parameters["K"] / h], [0.64951905, 5.19615242], 1e-7)
    np.testing.assert_allclose(curve.parameters["r"] * h, 2 * x**3 / (1 + x**2) ** 2, rtol=1e-7)
    np.testing.assert_allclose(curve.parameters["K"] / h, 2 * x**3 / (x**2 - 1), rtol=1e-7)


def test_table_plot_and_bad_input():
    curve, fold = budworm_folds(1.0), jd.continuation(Budworm(), "r", (0.1, 1), 0.3).bifurcations[0]
    assert "cusp  5.196152" in repr(curve)
    ax = jd.plot.bifurcation_curves(curve)
    assert (ax.get_xlabel(), [text.get_text() for text in ax.texts]) == ("K", ["cusp"])
    for spans, start, words in [
        ({"r": (0, 1)}, fold, "two parameters"),
        ({"K": (2, 30), "h": (0.5, 2)}, fold, "bifurcation in r"),
        ({"r": (0.1, 1), "K": (20, 30)}, fold, "outside the span"),
        ({"r": (0.1, 1), "K": (2, 30)}, 0.3, "cannot start from a float"),
    ]:
        with pytest.raises(ValueError, match=words):
            jd.bifurcation_curve(Budworm(), spans, start)
    with pytest.raises(jd.SolverError, match="No such bifurcation"):
        jd.bifurcation_curve(Budworm(K=3), {"r": (0.1, 1), "K": (2, 30)}, fold)
    with pytest.raises(ValueError, match="starts at a fold"):
        jd.continue_cycle(Budworm(), "r", (0.1, 1), fold)


@pytest.mark.slow
def test_a_cusp_moves_with_a_third_parameter():
    fold = jd.continuation(Budworm(), "r", (0.1, 1), 0.3).bifurcations[0]

    def cusp(h):
        point = jd.bifurcation_curve(Budworm(h=h), {"K": (2, 30), "r": (0.1, 1)}, fold).points[0]
        return jnp.array([*point.parameters.values()])

    np.testing.assert_allclose(jax.jacrev(cusp)(1.0), central_difference(cusp, 1.0, 1e-2), rtol=1e-5)


@pytest.mark.slow
def test_normal_forms_and_a_predator():
    def curves(model, spans, start):
        return [
            jd.bifurcation_curve(model, spans, p) for p in jd.continuation(model, "a", spans["a"], start).bifurcations
        ]

    hopf, fold = curves(flow(examples.bogdanov_takens, a=0.01, b=-0.5), {"a": (-0.2, 0.3), "b": (-1, 1)}, [0.0, 0.0])
    assert hopf.ends == ("span", "bogdanov_takens") and [*hopf.points.kind, *fold.points.kind] == 2 * [
        "bogdanov_takens"
    ]
    np.testing.assert_allclose([[*curve.points[0].parameters.values()] for curve in (hopf, fold)], 0, atol=1e-8)
    np.testing.assert_allclose(4 * fold.parameters["a"], fold.parameters["b"] ** 2, atol=1e-9)
    np.testing.assert_allclose(hopf.parameters["a"], 0, atol=1e-9)

    (hopf,) = curves(flow(examples.bautin), {"a": (-1, 1), "b": (-1, 1.5)}, [0.0, 0.0])
    assert list(hopf.points.kind) == ["bautin"] and hopf.points[0].parameters["b"] == pytest.approx(0, abs=1e-8)

    (hopf,) = curves(flow(examples.rosenzweig_macarthur, a=2, unit=1e6), {"a": (1.1, 10), "b": (0.2, 1.9)}, [1, 1e6])
    k, m = hopf.parameters.values()
    assert hopf.status.ok and not len(hopf.points)
    np.testing.assert_allclose(k, (2 + m) / (2 - m), rtol=1e-8)


class FoldHopf(jd.Model):
    a: float = -0.25
    b: float = 0.2

    def vector_field(self, t, state):
        x, y, z = state
        return jnp.array([self.a + x * x + y * y + z * z, (self.b + x) * y - z, (self.b + x) * z + y])


@pytest.mark.slow
def test_a_zero_hopf_point():
    hopf = next(p for p in jd.continuation(FoldHopf(), "a", (-1, 1), [-0.5, 0, 0]).bifurcations if p.kind == "hopf")
    (point,) = jd.bifurcation_curve(FoldHopf(), {"a": (-1, 1), "b": (-0.5, 0.5)}, hopf).points
    assert point.kind == "zero_hopf" and np.allclose([*point.parameters.values()], 0, atol=1e-8)


@pytest.mark.slow
def test_flips_of_a_cycle():
    flip = jd.continuation(Ricker(), "r", (1, 2.6), 1.0).bifurcations[0]
    second = jd.continue_cycle(Ricker(), "r", (1, 2.6), flip).bifurcations[0]
    curve = jd.bifurcation_curve(Ricker(), {"r": (1, 4), "b": (0.2, 2)}, second)
    assert curve.status.ok and curve.of_cycles
    np.testing.assert_allclose(curve.parameters["r"] * curve.parameters["b"], 2.52646773)
