"""Curves of solutions in one parameter: following them, and finding their events."""
