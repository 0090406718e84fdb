"""Rates that jump with the state, against closed forms and SciPy's events."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd
from jaxdyn._integrate.thresholds import find_thresholds
from jaxdyn.dynamics._model import System
from jaxdyn.models import crypsis


class Culled(jd.Model):
    """It grows at r below the density c, and at s above it."""

    c: float = 50.0
    r: float = 0.5
    s: float = 0.1

    def vector_field(self, t, n):
        return jnp.where(n > self.c, self.s, self.r) * n


def culled(p, start=10.0, t=10.0):
    c, r, s = p
    crossing = jnp.log(c / start) / r
    return jnp.where(t < crossing, start * jnp.exp(r * t), c * jnp.exp(jnp.maximum(s, 0) * (t - crossing)))


@pytest.mark.parametrize("s", [0.1, 0.5, -0.3], ids=["crosses", "no jump yet", "slides"])
def test_derivatives_to_second_order(s):
    p = jnp.array([50.0, 0.5, s])
    final = lambda p: jd.simulate(Culled(*p), 10.0, [0, 10]).final  # noqa: E731
    np.testing.assert_allclose(final(p), culled(p), rtol=1e-7)
    for derivative in (jax.jacfwd, jax.grad, lambda f: jax.jacfwd(jax.jacfwd(f))):
        np.testing.assert_allclose(derivative(final)(p), derivative(culled)(p), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, -0.3])
def test_a_gradient_in_many_numbers_goes_backwards_across_thresholds(s):
    limits = jnp.linspace(20, 2000, 14)
    found = jax.grad(lambda c: jd.simulate(Culled(c, s=s), jnp.full(14, 10.0), [0, 10]).final.sum())(limits)
    np.testing.assert_allclose(found, jax.grad(lambda c: culled((c, 0.5, s)).sum())(limits), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_higher_derivatives():
    p = jnp.array([50.0, 0.5, 0.1])
    final = lambda p: jd.simulate(Culled(*p), 10.0, [0, 10]).final  # noqa: E731
    for derivative in (jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(jax.jacfwd(f)))):
        np.testing.assert_allclose(derivative(final)(p), derivative(culled)(p), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "implicit"},
        {"dt": 0.07},
        {"solver": diffrax.Dopri8(), "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)},
    ],
    ids=["implicit", "fixed steps", "diffrax's own"],
)
def test_any_method(options):
    def final(p):
        return jd.simulate(Culled(*p), 10.0, [0, 10], **options).final

    for s in (0.1, -0.3):
        p = jnp.array([50.0, 0.5, s])
        np.testing.assert_allclose(jax.jacfwd(final)(p), jax.grad(culled)(p), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_batch_in_which_some_slide():
    p = jnp.stack([jnp.linspace(20, 5000, 24), jnp.full(24, 0.5), jnp.tile(jnp.array([0.1, -0.2]), 12)], axis=1)
    found = jax.vmap(jax.value_and_grad(lambda p: jd.simulate(Culled(*p), 10.0, [0, 10]).final))(p)
    for ours, exact in zip(found, jax.vmap(jax.value_and_grad(culled))(p), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, -0.3])
def test_identical_patches_reach_their_thresholds_together(s):
    jacobian = jax.jacfwd(lambda start: jd.simulate(Culled(s=s), start, [0, 10]).final)(jnp.full(3, 10.0))
    alone = jax.grad(lambda start: culled((50.0, 0.5, s), start))(10.0)
    np.testing.assert_allclose(jacobian, alone * np.eye(3), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_too_many_crossings_at_once_have_no_derivative():
    final = lambda c: jd.simulate(Culled(c), jnp.full(70, 10.0), [0, 10]).final[-1]  # noqa: E731
    value, slope = jax.jvp(final, (50.0,), (1.0,))
    np.testing.assert_allclose(value, culled((50.0, 0.5, 0.1)), rtol=1e-6)
    assert np.isnan(slope)


@pytest.mark.slow
def test_the_catch_of_a_stock_that_is_held_at_its_limit():
    class Fishery(jd.Model):
        limit: float = 300.0

        def vector_field(self, t, y):  # the same comparison twice, once the other way round
            stock = y[0] * (0.5 * (1 - y[0] / 1000) - jnp.where(y[0] > self.limit, 0.9, 0.0))
            return jnp.array([stock, jnp.where(y[0] / self.limit <= 1, 0.0, 0.9) * y[0]])

    def exact(limit):
        return (40 - jnp.log(19 * limit / (1000 - limit)) / 0.5) * 0.5 * limit * (1 - limit / 1000)

    run = jd.simulate(Fishery(), [50.0, 0.0], [0, 40])
    np.testing.assert_allclose(run.final, [300, exact(300.0)], rtol=1e-6)
    assert run.steps < 100
    slope = jax.jacfwd(lambda limit: jd.simulate(Fishery(limit), [50.0, 0.0], [0, 40]).final[1])(300.0)
    np.testing.assert_allclose(slope, jax.grad(exact)(300.0), rtol=1e-6)


# Each is 1 below x = c, and 3 from there until x = 2c.
FORMS = {
    "sign": lambda x, c: 2 + jnp.sign(x - c),
    "heaviside": lambda x, c: 1 + 2 * jnp.heaviside(x - c, 0.5),
    "floor": lambda x, c: 1 + 2 * jnp.floor(x / c),
    "ceil": lambda x, c: 2 * jnp.ceil(x / c) - 1,
    "round": lambda x, c: 1 + 2 * jnp.round(x / c - 0.5),
    "modulo": lambda x, c: 1 + 2 * (x - x % c) / c,
    "index": lambda x, c: jnp.array([1.0, 3.0])[(x / c).astype(int)],
    "digitize": lambda x, c: jnp.array([1.0, 3.0, 7.0])[jnp.digitize(x, jnp.array([c, 9.0]))],
    "argmax": lambda x, c: jnp.array([5.0, 1.0, 3.0])[jnp.argmax(jnp.array([0.0, c, x]))],
    "argsort": lambda x, c: jnp.array([7.0, 1.0, 3.0])[jnp.argsort(jnp.array([9.0, c, x]))[1]],
    "equals the larger": lambda x, c: 1 + 2.0 * (x == jnp.maximum(x, c)),
    "equals the least": lambda x, c: ((both := jnp.array([x, c])) == both.min()) @ jnp.array([1.0, 3.0]),
    "both ways": lambda x, c: 1.0 * (x / c <= 1) + 3.0 * (x > c),
    "clipped": lambda x, c: jnp.where(jnp.maximum(c - x, 0) > 0, 1.0, 3.0),
    "checkpoint": jax.checkpoint(lambda x, c: jnp.where(x > c, 3.0, 1.0)),
    "branches": lambda x, c: jax.lax.cond(x < 9, lambda: jax.lax.cond(x < c, lambda: 1.0, lambda: 3.0), lambda: 0.0),
}


@pytest.mark.slow
def test_each_way_to_write_a_jump():
    class Stepped(jd.Model):
        c: jax.Array

        def vector_field(self, t, x):
            return jnp.array([form(x[i], self.c[i]) for i, form in enumerate(FORMS.values())])

    c = jnp.linspace(0.9, 1.1, len(FORMS))
    values, slopes = jax.jvp(lambda c: jd.simulate(Stepped(c), 0.1 + 0 * c, [0, 1.05]).final, (c,), (1 + 0 * c,))
    np.testing.assert_allclose(values, 3.45 - 2 * c, rtol=1e-7)
    np.testing.assert_allclose(slopes, -2, rtol=1e-6)


def test_a_long_step_that_lands_on_a_threshold():
    class Accelerating(jd.Model):
        c: float

        def vector_field(self, t, y):
            return jnp.where(y > self.c, 0.01, 0.02) * t

    slopes = jax.vmap(jax.jacfwd(lambda c: jd.simulate(Accelerating(c), 288.0, [0, 20]).final))
    np.testing.assert_allclose(slopes(288 + np.linspace(0.02, 0.9, 40)), 0.5, atol=1e-4)


def test_removal_at_a_constant_rate_ends_at_zero():
    class Treated(jd.Model):
        capacity: float

        def vector_field(self, t, y):
            return y - self.capacity * jnp.array([jnp.sign(y[0]), y[1] > 0])

    found = jax.jvp(lambda capacity: jd.simulate(Treated(capacity), [1.0, 1.5], [0, 20]).final, (2.0,), (1.0,))
    np.testing.assert_allclose(found, 0, atol=1e-6)


def test_two_slides_switch_independently():
    class Gated(jd.Model):
        def vector_field(self, t, y):
            a, b = y[0] < 0.3, y[1] < 0.4
            return jnp.array([a, b, a & b]) - y

    for start in ([0, 0.1, 0], [1, 0.8, 0]):
        np.testing.assert_allclose(jd.simulate(Gated(), start, [0, 20]).final, [0.3, 0.4, 0.12], rtol=1e-6)


def test_foragers_in_the_best_of_three_patches_level_them():
    class Patches(jd.Model):
        def vector_field(self, t, y):
            return jnp.array([0.4, 0.6, 1.0]) - 2 * jax.nn.one_hot(jnp.argmax(y), 3) * y

    for start in ([1.0, 2, 3], [3.0, 2, 1], [2.0, 3, 1]):
        np.testing.assert_allclose(jd.simulate(Patches(), start, [0, 40]).final, 1, rtol=1e-6)


def test_a_slide_has_an_exponent_of_minus_infinity():
    assert jd.lyapunov(Culled(s=-0.3), 10.0, 100).exponents[0] == -np.inf


def test_a_rate_that_does_not_exist_beyond_its_threshold():
    class Weir(jd.Model):
        def vector_field(self, t, h):
            return -jnp.where(h > 1, 1 + jnp.sqrt(h - 1), 0.5)

    assert jd.simulate(Weir(), 2.0, [0, 1]).final == pytest.approx(1 - 0.5 * (2 * np.log(2) - 1), rel=1e-6)


def test_a_narrow_band_is_not_stepped_over():
    class Band(jd.Model):
        def vector_field(self, t, y):
            return jnp.array([0.01 * y[0], 1.0 * (jnp.abs(y[0] - 2) < 1e-3)])

    np.testing.assert_allclose(jd.simulate(Band(), [1.0, 0.0], [0, 200]).final[1], 100 * np.log(2.001 / 1.999), 1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        lambda y: jax.nn.relu(y) + jnp.clip(y, 0, 1) + jnp.abs(y) + jnp.interp(y, jnp.arange(3.0), jnp.ones(3)),
        lambda y: jnp.where(y > 0, 2 * y, 0.0) + jax.nn.leaky_relu(y) + (y > 1) * (y - 1),
        lambda y: jnp.where(y > 2, y, 2.0) + jnp.sign(y) * jnp.abs(y) ** 0.5 + jnp.where(y < 3, jnp.sqrt(3 - y), 0),
        lambda y: jnp.where(jax.lax.stop_gradient(y) > 1, y**2, y),
    ],
)
def test_a_continuous_kink_is_no_threshold(rate):
    assert find_thresholds(lambda t, y: rate(y), 0.0, jnp.ones(3)) is None


@pytest.mark.parametrize(
    "rate",
    [
        lambda y: jnp.where(y > 1, y, 0.0),
        lambda y: jnp.where(y > 0, y[::-1], 0.0),
        lambda y: jnp.where(y > 0, y, 0.0) + (y > 0),
        lambda y: jnp.where(y > 0, y / jnp.abs(y), 0.0),
    ],
)
def test_a_jump_that_looks_like_a_kink(rate):
    assert find_thresholds(lambda t, y: rate(y), 0.0, jnp.ones(3)) is not None


def test_movement_and_the_papers_have_no_thresholds():
    class Stream(jd.Model):
        grid = jd.Grid(0.0, 1.0, 16)

        def vector_field(self, t, n):
            flows = (self.grid.advection(n, n, scheme=scheme) for scheme in ("upwind", "limited"))
            return self.grid.diffusion(n, n) + sum(flows)

    systems = [System.of(Stream(), jnp.ones(16))]
    for model in (crypsis.NoChoice(), crypsis.PredatorChoice(), crypsis.PreyChoice()):
        systems.append(System.of(model, model.initial(jnp.array([0.3]))))
    assert all(find_thresholds(system, 0.0, system.start) is None for system in systems)


class Piecewise(jd.Model):
    """Linear, with a push that turns on beyond each of two planes."""

    matrix: jax.Array
    normals: jax.Array
    offsets: jax.Array
    pushes: jax.Array

    def vector_field(self, t, y):
        return self.matrix @ y + jnp.sin(2 * t) + (self.normals @ y > self.offsets) @ self.pushes


def test_random_piecewise_models_agree_with_finite_differences():
    keys = jax.random.split(jax.random.key(5), 48)
    shapes = (3, 3), (2, 3), (2,), (2, 3)

    def final(shift, key):
        drawn = [jax.random.normal(each, (2, *shape)) for each, shape in zip(jax.random.split(key, 4), shapes)]  # noqa: B905
        matrix, normals, offsets, pushes = (value + shift * direction for value, direction in drawn)
        model = Piecewise(matrix - jnp.eye(3), normals, 0.3 * offsets, pushes)
        return jd.simulate(model, jnp.array([0.3, -0.2, 0.1]), [0, 4], rtol=1e-11, atol=1e-12).final

    slopes = jax.vmap(lambda key: jax.jacfwd(final)(0.0, key))(keys)
    up, down = jax.vmap(jax.vmap(final, (None, 0)), (0, None))(jnp.array([1e-5, -1e-5]), keys)
    misses = np.abs(slopes - (up - down) / 2e-5).max(axis=1) / (1 + np.abs(slopes).max(axis=1))
    assert np.all(misses < 1e-4), misses


def test_a_threshold_is_fitted():
    ts = np.arange(0, 12, 0.5)
    counts = np.asarray(culled((50.0, 0.5, 0.1), t=ts)) * np.random.default_rng(1).lognormal(0, 0.05, 24)
    fit = jd.fit(Culled(40.0, 0.4, 0.15), {"time": ts, "n": counts})
    assert fit.estimates["c"] == pytest.approx(50.242, abs=0.01)  # by SciPy, on the closed form


class Relay(jd.Model):
    """A negative feedback loop of three genes, with a switch as the repressor (Glass and Kauffman 1973)."""

    theta: float = 0.4

    def vector_field(self, t, y):
        return jnp.array([1.0 * (y[2] < self.theta), y[0], y[1]]) - y


def relay_return(point, theta):
    """From where the switch turns on, once round: the first two genes there, and the time."""
    y, time = np.append(point, theta), 0.0
    for on in (1.0, 0.0):
        event = lambda t, y: y[2] - theta  # noqa: E731
        event.terminal, event.direction = True, 2 * on - 1
        field = lambda t, y, on=on: np.array([on, y[0], y[1]]) - y  # noqa: E731
        run = solve_ivp(field, (0, 50), y, "DOP853", events=event, rtol=1e-12, atol=1e-13)
        y, time = run.y_events[0][0], time + run.t_events[0][0]
    return y[:2], time


def relay_cycle(theta):
    point = np.array([0.1, 0.2])
    for _ in range(25):
        point, period = relay_return(point, theta)
    changes = [relay_return(point + d, theta)[0] - relay_return(point - d, theta)[0] for d in 1e-5 * np.eye(2)]
    return period, np.abs(np.linalg.eigvals(np.array(changes) / 2e-5)).max()


@pytest.mark.slow
def test_a_cycle_through_thresholds():
    period, multiplier = relay_cycle(0.4)
    found = jd.cycle(Relay(), [0.5, 0.3, 0.1])
    assert found.period == pytest.approx(period, rel=1e-8)
    np.testing.assert_allclose(np.sort(np.abs(found.multipliers))[-2:], [multiplier, 1], rtol=1e-5)
    exponents = jd.lyapunov(Relay(), [0.5, 0.3, 0.1], 2000, count=2).exponents
    np.testing.assert_allclose(exponents, [0, np.log(multiplier) / period], atol=3e-3)


@pytest.mark.slow
def test_the_period_of_such_a_cycle_moves_with_its_threshold():
    slope = jax.grad(lambda theta: jd.cycle(Relay(theta), [0.5, 0.3, 0.1]).period)(0.4)
    assert slope == pytest.approx((relay_cycle(0.4001)[0] - relay_cycle(0.3999)[0]) / 2e-4, rel=1e-4)
    branch = jd.continue_cycle(Relay(), "theta", (0.3, 0.5), jd.cycle(Relay(), [0.5, 0.3, 0.1]))
    thetas, periods = np.asarray(branch.parameter), np.asarray(branch.period)
    assert np.nanmin(thetas) == pytest.approx(0.3)
    assert periods[np.nanargmin(thetas)] == pytest.approx(relay_cycle(0.3)[0], rel=1e-6)


@pytest.mark.slow
def test_fitness_on_a_cycle_moves_with_a_threshold_that_evolves():
    class Dormant(jd.EvolutionaryModel):
        """A type is active only while its food, which follows the seasons, is above its trait."""

        trait_bounds, period = (0.5, 1.5), 2 * np.pi

        def growth(self, x, env):
            return jnp.where(env.others[0] > x, 1.0, 0.2) - env.densities.sum()

        def others_rate(self, community, env):
            return 1 + jnp.sin(env.t) - community.others

        def environment(self, t, community):
            return Surroundings(t, community.densities, community.others)

        def initial(self, traits):
            return jd.Community(traits, jnp.ones(len(traits)), others=[1.0])

    class Surroundings(eqx.Module):
        t: jax.Array
        densities: jax.Array
        others: jax.Array

    def mean_growth(x):
        return 0.2 + 0.8 * jnp.arccos((x - 1) * 2**0.5) / np.pi

    assert jd.invasion_fitness(Dormant(), 1.3, 0.9) == pytest.approx(
        float(mean_growth(1.3) - mean_growth(0.9)), rel=1e-7
    )
    assert jd.selection_gradient(Dormant(), 0.9) == pytest.approx(float(jax.grad(mean_growth)(0.9)), rel=1e-6)


def test_a_path_with_noise_has_no_derivative_across_a_threshold():
    class Noisy(Culled):
        def volatility(self, t, n):
            return 0.1 * n

    slope = jax.jacfwd(lambda r, c: jd.simulate(Noisy(c, r), 10.0, [0, 5], key=jax.random.key(0)).final)
    assert np.isnan(slope(0.5, 20.0))
    assert slope(0.5, 1e6) > 0
