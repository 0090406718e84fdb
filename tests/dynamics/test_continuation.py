import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn._jax.compiling.program import Program
from jaxdyn._solve.curves.curve import COMMON_KINDS, Curve

# Each class is one compilation, so one class holds many systems, chosen by `case`.
SCALAR = {
    "cusp": lambda x, p, a: p + a * x - x**3,
    "circle": lambda x, p, a: 1 - x**2 - p**2,
    "pitchfork": lambda x, p, a: x * (p - a - x**2),
    "crossing": lambda x, p, a: x**2 - (jnp.sin(p) + 2 * p - a) * x + jnp.sin(p) * (2 * p - a),
    "immigration": lambda x, p, a: a + x * (p - x),
    "harvest": lambda x, p, a: x * (1 - x / a) - p * a,
    "pole": lambda x, p, a: 1 - p * x,
    "root": lambda x, p, a: p - jnp.sqrt(x),
    "jump": lambda x, p, a: jnp.where(p > a, 1.0, 0.0) + p - x,
    "wave": lambda x, p, a: x - p + a * jnp.sin(x),
    "none": lambda x, p, a: 1 + x**2,
}


def rosenzweig_macarthur(x, y, p, a):
    return x * (1 - x / p) - x * y / (1 + x), y * (2 * x / (1 + x) - a)


def bubble(x, y, p, a):
    growth = a**2 - (p - 0.4321) ** 2
    return growth * x - y, x + growth * y


def reef(x, y, p, a):
    turf = 1 - x - y
    return x * (0.1 * y - p / (x + turf) + 0.8 * turf), y * (turf - 0.44 - 0.1 * x)


def reactor(x, y, p, a):
    rate = p * (1 - x) * jnp.exp(y)
    return rate - x, a * rate - 1.74 * y


PLANAR = {
    "reef": reef,
    "reactor": reactor,
    "faint": lambda x, y, p, a: (p - x, a * p * y),
    "predator": rosenzweig_macarthur,
    "bubble": bubble,
    "centre": lambda x, y, p, a: (x * (p - y), y * (x - a)),
    "saddle": lambda x, y, p, a: ((1 + p) * x + y, x - y),
    "twins": lambda x, y, p, a: (x * (p - a - x), y * (p - a - y)),
    "corner": lambda x, y, p, a: (p - x, y * jnp.where(x > a, 1.0, -1.0)),
    "liebig": lambda x, y, p, a: (jnp.minimum(p, a) - x, x - y),
    "epidemic": lambda x, y, p, a: (a * (1 - p * x) * y, (p * x - 1) * y),
    "ring": lambda x, y, p, a: (x * (p - x**2 - y**2), y * (p - x**2 - y**2)),
}

MAPS = {
    "ricker": lambda x, y, p, a: (x * jnp.exp(a * p * (1 - x)), 0.5 * y),
    "logistic": lambda x, y, p, a: (p * x * (1 - x), 0.5 * y),
    "delayed": lambda x, y, p, a: (a * p * x * (1 - y), x),
    "alleles": lambda x, y, p, a: (x + 0.1 * y * (1 - p * x), y - 0.1 * y * (1 - p * x)),
}


class Scalar(jd.Model):
    case: float
    p: float
    a: float

    def vector_field(self, t, x):
        return jax.lax.switch(self.case.astype(int), list(SCALAR.values()), x, self.p, self.a)


class Planar(jd.Model):
    case: float
    p: float
    a: float
    state_names = ("x", "y")

    def vector_field(self, t, y):
        return jnp.stack(jax.lax.switch(self.case.astype(int), list(PLANAR.values()), *y, self.p, self.a))


class Map(jd.Model):
    case: float
    p: float
    a: float
    discrete = True

    def step(self, t, y):
        return jnp.stack(jax.lax.switch(self.case.astype(int), list(MAPS.values()), *y, self.p, self.a))


def system(name, p, a=1.0):
    cls, cases = next((cls, cases) for cls, cases in ((Scalar, SCALAR), (Planar, PLANAR), (Map, MAPS)) if name in cases)
    return cls(list(cases).index(name), p, a)


def assert_finds(branch, *expected, atol=1e-10):
    assert [point.kind for point in branch.bifurcations] == [kind for kind, _ in expected]
    np.testing.assert_allclose(branch.bifurcations.parameter, [value for _, value in expected], rtol=0, atol=atol)


