"""Continuous space: grids, movement and range summaries."""

__all__ = []
