"""Branches of equilibria and their bifurcations."""
