"""Branching among individuals at three population sizes, and the derivative of the aposematism lattice."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism
from jaxdyn.models.crypsis import NoChoice
from jaxdyn.models.dispersal import Dispersal

from ._script import Claim, run_script, save

KEY = jax.random.key(0)
SIZES = (100, 1000, 10_000)
RATE, SD, BINS = 0.01, 0.02, 101
GAP = 15  # bins


def _is_split(run: jd.Individuals) -> np.ndarray:
    """Whether at the end a stretch of 0.15 holds under 2% of the individuals, with over 10% on either side."""
    counts = np.asarray(run.counts[:, -1]).sum(axis=-1)
    shares = np.cumsum(counts, axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    below, above = shares[:, :-GAP], 1 - shares[:, GAP:]
    return np.any((below > 0.1) & (above > 0.1) & (below + above > 0.98), axis=1)


def _branching(out: Path, name: str, model: Any, trait: float, ends: tuple[float, float], runs: int) -> list[Claim]:
    """`ends` are the last times of the individuals and of the canonical equation."""
    start, ts = jd.resident(model, trait).community, np.linspace(0, ends[0], 201)
    tree = jd.evolve(model, trait, np.linspace(0, ends[1], 401), branching=True, max_morphs=2)
    figure, panels = pyplot.subplots(2, 2, figsize=(12, 7.6), layout="constrained")
    claims = []
    for number, ax in zip(SIZES, panels.flat, strict=False):
        size = number / start.densities.sum()
        batch = jax.vmap(lambda key, size=size: jd.individuals(model, start, ts, key, size, RATE, SD, BINS))(
            jax.random.split(KEY, runs)
        )
        jd.plot.trait_distribution(batch[0], ax, tree=tree, name=name).set_title(f"{number:,} individuals at first")
        jd.plot.replicates(batch, panels[1, 1], of="variance", label=f"{number:,}")
        split, lost = int(_is_split(batch).sum()), int(batch.extinct.sum())
        found = f"{split} of {runs} runs are split at t = {ends[0]:,}" + (f"; {lost} died out" if lost else "")
        statement = f"The {name} of {number:,} individuals branches"
        claims.append(Claim(statement, "if infinitely many", found, "most runs", 2 * split > runs))
    caption = f"{type(model).__name__}: the first run at each size, and the variance of all. "
    save(figure, out, name, caption + f"One birth in {1 / RATE:g} mutates, with a standard deviation of {SD}.")
    return claims


def _aposematism(out: Path, replicates: int) -> list[Claim]:
    model, start = Aposematism(alpha_a=0.5, pred_gen=5, mig_gen=1), jd.lattice.clump(8, 2, 400)
    slope = jd.lattice.derivative(model, "alpha_a", start, 40, KEY, replicates)
    ax = jd.plot.lattice_derivative(slope, label="shared keys")
    ax.set_title("A 2×2 clump on 8×8 habitats, at alpha_a = 0.5")
    save(
        ax, out, "derivative", "How the expected number of aposematic prey depends on the predators' rate of learning."
    )

    def totals(alpha_a: float, seed: int) -> Array:
        changed, keys = model.replace(alpha_a=alpha_a), jax.random.split(jax.random.key(seed), 2 * replicates)
        return jax.vmap(lambda key: jd.lattice.run(changed, start, 40, key, progress=False).observed[-1])(keys)

    apart = (totals(0.55, 1) - totals(0.45, 2)) / 0.1
    error = float(apart.std(ddof=1)) / len(apart) ** 0.5
    agree = abs(slope.value[-1] - apart.mean()) < 3 * np.hypot(slope.stderr[-1], error)
    found = f"{slope.value[-1]:.0f} ± {slope.stderr[-1]:.0f}, against {apart.mean():.0f} ± {error:.0f}"
    return [Claim("The lattice's derivative is that of independent runs", "not studied", found, "3 errors", agree)]


class _SteppingStone(jd.lattice.Model):
    """Demes of 20 haploids, with the score of all the draws so far, which a likelihood ratio needs."""

    s: float = 0.1

    def initial(self, start: Array, key: Array) -> tuple[Array, Array]:
        return start, jnp.zeros(())

    def step(self, generation: Array, state: tuple[Array, Array], key: Array) -> tuple[Array, Array]:
        parents = 0.8 * state[0] + 0.2 * jd.lattice.neighbours(state[0], jd.lattice.VON_NEUMANN).mean(0, dtype=float)
        chance = jnp.minimum((1 + self.s) * parents / (20 + self.s * parents), 1.0)
        mutants = jd.lattice.binomial(key, 20, chance)
        return mutants, state[1] + jnp.sum(mutants - 20 * chance) / (1 + self.s)

    def observe(self, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0].sum(), state[1]


def _estimators(replicates: int) -> list[Claim]:
    """The likelihood ratio gets as many runs as the coupled runs took, and the mean as its baseline."""
    claims = []
    for side, generations in ((4, 10), (16, 50)):
        model, start = _SteppingStone(), jd.lattice.clump(side, 2, 20)
        coupled = jd.lattice.derivative(model, "s", start, generations, KEY, replicates)
        runs = 2 * replicates * round(1 + np.log2(0.02 / float(coupled.step)))
        total, score = jax.vmap(
            lambda key, start=start, model=model, n=generations: jd.lattice.run(model, start, n, key).observed
        )(jax.random.split(KEY, runs))
        ratios = (total[:, -1] - total[:, -1].mean()) * score[:, -1]
        ours, theirs = float(coupled.stderr[0][-1]), float(ratios.std(ddof=1)) / runs**0.5
        found = f"{coupled.value[0][-1]:.0f} ± {ours:.1f}, against {ratios.mean():.0f} ± {theirs:.1f}"
        statement = f"Coupled runs beat likelihood ratios on {side}×{side} demes over {generations} generations"
        claims.append(Claim(statement, "not studied", found, "a smaller error", ours < theirs))
    return claims


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw the figures and check the claims."""
    runs, replicates = (6, 128) if quick else (24, 1024)
    point = float(jd.singular_point(NoChoice(), 0.39).trait)
    return [
        *_branching(out, "dispersal", Dispersal(), 0.3, (10_000, 150), runs),
        *_branching(out, "camouflage", NoChoice(), point, (1000, 0.2), runs),
        *_aposematism(out, replicates),
        *_estimators(replicates),
    ]


if __name__ == "__main__":
    run_script("chance", __doc__, run)
