"""Maps over two parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter

from ._style import COLOURS, GREY, axes, literal

if TYPE_CHECKING:
    import xarray as xr

# Beyond the palette's own colours: some of Tol's (2021) "muted" scheme.
_CATEGORY_COLOURS = (*COLOURS, "#882255", "#999933", "#332288", "#44AA99", "#DDCC77", "#117733")


def outcome_map(
    result: "xr.DataArray",
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    legend: bool | str = True,
) -> Axes:
    """A category for each cell of a sweep over two parameters, the first of them along the horizontal axis.

    An index has the same colour in every panel, and failed cells are grey.

    Args:
        result: One variable of a sweep, which holds indices into `labels` or the labels themselves.
        labels: The names of the categories. A swept `.kind` brings its own.
        ax: The axes to draw on; by default a new figure's.
        legend: Whether to list the categories that occur; "all" lists every one, to serve several panels.

    Returns:
        The axes.

    Raises:
        ValueError: If the variable does not have two numeric dimensions, or its values have no labels.
    """
    data = _two_dimensional(result)
    values = data.values.T
    if labels is None:
        labels = data.attrs.get("labels", ("no", "yes") if values.dtype.kind == "b" else None)
    if labels is None or isinstance(labels, str | Axes):
        raise ValueError("outcome_map needs the names of the categories, as in outcome_map(ds.outcome, ('a', 'b')).")
    names = [str(name) for name in labels]
    if values.dtype.kind in "OUT":
        known = {name: i for i, name in enumerate(names)} | {"": -1}
        values = np.array([[known.get(text, len(names)) for text in row] for row in values.tolist()])
    elif values.dtype.kind == "u":
        values = np.where(values == data.attrs.get("fill_value"), np.nan, values)
    index = np.ma.masked_where(~(values >= 0), values.astype(float))
    if np.ma.any((index >= len(names)) | (index != np.round(index))):
        raise ValueError(f"{data.name or 'The array'} has values that are not among the {len(names)} labels.")
    colours = list(_CATEGORY_COLOURS[: len(names)])
    colours += [to_hex(colour) for colour in colormaps["cividis"](np.linspace(0.1, 0.9, len(names) - len(colours)))]
    ax = axes(ax, (7.0, 4.0))
    palette = ListedColormap(colours).with_extremes(bad=GREY)
    _draw(ax, data, index, cmap=palette, vmin=-0.5, vmax=len(names) - 0.5)
    if legend:
        shown = range(len(names)) if legend == "all" else np.unique(index.compressed()).astype(int)
        handles = [Patch(facecolor=colours[i], label=literal(names[i])) for i in shown]
        if np.ma.is_masked(index):
            handles.append(Patch(facecolor=GREY, label="no result"))
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
    return ax


def value_map(result: "xr.DataArray", ax: Axes | None = None, *, colorbar: bool = True, **style: Any) -> Axes:
    """A number for each cell of a sweep over two parameters. Failed cells are grey.

    Args:
        result: One variable of a sweep.
        ax: The axes to draw on; by default a new figure's.
        colorbar: Whether to add a colour bar.
        **style: Options of Matplotlib's `pcolormesh`.

    Returns:
        The axes.

    Raises:
        ValueError: If the variable does not hold real numbers over two numeric dimensions.
    """
    data = _two_dimensional(result)
    values = data.values.T
    if values.dtype.kind not in "biuf":
        raise ValueError(f"value_map draws real numbers, not {values.dtype}; use outcome_map for categories.")
    filled = values.dtype.kind in "iu" and values == data.attrs.get("fill_value")
    ax = axes(ax)
    palette = colormaps.get_cmap(style.pop("cmap", "viridis")).with_extremes(bad=GREY)
    mesh = _draw(ax, data, np.ma.masked_invalid(np.where(filled, np.nan, values)), cmap=palette, **style)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=literal(data.attrs.get("long_name", data.name or "value")))
    return ax


def _two_dimensional(data: "xr.DataArray") -> "xr.DataArray":
    import xarray as xr

    if not isinstance(data, xr.DataArray):
        raise ValueError(f"Expected one variable of a sweep, such as ds['outcome'], not a {type(data).__name__}.")
    data = data.squeeze() if data.ndim > 2 else data
    if data.ndim != 2:
        raise ValueError(f"A map needs two dimensions, not {data.dims}; choose with .sel, or reduce with .mean.")
    for dim in data.dims:
        if data[dim].dtype.kind not in "iuf" or not np.all(np.isfinite(data[dim])):
            raise ValueError(f"The values of {dim} must be finite numbers to be drawn.")
    return data.sortby(list(data.dims))


def _draw(ax: Axes, data: "xr.DataArray", values: np.ndarray, **style: Any) -> Any:
    edges = []
    for dim, axis, set_scale in zip(data.dims, (ax.xaxis, ax.yaxis), (ax.set_xscale, ax.set_yscale), strict=True):
        centres = data[dim].values.astype(float)
        axis.set_label_text(literal(data[dim].attrs.get("long_name", dim)))
        if not is_logarithmic(centres):
            edges.append(_edges(centres))
            continue
        edges.append(np.exp(_edges(np.log(centres))))
        set_scale("log")
        if (ratio := centres[-1] / centres[0]) <= 300:  # too few decades to label only those
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if ratio >= 4 else AutoLocator())
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    style.setdefault("rasterized", True)
    return ax.pcolormesh(edges[0], edges[1], values, **style)


def is_logarithmic(centres: Float[np.ndarray, " n"]) -> bool:
    """Whether the steps are much more even in the logarithm than in the value."""
    if len(centres) < 3 or centres[0] <= 0 or np.any(np.diff(centres) == 0):
        return False
    plain, logarithmic = (np.std(steps) / np.mean(steps) for steps in (np.diff(centres), np.diff(np.log(centres))))
    return bool(logarithmic < plain / 3)


def _edges(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1.0)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
