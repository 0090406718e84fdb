import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.models.species_range import RangeState, SpeciesRange
from tests.helpers import central_difference

pytestmark = pytest.mark.filterwarnings("error::jaxdyn.GridWarning")

GRID = jd.Grid(-60, 60, cells=600)


def bump(grid, height=0.1, width=1.0):
    return np.log(height) - np.asarray(grid.x) ** 2 / (2 * width**2)


def alone(grid, end, **parameters):
    return jd.simulate(SpeciesRange(grid, **parameters), RangeState(bump(grid), 0), np.linspace(0, end, 5))


def collapse(grid):
    start = alone(grid, 80).final._replace(log_predator=bump(grid, 0.01))
    return jd.simulate(SpeciesRange(grid), start, [80, 104, 212, 536, 1098])


@pytest.mark.slow
def test_the_collapse_of_fig_a4():
    result = collapse(GRID)
    assert result.ys.log_prey[-1].min() < -500
    assert result.steps < 900  # ln N crosses 0 all over the range, which must not be taken for a density doing so
    assert GRID.front(result.ys.prey[3]) == pytest.approx(22.339 + 0.404, abs=0.005)
    assert GRID.total(result.final.prey) == pytest.approx(2.240, abs=0.001)
    ax = jd.plot.profiles(result, times=1098)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["prey", "predator"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), result.final.predator)


def test_second_order_convergence_to_a_limited_range():
    def summary(grid):
        prey = alone(grid, 400, B=1.2, theta=1).final.prey
        return np.array([grid.total(prey), grid.width(prey)])

    exact = np.array([1.85513, 1.39124])
    coarse, fine = summary(GRID), summary(jd.Grid(-30, 30, cells=600))
    np.testing.assert_allclose((coarse - exact) / (fine - exact), 4, rtol=0.05)
    np.testing.assert_allclose((4 * fine - coarse) / 3, exact, atol=2e-5)


@pytest.mark.slow
def test_fig_a4_converges_at_second_order():
    def summary(cells):
        grid = jd.Grid(-60, 60, cells)
        ys = collapse(grid).ys
        last = [grid.width(ys.prey[-1]), grid.width(ys.predator[-1]), grid.front(ys.predator[-1])]
        return np.array([*grid.front(ys.prey), *grid.total(ys.prey), *grid.total(ys.predator), *last])

    fronts, prey = [24.421, 30.388, 39.012, 22.339, 5.538], [43.128, 45.078, 27.16, 6.523, 2.2403]
    predator, last = [0.02507, 30.028, 75.433, 43.529, 7.4362], [2.05075, 4.80657, 15.565]
    coarse, fine = summary(1200), summary(2400)
    np.testing.assert_allclose([coarse[3] - 22.339, fine[3] - 22.339], [0.101, 0.025], atol=0.002)
    np.testing.assert_allclose((4 * fine - coarse) / 3, [*fronts, *prey, *predator, *last], rtol=3e-4)


def test_the_gaussian_solution_without_density_dependence():
    A, B = 0.4, 0.6
    C = (B - A / 2**0.5) / 2**0.5
    result = alone(GRID, 200, A=A, B=B, theta=None)
    log_peak = result.ys.log_prey.max(axis=1)
    assert (log_peak[-1] - log_peak[-2]) / 50 == pytest.approx(1 - C, rel=1e-3)
    assert GRID.width(result.final.log_prey, log=True) == pytest.approx(C**-0.5, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("B", "theta", "half", "end", "speed"),
    [(0, 1, 260, 100, 1.983), (0.2, 1, 220, 100, 1.654), (0.5, 1, 100, 100, 0.701), (0.83, 8, 60, 150, 0.2487)],
)
def test_invasion_speeds(B, theta, half, end, speed):
    grid = jd.Grid(-half, half, cells=20 * half)
    result = alone(grid, end, B=B, theta=theta)
    assert grid.speed(result.ts, result.ys.prey) == pytest.approx(speed, abs=1e-3)


def test_a_first_step_that_overflows_in_every_cell_is_tried_again():
    result = alone(jd.Grid(-260, 260, cells=2600), 100, B=0, theta=1)
    assert float(result.final.prey.max()) == pytest.approx(1)


@pytest.mark.slow
def test_a_predator_releases_a_limited_range():
    grid = jd.Grid(-100, 100, cells=1000)
    model = SpeciesRange(grid, B=0.6, theta=0.125, alpha=1, delta=1, mu=0.1)
    for predator, widths in ((None, [3.18, 3.20]), (bump(grid, 0.01), [4.45, 8.22])):
        result = jd.simulate(model, RangeState(bump(grid), 0, predator), [0, 100, 200])
        np.testing.assert_allclose(grid.width(result.ys.prey[1:]), widths, atol=0.006)


@pytest.mark.slow
def test_widths_and_their_slopes_in_a_batch():
    grid = jd.Grid(-12, 12, cells=120)

    def width(B):
        run = jd.simulate(SpeciesRange(grid, B=B, theta=1), RangeState(bump(grid), 0), [0, 20], rtol=1e-7)
        return grid.width(run.final.prey)

    both = jax.jit(jax.vmap(jax.value_and_grad(width)))
    Bs = np.array([0.9, 1.2, np.nan])
    _, slopes = both(Bs)
    assert np.all(slopes[:2] < 0) and np.isnan(slopes[2])
    np.testing.assert_allclose(slopes, central_difference(lambda B: both(B)[0], Bs, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives():
    grid = jd.Grid(-12, 12, cells=120)

    def width(B):
        run = jd.simulate(SpeciesRange(grid, B=B), RangeState(bump(grid), 0, bump(grid)), [0, 5], rtol=1e-8)
        return grid.width(run.final.prey)

    slope = jax.jit(jax.jacfwd(width))
    np.testing.assert_allclose(jax.hessian(width)(1.2), central_difference(slope, 1.2, 1e-3), rtol=1e-5)


def test_bad_starts_are_explained():
    model = SpeciesRange(GRID)
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match="log_prey must be finite.*underflows"):
        jd.simulate(model, RangeState(np.log(np.exp(bump(GRID))), 0), [0, 1])
    with pytest.raises(ValueError, match="trait must be one number or one for each of 600"):
        jd.simulate(model, RangeState(0, np.zeros(5)), [0, 1])
    with pytest.raises(ValueError, match="RangeState"):
        jd.simulate(model, np.zeros((2, 600)), [0, 1])
    with pytest.raises(ValueError, match="theta must be above 0"):
        model.replace(theta=0)
    assert model.replace(theta=None).replace(theta=2).theta == 2
