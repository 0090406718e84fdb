"""Results on disk, as a Zarr group that a later call can go on with. docs/sweeps.md specifies the format.

Zarr replaces a chunk's file atomically, and a cell's status is written after its values. So wherever a sweep is
killed, a cell whose status is not "unfinished" is whole.
"""

import collections
import contextlib
import math
import os
import shutil
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from ._folder import LOCK, check_same_sweep, is_vacant, locked, read_record, store_path
from ._layout import Layout, in_units
from ._outputs import UNFINISHED

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_CELLS, _CHUNK_BYTES = 2**16, 2**22
_LOADED_BYTES, _BUFFERED_BYTES = 2**28, 2**24
_SHARE_OF_TIME_WRITING = 0.03


def open_sweep(store: str | os.PathLike[str]) -> "xr.Dataset":
    """The result in a store, finished or not. Up to 256 MB is loaded; more is read from disk when it is used."""
    path = store_path(store)
    read_record(path)
    dataset = _open(path)
    if left := count_statuses(dataset["status"])[UNFINISHED]:
        warnings.warn(f"{left} of the {dataset['status'].size} cells in {path} are unfinished.", stacklevel=2)
    return dataset


def count_statuses(status: "xr.DataArray") -> collections.Counter[int]:
    """How many cells have each status, without holding them all in memory."""
    counts: collections.Counter[int] = collections.Counter()
    for _, region in _Chunks(status.shape, _chunk_shape(status.shape, 2**22)):
        codes, numbers = np.unique(status.variable[region].values, return_counts=True)
        counts.update(dict(zip(codes.tolist(), numbers.tolist(), strict=True)))
    return counts


@contextlib.contextmanager
def stored(store: str | os.PathLike[str], layout: Layout, check_code: bool) -> Iterator["Store"]:
    """Make or resume a store, and hold its lock. Whatever has been put into it is written on the way out."""
    path = store_path(store)
    if is_vacant(path):
        _check_can_store(path, layout)
        (path / LOCK).parent.mkdir(parents=True, exist_ok=True)
    else:
        check_same_sweep(path, layout, check_code)
        if not (finished := Store(path, layout)).left:  # it may be read-only
            yield finished
            return
        check_code = False
    with locked(path):
        if is_vacant(path):
            _create(path, layout)
        else:
            check_same_sweep(path, layout, check_code)
        for leftover in [file for name in layout.outputs for file in (path / name).glob("**/*.partial")]:
            leftover.unlink()
        opened = Store(path, layout)
        try:
            yield opened
        finally:
            opened.flush()


class _Chunks:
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


