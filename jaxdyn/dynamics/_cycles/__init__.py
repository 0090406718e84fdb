"""Finding cycles: the period map, shooting, and the approach to an attractor."""
