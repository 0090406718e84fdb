"""Branches of cycles, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxdyn as jd
from tests.dynamics import examples
from tests.dynamics.examples import Ricker, flow
from tests.helpers import central_difference


def first_bifurcation(model, name, span, start):
    return jd.continuation(model, name, span, start).bifurcations[0]


def with_scipy(rates, y, period, *parameters, method="DOP853"):
    run = solve_ivp(
        lambda t, y: rates(*y, *parameters), (0, period), y, method, rtol=1e-12, atol=1e-14, dense_output=True
    )
    return run.sol(np.linspace(0, period, 100_001)).T


@pytest.fixture(scope="module")
def flip():
    return first_bifurcation(Ricker(), "r", (1, 2.68), 1.0)


def test_rickers_cascade(flip):
    two = jd.continue_cycle(Ricker(), "r", (1, 2.68), flip)
    four = jd.continue_cycle(Ricker(), "r", (1, 2.68), two.bifurcations[0])
    assert two.status.ok and two.ends == four.ends == ("flip", "span")
    assert [*two.bifurcations.kind, *four.bifurcations.kind] == ["flip", "flip"]
    np.testing.assert_allclose([two.bifurcations[0].parameter, *four.bifurcations.parameter], [2.52646773, 2.65635327])
    assert np.all(two.period == 2) and np.all(four.period == 4)
    assert np.all(two.stable == (two.parameter < two.bifurcations[0].parameter))
    assert "flip  2.52646773  2" in repr(two)
    lines = jd.plot.bifurcation_diagram([two, four]).get_legend_handles_labels()[1]
    assert lines == ["stable cycle", "unstable cycle", "flip"]


@settings(max_examples=8)
@given(b=st.floats(0.01, 100), end=st.floats(2.1, 5))
def test_each_point_is_a_two_cycle(b, end):
    model, span = Ricker(r=1.5 / b, b=b), (1 / b, end / b)
    branch = jd.continue_cycle(model, "r", span, first_bifurcation(model, "r", span, 1.0))
    r, low, high = b * branch.parameter, branch.minima, branch.maxima
    assert branch.status.ok and branch.parameter[-1] == span[1]
    np.testing.assert_allclose(high, low * np.exp(r * (1 - low)), rtol=1e-9)
    np.testing.assert_allclose(low + high, 2, rtol=1e-9)
    np.testing.assert_allclose(branch.multipliers[:, 0], (1 - r * low) * (1 - r * high), rtol=1e-5, atol=1e-6)


def test_starts_that_cannot_be_used(flip):
    for start, name, span, words in [
        (1.0, "r", (1, 3), "cannot start from a float"),
        (flip, "b", (1, 3), "bifurcation in r"),
        (flip, "r", (2.1, 3), "outside the span"),
    ]:
        with pytest.raises(ValueError, match=words):
            jd.continue_cycle(Ricker(), name, span, start)
    with pytest.raises(jd.SolverError, match="No cycle within the span"):
        jd.continue_cycle(Ricker(b=0.1), "r", (1, 2.68), flip)


@pytest.mark.slow
class TestPlanarFlows:
    def from_hopf(self, model, span, start, **options):
        hopf = first_bifurcation(model, "a", span, start)
        return hopf, jd.continue_cycle(model, "a", span, hopf, **options)

    def test_bautins_normal_form(self):
        model = flow(examples.bautin)
        hopf, branch = self.from_hopf(model, (-1, 1), [0.0, 0.0])
        assert hopf.criticality == "subcritical" and hopf.lyapunov_coefficient == pytest.approx(2)
        (fold,), square = branch.bifurcations, branch.maxima[:, 0] ** 2
        assert branch.ends == ("hopf", "span") and fold.kind == "fold"
        assert fold.parameter == pytest.approx(-0.25, abs=1e-8)
        np.testing.assert_allclose(branch.parameter + square - square**2, 0, atol=1e-7)
        np.testing.assert_allclose(branch.multipliers.prod(1), np.exp(4 * np.pi * (square - 2 * square**2)), 1e-5, 1e-9)
        for b, expected in ((-1, "supercritical"), (0, "degenerate")):
            assert first_bifurcation(model.replace(b=b), "a", (-1, 1), [0.0, 0.0]).criticality == expected
        with pytest.raises(ValueError, match="No new branch of cycles starts at a fold"):
            jd.continue_cycle(model, "a", (-1, 1), fold)

        def place(c):
            return jd.continue_cycle(model.replace(c=c), "a", (-1, 1), hopf).bifurcations[0].parameter

        assert jax.grad(place)(1.0) == pytest.approx(central_difference(place, 1.0, 1e-2), rel=1e-5)

    def test_a_homoclinic_end(self):
        _, branch = self.from_hopf(flow(examples.bogdanov_takens, a=1e-4, b=-0.05), (-0.002, 5e-4), [0.0, 0.0])
        assert branch.status.ok and branch.ends == ("homoclinic", "hopf")
        assert branch.parameter[0] == pytest.approx(-6 * 0.05**2 / 25, rel=0.01)

    @pytest.mark.parametrize("unit", [1e-9, 1e6])
    def test_deep_troughs_in_any_unit(self, unit):
        hopf, branch = self.from_hopf(flow(examples.rosenzweig_macarthur, a=2, unit=unit), (1.5, 30), [1, unit])
        assert hopf.criticality == "supercritical" and branch.status.ok and np.all(branch.stable)

        def in_logs(u, v, *parameters):
            return examples.rosenzweig_macarthur(*np.exp([u, v]), *parameters) / np.exp([u, v])

        ys = np.exp(with_scipy(in_logs, np.log(branch.states[-1] / np.array([1, unit])), branch.period[-1], 30, 1, 1))
        np.testing.assert_allclose(ys[-1], ys[0], rtol=1e-7)
        np.testing.assert_allclose(
            [branch.minima[-1], branch.maxima[-1]] / np.array([1, unit]), [ys.min(0), ys.max(0)], 1e-5
        )

    def test_van_der_pol_to_relaxation(self):
        model = flow(examples.van_der_pol, a=1)
        branch = jd.continue_cycle(model, "a", (1, 100), jd.cycle(model, [2.0, 0.0]), max_step=0.05)
        assert branch.status.ok and branch.parameter[-1] == 100 and np.all(branch.stable)
        run = solve_ivp(
            lambda t, y: examples.van_der_pol(*y, 100, 0, 0),
            (0, 400),
            [2.0, 0.0],
            "LSODA",
            rtol=1e-12,
            atol=1e-12,
            events=lambda t, y: y[1],
        )
        assert branch.period[-1] == pytest.approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-7)
        assert branch.maxima[-1, 0] == pytest.approx(abs(run.y_events[0][-1, 0]), rel=1e-7)

    def test_neutral_cycles_and_the_edge_of_the_domain(self):
        model = flow(examples.lotka_volterra, a=1)
        with pytest.warns(RuntimeWarning, match="neutral"):
            branch = jd.continue_cycle(model, "a", (0.5, 2), found := jd.cycle(model, [2.0, 1.0]))
        assert branch.status == "neutral_cycles" and np.allclose(branch.period, found.period)
        _, branch = self.from_hopf(flow(examples.fenced), (-1, 2), [0.0, 0.0], throw=False)
        assert not branch.status.ok and branch.parameter[-1] == pytest.approx(1, abs=1e-3)
        np.testing.assert_allclose(branch.maxima[:, 0] ** 2, branch.parameter, atol=1e-7)


@pytest.mark.slow
class TestThreeStates:
    def test_lorenz_from_hopf_to_homoclinic(self):
        model = flow(examples.lorenz, a=10)
        hopf = first_bifurcation(model, "a", (5, 30), [4.9, 4.9, 9])
        assert hopf.parameter == pytest.approx(470 / 19) and hopf.criticality == "subcritical"
        branch = jd.continue_cycle(model, "a", (5, 30), hopf)
        assert branch.status.ok and branch.ends == ("homoclinic", "hopf") and abs(branch.multipliers[0, 0]) > 1e6
        assert branch.parameter[0] == pytest.approx(13.926, abs=1e-3)

    def test_a_food_chain_doubles_twice(self):
        model, span = flow(examples.hastings_powell, a=2), (1.9, 2.385)
        start = first_bifurcation(model, "a", span, [0.75, 0.125, 13.0])
        for _ in range(2):
            start = jd.continue_cycle(model, "a", span, start, max_step=0.1).bifurcations[0]

            def once_round(y, point=start):
                return with_scipy(examples.hastings_powell, y, point.period, float(point.parameter), 0, 0)[-1]

            y = np.asarray(start.state)
            np.testing.assert_allclose(once_round(y), y, rtol=1e-7)
            matrix = [(once_round(y * (1 + h)) - once_round(y * (1 - h))) / (2e-6 * y) for h in 1e-6 * np.eye(3)]
            assert start.kind == "flip" and np.linalg.eigvals(matrix).real.min() == pytest.approx(-1, abs=1e-4)
        four = jd.continue_cycle(model, "a", span, start)
        assert (
            four.ends == ("flip", "span")
            and np.all(four.stable)
            and four.period[0] == pytest.approx(2 * float(start.period), 1e-4)
        )

    def test_a_species_invades_a_cycle(self):
        model = flow(examples.invader, a=2, b=0.31)
        (point,) = jd.continue_cycle(
            model, "a", (2, 8), first_bifurcation(model, "a", (1.5, 8), [1, 1, 0])
        ).bifurcations
        ys = with_scipy(examples.invader, np.asarray(point.state), point.period, float(point.parameter), 0.31, 1)
        assert point.kind == "branch" and 0.2 * ys[1:, 0].mean() == pytest.approx(0.31, rel=1e-7)
        together = jd.continue_cycle(model, "a", (2, 8), point)
        assert together.ends == ("extinction", "span") and together.minima[-1, 2] > 0.01 and together.stable[-1]


class AlleePrey(jd.Model):
    """Van Voorn et al. (2007). The predator is absent from the saddles at x = 0.5 and x = 1."""

    m: float = 0.85

    def vector_field(self, t, y):
        x, p = y
        return jnp.array([x * (x - 0.5) * (1 - x) - x * p, (x - self.m) * p])


@pytest.mark.slow
def test_a_loop_between_saddles_that_lack_a_species():
    def gap(m):
        """Between the orbit that leaves one saddle and that which enters the other, where they pass x = m."""

        def height(saddle, slope, direction):
            def passes(t, y):
                return y[0] - m

            def rates(t, y):
                return direction * y * [(y[0] - 0.5) * (1 - y[0]) - y[1], y[0] - m]

            passes.terminal = True
            start = [saddle + 1e-8 * saddle / (slope - saddle + m), 1e-8]
            return solve_ivp(rates, (0, 1e3), start, "DOP853", events=passes, rtol=1e-11, atol=1e-16).y[1, -1]

        return height(1.0, -0.5, 1) - height(0.5, 0.25, -1)

    span = (0.6, 0.95)
    branch = jd.continue_cycle(AlleePrey(), "m", span, first_bifurcation(AlleePrey(), "m", span, [0.85, 0.05]))
    assert branch.status.ok and branch.ends == ("heteroclinic", "hopf")
    assert branch.parameter[0] == pytest.approx(brentq(gap, 0.7, 0.75), abs=1e-7)


@pytest.mark.slow
def test_a_loop_that_is_neared_only_as_a_power_of_the_period():
    class RockPaperScissors(jd.Model):
        """The loop through the three single species attracts if a + 0.5 > 2 (May and Leonard 1975)."""

        a: float = 1.2

        def vector_field(self, t, y):
            rival, victim = jnp.roll(y, 1), jnp.roll(y, 2)
            return y * (1 - y - self.a * rival - 0.5 * victim - 0.5 * rival * victim)

    model, span = RockPaperScissors(), (1.1, 1.9)
    branch = jd.continue_cycle(model, "a", span, first_bifurcation(model, "a", span, [0.3, 0.3, 0.3]))
    assert branch.status.ok and branch.ends == ("hopf", "heteroclinic")
    assert branch.parameter[-1] == pytest.approx(1.5, abs=1e-3)


class Harvested(jd.Model):
    share: float = 0.3
    period = 1.0

    def vector_field(self, t, n):
        return n * (1 - n)

    @jd.pulse(at=(0.5,))
    def harvest(self, t, n):
        return (1 - self.share) * n


@pytest.mark.slow
def test_a_pulsed_stock_dies_out():
    branch = jd.continue_cycle(Harvested(), "share", (0.1, 0.9), jd.cycle(Harvested(), 0.5))
    left = 1 - branch.parameter
    assert branch.ends == ("span", "extinction") and left[-1] == pytest.approx(1 / jnp.e)
    np.testing.assert_allclose([branch.minima, left * branch.maxima], 2 * [(left * np.e - 1) / (np.e - 1)], atol=1e-8)
