"""Differentiable eco-evolutionary modelling on JAX."""

import importlib as _importlib
import os as _os
import typing as _typing

from ._version import __version__ as __version__

# A public name is imported from its module on first use, so that a script loads only the parts that it needs.
_PUBLIC_NAMES = {
    "_warning": "JaxdynWarning",
    "_core.status": "SolverError Status",
    "_individuals": "Individuals TraitDistribution individuals trait_distribution",
    "data": "read_series",
    "dynamics": """
        Bifurcation BifurcationCurve BifurcationDiagram Bifurcations Branch CurvePoint Cycle CycleBifurcation
        CycleBranch Equilibria Equilibrium Forcing Lyapunov Model Trajectory bifurcation_curve bifurcations
        continuation continue_cycle cycle equilibria equilibrium lyapunov parameter pulse simulate
    """,
    "evolution": """
        CoevolutionModel Coexistence Community Dimorphism Estimate Evolution EvolutionaryModel EvolutionEvent
        FitnessModel InvasionExponent Pip Resident SingularPoint SingularPoints Thoroughness TraitEvolution
        coexistence eco_evolutionary evolve guild invasion_exponent invasion_fitness pip resident selection_gradient
        singular_point singular_points trait_evolution
    """,
    "fitting": """
        Calibration Derived Fit Profile Sensitivity calibrate compare_fits fit log_likelihood sensitivity
    """,
    "space": "Grid GridWarning",
    "sweeps": "open_sweep sweep",
}
_MODULE_OF = {name: module for module, names in _PUBLIC_NAMES.items() for name in names.split()}
_SUBPACKAGES = ("data", "dynamics", "evolution", "fitting", "lattice", "models", "plot", "space", "sweeps")

# isort: off
if _typing.TYPE_CHECKING:  # the same names, for editors and type checkers
    from . import lattice as lattice, models as models, plot as plot
    from ._core.status import SolverError as SolverError, Status as Status
    from ._warning import JaxdynWarning as JaxdynWarning
    from ._individuals import (
        Individuals as Individuals,
        TraitDistribution as TraitDistribution,
        individuals as individuals,
        trait_distribution as trait_distribution,
    )
    from .data import read_series as read_series
    from .dynamics import (
        Bifurcation as Bifurcation,
        BifurcationCurve as BifurcationCurve,
        BifurcationDiagram as BifurcationDiagram,
        Bifurcations as Bifurcations,
        Branch as Branch,
        CurvePoint as CurvePoint,
        Cycle as Cycle,
        CycleBifurcation as CycleBifurcation,
        CycleBranch as CycleBranch,
        Equilibria as Equilibria,
        Equilibrium as Equilibrium,
        Forcing as Forcing,
        Lyapunov as Lyapunov,
        Model as Model,
        Trajectory as Trajectory,
        bifurcation_curve as bifurcation_curve,
        bifurcations as bifurcations,
        continuation as continuation,
        continue_cycle as continue_cycle,
        cycle as cycle,
        equilibria as equilibria,
        equilibrium as equilibrium,
        lyapunov as lyapunov,
        parameter as parameter,
        pulse as pulse,
        simulate as simulate,
    )
    from .evolution import (
        CoevolutionModel as CoevolutionModel,
        Coexistence as Coexistence,
        Community as Community,
        Dimorphism as Dimorphism,
        Estimate as Estimate,
        Evolution as Evolution,
        EvolutionaryModel as EvolutionaryModel,
        EvolutionEvent as EvolutionEvent,
        FitnessModel as FitnessModel,
        InvasionExponent as InvasionExponent,
        Pip as Pip,
        Resident as Resident,
        SingularPoint as SingularPoint,
        SingularPoints as SingularPoints,
        Thoroughness as Thoroughness,
        TraitEvolution as TraitEvolution,
        coexistence as coexistence,
        eco_evolutionary as eco_evolutionary,
        evolve as evolve,
        guild as guild,
        invasion_exponent as invasion_exponent,
        invasion_fitness as invasion_fitness,
        pip as pip,
        resident as resident,
        selection_gradient as selection_gradient,
        singular_point as singular_point,
        singular_points as singular_points,
        trait_evolution as trait_evolution,
    )
    from .fitting import (
        Calibration as Calibration,
        Derived as Derived,
        Fit as Fit,
        Profile as Profile,
        Sensitivity as Sensitivity,
        calibrate as calibrate,
        compare_fits as compare_fits,
        fit as fit,
        log_likelihood as log_likelihood,
        sensitivity as sensitivity,
    )
    from .space import Grid as Grid, GridWarning as GridWarning
    from .sweeps import open_sweep as open_sweep, sweep as sweep
else:  # a type checker would take any misspelt name for one that __getattr__ gives
    __all__ = sorted([*_MODULE_OF, "__version__", "lattice"])

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "models", "plot"})

    def __getattr__(name: str) -> _typing.Any:
        if name in _MODULE_OF:
            globals()[name] = getattr(_importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)
            return globals()[name]
        if name in _SUBPACKAGES:
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module 'jaxdyn' has no attribute {name!r}")


def _set_precision() -> None:
    """Turn on 64-bit arithmetic, unless the user has chosen. Child processes would inherit `JAX_ENABLE_X64`."""
    chosen = _os.environ.get("JAX_ENABLE_X64")
    if chosen == "1":  # JAX reads that itself, so it need not be imported yet
        return
    import jax

    if chosen is None:
        jax.config.update("jax_enable_x64", True)
    # In 32-bit mode a GPU would multiply matrices with 10 bits of mantissa, which no tolerance here allows for.
    if not jax.config.values["jax_enable_x64"] and jax.config.values["jax_default_matmul_precision"] is None:
        jax.config.update("jax_default_matmul_precision", "highest")


_set_precision()
