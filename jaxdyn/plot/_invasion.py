"""Figures of invasion fitness for one scalar trait."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .. import evolution
from ..evolution import Pip, SingularPoint
from ..evolution._calling import check_model, scalar_range
from ..evolution._model import Evolving
from ..evolution._resident import traits_of
from ..numerics._text import number
from ._style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, YELLOW, axes

# Filled markers attract, open ones repel; the shape tells the kinds apart without colour.
_MARKERS = {
    "css": ("o", BLACK, "CSS"),
    "branching": ("D", VERMILION, "branching point"),
    "repeller": ("o", "white", "repeller"),
    "garden_of_eden": ("^", "white", "Garden of Eden"),
    "boundary": ("s", GREEN, "held at a bound"),
    "degenerate": ("X", PURPLE, "degenerate"),
}


def pip(
    result: Pip | Evolving,
    points: Iterable[SingularPoint] | None = None,
    ax: Axes | None = None,
    *,
    legend: bool = True,
) -> Axes:
    """A pairwise invasibility plot, from a result of `jd.pip` with any singular `points`, or from a model with its own.

    Residents that cycle are hatched, and those that die out or were not solved are grey.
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
        ax.pcolormesh(traits, traits, np.where(blank, 1, np.nan), cmap=ListedColormap([PURPLE]), rasterized=True)
        handles.append(Patch(facecolor=PURPLE, label="fitness is NaN"))
    for where, style in bands:
        handles += _bands(ax, traits, where, **style)
    ax.plot(traits[[0, -1]], traits[[0, -1]], color=BLACK, lw=0.8)
    handles += _mark(ax, points, on_diagonal=True)
    limits = traits[0], traits[-1]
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
    """The selection gradient against the resident trait, with any singular `points`. Grey has no living resident."""
    if isinstance(points, Axes):
        points, ax = None, points
    check_model(model)
    lower, upper = np.asarray(scalar_range(model, bounds, "plot.selection_gradient"))
    traits = lower + (upper - lower) * (np.arange(n) + 0.5) / n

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
    ax.set(xlabel="resident trait", ylabel="selection gradient", xlim=(lower, upper))
    if handles:
        ax.legend(handles=handles, frameon=False)
    return ax


def fitness_landscape(
    model: Evolving, resident: Any, ax: Axes | None = None, *, n: int = 401, bounds: Any = None
) -> Axes:
    """Invasion fitness against the mutant trait, among one or more residents, which are marked."""
    check_model(model)
    lower, upper = scalar_range(model, bounds, "plot.fitness_landscape")
    mutants = np.linspace(float(lower), float(upper), n)
    own = np.asarray(traits_of(model, resident))
    values = np.asarray(evolution.invasion_fitness(model, np.append(mutants, own), resident))
    ax = axes(ax)
    colour = (BLUE, ORANGE, GREEN, PURPLE)[len(ax.get_legend_handles_labels()[0]) % 4]
    label = f"among {', '.join(number(x, 4) for x in own)}" if len(own) else "in the empty environment"
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.plot(mutants, values[:n], color=colour, label=label)
    ax.plot(own, values[n:], "o", color=colour, markeredgecolor=BLACK)
    ax.set(xlabel="mutant trait", ylabel="invasion fitness", xlim=(mutants[0], mutants[-1]))
    ax.legend(frameon=False)
    return ax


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
    step = traits[1] - traits[0]
    runs = np.flatnonzero(np.diff(np.concatenate([[0], where, [0]]))).reshape(-1, 2)
    bands: list[Artist] = [ax.axvspan(traits[a] - step, traits[b - 1] + step, lw=0, **style) for a, b in runs]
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
