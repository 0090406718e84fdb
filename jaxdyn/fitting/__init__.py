"""Fitting models to data."""

__all__ = []
