"""Differentiable eco-evolutionary modelling on JAX."""

import functools as _functools
import importlib as _importlib
import typing as _typing

from . import _precision  # noqa: F401
from ._version import __version__

# A public name is imported on first use, from where this block says. So the command's help needs no JAX.
if _typing.TYPE_CHECKING:
    from . import lattice
    from . import models as models
    from . import plot as plot
    from ._core.status import SolverError, Status
    from ._individuals import Individuals, TraitDistribution, individuals, trait_distribution
    from .data import read_series
    from .dynamics import (
        Bifurcation,
        BifurcationCurve,
        BifurcationDiagram,
        Bifurcations,
        Branch,
        CurvePoint,
        Cycle,
        CycleBifurcation,
        CycleBranch,
        Equilibria,
        Equilibrium,
        Forcing,
        Lyapunov,
        Model,
        Trajectory,
        bifurcation_curve,
        bifurcations,
        continuation,
        continue_cycle,
        cycle,
        equilibria,
        equilibrium,
        lyapunov,
        parameter,
        pulse,
        simulate,
    )
    from .evolution import (
        CoevolutionModel,
        Coexistence,
        Community,
        Dimorphism,
        Estimate,
        Evolution,
        EvolutionaryModel,
        EvolutionEvent,
        FitnessModel,
        InvasionExponent,
        Pip,
        Resident,
        SingularPoint,
        SingularPoints,
        Thoroughness,
        TraitEvolution,
        coexistence,
        eco_evolutionary,
        evolve,
        guild,
        invasion_exponent,
        invasion_fitness,
        pip,
        resident,
        selection_gradient,
        singular_point,
        singular_points,
        trait_evolution,
    )
    from .fitting import (
        Calibration,
        Derived,
        Fit,
        Profile,
        Sensitivity,
        calibrate,
        compare_fits,
        fit,
        log_likelihood,
        sensitivity,
    )
    from .space import Grid, GridWarning
    from .sweeps import open_sweep, sweep

__all__ = [
    "Bifurcation",
    "BifurcationCurve",
    "BifurcationDiagram",
    "Bifurcations",
    "Branch",
    "Calibration",
    "CoevolutionModel",
    "Coexistence",
    "Community",
    "CurvePoint",
    "Cycle",
    "CycleBifurcation",
    "CycleBranch",
    "Dimorphism",
    "Equilibria",
    "Equilibrium",
    "Estimate",
    "Evolution",
    "EvolutionEvent",
    "EvolutionaryModel",
    "Derived",
    "Fit",
    "FitnessModel",
    "Forcing",
    "Grid",
    "GridWarning",
    "Individuals",
    "InvasionExponent",
    "Lyapunov",
    "Model",
    "Pip",
    "Profile",
    "Resident",
    "Sensitivity",
    "SingularPoint",
    "SingularPoints",
    "SolverError",
    "Status",
    "Thoroughness",
    "TraitDistribution",
    "TraitEvolution",
    "Trajectory",
    "__version__",
    "bifurcation_curve",
    "bifurcations",
    "calibrate",
    "coexistence",
    "continuation",
    "continue_cycle",
    "cycle",
    "eco_evolutionary",
    "equilibria",
    "equilibrium",
    "evolve",
    "compare_fits",
    "fit",
    "guild",
    "individuals",
    "invasion_exponent",
    "invasion_fitness",
    "lattice",
    "log_likelihood",
    "lyapunov",
    "open_sweep",
    "parameter",
    "pip",
    "pulse",
    "read_series",
    "resident",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "singular_point",
    "singular_points",
    "sweep",
    "trait_distribution",
    "trait_evolution",
]

_SUBPACKAGES = ("data", "dynamics", "evolution", "fitting", "lattice", "models", "plot", "space", "sweeps")


@_functools.cache
def _homes() -> dict[str, str]:
    """The module of each name that this file imports."""
    import ast
    import inspect

    nodes = ast.walk(ast.parse(inspect.getsource(_importlib.import_module(__name__))))
    imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
    return {alias.name: node.module for node in imports for alias in node.names if node.module}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "models", "plot"})


if not _typing.TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> _typing.Any:
        if name in __all__ and name in _homes():
            globals()[name] = getattr(_importlib.import_module(f".{_homes()[name]}", __name__), name)
            return globals()[name]
        if name in __all__ or name in _SUBPACKAGES:
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module 'jaxdyn' has no attribute {name!r}")
