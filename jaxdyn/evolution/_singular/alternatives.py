"""Other starts for the residents of a scan, which show where they have more than one attractor.

Each node tries one start, in which every species is either scarce or abundant, and neighbouring nodes take turns.
Only equilibria are looked for from it: following the dynamics from so far away would take most of the time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.status import OK
from .._model import EvolutionaryModel
from .._resident.attractor import Attractor, system_of

_SCARCE, _ABUNDANT = 1e-3, 30.0
_TURNS = 4


def other_starts(model: EvolutionaryModel, traits: Float[Array, " node"], y: Float[Array, "node n"]) -> Array:
    """A start for each node, far from the state `y` that was found there."""
    like = system_of(model, traits[:1]).like
    turn, other = np.arange(len(y))[:, None], np.arange(y.shape[1]) - like.densities.size
    abundant = np.where(other < 0, turn, turn // 2 + other) % 2 == 1
    guesses = jax.vmap(lambda trait: system_of(model, trait[None]).start)(traits)
    return jnp.where(y > 0, y, guesses) * np.where(abundant, _ABUNDANT, _SCARCE).astype(y.dtype)


def differ(one: Attractor, other: Attractor) -> Bool[Array, " node"]:
    """Whether the `other` is a stable equilibrium that is not the attractor found first."""
    apart = one.cycling | jnp.any(jnp.abs(one.y - other.y) > 0.02 * (one.y + other.y), axis=1)
    return (one.code == OK) & (other.code == OK) & ~(one.extinct & other.extinct) & ~one.neutral & apart


def ranges(marked: Bool[np.ndarray, " node"], traits: Float[np.ndarray, " node"]) -> np.ndarray:
    """Rows (from, to) for the runs of marked nodes, of which only every few may have tried the telling start."""
    nodes = np.flatnonzero(marked)
    runs = np.split(nodes, np.flatnonzero(np.diff(nodes) > _TURNS) + 1)
    return np.array([traits[run[[0, -1]]] for run in runs if len(run)]).reshape(-1, 2)
