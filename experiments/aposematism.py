"""Lee and Speed (2010): Figs 1-6 and A1-A3, Table 3 and every critical learning rate.

The runs are stored in the output folder as they finish, so the same command resumes after an interruption.
"""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models.aposematism import Aposematism, State

from ._aposematism_runs import Seeded, Setting
from ._script import Claim, include, run_script, save
from ._style import BLACK, BLUE, COLOURS, VERMILION, new_axes

QUICK_SIZE, QUICK_GENERATIONS = 10, 400
SOURCE: dict[str, Any] = {"pred_gen": 5, "mig_gen": 1, "side": 2}
SHARED, SHUFFLED = (SOURCE | {"n_mig": 5, "predators": movement} for movement in ("shared", "shuffled"))

# The paper's critical alpha_a (None: no value up to 0.99 fixes), the lattice's side, the generations, the parameters.
CRITICAL: dict[str, tuple[float | None, int, int, dict[str, Any]]] = {
    "one habitat, pred_gen 1": (0.08, 1, 2000, {"n_mig": 0}),
    "one habitat, pred_gen 5": (0.35, 1, 2000, {"n_mig": 0, "pred_gen": 5}),
    "from rarity": (0.18, 50, 2000, {}),
    "1 source, n_mig 10": (0.9, 50, 2000, SOURCE | {"side": 1}),
    "2x2, n_mig 20": (None, 50, 2000, SOURCE | {"n_mig": 20}),
    "2x2, n_mig 10": (0.55, 50, 2000, SOURCE),
    "2x2, n_mig 5": (0.38, 50, 2000, SOURCE | {"n_mig": 5}),
    "2x2, n_mig 2": (0.18, 50, 2000, SOURCE | {"n_mig": 2}),
    "3x3, n_mig 2": (0.1, 50, 2000, SOURCE | {"n_mig": 2, "side": 3}),
    "shared foraging, small": (0.8, 10, 2000, SHARED),
    "shared foraging": (0.85, 50, 2000, SHARED),
    "shuffled, small": (0.35, 10, 2000, SHUFFLED),
    "shuffled": (0.35, 50, 2000, SHUFFLED),
    "shuffled, n_mig 50": (0.8, 50, 2000, SHUFFLED | {"n_mig": 50}),
    "predator-free, small": (0.7, 10, 10_000, SHUFFLED | {"presence": 0.5}),
    "predator-free": (0.75, 50, 10_000, SHUFFLED | {"presence": 0.5}),
}


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw every figure and test every claim."""
    if quick:
        print(f"Lattices are {QUICK_SIZE}x{QUICK_SIZE} for {QUICK_GENERATIONS} generations, not 50x50 for 2000.")
    _learning_curves(out)
    parts = (from_rarity, _no_increase, _spread, _selection_and_migration, _source_habitats, _critical_rates)
    claims = [claim for part in parts for claim in part(out, quick)]
    if not quick:
        return claims
    small = f"on {QUICK_SIZE}×{QUICK_SIZE} for {QUICK_GENERATIONS} generations"
    exact = ("Fig. 5", "Fig. 6", "one habitat")  # these have the paper's sizes in a quick run too
    return [
        claim
        if any(words in claim.statement for words in exact)
        else dataclasses.replace(claim, computed=f"{claim.computed}, {small}")
        for claim in claims
    ]


def _setting(
    name: str, quick: bool, size: int = 50, generations: int = 2000, replicates: int = 4, **parameters: Any
) -> Setting:
    if quick and size > 1:
        size, generations, replicates = QUICK_SIZE, QUICK_GENERATIONS, 4
    return Setting(name, Seeded(**parameters), size, generations, replicates)


def _stores(out: Path, quick: bool) -> Path:
    return out / ("quick_runs" if quick else "runs")


def _abundance(out: Path, name: str, title: str, totals: Float[np.ndarray, "replicate generation"], prey: int) -> None:
    ax = jd.plot.abundance(totals, band=1, label="aposematic")
    jd.plot.abundance(prey - totals, ax, band=1, label="cryptic", ylabel="prey").set_title(title)
    save(ax, out, name, f"Fig. {name[3:]}. Numbers of each morph: the median and the range of {len(totals)} runs.")


def _learning_curves(out: Path) -> None:
    ax, kills = new_axes(), np.arange(61)
    for alpha, colour in zip((0.04, 0.17, 0.38, 0.99), COLOURS, strict=False):
        ax.plot(kills, 1 - np.exp(-alpha * kills), color=colour, label=f"α = {alpha}")
    ax.set(xlabel="prey of that morph killed", ylabel="probability of rejection")
    ax.legend()
    save(ax, out, "figA1", "Fig. A1. How fast a predator learns to reject a morph.")


def from_rarity(out: Path, quick: bool) -> list[Claim]:
    """Figs A2, 1 and A3, and the middle row of Table 3."""
    setting, alphas = _setting("from rarity", quick), (0.04, 0.17, 0.18)
    totals, prey = setting.totals(alphas, _stores(out, quick)), 400 * setting.size**2
    for alpha, runs, name in zip(alphas, totals, ("figA2", "fig1", "figA3"), strict=True):
        _abundance(out, name, f"From rarity, $α_a$ = {alpha}, {setting.size}×{setting.size}", runs, prey)
    claims = []
    for alpha, runs, paper in zip(alphas, totals, (50_000, 80_000), strict=False):
        stayed = runs[runs.max(1) < prey / 5]  # near the threshold a run may leave the plateau and fix
        levels = stayed[:, setting.generations // 2 :].mean(1) * 1e6 / prey
        computed = f"{len(stayed)}/{len(runs)} stay"
        if len(levels) > 1:
            computed += f", at {levels.mean():,.0f} ± {levels.std(ddof=1) / np.sqrt(len(levels)):,.0f}"
        holds = 2 * len(stayed) > len(runs) and abs(levels.mean() / paper - 1) <= 0.2
        statement = f"Table 3: plateau per million at alpha_a = {alpha}"
        claims.append(Claim(statement, f"about {paper:,}", computed, "most stay, within 20%", bool(holds)))
    times = [int(np.argmax(run == prey)) for run in totals[2] if run[-1] == prey]
    computed = f"{len(times)}/{setting.replicates}" + (f", generations {min(times)}-{max(times)}" if times else "")
    statement = "Table 3: fixation from rarity at alpha_a = 0.18"
    return [*claims, Claim(statement, "fixes", computed, "most runs fix", 2 * len(times) > setting.replicates)]


def _no_increase(out: Path, quick: bool) -> list[Claim]:
    """The other rows of Table 3."""
    claims, unwary = [], np.zeros(13)
    for setting in (_setting("no wariness", quick, dc_pool=unwary), _setting("pred_gen 5", quick, pred_gen=5)):
        peak = setting.totals((0.04, 0.99), _stores(out, quick)).max() / (400 * setting.size**2)
        claims.append(
            Claim(f"Table 3: {setting.name}", "no increase", f"at most {peak:.3%}", "below 2%", bool(peak < 0.02))
        )
    setting = _setting("one habitat, no wariness", quick, 1, replicates=200, n_mig=0, dc_pool=unwary)
    found = setting.critical_rate(0.01, 1, _stores(out, quick))
    fixed, runs = int(found.fixed.sum()), int(found.runs.sum())
    return [
        *claims,
        Claim(f"Table 3: {setting.name}", "no increase", f"{fixed}/{runs} fix", "below 1%", fixed < runs / 100),
    ]


def _spread(out: Path, quick: bool) -> list[Claim]:
    """Figs 2, 3 and 4, and a film of the cline."""
    setting = _setting("source clump", quick, replicates=8, **SOURCE)
    size, generations = setting.size, setting.generations
    totals = setting.totals([0.55], _stores(out, quick))[0]
    _abundance(out, "fig3", f"From a 2×2 clump, $α_a$ = 0.55, {size}×{size}", totals, 400 * size**2)
    claims = []
    for name, model in (
        ("fig2", Seeded(alpha_a=0.18)),
        ("fig4", Seeded(alpha_a=0.38, **SOURCE)),
        ("fig4_n_mig_5", Seeded(alpha_a=0.38, n_mig=5, **SOURCE)),
    ):
        result = jd.lattice.run(
            model, model.start(size), generations, jax.random.key(0), snapshot_every=generations // 40
        )
        shares = np.asarray(result.snapshots).mean((1, 2)) / 400
        last = max(5, int(np.argmax(shares > 0.99))) if shares[-1] > 0.99 else 40
        shown = np.asarray(result.snapshot_generations)[np.linspace(0, last, 6).astype(int)]
        origin = "a 2×2 clump" if model.side else "rarity"
        caption = f"Fig. {name[3]}. One run from {origin}, with α = {model.alpha_a:g} and n_mig = {model.n_mig:g}."
        save(jd.plot.snapshots(result, generations=shown, label="aposematic prey"), out, name, caption)
        if name == "fig4":
            statement, share = "Fig. 4: the clump spreads at alpha_a = 0.38, n_mig = 10", f"{shares[-1]:.1%} in one run"
            claims.append(Claim(statement, "spreads", share, "the share grows", bool(shares[-1] > shares[0])))
        if name == "fig4_n_mig_5":
            film = jd.plot.lattice_animation(result, out / "cline.gif", label="aposematic prey", fps=5)
            pyplot.close(film.get_figure(root=True))
            include(out / "cline.gif", "The moving cline of that run.")
    return claims


def _selection_and_migration(out: Path, quick: bool) -> list[Claim]:
    """Fig. 5: one season under a new predator, against the loss to emigration."""
    model, counts = Aposematism(alpha_a=0.35), np.arange(20, 400, 20)

    @jax.jit
    def gains(model: Aposematism, key: PRNGKeyArray) -> Float[Array, " count"]:
        for_predators, for_season = jax.random.split(key)
        predators = model.new_predators(for_predators, (10_000 if quick else 100_000, len(counts)))
        season = model.season(counts, predators, for_season)
        return jnp.mean(model.N * season.n_a / (season.n_a + season.n_c), axis=0) - counts

    gain, ax = np.asarray(gains(model, jax.random.key(5))), new_axes()
    losses = {n_mig: 8 * n_mig * counts / 400 for n_mig in (2, 5, 10)}
    ax.plot(counts, gain, color=BLACK, label="gain by selection")
    for (n_mig, loss), colour in zip(losses.items(), COLOURS, strict=False):
        ax.plot(counts, loss, "--", color=colour, label=f"loss, n_mig = {n_mig}")
    ax.set(xlabel="aposematic prey at the start", ylabel="change in one generation", ylim=(min(gain.min(), 0) - 1, 20))
    ax.legend()
    save(ax, out, "fig5", "Fig. 5. One season's gain by selection, against the loss to emigration.")
    net = gain - losses[2]
    (at,) = np.nonzero(net[:-1] * net[1:] < 0)
    roots = counts[at] + 20 * net[at] / (net[at] - net[at + 1])
    close = len(roots) == 2 and bool(np.all(np.abs(roots / [110, 210] - 1) <= 0.2))
    best = float(np.max(gain - losses[5]))
    return [
        Claim(
            "Fig. 5: gain equals loss at n_mig = 2",
            "110, 210",
            ", ".join(f"{x:.0f}" for x in roots),
            "within 20%",
            close,
        ),
        Claim("Fig. 5: loss wins at n_mig = 5 and 10", "always", f"net gain at most {best:.1f}", "below 0", best < 0),
    ]


def _watched(model: Aposematism, state: State) -> dict[str, Array]:
    source = {name: getattr(state, name)[2, 2] for name in ("n_a", "emigrants", "immigrants")}
    return source | {"edge": state.n_a[1, 2]}


def _source_habitats(out: Path, quick: bool) -> list[Claim]:
    """Fig. 6: a lone source and a 3 by 3 clump, in 6 by 6 habitats."""
    model, keys = (
        Aposematism(alpha_a=0.38, pred_gen=5, n_mig=5, mig_gen=1),
        jax.random.split(jax.random.key(6), 128 if quick else 1024),
    )
    runs = jax.vmap(lambda start, key: jd.lattice.run(model, start, 100, key, observe=_watched), in_axes=(None, 0))
    lone, clump = (jax.device_get(runs(jd.lattice.clump(6, side, 400), keys).observed) for side in (1, 3))
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, label in (("n_a", "in the source"), ("emigrants", "leaving"), ("immigrants", "arriving")):
        jd.plot.abundance(lone[name], left, label=label, ylabel="aposematic prey").set_title("(a) A lone source")
    for totals, label in (
        (lone["n_a"], "lone source"),
        (clump["edge"], "edge of 3×3"),
        (clump["n_a"], "centre of 3×3"),
    ):
        jd.plot.abundance(totals, right, label=label, ylabel="aposematic prey").set_title("(b) Sources in a clump")
    save(figure, out, "fig6", "Fig. 6. Source habitats, alone and in a clump.")
    recovered = int(np.sum(lone["n_a"][:, -1] > 200))
    centre, edge = (clump[name].mean(0).min() for name in ("n_a", "edge"))
    return [
        Claim(
            "Fig. 6a: a lone source dips, then recovers",
            "recovers",
            f"{recovered}/{len(keys)}",
            "most runs end above 200",
            2 * recovered > len(keys),
        ),
        Claim(
            "Fig. 6b: the centre dips less than the edge",
            "less",
            f"minima {centre:.0f}, {edge:.0f}",
            "centre above edge",
            bool(centre > edge),
        ),
    ]


def _critical_rates(out: Path, quick: bool) -> list[Claim]:
    """Half of the runs fix at a lattice's critical rate. One habitat seldom fixes, so its rate is where 1% do."""
    claims, ax, report = [], new_axes((7, 6)), []
    cases = {name: case for name, case in CRITICAL.items() if not (quick and f"{name}, small" in CRITICAL)}
    for row, (name, (paper, size, generations, parameters)) in enumerate(cases.items()):
        replicates = {1: 200 if quick else 1000, 10: 32, 50: 6}[size]
        setting = _setting(name, quick, size, generations, replicates, **parameters)
        found = setting.critical_rate(0.5 if size > 1 else 0.01, 2 if quick else 3, _stores(out, quick))
        report.append(f"{name}\n{found}\n")
        value, (low, high) = float(found.value), np.asarray(found.interval)
        if found.status.ok:
            computed = f"{value:.3f} ({low:.3f} to {high:.3f})"
            bars = [[value - max(low, 0)], [min(high, 1) - value]]
            ax.errorbar(value, row, xerr=bars, fmt="o", color=BLUE, capsize=3)
        else:
            computed = f"none: {found.fixed[-1]:.0f}/{found.runs[-1]:.0f} fix at 0.99"
            ax.plot(1.03, row, ">", color=BLUE)
        ax.plot(paper or 1.07, row, "x" if paper else ">", color=VERMILION)
        holds = not found.fixed.any() if paper is None else abs(value / paper - 1) <= 0.2
        rule = "no run fixes" if paper is None else "within 20%"
        claims.append(Claim(f"Critical alpha_a: {name}", str(paper or "none"), computed, rule, bool(holds)))
    ax.plot([], "o", color=BLUE, label="computed, with 95% interval")
    ax.plot([], "x", color=VERMILION, label="paper")
    ax.set_yticks(range(len(cases)), list(cases))
    ax.set(xlabel="critical $α_a$ (▶: none up to 0.99)", xlim=(0, 1.1), ylim=(len(cases) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    save(ax, out, "critical_rates", "The learning rate above which the aposematic morph fixes, in each case.")
    (out / "critical_rates.txt").write_text("\n".join(report), encoding="utf-8")
    return claims


if __name__ == "__main__":
    run_script("aposematism", __doc__, run)
