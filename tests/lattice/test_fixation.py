import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxdyn as jd
from tests.helpers import assert_ready_for_gpu
from tests.lattice.examples import Coin, WrightFisher

KEY = jax.random.key(0)
RUNS = 6000  # more than one batch


def exact_fixation(s, generations, N=10):
    """For one habitat and one mutant, by the Markov chain."""
    i = np.arange(N + 1)
    chain = stats.binom.pmf(i, N, (i * (1 + s) / (N + i * s))[:, None])
    return np.linalg.matrix_power(chain, generations)[1, N]


@pytest.mark.parametrize(("s", "generations"), [(0.0, 300), (0.3, 300), (0.3, 8)])
def test_fixation_probability_matches_the_markov_chain(s, generations):
    found = jd.lattice.fixation_probability(WrightFisher(s), [[1]], generations, KEY, replicates=RUNS)
    test = stats.binomtest(int(found.fixed), RUNS, exact_fixation(s, generations))
    assert test.pvalue > 1e-3
    np.testing.assert_allclose(found.interval, test.proportion_ci(0.95), rtol=1e-8)
    assert found.probability == pytest.approx(np.mean(found.times <= generations))
    assert (found.fixed + found.lost == RUNS) == (generations == 300)
    assert "95% interval" in repr(found)


def test_under_jit_and_vmap():
    def probability(s):
        return jd.lattice.fixation_probability(WrightFisher(s), [[1]], 300, KEY, replicates=RUNS)

    batch = jax.jit(jax.vmap(probability))(jnp.array([0.3, -2.0]))
    np.testing.assert_array_equal(batch.times[0], probability(0.3).times)
    assert batch.status.name[1] == "invalid_parameters" and np.isnan(batch.interval[1]).all()
    assert_ready_for_gpu(probability, 0.3)


def test_fixation_time_follows_the_run_of_its_key():
    model = WrightFisher(2.0)
    totals = np.asarray(jd.lattice.run(model, [[3]], 50, KEY).observed)
    assert jd.lattice.fixation_time(model, [[3]], 50, KEY).generation == np.argmax(totals == 10) > 0
    half = jd.lattice.fixation_time(model, [[3]], 50, KEY, event=lambda model, state: state.sum() > model.N / 2)
    assert half.generation == np.argmax(totals > 5)
    assert jd.lattice.fixation_time(model, [[10]], 0, KEY).generation == 0
    lost = jd.lattice.fixation_time(model, [[0]], 50, KEY)
    assert lost.lost and not lost.fixed and repr(lost) == "Lost in generation 0"


@pytest.mark.parametrize(("slope", "probability"), [(20.0, 0.5), (-20.0, 0.5), (300.0, 0.5), (20.0, 0.9)])
def test_critical_value_finds_a_known_threshold(slope, probability):
    found = jd.lattice.critical_value(
        Coin(slope=slope), "x", (0, 1), [[0]], 1, KEY, replicates=200, probability=probability, confidence=0.99
    )
    assert found.interval[0] < 0.3 + special.logit(probability) / slope < found.interval[1]
    assert found.interval[0] < found.value < found.interval[1] < found.interval[0] + 1 / abs(slope)
    assert found.runs.sum() == 200 * 18
    assert repr(found).startswith("Critical x = ")


def test_critical_value_among_whole_numbers():
    found = jd.lattice.critical_value(Coin(centre=6.5), "x", (0, 20), [[0]], 1, KEY, replicates=200, integer=True)
    assert np.all(found.values % 1 == 0) and 6 <= found.interval[0] < 6.5 < found.interval[1] <= 7


def test_no_crossing_is_reported_with_the_counts():
    with pytest.raises(jd.SolverError, match=r"x from 2 \(200/200 fix\).*widen the range"):
        jd.lattice.critical_value(Coin(), "x", (2, 3), [[0]], 1, KEY, replicates=200)
    found = jd.lattice.threshold([0, 1, 2], [0, 1, 2], 20, throw=False)
    assert found.status == "no_crossing" and np.isnan(found.value) and list(found.fixed) == [0, 1, 2]


def test_a_hump_has_no_critical_value():
    assert jd.lattice.threshold([0, 1, 2, 3], [0, 30, 30, 0], 30, throw=False).status == "not_monotone"


def test_threshold_reproduces_the_beetle_data():
    """Bliss (1935). Dobson's logistic fit is -60.72 + 34.27 x, so half die at 1.7717."""
    dose = [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839]
    found = jd.lattice.threshold(dose, [6, 13, 18, 28, 52, 53, 61, 60], [59, 60, 62, 56, 63, 59, 62, 60])
    assert found.value == pytest.approx(1.7717, abs=0.001)
    assert np.diff(found.interval)[0] == pytest.approx(2 * 1.96 * 0.00386, rel=0.1)


def test_a_jump_gives_the_gap_and_few_runs_give_no_bound():
    found = jd.lattice.threshold([1, 2, 3, 4], [0, 0, 20, 20], 20)
    np.testing.assert_allclose([found.value, *found.interval], [2.5, 2, 3], atol=0.01)
    assert np.isinf(jd.lattice.threshold([1, 2], [1, 2], 3).interval).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "curve",
    [
        lambda x: special.expit(25 * (x - 0.43)),
        lambda x: 1 - 0.5 ** ((x / 0.43) ** 4),
        lambda x: 0.7 * special.expit(25 * (x - 0.43) + special.logit(5 / 7)),
    ],
)
def test_the_interval_covers_as_often_as_it_says(curve):
    x, rng = np.linspace(0, 1, 15), np.random.default_rng(0)
    counts = rng.binomial(32, curve(x), (100, 15))
    intervals = np.array([jd.lattice.threshold(x, fixed, 32).interval for fixed in counts])
    assert np.mean((intervals[:, 0] < 0.43) & (intervals[:, 1] > 0.43)) >= 0.89  # 0.95, less 2.7 standard errors


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "y"}, "no parameter 'y'"),
        ({"span": (1, 0)}, "lower first"),
        ({"span": (-20, 0)}, "x must be at least -10"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"model": Coin(), "name": "x", "span": (0, 1), "start": [[0]], "generations": 1, "key": KEY}
    with pytest.raises(ValueError, match=message):
        jd.lattice.critical_value(**arguments | change)


def test_a_curve_that_fits_badly_gives_way_to_the_values_either_side():
    """The shares level off, so no logistic curve suits three of them. Finer runs put the crossing near 0.08."""
    found = jd.lattice.threshold([0.04, 0.1166, 0.3397, 0.99], [0, 103, 585, 712], 1000, probability=0.01)
    assert 0.04 < found.interval[0] < 0.08 < found.interval[1] < 0.12
