"""Models in continuous or discrete time, and what they do."""

from ._branch import Bifurcation, Bifurcations, Branch
from ._continuation import continuation
from ._cycle import Cycle, cycle
from ._equilibria import Equilibria, equilibria
from ._equilibrium import Equilibrium, equilibrium
from ._model import Model
from ._parameters import parameter
from ._simulate import Trajectory, simulate

__all__ = [
    "Bifurcation",
    "Bifurcations",
    "Branch",
    "Cycle",
    "Equilibria",
    "Equilibrium",
    "Model",
    "Trajectory",
    "continuation",
    "cycle",
    "equilibria",
    "equilibrium",
    "parameter",
    "simulate",
]
