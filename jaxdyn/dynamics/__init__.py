"""Models in continuous or discrete time, and what they do."""

from ._bifurcation.branch import Bifurcation, Bifurcations, Branch
from ._bifurcation.continuation import continuation
from ._bifurcation.curves.bifurcation_curve import bifurcation_curve
from ._bifurcation.curves.result import BifurcationCurve, CurvePoint
from ._bifurcation.cycles.continue_cycle import continue_cycle
from ._bifurcation.cycles.result import CycleBifurcation, CycleBranch
from ._bifurcation.diagram import BifurcationDiagram, bifurcations
from ._cycles.cycle import Cycle, cycle
from ._equilibria.equilibria import Equilibria, equilibria
from ._equilibria.equilibrium import Equilibrium, equilibrium
from ._forcing import Forcing, pulse
from ._lyapunov import Lyapunov, lyapunov
from ._model import Model
from ._parameters import parameter
from ._simulation.simulate import Trajectory, simulate

__all__ = [
    "Bifurcation",
    "BifurcationCurve",
    "BifurcationDiagram",
    "Bifurcations",
    "Branch",
    "CurvePoint",
    "Cycle",
    "CycleBifurcation",
    "CycleBranch",
    "Equilibria",
    "Equilibrium",
    "Forcing",
    "Lyapunov",
    "Model",
    "Trajectory",
    "bifurcation_curve",
    "bifurcations",
    "continuation",
    "continue_cycle",
    "cycle",
    "equilibria",
    "equilibrium",
    "lyapunov",
    "parameter",
    "pulse",
    "simulate",
]