class Store:
    """Results that are written as they arrive. Batches that arrive faster than the disk takes them share a write."""

    def __init__(self, path: Path, layout: Layout) -> None:
        import zarr

        self._path, self._layout = path, layout
        group: Any = zarr.open_group(path, mode="r+")
        self._arrays = {name: group[name].with_config({"write_empty_chunks": True}) for name in layout.outputs}
        self._chunks = _Chunks(layout.cells.shape, self._arrays["status"].chunks)
        self._waiting: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        self._waiting_bytes, self._opened, self._seconds_writing = 0, time.monotonic(), 0.0
        self.left = sum(map(len, self.unfinished()))

    def unfinished(self) -> Iterator[Int[np.ndarray, " cell"]]:
        for index, _ in self._chunks:
            cells = self._chunks.cells(index)
            yield cells.start + np.flatnonzero(self._status(index) == UNFINISHED)

    def put(self, batch: Int[np.ndarray, " cell"], results: dict[str, np.ndarray]) -> None:
        self._waiting.append((batch, results))
        self._waiting_bytes += len(batch) * self._layout.cell_bytes
        allowed = _SHARE_OF_TIME_WRITING * (time.monotonic() - self._opened)
        if self._seconds_writing <= allowed or self._waiting_bytes > _BUFFERED_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write the batches that are waiting."""
        if not self._waiting:
            return
        started = time.monotonic()
        cells = np.concatenate([batch for batch, _ in self._waiting])
        order = np.argsort(cells)
        results = {name: np.concatenate([found[name] for _, found in self._waiting])[order] for name in self._arrays}
        cells, start = cells[order], 0
        try:
            while start < len(cells):
                index = self._chunks.holding(cells[start])
                stop = int(np.searchsorted(cells, self._chunks.cells(index).stop))
                self._write(index, cells[start:stop], {name: values[start:stop] for name, values in results.items()})
                start = stop
        except OSError as error:
            self._waiting = []
            cause = f"Writing to {self._path} failed: {error.strerror or error}."
            raise OSError(f"{cause} What was written is safe; repeat the call to go on.") from error
        self._waiting, self._waiting_bytes = [], 0
        self._seconds_writing += time.monotonic() - started

    def dataset(self) -> "xr.Dataset":
        self.flush()
        return _open(self._path)[list(self._layout.outputs)]

    def _file(self, name: str, index: tuple[int, ...]) -> Path:
        array = self._arrays[name]
        return self._path / name / array.metadata.encode_chunk_key(index + (0,) * (array.ndim - len(index)))

    def _status(self, index: tuple[int, ...]) -> Int[np.ndarray, " cell"]:
        """The statuses in a chunk. One that has lost a file, as in a broken copy, is unfinished."""
        if all(self._file(name, index).exists() for name, array in self._arrays.items() if array.size):
            return self._read("status", index)
        return np.full(len(self._chunks.cells(index)), UNFINISHED, np.int32)

    def _read(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        try:
            values = np.array(self._arrays[name][self._chunks.region(index)])
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"{self._file(name, index)} is damaged; delete it to compute its cells again.") from error
        return values.reshape(len(self._chunks.cells(index)), *self._layout.outputs[name].shape)

    def _write(self, index: tuple[int, ...], cells: np.ndarray, results: dict[str, np.ndarray]) -> None:
        region, span, status = self._chunks.region(index), self._chunks.cells(index), self._status(index)
        is_new = np.all(status == UNFINISHED)
        if is_new:  # a status that has outlived its values must not vouch for new ones
            self._file("status", index).unlink(missing_ok=True)
        for name, output in self._layout.outputs.items():  # the status comes last
            if not output.nbytes:
                continue
            if is_new:
                values = np.full((len(span), *output.shape), self._layout.fill(name), output.dtype)
            else:
                values = status if name == "status" else self._read(name, index)
            values[cells - span.start] = output.present(results[name])
            shape = tuple(part.stop - part.start for part in region) + output.shape
            self._arrays[name][region] = values.reshape(shape)
            with self._file(name, index).open("r+b") as file:
                os.fsync(file.fileno())


def _chunk_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Whole trailing axes, an even share of the next, and one entry of the rest: at most `most` consecutive cells."""
    chunk = []
    for size in reversed(shape):
        pieces = -(-size // max(most, 1))
        chunk.append(-(-size // pieces))
        most = most // size if pieces == 1 else 1
    return tuple(reversed(chunk))


def _check_can_store(path: Path, layout: Layout) -> None:
    names = [*layout.outputs, *layout.coords]
    for name in names:
        if not name or name.startswith((".", "__")) or name == "zarr.json" or set(name) & set("/\\\0"):
            raise ValueError(f"{name!r} cannot name a folder in a store; rename that output or dimension.")
    nbytes = layout.cells.count * layout.cell_bytes
    free = shutil.disk_usage(next(folder for folder in (path, *path.absolute().parents) if folder.exists())).free
    if nbytes > free:
        warnings.warn(f"The result is {in_units(nbytes)} uncompressed; the disk has {in_units(free)}.", stacklevel=5)


def _create(path: Path, layout: Layout) -> None:
    """Build the metadata in memory and write the root last, so that the folder becomes a store in one step."""
    import zarr
    from zarr.codecs import ZstdCodec
    from zarr.storage import MemoryStore

    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), zarr_format=3, attributes=layout.attrs)

    def add(name: str, dims: tuple[str, ...], dtype: np.dtype, **options: Any) -> Any:
        kept = str if dtype.kind == "U" else dtype
        return group.create_array(
            name, dtype=kept, dimension_names=dims, compressors=ZstdCodec(checksum=True), **options
        )

    for name, (dims, values) in layout.coords.items():
        add(name, dims, values.dtype, shape=values.shape, chunks=[max(n, 1) for n in values.shape])[...] = values
    others = " ".join(name for name, (dims, _) in layout.coords.items() if dims != (name,))
    chunk = _chunk_shape(layout.cells.shape, min(_CHUNK_CELLS, _CHUNK_BYTES // layout.cell_bytes))
    for name, output in layout.outputs.items():
        add(
            name,
            layout.dims(name),
            output.dtype,
            shape=layout.cells.shape + output.shape,
            chunks=chunk + tuple(max(n, 1) for n in output.shape),
            fill_value=layout.fill(name),
            attributes=layout.attrs_of(name) | ({"coordinates": others} if others else {}),
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it, and warns without it
        zarr.consolidate_metadata(group.store)
    for abandoned in path.iterdir():
        if abandoned.is_dir() and abandoned.name != "status":
            shutil.rmtree(abandoned)
    for name in sorted(files, key=lambda name: name == "zarr.json"):
        target = path / ("zarr.partial" if name == "zarr.json" else name)
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            file.write(files[name].to_bytes())
            file.flush()
            os.fsync(file.fileno())
    (path / "zarr.partial").replace(path / "zarr.json")


def _open(path: Path) -> "xr.Dataset":
    import xarray as xr

    dataset = xr.open_zarr(path.absolute(), chunks=None, zarr_format=3, consolidated=True)
    if dataset.nbytes > _LOADED_BYTES:
        return dataset
    dataset = dataset.load().drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":  # text of one width, as in a result that was never stored
            text = np.array(variable.values.tolist(), dtype=str)
            dataset[name] = (variable.dims, text, variable.attrs)
    return dataset
