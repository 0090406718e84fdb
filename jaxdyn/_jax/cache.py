"""The folder of compiled programs. Whatever goes wrong with it, an entry is merely missing."""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

_SUFFIX, _MOST_MEGABYTES = ".jaxdyn", 1000


def folder() -> Path | None:
    """Where the cache is, or None if it is off."""
    if named := os.environ.get("JAXDYN_CACHE"):
        return None if named.lower() == "off" else Path(os.path.expanduser(named))
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    base = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))
    return base / "jaxdyn" / "programs" if base.is_absolute() else None


def capacity() -> int:
    """The most bytes that the cache keeps."""
    given = os.environ.get("JAXDYN_CACHE_MB", "")
    return 10**6 * (int(given) if given.isdecimal() else _MOST_MEGABYTES)


def read(key: str) -> bytes | None:
    """An entry, if it is whole. An entry holds code that will be run, so one that others could write is ignored."""
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            about = os.fstat(file.fileno())
            if sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & 0o022):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Add an entry in one step, and drop those used longest ago if the cache is then too large."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        handle, unfinished = tempfile.mkstemp(_SUFFIX, "unfinished-", place)  # readable by its owner alone
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(unfinished, place / (key + _SUFFIX))
        finally:
            Path(unfinished).unlink(missing_ok=True)
        shrink_to(capacity())


def entries() -> dict[str, os.stat_result]:
    """The cache's own files, by path."""
    found = {}
    if (place := folder()) is not None:
        with contextlib.suppress(OSError), os.scandir(place) as files:
            for file in files:
                with contextlib.suppress(OSError):  # another process may have just removed it
                    if file.name.endswith(_SUFFIX) and file.is_file():
                        found[file.path] = file.stat()
    return found


def shrink_to(nbytes: int) -> None:
    """Keep only the entries used last that fit into `nbytes`."""
    for path, about in sorted(entries().items(), key=lambda entry: -entry[1].st_mtime):
        nbytes -= max(about.st_size, 4096)  # a file takes a whole block
        if nbytes < 0:
            Path(path).unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
