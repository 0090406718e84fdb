"""Figures of invasion fitness for one scalar trait."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ... import evolution
from ..._core.options import whole_number
from ..._core.text import number
from ...evolution import Pip, SingularPoint
from ...evolution._calling import check_model, ecology_of, given_traits, scalar_range
from ...evolution._community import gathered
from ...evolution._guild import guilds_of
from ...evolution._model import CoevolutionModel, Evolving
from ...evolution._scale import Box
from .._style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, YELLOW, axes, literal
from .tree import chosen_guilds

# Filled markers attract, open ones repel; the shape tells the kinds apart without colour.
_MARKERS = {
    "css": ("o", BLACK, "CSS"),
    "branching": ("D", VERMILION, "branching point"),
    "repeller": ("o", "white", "repeller"),
    "garden_of_eden": ("^", "white", "Garden of Eden"),
    "boundary": ("s", GREEN, "held at a bound"),
    "degenerate": ("X", PURPLE, "degenerate"),
}

_MOST_TRAITS = 10**6


def pip(
    result: Pip | Evolving,
    points: Iterable[SingularPoint] | None = None,
    ax: Axes | None = None,
    *,
    legend: bool = True,
) -> Axes:
    """A pairwise invasibility plot. Residents that cycle are hatched, and those that die out or are unsolved grey.

    Args:
        result: A result of `jd.pip`, or a model, whose singular points are then marked too.
        points: The singular points to mark.
        ax: The axes to draw on; by default those of a new figure.
        legend: Whether to add one.

    Returns:
        The axes.

    Raises:
        ValueError: If the result is a batch, or failed.
    """
    if isinstance(points, Axes):
        points, ax = None, points
    if not isinstance(result, Pip):
        points = evolution.singular_points(result) if points is None else points
        result = evolution.pip(result)
    traits, fitness, kinds = np.asarray(result.traits), np.array(result.fitness), np.asarray(result.kind)
    if traits.ndim > 1:
        raise ValueError("This is a batch of invasibility plots; draw one at a time.")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")
    ax = axes(ax, (6.6, 4.4))
    solved = ~np.all(np.isnan(fitness), axis=0)
    neutral = solved & np.all(~(np.abs(fitness) > 1e-13), axis=0)
    _shade_invasion(ax, traits, np.where(neutral, np.nan, fitness))
    handles: list[Artist] = [
        Patch(facecolor=SKY, edgecolor=BLACK, lw=0.5, label="mutant invades"),
        Patch(facecolor="white", edgecolor=BLACK, lw=0.5, label="mutant fails"),
    ]
    bands: list[tuple[np.ndarray, dict[str, Any]]] = [
        (neutral, {"facecolor": YELLOW, "label": "no selection"}),
        (kinds == "cycle", {"fill": False, "hatch": "//", "hatchcolor": "#666666", "label": "resident cycles"}),
        (~solved & (kinds == "extinct"), {"facecolor": GREY, "label": "resident dies out"}),
        (~solved & (kinds != "extinct"), {"facecolor": "#555555", "label": "not solved"}),
    ]
    if np.any(blank := np.isnan(fitness) & solved):
        ax.pcolormesh(
            *[edges_of(traits)] * 2, np.where(blank, 1, np.nan), cmap=ListedColormap([PURPLE]), rasterized=True
        )
        handles.append(Patch(facecolor=PURPLE, label="fitness is NaN"))
    for where, style in bands:
        handles += _bands(ax, traits, where, **style)
    ax.plot(traits[[0, -1]], traits[[0, -1]], color=BLACK, lw=0.8)
    handles += _mark(ax, points, on_diagonal=True)
    limits = traits[0], traits[-1]
    scale = scale_of(traits, solved)
    ax.set(xscale=scale, yscale=scale)
    ax.tick_params(which="minor", labelbottom=False)
    ax.set(xlabel="resident trait", ylabel="mutant trait", xlim=limits, ylim=limits, aspect="equal")
    if legend:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.03, 1), borderaxespad=0, frameon=False)
    return ax


def selection_gradient(
    model: Evolving,
    points: Iterable[SingularPoint] | None = None,
    ax: Axes | None = None,
    *,
    n: int = 400,
    bounds: Any = None,
    cycles: bool = True,
) -> Axes:
    """The selection gradient against the resident trait. Grey has no living resident.

    Args:
        model: A model with a scalar trait.
        points: The singular points to mark.
        ax: The axes to draw on; by default those of a new figure.
        n: The number of traits.
        bounds: `(lower, upper)`, to show only part of the trait's range.
        cycles: Whether to follow residents that cycle.

    Returns:
        The axes.

    Raises:
        ValueError: If the trait is a vector, or the range is infinite.
    """
    if isinstance(points, Axes):
        points, ax = None, points
    check_model(model)
    n = whole_number(n, "n", 2, _MOST_TRAITS)
    guild = guilds_of(model)[None]
    lower, upper = np.asarray(scalar_range(guild, bounds, "plot.selection_gradient"))
    traits = np.asarray(Box.spanning(guild, lower, upper, steps=n).grid((np.arange(n) + 0.5) / n))

    def gradients(cycles: bool) -> Float[np.ndarray, " n"]:
        return np.asarray(jax.vmap(lambda x: evolution.selection_gradient(model, x, cycles=cycles))(traits))

    forced = getattr(model, "period", None) is not None
    values = gradients(cycles and forced)  # the code for cycles is slow to compile, so first try without
    if cycles and not forced and np.any(np.isnan(values)):
        values = gradients(True)
    ax = axes(ax)
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.plot(traits, values, color=BLUE)
    handles = _bands(ax, traits, np.isnan(values), facecolor=GREY, label="no resident")
    handles += _mark(ax, points, on_diagonal=False)
    ax.set_xscale(scale_of(traits, ~np.isnan(values)))
    ax.set(xlabel="resident trait", ylabel="selection gradient", xlim=(lower, upper))
    if handles:
        ax.legend(handles=handles, frameon=False)
    return ax


def fitness_landscape(
    model: Evolving | CoevolutionModel,
    resident: Any,
    ax: Axes | None = None,
    *,
    n: int = 401,
    bounds: Any = None,
    guild: str | None = None,
    key: Any = None,
    duration: Any = None,
) -> Axes:
    """Invasion fitness against the mutant trait, among one or more residents, which are marked.

    Args:
        model: A model with a scalar trait.
        resident: Traits, or a result that holds them; `[]` for the empty environment.
        ax: The axes to draw on; by default those of a new figure.
        n: The number of mutants.
        bounds: `(lower, upper)`, to show only part of the trait's range.
        guild: The one guild to draw, if not all.
        key: That of the draws, in a random environment.
        duration: The length of the run, for random or chaotic residents. A band then shows two standard errors.

    Returns:
        The axes.

    Raises:
        ValueError: If the trait is a vector, or the range is infinite.
        SolverError: If the residents cannot be solved.
    """
    guilds = ecology_of(model, resident).guilds
    n = whole_number(n, "n", 2, _MOST_TRAITS)
    residents, shown = given_traits(resident), []
    for name in chosen_guilds(list(guilds), guild):
        lower, upper = scalar_range(guilds[name], bounds, "plot.fitness_landscape")
        mutants = np.asarray(Box.spanning(guilds[name], lower, upper, steps=n).grid(np.linspace(0, 1, n)))
        own = np.ravel(residents if name is None else residents[name])
        found = evolution.invasion_fitness(
            model, gathered({name: np.append(mutants, own)}), resident, key=key, duration=duration
        )
        values, ax = np.asarray(found), axes(ax)
        colour = (BLUE, ORANGE, GREEN, PURPLE)[len(ax.get_legend_handles_labels()[0]) % 4]
        label = f"among {', '.join(number(x, 4) for x in own)}" if len(own) else "in the empty environment"
        ax.axhline(0, color=BLACK, lw=0.8)
        ax.plot(mutants, values[:n], color=colour, label=literal(f"{name}, " * bool(name) + label))
        ax.plot(own, values[n:], "o", color=colour, markeredgecolor=BLACK)
        if isinstance(found, evolution.Estimate):
            error = 2 * np.asarray(found.stderr)[:n]
            ax.fill_between(mutants, values[:n] - error, values[:n] + error, color=colour, alpha=0.25, lw=0)
        shown.append(
            (scale_of(mutants, (values[:n] > 0) | (mutants <= np.max(own, initial=-np.inf))), *mutants[[0, -1]])
        )
    scales, lows, highs = zip(*shown, strict=True)
    ax = axes(ax)
    ax.set_xscale("linear" if "linear" in scales else "log")
    ax.set(xlabel="mutant trait", ylabel="invasion fitness", xlim=(min(lows), max(highs)))
    ax.legend(frameon=False)
    return ax


def scale_of(grid: Float[np.ndarray, " n"], shown: Bool[np.ndarray, " n"]) -> str:
    """The scale for an axis: "log" if the grid is geometric, or is uneven and all there is to show is at its start."""
    if np.allclose(np.diff(grid), grid[1] - grid[0], rtol=1e-3, atol=0) or grid[0] <= 0:
        return "linear"
    geometric = np.allclose(grid[1:] / grid[:-1], grid[1] / grid[0], rtol=1e-4)
    return "log" if geometric or np.all(grid[shown] < grid[-1] / 10) else "linear"


def edges_of(grid: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """The edges of the cells about a grid's traits. They stay positive if the grid is uneven."""
    first = 1.5 * grid[0] - 0.5 * grid[1]
    if scale_of(grid, np.zeros(len(grid), bool)) == "log":
        first = grid[0] * np.sqrt(grid[0] / grid[1])
    return np.hstack([first, (grid[1:] + grid[:-1]) / 2, 1.5 * grid[-1] - 0.5 * grid[-2]])


