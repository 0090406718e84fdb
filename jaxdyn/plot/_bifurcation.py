"""Bifurcation diagrams."""

__all__ = []
