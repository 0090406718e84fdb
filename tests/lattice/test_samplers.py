import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxdyn import lattice
from jaxdyn.lattice._streams import streams

KEY = jax.random.key(0)
DRAWS = 40_000


def fits(draws, distribution):
    """The p-value of a chi-squared test, with the tails pooled."""
    edges = np.unique(distribution.ppf(np.linspace(0.002, 0.998, 60)))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * draws.size
    observed = np.bincount(np.searchsorted(edges, np.ravel(draws)), minlength=len(expected))
    assert not observed[expected == 0].any()
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (10, 0.5), (24, 0.07), (25, 0.9), (33, 0.25), (320, 1 / 3), (400, 0.002), (3000, 0.999)]
)
def test_binomial_has_the_binomial_distribution(n, p):
    assert fits(np.asarray(lattice.binomial(KEY, n, p, (DRAWS,))), stats.binom(n, p)) > 1e-3


def test_binomial_at_its_largest_count():
    draws = np.asarray(lattice.binomial(KEY, 2**20, 0.3, (300,)))
    assert stats.kstest(draws, stats.binom(2**20, 0.3).cdf).pvalue > 1e-3


@given(st.lists(st.integers(0, 700), min_size=4, max_size=4), st.floats(0, 1))
def test_a_draw_does_not_depend_on_the_other_habitats(counts, p):
    draws = lattice.binomial(KEY, np.array(counts), np.array([p, 0.0, 1.0, 0.5]))
    alone = lattice.binomial(KEY, np.array([counts[0], 0, 0, 0]), np.full(4, p))
    assert 0 <= draws[0] == alone[0] <= counts[0]
    assert (draws[1], draws[2]) == (0, counts[2])


@pytest.mark.parametrize(
    ("n", "p"), [(-1, 0.5), (2.5, 0.5), (2**20 + 1, 0.5), (2**32 + 3, 0.5), (3, 1.01), (3, np.nan)]
)
def test_binomial_refuses_bad_arguments(n, p):
    with pytest.raises(ValueError, match="whole number|between 0 and 1"):
        lattice.binomial(KEY, n, p)
    assert jax.jit(lattice.binomial)(KEY, float(n), p) == -1


def test_scatter_is_uniform_and_loses_nobody():
    landed = np.asarray(lattice.scatter(KEY, 30_001, (17, 31)))
    assert landed.sum() == 30_001
    assert 1e-3 < stats.chisquare(landed.ravel()).pvalue < 1 - 1e-3
    assert not lattice.scatter(KEY, 0, (17, 31)).any()
    with pytest.raises(ValueError, match="whole number"):
        lattice.scatter(KEY, 2**31, (17, 31))


def test_choice_and_uniform():
    _, counts = np.unique(lattice.choice(KEY, jnp.array([5, 7, 7, 11]), (DRAWS,)), return_counts=True)
    assert stats.chisquare(counts, np.array([1, 2, 1]) * DRAWS / 4).pvalue > 1e-3
    assert stats.kstest(np.asarray(lattice.uniform(KEY, (DRAWS,))), "uniform").pvalue > 1e-3


@pytest.fixture(scope="module", params=["consecutive seeds", "split"])
def numbers(request):
    """[key, step, habitat]"""
    keys = jax.random.split(KEY, 64) if request.param == "split" else jax.vmap(jax.random.key)(jnp.arange(64))
    table = jax.vmap(lambda key: jax.vmap(lambda step: streams(key, 128).skip(step).bits())(jnp.arange(320)))
    return np.asarray(jax.jit(table)(keys))


@pytest.mark.parametrize(
    "lag", [(1, 0, 0), (0, 1, 0), (0, 2, 0), (0, 24, 0), (0, 0, 1), (0, 0, 50), (0, 1, -1), (1, 0, -1)]
)
def test_pairs_across_keys_steps_and_habitats_are_independent(numbers, lag):
    other = np.roll(numbers, lag, axis=(0, 1, 2))
    for drop in (26, 13, 0):  # the high, middle and low bits
        cells = (numbers >> drop & 63) * 64 + (other >> drop & 63)
        assert 1e-4 < stats.chisquare(np.bincount(cells.ravel(), minlength=4096)).pvalue < 1 - 1e-4


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_no_two_keys_steps_or_habitats_are_correlated(numbers, axis):
    rows = np.moveaxis(numbers, axis, 0).reshape(numbers.shape[axis], -1)
    scores = np.corrcoef(rows)[np.triu_indices(len(rows), 1)] * np.sqrt(rows.shape[1])
    assert np.abs(scores).max() < 5.5
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    sums = (numbers / 2**32 - 0.5).sum(axis).ravel() * np.sqrt(12 / len(rows))
    assert abs(sums.var() - 1) < 4 * np.sqrt(2 / sums.size)


def test_streams_do_not_overlap(numbers):
    pairs = numbers[:, :-1].astype(np.uint64) << 32 | numbers[:, 1:]
    assert np.all(np.diff(np.sort(pairs.ravel())) > 0)
