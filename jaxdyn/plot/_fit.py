"""Figures of a fit."""

__all__ = []
