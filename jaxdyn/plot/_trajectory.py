"""States over time."""

__all__ = []
