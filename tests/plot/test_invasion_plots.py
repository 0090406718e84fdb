import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

import jaxdyn as jd
from tests.evolution.examples import Competition, SoftSelection


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_pip_shades_where_the_mutant_invades():
    ax = jd.plot.pip(SoftSelection(d=1.0))
    assert labels(ax) == ["mutant invades", "mutant fails", "CSS"]
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    for resident, mutant in [(-2, -1), (-2, -2.6), (2, 1), (2, 2.6), (0.1, 2), (-0.1, -2)]:
        x, y = ax.transData.transform((resident, mutant)).astype(int)
        invades = SoftSelection(d=1.0).fitness(mutant, resident) > 0
        np.testing.assert_allclose(pixels[y, x], to_rgb("#56B4E9" if invades else "white"), atol=0.01)


def test_residents_that_die_out_are_marked():
    assert "resident dies out" in labels(jd.plot.pip(jd.pip(Competition(optimum=0.5), n=21)))


def test_the_gradient_and_the_landscape_show_the_closed_forms():
    x, gradient = jd.plot.selection_gradient(SoftSelection()).lines[1].get_data()
    np.testing.assert_allclose(gradient, -x, atol=1e-12)
    ax = jd.plot.fitness_landscape(Competition(), 0.0)
    y, fitness = ax.lines[1].get_data()
    np.testing.assert_allclose(fitness, 1 - y**2 - np.exp(-2 * y**2), atol=1e-12)
    assert (ax.get_xlabel(), labels(ax)) == ("mutant trait", ["among 0"])
