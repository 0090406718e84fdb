"""Stochastic models on a torus of habitats."""

from ._checkpoint import Checkpoint
from ._critical import critical_value
from ._derivative import Derivative, derivative
from ._fixation import Fixation, FixationTime, fixation_probability, fixation_time
from ._model import Model
from ._run import Run, run
from ._samplers import binomial, choice, scatter, uniform
from ._threshold import CriticalValue, threshold
from ._torus import MOORE, VON_NEUMANN, arrivals, clump, migrate, neighbours, shift, shuffle

__all__ = [
    "MOORE",
    "VON_NEUMANN",
    "Checkpoint",
    "CriticalValue",
    "Derivative",
    "Fixation",
    "FixationTime",
    "Model",
    "Run",
    "arrivals",
    "binomial",
    "choice",
    "clump",
    "critical_value",
    "derivative",
    "fixation_probability",
    "fixation_time",
    "migrate",
    "neighbours",
    "run",
    "scatter",
    "shift",
    "shuffle",
    "threshold",
    "uniform",
]
