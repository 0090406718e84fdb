"""Vector fields that jump with the state: finding the thresholds, and stepping up to, across and along them."""

from ..._jax.equations.thresholds import Thresholds, find_thresholds
from .sliding import MOST_SURFACES
from .step import Crossing, step_across

__all__ = ["MOST_SURFACES", "Crossing", "Thresholds", "find_thresholds", "step_across"]
