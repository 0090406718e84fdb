"""Figures of several morphs or several traits."""

__all__ = []
