"""Bifurcations in a plane of two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._core.padding import is_countable
from ...dynamics import BifurcationCurve
from .._style import BLACK, BLUE, GREEN, PURPLE, VERMILION, axes, literal
from .bifurcation import _once

_LINES = {
    "fold": (BLUE, "fold"),
    "hopf": (VERMILION, "Hopf"),
    "branch": (GREEN, "branch point"),
    "flip": (PURPLE, "flip"),
}
_POINTS = {
    "bogdanov_takens": "Bogdanov-Takens",
    "bautin": "Bautin",
    "zero_hopf": "zero-Hopf",
    "double_hopf": "double Hopf",
    "fold_flip": "fold-flip",
    "flip_hopf": "flip-Hopf",
}


def bifurcation_curves(
    curves: BifurcationCurve | Sequence[BifurcationCurve], ax: Axes | None = None, *, legend: bool = True, **style: Any
) -> Axes:
    """Curves of bifurcations in two parameters, with their special points labelled. Those of cycles are dashed.

    The first parameter of the first curve is along the horizontal axis.

    Args:
        curves: A result of `jd.bifurcation_curve`, or a list of them.
        ax: The axes to draw on, which may hold a map of the same parameters; by default a new figure's.
        legend: Whether to list the kinds of curve. A legend that is already there is kept.
        **style: Options of Matplotlib's `plot`, for all the lines.

    Returns:
        The axes.

    Raises:
        ValueError: If the curves are a batch or follow different parameters.
    """
    curves = list(curves) if isinstance(curves, Sequence) else [curves]
    if not curves or not all(isinstance(curve, BifurcationCurve) and is_countable(curve.count) for curve in curves):
        raise ValueError("Give a result of jd.bifurcation_curve, or a list of them, and not a batch.")
    names = curves[0].parameter_names
    if other := {name for curve in curves for name in curve.parameter_names} - set(names):
        raise ValueError(f"The curves follow different parameters: {', '.join([*names, *sorted(other)])}.")
    ax, marked = axes(ax), []
    for curve in curves:
        colour, text = _LINES.get(curve.kind, (BLACK, curve.kind.replace("_", " ")))
        look: dict[str, Any] = {"color": colour, "linestyle": "--" if curve.of_cycles else "-"}
        look["label"] = _once(ax, text + " of cycles" * curve.of_cycles)
        ax.plot(*(curve.parameters[name] for name in names), **look | style)
    for point in (point for curve in curves for point in curve.points):
        x, y = (float(point.parameters[name]) for name in names)
        if not any(np.all(np.abs(np.subtract((x, y), known)) <= 1e-5 * np.array(ax.dataLim.size)) for known in marked):
            marked.append((x, y))
            ax.plot(x, y, "o", color=BLACK, markerfacecolor="white", zorder=3)
            text = _POINTS.get(point.kind) or point.kind.replace("_", " ")
            ax.annotate(text, (x, y), textcoords="offset points", fontsize="small", **_clear_side(ax, x, y))
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    if legend:
        before = ax.get_legend()
        if before is not None and not any(
            text.get_text() in ax.get_legend_handles_labels()[1] for text in before.texts
        ):
            ax.add_artist(before).set_clip_on(False)
        ax.legend(frameon=False)
    return ax


def _clear_side(ax: Axes, x: float, y: float) -> dict[str, Any]:
    """Where to write beside a point: on the side with the fewest lines, and towards the middle of the axes."""
    ax.autoscale_view()
    place = (ax.transScale + ax.transLimits).transform
    here = place([(x, y)])[0]
    offsets = np.concatenate([place(np.asarray(line.get_xydata())) for line in ax.lines]) - here

    def crowding(side: tuple[int, int]) -> float:
        corner = here + np.multiply(side, (0.25, 0.06))
        covered = np.all((offsets * side > 0) & (offsets * side < (0.25, 0.06)), axis=1)
        return np.inf if np.any((corner < 0) | (corner > 1)) else float(covered.sum())

    right, up = min(((1, 1), (-1, 1), (1, -1), (-1, -1)), key=crowding)
    return {"xytext": (5 * right, 4 * up), "ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
