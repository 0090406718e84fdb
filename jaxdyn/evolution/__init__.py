"""Adaptive dynamics: residents, invasion fitness and singular points."""

__all__ = []
