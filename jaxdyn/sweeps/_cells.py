"""The cells of a sweep: which parameter values and which random stream each one has."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, UInt32

from .._core.options import whole_number
from ..dynamics._parameters import Parametrised, check_names

Coordinate = tuple[tuple[str, ...], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Cells:
    """Cells are numbered in C order over `sizes`. `swept` gives each parameter's dimension and its values along it."""

    sizes: dict[str, int]
    swept: dict[str, tuple[str, np.ndarray]]
    coords: dict[str, Coordinate]
    replicates: int
    key: UInt32[np.ndarray, " 2"] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def inputs(self, cells: Int[np.ndarray, " cell"]) -> tuple[dict[str, np.ndarray], UInt32[np.ndarray, "cell 2"]]:
        """The parameter values of some cells, and for each the number of its parameter set and of its replicate."""
        along = dict(zip(self.sizes, np.unravel_index(cells, self.shape), strict=True)) if self.sizes else {}
        values = {name: column[along[dim]] for name, (dim, column) in self.swept.items()}
        return values, np.stack(np.divmod(cells, self.replicates), axis=-1).astype(np.uint32)


def cells_of(model: Parametrised, axes: Any, replicates: int | None, key: Any) -> Cells:
    """Check the axes or the table, the replicates and the key as a user gave them."""
    sizes, swept, coords = {}, {}, {}
    is_grid = isinstance(axes, Mapping)
    columns, index = (axes, None) if is_grid else _table(axes)
    check_names(type(model), map(str, columns), [field.name for field in dataclasses.fields(model)])
    for name, given in columns.items():
        values = _values(model, name, given)
        dim = "set" if not is_grid else name if values.ndim == 1 else f"{name}_index"
        sizes[dim], swept[name] = len(values), (dim, values)
        coords[name] = ((dim, *(f"{name}_dim_{i}" for i in range(values.ndim - 1))), values)
    if index is not None:
        coords["set"] = (("set",), index)
    for name in swept.keys() & {"status", "replicate", "set"}:
        raise ValueError(f"A sweep uses the name {name!r} itself; rename that parameter.")
    if replicates is not None:
        if key is None:
            raise ValueError("replicates needs a key, as in key=jax.random.key(0); fn is then fn(model, key).")
        sizes["replicate"] = whole_number(replicates, "replicates", 1, 10**8)
    return Cells(sizes, swept, coords, sizes.get("replicate", 1), None if key is None else _key_data(key))


def _table(table: Any) -> tuple[dict[str, Any], np.ndarray]:
    import pandas as pd

    if isinstance(table, Sequence) and table and all(isinstance(row, Mapping) for row in table):
        if any(row.keys() != table[0].keys() for row in table):
            raise ValueError("Every parameter set must name the same parameters.")
        columns, index = {name: [row[name] for row in table] for name in table[0]}, np.arange(len(table))
    elif isinstance(table, pd.DataFrame):
        if not table.columns.is_unique:
            raise ValueError("The table names a parameter twice.")
        columns, index = {name: column.tolist() for name, column in table.to_dict("series").items()}, table.index
        index = np.asarray(index if index.dtype.kind in "iuf" else [str(label) for label in index])
    else:
        raise ValueError(
            "Give the axes as a dict such as {'m': values}, or parameter sets as a DataFrame or a list of dicts, "
            f"not a {type(table).__name__}."
        )
    if not columns:
        raise ValueError("The table of parameter sets has no columns.")
    return {str(name): column for name, column in columns.items()}, index


def _values(model: Parametrised, name: str, given: Any) -> np.ndarray:
    if type(model).__dataclass_fields__[name].metadata.get("static") or isinstance(getattr(model, name), str | bool):
        raise ValueError(f"{name} is fixed when the model is compiled; run a sweep for each of its values.")
    try:
        values = np.array(given)
    except jax.errors.TracerArrayConversionError:
        raise ValueError("jd.sweep cannot run under jit, vmap or grad; put those inside fn.") from None
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"The values of {name} must be real numbers, or equally long rows of them.")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"{name} needs a list of one or more values; fix a parameter with model.replace({name}=...).")
    current = getattr(model, name)
    if eqx.is_array(current) and current.dtype.kind in "iu" and values.dtype.kind == "f":
        raise ValueError(f"{name} holds integers, so its values must be integers.")
    return values


def _key_data(key: Any) -> UInt32[np.ndarray, " 2"]:
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        key = jax.random.key(int(key), impl="threefry2x32")
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    # Other generators than Threefry give other numbers under `vmap`, so their streams would depend on the batch.
    if not eqx.is_array(key) or key.shape != (2,) or key.dtype != np.uint32:
        raise ValueError("key must be one key of JAX's default kind, such as jax.random.key(0), or an integer seed.")
    return np.asarray(key)
