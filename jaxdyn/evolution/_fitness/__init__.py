"""The fitness of mutants among residents."""
