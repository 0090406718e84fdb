"""Figures. Each function takes `ax=None` and returns the axes."""

from ._chance import lattice_derivative, replicates, trait_distribution
from ._dynamics.bifurcation import bifurcation_diagram
from ._dynamics.bifurcation_curves import bifurcation_curves
from ._dynamics.lyapunov import lyapunov
from ._dynamics.orbits import orbit_diagram, phase_plane
from ._dynamics.trajectory import trajectory
from ._evolution.branching import mutual_invasibility, trait_evolution, trait_portrait
from ._evolution.invasion import fitness_landscape, pip, selection_gradient
from ._evolution.tree import evolutionary_tree
from ._fit import fit, profile_likelihood, residuals
from ._maps import outcome_map, value_map
from ._space.lattice import abundance, lattice_animation, snapshots
from ._space.line import profiles, space_time
from ._space.plane import field_animation, field_map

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
