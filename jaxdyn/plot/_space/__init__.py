"""Figures of runs on a line, a plane and a lattice."""
