"""Species ranges on a gradient (Holt et al. 2011): Figs A3 and A4, the Gaussian, a plane, and a map of outcomes."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.nn import softmax
from jaxtyping import Array, Float
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models.species_range import RangeState, SpeciesRange

from ._script import Claim, include, run_script, save
from ._style import BLACK, BLUE, ORANGE

OUTCOMES = ("unlimited range", "limited range", "extinction")
A3_PREDATOR = {"alpha": 1.0, "delta": 1.0, "mu": 0.1}
REGIMES = {
    "no density dependence": {"theta": None, **A3_PREDATOR},
    "θ = 0.125": {"theta": 0.125, **A3_PREDATOR},
    "θ = 8": {"theta": 8.0},
}


def bump(grid: jd.Grid, height: float, width: float = 1.0) -> Float[Array, " cell"]:
    """The logarithm of a Gaussian."""
    return np.log(height) - grid.x**2 / (2 * width**2)


def inverse_variance(A: float, B: float) -> float:
    """C of eq. A11. The growth rate is 1 - C."""
    return max(B - A / 2**0.5, 0.0) / 2**0.5


def gaussian_solution(out: Path, grid: jd.Grid) -> list[Claim]:
    """The prey alone, with no density dependence, settles to the Gaussian of eq. A11."""
    figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    claims = []
    for B, colour in ((0.6, BLUE), (1.24, ORANGE)):
        model, C = SpeciesRange(grid, A=0.4, B=B, theta=None), inverse_variance(0.4, B)
        logs = jd.simulate(model, RangeState(bump(grid, 0.1), 0 * grid.x), [0, 150, 200]).ys.log_prey
        found = np.array([grid.width(logs[-1], log=True) ** -2, (logs[-1].max() - logs[-2].max()) / 50])
        holds = bool(np.allclose(found, [C, 1 - C], atol=0.01))
        paper, computed = f"{C:.4f}, {1 - C:.4f}", f"{found[0]:.4f}, {found[1]:.4f}"
        claims.append(Claim(f"A11: C and R at B = {B}", paper, computed, "within 0.01", holds))
        ax.plot(grid.x, np.exp(logs[-1] - logs[-1].max()), color=colour, lw=3, label=f"computed, B = {B}")
        ax.plot(grid.x, np.exp(-C * grid.x**2 / 2), color=BLACK, ls=":", label="eq. A11" if B > 1 else None)
    ax.set(xlim=(-8, 8), xlabel="position X", ylabel="prey density over its peak")
    ax.legend(frameon=False)
    save(figure, out, "gaussian", "The prey alone settles to the Gaussian of eq. A11.")
    return claims


def oscillation(ts: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"]) -> tuple[float, float]:
    """The angular frequency, and the rate at which the swings grow, from the turning points."""
    rise = np.diff(values)
    turns = np.flatnonzero(rise[:-1] * rise[1:] < 0)
    times = ts[turns] + (ts[1] - ts[0]) * rise[turns] / (rise[turns] - rise[turns + 1])
    swings = np.abs(np.diff(values[turns + 1]))
    return np.pi / np.polyfit(np.arange(len(times)), times, 1)[0], np.polyfit(times[1:], np.log(swings), 1)[0]


def fig_a3(out: Path, grid: jd.Grid) -> list[Claim]:
    """Oscillations at the centre of the range, on three gradients."""
    figure, panels = pyplot.subplots(3, figsize=(7, 6), sharex=True, layout="constrained")
    ts, centre, claims, found = np.arange(701.0), grid.cells // 2, [], []
    for ax, (B, first, last) in zip(panels, ((0.25, 500, 700), (1.24, 120, 300), (1.53, 200, 500)), strict=True):
        C = inverse_variance(0.4, B)
        density = bump(grid, 0.1, C**-0.5 if C else 1.0)
        start = RangeState(density, min(B, 0.4 / 2**0.5) * grid.x, density)
        with warnings.catch_warnings():
            if not C:  # this range is unlimited, so it fills any grid; only its centre is read
                warnings.filterwarnings("ignore", ".*wall", jd.GridWarning)
            ys = jd.simulate(SpeciesRange(grid, A=0.4, B=B, theta=None, **A3_PREDATOR), start, ts).ys
        ax.plot(ts, ys.prey[:, centre], color=BLUE, label="prey")
        ax.plot(ts, ys.predator[:, centre], color=ORANGE, label="predator")
        ax.set(title=f"B = {B}", ylabel="density at X = 0")
        found.append(oscillation(ts[first:last], np.asarray(ys.log_prey[first:last, centre])))
        paper, computed = ((1 - C) * A3_PREDATOR["mu"]) ** 0.5, found[-1][0]
        holds = bool(abs(computed / paper - 1) < 0.1)
        claims.append(Claim(f"Fig. A3: frequency at B = {B}", f"{paper:.3f}", f"{computed:.3f}", "within 10%", holds))
    panels[-1].set_xlabel("time T")
    panels[-1].legend(frameon=False, ncols=2)
    save(figure, out, "fig_a3", "Fig. A3. Oscillations at the centre of the range, on three gradients.")
    frequencies, growth = np.transpose(found)
    slower, damped = bool(np.all(np.diff(frequencies) < 0)), bool(np.all(growth < 0))
    return [
        *claims,
        Claim("Fig. A3: slower on steeper gradients", "yes", _listed(frequencies), "frequencies fall", slower),
        Claim("Fig. A3: the oscillations are damped", "yes", _listed(growth), "growth rates below 0", damped),
    ]


def fig_a4(out: Path, grid: jd.Grid) -> list[Claim]:
    """The predator, added at T = 80, overtakes its prey and the range collapses."""
    model, ts = SpeciesRange(grid), np.arange(80.0, 1099, 2)
    before = jd.simulate(model, RangeState(bump(grid, 0.1), 0 * grid.x), [0, 40, 80])
    after = jd.simulate(model, before.final._replace(log_predator=bump(grid, 0.01)), ts)

    figure, panels = pyplot.subplots(2, 3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
    for ax, time in zip(panels.flat, (0, 80, 104, 536, 804, 1098), strict=True):
        jd.plot.profiles(after if time else before, ax, times=time)
        ax.set(xlabel="position X", ylabel="density", title=f"T = {time}")
        ax.label_outer()
        if time not in (0, 104):
            ax.get_legend().remove()
    save(figure, out, "fig_a4", "Fig. A4. The predator overtakes its prey, and the range collapses.")
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
    for ax, field in zip(panels, ("prey", "predator"), strict=True):
        jd.plot.space_time(after, ax, field=field).label_outer()
    save(figure, out, "fig_a4_space_time", "The run of Fig. A4, in space and time.")

    prey, predator = np.asarray(grid.front(after.ys.prey)), np.asarray(grid.front(after.ys.predator))
    ahead, widest, spill = ts[predator > prey], prey.max(), predator[-1] - prey[-1]
    overtakes = f"at T = {ahead[0]:g}" if len(ahead) else "never"
    collapse = f"front {widest:.1f} to {prey[-1]:.2f}"
    return [
        Claim("Fig. A4: the predator overtakes the prey", "yes", overtakes, "its front gets ahead", len(ahead) > 0),
        Claim("Fig. A4: the range collapses", "yes", collapse, "to below a quarter", bool(prey[-1] < widest / 4)),
        Claim("Fig. A4: the predator spills over", "yes", f"by {spill:.1f}", "by more than ξ", bool(spill > 10**0.5)),
    ]


def on_a_plane(out: Path, quick: bool) -> list[Claim]:
    """Fig. A4 from a point on a plane, with the gradient along X, beside a line of the same cells.

    The wall at Y = 0 is a mirror. The cells are coarse, for speed, so only the comparison means much.
    """
    breadth, ts = 15 if quick else 30, np.arange(80.0, 1101, 12)
    line, plane = jd.Grid(-50, 50, 200), jd.Grid((-50, 0), (50, breadth), (200, breadth * 4 // 5))

    def run(grid: jd.Grid, squared_distance: Array) -> jd.Trajectory:
        model = SpeciesRange(grid)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jd.GridWarning)  # nothing but the walls limits the range along Y
            before = jd.simulate(model, RangeState(np.log(0.1) - squared_distance / 2, 0 * grid.x), [0, 80])
            return jd.simulate(model, before.final._replace(log_predator=np.log(0.01) - squared_distance / 2), ts)

    flat, full = run(line, line.x**2), run(plane, plane.x**2 + plane.y**2)
    fronts = np.array([line.front(flat.ys.prey), plane.front(full.ys.prey)])
    figure, panels = pyplot.subplots(3, 2, figsize=(9, 5), layout="constrained")
    for ax, time in zip(panels.flat, (80, 104, 128, 536, 1100), strict=False):
        jd.plot.field_map(full, ax, field="prey", time=time)
    panels[-1, -1].plot(ts, fronts[0], color=BLACK, ls=":", label="line")
    panels[-1, -1].plot(ts, fronts[1], color=BLUE, label="plane")
    panels[-1, -1].set(xlabel="time T", ylabel="prey front")
    panels[-1, -1].legend(frameon=False)
    save(figure, out, "plane", "The run of Fig. A4 on a plane, where prey and predator start from a point.")
    pyplot.close(jd.plot.field_animation(full, out / "plane.gif", field="prey").get_figure(root=True))
    include(out / "plane.gif", "The prey's range collapses on a plane.")

    on_line, on_plane = (ts[(front < front.max() / 4).argmax()] for front in fronts)
    collapse = f"front {fronts[1].max():.1f} to {fronts[1][-1]:.2f}, by T = {on_plane:g} ({on_line:g} on a line)"
    collapses = bool(fronts[1][-1] < fronts[1].max() / 4)
    gap = float(np.abs(full.final.prey - flat.final.prey[:, None]).max() / flat.final.prey.max())
    return [
        Claim("On a plane: the range collapses", "not studied", collapse, "to below a quarter", collapses),
        Claim("On a plane: it ends as on a line", "not studied", f"differs by {gap:.1e}", "within 1%", gap < 0.01),
    ]


def outcome(model: SpeciesRange, predator: bool, end: float) -> dict[str, Array]:
    """An index into OUTCOMES, as the run stands at `end`.

    A range that widens or fills the grid is unlimited. Prey die out if they would decline even with no crowding and no
    predator. No threshold on density could tell that: at low θ, prey persist at minute densities.
    """
    grid = model.grid
    start = RangeState(bump(grid, 0.1), 0 * grid.x, bump(grid, 0.01) if predator else None)
    ys = jd.simulate(model, start, np.append(0, np.linspace(end / 2, end, 11)), rtol=1e-4).ys
    widths = grid.width(ys.log_prey, log=True)
    extinct = softmax(ys.log_prey[-1]) @ (1 - (ys.trait[-1] - model.B * grid.x) ** 2 / 2) < 0
    unlimited = (widths[-1] > 1.1 * jnp.max(widths[1:4])) | (widths[-1] > grid.upper / 4)
    return {"outcome": jnp.where(extinct, 2, jnp.where(unlimited, 0, 1)), "width": widths[-1]}


def outcome_maps(out: Path, quick: bool) -> list[Claim]:
    """Outcomes over A and B, for three kinds of density dependence, without and with the predator."""
    grid, end = (jd.Grid(-40, 40, cells=240), 200.0) if quick else (jd.Grid(-60, 60, cells=480), 400.0)
    axes = {"A": np.linspace(0.1, 1.3, 4 if quick else 13), "B": np.linspace(0.2, 2.4, 12 if quick else 23)}
    figure, panels = pyplot.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
    maps: dict[tuple[str, bool], xr.DataArray] = {}
    for row, predator in zip(panels, (False, True), strict=True):

        def classify(model: SpeciesRange, predator: bool = predator) -> dict[str, Array]:
            return outcome(model, predator, end)

        for ax, (regime, parameters) in zip(row, REGIMES.items(), strict=True):
            found = maps[regime, predator] = jd.sweep(classify, SpeciesRange(grid, **parameters), axes, lanes=1).outcome
            jd.plot.outcome_map(found, OUTCOMES, ax, legend="all" if ax is panels[0, -1] else False)
            ax.plot(axes["A"], np.add.outer(axes["A"], [0, 2]) / 2**0.5, color=BLACK, ls=":")
            ax.set_title(f"{regime}, {'with predator' if predator else 'prey alone'}", fontsize="medium")
            ax.label_outer()
    figure.suptitle("Dotted: the limits $B_L$ and $B_U$ of eq. A11", fontsize="medium")
    save(figure, out, "outcomes", "The range's fate over the genetic variance A and the gradient B.")

    alone = maps["no density dependence", False]
    excess = alone.B - alone.A / 2**0.5
    clear = (abs(excess) > 0.1) & (abs(excess - 2**0.5) > 0.1)
    right = int((clear & (alone == 1 * (excess > 0) + 1 * (excess > 2**0.5))).sum())
    rule, computed = "every cell 0.1 or more from a limit", f"{right} of {int(clear.sum())} cells"
    claims = [Claim("A11: B_L and B_U part the outcomes", "yes", computed, rule, right == int(clear.sum()))]
    for regime in REGIMES:
        verb, was, now = ("limits an unlimited", 0, 1) if regime == "θ = 8" else ("releases a limited", 1, 0)
        cells = int(((maps[regime, False] == was) & (maps[regime, True] == now)).sum())
        claims.append(Claim(f"A predator {verb} range: {regime}", "yes", f"{cells} cells", "in some cell", cells > 0))
    return claims


def _listed(values: Float[np.ndarray, " n"]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw the figures, and test the paper's claims."""
    per_unit = 5 if quick else 10
    grid, wide = jd.Grid(-60, 60, cells=120 * per_unit), jd.Grid(-100, 100, cells=200 * per_unit)
    on_a_line = [*gaussian_solution(out, grid), *fig_a3(out, wide), *fig_a4(out, grid)]
    return [*on_a_line, *on_a_plane(out, quick), *outcome_maps(out, quick)]


if __name__ == "__main__":
    run_script("species_range", __doc__, run)
