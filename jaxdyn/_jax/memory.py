"""How much memory is free, and the refusal of work that needs more."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from .devices import local_devices

_SURELY_FITS = 2**27  # bytes, for which asking the system would take longer than the work


def check_fits(nbytes: float, what: str, cure: str) -> None:
    """Refuse work that neither the host nor an accelerator has room for. A full accelerator raises an error itself."""
    if nbytes > _SURELY_FITS and nbytes > (room := max(free_memory(), room_on(local_devices()))):
        raise ValueError(f"{what} would need {nbytes / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} are free; {cure}.")


def float_bytes(count: float) -> float:
    """The bytes of so many numbers in the working precision."""
    return count * jnp.result_type(float).itemsize


def bytes_of(shapes: Any) -> int:
    """The bytes of the arrays in a pytree, or of what `jax.eval_shape` gives for them."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def room_on(devices: Sequence[Any]) -> int:
    """The free bytes of the fullest device. Those that keep no count, as CPUs do not, share the host's memory."""
    counts = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in count for count in counts):
        return min(count["bytes_limit"] - count.get("bytes_in_use", 0) for count in counts)
    return free_memory() // len(devices)


def free_memory() -> int:
    """The bytes that this process may still take, as far as the system tells."""
    import psutil

    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError, IndexError):  # a container or a cluster job has a limit, which psutil ignores
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    if sys.platform == "linux":  # some clusters limit the address space, with `ulimit -v`
        process = psutil.Process()
        allowed, _ = process.rlimit(psutil.RLIMIT_AS)
        if allowed != psutil.RLIM_INFINITY:
            limits.append(max(allowed - process.memory_info().vms, 0))
    return min(limits)