@given(st.floats(-3, 0.3), st.floats(-1.2, 1.2))
def test_both_folds_of_a_cusp_are_found_from_any_start(log_a, x):
    a = 10**log_a
    branch = jd.continuation(system("cusp", x**3 - a * x, a), "p", (-2.5, 3), x)
    assert_finds(branch, ("fold", 2 * (a / 3) ** 1.5), ("fold", -2 * (a / 3) ** 1.5))
    np.testing.assert_allclose(branch.bifurcations.state, np.array([-1, 1]) * (a / 3) ** 0.5, atol=1e-10)
    p, x = np.asarray(branch.parameter), np.asarray(branch.states)
    np.testing.assert_allclose(p + a * x - x**3, 0, atol=1e-13)
    np.testing.assert_array_equal(branch.stable, 3 * x**2 > a * (1 + 1e-8))
    assert branch.status.ok and (p[0], p[-1]) == (-2.5, 3) and np.all(np.diff(x) >= 0)


@pytest.mark.parametrize("capacity", [1e-9, 1.0, 1e12])
def test_units_do_not_matter(capacity):
    branch = jd.continuation(system("harvest", 0, capacity), "p", (0, 1), 0.9 * capacity)
    assert_finds(branch, ("fold", 0.25))
    np.testing.assert_allclose(branch.bifurcations[0].state, capacity / 2, rtol=1e-10)
    assert branch.status.ok and branch.count < 200


@pytest.mark.parametrize(("p", "x"), [(0.3, 1.0), (1.0, 0.0)])
def test_a_closed_loop_is_followed_once(p, x):
    branch = jd.continuation(system("circle", p), "p", (-2, 2), x)
    assert branch.closed and branch.status.ok and "closed loop" in repr(branch)
    np.testing.assert_allclose(np.sort(branch.bifurcations.parameter), [-1, 1], atol=1e-10)
    assert branch.states[0] == branch.states[-1]


@given(st.floats(-0.9, 0.9))
def test_switching_at_a_pitchfork_and_back(a):
    model = system("pitchfork", 0, a)
    trivial = jd.continuation(model, "p", (-1, 1), 0.0)
    assert_finds(trivial, ("branch", a))
    parabola = jd.continuation(model, "p", (-1, 1), trivial.bifurcations[0])
    assert_finds(parabola, ("branch", a))
    np.testing.assert_allclose(np.sort(np.asarray(parabola.states)[[0, -1]]), np.array([-1, 1]) * (1 - a) ** 0.5)
    again = jd.continuation(model, "p", (-1, 1), parabola.bifurcations[0])
    np.testing.assert_allclose(again.states, 0, atol=1e-12)


@given(st.floats(0.05, 0.9))
def test_switching_between_two_curved_branches(p):
    model = system("crossing", -1, 2 * p - np.sin(p))
    first = jd.continuation(model, "p", (-1, 1), np.sin(-1))
    assert_finds(first, ("branch", p))
    np.testing.assert_allclose(first.states, np.sin(first.parameter), atol=1e-9)
    second = jd.continuation(model, "p", (-1, 1), first.bifurcations[0])
    assert_finds(second, ("branch", p))
    np.testing.assert_allclose(second.states, 2 * np.asarray(second.parameter) - model.a, atol=1e-9)


def test_switching_to_branches_with_a_species_absent():
    model, span = system("reef", 0.3), (0.01, 1)
    first, second, _ = jd.continuation(model, "p", span, [0.3, 0.23]).bifurcations
    coral, algae = (jd.continuation(model, "p", span, point) for point in (first, second))
    assert_finds(coral, ("branch", 0.44 * 0.408))
    assert_finds(algae, ("branch", 0.8 * 0.54 / 1.1), ("branch", 0.8))
    for branch, absent in ((coral, 0), (algae, 1)):
        assert (branch.parameter[0], branch.parameter[-1]) == span and np.all(branch.states[:, absent] == 0)
    np.testing.assert_allclose(algae.states[:, 0], 1 - algae.parameter / 0.8, atol=1e-12)


@pytest.mark.parametrize("span", [(0, 0.1), (-0.001, 0.1)])
@pytest.mark.parametrize("heat", [45, 60, 70])
def test_a_fold_at_a_minute_share_of_the_span(heat, span):
    branch = jd.continuation(system("reactor", 0.001, heat), "p", span, [0, 0], throw=False)
    x = np.sort(np.roots([1, -1, 1.74 / heat]))
    assert list(branch.bifurcations.kind) == ["fold", "fold", "hopf"]
    assert branch.status.ok or span[0] < 0  # there a branch with negative rates comes too close to be told apart
    np.testing.assert_allclose(branch.bifurcations.parameter[:2], x / (1 - x) * np.exp(-heat * x / 1.74), rtol=1e-9)


