import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism
from tests.helpers import assert_ready_for_gpu
from tests.models import literal_aposematism as literal

KEY = jax.random.key(0)
OPTIMISED = {"xla_backend_optimization_level": 3}
CLUMP = np.asarray(jd.lattice.clump(6, 3, 400))
FIG_6 = {"alpha_a": 0.38, "pred_gen": 5, "n_mig": 5, "mig_gen": 1}


@jax.jit(static_argnums=(2, 3), compiler_options=OPTIMISED)
def histories(model, start, generations, runs):
    """[generation, replicate, row, column]"""

    def history(key):
        return jd.lattice.run(model, start, generations, key, snapshot_every=1).snapshots

    return jax.vmap(history, out_axes=1)(jax.random.split(KEY, runs))


def assert_same_distribution(ours, theirs):
    """Of the total in the last generation, and of the spread between habitats."""
    for statistic in (np.sum, np.std):
        a, b = (statistic(np.asarray(history[-1]), axis=(1, 2)) for history in (ours, theirs))
        assert a.mean() == pytest.approx(b.mean(), abs=4 * np.sqrt(a.var() / a.size + b.var() / b.size))
        assert np.log(a.std() / b.std()) == pytest.approx(0, abs=4 * np.sqrt(1 / a.size + 1 / b.size))


@pytest.mark.slow
def test_figure_6b():
    """An independent implementation's minima over 1024 runs: 320.5 (0.6), 281.5 (0.7) and 241.9 (0.8)."""
    means = np.asarray(histories(Aposematism(**FIG_6), CLUMP, 100, 256)).mean(1)[:, [2, 1, 1], [2, 2, 1]]
    assert np.all(np.abs(means.min(0) - [320.5, 281.5, 241.9]) < 3 * np.sqrt(5) * np.array([0.6, 0.7, 0.8]))
    np.testing.assert_allclose(means[-1], 398, atol=2)


@pytest.mark.parametrize(
    "changes", [{}, {"pred_gen": 2, "presence": 0.5, "n_mig": 50, "mig_gen": 7, "mutation_rate": 0.01}]
)
def test_the_whole_model_is_the_literal_one(changes):
    ours = histories(Aposematism(**FIG_6 | changes), CLUMP, 100, 256)[:11]
    assert_same_distribution(ours, literal.run(np.random.default_rng(0), 200, CLUMP, 10, **FIG_6 | changes))


@pytest.mark.slow
@pytest.mark.parametrize("presence", [1, 0.5])
def test_shuffled_predators_are_the_literal_ones(presence):
    p = FIG_6 | {"predators": "shuffled", "presence": presence}
    ours = histories(Aposematism(**p), CLUMP, 10, 512)
    assert_same_distribution(ours, literal.run(np.random.default_rng(0), 200, CLUMP, 10, **p))


