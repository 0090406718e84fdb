"""Continuous space: grids, movement and range summaries."""

from ..dynamics._space_hook import GridWarning
from ._grid import Grid

__all__ = ["Grid", "GridWarning"]
