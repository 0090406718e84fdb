import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdyn as jd

KEY = jax.random.key(0)
START = np.arange(12.0).reshape(2, 2, 3)


class Drift(jd.lattice.Model):
    speed: float = jd.parameter(1.0, at_least=0)

    def step(self, generation, state, key):
        return state + self.speed


@pytest.fixture(scope="module")
def runs():
    yield jax.jit(jax.vmap(lambda speed: jd.lattice.run(Drift(speed), START, 6, KEY, snapshot_every=2)))(
        jnp.array([1.0, 2.0, 6.0, -1.0])
    )
    pyplot.close("all")


def test_abundance_draws_the_median_and_the_band_of_the_runs_that_succeeded(runs):
    ax = jd.plot.abundance(runs, band=1, label="$x$")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), 15 + 12 * np.arange(7))
    vertices = ax.collections[0].get_paths()[0].vertices
    assert set(vertices[vertices[:, 0] == 6, 1]) == {15 + 36, 15 + 216}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$x\$ [0]", r"\$x\$ [1]"]
    assert "3 runs (1 more failed)" in ax.get_legend().get_title().get_text()


def test_abundance_takes_one_run_or_an_array(runs):
    ax = jd.plot.abundance(runs[0])
    assert jd.plot.abundance([[1, 2], [3, 6], [np.nan, np.nan]], ax) is ax
    np.testing.assert_array_equal(ax.lines[2].get_xydata(), [[0, 2], [1, 4]])
    assert len(ax.collections) == 1


def test_snapshots_show_the_chosen_generations_on_one_scale(runs):
    *panels, _ = jd.plot.snapshots(runs[0], generations=[0, 4], layer=1).child_axes
    assert [panel.get_title() for panel in panels] == ["generation 0", "generation 4"]
    np.testing.assert_array_equal(panels[1].images[0].get_array(), START[1] + 4)
    assert panels[0].images[0].get_clim() == panels[1].images[0].get_clim() == (0, 17)


def test_a_film_as_a_page(runs, tmp_path):
    jd.plot.lattice_animation(runs[0], tmp_path / "film.html", layer=0)
    assert (tmp_path / "film.html").read_text().count("data:image/png") == 4


def test_what_cannot_be_drawn(runs):
    for arguments, message in [
        ({"result": runs}, "pick one"),
        ({"result": runs[3]}, "nothing to draw"),
        ({"result": runs[0]}, "choose a layer"),
        ({"result": runs[0], "layer": 2}, "no layer 2"),
        ({"result": runs[0], "layer": 0, "generations": [3]}, "with a snapshot: 0, 2, 4, 6"),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.plot.snapshots(**arguments)
