"""Other starts for the residents of a scan, which show where they have more than one attractor.

Each node tries one start, in which every species is either scarce or abundant, and neighbouring nodes take turns.
Only equilibria are looked for from it: following the dynamics from so far away would take most of the time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ecology import Ecology

_SCARCE, _ABUNDANT = 1e-3, 30.0
_TURNS = 4


def other_starts(ecology: Ecology, traits: Float[Array, " node"], y: Float[Array, "node n"]) -> Array:
    """A start for each node, far from the state `y` that was found there."""
    like = ecology.system(traits[:1]).like
    turn, other = np.arange(len(y))[:, None], np.arange(y.shape[1]) - like.densities.size
    abundant = np.where(other < 0, turn, turn // 2 + other) % 2 == 1
    guesses = jax.vmap(lambda trait: ecology.system(trait[None]).start)(traits)
    return jnp.where(y > 0, y, guesses) * np.where(abundant, _ABUNDANT, _SCARCE).astype(y.dtype)


def ranges(marked: Bool[np.ndarray, " node"], traits: Float[np.ndarray, " node"]) -> np.ndarray:
    """Rows (from, to) for the runs of marked nodes, of which only every few may have tried the telling start."""
    nodes = np.flatnonzero(marked)
    runs = np.split(nodes, np.flatnonzero(np.diff(nodes) > _TURNS) + 1)
    return np.array([traits[run[[0, -1]]] for run in runs if len(run)]).reshape(-1, 2)
