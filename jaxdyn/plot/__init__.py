"""Figures. Each function takes `ax=None` and returns the axes."""

from ._bifurcation import *
from ._branching import *
from ._fit import *
from ._invasion import *
from ._lattice import *
from ._maps import *
from ._space import *
from ._trajectory import *
