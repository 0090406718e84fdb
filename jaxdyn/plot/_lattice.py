"""Figures of lattice runs."""

__all__ = []
