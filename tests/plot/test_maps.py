import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_hex

import jaxdyn as jd

LABELS = ("low", "_middle", "$high$")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def grid(values, x=(1.0, 10.0, 100.0), **attrs):
    return xr.DataArray(np.array(values), {"x": list(x), "m": [0.1, 0.2]}, ("x", "m"), "outcome", attrs)


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return to_hex(pixels[len(pixels) - int(row), int(column)] / 255)


def legend_of(ax):
    legend = ax.get_legend()
    return {t.get_text(): to_hex(p.get_facecolor()) for t, p in zip(legend.texts, legend.get_patches(), strict=True)}


def test_cells_have_the_colours_of_the_legend_in_every_panel():
    ax = jd.plot.outcome_map(grid([[0, 1], [2, 2], [-(2**31), 0]]), LABELS)
    legend = legend_of(ax)
    assert list(legend) == ["low", " _middle", r"\$high\$", "no result"] and len(set(legend.values())) == 4
    assert [colour_at(ax, *at) for at in [(1, 0.1), (1, 0.2), (10, 0.1), (100, 0.1)]] == list(legend.values())
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale(), ax.get_yscale()) == ("x", "m", "log", "linear")
    other = jd.plot.outcome_map(grid([[2, 2]] * 3, x=(3.0, 2.0, 1.0)), LABELS)
    assert legend_of(other) == {r"\$high\$": legend[r"\$high\$"]} and other.get_xscale() == "linear"
    assert colour_at(other, 2, 0.1) == legend[r"\$high\$"]


def test_swept_kinds_bring_their_labels():
    ax = jd.plot.outcome_map(grid([["b", ""], ["b", "b"], ["b", "b"]], labels=["a", "b"]), legend="all")
    assert list(legend_of(ax)) == ["a", "b", "no result"] and colour_at(ax, 1, 0.1) == legend_of(ax)["b"]


def test_a_value_map_leaves_failed_cells_out_of_its_scale():
    ax = jd.plot.value_map(grid([[1, 2], [3, 4], [5, -128]], fill_value=-128))
    assert ax.collections[0].get_clim() == (1, 5) and colour_at(ax, 100, 0.2) == "#bbbbbb"
    assert ax.figure.axes[1].get_ylabel() == "outcome"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (grid([[3, 0]] * 3), "not among the 3 labels"),
        (grid([[0.5, 0]] * 3), "not among the 3 labels"),
        (grid([[0, 0]] * 3)[0], "two dimensions"),
        (grid([[0, 0]] * 3).to_dataset(), "one variable"),
    ],
)
def test_mistakes_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        jd.plot.outcome_map(data, LABELS)
