"""Whether a folder may be used as a store: what is in it, which sweep made it, and who is writing to it."""

import contextlib
import errno
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.codes import UNFINISHED
from ._chunks import Files
from ._layout import FORMAT, Layout
from ._sample import Compute, first_disagreement

LOCK = Path("status", "jaxdyn.lock")  # within an array, where Zarr does not look for members
_RECORDED = {"model", "parameters", "swept", "outputs", "key", "precision", "fingerprint", "versions"}
_ESSENTIAL = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs", "dimension_names")


def store_path(store: Any) -> Path:
    """`store` as a path."""
    if not isinstance(store, str | os.PathLike) or "://" in str(store) or not str(store):
        raise ValueError(f"store must be the path of a folder on a disk, such as 'out.zarr', not {store!r}.")
    return Path(store).expanduser()


def is_vacant(path: Path) -> bool:
    """Whether `path` is absent, empty, or holds only the start of a store whose making was cut short."""
    if not path.is_dir():
        return not path.exists()
    entries = [entry.relative_to(path) for entry in path.iterdir()]
    if not entries or (
        entries == [LOCK.parent] and (path / "status").is_dir() and not any((path / "status").iterdir())
    ):
        return True
    if (path / "zarr.json").exists() or not (path / LOCK).exists() or (path / "status" / "c").exists():
        return False
    ours = ("zarr.json", "zarr.partial", "0", LOCK.name)
    return all(entry.is_dir() or entry.name in ours for entry in path.glob("**/*"))


def read_record(path: Path) -> dict[str, Any]:
    """The attributes of the store at `path`, once its metadata are seen to be whole."""
    if not path.exists():
        raise ValueError(f"There is no store at {path}.")
    root = _json_in(path / "zarr.json")
    try:
        record = root["attributes"]
        version = int(record["jaxdyn_format"])
        if version <= FORMAT:  # a copy by Dataset.to_zarr has the attributes, but would read a lost chunk as success
            arrays = root["consolidated_metadata"]["metadata"]
            if arrays["status"]["fill_value"] != UNFINISHED or not record.keys() >= _RECORDED:
                raise ValueError
            if not {*json.loads(record["outputs"]), *json.loads(record["swept"])} <= arrays.keys():
                raise ValueError
    except (ValueError, KeyError, TypeError):
        if (path / LOCK).exists() or (_json_in(path / "status" / "zarr.json") or {}).get("fill_value") == UNFINISHED:
            raise ValueError(f"{path / 'zarr.json'} is lost or damaged; restore it from a copy.") from None
        raise ValueError(f"{path} exists and is not a store of jd.sweep; choose another path.") from None
    if version > FORMAT:
        raise ValueError(f"{path} has store format {version}, and this jaxdyn reads up to {FORMAT}; upgrade jaxdyn.")
    for name, metadata in root["consolidated_metadata"]["metadata"].items():
        own = _json_in(file := path / name / "zarr.json")
        if own is not None and any(own.get(key) != metadata.get(key) for key in _ESSENTIAL):
            raise ValueError(f"{file} and {path / 'zarr.json'} disagree, so one is damaged; restore it from a copy.")
    return record


def lost_metadata(path: Path) -> dict[Path, str]:
    """The arrays' own files of metadata that are lost or unreadable, with their contents: the root has a copy."""
    arrays = _json_in(path / "zarr.json")["consolidated_metadata"]["metadata"]
    files = {path / name / "zarr.json": metadata for name, metadata in arrays.items()}
    return {file: json.dumps(metadata, indent=2) for file, metadata in files.items() if _json_in(file) is None}


def _json_in(file: Path) -> Any:
    try:
        content = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def check_same_sweep(path: Path, layout: Layout) -> None:
    """Refuse a store that was made with another model, other values or other outputs."""
    record = read_record(path)
    Files(path, "r").check_coordinates()
    difference = next(_differences(path, record, layout), None)
    if difference is not None:
        raise ValueError(f"{path} was made with {difference}; choose another store, or delete this one.")