@pytest.mark.slow
def test_a_clump_under_shared_foraging_is_within_three_percent_of_the_sequential_order():
    p = FIG_6 | {"predators": "shared", "alpha_a": 0.55}
    ours = np.asarray(histories(Aposematism(**p), CLUMP, 30, 2000)).sum((2, 3)).mean(1)
    theirs = literal.run(np.random.default_rng(0), 500, CLUMP, 30, **p).sum((2, 3)).mean(1)
    np.testing.assert_allclose(ours, theirs, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha_a", "per_million"), [(0.04, 43_660), (0.17, 84_840)])
def test_plateaus(alpha_a, per_million):
    """The references are an independent implementation's, on 50 by 50 habitats."""
    counts = histories(Aposematism(alpha_a=alpha_a), np.full((50, 50), per_million // 2500), 700, 1)
    assert np.mean(counts[300:]) * 2500 == pytest.approx(per_million, rel=0.02)


def small_run(model, start=CLUMP, generations=20, key=KEY):
    return jd.lattice.run(model, start, generations, key)


def test_a_key_gives_the_same_run_alone_in_a_batch_and_continued():
    model = Aposematism(**FIG_6 | {"mig_gen": 15})
    alone = small_run(model)
    np.testing.assert_array_equal(
        small_run(model, small_run(model, generations=8).final, 12).final.n_a, alone.final.n_a
    )
    batch = jax.jit(jax.vmap(lambda c_a, T, key: small_run(model.replace(c_a=c_a, T=T), key=key)))(
        jnp.array([0.5, 0.02, 1.5, 0.02]),
        jnp.array([300, 100, 100, jnp.inf]),
        jnp.stack([jax.random.key(5), *[KEY] * 3]),
    )
    for got, wanted in zip(jax.tree.leaves(batch[1]), jax.tree.leaves(alone), strict=True):
        np.testing.assert_array_equal(got, wanted)
    assert list(batch.status.name) == ["ok", "ok", "invalid_parameters", "invalid_parameters"]
    assert np.isnan(batch.observed[2:]).all()


@pytest.mark.slow
def test_wide_vectors_and_batches_change_no_bit_of_optimised_runs():
    model, start = Aposematism(pred_gen=5, alpha_a=0.1), np.full((50, 50), 170)
    keys = jax.random.split(KEY, 3)
    wide = jax.jit(
        lambda key: small_run(model, start, 300, key), compiler_options=OPTIMISED | {"xla_cpu_prefer_vector_width": 512}
    )
    batch = jax.jit(jax.vmap(lambda key: small_run(model, start, 300, key)), compiler_options=OPTIMISED)(keys)
    np.testing.assert_array_equal(batch.observed, [wide(key).observed for key in keys])


@pytest.mark.slow
@given(st.integers(1, 500), st.floats(0, 1), st.integers(1, 6), st.integers(0, 99))
def test_prey_are_conserved(N, migration, pred_gen, seed):
    model = Aposematism(N=N, n_mig=int(migration * N / 8), pred_gen=pred_gen, mutation_rate=0, mig_gen=1, T=10)
    for count in (0, N):  # with one morph, every place that a prey leaves must be filled by another
        assert np.all(small_run(model, np.full((6, 6), count), 3).observed == 36 * count)
    state = small_run(model, np.random.default_rng(seed).integers(N + 1, size=(6, 6)), 3).final
    assert np.sum(state.emigrants) == np.sum(state.immigrants)
    stayed = np.asarray(state.n_a) - state.immigrants
    assert 0 <= stayed.min() <= stayed.max() <= N - 8 * model.n_mig
    assert np.max(state.immigrants) <= 8 * model.n_mig and np.max(state.predators.age) < pred_gen


def test_a_habitat_that_is_emptied_is_counted_and_refilled():
    hungry = Aposematism(N=8, n_mig=0, c_a=1, c_c=1, alpha_a=0, alpha_c=0, dc_pool=np.zeros(13), mutation_rate=0)
    final = small_run(hungry, CLUMP // 50, 3).final
    assert np.all(final.emptied == 3) and np.all(final.n_a == CLUMP // 50)


@pytest.mark.slow
def test_a_single_habitat_fixes_as_often_as_the_reference():
    """An independent implementation: 61 of 200 runs at 0.15, and none at 0.04."""

    @jax.jit(compiler_options=OPTIMISED)
    def fixation(alpha_a):
        return jd.lattice.fixation_probability(Aposematism(alpha_a=alpha_a, n_mig=0), [[0]], 2000, KEY, replicates=400)

    assert fixation(0.15).probability == pytest.approx(61 / 200, abs=3 * 0.04)
    assert fixation(0.04).probability < 0.015


@pytest.mark.parametrize("predators", ["resident", "shared", "shuffled"])
def test_batched_runs_are_ready_for_a_gpu(predators):
    def run(alpha_a, key):
        return small_run(Aposematism(alpha_a=alpha_a, predators=predators), key=key)

    grid = jax.vmap(jax.vmap(run, in_axes=(None, 0)), in_axes=(0, None))
    with jax.enable_x64(predators != "shuffled"):
        assert_ready_for_gpu(grid, jnp.array([0.1, 0.2]), jax.random.split(KEY, 3))


@pytest.mark.slow
def test_memory_is_what_is_recorded_and_64_full_runs_need_little():
    def memory(generations):
        runs = jax.jit(jax.vmap(lambda key: small_run(Aposematism(pred_gen=5), np.zeros((50, 50)), generations, key)))
        use = runs.lower(jax.random.split(KEY, 64)).compile().memory_analysis()
        return use.temp_size_in_bytes + use.output_size_in_bytes

    full = memory(2000)
    assert full < 200e6
    assert memory(20_000) - full < 4 * 64 * 18_000 * 8


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_mig": 51}, r"8 \* n_mig must be at most N"),
        ({"c_a": 1.1}, "c_a must be at most 1"),
        ({"presence": 2}, "presence must be at most 1"),
        ({"mutation_rate": 2}, "mutation_rate must be at most 1"),
        ({"T": 2001}, "T must be at most 2000"),
        ({"N": 2**31}, "N must be at most"),
        ({"N": 400.5}, "N must be a whole number"),
        ({"pred_gen": 0}, "pred_gen must be at least 1"),
        ({"pred_gen": 10**6, "T": 1000}, "32 bits"),
        ({"dc_pool": [3, 2**31]}, "dc_pool must be at most"),
        ({"dc_pool": []}, "at least one"),
        ({"predators": "shuffle"}, "Did you mean 'shuffled'"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        Aposematism(**parameters)


@pytest.mark.parametrize("count", [-1, 401, 2**32 + 5, 0.5, np.nan])
def test_counts_outside_0_to_N_are_refused(count):
    with pytest.raises(ValueError, match="whole numbers from 0 to N"):
        small_run(Aposematism(), np.where(CLUMP, count, 0))
