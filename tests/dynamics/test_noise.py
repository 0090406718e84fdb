"""Itô equations in `simulate`, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)


class Geometric(jd.Model):
    r: float = 0.8
    sigma: float = 0.5

    def vector_field(self, t, y):
        return self.r * y

    def volatility(self, t, y):
        return self.sigma * y


def finals(model, y0, end, keys=KEYS, **options):
    runs = jax.vmap(lambda key: jd.simulate(model, y0, [0, end], key=key, **options))(keys)
    assert np.all(runs.status.ok)
    return jax.device_get(runs.final)


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 4 * np.std(samples) / len(samples) ** 0.5


def test_geometric_brownian_motion():
    logs = np.log(finals(Geometric(), 1e-9, 1.0, KEYS[:500]) / 1e-9)
    assert_mean(logs, 0.8 - 0.125)
    assert_mean((logs - 0.675) ** 2, 0.25)


def test_without_a_key_there_is_no_noise_and_bad_options_are_refused():
    class Released(jd.Model):
        volatility: float = 0.3

        def vector_field(self, t, y):
            return -self.volatility * y

    class Misshapen(Geometric):
        def volatility(self, t, y):
            return jnp.ones(3)

    assert jd.simulate(Geometric(), 1.0, [0, 1]).final == pytest.approx(np.exp(0.8))
    for model, options, words in [
        (Released(), {}, "no method volatility"),
        (Misshapen(), {}, "sources of noise"),
        (Geometric(), {"solver": diffrax.Tsit5()}, "solvers for noise"),
        (Geometric(), {"solver": "implicit"}, "solvers for noise"),
        (Geometric(), {"dense": True}, "interpolated"),
        (Geometric(), {"stepsize_controller": diffrax.PIDController(1e-3, 1e-3)}, "bias"),
        (Geometric(), {"key": 3}, "single key"),
    ]:
        with pytest.raises(ValueError, match=words):
            jd.simulate(model, [1.0, 2.0], [0, 1], **{"key": KEY} | options)


@pytest.mark.slow
def test_every_solver_follows_the_same_ito_path():
    class Both(Geometric):
        """The second entry is the Brownian path itself."""

        def vector_field(self, t, y):
            return jnp.array([self.r * y[0], 0.0])

        def volatility(self, t, y):
            return jnp.array([[self.sigma * y[0]], [1.0]])

    ts, paths = np.array([3.0, 3.3, 4.1, 5.0]), []
    for solver in ("auto", diffrax.Euler(), diffrax.ItoMilstein(), diffrax.ShARK()):
        options = {"rtol": 1e-4} if solver == "auto" else {"dt": 1e-3}
        y, w = jd.simulate(Both(), [1.0, 0.0], ts, key=KEY, solver=solver, **options).ys.T
        close = 3e-3 if isinstance(solver, diffrax.ItoMilstein) else 0.03  # five times σ² √(t dt / 2), for the others
        np.testing.assert_allclose(np.log(y), 0.675 * (ts - 3) + 0.5 * w, atol=close)
        paths.append(w)
    np.testing.assert_allclose(paths[1], paths[0], atol=0.01)
    alone = jd.simulate(Geometric(), 1.0, ts, key=KEY, solver=diffrax.ItoMilstein(), dt=1e-3).ys
    np.testing.assert_allclose(np.log(alone), 0.675 * (ts - 3) + 0.5 * paths[2], atol=3e-3)


@pytest.mark.slow
def test_derivatives_are_pathwise_and_a_key_repeats():
    def log(parameters, key=KEY):
        return jnp.log(jd.simulate(Geometric(*parameters), 1.0, [0, 2], key=key).final)

    at = jnp.array([0.8, 0.5])
    differences = [(log(at + step) - log(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(log)(at), differences, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(log)(at), differences, rtol=1e-6)
    assert differences[0] == pytest.approx(2.0, rel=0.01)
    batch = jax.vmap(lambda key: log(at, key))
    np.testing.assert_allclose(batch(KEYS[:3])[2], log(at, KEYS[2]), rtol=1e-12)
    assert "callback" not in jax.jit(batch).trace(KEYS).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_densities_stop_at_zero_and_other_states_cross_it():
    class Mixed(jd.Model):
        """Feller's diffusion, the same with immigration, and an Ornstein-Uhlenbeck process."""

        b: float = 1.0

        def vector_field(self, t, y):
            return {"feller": 0 * y["feller"], "fed": 0.3 - y["fed"], "weather": -2 * y["weather"]}

        def volatility(self, t, y):
            return {"feller": jnp.sqrt(self.b * y["feller"]), "fed": jnp.sqrt(y["fed"]), "weather": 3.0}

    start = {"feller": 0.5, "fed": 0.3, "weather": 0.0}
    ends = finals(Mixed(), start, 1.0, KEYS[:200])
    assert ends["feller"].min() == 0 and ends["fed"].min() >= 0
    assert_mean(ends["feller"] == 0, np.exp(-1))
    assert_mean(ends["feller"], 0.5)
    assert_mean(ends["fed"], 0.3)
    assert_mean(ends["weather"] ** 2, 9 / 4 * (1 - np.exp(-4)))
    extinct = KEYS[np.argmin(ends["feller"])]
    slope = jax.jacfwd(lambda b: jd.simulate(Mixed(b), start, [0, 1], key=extinct).final["feller"])(1.0)
    assert slope == pytest.approx(0, abs=1e-30)
    assert finals(Geometric(0.0, 2.0), 1.0, 5.0, KEYS[:100], dt=0.25).min() > 0


