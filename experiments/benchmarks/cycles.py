"""A 101×101 invasibility plot of the seasonal model of Kremer and Klausmeier (2017), against SciPy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

YEAR, LOW, HIGH, SIZE = 365.0, 9.0, 21.0, 101


class _Seasonal(jd.EvolutionaryModel):
    period = YEAR
    trait_bounds = (LOW, HIGH)

    def environment(self, t: Float[Array, ""], community: jd.Community) -> tuple[Array, Array]:
        return 15 + 6 * jnp.sin(2 * jnp.pi * t / YEAR), community.densities.sum()

    def growth(self, trait: Float[Array, ""], env: tuple[Array, Array]) -> Float[Array, ""]:
        return 3 * jnp.exp(-((trait - env[0]) ** 2) / 2.5**2) * (1 - env[1]) - 0.1


def _with_scipy(tolerance: float) -> Float[np.ndarray, "mutant resident"]:
    """Per column, years in log density from the last column's cycle until one repeats, with all mutants alongside."""
    traits, log_density, columns = np.linspace(LOW, HIGH, SIZE), -1.0, []

    def rates(t: float, z: np.ndarray, types: np.ndarray) -> np.ndarray:
        temperature = 15 + 6 * np.sin(2 * np.pi * t / YEAR)
        return 3 * np.exp(-((types - temperature) ** 2) / 2.5**2) * (1 - np.exp(min(z[0], 5.0))) - 0.1

    for resident in traits:
        types = np.append(resident, traits)
        while True:
            start = np.append(log_density, np.zeros(SIZE))
            end = solve_ivp(rates, (0, YEAR), start, "DOP853", args=(types,), rtol=tolerance, atol=tolerance).y[:, -1]
            settled, log_density = abs(end[0] - log_density) < 1e3 * tolerance, end[0]
            if settled:
                columns.append(end[1:] / YEAR)
                break
    return np.array(columns).T


def run() -> list[Row]:
    """The errors are against SciPy at its tightest tolerance."""
    ours = timed(lambda: jd.pip(_Seasonal(), n=SIZE).fitness)
    peak, theirs, exact = peak_megabytes(), timed(lambda: _with_scipy(1e-11), 0), _with_scipy(1e-13)
    accuracy = f"error {np.max(np.abs(ours.value - exact)):.0e}, baseline {np.max(np.abs(theirs.value - exact)):.0e}"
    task = f"Seasonal invasibility plot, {SIZE}×{SIZE}"
    return [Row(task, "SciPy DOP853", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)]


if __name__ == "__main__":
    print_rows(run())
