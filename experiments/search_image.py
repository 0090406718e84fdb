"""The evolution of a search image (van Leeuwen and Jansen): Figs 1-3, and the fates over ΔT and z."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models.search_image import SearchImage

from ._script import Claim, run_script, save
from ._style import BLACK, BLUE, GREEN

FIG_1 = SearchImage(T11=0.45, T22=0.25, T12=0.45, T21=0.25)
FIG_2 = {
    "ΔT = 0": SearchImage(),
    "ΔT > 0": SearchImage(T11=0.2, T22=0.15, T12=0.45, T21=0.45),
    "ΔT < 0": SearchImage(T11=0.45, T22=0.45, T12=0.2, T21=0.15),
}
START, STRONG_START = (0.6, 0.85), (0.99, 0.994)
NAMES = ("θ₁", "θ₂")
FATES = ("no search image", "intermediate", "extreme search image", "the start decides")
_NEAR = 1e-4


def at_a_corner(theta: Float[Array, "2"]) -> Float[Array, ""]:
    """Positive once a trait is within 1e-4 of θ_L = (0.5, 0.5) or θ_H = (1, 1)."""
    return jnp.maximum(theta.max() - (1 - _NEAR), 0.5 + _NEAR - theta.min())


def _free_forager(model: SearchImage, theta1: Any) -> Any:
    """The paper's h(θ1), for a1 = a2, to compare with."""
    odds = 1 + (model.c2 - model.m * model.T22) / (model.c1 - model.m * model.T11) * (theta1 / (1 - theta1) - 1)
    return np.asarray(odds / (1 + odds))


def _line_of_points(out: Path, quick: bool) -> list[Claim]:
    """Figs 1 and 3."""
    starts, ts = np.linspace(0.505, 0.96, 30 if quick else 120), np.linspace(0, 50, 201)
    ends = [jd.evolve(FIG_1, [x, x], ts, until=at_a_corner).final[0] for x in starts]
    points = [jax.device_get(jd.singular_point(FIG_1, end)) for end in ends]
    theta = np.array([point.trait for point in points])
    rates = np.array([point.eigenvalues.real for point in points])
    prey = np.array([point.community.others for point in points])

    ax = jd.plot.trait_portrait(FIG_1, names=NAMES, n=80 if quick else 200)
    ax.set_title("Fig. 1: the ideal free forager")
    save(
        ax,
        out,
        "fig1",
        "Fig. 1. Selection leads to a line of singular points. Outside the upper right square the predator drives out "
        "one prey, and dies out (grey) unless it can live on the other. In the lower left square the start decides "
        "which prey is left.",
    )

    figure, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
    x = theta[:, 0]
    derived = -7 * ((4 * x + 1) ** 4 + 225) / (5400 * (1 - x) ** 2 * (2 * x - 1) * (2 * x + 3))
    ax.plot(x, derived, color=BLACK, lw=0.8, label="closed form")
    ax.plot(x, rates[:, 1], ".", color=BLUE, label="jd.singular_point")
    ax.set(xlabel="θ₁", ylabel="the eigenvalue that is not 0", ylim=(-50, 0), title="Fig. 3: attraction to the line")
    ax.legend(frameon=False)
    save(figure, out, "fig3", "Fig. 3. How fast evolution approaches each point of the line.")

    off_curve, off_prey = np.max(np.abs(theta[:, 1] - _free_forager(FIG_1, x))), np.max(np.abs(prey - [10 / 3, 2]))
    flat = max(np.max(np.abs(point.curvature)) for point in points)
    return [
        Claim("Singular points form a line", "θ2 = h(θ1)", f"off by {off_curve:.0e}", "below 1e-8", off_curve < 1e-8),
        Claim("Prey densities on it", "m / (a e)", f"off by {off_prey:.0e}", "below 1e-8", off_prey < 1e-8),
        Claim("Fitness on it is flat", "Hessian 0", f"{flat:.0e}", "below 1e-8", flat < 1e-8),
        Claim("The line attracts", "λ < 0", f"λ ≤ {rates[:, 1].max():.4f}", "all negative", rates[:, 1].max() < 0),
    ]


