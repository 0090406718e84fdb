"""Parameter sweeps."""

from ._store import open_sweep
from ._sweep import sweep

__all__ = ["open_sweep", "sweep"]
