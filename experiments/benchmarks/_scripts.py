"""Short scripts as users write them. `python _scripts.py NAME VALUE` runs one, and then its computing once more."""

import sys
import time
from typing import Any

STARTED = time.perf_counter()

import numpy as np  # noqa: E402


def _competition(sigma: float) -> Any:
    import jax.numpy as jnp

    import jaxdyn as jd

    class Competition(jd.EvolutionaryModel):
        sigma: float = 0.5
        optimum: float = 0.0
        trait_bounds = (-1.0, 1.0)

        def growth(self, trait: Any, env: Any) -> Any:
            overlap = jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma**2))
            return 1 - (trait - self.optimum) ** 2 - overlap @ env.densities

    return Competition(sigma)


def readme(value: float) -> Any:
    """The README's example."""
    import jax

    import jaxdyn as jd

    model = _competition(0.5 * value)

    def compute() -> Any:
        points = jd.singular_points(model)
        jd.plot.pip(jd.pip(model), points).figure.savefig("pip.png")  # pyright: ignore
        return str(points), jax.grad(lambda c: jd.singular_points(model.replace(optimum=c))[0].trait)(0.1)

    return compute


def evolve(value: float) -> Any:
    """The canonical equation of the README's model."""
    import jaxdyn as jd

    model = _competition(0.5 * value)
    return lambda: jd.evolve(model, 0.7, np.linspace(0, 10, 101)).final


def sweep(value: float) -> Any:
    """A 30×30 sweep of its singular point."""
    import jaxdyn as jd

    def cell(model: Any) -> Any:
        return {"curvature": jd.singular_points(model)[0].curvature}

    model, axes = _competition(0.5), {"sigma": np.linspace(0.3, value, 30), "optimum": np.linspace(-0.5, 0.5, 30)}
    return lambda: float(jd.sweep(cell, model, axes, progress=False).curvature.sum())


def crypsis(value: float) -> Any:
    """The 48×48 crypsis map."""
    import jaxdyn as jd
    from jaxdyn.models import crypsis

    def cell(model: Any) -> Any:
        return {"outcome": crypsis.outcome(model)}

    axes = {"x": np.linspace(0.3, 3, 48), "m": np.linspace(0.02, 0.2, 48)}
    return lambda: int(jd.sweep(cell, crypsis.NoChoice(D=0.1 * value), axes, progress=False).outcome.sum())


def crypsis_by_scipy(value: float) -> Any:
    """The same map, by SciPy."""
    from _crypsis_scipy import GRID, Cell  # pyright: ignore[reportMissingImports]

    xs, ms = np.linspace(0.3, 3, 48).tolist(), np.linspace(0.02, 0.2, 48).tolist()
    return lambda: len([Cell("NoChoice", x=x, m=m).outcome(GRID) for m in ms for x in xs])


def fit(value: float) -> Any:
    """A predator and its prey, fitted to 21 times."""
    import jax.numpy as jnp
    import pandas as pd

    import jaxdyn as jd

    class LotkaVolterra(jd.Model):
        alpha: float = 0.5 * value
        beta: float = 0.03
        gamma: float = 0.8
        delta: float = 0.025
        state_names = ("hare", "lynx")

        def vector_field(self, t: Any, y: Any) -> Any:
            return y * jnp.array([self.alpha - self.beta * y[1], self.delta * y[0] - self.gamma])

    ts = np.arange(21.0)
    data = pd.DataFrame({"time": ts, "hare": 30 * np.exp(np.sin(0.6 * ts)), "lynx": 14 * np.exp(-np.cos(0.6 * ts))})
    return lambda: jd.fit(LotkaVolterra(), data, progress=False).log_likelihood


def cycling(value: float) -> Any:
    """The selection gradient on a resident prey that cycles with its predator."""
    import jax.numpy as jnp

    import jaxdyn as jd

    class Prey(jd.EvolutionaryModel):
        K: float = 4.0 * value
        trait_bounds = (0.5, 1.5)

        def growth(self, trait: Any, env: Any) -> Any:
            prey, seen = env.densities.sum(), env.traits @ env.densities
            return jnp.sqrt(trait) - prey / self.K - trait * env.others[0] / (1 + seen)

        def others_rate(self, community: Any, env: Any) -> Any:
            seen = community.traits @ community.densities
            return (2 * seen / (1 + seen) - 1) * community.others

        def initial(self, traits: Any) -> Any:
            return jd.Community(traits, jnp.ones(len(traits)), jnp.ones(1))

    return lambda: jd.selection_gradient(Prey(), 1.0)


if __name__ == "__main__":
    compute = globals()[sys.argv[1]](float(sys.argv[2]))
    imported = time.perf_counter()
    print(repr(compute()).replace("\n", " "), flush=True)
    finished = time.perf_counter()
    if sys.argv[3:]:
        compute()
    print(imported - STARTED, time.perf_counter() - finished)