def test_a_bifurcation_that_rounding_hides_is_not_put_elsewhere():
    with pytest.warns(RuntimeWarning, match="hides the place"):
        branch = jd.continuation(system("faint", -1, 3e-12), "p", (-1, 1), [-1, 0])
    assert branch.status == "bifurcation_unresolved"
    np.testing.assert_allclose(branch.bifurcations.parameter, 0, atol=1e-9)


def test_a_bifurcation_of_another_model_is_refused():
    point = jd.continuation(system("pitchfork", 0, 0.5), "p", (-1, 1), 0.0).bifurcations[0]
    with pytest.raises(jd.SolverError, match="model that it came from"):
        jd.continuation(system("pitchfork", 0, 0.2), "p", (-1, 1), point)


@pytest.mark.parametrize("p", [-1, 1])
@pytest.mark.parametrize("rate", [1e-3, 1e-6, 1e-9])
def test_branches_that_only_come_close_are_kept_apart(p, rate):
    branch = jd.continuation(system("immigration", p, rate), "p", (-1, 1), 1.0)
    assert_finds(branch)
    assert np.all(branch.stable) and np.all(np.asarray(branch.states) > 0)


@pytest.mark.parametrize("k", [2, 3])
def test_the_paradox_of_enrichment(k):
    model = system("predator", k)
    branch = jd.continuation(model, "p", (0.5, 6), jd.equilibrium(model, [1, 1]))
    assert_finds(branch, ("branch", 1), ("hopf", 3))
    np.testing.assert_allclose(branch.bifurcations[1].frequency, 3**-0.5, rtol=1e-10)
    k = np.asarray(branch.parameter)
    np.testing.assert_array_equal(branch.stable, (k > 1 + 1e-9) & (k < 3 - 1e-9))
    prey_alone = jd.continuation(model, "p", (0.5, 6), branch.bifurcations[0])
    np.testing.assert_allclose(prey_alone.states[:, 0], prey_alone.parameter, rtol=1e-12)
    assert np.all(prey_alone.states[:, 1] == 0)
    assert_finds(jd.continuation(model, "p", (0.5, 6), branch.bifurcations[1]), ("branch", 1), ("hopf", 3))
    assert "hopf" in repr(branch) and "frequency" in repr(branch.bifurcations[-1])


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_two_hopf_points_closer_than_a_step(width):
    branch = jd.continuation(system("bubble", -1, width), "p", (-1, 1), [0, 0])
    assert_finds(branch, ("hopf", 0.4321 - width), ("hopf", 0.4321 + width))


def test_neither_a_centre_nor_a_neutral_saddle_is_a_hopf_point():
    for branch in (
        jd.continuation(system("centre", 1), "p", (0.1, 3), [1, 1]),
        jd.continuation(system("saddle", 0.3), "p", (-1, 1), [0, 0]),
    ):
        assert_finds(branch)
        assert branch.status.ok and not np.any(branch.stable)


def test_two_eigenvalues_that_cross_together():
    assert_finds(jd.continuation(system("twins", 0, 0.3), "p", (-1, 1), [0, 0]), ("branch", 0.3))


def test_models_that_are_not_smooth():
    assert_finds(jd.continuation(system("corner", 0, 0.3), "p", (-1, 1), [0, 0]), ("corner", 0.3), atol=1e-8)
    branch = jd.continuation(system("liebig", 0.1, 0.3), "p", (0, 1), [0, 0])
    assert_finds(branch)
    assert branch.status.ok
    np.testing.assert_allclose(branch.states[:, 1], np.minimum(branch.parameter, 0.3), atol=1e-12)


def test_the_bifurcations_of_maps():
    assert_finds(jd.continuation(system("ricker", 1), "p", (0, 3), [1, 0]), ("flip", 2))
    assert_finds(jd.continuation(system("logistic", 2), "p", (0.5, 4), [0.5, 0]), ("branch", 1), ("flip", 3))
    delayed = jd.continuation(system("delayed", 1.5), "p", (1.1, 3), [0.3, 0.3])
    assert_finds(delayed, ("hopf", 2))
    np.testing.assert_allclose(delayed.bifurcations[0].frequency, np.pi / 3)
    np.testing.assert_array_equal(delayed.stable, np.asarray(delayed.parameter) < 2 - 1e-9)


