"""The crypsis map beyond a_max = 2.94, where residents cycle, beside what their unstable equilibria would give."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models import crypsis

from ._script import Claim, run_script, save
from .crypsis import LABELS

ONSET = (1 / 0.01 + 2 * 0.1 / (0.05 - 0.1 * 0.01)) / 100 / 0.5**1.5  # the a_max at which the midpoint starts to cycle


class _IgnoringCycles(jd.FitnessModel):
    """Fitness at the residents' equilibrium, stable or not. The public verbs refuse to do this."""

    a_max: float = 0.1
    D: float = 0.1
    trait_bounds = (0.0, 1.0)

    def fitness(self, mutant: Float[Array, ""], resident: Float[Array, ""]) -> Float[Array, ""]:
        model, traits = crypsis.NoChoice(a_max=self.a_max, D=self.D), resident[None]
        # A predator holds its prey at this density. Without one the prey is near K.
        held = model.m / (self.a_max * jnp.array([resident, 1 - resident]) ** model.x * (model.c - model.m * model.h))

        def at_equilibrium(hunted: Bool[Array, "2"]) -> tuple[Array, Array]:
            prey = jnp.where(hunted, jnp.minimum(held, 2 * model.K), model.K)
            state = jd.equilibrium(model, jd.Community(traits, prey[None], hunted / self.a_max), throw=False).state
            (a, b), (c, d) = model.growth(mutant, model.environment(jnp.zeros(()), state))
            uninvadable = jnp.where(hunted, state.others > 0, state.densities[0] <= held) & (state.densities[0] > 0)
            return (a + d) / 2 + jnp.sqrt(((a - d) / 2) ** 2 + b * c), jnp.all(uninvadable)

        def with_predators(hunted: Bool[Array, "2"]) -> Array:
            return jax.lax.stop_gradient(at_equilibrium(hunted)[1])

        choices = jnp.array([[False, False], [True, False], [False, True], [True, True]])
        value, found = at_equilibrium(choices[jnp.argmax(jax.vmap(with_predators)(choices))])
        return value * jnp.where(found, 1.0, jnp.nan)


def _cell(model: Any) -> dict[str, Array]:
    return {"outcome": crypsis.outcome(model, cycles=True)}


def _draw(right: xr.Dataset, naive: xr.Dataset, differ: xr.DataArray, out: Path) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    labels = list(LABELS.values())[:7]
    titles = ("On the attractor", "At the equilibrium, stable or not")
    grid = np.meshgrid(right["a_max"], right["D"], indexing="ij")
    for ax, result, title in zip(axes, (right, naive), titles, strict=True):
        jd.plot.outcome_map(result["outcome"], labels, ax, legend=ax is axes[1] and "all").set_title(title)
        ax.axvline(ONSET, color="black", ls="--", lw=1)
    axes[1].plot(grid[0][differ.values], grid[1][differ.values], "x", color="black")
    caption = (
        "Right of the dashed line, residents near the middle cycle. Crosses mark where their unstable equilibrium "
        "gives another outcome. In a grey cell the search met a resident that did not settle in time."
    )
    save(figure, out, "cycles", caption)


def run(out: Path, quick: bool) -> list[Claim]:
    """Map the outcome of the no-choice model over a_max and D, both ways."""
    size = 4 if quick else 8
    axes = {"a_max": np.geomspace(2, 4.5 if quick else 6, size), "D": np.linspace(0.5, 4, size)}
    right = jd.sweep(_cell, crypsis.NoChoice(), axes, store=out / f"attractor_{size}.zarr", lanes=1)
    naive = jd.sweep(_cell, _IgnoringCycles(), axes, store=out / f"equilibrium_{size}.zarr")
    solved = (right["status"] == 0) & (naive["status"] == 0)
    differ = solved & (right["outcome"] != naive["outcome"])
    _draw(right, naive, differ, out)
    claims = []
    for name, rates in (("D ≤ 1", right["D"] <= 1), ("D > 1", right["D"] > 1)):
        cells = rates & (right["a_max"] > ONSET)
        wrong, known, total = (int(which.sum()) for which in (cells & differ, cells & solved, cells))
        computed = f"{wrong} of {known} cells differ" + f"; {total - known} more are unsolved" * (known < total)
        statement = f"Residents that cycle may be taken at equilibrium, for {name}"
        claims.append(Claim(statement, "not studied", computed, "no outcome differs", known > 0 and wrong == 0))
    return claims


if __name__ == "__main__":
    run_script("crypsis_cycles", __doc__, run)
