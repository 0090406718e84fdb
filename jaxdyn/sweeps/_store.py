"""Results on disk, as a Zarr group that a later call can go on with. docs/sweeps.md specifies the format.

Zarr replaces a chunk's file atomically, and a cell's status is written after its values. So wherever a sweep is
killed, a cell whose status is not "unfinished" is whole.
"""

import collections
import contextlib
import os
import shutil
import time
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from .._core.codes import UNFINISHED
from .._warning import JaxdynWarning
from ._chunks import Files, chunk_shape, pieces
from ._folder import check_same_code, check_same_sweep, is_vacant, locked, lost_metadata, read_record, store_path
from ._layout import Layout, in_units
from ._sample import Compute

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_CELLS, _CHUNK_BYTES = 2**16, 2**22
_BUFFERED_BYTES = 2**24
_SHARE_OF_TIME_WRITING, _EAGER_SECONDS = 0.03, 5.0


def open_sweep(store: str | os.PathLike[str]) -> "xr.Dataset":
    """Read the result in a store, finished or not, even while a sweep is writing to it.

    Args:
        store: The folder that was given to `jd.sweep`.

    Returns:
        The Dataset, in which `status` is as it was at this call; a warning counts the unfinished cells. Up to 256 MB
        is loaded, and more is read from disk when it is used.

    Raises:
        ValueError: If the folder is not a store, is damaged, or is of a later format.
    """
    path = store_path(store)
    read_record(path)
    files = Files(path, "r")
    for file in files.check_coordinates():
        warnings.warn(
            f"There is no {file}, so that axis reads as 0. Unless it was 0, the file is lost.",
            JaxdynWarning,
            stacklevel=2,
        )
    for file in lost_metadata(path):
        warnings.warn(
            f"{file} is lost or damaged. The result is whole, and the sweep would mend it.", JaxdynWarning, stacklevel=2
        )
    dataset = files.dataset()
    if left := count_statuses(dataset["status"])[UNFINISHED]:
        warnings.warn(
            f"{left} of the {dataset['status'].size} cells in {path} are unfinished.", JaxdynWarning, stacklevel=2
        )
    return dataset


def count_statuses(status: "xr.DataArray") -> collections.Counter[int]:
    """How many cells have each status, without holding them all in memory."""
    counts: collections.Counter[int] = collections.Counter()
    for piece in pieces(status, status.dims, 2**22):
        codes, numbers = np.unique(piece.values, return_counts=True)
        counts.update(dict(zip(codes.tolist(), numbers.tolist(), strict=True)))
    return counts


@contextlib.contextmanager
def stored(store: str | os.PathLike[str], layout: Layout, compute: Compute | None, eager: bool) -> Iterator["Store"]:
    """Make or resume a store, and hold its lock. Whatever has been put into it is written on the way out.

    The store's code is checked, if need be with some cells from `compute`, unless that is None.
    An `eager` store has some seconds to spend on writing each batch apart, however fast they come.
    """

    def check() -> None:
        check_same_sweep(path, layout)
        if compute is not None:
            check_same_code(path, layout, compute)

    path = store_path(store)
    if was_vacant := is_vacant(path):
        _check_can_store(path, layout)
    else:
        check()
        finished = Store(path, layout)
        if not finished.left and not (lost_metadata(path) and os.access(path, os.W_OK)):  # it may be read-only
            yield finished
            return
    with locked(path):
        if is_vacant(path):
            _create(path, layout)
        elif was_vacant:  # another sweep has made it meanwhile
            check()
        else:
            check_same_sweep(path, layout)
        for file, content in lost_metadata(path).items():
            file.parent.mkdir(exist_ok=True)
            file.write_text(content, encoding="utf-8")
        for leftover in [file for name in layout.outputs for file in (path / name).glob("**/*.partial")]:
            leftover.unlink()
        opened = Store(path, layout, _EAGER_SECONDS if eager else 0.0)
        try:
            yield opened
        finally:
            opened.flush()


class Store:
    """Results that are written as they arrive. Batches that arrive faster than the disk takes them share a write."""

    def __init__(self, path: Path, layout: Layout, seconds_to_spare: float = 0.0) -> None:
        self._path, self._layout, self._files = path, layout, Files(path, "r+")
        self._chunks = self._files.chunks
        self._waiting: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        self._waiting_bytes, self._opened, self._seconds_writing = 0, time.monotonic(), -seconds_to_spare
        self.left = sum(map(len, self.unfinished()))

    def unfinished(self) -> Iterator[Int[np.ndarray, " cell"]]:
        return self._files.unfinished()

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
        results = {
            name: np.concatenate([found[name] for _, found in self._waiting])[order] for name in self._layout.outputs
        }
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
        return self._files.dataset()

    def _write(self, index: tuple[int, ...], cells: np.ndarray, results: dict[str, np.ndarray]) -> None:
        region, span, status = self._chunks.region(index), self._chunks.cells(index), self._files.status(index)
        is_new = np.all(status == UNFINISHED)
        if is_new:  # a status that has outlived its values must not vouch for new ones
            self._files.path_of("status", index).unlink(missing_ok=True)
        for name, output in self._layout.outputs.items():  # the status comes last
            if not output.nbytes:
                continue
            if is_new:
                values = np.full((len(span), *output.shape), self._layout.fill(name), output.dtype)
            else:
                values = status if name == "status" else self._files.read(name, index)
            values[cells - span.start] = output.present(results[name])
            shape = tuple(part.stop - part.start for part in region) + output.shape
            self._files.arrays[name][region] = values.reshape(shape)
            with self._files.path_of(name, index).open("r+b") as file:
                os.fsync(file.fileno())


def _check_can_store(path: Path, layout: Layout) -> None:
    names = [*layout.outputs, *layout.coords]
    for name in names:
        if not name or name.startswith((".", "__")) or name == "zarr.json" or set(name) & set("/\\\0"):
            raise ValueError(f"{name!r} cannot name a folder in a store; rename that output or dimension.")
    folders: dict[str, str] = {}
    for name in names:  # the disks of macOS and Windows ignore case, and a store may be copied to one
        if (other := folders.setdefault(unicodedata.normalize("NFD", name).casefold(), name)) != name:
            raise ValueError(f"{other!r} and {name!r} would share a folder on a disk that ignores case; rename one.")
    nbytes = layout.cells.count * layout.cell_bytes
    free = shutil.disk_usage(next(folder for folder in (path, *path.absolute().parents) if folder.exists())).free
    if nbytes > free:
        warnings.warn(
            f"The result is {in_units(nbytes)} uncompressed; the disk has {in_units(free)}.",
            JaxdynWarning,
            stacklevel=6,
        )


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
        # A fill value other than 0 says that the chunk is written whatever it holds, so that its loss can be told.
        fill = {"U": "?", "f": np.nan}.get(values.dtype.kind, values.dtype.type(1))
        options = {"chunks": [max(n, 1) for n in values.shape], "config": {"write_empty_chunks": True}}
        add(name, dims, values.dtype, shape=values.shape, fill_value=fill, **options)[...] = values
    others = " ".join(name for name, (dims, _) in layout.coords.items() if dims != (name,))
    chunk = chunk_shape(layout.cells.shape, min(_CHUNK_CELLS, _CHUNK_BYTES // layout.cell_bytes))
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
