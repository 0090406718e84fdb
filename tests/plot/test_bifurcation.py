import numpy as np
import pytest
from matplotlib import pyplot

import jaxdyn as jd


class Cusp(jd.Model):
    p: float = 0.0
    state_names = ("$x",)

    def vector_field(self, t, y):
        return self.p + 3 * y - y**3


@pytest.fixture(scope="module")
def branch():
    yield jd.continuation(Cusp(), "p", (-4, 4), [2.0])
    pyplot.close("all")


def test_stable_stretches_are_solid_and_meet_the_dashed_one_at_the_folds(branch):
    ax = jd.plot.bifurcation_diagram(branch, "$x")
    lower, middle, upper, *folds = ax.lines
    assert [line.get_linestyle() for line in (lower, middle, upper)] == ["-", "--", "-"]
    for points in ([lower.get_xydata()[-1], upper.get_xydata()[0]], middle.get_xydata()[[0, -1]]):
        np.testing.assert_allclose(points, [[2, -1], [-2, 1]])
    np.testing.assert_allclose([fold.get_xydata()[0] for fold in folds], [[2, -1], [-2, 1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", r"\$x")


def test_a_function_of_the_state_on_given_axes(branch):
    ax = pyplot.subplots()[1]
    assert jd.plot.bifurcation_diagram([branch, branch], lambda y: 2 * y[0], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[3].get_ydata(), -2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["stable", "unstable", "fold"]


@pytest.mark.parametrize(("state", "message"), [("x", "Did you mean"), (1, "there are 1"), (np.sin, "one number")])
def test_a_bad_state_is_named(branch, state, message):
    with pytest.raises(ValueError, match=message):
        jd.plot.bifurcation_diagram(branch, state)
