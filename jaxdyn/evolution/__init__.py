"""Adaptive dynamics: residents, invasion fitness and singular points."""

from ._invasion import invasion_fitness, selection_gradient
from ._model import Community, EvolutionaryModel, FitnessModel
from ._pip import Pip, pip
from ._point import SingularPoint
from ._resident import Resident, resident
from ._singular_points import SingularPoints, singular_points

__all__ = [
    "Community",
    "EvolutionaryModel",
    "FitnessModel",
    "Pip",
    "Resident",
    "SingularPoint",
    "SingularPoints",
    "invasion_fitness",
    "pip",
    "resident",
    "selection_gradient",
    "singular_points",
]
