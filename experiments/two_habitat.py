"""Figs A1 and A2 of Holt, Barfield, Filin and Forde (2011): when prey in two habitats specialise."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from rich.progress import track

import jaxdyn as jd
from jaxdyn.models.two_habitat import TwoHabitat, TwoHabitatWithPredator

from ._script import Claim, run_script, save
from ._style import BLACK, BLUE, GREY, VERMILION

BOX = (0, [1.2, 1.2, 7, 7])
THETAS = (8, 2, 0.5, 0.125)
GAMMA, MU, RHO = 0.1, 0.2, 1.0

Curves = dict[str, Float[np.ndarray, "theta M"]]


class Limit(NamedTuple):
    """The H up to which the generalist is stable, and persists. `frequency` is NaN unless it starts to oscillate."""

    stable: float
    persists: float
    frequency: float


def limit_on_h(model: TwoHabitat | TwoHabitatWithPredator) -> Limit:
    """Follow the generalist from H = 0, where the habitats are alike, until it is lost."""
    if isinstance(model, TwoHabitat):
        # The branch ends where the prey's density reaches 0.
        branch = jd.continuation(model.replace(H=0), "H", (0, 1000), [1, 1, 0, 0], throw=False)
        if np.asarray(branch.states)[-1, 0] > 1e-6:
            raise jd.SolverError(f"The prey should have died out along this branch. {branch}")
        persists = float(np.asarray(branch.parameter)[-1])
    else:
        prey = float(model.mu / model.rho)
        predators = 1 - prey ** float(model.theta)
        branch = jd.continuation(model.replace(H=0), "H", (0, 1000), [prey, prey, 0, 0, predators, predators])
        # With Mp = 0 two eigenvalues can pass through zero there in opposite directions, which goes unseen.
        points = branch.bifurcations
        lost = np.asarray(points.parameter)[np.abs(np.asarray(points.state)[:, 4]) < 1e-8]
        persists = float(lost[0]) if len(lost) else np.nan
    if len(branch.bifurcations) == 0:
        return Limit(persists, persists, np.nan)
    first = branch.bifurcations[0]
    return Limit(float(first.parameter), persists, float(first.frequency))


def published_limits(M: Any, Gamma: Any, theta: Any, mu: Any, rho: Any, Mp: Any) -> dict[str, Any]:
    """The paper's upper limits on H: A3 to A5 for stability, and those at which the prey and the predator die out."""
    n, front = (mu / rho) ** theta, (2 * M + Gamma) / M
    shared = mu * (1 - n) + 2 * theta * n * Mp + 4 * M * Mp
    damping = theta * n + Gamma + 2 * M
    below_a5 = Gamma * (mu + 4 * Gamma * damping / (theta * n + 2 * Mp + 2 * M))
    return {
        "prey": front * np.sqrt(2 / Gamma),
        "predator": front * np.sqrt(2 * (1 - n) / Gamma),
        "A3": front * np.sqrt(2 * (2 * M + theta) / (Gamma * (4 + theta))),
        "A4": front * np.sqrt(2 * shared / (Gamma * (8 * Mp + mu))),
        "A5": front * np.sqrt(2 * (shared + Gamma * (damping + 2 * Mp)) / below_a5),
    }


def figure_a1(out: Path) -> list[Claim]:
    """The equilibria against movement. They lie on separate branches, so each one at low M starts a run."""
    model = TwoHabitat(M=0.01)
    branches: list[jd.Branch] = []
    for start in jd.equilibria(model, *BOX):
        if not any(np.allclose(end, start.state) for known in branches for end in np.asarray(known.states)[[0, -1]]):
            branches.append(jd.continuation(model, "M", (0.01, 1), start))
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    jd.plot.bifurcation_diagram(branches, "Y1", ax=panels[0]).set_ylabel("maladaptation in habitat 1, $Y_1$")
    jd.plot.bifurcation_diagram(branches, "N1", ax=panels[1]).set_ylabel("prey in habitat 1, $N_1$")
    panels[0].legend().remove()
    for ax in panels:
        ax.set_xlabel("movement, $M$")
    save(figure, out, "figure_a1", "Fig. A1. Equilibria against the rate of movement.")

    folds = sorted(float(point.parameter) for branch in branches for point in branch.bifurcations)
    low, middle, high = (_stable_strategies(model.replace(M=M)) for M in (0.1, 0.5, 1))
    generalist = jd.continuation(TwoHabitat(D1=0.1), "M", (0.001, 10), [0.9, 0.9, 3, 3])
    always = bool(np.all(generalist.stable) and generalist.status.ok)
    rule = "the stable equilibria at M = {}; a specialist has over twice the prey in its habitat".format
    return [
        Claim("Stable at low movement", "both specialists, generalist", ", ".join(low), rule(0.1), len(set(low)) == 3),
        Claim("Stable at middle movement", "specialist 2", ", ".join(middle), rule(0.5), middle == ["specialist 2"]),
        Claim(
            "Stable at high movement",
            "generalist",
            f"{', '.join(high)}; folds at M = {', '.join(f'{M:.4f}' for M in folds)}",
            rule(1),
            high == ["generalist"],
        ),
        Claim(
            "With D1 = 0.1 the generalist is stable",
            "at every M",
            f"at {int(np.sum(generalist.stable))} of {int(generalist.count)} points",
            "all of its branch from M = 0.001 to 10",
            always,
        ),
    ]


