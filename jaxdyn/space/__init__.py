"""Continuous space: grids, movement and range summaries."""

from ._checks import GridWarning
from ._grid import Grid

__all__ = ["Grid", "GridWarning"]
