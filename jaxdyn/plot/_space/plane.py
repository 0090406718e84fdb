"""Maps and films of fields on a plane."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ..._core.files import replacing
from ..._core.progress import progress_bar
from ..._core.text import number
from ...dynamics import Trajectory
from ...space import Grid
from .._style import GREY, axes, literal
from .lattice import film_writer
from .line import coloured, field_named, fields_of, rows_at

_MOST_STRETCH = 6  # a plane that is longer than this is not drawn to scale


def field_map(
    result: Trajectory | Float[ArrayLike, "x y"],
    ax: Axes | None = None,
    *,
    field: str | None = None,
    time: float | None = None,
    log: bool = False,
    grid: Grid | None = None,
) -> Axes:
    """One field on a plane, as colour. Cells outside the habitat are grey.

    Args:
        result: A result of `jd.simulate` on a plane; or with `grid`, a field, such as the state of an equilibrium.
        ax: The axes to draw on; by default a new figure's.
        field: Its name, as in `profiles`; by default the first. With `grid`, the label of the colour scale.
        time: One of `result.ts`; by default the last.
        log: Whether the colour scale is logarithmic.
        grid: The `jd.Grid` of a field that is given as an array.

    Returns:
        The axes.

    Raises:
        ValueError: If the run failed, is a batch, or has no plane or no such field or time.
    """
    if isinstance(result, Trajectory):
        grid, name, ts, history = _history(result, field)
        if time is not None and np.ndim(time):
            raise ValueError("time must be one number; draw each map on its own axes.")
        row = rows_at(ts, ts[-1] if time is None else time)[0]
        ax, _ = _draw(ax, grid, *coloured(history[row], name, log), name)
        ax.set_title(f"t = {number(ts[row], 5)}")
        return ax
    if not isinstance(grid, Grid) or len(grid.shape) != 2 or np.shape(result) != grid.shape:
        raise ValueError("Expected a result of jd.simulate on a plane, or one field of a plane with its grid=.")
    values = np.where(True if grid.habitat is None else grid.habitat, np.asarray(result, float), np.nan)
    return _draw(ax, grid, *coloured(values, field or "The field", log), field or "")[0]


def field_animation(
    result: Trajectory,
    path: str | os.PathLike[str],
    ax: Axes | None = None,
    *,
    field: str | None = None,
    log: bool = False,
    fps: float = 10,
) -> Axes:
    """Write a film of one field on a plane, with a frame for each time and one colour scale.

    Args:
        result: A result of `jd.simulate` on a plane.
        path: The file: .gif, .html, or .mp4 if ffmpeg is installed.
        ax: The axes to draw on; by default a new figure's.
        field: Its name, as in `profiles`; by default the first.
        log: Whether the colour scale is logarithmic.
        fps: The frames per second.

    Returns:
        The axes.

    Raises:
        ValueError: If the format is unknown, or the run failed, is a batch, or has no plane or no such field.
    """
    (grid, name, ts, history), path = _history(result, field), Path(path)
    writer, (frames, colours) = film_writer(path, fps), coloured(history, name, log)
    ax, image = _draw(ax, grid, frames[0], colours, name)
    figure: Any = ax.get_figure(root=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        replacing(path) as partial,
        writer.saving(figure, os.fspath(partial), dpi=90),
        progress_bar("Frames", len(ts)) as tick,
    ):
        for frame, t in zip(frames, ts, strict=True):
            image.set_data(frame.T)
            ax.set_title(f"t = {number(t, 5)}")
            writer.grab_frame()
            figure.set_layout_engine("none")  # the first frame's layout will do, and takes most of its time
            tick(1)
    return ax


def _history(result: Trajectory, field: str | None) -> tuple[Grid, str, np.ndarray, np.ndarray]:
    """The grid, the field's name, and the times that the run reached with its values at those."""
    grid, known, usual = fields_of(result)
    if len(grid.shape) != 2:
        raise ValueError("This run is on a line; draw it with jd.plot.profiles or jd.plot.space_time.")
    name = usual[0] if field is None else field
    history = field_named(known, name)
    count = int(np.isfinite(history).any(axis=(1, 2)).sum())
    return grid, name, np.asarray(result.ts)[:count], history[:count]


def _draw(ax: Axes | None, grid: Grid, values: np.ndarray, colours: Any, label: str) -> tuple[Axes, AxesImage]:
    (left, bottom), (right, top) = grid.lower, grid.upper
    to_scale = 1 / _MOST_STRETCH <= (right - left) / (top - bottom) <= _MOST_STRETCH
    ax = axes(ax, (5.5, float(np.clip(1 + 3.6 * (top - bottom) / (right - left), 2.5, 4.6))))
    image = ax.imshow(
        values.T,
        colormaps[colours["cmap"]].with_extremes(bad=GREY),
        colours["norm"],
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="equal" if to_scale else "auto",
    )
    ax.figure.colorbar(image, ax=ax, label="state" if label == "y" else literal(label))  # y is also an axis
    ax.set(xlabel="x", ylabel="y")
    ax.locator_params(nbins=5)
    return ax, image
