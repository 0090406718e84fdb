"""Scripts that reproduce the papers."""
