"""Singular points: the searches, and the verdict on each."""
