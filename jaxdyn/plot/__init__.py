"""Figures. Each function takes `ax=None` and returns the axes."""

from ._bifurcation import bifurcation_diagram
from ._branching import evolutionary_tree, mutual_invasibility, trait_evolution, trait_portrait
from ._fit import fit, profile_likelihood
from ._invasion import fitness_landscape, pip, selection_gradient
from ._lattice import abundance, lattice_animation, snapshots
from ._maps import outcome_map, value_map
from ._space import profiles, space_time
from ._trajectory import trajectory

__all__ = [
    "abundance",
    "bifurcation_diagram",
    "evolutionary_tree",
    "fit",
    "fitness_landscape",
    "lattice_animation",
    "mutual_invasibility",
    "outcome_map",
    "pip",
    "profile_likelihood",
    "profiles",
    "selection_gradient",
    "snapshots",
    "space_time",
    "trait_evolution",
    "trait_portrait",
    "trajectory",
    "value_map",
]
