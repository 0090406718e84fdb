"""The crypsis map beyond a_max = 2.94, where residents cycle, beside what their unstable equilibria would give."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.evolution._attractor import UNSTABLE_RESIDENT, cold_seed, differentiable, find
from jaxdyn.evolution._growth_rate import fitness
from jaxdyn.models import crypsis

from ._script import Claim, run_script, save

ONSET = (1 / 0.01 + 2 * 0.1 / (0.05 - 0.1 * 0.01)) / 100 / 0.5**1.5  # the a_max at which the midpoint starts to cycle


class _IgnoringCycles(jd.FitnessModel):
    """Fitness at the residents' equilibrium, stable or not. The public verbs refuse to do this."""

    a_max: float = 0.1
    D: float = 0.1
    trait_bounds = (0.0, 1.0)

    def fitness(self, mutant: Float[Array, ""], resident: Float[Array, ""]) -> Float[Array, ""]:
        model, traits = crypsis.NoChoice(a_max=self.a_max, D=self.D), resident[None]
        found = find(model, traits, cold_seed(model, traits, cycles=False))
        found = dataclasses.replace(found, code=jnp.where(found.code == UNSTABLE_RESIDENT, 0, found.code))
        value = fitness(model, mutant[None], traits, differentiable(model, traits, found))[0]
        return value * jnp.where(found.code == 0, 1.0, jnp.nan)


def _cell(model: Any) -> dict[str, Array]:
    """The lower of the two specialists: its trait and its kind."""
    point = jd.singular_points(model, n=24, max_points=6, neutral_edges=False, bounds=(0.0, 0.48))[0]
    kind = jnp.select([point.kind == "branching", point.kind == "css"], [0, 1], 2)
    return {"trait": point.trait, "kind": kind, "cycling": point.cycling}


def _draw(right: xr.Dataset, naive: xr.Dataset, out: Path) -> None:
    figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
    labels = ("specialist branching", "specialist ESS", "other")
    jd.plot.outcome_map(right["kind"], labels, axes[0], legend=False)
    jd.plot.outcome_map(naive["kind"], labels, axes[1], legend="all")
    shift = (100 * (naive["trait"] / right["trait"] - 1)).assign_attrs(long_name="error in the specialist's trait (%)")
    limit = float(np.nanmax(np.abs(shift)))
    jd.plot.value_map(shift, axes[2], cmap="PuOr", vmin=-limit, vmax=limit)
    titles = ("On the attractor (dots: it cycles)", "At the equilibrium, stable or not", "What the equilibrium costs")
    cycling = right["cycling"].where(right["status"] == 0, 0).values.astype(bool)
    grid = np.meshgrid(right["a_max"], right["D"], indexing="ij")
    axes[0].plot(grid[0][cycling], grid[1][cycling], ".", color="black", markersize=3)
    for ax, title in zip(axes, titles, strict=True):
        ax.axvline(ONSET, color="black", ls="--", lw=1)
        ax.set_title(title, fontsize="medium")
    save(figure, out, "cycles", "The lower specialist. Right of the dashed line, residents near the middle cycle.")


def run(out: Path, quick: bool) -> list[Claim]:
    """Map the specialist of the no-choice model over a_max and D, both ways."""
    size = 6 if quick else 16
    axes = {"a_max": np.geomspace(1, 30, size), "D": np.linspace(0.05, 1, size)}
    right = jd.sweep(_cell, crypsis.NoChoice(), axes, store=out / f"attractor_{size}.zarr")
    naive = jd.sweep(_cell, _IgnoringCycles(), axes, store=out / f"equilibrium_{size}.zarr")
    _draw(right, naive, out)
    solved = (right["status"] == 0) & (naive["status"] == 0)
    differ = solved & ((right["kind"] != naive["kind"]) | (abs(naive["trait"] / right["trait"] - 1) > 0.01))
    computed = f"{int(differ.sum())} of {int(solved.sum())} solved cells differ"
    return [
        Claim("Residents may be taken at equilibrium", "assumed", computed, "same kind, trait to 1%", not differ.any())
    ]


if __name__ == "__main__":
    run_script("crypsis_cycles", __doc__, run)
