import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxdyn.models import _foraging
from jaxdyn.models.aposematism import Aposematism
from tests.models import literal_aposematism as literal

KEY = jax.random.key(0)
OPTIMISED = {"xla_backend_optimization_level": 3}
SEASONS = 60_000


@jax.jit(compiler_options=OPTIMISED)
def seasons(model, n_a, L_a, L_c, key):
    for_predators, for_season = jax.random.split(key)
    before = model.new_predators(for_predators, (1, SEASONS))
    before = eqx.tree_at(lambda p: (p.L_a, p.L_c), before, (before.L_a + L_a, before.L_c + L_c))
    return before, model.season(n_a, before, for_season)


def tally(n_a, wary, L_a, L_c, key=KEY, **parameters):
    model = Aposematism(dc_pool=np.resize(wary, 13), n_mig=0, **parameters)
    before, after = jax.device_get(seasons(model, n_a, L_a, L_c, key))
    kills = n_a - after.n_a[0], int(model.N) - n_a - after.n_c[0]
    np.testing.assert_array_equal(kills, [after.predators.L_a[0] - L_a, after.predators.L_c[0] - L_c])
    return *kills, after.detections[0], (before.wary - after.predators.wary)[0]


# From 300,000 seasons of an independent implementation: the mean and variance of aposematic kills, then of cryptic
# kills, then the mean detections.
@pytest.mark.parametrize(
    ("n_a", "wary", "L_a", "L_c", "alpha_a", "expected"),
    [
        (0, 0, 0, 0, 0.04, (0, 0, 41.241, 6.716, 103.7)),
        (20, literal.POOL, 0, 0, 0.04, (2.141, 7.561, 39.481, 6.965, 105.3)),
        (20, 0, 0, 0, 0.17, (5.545, 1.911, 39.257, 6.787, 102.8)),
        (200, 10, 0, 0, 0.38, (9.121, 1.271, 24.131, 7.107, 124.0)),
        (200, 125, 0, 0, 0.38, (0, 0, 24.644, 7.222, 131.1)),
        (200, 0, 8, 60, 0.38, (2.780, 1.164, 4.035, 3.207, 144.9)),
        (400, 0, 0, 0, 0.18, (18.573, 2.475, 0, 0, 144.5)),
    ],
)
def test_reference_seasons(n_a, wary, L_a, L_c, alpha_a, expected):
    kills_a, kills_c, detections, _ = tally(n_a, wary, L_a, L_c, alpha_a=alpha_a)
    error = 4 * np.sqrt(1 / SEASONS + 1 / 300_000)
    for kills, mean, variance in ((kills_a, *expected[:2]), (kills_c, *expected[2:4])):
        assert kills.mean() == pytest.approx(mean, abs=error * kills.std() + 5e-4)
        assert kills.var() == pytest.approx(variance, abs=error * ((kills - mean) ** 2).std() + 5e-4)
    assert detections.mean() == pytest.approx(expected[4], abs=error * detections.std() + 0.05)


@pytest.mark.parametrize(
    ("n_a", "wary", "runs", "parameters"),
    [
        (150, 20, 2000, {}),
        (15, 2, 20_000, {"N": 30, "T": 12, "c_a": 0.1, "c_c": 0.06}),
        (15, 2, 20_000, {"N": 30, "T": 12, "c_a": 0.3, "c_c": 0.9}),
        (2, 1, 20_000, {"N": 4, "T": 3, "c_a": 0.1, "c_c": 0.1}),  # the clock often reaches T exactly
        (2, 1, 20_000, {"N": 3, "T": 6, "c_a": 1, "c_c": 0.5}),  # often no prey is left
        (3, 0, 20_000, {"N": 10, "T": 20, "c_a": 0.05, "c_c": 0}),  # often none is left that can be seen
    ],
)
def test_the_season_is_the_literal_encounter_loop(n_a, wary, runs, parameters):
    p = literal.DEFAULTS | {"alpha_a": 0.3} | parameters
    state = [np.full(runs, value) for value in (n_a, p["N"] - n_a, wary, 1, 2)]
    detections = literal.bout(np.random.default_rng(0), p, *state, p["T"])
    theirs = (state[3] - 1, state[4] - 2, detections, wary - state[2])
    ours = tally(n_a, wary, 1, 2, **p)
    joint = [100 * outcome[0] + outcome[1] for outcome in (ours, theirs)]
    for samples in (*zip(ours, theirs, strict=True), joint):
        counts = np.array([np.bincount(sample, minlength=10_000) for sample in samples])
        common = counts.sum(0) * runs / SEASONS >= 10
        table = np.column_stack([counts[:, common], counts[:, ~common].sum(1)])
        assert stats.chi2_contingency(table[:, table.any(0)]).pvalue > 1e-3


