"""Data in any of the forms that a user may give, as one Dataset for each series."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data._series import read_series
from ...data._times import on_one_clock


def as_datasets(data: Any, fixed_start: bool) -> dict[str | None, Any]:
    """Each series as a Dataset along `time`, by name. A lone series has the name None.

    With a `fixed_start`, it must be clear at which time each series begins.
    """
    datasets = _each_series(data, fixed_start)
    return dict(zip(datasets, on_one_clock(list(datasets.values())), strict=True))


def _each_series(data: Any, fixed_start: bool) -> dict[str | None, Any]:
    import pandas as pd
    import xarray as xr

    tables = (str, os.PathLike, pd.DataFrame, xr.Dataset, xr.DataArray)
    if (
        isinstance(data, Mapping)
        and not isinstance(data, tables)
        and not any(isinstance(v, (*tables, Mapping)) for v in data.values())
    ):
        data = pd.DataFrame({name: np.asarray(values) for name, values in data.items()})
    if isinstance(data, Mapping | list | tuple) and not isinstance(data, tables) and len(data):
        parts = data.items() if isinstance(data, Mapping) else enumerate(data)
        return {
            str(name) if inner is None else f"{name} {inner}": part
            for name, whole in parts
            for inner, part in _each_series(whole, fixed_start).items()
        }
    if not isinstance(data, tables):
        raise ValueError(f"data must be a Dataset, a DataFrame, a path or a list of them, not {data!r:.60}.")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "y")
    if not isinstance(data, xr.Dataset):
        data = read_series(data)
    if "time" not in data.coords or data["time"].ndim != 1:
        raise ValueError(f"The Dataset needs a coordinate 'time'; it has {', '.join(map(str, data.coords)) or 'none'}.")
    along = data["time"].dims[0]
    others = {dim for values in data.data_vars.values() for dim in values.dims} - {along}
    if len(others) > 1:
        raise ValueError(f"The Dataset may have one dimension beside time, not {', '.join(sorted(map(str, others)))}.")
    if not others:
        return {None: data}
    dim = others.pop()
    labels = [str(label) for label in data[dim].values]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The labels along {dim!r} must differ.")
    parts = {label: data.isel({dim: i}) for i, label in enumerate(labels)}
    if "sampled" in data.coords:  # a row with no value still says when its series began
        return {label: part.isel({along: part["sampled"].values}) for label, part in parts.items()}
    parts = {label: part.dropna(along, how="all") for label, part in parts.items()}
    late = [label for label, part in parts.items() if not np.any(part["time"].values == data["time"].values.min())]
    if late and fixed_start:
        raise ValueError(
            f"Series {late[0]!r} has no value at the first time, so initial= could be its state then or at its first "
            "value. Pass a dict of tables, each of which begins when its series does, if need be with an empty row."
        )
    return {**parts}
