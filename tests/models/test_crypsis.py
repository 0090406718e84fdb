import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

import jaxdyn as jd
from experiments.benchmarks._crypsis_scipy import Cell
from jaxdyn.models import crypsis
from jaxdyn.models.crypsis import NoChoice, PredatorChoice, PreyChoice
from tests.helpers import assert_ready_for_gpu, central_difference

MODELS = (NoChoice, PredatorChoice, PreyChoice)


def points_of(model):
    """With the options of `crypsis.outcome`, so that the two share compiled code."""
    return jd.singular_points(model, n=24, max_points=6, neutral_edges=False)


def state_of(model, u):
    community = jd.resident(model, u).community
    return np.append(community.densities, community.others)


def outcome_of(model):
    return crypsis.OUTCOMES[crypsis.outcome(model)]


@pytest.mark.parametrize(
    ("cls", "u", "state", "gradient", "fitness"),
    [
        (NoChoice, 0.2, [93.0646726, 28.5212752, 0, 13.4204918], 0.151499954, 0.311306716),
        (NoChoice, 0.45, [67.6059857, 50.0333850, 10.0715163, 13.3786245], -0.125552447, 0.0980272762),
        (PredatorChoice, 0.2, [93.0363350, 28.5710506, 13.4433700], 0.149507117, 0.311108744),
        (PredatorChoice, 0.45, [65.9219316, 51.0671962, 23.7267659], -0.132718042, 0.0967057717),
        (PreyChoice, 0.2, [96.5216822, 28.5212752, 0, 11.8719873], 0.209951163, 0.316824899),
        (PreyChoice, 0.45, [67.6059857, 50.0333850, 10.4655622, 12.9845785], -0.0892731329, 0.0997661904),
    ],
)
def test_residents(cls, u, state, gradient, fitness):
    np.testing.assert_allclose(state_of(cls(), u), state, rtol=1e-7)
    assert jd.selection_gradient(cls(), u) == pytest.approx(gradient, rel=1e-7)
    assert jd.invasion_fitness(cls(), 0.6, u) == pytest.approx(fitness, rel=1e-7)


@pytest.mark.parametrize(("cls", "slope"), [*zip(MODELS, [3.15140916, 3.06312274, 2.26032926], strict=True)])
def test_the_midpoint(cls, slope):
    _, middle, _ = points_of(cls())
    assert middle.kind == "repeller"
    np.testing.assert_allclose([middle.trait, middle.curvature, middle.slope], [0.5, 14.8177907, slope], rtol=1e-7)
    state = state_of(cls(), 0.5)
    np.testing.assert_allclose([*state[:2], state[2:].sum()], [57.72300255, 57.72300255, 2 * 12.20177616], rtol=1e-8)


@pytest.mark.parametrize(
    ("cls", "changes", "outcome", "u", "curvature", "slope"),
    [
        (NoChoice, {}, "specialist_branching", 0.389175734, 4.93324942, -6.37833015),
        (PredatorChoice, {}, "specialist_branching", 0.328525997, 3.39283798, -2.79374673),
        (PreyChoice, {}, "specialist_branching", 0.392989771, 6.71100041, -4.76425932),
        (NoChoice, {"m": 0.15}, "intermediate_branching", 0.5, 1.03571483, -6.66745210),
        (PredatorChoice, {"m": 0.15}, "intermediate_branching", 0.5, 1.03571483, -2.19670811),
        (PreyChoice, {"m": 0.15}, "intermediate_branching", 0.5, 1.03571483, -6.36836700),
        (NoChoice, {"x": 2, "D": 0.6}, "intermediate_ess", 0.5, -0.569762599, -24.9142857),
        (PredatorChoice, {"x": 2, "D": 0.6}, "intermediate_ess", 0.5, -0.569762599, -7.33821837),
        (PreyChoice, {"x": 2, "D": 0.6}, "intermediate_ess", 0.5, -0.569762599, -11.4567206),
        (NoChoice, {"a_max": 1, "D": 0.5}, "specialist_ess", 0.115434322, -0.0563866777, -91.1129440),
        (PredatorChoice, {"a_max": 1, "D": 0.5}, "specialist_ess", 0.0676799149, -0.167298610, -6.94484064),
        (PreyChoice, {"a_max": 1, "D": 0.5}, "specialist_ess", 0.0770176393, -0.146697490, -352.363787),
        (NoChoice, {"x": 0.3}, "specialist_branching", 0.00656459491, 1.76759717, -1875.63310),
        (PredatorChoice, {"x": 0.3}, "specialist_branching", 0.000118150968, 95.3152463, -449.148618),
    ],
)
def test_attracting_points(cls, changes, outcome, u, curvature, slope):
    points = points_of(cls(**changes))
    assert len(points) == (1 if u == 0.5 else 3)
    np.testing.assert_allclose([points[0].trait, 1 - points[-1].trait], u, rtol=1e-6)
    for point in (points[0], points[-1]):
        np.testing.assert_allclose([point.curvature, point.slope], [curvature, slope], rtol=1e-6)
        assert point.invadable == (outcome != "intermediate_ess")
    assert outcome_of(cls(**changes)) == outcome