def _trajectories(out: Path, quick: bool) -> list[Claim]:
    """Fig. 2."""
    ts = np.linspace(0, 5, 201)
    figure, panels = pyplot.subplots(2, 3, figsize=(12, 6.8), layout="constrained", height_ratios=(1, 1.5))
    runs = {}
    for (name, model), (above, below) in zip(FIG_2.items(), panels.T, strict=True):
        run = runs[name] = jd.evolve(model, START, ts, until=at_a_corner)
        jd.plot.evolutionary_tree(run, above, names=NAMES).set(title=name, xlim=(0, 5), ylim=(0.5, 1))
        above.legend(frameon=False)
        options: dict[str, Any] = {"bounds": ((0.5, 0.5), (1, 1)), "n": 80 if quick else 200, "cycles": False}
        jd.plot.trait_portrait(model, ax=below, runs=run, names=NAMES, **options)
        below.plot(*np.asarray(run.traits)[::10, 0].T, "o", color=BLACK, ms=3.5)
        x = np.linspace(0.5, 0.9999, 100)
        below.plot(x, _free_forager(model, x), ":", color=GREEN, lw=2, label="ideal free forager")
        if name != "ΔT < 0":
            below.get_legend().remove()
    legend = panels[1, 2].get_legend()
    panels[1, 2].legend(
        handles=[*legend.legend_handles, panels[1, 2].lines[-1]], frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    save(figure, out, "fig2", "Fig. 2. Trajectories for ΔT = 0, above 0 and below 0.")

    rest, up, down = (np.asarray(run.final[0]) for run in runs.values())
    drift = [theta for theta in np.asarray(runs["ΔT < 0"].traits)[ts >= 1, 0] if not np.isnan(theta[0])]
    ratios = [N2 / N1 for N1, N2 in (np.asarray(jd.resident(FIG_2["ΔT < 0"], x).community.others) for x in drift)]
    near_corner = runs["ΔT > 0"].traits[np.sum(ts <= float(runs["ΔT > 0"].reached)) - 1, 0]
    gradient = np.asarray(jd.selection_gradient(FIG_2["ΔT > 0"], near_corner))
    on_line = abs(rest[1] - _free_forager(FIG_2["ΔT = 0"], rest[0])) < 1e-6
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} after t = 1 (Fig. 2c)"
    return [
        Claim("ΔT = 0 rests on the line", "Fig. 2a", str(rest.round(4)), "within 1e-6", on_line),
        Claim("ΔT > 0 leads to θ_H", "(1, 1)", str(up.round(4)), "within 1e-3", up.min() > 0.999),
        Claim("ΔT < 0 leads to θ_L", "(0.5, 0.5)", str(down.round(4)), "within 1e-3", down.max() < 0.501),
        Claim("The prey ratio stays put", "constant", spread, "within 5%", max(ratios) < 1.05 * min(ratios)),
        Claim("θ_H is singular", "gradient 0", str(gradient.round(3)), "below 1e-3", np.abs(gradient).max() < 1e-3),
    ]


def _fate(model: SearchImage) -> dict[str, Array]:
    def from_(start: Array) -> Array:
        theta = jd.evolve(model, start, jnp.array([0.0, 1e4]), until=at_a_corner, tol=1e-6, cycles=False).final[0]
        return (
            jnp.where(theta.max() > 1 - 2 * _NEAR, 2.0, jnp.where(theta.min() < 0.5 + 2 * _NEAR, 0.0, 1.0))
            + 0 * theta[0]
        )

    weak, strong = jax.vmap(from_)(jnp.array([START, STRONG_START]))
    return {"fate": jnp.where(weak == strong, weak, 3.0) + 0 * (weak + strong)}


def _fates(out: Path, quick: bool) -> list[Claim]:
    """ΔT is varied through T12, from the parameters of Fig. 1. The grid is even, so as to miss ΔT = 0 and z = 1."""
    n = 16 if quick else 60
    delta, z = np.linspace(-0.4, 0.4, n), np.linspace(0.8, 1.2, n)
    fate = jd.sweep(_fate, FIG_1, {"T12": 0.45 + delta, "z": z})["fate"].rename(T12="ΔT").assign_coords({"ΔT": delta})
    ax = jd.plot.outcome_map(fate, FATES)
    ax.set_title(f"Fates from {START} and {STRONG_START}")
    save(ax, out, "fates", "Where search images end, over the switching cost ΔT and the exponent z.")

    up, down = fate.values[np.ix_(delta > 0, z > 1)], fate.values[np.ix_(delta < 0, z < 1)]
    agree, between = np.sum(up == 2) + np.sum(down == 0), int(np.sum(fate.values == 1))
    cells = up.size + down.size
    return [
        Claim("ΔT and z - 1 of one sign decide", "up or down", f"{agree} of {cells} cells", "all", agree == cells),
        Claim("Search images end absent or extreme", "always", f"{between} of {n * n} cells not", "none", between == 0),
    ]


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw the figures and check the claims."""
    return [*_line_of_points(out, quick), *_trajectories(out, quick), *_fates(out, quick)]


if __name__ == "__main__":
    run_script("search_image", __doc__, run)
