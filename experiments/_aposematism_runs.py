"""The long runs of the aposematism experiment. They go through stores, so a second call resumes the first."""

import dataclasses
import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism


class Seeded(Aposematism):
    """The model with the side of its source clump as a parameter, so that one compiled run serves every start."""

    side: float = 0

    def start(self, size: int) -> Float[Array, "size size"]:
        """The aposematic counts on a square lattice."""
        place = jnp.arange(size) - (size - self.side) // 2
        inside = (place >= 0) & (place < self.side)
        return self.N * jnp.outer(inside, inside)


@dataclasses.dataclass(frozen=True)
class Setting:
    """A model on a lattice of `size` by `size`, for some generations and replicates."""

    name: str
    model: Seeded
    size: int
    generations: int
    replicates: int

    def totals(self, alphas: Any, folder: Path) -> Float[np.ndarray, "alpha replicate generation"]:
        """The aposematic total in every generation."""
        return self._sweep(_totals(self.size, self.generations), alphas, folder, "totals")["total"].values

    def critical_rate(self, probability: float, rounds: int, folder: Path) -> jd.lattice.CriticalValue:
        """The critical alpha_a. A round tries four values: across the paper's range, then across what is in doubt."""
        values, fixed, trying = [], [], np.geomspace(0.04, 0.99, 4)
        while True:
            rounds, stage = rounds - 1, f"round {len(values) // 4 + 1}"
            runs = self._sweep(_fixation(self.size, self.generations), trying.round(4), folder, stage)
            values.extend(trying.round(4))
            fixed.extend(runs["fixed"].values.sum(1))
            found = jd.lattice.threshold(
                values, fixed, self.replicates, probability=probability, name="alpha_a", throw=False
            )
            if not (rounds and found.status.ok):
                return found
            low, high = np.clip(np.asarray(found.interval), 0.04, 0.99)
            trying = np.linspace(low, high, 6)[1:-1]

    def _sweep(self, fn: Callable[..., Any], alphas: Any, folder: Path, what: str) -> Any:
        name = re.sub(r"\W+", "_", f"{self.name} {what}")
        print(f"{self.name}, {self.size}x{self.size}, {self.generations} generations: {what}", flush=True)
        on_cpu = jax.default_backend() == "cpu"
        found = jd.sweep(
            fn,
            self.model,
            {"alpha_a": np.asarray(alphas)},
            replicates=self.replicates,
            key=jax.random.key(zlib.crc32(name.encode())),
            store=folder / f"{name}.zarr",
            lanes=int(np.clip(400 // self.size**2, 1, 200)) if on_cpu else None,  # a batch waits for its slowest run
        )
        if found["status"].values.any():
            raise jd.SolverError(f"Some runs of {self.name!r} failed.")
        return found


@functools.cache
def _totals(size: int, generations: int) -> Callable[..., Any]:
    def totals(model: Seeded, key: PRNGKeyArray) -> dict[str, Array]:
        return {"total": jd.lattice.run(model, model.start(size), generations, key).observed}

    return totals


@functools.cache
def _fixation(size: int, generations: int) -> Callable[..., Any]:
    def fixation(model: Seeded, key: PRNGKeyArray) -> dict[str, Array]:
        found = jd.lattice.fixation_time(model, model.start(size), generations, key)
        return {"fixed": found.fixed, "generation": found.generation}

    return fixation
