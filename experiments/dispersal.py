"""Dispersal polymorphism (Kisdi 2016): invasibility, the (p, s) map, branching, and a dimorphism that collapses."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models.dispersal import Dispersal

from ._script import Claim, run_script, save
from ._style import BLACK, BLUE

OUTCOMES = ("dispersal is lost", "branching", "local ESS")
PAIR = (0.2, 0.85)


def _invasibility(out: Path, quick: bool) -> None:
    figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    points = []
    for p, ax in zip((0.1, 0.3, 0.5), panels, strict=True):
        model = Dispersal(p=p)
        points.append(jd.singular_point(model, 0.5))
        # A lone resident that never disperses is degenerate, so the plot starts just above it.
        invasibility = jd.pip(model, 201 if quick else 601, bounds=(1e-4, 1))
        jd.plot.pip(invasibility, points[-1], ax, legend=p == 0.5).set_title(f"p = {p}, s = 0.8: {points[-1].kind}")
    save(figure, out, "invasibility", "Invasibility plots, as solitary sites grow more common.")


def _cell(model: Dispersal) -> dict[str, Array]:
    alone, pair = jd.singular_point(model, 0.5, cycles=False), jd.singular_point(model, [0.0, 0.75], cycles=False)
    outcome = jnp.select([alone.held, alone.kind == "branching", alone.kind == "css"], [0.0, 1.0, 2.0], jnp.nan)
    invades_sedentary = jd.invasion_fitness(model, pair.trait[1], 1e-6, cycles=False) > 0
    return {
        "outcome": outcome,
        "sedentary": pair.trait[0],
        "disperser": pair.trait[1],
        "final": pair.convergence_stable & pair.evolutionarily_stable & ~pair.invadable,
        "protected": invades_sedentary & (jd.invasion_fitness(model, 0.0, pair.trait[1], cycles=False) > 0),
    }


def _threshold() -> jd.BifurcationCurve:
    """The curve on which the singular point turns from a branching point into a CSS."""
    model, span = Dispersal(), (0.005, 0.995)
    branch = jd.continuation(model, "p", span, jd.singular_point(model, 0.5, cycles=False))
    return jd.bifurcation_curve(model, {"p": span, "s": span}, branch.bifurcations[0])


def _map(out: Path, quick: bool) -> list[Claim]:
    n = 24 if quick else 100
    # The grids are offset, so that no cell lies on the line p = 1 - s.
    found = jd.sweep(_cell, Dispersal(), {"p": (np.arange(n) + 0.5) / n, "s": (np.arange(n) + 0.75) / n})
    p, s = np.meshgrid(found.p, found.s, indexing="ij")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11.5, 4), layout="constrained")
    jd.plot.outcome_map(found.outcome, OUTCOMES, left).set_title("One morph; solid by continuation, dotted p = 1 - s")
    threshold = _threshold()
    jd.plot.bifurcation_curves(threshold, left, legend=False).plot(1 - s[0], s[0], ":", color=BLACK)
    gap = float(jnp.max(jnp.abs(threshold.parameters["p"] - 1 + threshold.parameters["s"] ** 2)))
    jd.plot.value_map(found.disperser.assign_attrs(long_name="dispersal of the disperser"), right)
    right.set_title("The stable dimorphism")
    save(figure, out, "map", "The outcome over the share p of solitary sites and the survival s of dispersers.")

    def everywhere(statement: str, paper: str, holds: np.ndarray) -> Claim:
        return Claim(statement, paper, f"{int(np.sum(holds))} of {n * n} cells", "all", bool(np.all(holds)))

    branches, d = found.outcome.values == 1, found.disperser.values
    between = (1 - s < p) & (p < 1 - s**2)  # below 1 - s there is no singular point
    return [
        everywhere("A singular point branches below a threshold of p", "1 - s² (derived)", branches == between),
        Claim("That threshold, followed in p and s", "1 - s² (derived)", f"off by {gap:.0e}", "1e-8", gap < 1e-8),
        everywhere("An attracting, uninvadable dimorphism exists", "always", found.final.values == 1),
        everywhere("One of its morphs never disperses", "d = 0", found.sedentary.values == 0),
        everywhere("The other is between 1/2 and Hamilton-May", "1/2 < d < 1/(2 - s)", (d > 0.5) & (d < 1 / (2 - s))),
        everywhere("It is protected", "always", found.protected.values == 1),
    ]


def _branching(out: Path, quick: bool) -> list[Claim]:
    model = Dispersal()
    tree = jd.evolve(model, 0.1, np.linspace(0, 150, 601), branching=True, max_morphs=2)
    end = jd.singular_point(model, tree.survivors)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(12.5, 4.2), layout="constrained")
    jd.plot.evolutionary_tree(tree, left, names=["dispersal"]).set_title("p = 0.3, s = 0.8")
    left.legend(frameon=False)
    pairs = jd.trait_evolution(model, 201 if quick else 501)
    jd.plot.trait_evolution(pairs, [jd.singular_point(model, 0.5), end], right, runs=tree)
    save(figure, out, "branching", "Branching, and the trait-evolution plot.")

    among = jd.resident(model, [0.1, 0.6])
    gap = float(jnp.max(jnp.abs(model.inclusive_fitness_gradient(among) - jd.selection_gradient(model, among))))
    arrived = np.allclose(tree.survivors, [0, 0.6875], atol=1e-5)
    return [
        Claim(
            "Branching ends in that dimorphism", "(0, 0.6875) (derived)", str(tree.survivors.round(6)), "1e-5", arrived
        ),
        Claim("Inclusive fitness gives the same gradient", "equal", f"differs by {gap:.0e}", "1e-10", gap < 1e-10),
    ]


class _Deteriorating(Dispersal):
    """Solitary sites are lost, slowly: `rate` per generation."""

    rate: float = 0.0

    def step(self, t: Array, y: jd.Community) -> jd.Community:
        return Dispersal().replace(p=self.p - self.rate * t, s=self.s).step(t, y)


def _collapse(out: Path) -> list[Claim]:
    model = Dispersal(p=0.28)
    pair = jd.coexistence(model, PAIR)
    branch = jd.continuation(model, "p", (0.22, 0.34), pair.equilibria[0])
    fold = next(point for point in branch.bifurcations if point.kind == "fold")
    falling, ts = _Deteriorating(p=0.34, rate=2e-6), np.arange(0, 60_001, 50)
    history = jd.simulate(falling, jd.resident(Dispersal(p=0.34), PAIR), ts).ys

    ax = jd.plot.bifurcation_diagram(branch, lambda community: community.densities[0].sum(), color=BLUE)
    ax.plot(falling.p - falling.rate * ts, history.densities[:, 0].sum(axis=1), ":", color=BLACK, label="as p falls")
    ax.set(ylabel=f"frequency of d = {PAIR[0]}", title=f"The pair {PAIR} at s = 0.8")
    ax.legend(frameon=False)
    save(ax, out, "collapse", "An unprotected dimorphism is lost in a fold.")

    frequencies = ", ".join(f"{each.frequency:.4f}" for each in pair.equilibria)
    share, left = float(fold.state.densities[1].sum()), float(history.densities[-1, 1].sum())
    lost = f"fold at p = {fold.parameter:.10f}, from a share of {share:.3f}"
    return [
        Claim("A pair can have several equilibria", "yes", frequencies, "two or more", len(pair.equilibria) > 1),
        Claim("A dimorphism can be unprotected", "yes", pair.kind, "unprotected", pair.kind == "unprotected"),
        Claim("It can be lost without warning", "yes", lost, "a fold, then extinction", share > 0.1 and left < 1e-9),
    ]


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw the figures and check the claims."""
    _invasibility(out, quick)
    return [*_map(out, quick), *_branching(out, quick), *_collapse(out)]


if __name__ == "__main__":
    run_script("dispersal", __doc__, run)
