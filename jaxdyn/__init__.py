"""Differentiable eco-evolutionary modelling on JAX."""

import importlib as _importlib
import typing as _typing

from . import _precision  # noqa: F401

# isort: split
from . import lattice
from ._version import __version__
from .dynamics import (
    Bifurcation,
    Bifurcations,
    Branch,
    Cycle,
    Equilibria,
    Equilibrium,
    Model,
    Trajectory,
    continuation,
    cycle,
    equilibria,
    equilibrium,
    parameter,
    simulate,
)
from .evolution import (
    Coexistence,
    Community,
    Dimorphism,
    Evolution,
    EvolutionaryModel,
    EvolutionEvent,
    FitnessModel,
    InvasionExponent,
    Pip,
    Resident,
    SingularPoint,
    SingularPoints,
    TraitEvolution,
    coexistence,
    evolve,
    invasion_exponent,
    invasion_fitness,
    pip,
    resident,
    selection_gradient,
    singular_point,
    singular_points,
    trait_evolution,
)
from .fitting import Calibration, Fit, Profile, Sensitivity, calibrate, fit, log_likelihood, read_series, sensitivity
from .numerics import SolverError, Status
from .space import Grid, GridWarning
from .sweeps import open_sweep, sweep

__all__ = [
    "Bifurcation",
    "Bifurcations",
    "Branch",
    "Calibration",
    "Coexistence",
    "Community",
    "Cycle",
    "Dimorphism",
    "Equilibria",
    "Equilibrium",
    "Evolution",
    "EvolutionEvent",
    "EvolutionaryModel",
    "Fit",
    "FitnessModel",
    "Grid",
    "GridWarning",
    "InvasionExponent",
    "Model",
    "Pip",
    "Profile",
    "Resident",
    "Sensitivity",
    "SingularPoint",
    "SingularPoints",
    "SolverError",
    "Status",
    "TraitEvolution",
    "Trajectory",
    "__version__",
    "calibrate",
    "coexistence",
    "continuation",
    "cycle",
    "equilibria",
    "equilibrium",
    "evolve",
    "fit",
    "invasion_exponent",
    "invasion_fitness",
    "lattice",
    "log_likelihood",
    "open_sweep",
    "parameter",
    "pip",
    "read_series",
    "resident",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "singular_point",
    "singular_points",
    "sweep",
    "trait_evolution",
]

if _typing.TYPE_CHECKING:
    from . import models as models
    from . import plot as plot


def __getattr__(name: str) -> _typing.Any:
    if name in ("models", "plot"):  # on first use, so that importing jaxdyn does not load matplotlib
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module 'jaxdyn' has no attribute {name!r}")
