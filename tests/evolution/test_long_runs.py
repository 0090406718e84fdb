import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

KEY = jax.random.key(0)


class Germination(jd.EvolutionaryModel):
    """Cohen (1966), with crowding that scales all types alike."""

    p: float = 0.6
    Y: float = 6.0
    s: float = 0.8
    discrete, trait_bounds = True, (0.0, 1.0)

    def draw(self, key):
        return jax.random.bernoulli(key, self.p)

    def environment(self, t, community, good):
        return good, community.densities.sum()

    def growth(self, g, env):
        return (g * self.Y * env[0] + (1 - g) * self.s) / (1 + env[1])


BEST = (0.6 * 6 - 0.8) / (6 - 0.8)


class Lottery(jd.EvolutionaryModel):
    """Chesson and Warner (1981). The traits 0 and 1 are the two species."""

    discrete, trait_bounds = True, (0.0, 1.0)

    def draw(self, key):
        return 0.5 * jax.random.normal(key, (2,))

    def environment(self, t, community, drawn):
        return drawn, jnp.exp(drawn[0] + community.traits * (drawn[1] - drawn[0])) @ community.densities

    def growth(self, x, env):
        return 0.9 + 0.1 * jnp.exp(env[0][0] + x * (env[0][1] - env[0][0])) / env[1]


class Ricker(jd.EvolutionaryModel):
    """Chaotic, with fitness r(y) - r(x) exactly."""

    peak: float = 0.3
    discrete, trait_bounds = True, (-0.5, 1.0)

    def growth(self, x, env):
        return jnp.exp(3.0 - 0.3 * (x - self.peak) ** 2 - env.densities.sum())


def test_the_storage_effect_and_the_coverage_of_its_error():
    found = jax.vmap(lambda key: jd.invasion_fitness(Lottery(), 1.0, 0.0, key=key, duration=2500))(
        jax.random.split(KEY, 400)
    )
    scores = (found.value - 0.02362400) / found.stderr
    assert 0.92 < np.mean(np.abs(scores) < 2) < 0.98 and abs(np.mean(scores)) < 0.2


