from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxdyn as jd
from tests.evolution.examples import Competition


class BodySize(jd.EvolutionaryModel):
    """`Competition` in z = log10(size / best), so that its published answers hold in z."""

    sigma: float = 0.5
    best: float = 0.01
    trait_bounds = (1e-6, 1e3)

    def growth(self, size, env):
        z, others = jnp.log10(size / self.best), jnp.log10(env.traits / self.best)
        return 1 - z**2 - jnp.exp(-((z - others) ** 2) / (2 * self.sigma**2)) @ env.densities


class LogBodySize(BodySize):
    trait_scale = "log"


class SizeAndShape(jd.FitnessModel):
    """The best size is 1e-4 and the best shape 0.3. A size of 0.01 is fitter still, but only just there."""

    trait_bounds = ((1e-6, -1.0), (1e3, 1.0))
    trait_scale = ("log", "linear")

    def fitness(self, mutant, resident):
        def quality(size, shape):
            z = jnp.log10(size)
            return -((z + 4) ** 2) / 40 - (shape - 0.3) ** 2 + 0.2 * jnp.exp(-((z + 2) ** 2) / 0.1)

        return quality(*mutant) - quality(*resident)


BOTH = [BodySize, pytest.param(LogBodySize, marks=pytest.mark.slow)]


@pytest.mark.parametrize("cls", [BodySize, LogBodySize])
def test_points_are_found_in_every_decade_and_reported_in_the_users_units(cls):
    for best in 10.0 ** np.arange(-5, 3):
        (point,) = jd.singular_points(cls(best=best))
        unit = (best * np.log(10)) ** 2
        assert point.kind == "branching" and point.invadable
        assert_allclose([point.trait / best, point.curvature * unit, point.slope * unit], [1, 2, -2], rtol=1e-8)
        assert_allclose([abs(np.log10(point.invader / best)), point.invader_fitness], [0.588705, 0.153426], atol=2e-6)


@pytest.mark.slow
def test_an_undeclared_scale_keeps_the_even_steps_too():
    class Close(jd.FitnessModel):
        upper: float = 1e3
        trait_bounds = property(lambda self: (1e-6, self.upper))

        def fitness(self, mutant, resident):
            return (resident - mutant) * jnp.prod(1 - jnp.array([2e-5, 3e-5, 700.0, 712.0, 900.0]) / resident)

    points = jax.jit(jax.vmap(lambda upper: jd.singular_points(Close(upper), max_points=5)))(jnp.array([1e3, 950.0]))
    assert_allclose(points.trait, [[2e-5, 3e-5, 700, 712, 900]] * 2, rtol=1e-9)


@pytest.mark.parametrize("cls", BOTH)
def test_a_distant_invader_of_a_pair(cls):
    pair = jd.singular_point(cls(sigma=0.45), [0.003, 0.02])
    assert_allclose(np.log10(pair.trait / 0.01), [-0.34925662, 0.34925662], atol=1e-8)
    assert pair.kind == "css" and pair.invadable
    assert_allclose([pair.invader, pair.invader_fitness], [0.01, 0.00031121], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [BodySize, LogBodySize])
def test_branching_splits_in_proportion(cls):
    for best in (1e-4, 1.0):
        run = jd.evolve(cls(best=best), 2 * best, np.linspace(0, 5e3, 5), best**2, branching=True, max_morphs=3)
        assert [event.kind for event in run.events] == ["branching"]
        assert_allclose(np.log10(run.survivors / best), [-0.34098419, 0.34098419], atol=1e-6)
    assert jd.plot.evolutionary_tree(run).get_yscale() == ("log" if cls is LogBodySize else "linear")


@pytest.mark.slow
def test_the_canonical_equation_and_derivatives_stay_in_the_users_units():
    def velocity(t, size):
        z = np.log10(size / 0.01)
        return (1 - z**2) / 2 * -2 * z / (size * np.log(10))

    ts = np.linspace(0, 0.02, 5)
    expected = solve_ivp(velocity, (0, 0.02), [0.06], t_eval=ts, rtol=1e-11, atol=1e-14).y
    assert_allclose(jd.evolve(LogBodySize(), 0.06, ts).traits.T, expected, rtol=1e-5)
    assert_allclose(jax.grad(lambda best: jd.singular_points(LogBodySize(best=best))[0].trait)(1e-4), 1, rtol=1e-9)


@pytest.mark.slow
def test_a_scale_for_each_axis():
    point = jd.singular_point(SizeAndShape(), [2e-6, -0.5])
    assert_allclose(point.trait, [1e-4, 0.3], rtol=1e-8)
    assert point.invadable and 0.009 < point.invader[0] < 0.01
    ax = jd.plot.trait_portrait(SizeAndShape(), point, n=20)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


@pytest.mark.parametrize("cls", BOTH)
def test_grids_reach_the_small_traits(cls):
    result = jd.pip(cls(), n=91)
    assert (result.traits[0], result.traits[-1]) == (1e-6, 1e3) and np.sum(result.kind == "equilibrium") >= 10
    if cls is LogBodySize:
        assert_allclose(result.traits, np.geomspace(1e-6, 1e3, 91), rtol=1e-12)
    assert jd.plot.pip(result).get_xscale() == "log"


def _competition(scale, bounds=(-1.0, 1.0), *, field=False):
    members = {"trait_scale": scale, "trait_bounds": bounds, "__annotations__": {"trait_scale": Any} if field else {}}
    return type(Competition)("Scaled", (Competition,), members)()


@pytest.mark.parametrize(
    ("scale", "message"),
    [("log", "must be positive"), ("logarithmic", "'log' or 'linear'"), (("linear", "linear"), "each of the 1 axes")],
)
def test_a_bad_scale(scale, message):
    with pytest.raises(ValueError, match=message):
        jd.singular_points(_competition(scale))


@pytest.mark.parametrize(("scale", "field"), [(2.0, True), ("log", True), ("mm", True), (lambda self: 1, False)])
def test_a_member_of_that_name_with_another_meaning(scale, field):
    assert_allclose(jd.pip(_competition(scale, field=field), n=5).traits, [-1, -0.5, 0, 0.5, 1])
