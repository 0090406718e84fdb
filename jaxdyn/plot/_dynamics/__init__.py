"""Figures of trajectories, their attractors and their bifurcations."""