def test_bad_input():
    for call, message in (
        (lambda: jd.singular_point(Germination(), 0.5), "pass key="),
        (lambda: jd.resident(Germination(), 0.5), "Pass key="),
        (lambda: jd.pip(Germination(), key=0), "jax.random.key"),
        (lambda: jd.pip(Germination(), key=KEY, duration=-1), "positive"),
        (lambda: jd.pip(Ricker(), key=KEY), "no random environment"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_method_called_draw_alone_means_nothing():
    class Drawing(jd.EvolutionaryModel):
        trait_bounds = (0.0, 1.0)

        def draw(self, axes):
            raise AssertionError

        def growth(self, x, env):
            return 1 - env.densities.sum()

    np.testing.assert_allclose(jd.simulate(Drawing(), jd.Community(0.5, 1.0), [0, 1]).final.densities, 1)


@pytest.mark.slow
def test_germination():
    point = jd.singular_point(Germination(), 0.3, key=KEY)
    assert point.kind == "css" and not point.invadable and not point.cycling
    assert abs(point.trait - BEST) < 3 * point.stderr < 0.03
    exact = -0.6 * (5.2 / (0.8 + 5.2 * BEST)) ** 2 - 0.4 / (1 - BEST) ** 2
    assert abs(point.curvature - exact) < 0.15
    points = jd.singular_points(Germination(), key=KEY, n=40)
    np.testing.assert_allclose([points.trait[0], points.stderr[0]], [point.trait, point.stderr], rtol=1e-6)
    assert len(points) == 1 and points.gaps[-1][2] == "extinct" and "stderr" in str(points)
    path = jd.evolve(Germination(), 0.3, [0.0, 200.0], key=KEY)
    np.testing.assert_allclose([path.final[0], path.stderr[0]], [point.trait, point.stderr], rtol=0.01)
    with pytest.raises(jd.SolverError, match="dies out"):
        jd.selection_gradient(Germination(), 1.0, key=KEY)


@pytest.mark.slow
def test_the_error_of_a_singular_point_covers_the_truth_and_it_has_derivatives():
    def point(key, Y=6.0):
        return jd.singular_point(Germination(Y=Y), 0.4, key=key, duration=2500)

    points = jax.vmap(point)(jax.random.split(KEY, 200))
    assert 0.9 < np.mean(np.abs(points.trait - BEST) < 2 * points.stderr) < 0.99
    change = (point(KEY, 6.0001).trait - point(KEY, 5.9999).trait) / 2e-4
    np.testing.assert_allclose(jax.grad(lambda Y: point(KEY, Y).trait)(6.0), change, rtol=1e-5)
    with pytest.raises(ValueError, match="Germination.p acts through a jump"):
        jax.grad(lambda p: jd.invasion_fitness(Germination(p), 0.5, 0.4, key=KEY).value)(0.6)


@pytest.mark.slow
def test_a_plot_of_invasibility_shares_its_draws():
    found = jd.pip(Germination(), 11, key=KEY)
    g, alive = np.asarray(found.traits), np.asarray(found.resident_status.ok)
    assert alive[2:8].all() and found.kind[-1] == "extinct" and found.kind[5] == "fluctuating"
    with np.errstate(divide="ignore"):
        rate = 0.6 * np.log(6 * g + 0.8 * (1 - g)) + 0.4 * np.log(0.8 * (1 - g))
    assert np.all(np.abs(found.fitness[:-1, 2:8] - (rate[:-1, None] - rate[2:8])) < 4 * found.stderr[:-1, 2:8])
    assert np.all(np.abs(np.diagonal(found.fitness)[2:8]) < 1e-3) and np.all(found.fitness[-1, 2:8] == -np.inf)
    np.testing.assert_allclose(found.fitness[3, 5], jd.invasion_fitness(Germination(), 0.3, 0.5, key=KEY).value)


@pytest.mark.slow
def test_noise_that_hides_the_kind():
    class Faint(Germination):
        def draw(self, key):
            return jax.random.normal(key)

        def growth(self, x, env):
            return jnp.exp(1 - env[1] - (x - 0.5) ** 2 * (0.02 + env[0]))

    short = jd.singular_point(Faint(), 0.45, key=KEY, duration=2500)
    assert short.kind == "degenerate" and short.duration_needed > 2500 and "try duration" in str(short)
    assert jd.singular_point(Faint(), 0.45, key=KEY, duration=1e5).kind == "css"


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_a_chaotic_resident(noisy):
    class Noisy(Ricker):
        def draw(self, key):
            return 0.02 * jax.random.normal(key)

        def environment(self, t, community, drawn):
            return jd.Community(community.traits, community.densities * jnp.exp(drawn))

    kind, options = (Noisy, {"key": KEY}) if noisy else (Ricker, {"duration": 4000})
    point = jd.singular_point(kind(), 0.7, **options)
    np.testing.assert_allclose([point.trait, point.curvature, point.slope], [0.3, -0.6, -0.6], atol=1e-6)
    assert point.kind == "css"
    assert np.isnan(jax.grad(lambda peak: jd.selection_gradient(Noisy(peak), 0.7, key=KEY).value)(0.3))


@pytest.mark.slow
def test_selection_that_depends_on_the_chaos():
    class Crowded(Ricker):
        def growth(self, x, env):
            n = env.densities.sum()
            return jnp.exp(3.0 - n + 0.02 * x * (n - 3) ** 2 - 0.3 * x**2)

    def gradient(x):
        n, total = np.linspace(0.5, 4, 2000), 0.0
        for step in range(1200):
            total += (step >= 200) * np.mean(0.02 * (n - 3) ** 2 - 0.6 * x) / 1000
            n = n * np.exp(3.0 - n + 0.02 * x * (n - 3) ** 2 - 0.3 * x**2)
        return total

    point = jd.singular_point(Crowded(), 0.0, duration=10_000)
    assert abs(gradient(float(point.trait)) / point.slope) < 4 * point.stderr < 0.02
    assert abs(jd.evolve(Crowded(), 0.0, [0.0, 30.0], duration=10_000).final[0] - point.trait) < 5 * point.stderr


@pytest.mark.slow
def test_continuous_time_with_classes_and_memory():
    class Patches(jd.EvolutionaryModel):
        """Both patches see the same conditions, so a rare type grows at their mean, 0.5, times its trait."""

        trait_bounds, draw_every = (0.0, 2.0), 0.5

        def draw(self, key, last):
            return 0.5 + 0.8 * (last - 0.5) + 0.2 * jax.random.normal(key)

        def environment(self, t, community, drawn):
            return drawn, community.densities.sum()

        def growth(self, x, env):
            return (x * env[0] - env[1]) * jnp.eye(2) + jnp.array([[-1.0, 2.0], [1.0, -2.0]])

        def initial(self, traits):
            return jd.Community(traits, jnp.ones((len(traits), 2)))

    found = jd.invasion_exponent(Patches(), 1.5, 1.0, key=KEY, duration=2000)
    assert abs(found.value - 0.25) < 3 * found.stderr and 0.005 < found.stderr < 0.02
    assert abs(jd.invasion_fitness(Patches(), 1.0, [], key=KEY, duration=2000) - 0.5) < 0.06


@pytest.mark.slow
def test_guilds_in_a_random_environment():
    class Two(jd.CoevolutionModel):
        discrete = True

        def draw(self, key):
            return jax.random.bernoulli(key, 0.6)

        def environment(self, t, community, good):
            return good, community

        @jd.guild(bounds=(0.0, 1.0))
        def plant(self, g, env):
            return Germination().growth(g, (env[0], env[1]["plant"].densities.sum()))

        @jd.guild(bounds=(0.0, 1.0))
        def beetle(self, y, env):
            return jnp.exp(1 - (y - env[1]["plant"].traits[0] / 2) ** 2 - env[1]["beetle"].densities.sum())

    point = jd.singular_point(Two(), {"plant": 0.4, "beetle": 0.4}, key=KEY)
    assert abs(point.trait["plant"] - BEST) < 3 * point.stderr["plant"] and point.kind == "css"
    np.testing.assert_allclose(
        [point.trait["beetle"], point.stderr["beetle"]], [point.trait["plant"] / 2, point.stderr["plant"] / 2]
    )


@pytest.mark.slow
def test_seasons_with_a_pulse_and_draws_that_straddle_them():
    class Harvested(jd.EvolutionaryModel):
        period, draw_every, trait_bounds = 1.0, 0.4, (0.0, 2.0)

        def draw(self, key):
            return {"rate": 1 + 0.3 * jax.random.normal(key)}

        def environment(self, t, community, drawn):
            return drawn["rate"] * (1 + jnp.sin(2 * jnp.pi * t)), community.densities.sum()

        def growth(self, x, env):
            return x * env[0] - env[1]

        @jd.pulse(at=(0.0,))
        def harvest(self, x, env):
            return jnp.exp(-0.2 * x**2)

    found = jd.invasion_fitness(Harvested(), 1.5, 1.0, key=KEY, duration=400)
    assert abs(found - 0.25) < 3 * found.stderr < 0.03


@pytest.mark.slow
def test_branching_in_a_random_environment():
    class Competition(jd.EvolutionaryModel):
        """The log of the multiplier is linear in the densities, so the noise does not move the outcome."""

        discrete, trait_bounds = True, (-1.0, 1.0)

        def draw(self, key):
            return 0.1 * jax.random.normal(key)

        def environment(self, t, community, drawn):
            return community, drawn

        def growth(self, x, env):
            return jnp.exp(0.5 * (1 + env[1] - x**2 - jnp.exp(-2 * (x - env[0].traits) ** 2) @ env[0].densities))

    tree = jd.evolve(Competition(), 0.3, [0.0, 500.0], branching=True, max_morphs=2, key=KEY, duration=2560)
    assert [event.kind for event in tree.events] == ["branching"]
    np.testing.assert_allclose(np.sort(tree.survivors), [-0.341, 0.341], atol=0.003)
