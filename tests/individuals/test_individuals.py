"""Individuals and their limit, against closed forms and a literal simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import jaxdyn as jd
from jaxdyn._individuals._draws import quantile
from jaxdyn.models.dispersal import Dispersal
from tests.evolution.examples import Competition, Predator, Seasonal, SoftSelection
from tests.evolution.test_guilds import ArmsRace
from tests.individuals.literal import gillespie, landings

KEY = jax.random.key(0)
ONE = jd.Community([0.0], [1.0])


class Linear(jd.EvolutionaryModel):
    b: float = 1.5
    d: float = 1.0
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait, env):
        return self.b - self.d

    def births(self, trait, env):
        return self.b


def replicates(count, model, start, ts, *args, **options):
    return jax.vmap(lambda key: jd.individuals(model, start, ts, key, *args, **options))(jax.random.split(KEY, count))


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4 * samples.std(axis=0) / len(samples) ** 0.5 + 1e-12)


def assert_alike(ours, theirs):
    """Each column has the same mean, variance and distribution."""
    for a, b in zip(np.transpose(ours), np.transpose(theirs), strict=True):
        assert stats.ttest_ind(a, b).pvalue > 1e-4 and stats.ks_2samp(a, b, method="asymp").pvalue > 1e-4
        assert stats.ttest_ind((a - a.mean()) ** 2, (b - b.mean()) ** 2).pvalue > 1e-4


@given(st.floats(-3, 12), st.sampled_from([-0.5, -0.1, 0.0, 0.05, 0.42]))
def test_draws_have_the_distributions_of_scipy(magnitude, c):
    mean = 10 ** (magnitude if magnitude < 2 else magnitude % 2 if magnitude < 8 else magnitude)
    if c < 0:
        law = stats.binom(np.ceil(mean / -c), -c)
    else:
        law = stats.nbinom(mean / c, 1 / (1 + c)) if c else stats.poisson(mean)
    u = (np.arange(5000) + 0.5) / 5000
    drawn = np.asarray(jax.jit(quantile)(u, np.full(len(u), law.mean()), c))
    assert np.all((law.cdf(drawn) > u - 1e-4) & (law.cdf(drawn - 1) < u + 1e-4))


def test_a_lineage_of_one_and_its_failures():
    def lineages(b, d, size=1.0):
        return replicates(2000, Linear(b, d), ONE, [0, 2, 20], size, bins=3, throw=False)

    runs = lineages(1.5, 1.0)
    assert np.all(runs.status.ok) and runs.counts.min() == 0
    assert_mean(~runs.extinct, 1 - 1 / 1.5)
    assert_mean(runs.total[:, 1], np.e)
    assert_mean((runs.total[:, 1] - np.e) ** 2, 5 * np.e * (np.e - 1))
    assert np.all(lineages(-1.0, 1.0).status == "negative_births")
    failed = lineages(1.0, -0.5)
    assert np.all(failed.status == "negative_deaths") and np.all(failed.counts == -1)
    assert np.all(lineages(1.5, 1.0, 9e14).status == "too_many_individuals")


def test_bad_input():
    class Random(Linear):
        def draw(self, key):
            return jax.random.normal(key)

        def environment(self, t, community, drawn):
            return drawn

    class Pairs(jd.EvolutionaryModel):
        trait_bounds = ((0.0, 0.0), (1.0, 1.0))

        def growth(self, trait, env):
            return 1 - jnp.exp(-jnp.sum((trait - env.traits) ** 2, axis=1)) @ env.densities

    class Unbounded(Linear):
        trait_bounds = (0.0, np.inf)

    class Harvested(Linear):
        @jd.pulse(at=(0.5,))
        def harvest(self, trait, env):
            return 0.5

    for model, start, options, words in [
        (Harvested(), ONE, {}, "a pulse"),
        (SoftSelection(), ONE, {}, "FitnessModel"),
        (Random(), ONE, {}, "a random environment"),
        (Unbounded(), ONE, {}, "finite bounds"),
        (Pairs(), jd.Community([[0.5, 0.5]], [1.0]), {}, "fewer bins"),
        (Linear(), 0.3, {}, "Community"),
        (Linear(), ONE, {"mutation_rate": 0.1, "mutation_sd": 0.001}, "too small for the bins.*bins=1001"),
        (Linear(), ONE, {"mutation_rate": 1.5}, "mutation_rate"),
        (Linear(), ONE, {"size": 1e19}, "overflow"),
        (Linear(), ONE, {"size": 0.1}, "not one individual"),
        (Linear(), ONE, {"size": -1}, "size"),
        (Linear(), ONE, {"bins": 1}, "bins"),
        (Linear(), ONE, {"turnover": -1}, "turnover"),
    ]:
        with pytest.raises(ValueError, match=words):
            jd.individuals(model, start, [0, 1], KEY, **options)
    with pytest.raises(ValueError, match="trait_distribution"):
        jax.grad(lambda b: jd.individuals(Linear(b), ONE, [0, 1], KEY).total[-1])(1.0)


@pytest.mark.slow
def test_competition_with_mutation_agrees_with_gillespie():
    traits, size, rate = np.linspace(-1, 1, 7), 20, 0.2
    overlap, offspring = np.exp(-2 * (traits - traits[:, None]) ** 2), rate * landings(7, 1.2) + (1 - rate) * np.eye(7)

    def rates(n):
        growth = 1 - traits**2 - n @ overlap / size
        return np.hstack([n * (1 + np.maximum(growth, 0)) @ offspring, n * (1 + np.maximum(-growth, 0))])

    theirs = gillespie(np.eye(7)[5] * 4, 6.0, rates, np.vstack([np.eye(7), -np.eye(7)]), 20_000)
    runs = replicates(20_000, Competition(), jd.Community([2 / 3], [0.2]), [0, 6], size, rate, 0.4, 7)
    columns = np.column_stack([np.eye(7), np.ones(7)])
    assert_alike(runs.counts[:, -1] @ columns, theirs @ columns)


@pytest.mark.parametrize(
    ("in_generations", "stages", "patches"),
    [
        (False, [[-1.0, 3.0], [0.8, -0.5]], [[0.3, 0.1], [0.1, -0.2]]),
        (True, [[0.3, 3.0], [0.4, 0.5]], [[0.9 * 2, 0.1 * 0.5], [0.1 * 2, 0.9 * 0.5]]),
    ],
)
def test_stages_need_births_and_patches_do_not(in_generations, stages, patches):
    class Classes(jd.EvolutionaryModel):
        matrix: jax.Array
        discrete, trait_bounds = in_generations, (0.0, 1.0)

        def growth(self, trait, env):
            return self.matrix

        def initial(self, traits):
            return jd.Community(traits, jnp.ones((len(traits), 2)))

    start, options = jd.Community([0.0], [[1.0, 1.0]]), {"bins": 2, "throw": False}
    for matrix, status in ((stages, "births_unknown"), (patches, "ok")):
        assert jd.individuals(Classes(matrix), start, [0, 1], KEY, **options).status == status
        assert jd.trait_distribution(Classes(matrix), start, [0, 1], 0.1, 0.5, **options).status == status
    assert jd.trait_distribution(Classes(stages), start, [0, 1], **options).status.ok  # the mean needs no births


@pytest.mark.slow
def test_stages_agree_with_gillespie():
    class Stages(jd.EvolutionaryModel):
        trait_bounds = (0.0, 1.0)

        def growth(self, trait, env):
            return jnp.array([[-1.0 - env.densities.sum(), 3.0], [0.8, -0.5]])

        def births(self, trait, env):
            return jnp.array([[0.0, 3.0], [0.0, 0.0]])

        def initial(self, traits):
            return jd.Community(traits, jnp.ones((len(traits), 2)))

    def rates(n):
        young, old = n.T
        return np.column_stack([3 * old, 0.8 * young, (0.2 + (young + old) / 10) * young, 0.5 * old])

    theirs = gillespie(np.array([0.0, 1.0]), 4.0, rates, np.array([[1, 0], [-1, 1], [-1, 0], [0, -1]]), 10_000)
    runs = replicates(10_000, Stages(), jd.Community([0.0], [[0.0, 0.1]]), [0, 4], 10, bins=2)
    assert_alike(runs.counts[:, -1, 0], theirs)


@pytest.mark.slow
def test_the_mean_approaches_the_limit_which_agrees_with_scipy():
    traits, ts, start = np.linspace(0.4, 1.6, 7), [0, 3, 6], jd.Community([1.0], [0.5], [2.0])
    mutation = 0.3 * (landings(7, 1.25) - np.eye(7))

    def field(t, y):
        eaten = traits * y[-1] / (1 + traits * y[-1])
        growth = 2 * eaten - 0.5 - 0.5 * traits**2
        born = y[:-1] * (1 + np.maximum(growth, 0))
        return [*(growth * y[:-1] + born @ mutation), y[-1] * (1 - y[-1] / 4) - eaten @ y[:-1]]

    exact = solve_ivp(field, (0, 6), [0, 0, 0, 0.5, 0, 0, 0, 2], t_eval=ts, rtol=1e-11, atol=1e-13).y.T
    limit = jd.trait_distribution(Predator(), start, ts, 0.3, 0.25, 7)
    np.testing.assert_allclose(np.hstack([limit.densities, limit.others]), exact, rtol=1e-5)
    for size in (1e4, 1e6, 1e8):
        runs = replicates(100, Predator(), start, ts, size, 0.3, 0.25, 7)
        ends = np.hstack([runs.densities[:, -1], runs.others[:, -1]])
        assert_mean(ends, exact[-1])
        assert np.all(ends.std(axis=0) < 10 / size**0.5)


@pytest.mark.slow
def test_competition_branches_and_batches_change_nothing():
    ts, start = np.linspace(0, 4000, 101), jd.Community([0.2], [1.0])

    def run(key, ts=ts):
        return jd.individuals(Competition(), start, ts, key, 1e5, 0.01, 0.02, 101)

    alone = run((keys := jax.random.split(KEY, 2))[1])
    counts, traits = np.asarray(alone.counts[-20:]).sum(axis=0), np.asarray(alone.traits)
    for side in (traits < 0, traits > 0):
        assert abs(np.average(traits[side], weights=counts[side])) == pytest.approx(0.341, abs=0.01)
    np.testing.assert_array_equal(jax.vmap(lambda key: run(key, ts[:11]))(keys)[1].counts, run(keys[1], ts[:11]).counts)
    assert "callback" not in jax.jit(jax.vmap(run)).trace(keys).lower(lowering_platforms=("cuda",)).as_text()
    assert "mean trait" in repr(alone)


@pytest.mark.slow
def test_discrete_time_in_a_sweep():
    start, ts = jd.resident(Dispersal(), 0.2), [0, 10]
    limit = jd.trait_distribution(Dispersal(), start, ts, 0.1, 0.1, 11)

    def cell(model, key):
        return {"mean": jd.individuals(model, start, ts, key, 1e6, 0.1, 0.1, 11).mean[-1]}

    one, other = (jd.sweep(cell, Dispersal(), {"s": [0.8]}, replicates=40, key=KEY, batch_size=n) for n in (40, 8))
    np.testing.assert_allclose(one["mean"], other["mean"], rtol=1e-13)
    assert_mean(one["mean"].values.ravel(), limit.mean[-1])


@pytest.mark.slow
def test_survivors_of_a_generation_are_binomial_and_do_not_mutate():
    class Perennial(Linear):
        discrete = True

        def growth(self, trait, env):
            return self.b + 1 - self.d

    counts = replicates(4000, Perennial(0.4, 0.3), ONE, [0, 1], 50, 1.0, 1.2, 3).counts[:, -1]
    assert_mean(counts, 20 * landings(3, 1.2)[1] + [0, 35, 0])
    assert_mean((counts.sum(axis=1) - 55) ** 2, 20 + 50 * 0.21)


@pytest.mark.slow
def test_two_traits_mutate_with_their_variances_through_a_brief_season():
    class Brief(jd.EvolutionaryModel):
        trait_bounds = ((-1.0, -200.0), (1.0, 200.0))

        def growth(self, trait, env):
            return 0.0

        def births(self, trait, env):
            return jnp.where((env > 70) & (env < 70.1), 20.0, 0.0)

        def environment(self, t, community):
            return t

    arguments = Brief(), jd.Community([[0.0, 0.0]], [1.0]), [0, 100]
    options = {"mutation_rate": 0.5, "mutation_sd": (0.05, 15.0), "bins": (21, 25)}
    np.testing.assert_allclose(jd.trait_distribution(*arguments, **options).variance[-1], [0.0025, 225], rtol=1e-6)
    np.testing.assert_allclose(jd.individuals(*arguments, KEY, 1e8, **options).variance[-1], [0.0025, 225], rtol=2e-3)


@pytest.mark.slow
def test_derivatives_of_the_limit():
    def variance(x):
        start = jd.Community([0.2], x[3:])
        return jd.trait_distribution(Competition(x[0]), start, [0, 10], x[1], x[2], 21, rtol=1e-10).variance[-1]

    at = jnp.array([0.5, 0.1, 0.07, 0.3])
    # A shorter step would magnify the error of the solver beyond that of the difference.
    differences = [(variance(at + step) - variance(at - step)) / 6e-4 for step in 3e-4 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(variance)(at), differences, rtol=1e-4)


@pytest.mark.slow
def test_guilds_reach_the_singular_point_of_the_arms_race():
    class Counted(ArmsRace):
        def plant_births(self, defence, env):
            return 2.0

    start = {"plant": jd.Community([0.6], [1.0]), "grazer": jd.Community([0.45], [1.0])}
    options = {"mutation_rate": {"plant": 0.02, "grazer": 0.05}, "mutation_sd": 0.03, "bins": 101}
    limit = jd.trait_distribution(Counted(), start, [0, 20, 3000], **options)
    np.testing.assert_allclose([limit.mean["plant"][-1], limit.mean["grazer"][-1]], [0.76617, 0.29289], atol=0.01)
    np.testing.assert_allclose([limit.total["plant"][-1], limit.total["grazer"][-1]], [0.94033, 1.22988], atol=0.02)
    run = jd.individuals(Counted(), start, [0, 20], KEY, 1e10, **options)
    for guild in start:
        np.testing.assert_allclose(run.densities[guild], limit.densities[guild][:2], atol=2e-4)
    assert "grazer: mean trait" in repr(run) and run.final["plant"].densities.shape == (101,)


@pytest.mark.slow
def test_seasons_follow_the_clock_of_the_model():
    start, ts = jd.Community([12.0, 15.0, 18.0], [0.2, 0.2, 0.2]), np.linspace(100, 200, 11)
    run = jd.individuals(Seasonal(), start, ts, KEY, 1e11, bins=5)
    np.testing.assert_allclose(run.densities[:, 1:4], jd.simulate(Seasonal(), start, ts).ys.densities, atol=1e-4)


@pytest.mark.slow
def test_extinction_is_a_result_though_the_model_is_undefined_there():
    class Relative(jd.EvolutionaryModel):
        trait_bounds = (0.0, 1e-6)

        def growth(self, trait, env):
            return 1e5 * (jnp.log(trait / 1e-6) - env.traits @ env.densities / env.densities.sum())

    runs = replicates(500, Relative(), jd.Community([5e-7], [1e9]), [0, 0, 1e-5, 1e3], 1e-7, 0.01, 5e-8, 21)
    assert np.all(runs.status.ok & runs.extinct)
    assert_mean(runs.counts[:, :3].sum(axis=2), [100, 100, 50])
