"""From a traced function to machine code, through the cache on disk."""

import contextlib
import copyreg
import functools
import gc
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental.layout import Layout
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .. import cache, kernels
from ..interrupts import interruptible
from .libraries import VERSIONED

Tier = Literal["none", "one_cycle", "loops", "scalars", "outputs", "vectors"]

# The older emitters compile a program of many tiny operations in about half the time. Their code is slower on long
# vectors: several times on a lattice.
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# XLA hands reductions of over 4000 entries to YNNPACK, whose calls made a batch of 64 small solves 8 times slower, and
# a step on 12,000 cells 5 times.
_OWN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OLDER_EMITTERS |= _OWN_REDUCTIONS
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # XLA stops at 256 bits unless it is asked
# For loops that nest five or six deep, as those for cycles do. XLA would hoist code out of them a level at a time.
_NESTED = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,while-loop-constant-sinking",
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_IN_PARTS = {"xla_cpu_parallel_codegen_split_count": 8}  # optimising takes most of the time, and can use several cores
_UNOPTIMISED = _OLDER_EMITTERS | _NESTED | {"xla_backend_optimization_level": 0}
FOR_A_BATCH: dict[Tier, Tier] = {"none": "scalars", "one_cycle": "loops"}
_TIERS: dict[Tier, dict[str, Any]] = {
    "none": _UNOPTIMISED,
    "one_cycle": _UNOPTIMISED,
    "loops": _OLDER_EMITTERS | _WIDE | _NESTED | _IN_PARTS,
    "scalars": _OLDER_EMITTERS | _WIDE | _IN_PARTS,
    # A loop that writes one of many outputs at a time. XLA would split each write among threads, going by the size of
    # the whole array, and a batch would take three times as long.
    "outputs": _OLDER_EMITTERS | _WIDE | _IN_PARTS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
    "vectors": _WIDE | _OWN_REDUCTIONS,
}
_SECONDS_OF_SILENCE = 2.0

# JAX 0.12 compares this object by identity, so with a copy of it the outputs of a loaded executable match no type.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def key_of(*parts: Any) -> str:
    """The name of a cache entry, which also depends on the machine, the libraries and jaxdyn's own source."""
    return hashlib.sha256(repr((_installation(), parts)).encode()).hexdigest()


def recall(key: str) -> Any:
    """The value that was kept on disk, or None."""
    with contextlib.suppress(Exception):  # unpickling may raise anything
        return pickle.loads(cache.read(key) or b"")


def keep(key: str, value: Any) -> None:
    """Put a value on disk, if it can be pickled."""
    with contextlib.suppress(Exception):
        cache.write(key, pickle.dumps(value))


def load(key: str) -> Any:
    """The executable that was kept on disk, or None."""
    with contextlib.suppress(Exception):
        serialized, backend, device_ids, routines, machine_code = recall(key)
        kernels.register(machine_code)
        for prefix in routines:
            _LOADERS[prefix]()
        devices = {device.id: device for device in jax.devices(backend)}
        return deserialize_and_load(
            *serialized, backend=backend, execution_devices=[devices[each] for each in device_ids]
        )


def build(lowered: Any, tier: Tier, interface: Any, backend: str) -> tuple[Any, str | None]:
    """An executable, and its key on disk. That comes from the traced equations and constants, and from no name."""
    options = _options(tier) if backend == "cpu" else {}
    if cache.folder() is None:
        return interruptible(lowered.compile, options), None
    text = lowered.as_text()
    key = key_of(text, tier, interface, backend)
    if (executable := load(key)) is not None:
        return executable, key
    executable = interruptible(lowered.compile, options)
    with contextlib.suppress(Exception):  # what cannot be serialised differs between versions and devices
        device_ids = [device.id for device in executable.runtime_executable().local_devices()]
        routines = [prefix for prefix in _LOADERS if prefix in text]
        keep(key, (serialize(executable), backend, device_ids, routines, kernels.machine_code(text)))
    return executable, key


def _load_lapack() -> None:
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def _load_hybrid_kernels() -> None:
    """Those of a GPU's `eig` and pivoted `qr`, which call LAPACK on the host."""
    from jaxlib import gpu_solver

    gpu_solver.initialize_hybrid_kernels()


# JAX finds these routines when it lowers the first call of one, which a process that loads its programs never does.
_LOADERS = {"lapack_": _load_lapack, "hybrid_": _load_hybrid_kernels}


@functools.cache
def _options(tier: Tier) -> dict[str, Any]:
    """Those of a tier's options that this XLA knows for a CPU."""

    def is_known(options: dict[str, Any]) -> bool:
        try:
            with jax.default_device("cpu"):
                jax.jit(lambda: ()).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    options = _TIERS[tier]
    return options if is_known(options) else {name: x for name, x in options.items() if is_known({name: x})}


@functools.cache
def _installation() -> str:
    sha, device = hashlib.sha256(), jax.devices()[0]
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        sha.update(file.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError):
        processor = {*re.findall(r"(?m)^(?:flags|Features|model name).*", Path("/proc/cpuinfo").read_text())}
    # The names of the installed distributions hold their versions, and listing them imports nothing.
    installed = []
    for folder in sys.path:
        with contextlib.suppress(OSError):  # Python also passes over a folder that it cannot list
            installed += [name for name in os.listdir(folder) if name.endswith("-info") and name.startswith(VERSIONED)]
    versions = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__, sorted(installed)
    hardware = platform.machine(), sorted(processor), device.device_kind, device.client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR", "JAXDYN_KERNELS")]
    return repr((sha.hexdigest(), versions, hardware, jax.device_count(), flags))


class _Waits(threading.local):
    depth, began, ended = 0, 0.0, -np.inf


_waits = _Waits()


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Around tracing and compiling. A terminal is told of a long wait, and waits that follow at once count as one.

    The garbage collector pauses meanwhile: tracing makes millions of objects, and it would take a third of the time.
    """
    with contextlib.ExitStack() as stack:
        if not _waits.depth:
            if time.monotonic() - _waits.ended > 0.5:
                _waits.began = time.monotonic()
            if getattr(sys.stderr, "isatty", bool)():
                stack.enter_context(_notice(_waits.began + _SECONDS_OF_SILENCE - time.monotonic()))
            if gc.isenabled():
                gc.disable()
                stack.callback(gc.enable)
        _waits.depth += 1
        try:
            yield
        finally:
            _waits.depth, _waits.ended = _waits.depth - 1, time.monotonic()


@contextlib.contextmanager
def _notice(delay: float) -> Iterator[None]:
    text, shown = "jaxdyn is compiling the model...", []

    def show(text: str) -> None:
        shown.append(text)
        print(text, end="\r", file=sys.stderr, flush=True)

    timer = threading.Timer(delay, show, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown:
            show(" " * len(text))
