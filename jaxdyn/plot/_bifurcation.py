"""Bifurcation diagrams."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes

from ..dynamics._branch import Branch, is_countable
from ..numerics._text import suggest
from ._style import BLACK, BLUE, axes, literal

_MARKS = {
    "fold": ("o", "fold"),
    "hopf": ("^", "Hopf"),
    "branch": ("s", "branch point"),
    "flip": ("v", "flip"),
    "corner": ("X", "corner"),
}


def bifurcation_diagram(
    branches: Branch | Sequence[Branch],
    state: int | str | Callable[[Any], Any] = 0,
    ax: Axes | None = None,
    *,
    color: Any = BLUE,
) -> Axes:
    """One or more branches against their parameter: stable solid, unstable dashed, bifurcations marked.

    `state` is the name or the index of the entry to draw, or a function of the state, such as `lambda y: y[0] + y[1]`.
    """
    branches = [branches] if isinstance(branches, Branch) else list(branches)
    if not branches or not all(isinstance(branch, Branch) and is_countable(branch.count) for branch in branches):
        raise ValueError("Give a result of jd.continuation, or a list of them, and not a batch.")
    if len(names := {branch.parameter_name for branch in branches}) > 1:
        raise ValueError(f"The branches follow different parameters: {', '.join(sorted(names))}.")
    heights = [_heights(branch, state) for branch in branches]
    ax = axes(ax)
    for branch, (height, marked, name) in zip(branches, heights, strict=True):
        parameter = np.asarray(branch.parameter)
        for points, stable in _stretches(np.asarray(branch.stable)):
            style, text = ("-", "stable") if stable else ("--", "unstable")
            ax.plot(parameter[points], height[points], linestyle=style, color=color, label=_once(ax, text))
        for point, y in zip(branch.bifurcations, marked, strict=True):
            marker, text = _MARKS.get(point.kind, ("D", point.kind.replace("_", " ")))
            look: dict[str, Any] = {"color": BLACK, "markerfacecolor": "white", "linestyle": "none", "zorder": 3}
            ax.plot(float(point.parameter), y, marker=marker, label=_once(ax, text), **look)
        ax.set(xlabel=literal(branch.parameter_name), ylabel=literal(name))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False)
    return ax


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
    names = branch.names
    if isinstance(state, str):
        if state not in names:
            raise ValueError(f"There is no state {state!r}. {suggest(state, names)}")
        state = names.index(state)
    if not -len(names) <= state < len(names):
        raise ValueError(f"There is no state {state}: there are {len(names)}.")
    column = state % len(names)
    marked = np.array([np.asarray(point._event.z)[column] for point in branch.bifurcations])
    return np.asarray(branch._y)[: int(branch.count), column], marked, names[column]


def _stretches(stable: Bool[np.ndarray, " point"]) -> list[tuple[slice, bool]]:
    """Runs of one style that share their ends. A bifurcation is not stable, but a stable run reaches it."""
    solid = stable[:-1] | stable[1:]
    edges = [0, *(np.flatnonzero(solid[:-1] != solid[1:]) + 1), len(solid)]
    return [(slice(a, b + 1), bool(solid[a])) for a, b in zip(edges, edges[1:], strict=False) if b > a]


def _once(ax: Axes, text: str) -> str | None:
    return None if text in ax.get_legend_handles_labels()[1] else text