@pytest.mark.slow
def test_pulses_and_until_act_on_a_noisy_run():
    class Halved(Geometric):
        @jd.pulse(at=(0.5,))
        def halve(self, t, y):
            return y / 2

    ts = np.linspace(0, 1, 5)
    plain, halved = (jd.simulate(kind(), 1.0, ts, key=KEY).ys for kind in (Geometric, Halved))
    np.testing.assert_allclose(halved / plain, [1, 1, 0.5, 0.5, 0.5], rtol=0.02)
    assert jd.simulate(Geometric(), 1.0, [0, 50], key=KEY, until=lambda t, y: y - 3).final == pytest.approx(3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdyn.GridWarning")
def test_a_front_spreads_into_empty_cells():
    class Front(jd.Model):
        power: float
        grid = jd.Grid(0, 10, cells=20)

        def vector_field(self, t, n):
            return n * (1 - n) + self.grid.diffusion(n)

        def volatility(self, t, n):
            return 0.2 * n**self.power

    for power in (0.5, 1.0):
        run = jd.simulate(Front(power), jnp.where(Front.grid.x < 2, 1.0, 0.0), [0, 1], key=KEY)
        assert run.ys.min() >= 0 and run.final[5] > 0 and run.steps < 10_000


def test_alleles_fix_as_often_as_kimura_found():
    class Alleles(jd.Model):
        push: float = 0.0

        def vector_field(self, t, p):
            return 0.005 * p * (1 - p) + self.push

        def volatility(self, t, p):
            return jnp.sqrt(p * (1 - p) / 1000)

    def final(model):
        keys = jax.random.split(jax.random.key(0), 1000)
        return np.asarray(jax.vmap(lambda key: jd.simulate(model, [0.05, 0.3], [0, 20_000], key=key).final)(keys))

    ends, fixed = final(Alleles()), np.expm1(-10 * np.array([0.05, 0.3])) / np.expm1(-10)
    assert np.all((ends == 0) | (ends == 1))
    assert np.all(np.abs(ends.mean(axis=0) - fixed) < 3 * np.sqrt(fixed * (1 - fixed) / 1000))
    assert np.all(np.isnan(final(Alleles(push=1e-3))))  # its equations lead beyond 1
