"""The larva-pupa-adult map of flour beetles (Costantino et al. 1997), against NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdyn as jd

RATES = {"b": 11.67, "cel": 0.0093, "cea": 0.011, "cpa": 0.0178, "mu_l": 0.5129, "mu_a": 0.1108}
CENSUS = [250, 5, 100]


class Beetles(jd.Model):
    b: float
    cel: float
    cea: float
    cpa: float
    mu_l: float = jd.parameter(0.5, above=0, below=1)
    mu_a: float = jd.parameter(0.5, above=0, below=1)
    discrete = True
    state_names = ("L", "P", "A")

    def step(self, t, y):
        larvae, pupae, adults = y
        hatched = self.b * adults * jnp.exp(-self.cel * larvae - self.cea * adults)
        emerged = pupae * jnp.exp(-self.cpa * adults)
        return jnp.array([hatched, (1 - self.mu_l) * larvae, emerged + (1 - self.mu_a) * adults])


def step(y, b, cel, cea, cpa, mu_l, mu_a):
    L, P, A = y
    return np.array([b * A * np.exp(-cel * L - cea * A), (1 - mu_l) * L, P * np.exp(-cpa * A) + (1 - mu_a) * A])


def orbit(count, rates):
    ys = [np.array(CENSUS, float)]
    for _ in range(count - 1):
        ys.append(step(ys[-1], **rates))
    return np.array(ys)


def rest(mu_a):
    """The positive equilibrium and its leading multiplier."""
    rates = RATES | {"mu_a": mu_a}

    def state(adults):
        pupae = mu_a * adults * np.exp(rates["cpa"] * adults)
        return np.array([pupae / (1 - rates["mu_l"]), pupae, adults])

    y = state(optimize.brentq(lambda adults: (step(state(adults), **rates) - state(adults))[0], 1, 400))
    multipliers = np.linalg.eigvals(step(y[:, None] + 1e-20j * np.eye(3), **rates).imag / 1e-20)
    return y, max(multipliers, key=abs)


def test_the_equilibria():
    extinct, positive = jd.equilibria(Beetles(**RATES), 0, 500)
    assert not extinct.stable and not positive.stable
    np.testing.assert_allclose(extinct.state, 0, atol=1e-9)
    np.testing.assert_allclose(positive.state, rest(RATES["mu_a"])[0], rtol=1e-9)


def test_two_flips_and_a_neimark_sacker_point():
    found = jd.continuation(Beetles(**RATES), "mu_a", (0.005, 0.99), [120, 60, 100]).bifurcations
    assert [point.kind for point in found] == ["flip", "flip", "hopf"]
    brackets = [(0.005, 0.1), (0.1, 0.5), (0.5, 0.99)]
    expected = [optimize.brentq(lambda mu_a: abs(rest(mu_a)[1]) - 1, *bracket) for bracket in brackets]
    np.testing.assert_allclose([point.parameter for point in found], expected, rtol=1e-7)
    np.testing.assert_allclose(found[2].frequency, abs(np.angle(rest(expected[2])[1])), rtol=1e-7)


@pytest.mark.parametrize(("mu_a", "period"), [(0.1108, 2), (0.96, 13)])
def test_cycles_are_those_of_plain_iteration(mu_a, period):
    rates = RATES | {"mu_a": mu_a}
    cycle = jd.cycle(Beetles(**rates), CENSUS)
    assert cycle.stable and cycle.period == period
    expected = orbit(30_000, rates)[-period:]
    np.testing.assert_allclose(np.nanmax(cycle.ys, axis=0), expected.max(axis=0), rtol=1e-7)
    np.testing.assert_allclose(np.nanmin(cycle.ys, axis=0), expected.min(axis=0), rtol=1e-7)


@pytest.mark.slow
def test_a_poisson_fit_reaches_scipys_optimum():
    free = ("b", "cel", "mu_l")
    counts = np.random.default_rng(1).poisson(orbit(21, RATES))
    data = pd.DataFrame(counts, columns=["L", "P", "A"]).assign(t=range(21))
    guess = Beetles(**RATES).replace(b=8, cel=0.01, mu_l=0.4)
    result = jd.fit(guess, data, free=free, noise="poisson", initial=CENSUS, free_initial=False)

    def loss(values):
        return -stats.poisson.logpmf(counts, orbit(21, RATES | dict(zip(free, values, strict=True)))).sum()

    best = optimize.minimize(loss, [RATES[name] for name in free], method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose([result.estimates[name] for name in free], best.x, rtol=1e-5)
    np.testing.assert_allclose(result.log_likelihood, -best.fun, rtol=1e-9)