@pytest.mark.parametrize(
    ("cls", "m", "D"),
    [*zip(MODELS, [0.1161597035, 0.1197647063, 0.1131971335], [0.2750782867, 0.3292795654, 0.5608650521], strict=True)],
)
def test_pitchforks(cls, m, D):
    """At the midpoint itself: so near a pitchfork, rounding decides which of its three points a search finds."""
    at_the_middle = jax.jit(lambda model: jax.jacfwd(lambda u: jd.selection_gradient(model, u, cycles=False))(0.5))

    def slope(**changes):
        return at_the_middle(cls(**changes))

    for name, value in (("m", m), ("D", D)):
        assert slope(**{name: value * (1 - 1e-6)}) > 0 > slope(**{name: value * (1 + 1e-6)})


@pytest.mark.parametrize(("cls", "u"), [(NoChoice, 0.3606268548), (PreyChoice, 0.3539725393)])
def test_a_predator_drops_out_at_its_threshold(cls, u):
    assert state_of(cls(), u - 1e-9)[2] == 0
    assert 0 < state_of(cls(), u + 1e-9)[2] < 1e-5


def test_the_gradient_points_inwards_at_the_ends():
    assert jd.selection_gradient(NoChoice(), 0.0) == pytest.approx(0.0803892834, rel=1e-7)
    assert jd.selection_gradient(NoChoice(), 1.0) == pytest.approx(-0.0803892834, rel=1e-7)


def test_cycles_start_where_the_closed_form_says():
    assert jd.resident(NoChoice(a_max=2.943873130 * (1 - 1e-7)), 0.5, cycles=False).kind == "equilibrium"
    result = jd.resident(NoChoice(a_max=2.943873130 * (1 + 1e-7)), 0.5, cycles=False, throw=False)
    assert result.status == "unstable_resident"


def test_without_predators_selection_is_neutral():
    assert outcome_of(NoChoice(a_max=0.05)) == "neutral"
    edge = 1 - (0.1 / 0.049 / 5) ** (1 / 1.5)
    np.testing.assert_allclose(jd.singular_points(NoChoice(a_max=0.05)).neutral, [[edge, 1 - edge]], rtol=1e-7)


def test_prey_that_cannot_choose_have_no_choice():
    np.testing.assert_allclose(state_of(PreyChoice(z_mu=0), 0.3), state_of(NoChoice(), 0.3), rtol=1e-12)


@given(st.sampled_from(MODELS), st.floats(0.03, 1), st.floats(0.3, 3), st.floats(0.02, 1), st.floats(0.02, 0.2))
def test_outcomes_match_a_scipy_script(cls, a_max, x, D, m):
    grid = np.sort(np.append(expit(np.linspace(-26, 26, 20)), np.linspace(0.02, 0.98, 40)))
    expected = Cell(cls.__name__, a_max, x, D, m).outcome([*grid[:30], 0.49999, 0.50001, *grid[30:]])
    assert outcome_of(cls(a_max=a_max, x=x, D=D, m=m)) == expected


