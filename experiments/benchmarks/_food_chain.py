"""The three-level food chain of Hastings and Powell (1991), which is chaotic over part of these parameters."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd

START, END = np.array([0.8, 0.2, 8.0]), 200.0
RANGES = (2.0, 4.0), (0.005, 0.02)  # of b1 and d2


def rates(y: Any, b1: Any, d2: Any) -> list[Any]:
    """For numbers, arrays or a peer's symbols."""
    plant, grazer, predator = y
    grazing, predation = 5 * plant / (1 + b1 * plant) * grazer, 0.1 * grazer / (1 + 2 * grazer) * predator
    return [plant * (1 - plant) - grazing, grazing - predation - 0.4 * grazer, predation - d2 * predator]


class FoodChain(jd.Model):
    b1: float = 3.0
    d2: float = 0.01

    def vector_field(self, t: Any, y: Any) -> Any:
        return jnp.array(rates(y, self.b1, self.d2))


def axes(side: int) -> dict[str, np.ndarray]:
    return {"b1": np.linspace(*RANGES[0], side), "d2": np.linspace(*RANGES[1], side)}


def cells(side: int) -> np.ndarray:
    """The parameters of each cell, in the order of a sweep."""
    return np.stack(np.meshgrid(*axes(side).values(), indexing="ij"), -1).reshape(-1, 2)


def _final(model: FoodChain) -> dict[str, Any]:
    return {"y": jd.simulate(model, START, [0, END]).final}


def by_sweep(side: int) -> Callable[[], np.ndarray]:
    return lambda: jd.sweep(_final, FoodChain(), axes(side), progress=False)["y"].values.reshape(-1, 3)


def by_vmap(side: int) -> Callable[[], Any]:
    parameters = jnp.asarray(cells(side))
    return lambda: jax.vmap(lambda cell: _final(FoodChain(*cell))["y"])(parameters)


def by_diffrax(parameters: np.ndarray, solver: diffrax.AbstractSolver, rtol: float) -> Callable[[], Any]:
    """A bare `jit(vmap(diffeqsolve))`."""
    term, controller = (
        diffrax.ODETerm(lambda t, y, cell: jnp.array(rates(y, *cell))),
        diffrax.PIDController(rtol, 1e-30),
    )

    def final(cell: Any) -> Any:
        options: Any = {"stepsize_controller": controller, "max_steps": 10**5, "throw": False}
        return jnp.asarray(diffrax.diffeqsolve(term, solver, 0, END, 0.01, START, cell, **options).ys)[0]

    solve, on_device = jax.jit(jax.vmap(final)), jnp.asarray(parameters)
    return lambda: solve(on_device)


def median_error(side: int) -> Callable[[Any], float]:
    """The median relative error of the final states, over a sample of the cells, against a far tighter tolerance."""
    sample = np.random.default_rng(0).choice(side**2, min(side**2, 256), replace=False)
    with jax.default_device(jax.devices("cpu")[0]):
        exact = np.asarray(by_diffrax(cells(side)[sample], diffrax.Dopri8(), 1e-14)())
    return lambda found: float(np.median(np.abs(np.asarray(found)[sample] / exact - 1).max(axis=1)))
