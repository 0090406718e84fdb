"""Parameter sweeps."""

__all__ = []
