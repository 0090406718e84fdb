"""Fitting models to data."""

from ._series import read_series

__all__ = ["read_series"]
