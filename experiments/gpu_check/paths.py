"""A small batch of each kind of work that is meant for a GPU. Each function returns the numbers to compare."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism
from jaxdyn.models.crypsis import PreyChoice, outcome
from jaxdyn.models.dispersal import Dispersal

from ..benchmarks.coevolution import ArmsRace
from ..benchmarks.random_environment import Germination
from ..fitting import LotkaVolterra, made_up_series

_BATCH = 64
_START, _TIMES = np.array([1.0, 0.5]), np.linspace(0, 20, 5)


class _Predation(jd.Model):
    """Rosenzweig and MacArthur's model, which cycles from K = 3 on."""

    K: float = 2.0

    def vector_field(self, t: Any, y: Any) -> Any:
        eaten = y[0] * y[1] / (1 + y[0])
        return jnp.array([y[0] * (1 - y[0] / self.K) - eaten, eaten - 0.5 * y[1]])

    def volatility(self, t: Any, y: Any) -> Any:
        return 0.05 * y


class _Guild(jd.Model):
    """Many species that compete alike."""

    r: float

    def vector_field(self, t: Any, y: Any) -> Any:
        return y * (self.r - y - 0.1 * y.sum())


class _Spread(jd.Model):
    """Fisher's equation."""

    r: float
    grid: jd.Grid

    def vector_field(self, t: Any, y: Any) -> Any:
        return self.r * y * (1 - y) + self.grid.diffusion(y)


class _Competition(jd.EvolutionaryModel):
    """Gaussian competition, which branches at 0 if the `width` is below 1."""

    width: float = 0.7
    trait_bounds = (-2.0, 2.0)

    def environment(self, t: Any, community: Any) -> Any:
        return community

    def growth(self, trait: Any, env: Any) -> Any:
        return 1 - jnp.exp(trait**2 / 2 - ((trait - env.traits) / self.width) ** 2 / 2) @ env.densities


class _Drift(jd.lattice.Model):
    """Selection and drift among ten haploids."""

    s: float = 0.1

    def step(self, generation: Any, state: Any, key: Any) -> Any:
        return jd.lattice.binomial(key, 10, state * (1 + self.s) / (10 + state * self.s))

    def fixed(self, state: Any) -> Any:
        return jnp.all(state == 10)

    def lost(self, state: Any) -> Any:
        return jnp.all(state == 0)


def _over(low: float, high: float, one: Callable[[Any], Any]) -> Callable[[], Any]:
    return lambda: jax.vmap(one)(jnp.linspace(low, high, _BATCH))


def _mean(one: Callable[[Any], Any]) -> Callable[[], Any]:
    """The mean of random runs, and its standard error."""

    def both() -> Any:
        runs = jax.vmap(one)(jax.random.split(jax.random.key(0), _BATCH))
        return runs.mean(), runs.std(ddof=1) / _BATCH**0.5

    return both


def _final(K: Any, **options: Any) -> Any:
    return jd.simulate(_Predation(K), _START, _TIMES, rtol=1e-9, **options).final


def _spread(r: Any) -> Any:
    grid = jd.Grid(0, 20, cells=100)
    return jd.simulate(_Spread(r, grid), jnp.exp(-grid.x), [0, 4], rtol=1e-11).final


def _one_type() -> jd.Community:
    return jd.Community(jnp.array([0.5]), jnp.array([1.0]))


def _fixation() -> Any:
    share = jd.lattice.fixation_probability(_Drift(), [[1]], 200, jax.random.key(0), replicates=8192).probability
    return share, jnp.sqrt(share * (1 - share) / 8192)


def _lattice_derivative() -> Any:
    found = jd.lattice.derivative(_Drift(), "s", [[5]], 5, jax.random.key(0), replicates=8192)
    return found.value[-1], found.stderr[-1]


def _sweep() -> Any:
    return jd.sweep(outcome, PreyChoice(), {"m": np.linspace(0.02, 0.2, _BATCH)}, progress=False)["value"].values


def _calibrate() -> Any:
    def loss(model: _Predation) -> Any:
        return (jd.equilibrium(model, _START).state[1] - 1.1) ** 2

    return jd.calibrate(loss, _Predation(), free=("K",)).model.K


EXACT: dict[str, Callable[[], Any]] = {
    "simulate": _over(2, 5, _final),
    "simulate-stiff": _over(2, 5, lambda K: _final(K, solver="implicit")),
    "simulate-gradient": _over(2, 5, jax.grad(lambda K: _final(K)[0])),
    "simulate-noise": _over(
        2, 5, lambda K: jd.simulate(_Predation(K), _START, _TIMES, key=jax.random.key(0), dt=0.01).ys
    ),
    "simulate-grid": _over(0.5, 2, _spread),
    "equilibrium": _over(2, 5, lambda K: jd.equilibrium(_Predation(K), _START).eigenvalues.real.max()),
    "equilibrium-wide": _over(1, 2, lambda r: jd.equilibrium(_Guild(r), np.ones(48)).state),
    "equilibria": _over(2, 5, lambda K: jd.equilibria(_Predation(K), [0, 0], [6, 6]).count),
    "cycle": _over(3.5, 5, lambda K: jd.cycle(_Predation(K), _START).period),
    "lyapunov": _over(2, 2.5, lambda K: jd.lyapunov(_Predation(K), _START, 200, rtol=1e-9).exponents),
    "selection_gradient": _over(0.3, 0.9, lambda p: jd.selection_gradient(Dispersal(p=p), 0.5)),
    "singular_point": _over(0.5, 0.9, lambda width: jd.singular_point(_Competition(width), 0.3).curvature),
    "coevolution": _over(0.4, 1, lambda cost: jd.singular_point(ArmsRace(cost), {"plant": 0.5, "grazer": 0.2}).trait),
    "pip": lambda: jd.pip(_Competition(), n=_BATCH).fitness,
    "pip-random": lambda: jd.pip(Germination(), n=_BATCH, key=jax.random.key(0), duration=2048).fitness,
    "trait_evolution": lambda: jd.trait_evolution(_Competition(), n=24).gradient,
    "evolve": _over(1.1, 2, lambda width: jd.evolve(_Competition(width), 1.0, np.arange(2.0), tol=1e-9).traits),
    "trait_distribution": _over(
        0.5,
        0.9,
        lambda width: (
            jd.trait_distribution(
                _Competition(width), _one_type(), _TIMES, mutation_rate=0.1, mutation_sd=0.2, bins=41, rtol=1e-9
            ).densities
        ),
    ),
    "fit": lambda: jd.fit(LotkaVolterra(), made_up_series(seed=0), progress=False).log_likelihood,
    "calibrate": _calibrate,
    "sweep": _sweep,
}

# One rounding can change a count, and with it the rest of a run. So these give a mean and its standard error.
RANDOM: dict[str, Callable[[], Any]] = {
    "individuals": _mean(lambda key: jd.individuals(_Competition(), _one_type(), [0, 2], key).counts[-1].sum()),
    "lattice.run": _mean(lambda key: jd.lattice.run(Aposematism(), np.full((8, 8), 200), 10, key).observed[-1]),
    "lattice.run-wide": _mean(lambda key: jd.lattice.run(Aposematism(), np.full((100, 100), 200), 3, key).observed[-1]),
    "lattice.fixation_probability": _fixation,
    "lattice.derivative": _lattice_derivative,
}
