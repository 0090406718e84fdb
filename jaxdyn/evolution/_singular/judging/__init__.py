"""Whether a point that a search found is singular, of what kind, and how surely."""
