"""Figures of lattice runs."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import animation as movies
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ..._core.files import replacing
from ..._core.progress import progress_bar
from ..._core.text import suggest
from ...lattice._run import Run, named_series
from .._style import axes, literal, with_band

_MOST_LINES = 24
_MOST_PANELS = 64


def abundance(
    result: Any, ax: Axes | None = None, *, band: float = 0.9, label: str | None = None, ylabel: str = "abundance"
) -> Axes:
    """What a run observed, by generation; or the median and a band, for a batch of runs.

    Failed runs are left out, and the legend says how many were used. Call it again on the same axes to add a curve.

    Args:
        result: A result of `jd.lattice.run`, or an array [replicate, generation], as from a sweep.
        ax: The axes to draw on; by default a new figure's.
        band: The central share of the runs that the band holds.
        label: The curve's name in the legend.
        ylabel: The label of the vertical axis.

    Returns:
        The axes.

    Raises:
        ValueError: If every run failed, or each observed more than 24 numbers a generation.
    """
    if not 0 <= band <= 1:
        raise ValueError(f"band is a share of the runs, from 0 to 1, not {band!r}.")
    observed, generations, ok = _records(result)
    if np.any(generations != generations[0]):
        raise ValueError("The runs of this batch cover different generations; draw them one at a time.")
    series = named_series(jax.tree.map(lambda leaf: np.asarray(leaf)[ok], observed), 2)
    if len(series) > _MOST_LINES:
        raise ValueError(f"The run observed {len(series)} numbers a generation; at most {_MOST_LINES} can be drawn.")

    ax = axes(ax)
    for name, values in series.items():
        text = " ".join(filter(None, (label, name))) or ("median" if len(values) > 1 else "")
        low, middle, high = np.quantile(values, [(1 - band) / 2, 0.5, (1 + band) / 2], axis=0)
        with_band(ax, generations[0], low, middle, high, text)
    ax.set(xlabel="generation", ylabel=literal(ylabel))
    if ax.get_legend_handles_labels()[0]:
        used = f"{len(generations)} runs" + ("" if ok.all() else f" ({np.sum(~ok)} more failed)")
        spread = "range" if band == 1 else f"central {100 * band:g}%"
        ax.legend(title=f"median and {spread} of {used}" if ok.size > 1 else None, title_fontsize="small")
    return ax


def snapshots(
    result: Run, ax: Axes | None = None, *, generations: Any = None, layer: Any = None, label: str = "count"
) -> Axes:
    """The lattice at several times, side by side on one colour scale.

    Args:
        result: A result of `jd.lattice.run`, with snapshots.
        ax: The axes to draw on; by default a new figure's.
        generations: Up to 64 of those with a snapshot; by default up to six across the run.
        layer: The part to draw, of a snapshot that is a stack or a dict of lattices.
        label: The label of the colour scale.

    Returns:
        The axes, whose `child_axes` are the panels.

    Raises:
        ValueError: If the run failed, is a batch, or lacks those snapshots or that layer.
    """
    pictures, taken = _pictures(result, layer)
    if generations is None:
        chosen = np.unique(np.linspace(0, len(taken) - 1, 6).round().astype(int))
    else:
        wanted = np.ravel(generations)
        if not (0 < wanted.size <= _MOST_PANELS and np.all(np.isin(wanted, taken))):
            have = ", ".join(map(str, taken if len(taken) <= 6 else (*taken[:3], "...", taken[-1])))
            raise ValueError(f"generations must be 1 to {_MOST_PANELS} of those with a snapshot: {have}.")
        chosen = np.searchsorted(taken, wanted)
    across = int(np.ceil(np.sqrt(1.5 * len(chosen)))) if len(chosen) > 3 else len(chosen)
    down = -(-len(chosen) // across)
    ax, scale = axes(ax, (2.1 * across + 1.4, 2.2 * down + 0.5)), _scale(pictures)
    ax.set_axis_off()
    images = []
    for place, index in enumerate(chosen):
        row, column = divmod(place, across)
        panel = ax.inset_axes((0.88 * column / across, 1 - (row + 0.98) / down, 0.8 / across, 0.84 / down))
        images.append(_draw(panel, pictures[index], scale))
        panel.set_title(f"generation {taken[index]}", fontsize="medium")
        left, bottom = column == 0, place + across >= len(chosen)
        panel.set(ylabel="row" * left, xlabel="column" * bottom)
        panel.tick_params(labelleft=left, labelbottom=bottom, labelsize="small")
    ax.figure.colorbar(images[0], cax=ax.inset_axes((0.9, 0.1, 0.025, 0.75)), label=literal(label))
    return ax


def lattice_animation(
    result: Run,
    path: str | os.PathLike[str],
    ax: Axes | None = None,
    *,
    layer: Any = None,
    label: str = "count",
    fps: float = 10,
) -> Axes:
    """Write a run's snapshots as a film.

    Args:
        result: A result of `jd.lattice.run`, with snapshots.
        path: The file: .gif, .html, or .mp4 if ffmpeg is installed.
        ax: The axes to draw on; by default a new figure's.
        layer: The part to draw, of a snapshot that is a stack or a dict of lattices.
        label: The label of the colour scale.
        fps: The frames per second.

    Returns:
        The axes.

    Raises:
        ValueError: If the format is unknown, or the run failed, is a batch, or lacks snapshots or that layer.
    """
    pictures, taken = _pictures(result, layer)
    writer = film_writer(Path(path), fps)
    ax = axes(ax, (4.8, 4.0))
    image = _draw(ax, pictures[0], _scale(pictures))
    ax.set(xlabel="column", ylabel="row", title=f"generation {taken[0]}")
    figure: Any = ax.get_figure(root=True)
    figure.colorbar(image, ax=ax, label=literal(label))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with (
        replacing(Path(path)) as partial,
        writer.saving(figure, os.fspath(partial), dpi=90),
        progress_bar("Frames", len(taken)) as tick,
    ):
        for picture, generation in zip(pictures, taken, strict=True):
            image.set_data(picture)
            ax.set_title(f"generation {generation}")
            writer.grab_frame()
            tick(1)
    return ax


def film_writer(path: Path, fps: float = 10) -> Any:
    """The writer for a film with this name."""
    suffix = path.suffix.lower()
    if not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps!r}.")
    if suffix == ".gif":
        return movies.PillowWriter(fps=fps)  # pyright: ignore[reportArgumentType]
    if path.suffix == ".html":
        return movies.HTMLWriter(fps=fps, embed_frames=True, embed_limit=np.inf)  # pyright: ignore[reportArgumentType]
    if suffix == ".mp4" and movies.FFMpegWriter.isAvailable():
        return movies.FFMpegWriter(fps=fps)  # pyright: ignore[reportArgumentType]
    raise ValueError(f"A film's name must end in .gif, .html or, with ffmpeg installed, .mp4; not {path.name!r}.")


def _records(result: Any) -> tuple[Any, Any, Any]:
    """What was observed, the generations of the runs that succeeded, and which those are."""
    if isinstance(result, Run):
        ok = _successful(result)
        return result.observed, np.asarray(result.generations)[ok], ok
    observed = np.asarray(result)
    if observed.dtype.kind not in "iuf" or observed.ndim not in (1, 2) or not np.isfinite(observed).all(-1).any():
        raise ValueError("Expected the result of jd.lattice.run, or an array [replicate, generation] with a whole run.")
    ok = np.asarray(np.isfinite(observed).all(-1))
    return observed, np.broadcast_to(np.arange(observed.shape[-1]), observed.shape)[ok], ok


def _successful(result: Run) -> Any:
    if not isinstance(result, Run):
        raise ValueError(f"Expected the result of jd.lattice.run, not a {type(result).__name__}.")
    ok = np.asarray(result.status.ok)
    if not ok.any():
        raise ValueError(f"There is nothing to draw. {str(result.status).splitlines()[0]}")
    return ok


def _pictures(result: Run, layer: Any) -> tuple[Any, Any]:
    if _successful(result).ndim:
        raise ValueError("This is a batch of runs; pick one, as in runs[0].")
    pictures: Any = result.snapshots
    if pictures is None:
        raise ValueError("The run has no snapshots; pass snapshot_every= to jd.lattice.run.")
    if isinstance(pictures, dict):
        if layer not in pictures:
            raise ValueError(f"Choose a layer of the snapshots. {suggest(str(layer), map(str, pictures))}")
        pictures = pictures[layer]
    elif layer is not None:
        if np.ndim(pictures) != 4 or layer not in range(pictures.shape[1]):
            raise ValueError(f"Snapshots of shape {np.shape(pictures)[1:]} have no layer {layer!r}.")
        pictures = pictures[:, layer]
    if np.ndim(pictures) != 3:
        raise ValueError(f"A snapshot has shape {np.shape(pictures)[1:]}, not (rows, columns); choose a layer.")
    return np.asarray(pictures), np.asarray(result.snapshot_generations)


def _scale(pictures: Any) -> Normalize:
    low, high = min(float(pictures.min()), 0.0), float(pictures.max())
    return Normalize(low, high if high > low else low + 1)


def _draw(ax: Axes, picture: Any, scale: Normalize) -> Any:
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(4, integer=True, min_n_ticks=1))
    return ax.imshow(picture, cmap="viridis", norm=scale, interpolation="nearest")
