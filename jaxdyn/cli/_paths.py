"""Which files a command may write: those that the user gave as outputs, but none that it reads, and none twice."""

import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._core.files import replacing

_outputs: dict[Path, str] = {}  # the option that gave each
_existing: dict[tuple[int, int], Path] = {}  # the outputs that would replace a file, by its device and inode
_read: set[Path] = set()  # those of them that the command has read


def declare_outputs(store: Path | None = None, **files: Path | None) -> None:
    """Take note of a command's outputs, by option. Call it before the command reads anything."""
    forget_outputs()
    given = [(f"--{option}", path) for option, path in files.items() if path is not None]
    for (option, path), (other_option, other) in itertools.combinations(given, 2):
        if _is_same(path, other):
            raise ValueError(f"{option} and {other_option} must name different files.")
    for option, path in given:
        if path.suffix.lower() == ".py":
            raise ValueError(f"{option} cannot write to {path}, which is the name of a Python file.")
        if store is not None and _belongs_to_store(path, store):
            raise ValueError(f"{option} {path} would be part of the store; give another name.")
        _outputs[path] = option
        if path.is_file():
            _existing[_identity(path)] = path
    if _existing:
        _watch_reads()


def forget_outputs() -> None:
    """End a command."""
    for notes in (_outputs, _existing, _read):
        notes.clear()


def writable(path: Path) -> Path:
    """`path`, with its folder made. Call it before the work, so that a bad path costs nothing."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name.")
    if path in _read:
        raise ValueError(f"{_outputs[path]} would overwrite {path}, which this command reads; give another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"There is no permission to write {path}.")
    return path


def writing(path: Path) -> contextlib.AbstractContextManager[Path]:
    """`replacing`, unless the work has read that file meanwhile."""
    return replacing(writable(path))


@contextlib.contextmanager
def new_file(stem: str, suffix: str) -> Iterator[Path]:
    """The first of `stem`, `stem_2`, ... that is free. It is created at once, so that no parallel run takes it too."""
    for copy in itertools.count(1):
        path = Path(f"{stem}{suffix}" if copy == 1 else f"{stem}_{copy}{suffix}")
        if any(_is_same(path, output) for output in _outputs):
            continue
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        try:
            yield path
        except BaseException:
            path.unlink(missing_ok=True)
            raise
        return


def _is_same(path: Path, other: Path) -> bool:
    """Names that differ only in case are one file on macOS and Windows."""
    if path.exists() and other.exists():
        return path.samefile(other)
    return str(path.resolve()).casefold() == str(other.resolve()).casefold()


def _belongs_to_store(path: Path, store: Path) -> bool:
    """Zarr uses the store's subfolders, and one file beside them."""
    in_subfolder = store.resolve() in path.resolve().parents[1:]
    return in_subfolder or _is_same(path, store) or _is_same(path, store / "zarr.json")


def _identity(path: Any) -> tuple[int, int]:
    found = os.stat(path)
    return found.st_dev, found.st_ino


@functools.cache
def _watch_reads() -> None:
    """A user's model may read any file, so Python is asked to report each one that is opened."""

    def notice(event: str, args: tuple[Any, ...]) -> None:
        if event == "open" and _existing and not args[2] & os.O_WRONLY:
            with contextlib.suppress(OSError, KeyError, ValueError):
                _read.add(_existing[_identity(args[0])])

    sys.addaudithook(notice)