def _stable_strategies(model: TwoHabitat) -> list[str]:
    ratios = [each.state[0] / each.state[1] for each in jd.equilibria(model, *BOX) if each.stable]
    return ["specialist 1" if ratio > 2 else "specialist 2" if ratio < 0.5 else "generalist" for ratio in ratios]


def limits(movement: Float[np.ndarray, " M"]) -> Curves:
    """The curves of Fig. A2, each point from one continuation in H."""
    rows = []
    for theta, M in track([(theta, M) for theta in THETAS for M in movement], "Limits on H"):
        hunted = TwoHabitatWithPredator(M=M, Gamma=GAMMA, theta=theta, mu=MU, rho=RHO)
        models = (
            TwoHabitat(M=M, Gamma=GAMMA, theta=theta, D1=0),
            hunted.replace(Mp=0),
            hunted.replace(Mp=M / 10),
        )
        rows.append([limit_on_h(model) for model in models])
    alone, still, moving = np.reshape(rows, (len(THETAS), len(movement), 3, 3)).transpose(2, 3, 0, 1)
    curves = {"prey": alone[1], "predator": moving[1], "alone": alone[0], "still": still[0], "moving": moving[0]}
    return curves | {"frequency": moving[2]}


def figure_a2(out: Path, quick: bool) -> list[Claim]:
    """The largest difference between the habitats at which the generalist is stable."""
    movement = np.geomspace(0.01, 10, 16 if quick else 91)
    found = limits(movement)
    figure, panels = pyplot.subplots(2, 2, figsize=(8, 6.4), sharex=True, sharey=True, layout="constrained")
    for row, (ax, theta) in enumerate(zip(panels.flat, THETAS, strict=True)):
        for key, text, colour, style, width in (
            ("prey", "prey persists", GREY, "--", 2.0),
            ("predator", "predator persists", BLACK, ":", 1.5),
            ("alone", "stable: prey alone", BLACK, "-", 2.0),
            ("still", "stable: stationary predator", BLUE, "-", 1.2),
            ("moving", "stable: moving predator", VERMILION, "-.", 1.2),
        ):
            ax.semilogx(movement, found[key][row], color=colour, linestyle=style, linewidth=width, label=text)
        ax.set(title=rf"$\theta = {theta}$", xlabel="movement, $M$", ylabel="largest $H$", ylim=(0, 20))
        ax.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save(figure, out, "figure_a2", "Fig. A2. The largest difference between habitats at which a generalist is stable.")
    return _claims_on_limits(movement, found)


def _claims_on_limits(movement: Float[np.ndarray, " M"], found: Curves) -> list[Claim]:
    still, moving = (
        published_limits(movement, GAMMA, np.array(THETAS)[:, None], MU, RHO, Mp) for Mp in (0, movement / 10)
    )
    alone = np.abs(found["alone"] / np.minimum(still["A3"], still["prey"]) - 1).max()
    hunted = max(
        np.abs(found[key] / np.min([paper["A4"], paper["A5"], paper["predator"]], axis=0) - 1).max()
        for key, paper in (("still", still), ("moving", moving))
    )
    lowest = movement[np.argmin([found[key] for key in ("alone", "still", "moving")], axis=-1)]
    inside = (lowest > movement[0]) & (lowest < movement[-1])
    ratio = np.maximum(found["still"][0], found["moving"][0]) / found["alone"][0]
    oscillates = np.isfinite(found["frequency"])
    kinks = [movement[np.argmin(row)] for row in oscillates]
    return [
        Claim("Limit for prey alone", "A3", f"off by {alone:.0e}", "A3 or persistence, within 1e-8", alone < 1e-8),
        Claim(
            "Limit with the predator",
            "the smaller of A4 and A5",
            f"off by {hunted:.0e}",
            "A4, A5 or persistence, within 1e-8",
            hunted < 1e-8,
        ),
        Claim(
            "The generalist is least stable",
            "at middle M",
            f"on {inside.sum()} of 12 curves, at M from {lowest[inside].min():.2g} to {lowest[inside].max():.2g}",
            "each of the 12 curves is lowest inside the range of M",
            bool(inside.all()),
        ),
        Claim(
            "At theta = 8 the predator lowers the limit",
            "much",
            f"to between {ratio.min():.2f} and {ratio.max():.2f} of it",
            "never higher, and somewhere by a quarter",
            bool(ratio.max() < 1 + 1e-8 and ratio.min() < 0.75),
        ),
        Claim(
            "Which limit governs",
            "A5 at low Mp, A4 at high",
            f"A5 ends by M = {', '.join(f'{M:.2g}' for M in kinks)}",
            "for each theta a Hopf point at low M = 10 Mp, and none beyond one switch",
            bool(np.all(oscillates[:, 0]) and np.all(np.diff(oscillates).sum(axis=1) == 1)),
        ),
    ]


