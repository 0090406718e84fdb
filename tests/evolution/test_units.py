"""Models drawn from four families: no verdict depends on the units, and each answer is where SciPy's long run ends."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd


class Rescaled(jd.EvolutionaryModel):
    """A family states its equations in natural units, for NumPy or JAX, with four drawn numbers `p` between 0 and 1.

    `units` multiply its densities, its others, its rates and its trait. `error` multiplies the initial guess.
    """

    p: float
    units: float
    error: float
    closed = False
    trait_bounds = property(lambda self: (0 * self.units[3], self.units[3]))

    def environment(self, t, c):
        return (
            c.traits / self.units[3],
            c.densities / self.units[0],
            c.others if c.others is None else c.others / self.units[1],
        )

    def growth(self, trait, env):
        return self.per_capita(jnp, self.p, trait / self.units[3], *env) * (1 if self.discrete else self.units[2])

    def others_rate(self, c, env):
        return self.supply(jnp, self.p, *env) * self.units[1] * self.units[2]

    def initial(self, traits):
        n, others = self.first
        n = jnp.stack([jnp.asarray(n)] * len(traits)) * self.units[0] * self.error
        return jd.Community(traits, n, jnp.asarray(others) * self.units[1] * self.error if others else None)


class LotkaVolterra(Rescaled):
    first = 0.5, ()

    @staticmethod
    def per_capita(np, p, u, x, n, others):
        return 0.2 + p[0] - 4 * (u - p[1]) ** 2 - np.exp(-(((u - x + 0.1 * p[2]) / (0.2 + p[3])) ** 2)) @ n


class Chemostat(Rescaled):
    first = 0.3, (1.0,)

    @staticmethod
    def per_capita(np, p, u, x, n, others):
        return (0.2 + 2 * u) * others[0] / (0.1 + p[0] + 3 * u * u + others[0]) - 0.1 - 0.5 * p[1]

    @staticmethod
    def supply(np, p, x, n, others):
        return (0.1 + p[2]) * (0.2 + 2 * p[3] - others) - (
            (0.2 + 2 * x) * others / (0.1 + p[0] + 3 * x * x + others)
        ) @ n


class Stages(Rescaled):
    discrete = True
    first = (1.0, 1.0, 1.0), ()

    @staticmethod
    def per_capita(np, p, u, x, n, others):
        births = (1 + 12 * p[0]) * u / (1 + n[:, 2].sum() + p[1] * n[:, 1].sum())
        return np.array([[0, 0, births], [0.2 + 0.5 * p[2], 0.2, 0], [0, 0.4, (0.3 + 0.6 * p[3]) * (1 - u * u)]])


class Closed(Rescaled):
    """A plant, a nutrient and detritus."""

    first, closed = (0.1, (1.5, 0.0)), True

    @staticmethod
    def per_capita(np, p, u, x, n, others):
        return (0.1 + u) * others[0] / (0.2 + p[0] + others[0]) - 0.1 - 0.4 * p[1] - p[2] * u * u

    @staticmethod
    def supply(np, p, x, n, others):
        taken, decay = ((0.1 + x) @ n) * others[0] / (0.2 + p[0] + others[0]), (0.05 + p[3]) * others[1]
        return np.array([decay - taken, (0.1 + 0.4 * p[1] + p[2] * x * x) @ n - decay])


FAMILIES = [LotkaVolterra, Chemostat, Stages, Closed]


def long_run(family, p, x):
    """Where the morphs `x` end, in natural units, and the fitness there of a mutant at 0.5."""
    first = np.array([family.first[0]] * len(x)) / (len(x) if family.closed else 1)  # morphs share a closed total

    def parts(y):
        return x, y[: first.size].reshape(first.shape), y[first.size :]

    def field(t, y):
        grown = [np.dot(family.per_capita(np, p, u, *parts(y)), n) for u, n in zip(x, parts(y)[1], strict=True)]
        return np.append(grown, family.supply(np, p, *parts(y)) if family.first[1] else [])

    y = np.append(first, family.first[1])
    if family.discrete:
        for _ in range(100_000):
            y, before = field(0, y), y
            if np.max(np.abs(y - before)) < 1e-13:
                break
        return y, np.log(np.abs(np.linalg.eigvals(family.per_capita(np, p, 0.5, *parts(y)))).max())
    y = solve_ivp(field, (0, 1e6), y, method="LSODA", rtol=1e-10, atol=1e-30, first_step=1e-3).y[:, -1]
    return y, family.per_capita(np, p, 0.5, *parts(y))


def draws(family, count, morphs):
    """Parameters, traits, and for each six sets of units: the natural ones, the two extremes, and three at random."""
    rng = np.random.default_rng(FAMILIES.index(family))
    for _ in range(count):
        powers = np.vstack([np.zeros(4), rng.choice([-9, 9], (2, 4)), rng.uniform(-9, 9, (3, 4))])
        # In the last two the guess was left as it was, which a closed system's totals do not allow.
        errors = np.where((np.arange(6) >= 4) & (not family.closed), 10 ** -powers[:, 0], 1.0)
        yield rng.random(4), rng.random(morphs), 10**powers, errors


def natural(model, community):
    return jnp.concatenate([jnp.ravel(part) for part in model.environment(0, community)[1:] if part is not None])


@functools.partial(jax.jit, static_argnums=0)
def resident(family, p, x, units, error):
    model = family(p, units, error)
    found = jd.resident(model, x * units[3], cycles=False)
    fitness = jd.invasion_fitness(model, 0.5 * units[3], found) / (1 if family.discrete else units[2])
    return found.status.ok, natural(model, found.community), fitness


@pytest.mark.parametrize(("morphs", "count"), [(1, 12), pytest.param(3, 25, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_residents(family, morphs, count):
    for p, x, units, errors in draws(family, count, morphs):
        y, fitness = long_run(family, p, x)
        for each, error in zip(units, errors, strict=True):
            ok, found, its_fitness = resident(family, p, x, each, error)
            assert ok, (p, x, each, error)
            np.testing.assert_allclose(np.append(found, its_fitness), np.append(y, fitness), rtol=1e-6, atol=1e-8)
            assert np.array_equal(found == 0, np.abs(y) < 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_equilibria(family):
    for p, x, units, _ in draws(family, 12, 1):
        y, _ = long_run(family, p, x)
        size = np.size(family.first[0])
        guess = y + 0.02 * np.max(y) * (
            np.roll(y > 1e-8, 1) * 1.0 - (y > 1e-8) if family.closed and y[0] > 1e-8 else not family.closed
        )
        for each in units:
            model = family(p, each, 1.0)
            others = np.maximum(guess[size:], 0) * each[1] if family.first[1] else None
            found = jd.equilibrium(model, jd.Community(x * each[3], np.maximum(guess[:size], 0) * each[0], others))
            assert found.stable, (p, x, each)
            np.testing.assert_allclose(natural(model, found.state), y, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_singular_points(family):
    for p, _, units, errors in draws(family, 8, 1):
        found = [
            jd.singular_points(family(p, *each), cycles=False, throw=False) for each in zip(units, errors, strict=True)
        ]
        for points, each in zip(found, units, strict=True):
            assert points.status == found[0].status and len(points) == len(found[0]), (p, each)
            for point, plain in zip(points, found[0], strict=True):
                assert (point.kind, point.invadable) == (plain.kind, plain.invadable), (p, each)
                assert point.trait / each[3] == pytest.approx(float(plain.trait), abs=1e-7)
        for point in found[0]:
            if point.kind in ("css", "branching"):  # selection leads to it from both sides
                below, above = (gradient(family, p, float(point.trait) + step) for step in (-1e-4, 1e-4))
                assert below > 0 > above


def gradient(family, p, x):
    y, shape = long_run(family, p, np.array([x]))[0], (1, *np.shape(family.first[0]))
    state = np.array([x]), y[: np.prod(shape)].reshape(shape), y[np.prod(shape) :]
    low, high = (
        np.linalg.eigvals(np.atleast_2d(family.per_capita(np, p, x + h, *state))).real.max() for h in (-1e-6, 1e-6)
    )
    return high - low
