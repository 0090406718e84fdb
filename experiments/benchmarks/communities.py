"""A dense community of Lotka-Volterra competitors, against NumPy's Newton and eigenvalues, and against LSODA."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import odeint

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

SPECIES = 200
START, TS = np.full(SPECIES, 0.3), np.linspace(0, 100, 101)


class Competitors(jd.Model):
    competition: Float[Array, "n n"]

    def vector_field(self, t: Any, y: Any) -> Any:
        return y * (1 - self.competition @ y)


def _competition(spread: float) -> np.ndarray:
    scatter = np.random.default_rng(0).normal(size=(SPECIES, SPECIES)) * spread / SPECIES**0.5
    np.fill_diagonal(scatter, 1.0)
    return scatter + 4 / SPECIES


def _jacobian(n: np.ndarray, competition: np.ndarray) -> np.ndarray:
    return np.diag(1 - competition @ n) - n[:, None] * competition


def _by_numpy(competition: np.ndarray) -> np.ndarray:
    n, step = START, np.inf
    while np.max(np.abs(step)) > 1e-10:
        step = np.linalg.solve(_jacobian(n, competition), n * (1 - competition @ n))
        n = n - step
    is_stable = np.linalg.eigvals(_jacobian(n, competition)).real.max() < 0
    return np.where(is_stable, n, np.nan)


def _by_lsoda(competition: np.ndarray, rtol: float) -> Any:
    options: Any = {"Dfun": lambda n, t: _jacobian(n, competition), "rtol": rtol, "atol": 1e-300}
    return odeint(lambda n, t: n * (1 - competition @ n), START, TS, **options)


def run() -> list[Row]:
    """All species coexist in the equilibrium. In the run, a tenth die out."""
    mild, harsh = _competition(0.2), _competition(0.7)
    resting, running = Competitors(jnp.asarray(mild)), Competitors(jnp.asarray(harsh))
    races = {
        ("equilibrium", "NumPy"): (
            lambda: jd.equilibrium(resting, START).state,
            lambda: _by_numpy(mild),
            np.linalg.solve(mild, np.ones(SPECIES)),
        ),
        ("simulate", "LSODA"): (
            lambda: jd.simulate(running, START, TS).ys,
            lambda: _by_lsoda(harsh, 1e-10),
            _by_lsoda(harsh, 1e-13),
        ),
    }
    rows = []
    for (function, peer), (by_jaxdyn, by_peer, exact) in races.items():
        ours, memory, theirs = timed(by_jaxdyn, 10), peak_megabytes(), timed(by_peer, 10)
        accuracy = "error {:.0e}, baseline {:.0e}".format(*(np.abs(t.value / exact - 1).max() for t in (ours, theirs)))
        task = f"{function}, {SPECIES} species"
        rows.append(Row(task, peer, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, memory))
    return rows


if __name__ == "__main__":
    print_rows(run())
