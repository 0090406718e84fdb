"""Bifurcation diagrams."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes

from ..._core.padding import is_countable
from ..._core.text import suggest
from ...dynamics._bifurcation.branch import Branch
from ...dynamics._bifurcation.cycles.result import CycleBranch
from ...dynamics._bifurcation.diagram import BifurcationDiagram, above
from .._style import BLACK, BLUE, VERMILION, axes, literal

_MARKS = {
    "fold": ("o", "fold"),
    "hopf": ("^", "Hopf"),
    "branch": ("s", "branch point"),
    "flip": ("v", "flip"),
    "torus": ("P", "torus"),
    "corner": ("X", "corner"),
}


def bifurcation_diagram(
    branches: Branch | CycleBranch | BifurcationDiagram | Sequence[Branch | CycleBranch],
    state: int | str | Callable[[Any], Any] = 0,
    ax: Axes | None = None,
    *,
    color: Any = BLUE,
    cycle_color: Any = VERMILION,
) -> Axes:
    """Branches against their parameter: stable solid, unstable dashed, bifurcations marked.

    Cycles are drawn as their minima and maxima.

    Args:
        branches: A result of `jd.continuation` or `jd.continue_cycle`, a list of them, or one of `jd.bifurcations`.
        state: The name or the index of the entry to draw; for equilibria, also a function such as
            `lambda y: y[0] + y[1]`.
        ax: The axes to draw on; by default a new figure's.
        color: The colour of equilibria.
        cycle_color: The colour of cycles.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such state, or the branches are a batch or follow different parameters.
    """
    lower = branches._lower if isinstance(branches, BifurcationDiagram) else np.array(-np.inf)
    if isinstance(branches, BifurcationDiagram):
        branches = [*branches.branches, *branches.cycles]
    branches = [branches] if isinstance(branches, Branch | CycleBranch) else list(branches)
    if not branches or not all(isinstance(b, Branch | CycleBranch) and is_countable(b.count) for b in branches):
        raise ValueError("Give a result of jd.continuation or jd.continue_cycle, or a list of them, and not a batch.")
    if len(names := {branch.parameter_name for branch in branches}) > 1:
        raise ValueError(f"The branches follow different parameters: {', '.join(sorted(names))}.")
    lines = [(branch, *line) for branch in branches for line in _lines(branch, state, lower)]
    ax = axes(ax)
    for branch, height, marked, name in lines:
        parameter, cycles = np.asarray(branch.parameter), isinstance(branch, CycleBranch)
        for points, stable in _stretches(np.asarray(branch.stable)):
            style, text = ("-", "stable") if stable else ("--", "unstable")
            if np.any(np.isfinite(height[points][1:] + height[points][:-1])):
                pen = {"color": cycle_color if cycles else color, "label": _once(ax, text + " cycle" * cycles)}
                ax.plot(parameter[points], height[points], linestyle=style, **pen)
        for point, y in zip(branch.bifurcations, marked, strict=True):
            marker, text = _MARKS.get(point.kind, ("D", point.kind.replace("_", " ")))
            look: dict[str, Any] = {"color": BLACK, "markerfacecolor": "white", "linestyle": "none", "zorder": 3}
            if np.isfinite(y):
                ax.plot(float(point.parameter), y, marker=marker, label=_once(ax, text), **look)
        ax.set(xlabel=literal(branch.parameter_name), ylabel=literal(name))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False)
    return ax


def column_of(state: int | str, names: Sequence[str]) -> int:
    """The index of a state that is given by its name or its index."""
    if isinstance(state, str):
        if state not in names:
            raise ValueError(f"There is no state {state!r}. {suggest(state, names)}")
        state = names.index(state)
    if not -len(names) <= state < len(names):
        raise ValueError(f"There is no state {state}: there are {len(names)}.")
    return state % len(names)


def _lines(branch: Branch | CycleBranch, state: Any, lower: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, str]]:
    """A line for equilibria, with none below `lower`; two for cycles."""
    count = int(branch.count)
    if isinstance(branch, Branch):
        height, marked, name = _heights(branch, state)
        shown = [above(np.asarray(point._event.z)[:-1], lower) for point in branch.bifurcations]
        height = np.where(above(np.asarray(branch._y)[:count], lower), height, np.nan)
        return [(height, np.where(shown, marked, np.nan), name)]
    if callable(state):
        raise ValueError(
            "A cycle keeps the extremes of each state alone; give a state's name or index, not a function."
        )
    column, places = column_of(state, branch.names), [int(point._place) for point in branch.bifurcations]
    extremes = (np.asarray(branch._columns[side])[:count, column] for side in ("low", "high"))
    return [(height, height[places], branch.names[column]) for height in extremes]


def _heights(branch: Branch, state: Any) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " bifurcation"], str]:
    """What to draw at the points and at the bifurcations, and its name."""
    if callable(state):
        values = [
            np.array([state(jax.tree.map(lambda leaf, i=i: leaf[i], rows)) for i in range(int(count))], float)
            for rows, count in (
                (jax.device_get(branch.states), branch.count),
                (jax.device_get(branch.bifurcations.state), branch.bifurcations.count),
            )
        ]
        if values[0].ndim != 1:
            raise ValueError(f"The function of the state must return one number, not shape {values[0].shape[1:]}.")
        name = getattr(state, "__name__", "")
        return values[0], values[1], name if name.isidentifier() else "function of the state"
    names, column = branch.names, column_of(state, branch.names)
    marked = np.array([np.asarray(point._event.z)[column] for point in branch.bifurcations])
    return np.asarray(branch._y)[: int(branch.count), column], marked, names[column]


def _stretches(stable: Bool[np.ndarray, " point"]) -> list[tuple[slice, bool]]:
    """Runs of one style that share their ends. A bifurcation is not stable, but a stable run reaches it."""
    solid = stable[:-1] | stable[1:]
    edges = [0, *(np.flatnonzero(solid[:-1] != solid[1:]) + 1), len(solid)]
    return [(slice(a, b + 1), bool(solid[a])) for a, b in zip(edges, edges[1:], strict=False) if b > a]


def _once(ax: Axes, text: str) -> str | None:
    return None if text in ax.get_legend_handles_labels()[1] else text