def check_same_code(path: Path, layout: Layout, compute: Compute) -> None:
    """Refuse a store that other code made. Where the fingerprints cannot tell, a sample of its cells decides."""
    record, ours = read_record(path), layout.attrs
    same = record["fingerprint"] == ours["fingerprint"]
    if same and layout.code_is_known:
        return
    then, now = json.loads(record["versions"]), json.loads(ours["versions"])
    upgraded = ", ".join(f"{name} {version}" for name, version in then.items() if now.get(name) != version)
    cure = "choose another store, or pass check_code=False if the results are the same."
    if not same and not upgraded:
        raise ValueError(
            f"{path} was made with other code: fn, the model's equations or a value that they read has changed; {cure}"
        )
    if (disagreement := first_disagreement(Files(path, "r"), layout, compute)) is not None:
        raise ValueError(
            f"{path} was made with {upgraded or 'other code'}, and its cells now come out otherwise: {disagreement}. "
            f"jd.open_sweep still reads it. To go on, {cure}"
        )


def _differences(path: Path, record: dict[str, Any], layout: Layout) -> Iterator[str]:
    import zarr

    ours = layout.attrs
    if record["model"] != ours["model"]:
        yield f"another model ({record['model']}, not {ours['model']})"
    group: Any = zarr.open_group(path, mode="r")
    arrays = dict(group.arrays())
    then, now = ({*json.loads(each["swept"])} for each in (record, ours))
    if then != now:
        yield f"other axes ({', '.join(sorted(then)) or 'none'}, not {', '.join(sorted(now)) or 'none'})"
    sizes: dict[Any, int] = dict(
        zip(arrays["status"].metadata.dimension_names or (), arrays["status"].shape, strict=True)
    )
    if list(sizes.items()) != list(layout.cells.sizes.items()):
        yield f"other axes ({_sizes(sizes)}, not {_sizes(layout.cells.sizes)})"
    for name, (_, values) in layout.coords.items():
        if name not in arrays or not _same_values(arrays[name][...], values):
            yield f"other values on the axis {name}"
    then, now = json.loads(record["parameters"]), json.loads(ours["parameters"])
    for name in then:  # a parameter that the model has gained since is left to the fingerprint
        if json.dumps(then[name]) != json.dumps(now.get(name)) and then[name] != now.get(name):
            yield f"other parameters ({name} = {then[name]!s:.60}, not {now.get(name)!s:.60})"
    if record["key"] != ours["key"]:
        yield f"another key ({record['key']}, not {ours['key']})".replace("null", "none")
    if record["precision"] != ours["precision"]:
        yield f"{record['precision']}-bit arithmetic"
    if (names := {*json.loads(record["outputs"])}) != layout.outputs.keys():
        yield f"other outputs ({', '.join(sorted(names))}, not {', '.join(sorted(layout.outputs))})"
    for name, output in layout.outputs.items():
        array, labels = arrays[name], None if output.labels is None else list(output.labels)
        if (
            array.shape != layout.cells.shape + output.shape
            or (array.metadata.dimension_names or ()) != layout.dims(name)
            or array.attrs.get("labels") != labels
            or (labels is None and array.dtype != output.dtype)
        ):
            yield f"another shape, type or dimension of the output {name}"


def _sizes(sizes: dict[str, int]) -> str:
    return " by ".join(f"{size} {dim}" for dim, size in sizes.items()) or "none"


def _same_values(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":  # geomspace differs in the last bit between machines
        return np.allclose(a, b, rtol=1e-15, atol=0, equal_nan=True)
    return a.tolist() == b.tolist()


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer. The system drops the lock when the process ends, however it ends."""
    import filelock

    (path / LOCK).parent.mkdir(parents=True, exist_ok=True)
    # The file stays, as it marks a store. That also rules out filelock's fallback, which outlives a killed process.
    lock = filelock.FileLock(path / LOCK, blocking=False, preserve_lock_file=True)
    try:
        held = lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{path} is in use by another sweep; wait for it, or choose another store.") from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        raise ValueError(
            f"{path} cannot be locked ({error.strerror}), so two sweeps could spoil each other's cells; put the "
            "store on a disk that has locks, such as a local one, and copy it afterwards."
        ) from None
    with held:
        yield
