"""Figures of spatial runs."""

__all__ = []
