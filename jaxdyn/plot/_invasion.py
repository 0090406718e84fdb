"""Figures of invasion fitness for one scalar trait."""

__all__ = []
