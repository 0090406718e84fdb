"""Figures of trajectories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..._core.text import suggest
from ...dynamics import Trajectory
from .._style import BLACK, BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, axes, literal

_COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK)
_DASHES = ("-", "--", ":")


def trajectory(
    result: Trajectory, ax: Axes | None = None, *, states: str | Sequence[str] | None = None, log: bool = False
) -> Axes:
    """Each entry of the state against time. More than 21 lines get no legend.

    Args:
        result: A result of `jd.simulate`.
        ax: The axes to draw on; by default a new figure's.
        states: Some of `result.names`; by default all.
        log: Whether the vertical axis is logarithmic.

    Returns:
        The axes.

    Raises:
        ValueError: If the run failed, is a batch, or has no such state.
    """
    check_drawable(result)
    names, columns = result.names, np.asarray(result._columns())
    if isinstance(states, str):
        states = [states]
    for name in states or ():
        if name not in names:
            raise ValueError(f"The trajectory has no state {name!r}. {suggest(name, names[:40])}")
    shown = range(len(names)) if states is None else [names.index(name) for name in states]
    ax = axes(ax)
    discrete = result._system.model.discrete
    marker = "." if len(result.ts) <= (100 if discrete else 1) else None
    for i, column in enumerate(shown, start=len(ax.lines)):
        colour, dashes = _COLOURS[i % len(_COLOURS)], _DASHES[i // len(_COLOURS) % len(_DASHES)]
        ax.plot(result.ts, columns[:, column], color=colour, ls=dashes, marker=marker, label=literal(names[column]))
    ax.set_xlabel("generation" if discrete else "time")
    if discrete:
        ax.locator_params(axis="x", integer=True)
    ax.set_ylabel(literal(names[shown[0]]) if len(shown) == 1 else "state")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if 1 < len(shown) <= len(_COLOURS) * len(_DASHES):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small" if len(shown) > 12 else None)
    return ax


def check_drawable(result: Trajectory) -> None:
    """Refuse anything but one successful run."""
    if not isinstance(result, Trajectory):
        raise ValueError(f"Expected a result of jd.simulate, not a {type(result).__name__}.")
    if result.status.code.ndim:
        raise ValueError("This is a batch of trajectories; take one with result[i].")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")
