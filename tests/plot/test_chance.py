"""The figures of individuals, replicates and lattice derivatives show the numbers of their results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdyn as jd


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def batch():
    """Three runs on 2×2 bins, of which one dies out and one fails."""
    counts = jnp.array([[[1, 2, 3, 4], [0, 0, 5, 5]], [[4, 0, 0, 0], [0, 0, 0, 0]], [[-1] * 4] * 2])
    traits, ts = (jnp.array([x] * 3) for x in ([[0.0, 5.0], [0.0, 6.0], [1.0, 5.0], [1.0, 6.0]], [0.0, 1.0]))
    status, size = jd.Status(jnp.array([0, 0, 4])), jnp.array([2.0, 2.0, np.nan])
    return jd.Individuals(ts, traits, None, status, ts[:, -1], jnp.ones(3, int), counts, size)


def test_a_distribution_sums_over_the_other_trait():
    ax = jd.plot.trait_distribution(batch()[0], axis=1, name="$x_")
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[4, 5], [6, 5]])
    for result, options, words in [(batch(), {}, "batch"), (batch()[2], {}, "nothing"), (batch()[0], {"axis": 2}, "2")]:
        with pytest.raises(ValueError, match=words):
            jd.plot.trait_distribution(result, **options)


def test_replicates_leave_out_failures_and_the_traits_of_the_dead():
    ax = jd.plot.replicates(batch())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3.5, 2.5])
    assert "1 more failed" in ax.get_legend().get_title().get_text()
    np.testing.assert_allclose(jd.plot.replicates(batch(), of="mean").lines[0].get_ydata(), [0.35, 1.0])


@pytest.mark.slow
def test_trajectories_and_a_derivative():
    class Decay(jd.Model):
        def vector_field(self, t, y):
            return -y

    runs = jax.vmap(lambda y0: jd.simulate(Decay(), y0, [0, 1]))(jnp.array([1.0, 2.0, 7.0]))
    np.testing.assert_allclose(jd.plot.replicates(runs).lines[0].get_ydata(), [2, 2 / np.e])
    value, error = jnp.array([0.0, 3.0]), jnp.array([0.0, 0.5])
    slope = jd.lattice.Derivative(value, error, error, jnp.arange(2), error[1], jd.Status(jnp.int32(0)), "p")
    assert jd.plot.lattice_derivative(slope).collections[0].get_paths()[0].vertices[:, 1].max() == 4
