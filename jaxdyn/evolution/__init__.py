"""Adaptive dynamics: residents, invasion fitness, singular points, coexistence and branching."""

from ._coexistence import Coexistence, Dimorphism, coexistence
from ._evolve import evolve
from ._exponent import InvasionExponent, invasion_exponent
from ._history import Evolution, EvolutionEvent
from ._invasion import invasion_fitness, selection_gradient
from ._model import Community, EvolutionaryModel, FitnessModel
from ._pip import Pip, pip
from ._point import SingularPoint
from ._resident import Resident, resident
from ._singular_point import singular_point
from ._singular_points import SingularPoints, singular_points
from ._trait_evolution import TraitEvolution, trait_evolution

__all__ = [
    "Coexistence",
    "Community",
    "Dimorphism",
    "Evolution",
    "EvolutionEvent",
    "EvolutionaryModel",
    "FitnessModel",
    "InvasionExponent",
    "Pip",
    "Resident",
    "SingularPoint",
    "SingularPoints",
    "TraitEvolution",
    "coexistence",
    "evolve",
    "invasion_exponent",
    "invasion_fitness",
    "pip",
    "resident",
    "selection_gradient",
    "singular_point",
    "singular_points",
    "trait_evolution",
]