def _shade_invasion(ax: Axes, traits: Float[np.ndarray, " n"], fitness: Float[np.ndarray, "n n"]) -> None:
    """Fitness is 0 on the diagonal and elsewhere, so contours are smooth only once the first zero is divided out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(fitness, -1e100, 1e100) / (traits[:, None] - traits)
    i = np.arange(len(traits))
    ratio[i, i] = (ratio[np.abs(i - 1), i] + ratio[len(i) - 1 - np.abs(len(i) - 2 - i), i]) / 2
    if np.all(np.isnan(ratio)):
        return
    ratio, low, high = np.ma.masked_invalid(ratio), traits[0], traits[-1]
    for side, corner in ((1, (low, high)), (-1, (high, low))):
        region = ax.contourf(traits, traits, side * ratio, levels=[0, np.inf], colors=[SKY])
        (triangle,) = ax.fill(*zip((low, low), (high, high), corner, strict=True), visible=False)
        region.set_clip_path(triangle)
    if ratio.min() < 0 < ratio.max():
        ax.contour(traits, traits, ratio, levels=[0], colors=BLACK, linewidths=0.8)


def _bands(ax: Axes, traits: Float[np.ndarray, " n"], where: np.ndarray, **style: Any) -> list[Artist]:
    """Vertical bands over each run of marked traits, and one legend entry if there are any."""
    padded = np.insert(edges_of(traits)[[0, -1]], 1, traits).tolist()
    runs = np.flatnonzero(np.diff(np.concatenate([[0], where, [0]]))).reshape(-1, 2)
    bands: list[Artist] = [ax.axvspan(padded[a], padded[b + 1], lw=0, **style) for a, b in runs]
    return bands[:1]


def _mark(ax: Axes, points: Iterable[SingularPoint] | None, *, on_diagonal: bool) -> list[Artist]:
    points = [points] if isinstance(points, SingularPoint) else list(() if points is None else points)
    handles: list[Artist] = []
    for kind, (marker, colour, label) in _MARKERS.items():
        x = np.array([float(point.trait) for point in points if point.kind == kind])
        if x.size:
            style = {"markerfacecolor": colour, "markeredgecolor": BLACK, "clip_on": False, "zorder": 5}
            handles += ax.plot(x, x * on_diagonal, marker, markersize=7, label=label, **style)
    return handles
