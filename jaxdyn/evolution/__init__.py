"""Adaptive dynamics: residents, invasion fitness, singular points, coexistence and branching."""

from ._canonical.evolve import evolve
from ._canonical.history import Evolution, EvolutionEvent
from ._coexistence.coexistence import Coexistence, Dimorphism, coexistence
from ._coexistence.trait_evolution import TraitEvolution, trait_evolution
from ._community import Community
from ._fitness.estimate import Estimate, InvasionExponent
from ._fitness.invasion import invasion_exponent, invasion_fitness, selection_gradient
from ._fitness.pip import Pip, pip
from ._guild import guild
from ._model import CoevolutionModel, EvolutionaryModel, FitnessModel
from ._rapid import eco_evolutionary
from ._resident.resident import Resident, resident
from ._singular.results import SingularPoint, SingularPoints, Thoroughness
from ._singular.singular_point import singular_point
from ._singular.singular_points import singular_points

__all__ = [
    "CoevolutionModel",
    "Coexistence",
    "Community",
    "Dimorphism",
    "Estimate",
    "Evolution",
    "EvolutionEvent",
    "EvolutionaryModel",
    "FitnessModel",
    "InvasionExponent",
    "Pip",
    "Resident",
    "SingularPoint",
    "SingularPoints",
    "Thoroughness",
    "TraitEvolution",
    "coexistence",
    "eco_evolutionary",
    "evolve",
    "guild",
    "invasion_exponent",
    "invasion_fitness",
    "pip",
    "resident",
    "selection_gradient",
    "singular_point",
    "singular_points",
    "trait_evolution",
]
