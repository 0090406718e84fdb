"""Stochastic models on a torus of habitats."""

__all__ = []
