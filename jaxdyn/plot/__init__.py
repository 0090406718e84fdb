"""Figures. Each function takes `ax=None` and returns the axes."""

from ._bifurcation import bifurcation_diagram
from ._bifurcation_curves import bifurcation_curves
from ._branching import mutual_invasibility, trait_evolution, trait_portrait
from ._chance import lattice_derivative, replicates, trait_distribution
from ._fit import fit, profile_likelihood, residuals
from ._invasion import fitness_landscape, pip, selection_gradient
from ._lattice import abundance, lattice_animation, snapshots
from ._lyapunov import lyapunov
from ._maps import outcome_map, value_map
from ._orbits import orbit_diagram, phase_plane
from ._plane import field_animation, field_map
from ._space import profiles, space_time
from ._trajectory import trajectory
from ._tree import evolutionary_tree

__all__ = [
    "abundance",
    "bifurcation_curves",
    "bifurcation_diagram",
    "evolutionary_tree",
    "field_animation",
    "field_map",
    "fit",
    "fitness_landscape",
    "lattice_animation",
    "lattice_derivative",
    "lyapunov",
    "mutual_invasibility",
    "orbit_diagram",
    "outcome_map",
    "phase_plane",
    "pip",
    "profile_likelihood",
    "profiles",
    "replicates",
    "residuals",
    "selection_gradient",
    "snapshots",
    "space_time",
    "trait_distribution",
    "trait_evolution",
    "trait_portrait",
    "trajectory",
    "value_map",
]
