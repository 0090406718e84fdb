import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxdyn as jd
from experiments.two_habitat import limit_on_h, published_limits
from jaxdyn.models.two_habitat import TwoHabitat, TwoHabitatWithPredator
from tests.helpers import central_difference

BOX = (0, [1.2, 1.2, 7, 7])
SPECIALIST = [0.288136, 0.945101, 6.066268, 0.563844]


def bifurcations_in_m(model):
    """Those of every branch that reaches M = 0.01, once each."""
    model = model.replace(M=0.01)
    points = [
        p for start in jd.equilibria(model, *BOX) for p in jd.continuation(model, "M", (0.01, 10), start).bifurcations
    ]
    return sorted({round(float(point.parameter), 9): point for point in points}.values(), key=lambda p: p.parameter)


def equilibria_by_ratio(M, H, Gamma, theta, D1, D2):
    """Given N2 / N1, the traits solve a linear system and the densities follow, which leaves one scalar equation."""

    def state(log_ratio):
        r = np.exp(log_ratio)
        Y = np.array([M * r, M / r]) * H / (Gamma + M * r + M / r)
        return 1 - Gamma * Y**2 / 2 - [D1, D2] + M * (np.array([r, 1 / r]) - 1), Y

    def mismatch(log_ratio):
        powers, _ = state(log_ratio)
        return powers[1] - powers[0] * np.exp(theta * log_ratio)

    grid = np.linspace(-8, 8, 1600)
    signs = np.sign([mismatch(x) for x in grid])
    roots = [brentq(mismatch, *grid[i : i + 2], xtol=1e-15) for i in np.flatnonzero(signs[1:] != signs[:-1])]

    def densities(log_ratio, powers):
        """The smaller power is a difference that has lost its digits, so that density comes from the ratio."""
        return powers.max() ** (1 / theta) * np.exp(np.minimum([-log_ratio, log_ratio], 0))

    states = [(root, *state(root)) for root in roots]
    return sorted([*densities(root, powers), *Y] for root, powers, Y in states if np.all(powers > 0))


def test_the_only_equilibrium_at_middle_movement():
    (only,) = jd.equilibria(TwoHabitat(), *BOX)
    np.testing.assert_allclose(only.state, SPECIALIST, atol=1e-6)
    np.testing.assert_allclose(only.eigenvalues[0], -0.0558602, atol=1e-7)


@pytest.mark.slow
@given(st.floats(0.02, 1), st.floats(1, 8), st.floats(0, 0.4))
@example(0.03125, 6.0, 0.0)
def test_all_equilibria_match_a_scalar_root_scan(M, theta, D1):
    found = jd.equilibria(TwoHabitat(M=M, theta=theta, D1=D1), *BOX)
    np.testing.assert_allclose(found.states, equilibria_by_ratio(M, 7, 0.1, theta, D1, 0), rtol=1e-7)


def test_the_four_folds_of_figure_a1():
    points = bifurcations_in_m(TwoHabitat())
    assert [point.kind for point in points] == ["fold"] * 4
    np.testing.assert_allclose(
        [p.parameter for p in points], [0.27316685, 0.34077351, 0.69828088, 0.73150588], atol=1e-8
    )
    states = [
        [0.748677, 0.953726, 3.677246, 2.266021],
        [0.906237, 0.326077, 0.733785, 5.667769],
        [0.679807, 0.928304, 4.265295, 2.287389],
        [0.548070, 0.928972, 4.899484, 1.705362],
    ]
    np.testing.assert_allclose([point.state for point in points], states, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"D1": 0.1}, {0.34083134: "fold", 0.44874667: "fold"}),
        ({"D1": 0}, {0.34086033: "fold"}),
        ({"D1": 0, "theta": 2}, {0.22003906: "branch", 0.53855734: "branch", 0.54980156: "fold"}),
    ],
)
def test_other_diagrams_in_m(changes, expected):
    points = bifurcations_in_m(TwoHabitat(**changes))
    assert [point.kind for point in points] == list(expected.values())
    np.testing.assert_allclose([point.parameter for point in points], list(expected), atol=1e-8)


