"""The shape of a sweep's result and the record of how it was made, in memory as in a store."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from .._core.codes import CODES, UNFINISHED
from .._core.text import suggest
from .._jax.compiling.fingerprint import array_digest, plain_array
from .._jax.memory import free_memory
from .._version import __version__
from ..dynamics._parameters import Parametrised
from ._cells import Cells, Coordinate
from ._kernel import Kernel
from ._outputs import Output, as_names

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a result but its values. Each output's `dims` are known, and follow those of the cells."""

    cells: Cells
    outputs: dict[str, Output]
    coords: dict[str, Coordinate]
    attrs: dict[str, Any]
    code_is_known: bool  # whether the fingerprint in `attrs` sees all that `fn` does; it cannot see into a callback

    @property
    def cell_bytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())

    def dims(self, name: str) -> tuple[str, ...]:
        return (*self.cells.sizes, *(self.outputs[name].dims or ()))

    def fill(self, name: str) -> Any:
        return UNFINISHED if name == "status" else self.outputs[name].fill

    def attrs_of(self, name: str) -> dict[str, Any]:
        output = self.outputs[name]
        if name == "status":
            codes = sorted(CODES)
            return {
                "flag_values": codes,
                "flag_meanings": " ".join(CODES[code][0] for code in codes),
                "flag_sentences": "\n".join(CODES[code][1] for code in codes),
            }
        if output.labels is not None:
            return {"labels": list(output.labels), "fill_value": ""}
        return {"fill_value": int(output.fill)} if output.dtype.kind in "biu" else {}


def layout_of(
    kernel: Kernel, model: Parametrised, cells: Cells, dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> Layout:
    """Name every dimension, and check the names and coordinates that the user gave."""
    for name in dims.keys() - kernel.outputs.keys():
        raise ValueError(f"dims names {name!r}, which fn does not return. {suggest(name, kernel.outputs)}")
    taken = {*cells.sizes, *cells.coords}
    outputs, sizes = {}, {}
    for name, output in kernel.outputs.items():
        rank = len(output.shape)
        names = as_names(dims[name]) if name in dims else output.dims or tuple(f"{name}_dim_{i}" for i in range(rank))
        if len(names) != rank or len(set(names)) != rank:
            raise ValueError(f"The output {name!r} has shape {output.shape}, so it cannot have dimensions {names}.")
        if name in taken:
            raise ValueError(f"fn returns {name!r}, which is also an axis of the sweep; give the output another name.")
        for dim, size in zip(names, output.shape, strict=True):
            if dim in taken or dim in kernel.outputs:
                raise ValueError(f"The dimension {dim!r} of {name!r} is also an axis or an output; rename it.")
            if sizes.setdefault(dim, size) != size:
                raise ValueError(f"The dimension {dim!r} has length {sizes[dim]}, but {size} in {name!r}.")
        outputs[name] = dataclasses.replace(output, dims=names)
    known = dict(cells.coords)
    if "replicate" in cells.sizes:
        known["replicate"] = (("replicate",), np.arange(cells.replicates))
    for dim, given in coords.items():
        if dim not in sizes:
            raise ValueError(f"coords names {dim!r}, which is no dimension of an output. {suggest(dim, sizes)}")
        values = np.array(given)
        if values.shape != (sizes[dim],) or values.dtype.kind not in "biufU":
            raise ValueError(f"coords[{dim!r}] must be {sizes[dim]} numbers or strings.")
        known[dim] = ((dim,), values)
    return Layout(cells, outputs, known, _record(kernel, model, cells), kernel.fingerprint.complete)


def _record(kernel: Kernel, model: Parametrised, cells: Cells) -> dict[str, Any]:
    """Flat attributes, so that the result can also be written as netCDF."""
    fixed = {name: value for name, value in _fields(model).items() if name not in cells.swept}
    return {
        "jaxdyn_format": FORMAT,
        "model": type(model).__name__,
        "parameters": json.dumps(_plain(fixed)),
        "swept": json.dumps(list(cells.swept)),
        "outputs": json.dumps(list(kernel.outputs)),
        "key": json.dumps(_plain(cells.key)),
        "precision": 64 if jax.config.values["jax_enable_x64"] else 32,
        "function": _name(kernel.fn),
        "fingerprint": kernel.fingerprint.digest,
        "versions": _versions(),
    }


@functools.cache
def _versions() -> str:
    """What can change a fingerprint though the equations are the same. The shipped models are equations."""
    libraries = ("jax", "jaxlib", "equinox", "diffrax", "numpy")
    source, package = hashlib.sha256(), Path(__file__).parents[1]  # checkouts of one version may differ
    for file in sorted(package.glob("*/**/*.py")):
        if file.relative_to(package).parts[0] not in ("cli", "plot", "models"):
            source.update(file.read_bytes())
    ours = {"jaxdyn": __version__, "jaxdyn_source": source.hexdigest()[:12]}
    return json.dumps(ours | {name: importlib.metadata.version(name) for name in libraries})


def _fields(value: Any) -> dict[str, Any]:
    """The fields of a dataclass, without private ones that hold nothing."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {name: held for name, held in fields.items() if held is not None or not name.startswith("_")}


def _name(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if eqx.is_array(value):
        array = plain_array(value)
        if array.size <= 1000 and array.dtype.kind in "biuf":
            return array.tolist()
        return {"shape": list(array.shape), "digest": array_digest(array)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"class": type(value).__name__} | _plain(_fields(value))
    return _name(value)


class InMemory:
    """Results that are held in memory as they arrive."""

    def __init__(self, layout: Layout) -> None:
        count, free = layout.cells.count, free_memory()
        self._layout, self.left = layout, count
        if count * layout.cell_bytes > free // 2:
            raise ValueError(
                f"The result has {count:,} cells and needs {in_units(count * layout.cell_bytes)}, over half of the "
                f"{in_units(free)} of free memory; pass store='name.zarr', or return less from fn."
            )
        self._arrays = {name: np.empty((count, *out.shape), out.dtype) for name, out in layout.outputs.items()}

    def unfinished(self) -> Iterator[Int[np.ndarray, " cell"]]:
        count = self._layout.cells.count
        return (np.arange(start, min(start + 2**16, count)) for start in range(0, count, 2**16))

    def put(self, batch: Int[np.ndarray, " cell"], results: dict[str, np.ndarray]) -> None:
        for name, output in self._layout.outputs.items():
            self._arrays[name][batch] = output.present(results[name])

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        layout = self._layout
        variables = {
            name: (layout.dims(name), array.reshape(layout.cells.shape + array.shape[1:]), layout.attrs_of(name))
            for name, array in self._arrays.items()
        }
        return xr.Dataset(variables, layout.coords, layout.attrs)


def in_units(nbytes: float) -> str:
    """A size such as "1.2 GB"."""
    from rich import filesize

    return filesize.decimal(int(nbytes))
