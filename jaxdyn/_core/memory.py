"""How much memory is free."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def room_on(devices: Sequence[Any]) -> int:
    """The free bytes of the fullest device. Those that keep no count, as CPUs do not, share the host's memory."""
    counts = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in count for count in counts):
        return min(count["bytes_limit"] - count.get("bytes_in_use", 0) for count in counts)
    return free_memory() // len(devices)


def free_memory() -> int:
    """The bytes that this process may still take, as far as the system tells."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, IndexError, ValueError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, IndexError):  # a container or a cluster job has a limit of its own
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits, default=2**34)
