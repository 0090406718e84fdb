import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.dynamics.test_simulate import TS, Logistic, Rule, Tracking, logistic


def test_fixed_steps_are_those_of_the_method():
    run = jd.simulate(Rule(lambda t, y: -y), 1.0, [0, 1, 2], solver=diffrax.Euler(), dt=0.1)
    np.testing.assert_allclose(run.ys, [1, 0.9**10, 0.9**20], rtol=1e-13)
    assert run.steps == 20


def test_outputs_are_interpolated_and_steps_can_be_capped():
    ts = np.linspace(0, 5, 10_001)
    free, capped = (jd.simulate(Logistic(), 0.1, ts, max_step=most) for most in (10.0, 0.01))
    np.testing.assert_allclose(free.ys, logistic(1, 0.1, ts), rtol=1e-7)
    assert free.steps < 60 and capped.steps >= 500


def test_a_users_controller_sets_the_accuracy():
    def error(rtol):
        options = {"solver": diffrax.Bosh3(), "stepsize_controller": diffrax.PIDController(jnp.array(rtol), 0.0)}
        return abs(jd.simulate(Logistic(), 0.1, TS, **options).final - logistic(1, 0.1, 5))

    assert error(1e-9) < 1e-8 < 1e-6 < error(1e-3) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "derivative"),
    [
        (diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.RecursiveCheckpointAdjoint(8), jax.grad),
        (diffrax.BacksolveAdjoint(), jax.grad),
    ],
)
def test_a_users_adjoint(adjoint, derivative):
    found = derivative(lambda r: jd.simulate(Logistic(r), 0.1, TS, adjoint=adjoint).ys[3])(0.8)
    assert found == pytest.approx(float(jax.grad(logistic)(0.8, 0.1, 3.0)), rel=1e-5)


@pytest.mark.parametrize("derivative", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_until_stops_at_an_event_that_has_derivatives(derivative):
    def event(r):
        run = jd.simulate(Logistic(r), 0.1, TS, until=lambda t, y: y - 0.5)
        return jnp.array([run.reached, run.final]), run

    slopes, run = derivative(event, has_aux=True)(1.0)
    assert run.status.ok and np.isnan(run.ys).tolist() == [False] * 3 + [True] * 3
    np.testing.assert_allclose([run.reached, run.final], [np.log(9), 0.5], rtol=1e-7)
    np.testing.assert_allclose(slopes, [-np.log(9), 0], atol=1e-6)


def test_an_event_that_never_comes_and_one_at_the_start():
    runs = jax.vmap(lambda top: jd.simulate(Logistic(), 0.1, TS, until=lambda t, y: y - top))(jnp.array([2.0, 0.0]))
    assert runs.status.ok.all() and runs.reached.tolist() == [5, 0]
    np.testing.assert_allclose(runs.final, [logistic(1, 0.1, 5), 0.1], rtol=1e-7)


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_dense_output(solver):
    run, times = jd.simulate(Tracking(3.0, 0.5), 1.0, [1e-9, 5], dense=True, solver=solver), np.linspace(0.1, 5, 50)
    np.testing.assert_allclose(run.evaluate(times), np.cos(times) + 0.5 * (1 - np.exp(-3 * times)), atol=2e-7)
    assert np.isnan(run.evaluate(5.1))


class Batch(jd.Model):
    """Monod growth, whose biomass ends at its start plus half of the substrate."""

    half: float = 1e-3
    grid: jd.Grid | None = None

    def vector_field(self, t, y):
        uptake = y[0] * y[1] / (self.half + y[0])
        return jnp.array([-2 * uptake + (0 if self.grid is None else self.grid.diffusion(y[0])), uptake])


@pytest.mark.parametrize(("half", "rtol"), [(1e-8, 1e-8), (1e-5, 1e-6), (1e-3, 1e-4), (1e-12, 1e-2)])
@pytest.mark.parametrize("grid", [None, pytest.param(jd.Grid(0, 20, cells=10), marks=pytest.mark.slow)])
def test_a_resource_is_not_driven_through_zero(half, rtol, grid):
    start = np.array([10, 0.01]) if grid is None else np.outer([10, 0.01], np.ones(10))
    run = jd.simulate(Batch(half, grid), start, np.arange(25), rtol=rtol)
    assert run.ys.min() >= 0
    np.testing.assert_allclose(run.final[1], 5.01, rtol=1e-5)


def test_a_density_that_underflows_and_would_recover_is_a_failure():
    model = Rule(lambda t, y: 4 * (t - 20) * y)  # it falls to exp(-800), and is back to 1 at t = 40
    assert jd.simulate(model, 1.0, [0, 40], throw=False).status == "density_underflow"
    assert jd.simulate(model, 1.0, [0, 21]).final == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": diffrax.Euler()}, "needs fixed steps"),
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "dt="),
        ({"dt": -1.0}, "dt must be"),
        ({"dt": 0.1, "max_step": 1.0}, "max_step"),
        ({"until": 3.0}, "until must be a function"),
        ({"adjoint": "reverse"}, "adjoint must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        jd.simulate(Logistic(), 0.1, TS, **options)


@pytest.mark.slow
def test_ten_thousand_gradients_need_little_memory():
    model = Rule(lambda t, y: jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1)]))
    gradients = jax.vmap(jax.grad(lambda y0: jd.simulate(model, y0, np.linspace(0, 20, 21)).ys[-1, 0]))
    assert jax.jit(gradients).lower(jnp.ones((10_000, 2))).compile().memory_analysis().temp_size_in_bytes < 1e9
