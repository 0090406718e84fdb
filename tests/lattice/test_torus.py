import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jaxdyn import lattice

KEY = jax.random.key(0)
FIELD = np.arange(12).reshape(3, 4)


@pytest.mark.parametrize("neighbourhood", [lattice.MOORE, lattice.VON_NEUMANN, ((0, 2), (1, -1))])
def test_neighbours_and_arrivals_match_index_arithmetic(neighbourhood):
    groups = np.random.default_rng(0).integers(100, size=(len(neighbourhood), 3, 4))
    seen, received = np.zeros_like(groups), np.zeros_like(FIELD)
    for k, (down, across) in enumerate(neighbourhood):
        for i, j in np.ndindex(3, 4):
            seen[k, i, j] = FIELD[(i + down) % 3, (j + across) % 4]
            received[(i + down) % 3, (j + across) % 4] += groups[k, i, j]
    np.testing.assert_array_equal(lattice.neighbours(FIELD, neighbourhood), seen)
    np.testing.assert_array_equal(lattice.arrivals(groups, neighbourhood), received)


migrate = jax.jit(lattice.migrate)


@given(arrays(np.int64, (4, 5), elements=st.integers(0, 1000)), st.floats(0, 1), st.integers(0, 99))
def test_migration_conserves_individuals(counts, probability, seed):
    after = np.asarray(migrate(jax.random.key(seed), counts, probability))
    assert after.sum() == counts.sum()
    assert after.min() >= 0


def test_migrants_spread_evenly_over_the_neighbours():
    counts, expected = np.zeros((4, 5), int), np.zeros((4, 5))
    counts[0, 0] = 100_000
    expected[np.ix_([-1, 0, 1], [-1, 0, 1])] = 5000
    expected[0, 0] = 60_000
    after = np.asarray(migrate(KEY, counts, 0.4))
    assert stats.chisquare(after[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_shuffle_moves_fields_together_and_uniformly():
    shuffled = jax.jit(jax.vmap(lambda key: lattice.shuffle(key, (FIELD, -FIELD))))(jax.random.split(KEY, 1200))
    first, second = (np.asarray(field).reshape(1200, 12) for field in shuffled)
    np.testing.assert_array_equal(first, -second)
    assert np.all(np.sort(first) == np.arange(12))
    assert stats.chisquare(np.bincount(first[:, 0])).pvalue > 1e-3


def test_clump():
    np.testing.assert_array_equal(np.argwhere(lattice.clump(6, 2, 400) == 400), [[2, 2], [2, 3], [3, 2], [3, 3]])
    assert lattice.clump((6, 9), 3).sum() == 9
    with pytest.raises(ValueError, match="from 0 to 6"):
        lattice.clump(6, 7)
