"""Individuals of the competition model on 201 bins, against Gillespie's direct method in Numba on the same bins.

Gillespie's cost follows the occupied bins and ours does not, so the runs start from two broad peaks, after branching,
and also from a single type.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

SIGMA, RATE, SD, DURATION = 0.5, 0.01, 0.02, 30.0
BASELINE = "Gillespie in Numba, 1 core"


class Competition(jd.EvolutionaryModel):
    """Lotka-Volterra competition with a Gaussian kernel."""

    sigma: float = SIGMA
    trait_bounds = (-1.0, 1.0)

    def growth(self, trait: Any, env: Any) -> Any:
        return 1 - trait**2 - jnp.exp(-((trait - env.traits) ** 2) / (2 * self.sigma**2)) @ env.densities


def run() -> list[Row]:
    """The accuracy compares the variance of the trait at the end."""
    two = jd.trait_distribution(Competition(), jd.Community([0.1], [1.0]), [0, 300], RATE, SD).final
    one = jd.Community([0.5], [0.75])
    return [_row("two peaks", two, 10**6, 1), _row("two peaks", two, 1000, 256), _row("one peak", one, 1000, 256)]


def _row(shape: str, start: jd.Community, individuals: int, runs: int) -> Row:
    from ._individuals_numba import final_counts

    size, keys = individuals / float(start.densities.sum()), jax.random.split(jax.random.key(0), max(runs, 32))

    def simulated(key: Any) -> Any:
        return jd.individuals(Competition(), start, [0, DURATION], key, size, RATE, SD).counts

    def variances(counts: Any) -> np.ndarray:
        return np.array([np.cov(np.linspace(-1, 1, 201), fweights=np.asarray(each, int), ddof=0) for each in counts])

    ours, memory = (
        timed(lambda: simulated(keys[0])[None] if runs == 1 else jax.vmap(simulated)(keys), 2),
        peak_megabytes(),
    )
    first, rng = np.array(ours.value[0, 0]), np.random.default_rng(0)
    final_counts(rng, first, 1e-6, size, SIGMA, RATE, SD)
    theirs = timed(lambda: [final_counts(rng, first, DURATION, size, SIGMA, RATE, SD) for _ in range(runs)], runs > 1)

    a, b = variances([simulated(key)[-1] for key in keys] if runs == 1 else ours.value[:, -1]), variances(theirs.value)
    accuracy = f"variance {a.mean():.3g} against {b.mean():.3g} ± {a.std(ddof=1) * (1 / len(a) + 1 / runs) ** 0.5:.1g}"
    task = f"{runs} × {individuals:,} individuals, {shape}, {DURATION:g} time units"
    return Row(task, BASELINE, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, memory)


if __name__ == "__main__":
    print_rows(run())