def literal_matrix(cls, mutant, u, y, r, K):
    """Eqs 9-10, 15-17 and 20-23 as printed, and the predators' intake."""
    N, P = y[:2], y[2:]
    a, a_mutant = (0.1 * np.abs(trait - np.array([0, 1])) ** 1.5 for trait in (u, mutant))
    beta, mu, handling = np.ones(2), np.ones(2), 1 + a * 0.01 * N
    if cls is PredatorChoice:
        ratio = N[0] * a[0] / (N[1] * a[1])
        first = expit(4 * (ratio - 1)) if ratio >= 1 else 1 - expit(4 * (1 / ratio - 1))
        beta = np.array([first, 1 - first])
        handling = 1 + 0.01 * np.sum(beta * a * N)
    if cls is PreyChoice:
        gamma = N / K + a * P / handling
        mu = 2 * expit(4 * (gamma / gamma[::-1] - 1))
    w = r * (1 - N / K) - beta * a_mutant * P / handling
    intake = beta * a * N / handling
    matrix = np.diag(w) + 0.1 * np.array([[-mu[0], mu[1]], [mu[0], -mu[1]]])
    return matrix, intake.sum() if cls is PredatorChoice else intake


@pytest.mark.slow
@pytest.mark.parametrize("cls", MODELS)
def test_unequal_habitats_match_the_printed_equations(cls):
    r, K, m = np.array([1.2, 0.8]), np.array([90.0, 130.0]), 0.1 if cls is PredatorChoice else np.array([0.09, 0.12])

    def settled(u):
        def rates(t, y):
            matrix, intake = literal_matrix(cls, u, u, y, r, K)
            return np.append(matrix @ y[:2], (0.05 * intake - m) * y[2:])

        return solve_ivp(rates, (0, 5000), np.full(len(cls.state_names), 20.0), "LSODA", rtol=1e-11, atol=1e-13).y[
            :, -1
        ]

    def fitness(mutant, u, y):
        return np.linalg.eigvals(literal_matrix(cls, mutant, u, y, r, K)[0]).max()

    def gradient(u):
        y = settled(u)
        return central_difference(lambda mutant: fitness(mutant, u, y), u)

    model = cls(r=r, K=K, m=m)
    np.testing.assert_allclose(state_of(model, 0.45), settled(0.45), rtol=1e-7)
    assert jd.invasion_fitness(model, 0.7, 0.45) == pytest.approx(fitness(0.7, 0.45, settled(0.45)), rel=1e-6)
    u = float(points_of(model)[0].trait)
    assert u == pytest.approx(brentq(gradient, u - 1e-3, u + 1e-3, xtol=1e-9), rel=1e-6)


def test_the_position_is_differentiable_in_every_parameter():
    model = NoChoice()
    slopes = jax.grad(lambda model: points_of(model)[0].trait)(model)
    for name in ("a_max", "x", "D", "m", "r", "K", "c", "h", "U1", "U2"):

        def position(value, name=name):
            return points_of(model.replace(**{name: value}))[0].trait

        expected = central_difference(position, getattr(model, name), 1e-5)
        assert getattr(slopes, name) == pytest.approx(expected, rel=1e-6, abs=1e-8), name


def test_the_batched_outcome_is_ready_for_a_gpu():
    assert_ready_for_gpu(jax.vmap(lambda m: crypsis.outcome(PreyChoice(m=m))), jnp.full(3, 0.1))


def test_a_swept_map_flags_the_cells_that_fail():
    def cell(model):
        return {"outcome": crypsis.outcome(model)}

    result = jd.sweep(cell, NoChoice(), {"a_max": [0.05, 0.1, 5.0, -1.0]}, progress=False)
    assert [crypsis.OUTCOMES[i] for i in result.outcome.values[:2]] == ["neutral", "specialist_branching"]
    assert list(jd.Status(result.status.values).name) == ["ok", "ok", "unstable_resident", "invalid_parameters"]


def test_a_negative_rate_is_refused():
    with pytest.raises(ValueError, match="m must be above 0, not -0.1"):
        NoChoice(m=-0.1)


def test_a_predator_that_has_just_entered_is_solved_for():
    """The search for this specialist steps across the trait at which the predator of its own habitat enters."""
    model = crypsis.PreyChoice(a_max=np.geomspace(0.03, 1, 100)[93], m=np.linspace(0.02, 0.2, 100)[18])
    points = jd.singular_points(model, n=24)
    assert list(points.kind) == ["css", "repeller", "css"]
    assert abs(jd.selection_gradient(model, points[0].trait)) < 1e-8
