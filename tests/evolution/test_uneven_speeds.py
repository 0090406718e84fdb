"""Guilds whose rates or numbers differ by orders of magnitude, as those of hosts and parasites do."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxdyn as jd

from .test_guilds import ArmsRace, by_hand


class Mutualism(jd.CoevolutionModel):
    speed: float = 1.0

    @jd.guild(bounds=(-2.0, 2.0))
    def plant(self, x, env):
        visits = jnp.exp(-((x - env["bee"].traits) ** 2)) @ env["bee"].densities
        return self.speed * (1 - (x - 0.5) ** 2 / 2 - env["plant"].densities.sum() + visits / 2)

    @jd.guild(bounds=(-2.0, 2.0))
    def bee(self, y, env):
        visits = jnp.exp(-((y - env["plant"].traits) ** 2)) @ env["plant"].densities
        return 0.5 - (y + 0.5) ** 2 / 2 - env["bee"].densities.sum() + visits / 2


START = {"plant": 1.0, "bee": -0.3}


def velocity(traits, speed):
    x, y = traits
    match = np.exp(-((x - y) ** 2))
    n, p = np.linalg.solve([[1, -match / 2], [-match / 2, 1]], [1 - (x - 0.5) ** 2 / 2, 0.5 - (y + 0.5) ** 2 / 2])
    return [speed * n * (0.5 - x - (x - y) * match * p) / 2, p * (-0.5 - y - (y - x) * match * n) / 2]


@pytest.mark.parametrize("speed", [1e-5, 1e3, 1e7])
def test_the_singular_point_does_not_depend_on_a_guilds_speed(speed):
    point = jd.singular_point(Mutualism(speed), START)
    np.testing.assert_allclose([point.trait[name] for name in START], fsolve(velocity, [0.2, 0], 1.0), atol=1e-8)
    assert point.kind == "css"


@pytest.mark.parametrize("speed", [1e3, 1e5, 1e9])
def test_a_fast_guild_does_not_keep_the_steps_short(speed):
    ts = np.linspace(0, 5, 11)
    run = jd.evolve(Mutualism(speed), START, ts, max_steps=300)
    exact = solve_ivp(lambda _, x: velocity(x, speed), (0, 5), [1.0, -0.3], "Radau", ts, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose([run.traits[name][:, 0] for name in START], exact.y, atol=1e-6)


@pytest.mark.slow
def test_many_starts_find_the_bound_that_lies_beyond_a_repeller():
    points = jd.singular_points(ArmsRace())
    assert [str(point.kind) for point in points] == ["repeller", "boundary", "css"]
    np.testing.assert_allclose(points.trait["grazer"], [1 + 0.5**0.5, 3, 1 - 0.5**0.5])
    assert points[1].trait["plant"] == pytest.approx(brentq(lambda x: by_hand(x, 3.0)[1][0], 0.5, 1))
