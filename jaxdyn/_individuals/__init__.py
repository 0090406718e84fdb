"""An evolutionary model on a grid of trait values: whole individuals, and their deterministic limit."""

from ._distribution import trait_distribution
from ._individuals import individuals
from ._results import Individuals, TraitDistribution

__all__ = ["Individuals", "TraitDistribution", "individuals", "trait_distribution"]
