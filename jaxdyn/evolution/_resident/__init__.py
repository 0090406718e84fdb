"""The residents' attractor."""
