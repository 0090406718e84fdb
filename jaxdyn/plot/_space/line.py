"""Figures of spatial runs."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.lines import Line2D

from ..._core.text import number, suggest
from ...dynamics import Trajectory
from ...dynamics._model import grids_of, habitat_of
from ...space import Grid
from .._dynamics.trajectory import check_drawable
from .._style import BLACK, BLUE, ORANGE, axes, literal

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
    """Fields along the grid, at several times.

    Args:
        result: A result of `jd.simulate` on a `jd.Grid`.
        ax: The axes to draw on; by default a new figure's.
        times: Some of `result.ts`; by default five.
        fields: The names of those to draw; by default the densities, if there are any. A part of the state named
            `log_prey` is a log density, and also gives the field "prey".
        log: Whether the vertical axis is logarithmic.

    Returns:
        The axes.

    Raises:
        ValueError: If the run failed, is a batch, or has no grid or no such field or time.
    """
    grid, known, usual = _on_line(result)
    names = [fields] if isinstance(fields, str) else list(usual if fields is None else fields)
    histories, ts = [field_named(known, name) for name in names], np.asarray(result.ts)
    rows = rows_at(ts, np.linspace(ts[0], ts[-1], 5) if times is None else times, exactly=times is not None)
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
        peak = max(np.nanmax(history[rows]) for history in histories)
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(peak * 10.0**-_DECADES, 2 * peak)
    if key:
        ax.legend(handles=key, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def space_time(result: Trajectory, ax: Axes | None = None, *, field: str | None = None, log: bool = False) -> Axes:
    """One field as colour, over position and time.

    Args:
        result: A result of `jd.simulate` on a `jd.Grid`.
        ax: The axes to draw on; by default a new figure's.
        field: Its name, as in `profiles`; by default the first.
        log: Whether the colour scale is logarithmic.

    Returns:
        The axes.

    Raises:
        ValueError: If the run failed, is a batch, or has no grid or no such field.
    """
    grid, known, usual = _on_line(result)
    name = usual[0] if field is None else field
    history = field_named(known, name)
    if len(result.ts) < 2:
        raise ValueError("A space-time picture needs at least 2 times.")
    shown, colours = coloured(history, name, log)
    ax = axes(ax)
    mesh = ax.pcolormesh(grid.x, result.ts, shown, rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=literal(name))
    ax.set(xlabel="position", ylabel="time", ylim=(float(result.ts[0]), float(result.ts[-1])))
    return ax


def rows_at(ts: Float[np.ndarray, " time"], times: Any, *, exactly: bool = True) -> np.ndarray:
    """The indices of the outputs that are nearest to `times`."""
    times = np.reshape(np.asarray(times), (-1, 1))
    if exactly and not np.all(np.isclose(times, ts).any(axis=1)):
        raise ValueError(f"times must be among the run's ts, which go from {number(ts[0])} to {number(ts[-1])}.")
    return np.unique(np.abs(times - ts).argmin(axis=1))


def coloured(values: np.ndarray, name: str, log: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """The values to draw, and the colour scale for all of them."""
    least, peak = np.nanmin(values), np.nanmax(values)
    if log and not peak > 0:
        raise ValueError(f"{name} is nowhere positive, so it has no logarithmic scale.")
    if log:
        floor = peak * 10.0**-_DECADES
        return np.maximum(values, floor), {"norm": LogNorm(floor, peak), "cmap": "viridis"}
    if least < 0 < peak:
        return values, {"norm": CenteredNorm(halfrange=max(peak, -least)), "cmap": "RdBu_r"}
    return values, {"norm": Normalize(least, peak), "cmap": "viridis"}


def _on_line(result: Trajectory) -> tuple[Grid, dict[str, np.ndarray], list[str]]:
    found = fields_of(result)
    if len(found[0].shape) > 1:
        raise ValueError("This run is on a plane; draw it with jd.plot.field_map or jd.plot.field_animation.")
    return found


def fields_of(result: Trajectory) -> tuple[Grid, dict[str, np.ndarray], list[str]]:
    """The grid, each field's values over [time, *cell], and the names of those to draw by default."""
    check_drawable(result)
    grid, found = result._grid, {}
    if not isinstance(grid, Grid):
        raise ValueError("This run has no jd.Grid; draw it with jd.plot.trajectory.")
    given, habitat = result._system.model.state_names or (), habitat_of([grid, *grids_of(result._system.model, [])])
    for path, leaf in jax.tree.leaves_with_path(result.ys):
        if grid._holds(leaf.shape[1:]) or (leaf.ndim > 1 and leaf.shape[-1] % grid._size == 0):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "y"
            rows = np.asarray(leaf).reshape(len(leaf), -1, *grid.shape).swapaxes(0, 1)
            rows = rows if habitat is None else np.where(habitat, rows, np.nan)
            names = [name] if len(rows) == 1 else [f"{name}[{i}]" for i in range(len(rows))]
            found |= dict(zip(given if not path and len(given) == len(rows) else names, rows, strict=True))
    if not found:
        raise ValueError(f"No part of the state has the grid's {grid.cells} cells on its last axis.")
    densities = {name[4:]: np.exp(values) for name, values in found.items() if name.startswith("log_")}
    return grid, densities | found, list(densities or found)


def field_named(known: dict[str, np.ndarray], name: str) -> np.ndarray:
    if name not in known:
        raise ValueError(f"The run has no field {name!r}. {suggest(name, known)}")
    return known[name]
