"""Differentiable eco-evolutionary modelling on JAX."""

import importlib as _importlib
import typing as _typing

from . import _precision  # noqa: F401

# isort: split
from . import lattice as lattice
from ._version import __version__ as __version__
from .dynamics import *
from .evolution import *
from .evolution._exponent import InvasionExponent as InvasionExponent
from .evolution._exponent import invasion_exponent as invasion_exponent
from .fitting import *
from .numerics import *
from .space import *
from .sweeps import *

if _typing.TYPE_CHECKING:
    from . import models as models
    from . import plot as plot


def __getattr__(name: str) -> _typing.Any:
    if name in ("models", "plot"):  # on first use, so that importing jaxdyn does not load matplotlib
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module 'jaxdyn' has no attribute {name!r}")
