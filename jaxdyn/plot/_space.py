"""Figures of spatial runs."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.lines import Line2D

from ..dynamics import Trajectory
from ..numerics._text import number, suggest
from ..space import Grid
from ._style import BLACK, BLUE, ORANGE, axes, literal
from ._trajectory import check_drawable

_DASHES = ("-", "--", ":", "-.")
_DECADES = 8


def profiles(
    result: Trajectory,
    ax: Axes | None = None,
    *,
    times: Float[ArrayLike, "*time"] | None = None,
    fields: str | Sequence[str] | None = None,
    log: bool = False,
) -> Axes:
    """Fields along the grid at some of `result.ts`: by default five times, and the densities if there are any.

    A part of the state named `log_prey` is a log density, and gives the field "prey". `log` sets a logarithmic axis.
    """
    grid, known, usual = _fields(result)
    names = [fields] if isinstance(fields, str) else list(usual if fields is None else fields)
    histories, ts = [_field(known, name) for name in names], np.asarray(result.ts)
    if times is None:
        times = np.linspace(ts[0], ts[-1], 5)
    elif not np.all(np.isclose(np.reshape(np.asarray(times), (-1, 1)), ts).any(axis=1)):
        raise ValueError(f"times must be among the run's ts, which go from {number(ts[0])} to {number(ts[-1])}.")
    rows = np.unique(np.abs(np.reshape(np.asarray(times), (-1, 1)) - ts).argmin(axis=1))
    ax = axes(ax)
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(rows)))
    key = [
        Line2D([], [], color=colour, label=f"t = {number(ts[row], 5)}")
        for row, colour in zip(rows, colours, strict=True)
    ]
    if len(rows) == 1:
        key = []
        ax.set_title(f"t = {number(ts[rows[0]], 5)}")
    for i, (name, history) in enumerate(zip(names, histories, strict=True)):
        dashes, own = _DASHES[i % len(_DASHES)], (BLUE, ORANGE, BLACK)[i % 3] if len(rows) == 1 else BLACK
        for row, colour in zip(rows, colours, strict=True):
            ax.plot(grid.x, history[row], color=own if len(rows) == 1 else colour, ls=dashes)
        if len(names) > 1:
            key.append(Line2D([], [], color=own, ls=dashes, label=literal(name)))
    ax.set(xlabel="position", ylabel=literal(", ".join(names)), xlim=(grid.lower, grid.upper))
    if log:
        peak = max(history[rows].max() for history in histories)
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(peak * 10.0**-_DECADES, 2 * peak)
    if key:
        ax.legend(handles=key, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def space_time(result: Trajectory, ax: Axes | None = None, *, field: str | None = None, log: bool = False) -> Axes:
    """One field as colour, over position and time. Fields are named as for `profiles`; the first is the default."""
    grid, known, usual = _fields(result)
    name = usual[0] if field is None else field
    history = _field(known, name)
    if len(result.ts) < 2:
        raise ValueError("A space-time picture needs at least 2 times.")
    peak = history.max()
    if log and not peak > 0:
        raise ValueError(f"{name} is nowhere positive, so it has no logarithmic scale.")
    signed = not log and history.min() < 0 < peak
    norm = LogNorm(peak * 10.0**-_DECADES, peak) if log else CenteredNorm() if signed else None
    shown = np.maximum(history, peak * 10.0**-_DECADES) if log else history
    ax = axes(ax)
    mesh = ax.pcolormesh(grid.x, result.ts, shown, norm=norm, cmap="RdBu_r" if signed else "viridis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=literal(name))
    ax.set(xlabel="position", ylabel="time", ylim=(float(result.ts[0]), float(result.ts[-1])))
    return ax


def _fields(result: Trajectory) -> tuple[Grid, dict[str, np.ndarray], list[str]]:
    """The grid, each field's values over [time, cell], and the names of those to draw by default."""
    check_drawable(result)
    grid, found = result._space, {}
    if not isinstance(grid, Grid):
        raise ValueError("This run has no jd.Grid; draw it with jd.plot.trajectory.")
    given = result._system.model.state_names or ()
    for path, leaf in jax.tree.leaves_with_path(result.ys):
        if leaf.ndim > 1 and leaf.shape[-1] % grid.cells == 0:
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "y"
            rows = np.asarray(leaf).reshape(len(leaf), -1, grid.cells).swapaxes(0, 1)
            names = [name] if len(rows) == 1 else [f"{name}[{i}]" for i in range(len(rows))]
            found |= dict(zip(given if not path and len(given) == len(rows) else names, rows, strict=True))
    if not found:
        raise ValueError(f"No part of the state has the grid's {grid.cells} cells on its last axis.")
    densities = {name[4:]: np.exp(values) for name, values in found.items() if name.startswith("log_")}
    return grid, densities | found, list(densities or found)


def _field(known: dict[str, np.ndarray], name: str) -> np.ndarray:
    if name not in known:
        raise ValueError(f"The run has no field {name!r}. {suggest(name, known)}")
    return known[name]
