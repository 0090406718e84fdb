"""Maps over two parameters."""

__all__ = []