def test_switching_from_the_generalist_to_the_specialists():
    model = TwoHabitat(theta=2, D1=0)
    generalist = jd.continuation(model, "M", (0.01, 1), [0.7, 0.7, 3, 3])
    specialists = jd.continuation(model, "M", (0.01, 1), generalist.bifurcations[1])
    assert specialists.bifurcations.kind.tolist() == ["fold", "branch", "fold"]
    np.testing.assert_allclose(specialists.bifurcations.parameter, [0.54980156, 0.53855734, 0.54980156], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theta", "M", "alone", "still", "moving"),
    [
        (8, 0.05, 14.696938, (8.390844, 0.279267), (8.753137, 0.261427)),
        (8, 1, 8.573214, (7.637149, 0.056795), (7.274635, np.nan)),
        (2, 0.2, 7.071068, (6.762522, 0.143136), (7.269882, 0.097541)),
        (0.5, 0.2, 5.000000, (5.867490, 0.087557), (6.452033, 0.045215)),
        (0.125, 0.2, 3.988620, (4.216549, 0.036448), (4.430628, np.nan)),
        (0.125, 1, 6.740650, (4.009126, np.nan), (4.009126, np.nan)),
    ],
)
def test_the_limits_of_figure_a2(theta, M, alone, still, moving):
    np.testing.assert_allclose(limit_on_h(TwoHabitat(theta=theta, M=M, D1=0)).stable, alone, atol=1e-6)
    for Mp, expected in ((0, still), (M / 10, moving)):
        limit = limit_on_h(TwoHabitatWithPredator(theta=theta, M=M, Mp=Mp))
        np.testing.assert_allclose([limit.stable, limit.frequency], expected, atol=1e-6)


@given(st.integers(0, 10**6))
def test_the_limits_found_numerically_are_a3_a4_and_a5(seed):
    lower, upper = np.log([[0.02, 0.02, 0.125, 0.05, 0.8, 1e-3], [4, 0.5, 8, 0.6, 2, 1]])
    M, Gamma, theta, mu, rho, Mp = np.exp(np.random.default_rng(seed).uniform(lower, upper))
    published = published_limits(M, Gamma, theta, mu, rho, Mp)
    alone = limit_on_h(TwoHabitat(M=M, Gamma=Gamma, theta=theta, D1=0))
    np.testing.assert_allclose(alone.stable, min(published["A3"], published["prey"]), rtol=1e-8)
    np.testing.assert_allclose(alone.persists, published["prey"], rtol=1e-8)
    hunted = limit_on_h(TwoHabitatWithPredator(M=M, Gamma=Gamma, theta=theta, mu=mu, rho=rho, Mp=Mp))
    np.testing.assert_allclose(hunted.stable, min(published[key] for key in ("A4", "A5", "predator")), rtol=1e-10)
    np.testing.assert_allclose(hunted.persists, published["predator"], rtol=1e-10)


def test_a_trajectory_with_the_predator():
    model = TwoHabitatWithPredator(M=0.1, Mp=0.01, theta=2, H=6, rho=1.5)
    ys = jd.simulate(model, [0.5, 0.1, 1, 4, 0.1, 0.1], [0, 10]).ys
    np.testing.assert_allclose(ys[-1], [0.044642, 0.226106, 2.831104, 2.238142, 0.993106, 0.764046], atol=1e-6)


@pytest.mark.slow
def test_past_the_hopf_point_lies_a_limit_cycle():
    model = TwoHabitatWithPredator(theta=2, M=0.05, Mp=0.005, H=9.693127)
    start = jd.equilibrium(model, [0.2, 0.2, 2.4, 2.4, 0.7, 0.7]).state * np.array([1.01, 1, 1, 1, 1, 1])
    prey = jd.simulate(model, start, np.r_[0, np.linspace(5000, 6000, 10001)]).ys[1:, 0]
    np.testing.assert_allclose([prey.min(), prey.max()], [0.1750, 0.2464], atol=1e-4)


@pytest.mark.slow
def test_a_fold_moves_with_h_as_finite_differences_say():
    def fold(H):
        return jd.continuation(TwoHabitat(H=H), "M", (0.01, 1), SPECIALIST).bifurcations[0].parameter

    np.testing.assert_allclose(jax.grad(fold)(7.0), central_difference(fold, 7.0, 1e-3), rtol=1e-8)


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="theta must be above 0"):
        TwoHabitatWithPredator(theta=0)