@pytest.mark.parametrize("name", ["epidemic", "alleles"])
def test_a_conserved_total_keeps_its_value(name):
    branch = jd.continuation(system(name, 2), "p", (0.2, 3), [0.6, 1.4])
    assert_finds(branch, ("branch", 0.5))
    np.testing.assert_allclose(np.sum(branch.states, axis=1), 2, rtol=1e-12)
    np.testing.assert_array_equal(branch.stable, np.asarray(branch.parameter) > 0.5 + 1e-9)


def test_other_continua_are_refused():
    with pytest.raises(jd.SolverError, match="not isolated"):
        jd.continuation(system("ring", 1), "p", (0.5, 2), [0.6, 0.8])


@pytest.mark.parametrize(
    ("name", "x", "status", "end"),
    [("pole", 1, "branch_unbounded", 0), ("root", 1, "branch_undefined", 0), ("jump", 2, "branch_stalled", 0.3)],
)
def test_an_early_stop_returns_what_it_has_and_says_why(name, x, status, end):
    with pytest.warns(RuntimeWarning, match="incomplete. It stops at p = "):
        branch = jd.continuation(system(name, 1, 0.3), "p", (-1, 2), x)
    assert branch.status == status and branch.status.message in repr(branch)
    np.testing.assert_allclose(np.asarray(branch.parameter)[[0, -1]], [end, 2], atol=1e-8)
    assert np.all(np.isfinite(branch.states))


def test_the_budgets():
    short = jd.continuation(system("cusp", 0), "p", (-1, 1), 1.0, max_step=1e-5, throw=False)
    assert short.status == "branch_too_long" and short.count == 2001
    crowded = jd.continuation(system("wave", 0, 1.5), "p", (-55, 55), 0.0, throw=False)
    assert crowded.status == "too_many_bifurcations" and len(crowded.bifurcations) == 32
    np.testing.assert_allclose(np.cos(crowded.bifurcations.state), -1 / 1.5, rtol=1e-10)


def test_a_start_that_is_near_no_equilibrium():
    with pytest.raises(jd.SolverError, match="Starting the branch in p: .* did not converge"):
        jd.continuation(system("none", 0), "p", (-1, 1), 0.7)
    branch = jd.continuation(system("none", 0), "p", (-1, 1), 0.7, throw=False)
    assert branch.status == "not_converged" and len(branch.parameter) == len(branch.bifurcations) == 0
    assert repr(branch).startswith("No branch.")


class Patches(jd.Model):
    capacity: float = jd.parameter([1.0, 2.0], above=0, length=2)
    size: int = 2

    def vector_field(self, t, y):
        return {
            "prey": y["prey"] * (self.capacity - y["prey"] - y["hunter"]),
            "hunter": y["hunter"] * (y["prey"][1] - 1),
        }

    def _accepts(self, state):
        return state["hunter"] >= 0


def test_an_entry_of_a_parameter_a_structured_state_and_a_boundary():
    model, start = Patches(), {"prey": [0, 1], "hunter": 1}
    branch = jd.continuation(model, "capacity[1]", (0.5, 2), start)
    assert_finds(branch, ("branch", 1))
    assert branch.status.ok and branch.states["hunter"][0] == 0 and "not allowed" in repr(branch)
    np.testing.assert_allclose(branch.states["hunter"], branch.parameter - 1, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "span", "options", "message"),
    [
        ("capacty", (1, 3), {}, "Did you mean 'capacity'"),
        ("capacity", (1, 3), {}, r"as in 'capacity\[0\]'"),
        ("capacity[2]", (1, 3), {}, r"has shape \(2,\)"),
        ("size", (1, 3), {}, "declare it as a float"),
        ("capacity[1]", (3, 1), {}, "lower end first"),
        ("capacity[1]", (1, np.inf), {}, "must be finite"),
        ("capacity[1]", (1, 2, 3), {}, "must be a pair"),
        ("capacity[1]", (-1, 3), {}, "must be above 0"),
        ("capacity[1]", (3, 4), {}, "outside the span"),
        ("capacity[1]", (1, 3), {"max_step": 0}, "share of the span"),
        ("capacity[1]", (1, 3), {"max_steps": 0.5}, "whole number"),
    ],
)
def test_bad_input_is_named(name, span, options, message):
    with pytest.raises(ValueError, match=message):
        jd.continuation(Patches(), name, span, {"prey": [0, 1], "hunter": 1}, **options)


def test_new_values_do_not_recompile(monkeypatch):
    jd.continuation(system("cusp", 0), "p", (-1, 1), 1.0)
    monkeypatch.delattr(Program, "trace")
    assert jd.continuation(system("cusp", 1, 2), "p", (-3, 4.0), 2, max_step=0.1).status.ok


