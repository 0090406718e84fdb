"""A 48×48 map of where an arms race ends, against a SciPy script that makes the same tests."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import fsolve

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

AXES = {"cost": np.linspace(0.3, 1.5, 48), "upkeep": np.linspace(0.1, 0.7, 48)}
_MUTANTS = np.linspace(0, 3, 257)


class ArmsRace(jd.CoevolutionModel):
    """Plants defend themselves, and grazers attack, each at a cost."""

    cost: float = 0.5
    upkeep: float = 0.5

    @jd.guild(bounds=(0.0, 3.0))
    def plant(self, defence: Any, env: Any) -> Any:
        damage = jnp.exp(env["grazer"].traits - defence) @ env["grazer"].densities
        return 2 - self.cost * defence**2 - env["plant"].densities.sum() - damage

    @jd.guild(bounds=(0.0, 3.0))
    def grazer(self, attack: Any, env: Any) -> Any:
        return jnp.exp(attack - env["plant"].traits) @ env["plant"].densities - self.upkeep - attack**2


def _cell(model: ArmsRace) -> dict[str, Any]:
    point = jd.singular_point(model, {"plant": 0.5, "grazer": 0.2})
    return {"defence": point.trait["plant"], "css": point.kind == "css", "invadable": point.invadable}


def _by_scipy(cost: float, upkeep: float, start: np.ndarray) -> tuple[np.ndarray, bool, bool]:
    """The traits and densities, by one warm-started fsolve; whether that is a CSS; and whether it can be invaded."""

    def fitness(u: Any, v: Any, state: Any, exp: Any = math.exp) -> tuple[Any, Any]:
        x, y, n, p = state
        return 2 - cost * u**2 - n - exp(y - u) * p, exp(v - x) * n - upkeep - v**2

    def residual(array: np.ndarray) -> list[float]:
        x, y, *_ = state = array.tolist()
        (a, b), (c, d) = fitness(x + 1e-5, y + 1e-5, state), fitness(x - 1e-5, y - 1e-5, state)
        return [(a - c) / 2e-5, (b - d) / 2e-5, *fitness(x, y, state)]

    root: Any = fsolve(residual, start, xtol=1e-9)
    jacobian = np.transpose([np.subtract(residual(root + h), residual(root - h)) / 2e-4 for h in 1e-4 * np.eye(4)])
    slope = jacobian[:2, :2] - jacobian[:2, 2:] @ np.linalg.solve(jacobian[2:, 2:], jacobian[2:, :2])
    attracts = all(np.linalg.eigvals(root[2:, None] * each).real.max() < 0 for each in (jacobian[2:, 2:], slope))
    bends = np.sum([fitness(root[0] + h, root[1] + h, root) for h in (1e-3, -1e-3)], axis=0)
    return root, attracts and bends.max() < 0, np.max(fitness(_MUTANTS, _MUTANTS, root, np.exp)) > 1e-9


def _baseline() -> np.ndarray:
    cells, first = [], np.array([0.5, 0.2, 1.0, 1.0])
    for cost in AXES["cost"].tolist():
        root = first = _by_scipy(cost, AXES["upkeep"][0], first)[0]
        for upkeep in AXES["upkeep"].tolist():
            root, *verdict = _by_scipy(cost, upkeep, root)
            cells.append([root[0], *verdict])
    return np.reshape(cells, (48, 48, 3)).transpose(2, 0, 1)


def run() -> list[Row]:
    """One row."""
    ours = timed(lambda: jd.sweep(_cell, ArmsRace(), AXES, progress=False))
    peak, theirs = peak_megabytes(), timed(_baseline, 1)
    same = np.mean((ours.value.css.values == theirs.value[1]) & (ours.value.invadable.values == theirs.value[2]))
    accuracy = (
        f"same verdict in {same:.2%}; traits within {np.max(np.abs(ours.value.defence.values - theirs.value[0])):.0e}"
    )
    return [Row("Arms race map, 48×48", "SciPy", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)]


if __name__ == "__main__":
    print_rows(run())
