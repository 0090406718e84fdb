"""Trajectories: from a model and a user's options to a run, and its result."""