def past_the_hopf_point(out: Path) -> Claim:
    """What an unstable generalist gives way to, just beyond A5."""
    model = TwoHabitatWithPredator(theta=2, M=0.05, Mp=0.005)
    model = model.replace(H=1.02 * limit_on_h(model).stable)
    start = jd.equilibrium(model, [0.2, 0.2, 2.4, 2.4, 0.7, 0.7]).state * np.array([1.01, 1, 1, 1, 1, 1])
    ts = np.linspace(0, 6000, 60001)
    ys = np.asarray(jd.simulate(model, start, ts).ys)
    figure, ax = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    ax.plot(ts[-1500:], ys[-1500:, 0], color=BLUE, label="habitat 1")
    ax.plot(ts[-1500:], ys[-1500:, 1], color=VERMILION, linestyle="--", label="habitat 2")
    ax.set(xlabel="time, $T$", ylabel="prey, $N$")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, out, "limit_cycle", "Just beyond the limit A5, the generalist gives way to a cycle.")
    late = ys[ts >= 5000, 0]
    return Claim(
        "An unstable generalist gives way to",
        "a specialist equilibrium",
        f"N1 swings from {late.min():.4f} to {late.max():.4f}",
        "at 1.02 times A5, N1 is steady to 0.001 after T = 5000",
        bool(np.ptp(late) < 1e-3),
    )


def cycles_and_regions(out: Path) -> list[Claim]:
    """The cycles that leave the generalist at A5, and where it is stable as the predator's movement varies too."""
    model, spans = TwoHabitatWithPredator(theta=2, M=0.05, Mp=0.005, H=5), {"Mp": (0.001, 0.1), "H": (5, 17)}
    generalist = jd.continuation(model, "H", spans["H"], [0.2, 0.2, 1.25, 1.25, 0.9, 0.9])
    hopf, pitchfork = (next(p for p in generalist.bifurcations if p.kind == kind) for kind in ("hopf", "branch"))
    cycles = jd.continue_cycle(model, "H", (8.5, 17), hopf)  # below that, unstable cycles wind to and fro
    specialists = jd.continuation(model, "H", spans["H"], pitchfork)
    limits = [jd.bifurcation_curve(model, spans, point) for point in (hopf, pitchfork)]

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    jd.plot.bifurcation_diagram([generalist, specialists, cycles], "N1", left)
    left.set(xlabel="difference between habitats, $H$", ylabel="prey in habitat 1, $N_1$", title="$M_p = 0.005$")
    right.set(xscale="log", ylim=spans["H"])
    jd.plot.bifurcation_curves(limits, right).set(xlabel="movement of predators, $M_p$", ylabel="$H$")
    right.text(0.5, 0.1, "the generalist is stable", transform=right.transAxes, ha="center")
    save(figure, out, "cycles", "At θ = 2 and M = 0.05: the cycles that leave the generalist, and its limits on H.")

    gap = max(
        float(np.max(np.abs(H / published_limits(model.M, GAMMA, model.theta, MU, RHO, Mp)[name] - 1)))
        for name, (Mp, H) in zip(("A5", "A4"), (curve.parameters.values() for curve in limits), strict=True)
    )
    stable = np.asarray(cycles.parameter)[np.asarray(cycles.stable)]
    born = f"{hopf.criticality}; stable cycles from H = {stable.min():.4f} to {stable.max():.4f}"
    return [
        Claim("The curves of Hopf points and pitchforks", "A5 and A4", f"off by {gap:.0e}", "1e-8", gap < 1e-8),
        Claim(
            "At A5 the generalist", "starts to oscillate", born, "supercritical", hopf.criticality == "supercritical"
        ),
    ]


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw the figures and test the claims."""
    return [*figure_a1(out), *figure_a2(out, quick), past_the_hopf_point(out), *cycles_and_regions(out)]


if __name__ == "__main__":
    run_script("two_habitat", __doc__, run)
