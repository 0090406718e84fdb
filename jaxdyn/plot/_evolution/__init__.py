"""Figures of invasion fitness, branching and evolutionary trees."""