def test_seasons_are_independent_across_habitats_and_keys():
    first, second = (tally(200, 0, 0, 0, jax.random.key(seed))[1] for seed in (0, 1))
    for other in (second, np.roll(second, 1), np.roll(first, 1), np.roll(first, 32), np.roll(first, 50)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / np.sqrt(SEASONS)


@jax.jit
def one_season(model, n_a):
    return model.season(n_a, model.new_predators(KEY, (2, 3)), KEY)


def test_the_longest_season_is_not_cut_short_and_wraps_no_counter():
    """Every encounter is a detection, so the counts follow from the clock alone."""
    longest = Aposematism(T=2000, N=10**6, c_a=1, c_c=1, alpha_a=0, alpha_c=0, dc_pool=10**7)
    rejections = one_season(longest, 10**6)
    assert np.all(rejections.detections == 4000) and np.all(rejections.predators.wary == 10**7 - 4000)
    assert np.all(one_season(longest, 0).n_c == 10**6 - 2000)


@given(st.integers(1, 500), st.floats(0, 1), st.floats(0, 1), st.floats(0, 1), st.floats(0, 150), st.integers(0, 50))
def test_every_prey_survives_or_is_a_kill(N, share, c_a, c_c, T, wary):
    n_a = round(share * N)
    season = jax.device_get(one_season(Aposematism(N=N, n_mig=0, c_a=c_a, c_c=c_c, T=T, dc_pool=wary), n_a))
    p = season.predators
    assert np.all(season.n_a + p.L_a == n_a) and np.all(season.n_c + p.L_c == N - n_a)
    assert min(season.n_a.min(), season.n_c.min(), p.wary.min()) >= 0
    assert np.all((p.L_a == 0) | (p.wary == 0))
    assert np.all(p.L_a + p.L_c + wary - p.wary <= season.detections)
    assert np.all(season.detections + p.L_a + p.L_c <= 2 * T + 2)


def test_the_short_logarithm_and_series_are_accurate():
    u = ((np.arange(0, 2**23, 31) + 0.5) / 2**23).astype(np.float32)
    np.testing.assert_allclose(jax.jit(_foraging._log)(u), np.log(u.astype(float)), rtol=6e-7)
    for p in np.float32([1e-4, 0.02, _foraging._LOW_DETECTION]):
        exact = np.log(u.astype(float)) / np.log1p(-float(p))
        found = jax.jit(_foraging._failures_by_series)(u, 1 / p, p)
        assert np.all((np.floor(exact * (1 - 1e-6)) <= found) & (found <= np.floor(exact * (1 + 1e-6))))


@pytest.mark.slow
def test_shared_foraging_is_within_three_percent_of_the_sequential_order():
    """Over five seasons of the same predators, on prey that differ from habitat to habitat."""
    runs, model = 600, Aposematism(alpha_a=0.38, predators="shared")
    start = np.linspace(0, 400, 16).astype(int).reshape(4, 4)

    def lifetime(key):
        def season(predators, key):
            after = model.season(start, predators, key)
            return after.predators, jnp.stack([(start - after.n_a).sum(), (400 - start - after.n_c).sum()])

        return jax.lax.scan(season, model.new_predators(key, (4, 4)), jax.random.split(key, 5))[1]

    ours = np.mean(jax.jit(jax.vmap(lifetime), compiler_options=OPTIMISED)(jax.random.split(KEY, 4 * runs)), axis=0)
    rng, theirs = np.random.default_rng(0), []
    memory = np.stack([rng.choice(literal.POOL, (runs, 4, 4)), *np.zeros((2, runs, 4, 4), int)])
    for _ in range(5):
        n_a = np.tile(start, (runs, 1, 1))
        n_c = 400 - n_a
        literal.shared_season(rng, literal.DEFAULTS | {"alpha_a": 0.38}, n_a, n_c, memory)
        theirs.append([(start - n_a).sum() / runs, (400 - start - n_c).sum() / runs])
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
