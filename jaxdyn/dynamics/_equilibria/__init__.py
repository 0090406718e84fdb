"""Equilibria: one from a guess, on a large grid too, and all those in a box."""
