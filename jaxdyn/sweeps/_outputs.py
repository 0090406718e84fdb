"""From what `fn` returns for one cell to named arrays and a status."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.codes import INVALID_PARAMETERS, NON_FINITE_OUTPUT, OK
from .._core.labels import Label
from .._core.status import Status, first_failure


@dataclasses.dataclass(frozen=True)
class Output:
    """One variable of the result, for one cell. A category is computed as an index into `labels`."""

    shape: tuple[int, ...]
    computed: np.dtype
    dims: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.computed if self.labels is None else np.array(self.labels).dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def fill(self) -> Any:
        """What a cell without a result holds."""
        kind = self.dtype.kind
        if kind in "iu":
            return int(np.iinfo(self.dtype).min if kind == "i" else np.iinfo(self.dtype).max)
        return {"f": np.nan, "c": complex(np.nan, np.nan), "b": False, "U": ""}[kind]

    def present(self, values: np.ndarray) -> np.ndarray:
        """Computed values as the result holds them."""
        return values if self.labels is None else np.array([*self.labels, ""])[values]


class Entries(eqx.Module):
    """What `fn` returned: its arrays with the name and the description of each, and its statuses."""

    arrays: list[Array]
    outputs: tuple[tuple[str, Output], ...] = eqx.field(static=True)
    statuses: list[Status]


def named(returned: Any) -> Entries:
    """Name and check the parts of what `fn` returned."""
    statuses, arrays, outputs = [], [], {}
    for name, dims, value in _entries(returned, ""):
        if isinstance(value, Status):
            statuses.append(value)
            continue
        if name in outputs or name == "status":
            raise ValueError(f"fn returns {name!r}, a name that is taken; only a jd.Status may be named 'status'.")
        value = Label(jnp.asarray(0), (value,)) if isinstance(value, str) else value
        labels = value.names if isinstance(value, Label) else None
        arrays.append(array := _array(value.index if isinstance(value, Label) else value, name))
        outputs[name] = Output(array.shape, np.dtype(array.dtype), dims, labels)
    return Entries(arrays, tuple(outputs.items()), statuses)


def collect(
    entries: Entries, reported: Int[Array, ""] | None, admitted: Bool[Array, ""]
) -> tuple[dict[str, Array], dict[str, Output]]:
    """A cell's arrays, with "status" last, and their description. A cell whose solve failed is filled.

    `reported` is the first failure of the solves that `fn` called, if it called any.
    """
    outputs = dict(entries.outputs)
    arrays = {name: jnp.asarray(array) for name, array in zip(outputs, entries.arrays, strict=True)}
    statuses = entries.statuses if reported is None else [Status(reported), *entries.statuses]
    if not arrays and not statuses:
        raise ValueError("fn returned nothing; return a dict such as {'density': value}.")

    codes = [jnp.ravel(status.code) for status in statuses if jnp.size(status.code)]
    code = first_failure(
        (~admitted, INVALID_PARAMETERS), *((jnp.any(each != OK), each[jnp.argmax(each != OK)]) for each in codes)
    )
    solved = code == OK
    # Solvers pad arrays with NaN, perhaps wholly, so an array counts only if it is all NaN and `fn` called none.
    suspect = [a for a in arrays.values() if eqx.is_inexact_array(a) and (a.size == 1 or (a.size and not statuses))]
    code = first_failure((~solved, code), *((~jnp.any(jnp.isfinite(a)), NON_FINITE_OUTPUT) for a in suspect))
    for name, output in outputs.items():
        fill = output.fill if output.labels is None else len(output.labels)
        arrays[name] = jnp.where(solved, arrays[name], np.asarray(fill, output.computed))
    return arrays | {"status": code}, outputs | {"status": Output((), np.dtype(np.int32))}


def _entries(value: Any, name: str) -> Iterator[tuple[str, tuple[str, ...] | None, Any]]:
    if value is None:
        return
    if type(value) is tuple and len(value) == 2 and _are_names(value[0]) and not isinstance(value[1], str):
        yield name or "value", as_names(value[0]), value[1]
    elif (parts := _parts(value, name)) is None:
        yield name or "value", None, value
    else:
        for key, part in parts.items():
            if not isinstance(key, str):
                raise ValueError(f"The names of fn's outputs must be strings, not {key!r}.")
            yield from _entries(part, f"{name}_{key}" if name else key)


def _parts(value: Any, name: str) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, Status | Label):
        return None
    if dataclasses.is_dataclass(value):
        fields = (f for f in dataclasses.fields(value) if not (f.name.startswith("_") or f.metadata.get("static")))
        return {field.name: getattr(value, field.name) for field in fields}
    if hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, tuple) and not name:
        return {f"value_{i}": part for i, part in enumerate(value)}
    return None


def _are_names(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, tuple | list) and all(isinstance(v, str) for v in value))


def as_names(dims: str | Sequence[str]) -> tuple[str, ...]:
    """One dimension's name or several, as a tuple."""
    return (dims,) if isinstance(dims, str) else tuple(dims)


def _array(value: Any, name: str) -> Array:
    if not all(eqx.is_array(leaf) or isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"The output {name!r} must be a number, an array or a kind, not a {type(value).__name__}.")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"The output {name!r} is not a regular array; return its parts by name.") from None
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    return array if array.dtype.kind in "biufc" else array.astype(jnp.float32)
