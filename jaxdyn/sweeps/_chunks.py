"""Where a store keeps each cell, and reading it back."""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Int

from .._core.codes import UNFINISHED

if TYPE_CHECKING:
    import xarray as xr

_LOADED_BYTES = 2**28


class Chunks:
    """A grid of chunks, each a run of consecutive cells."""

    def __init__(self, shape: tuple[int, ...], chunk: tuple[int, ...]) -> None:
        self.shape, self.chunk = shape, chunk
        self.grid = tuple(-(-size // step) for size, step in zip(shape, chunk, strict=True))

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
        return ((index, self.region(index)) for index in np.ndindex(self.grid))

    def region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        sizes = zip(index, self.chunk, self.shape, strict=True)
        return tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in sizes)

    def cells(self, index: tuple[int, ...]) -> range:
        region = self.region(index)
        first = sum(part.start * math.prod(self.shape[axis + 1 :]) for axis, part in enumerate(region))
        return range(first, first + math.prod(part.stop - part.start for part in region))

    def holding(self, cell: int) -> tuple[int, ...]:
        return tuple(int(i) // step for i, step in zip(np.unravel_index(cell, self.shape), self.chunk, strict=True))


def chunk_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Whole trailing axes, an even part of the next, and one entry of the rest: at most `most` consecutive cells."""
    chunk = []
    for size in reversed(shape):
        pieces = -(-size // max(most, 1))
        chunk.append(-(-size // pieces))
        most = most // size if pieces == 1 else 1
    return tuple(reversed(chunk))


def pieces(data: Any, dims: tuple[Any, ...], most: int) -> Iterator[Any]:
    """A Dataset or DataArray in parts of at most `most` cells, in order, so that it need not fit in memory."""
    shape = tuple(data.sizes[dim] for dim in dims)
    for _, region in Chunks(shape, chunk_shape(shape, most)):
        yield data.isel(dict(zip(dims, region, strict=True)))


def _is_coordinate(name: str, array: Any, group: Any) -> bool:
    return name in json.loads(group.attrs["swept"]) or array.metadata.dimension_names == (name,)


class Files:
    """The chunk files of a store's outputs."""

    def __init__(self, path: Path, mode: Literal["r", "r+"]) -> None:
        import zarr

        self._path = path
        group: Any = zarr.open_group(path, mode=mode)
        config: Any = {"write_empty_chunks": True}  # `Array.with_config` would do, but only from Zarr 3.1.6
        self.arrays: dict[str, Any] = {
            name: zarr.Array(zarr.AsyncArray(group[name].metadata, group[name].store_path, config))
            for name in json.loads(group.attrs["outputs"])
        }
        self._coordinates = {name: array for name, array in group.arrays() if _is_coordinate(name, array, group)}
        self.chunks = Chunks(self.arrays["status"].shape, self.arrays["status"].chunks)

    def check_coordinates(self) -> list[Path]:
        """Refuse a store with a lost or damaged axis, which Zarr would read as zeros.

        Returns the files that may never have been written: older stores have none for an axis that is all zero.
        """
        doubtful = []
        for name, array in self._coordinates.items():
            file = self._path / name / array.metadata.encode_chunk_key((0,) * array.ndim)
            if array.size and not file.exists():
                # Only a column of a table, or a lone value, can have been all zero; and its metadata were written.
                is_range = array.metadata.dimension_names == (name,) and array.size > 1
                folder = self._path / name
                if array.fill_value or is_range or (folder / "c").exists() or not (folder / "zarr.json").exists():
                    raise ValueError(f"{file} is lost, and with it the values of {name}; restore it from a copy.")
                doubtful += [] if name in ("replicate", "set") and array.size == 1 else [file]
            try:
                array[...]
            except (RuntimeError, ValueError) as error:
                cause = f"{file} is damaged, and with it the values of {name}"
                raise ValueError(f"{cause}; restore it from a copy.") from error
        return doubtful

    def path_of(self, name: str, index: tuple[int, ...]) -> Path:
        array = self.arrays[name]
        return self._path / name / array.metadata.encode_chunk_key(index + (0,) * (array.ndim - len(index)))

    def read(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        """A chunk, with a row per cell."""
        array = self.arrays[name]
        try:
            values = np.array(array[self.chunks.region(index)])
        except (RuntimeError, ValueError) as error:
            file = self.path_of(name, index)
            raise ValueError(f"{file} is damaged; delete it and repeat the sweep to compute its cells.") from error
        return values.reshape(len(self.chunks.cells(index)), *array.shape[len(index) :])

    def status(self, index: tuple[int, ...]) -> Int[np.ndarray, " cell"]:
        """The statuses in a chunk. One that has lost a file, as in a broken copy, is unfinished."""
        if all(self.path_of(name, index).exists() for name, array in self.arrays.items() if array.size):
            return self.read("status", index)
        return np.full(len(self.chunks.cells(index)), UNFINISHED, np.int32)

    def unfinished(self) -> Iterator[Int[np.ndarray, " cell"]]:
        for index, _ in self.chunks:
            yield self.chunks.cells(index).start + np.flatnonzero(self.status(index) == UNFINISHED)

    def dataset(self) -> "xr.Dataset":
        """The store as xarray reads it, loaded unless it is large.

        A writer puts a cell's values before its status. So the statuses are copied now, still compressed, and
        whenever the values are read, they are at least as new.
        """
        import xarray as xr
        from zarr.core.buffer import cpu
        from zarr.storage import MemoryStore

        from ._checked import CheckedFolder

        begun = [self.path_of("status", index) for index, _ in self.chunks if np.any(self.status(index) != UNFINISHED)]
        copies = {
            file.relative_to(self._path).as_posix(): cpu.Buffer.from_bytes(file.read_bytes())
            for file in (self._path / "zarr.json", *begun)
        }
        options: dict[str, Any] = {"chunks": None, "zarr_format": 3, "consolidated": True}
        folder = CheckedFolder(self._path.absolute(), read_only=True)
        dataset = xr.open_zarr(folder, **options)
        others = [name for name in dataset.variables if name != "status"]
        dataset["status"] = xr.open_zarr(MemoryStore(dict(copies)), drop_variables=others, **options)["status"].variable
        dataset = dataset[[*self.arrays, *(name for name in dataset.data_vars if name not in self.arrays)]]
        if dataset.nbytes > _LOADED_BYTES:
            folder.checked = frozenset(self.arrays)  # damage shows only when a chunk is used
            return dataset
        try:
            dataset = dataset.load().drop_encoding()
        except (RuntimeError, ValueError):
            for name, (index, _) in itertools.product(self.arrays, self.chunks):
                self.read(name, index)  # names the damaged file
            raise
        for name, variable in list(dataset.variables.items()):
            if variable.dtype.kind in "OT":  # text of one width, as in a result that was never stored
                dataset[name] = (variable.dims, np.array(variable.values.tolist(), dtype=str), variable.attrs)
        return dataset