class Consumer(jd.EvolutionaryModel):
    supply: float = 2.0
    trait_bounds = (0.0, 1.0)

    def growth(self, trait, env):
        return self.supply - trait - env.densities.sum()


@pytest.mark.slow
def test_a_resident_community_is_followed_until_it_dies_out():
    branch = jd.continuation(Consumer(), "supply", (0, 3), jd.Community([0.4], [1.0]))
    assert_finds(branch, ("branch", 0.4))
    np.testing.assert_allclose(branch.states.densities[:, 0], branch.parameter - 0.4, atol=1e-12)
    assert branch.status.ok and np.all(branch.states.traits == 0.4) and branch.bifurcations[0].state.densities == 0


class Levelled(Curve):
    """A curve that is no branch of equilibria, marked where it passes a level."""

    level: jax.Array
    kinds = (*COMMON_KINDS, "level")

    def residual(self, y, p):
        return p - y**3 - y

    def tests(self, y, p, jacobian):
        return y - self.level, 0.0

    def classify(self, y, p, jacobian, test):
        return self.kinds.index("level"), jnp.nan, True


class OwnStart(jd.Model):
    def _curve(self, model, dial):
        return Levelled(model.a), jnp.zeros(1)


@pytest.mark.slow
def test_a_start_may_pose_its_own_curve():
    branch = jd.continuation(system("none", 0, 0.5), "p", (-1, 1), OwnStart())
    assert_finds(branch, ("level", 0.625))
    np.testing.assert_array_equal(branch.stable, np.asarray(branch.parameter) < 0.625 - 1e-9)


class Enrichment(jd.Model):
    p: float = 2.0
    a: float = 1.0

    def vector_field(self, t, y):
        return jnp.stack(rosenzweig_macarthur(*y, self.p, self.a))


def thresholds(a):
    """a / (2 - a) and (2 + a) / (2 - a), and the predators at the end of the span."""
    branch = jd.continuation(Enrichment(a=a), "p", (0.5, 4), [1, 1])
    return jnp.array([branch.bifurcations[0].parameter, branch.bifurcations[1].parameter, branch.states[0, 1]])


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_with_a_missing_bifurcation():
    a = np.array([0.9, 1.3, np.nan])
    value, slope = jax.jit(jax.vmap(lambda a: jax.jvp(thresholds, (a,), (1.0,))))(a)
    x, present = a / (2 - a), np.array([1, np.nan, np.nan])
    np.testing.assert_allclose(value.T, [x, present * (1 + 2 * x), (1 + x) * (1 - 2 * x)], rtol=1e-10)
    np.testing.assert_allclose(slope.T, np.array([x / x, present * 2, -1 - 4 * x]) * 2 / (2 - a) ** 2, rtol=1e-10)


class Cusp(jd.Model):
    p: float
    a: float

    def vector_field(self, t, x):
        return SCALAR["cusp"](x, self.p, self.a)


def fold(a):
    """2 (a / 3)^1.5"""
    return jd.continuation(Cusp(0, a), "p", (-2, 2), 1.0).bifurcations[0].parameter


def test_the_gradient_of_a_fold():
    np.testing.assert_allclose(jax.grad(fold)(1.2), 0.4**0.5, rtol=1e-10)


@pytest.mark.slow
def test_second_derivatives():
    np.testing.assert_allclose(jax.hessian(lambda a: thresholds(a)[:2])(0.9), np.array([4, 8]) / 1.1**3, rtol=1e-9)
    np.testing.assert_allclose(jax.grad(jax.grad(fold))(1.2), 1 / (6 * 0.4**0.5), rtol=1e-9)


@pytest.mark.slow
def test_gradients_of_maps_conserved_totals_and_corners():
    def first(name, p, a, span, start):
        return jd.continuation(system(name, p, a), "p", span, start).bifurcations[0].parameter

    slope = jax.grad(first, 2)
    np.testing.assert_allclose(slope("ricker", 1, 0.8, (0.5, 3), [1, 0]), -2 / 0.64, rtol=1e-10)
    np.testing.assert_allclose(slope("delayed", 2, 0.8, (1.5, 3), [0.3, 0.3]), -2 / 0.64, rtol=1e-10)
    # The conserved total is x + a y, so the threshold is 1 / (0.6 + 1.4 a).
    np.testing.assert_allclose(slope("epidemic", 2, 2.0, (0.2, 3), [0.6, 1.4]), -1.4 / 3.4**2, rtol=1e-10)
    assert np.isnan(slope("corner", 0, 0.3, (-1, 1), [0, 0]))
