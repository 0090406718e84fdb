"""How `jaxdyn sweep` presents a result: a summary, a CSV file and a figure."""

import collections
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.text import number, table
from ...sweeps._chunks import pieces

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LINES, _MOST_DRAWN = 6, 8, 1000


def summary(result: "xr.Dataset") -> str:
    """The size of the sweep, and how many cells have each value of its first category."""
    status = result["status"]
    lines = [f"{result.attrs['model']}: {status.size} cells over {', '.join(map(str, status.dims))}"]
    for data in [data for data in result.values() if "labels" in data.attrs and data.dims == status.dims][:1]:
        counts: collections.Counter[str] = collections.Counter()
        for piece in pieces(data, status.dims, 2**20):
            counts.update(piece.values.ravel().tolist())
        rows = [(name or "no result", counts[name]) for name in (*data.attrs["labels"], "") if counts[name]]
        lines.append(table((str(data.name), "cells"), rows))
    return "\n".join(lines)


def csv_rows(result: "xr.Dataset") -> Iterator["pd.DataFrame"]:
    """A row per cell and a column per entry of each output. A cell without a result is blank but for its status."""
    import pandas as pd

    dims, attrs = result["status"].dims, result["status"].attrs
    meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    names = [*(name for name, axis in result.coords.items() if set(axis.dims) & set(dims)), *result]
    names.sort(key=lambda name: (name in result.data_vars, dims.index(name) if name in dims else len(dims)))
    count = 2**24 * result["status"].size // result.nbytes
    for piece in pieces(result, dims, min(count, 2**16)):
        meaning = pd.Series(piece["status"].values.ravel()).map(meanings)
        columns = []
        for name in names:
            data = piece[name].variable.set_dims({**piece["status"].sizes, **piece[name].sizes})
            values = data.values.reshape(len(meaning), *data.shape[len(dims) :])
            for index in np.ndindex(values.shape[1:]):
                column = pd.Series(values[:, *index], name="_".join(map(str, (name, *index))))
                if "fill_value" in data.attrs:
                    column = column.astype(object).where(meaning.isin(["ok", "non_finite_output"]), "")
                columns.append(column)
        yield pd.concat([*columns, meaning.rename("status_name")], axis=1)


def draw(result: "xr.Dataset") -> "Figure | None":
    """Maps over the first two axes that vary, or curves along the only one. Further axes are held at their middle."""
    from matplotlib import pyplot

    from ...plot import outcome_map, value_map
    from ...plot._style import literal

    status = result["status"]
    axes = sorted((dim for dim in status.dims if dim != "replicate"), key=lambda dim: status.sizes[dim] == 1)
    drawn = [dim for dim in axes[:2] if status.sizes[dim] > 1] or axes[:1]
    held = {dim: status.sizes[dim] // 2 for dim in axes if dim not in drawn}
    thinned = {dim: slice(None, None, math.ceil(status.sizes[dim] / _MOST_DRAWN)) for dim in drawn}
    result = result.isel(held | thinned)
    if len(drawn) == 2 and "point" in result.dims:
        result = result.drop_dims("point").assign(_lone_trait(result))
    panels = _panels(result, drawn)[:_MOST_PANELS]
    if not panels:
        return None
    columns = 1 if len(panels) == 1 else 2
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(6.5 * columns, 4.2 * rows), layout="constrained")
    for i, data in enumerate(panels):
        ax = figure.add_subplot(rows, columns, i + 1)
        if len(drawn) == 1:
            _along_one_axis(data, result, ax)
        elif "labels" in data.attrs:
            outcome_map(data, ax=ax).set_title(literal(data.name))
        else:
            value_map(data, ax)
    figure.suptitle(literal(", ".join([result.attrs["model"], *(f"{d} = {number(result[d].values)}" for d in held)])))
    return figure


def _lone_trait(result: "xr.Dataset") -> dict[str, "xr.DataArray"]:
    """A map has room for one trait in a cell, so cells with several singular points stay blank."""
    trait = result.get("trait")
    if trait is None or "point" not in trait.dims or trait.dtype.kind != "f":
        return {}
    lone = trait.count("point") == 1
    return {"trait, where there is one point": trait.sum("point").where(lone)} if lone.any() else {}


def _panels(result: "xr.Dataset", drawn: list[Any]) -> list["xr.DataArray"]:
    panels = []
    for name, data in result.drop_vars("status").items():
        extra = [dim for dim in data.dims if dim not in (*drawn, "replicate")]
        entries, is_label = math.prod(data.sizes[dim] for dim in extra), "labels" in data.attrs
        if (
            data.dtype.kind == "c"
            or (extra and is_label)
            or not 0 < entries <= (64 if "point" in extra else _MOST_LINES)
        ):
            continue
        if not is_label and data.dtype.kind != "f":
            data = data.where(result["status"] == 0).drop_attrs()
        if "replicate" in data.dims:
            data = data.isel(replicate=0) if is_label else data.mean("replicate")
            data = data.rename(f"{name}, {'first replicate' if is_label else 'mean'}")
        if len(drawn) == 1 or not extra:
            panels.append(data)
        else:
            for index in np.ndindex(data.shape[2:]):
                panels.append(data[:, :, *index].rename(f"{data.name}{list(index)}"))
    return panels


def _along_one_axis(data: "xr.DataArray", result: "xr.Dataset", ax: "Axes") -> None:
    from ...plot._maps import is_logarithmic
    from ...plot._style import COLOURS, literal

    x, values = data[data.dims[0]].values, data.values.reshape(len(data), -1)
    ax.set(xlabel=literal(data.dims[0]), ylabel=literal(data.name), xscale="log" if is_logarithmic(x) else "linear")
    if "labels" in data.attrs:
        shown = [name for name in data.attrs["labels"] if name in values]
        for i, name in enumerate(shown):
            here = x[values[:, 0] == name]
            ax.plot(here, np.full(len(here), i), "s", color=COLOURS[data.attrs["labels"].index(name) % len(COLOURS)])
        ax.set_yticks(range(len(shown)), map(literal, shown))
    elif "point" in data.dims and "kind" in result and result["kind"].dims == data.dims:
        for i, name in enumerate(result["kind"].attrs.get("labels", ())):
            if (here := result["kind"].values == name).any():
                ax.plot(
                    x[np.nonzero(here)[0]],
                    values[here],
                    "oD^vsX"[i % 6],
                    ms=4,
                    color=COLOURS[i % 8],
                    label=literal(name),
                )
    else:
        for i, line in enumerate(values.T):
            label = literal(f"{data.name}[{i}]") if values.shape[1] > 1 else None
            ax.plot(x, line, ".", color=COLOURS[i % len(COLOURS)], label=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
