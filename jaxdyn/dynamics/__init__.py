"""Models in continuous or discrete time, and what they do."""

from ._equilibrium import Equilibrium, equilibrium
from ._model import Model
from ._parameters import parameter
from ._simulate import Trajectory, simulate

__all__ = ["Equilibrium", "Model", "Trajectory", "equilibrium", "parameter", "simulate"]
