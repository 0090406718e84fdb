"""How `simulate` learns that a model lives on a grid, which is defined a layer above.

A grid announces each density that it moves. So a model declares nothing, and may keep its grid anywhere.
"""

import abc
import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float

from ..numerics._banded import Banded
from ._model import System


class GridWarning(UserWarning):
    """A run finished, but its grid was too short or too coarse for it."""


class Space(eqx.Module):
    """What `simulate` needs of a grid."""

    @abc.abstractmethod
    def _structure(self) -> Banded:
        """How fields on it are coupled."""

    @abc.abstractmethod
    def _concerns(self) -> tuple[str, ...]:
        """What may go wrong with a profile, each as a sentence with its cure."""

    @abc.abstractmethod
    def _inspect(self, first: "Moved", now: "Moved", progress: Float[Array, ""]) -> Bool[Array, " concern"]:
        """Which concerns hold for a profile, given how it began and the share of the run that is done."""


class Moved(NamedTuple):
    """A density, or its logarithm, as it was given to a movement operator."""

    values: Float[Array, "... cell"]
    log: bool


_Heard = list[tuple[Space, Moved | None]]
_listener: contextvars.ContextVar[tuple[object, _Heard] | None] = contextvars.ContextVar("movement", default=None)


def announce(space: Space, moved: Moved) -> None:
    """Tell `simulate`, if it is listening. Values from inside a further `vmap` or `jit` cannot be handed out."""
    listener = _listener.get()
    if listener is not None:
        listener[1].append((space, moved if listener[0] == get_opaque_trace_state() else None))


@contextlib.contextmanager
def overhearing() -> Iterator[_Heard]:
    """Collect what is announced."""
    heard: _Heard = []
    token = _listener.set((get_opaque_trace_state(), heard))
    try:
        yield heard
    finally:
        _listener.reset(token)


def space_of(system: System, heard: _Heard) -> Space | None:
    """The grid that the model used, or else one that it holds."""
    held = jax.tree.leaves(system.model, is_leaf=lambda node: isinstance(node, Space))
    return next((each for each in (*(space for space, _ in heard), *held) if isinstance(each, Space)), None)


def inspect(system: System, space: Space, ts: Array, t: Array, y: Float[Array, " n"]) -> Bool[Array, " concern"]:
    """Which of the grid's concerns hold at `t`, for any density that the model moves."""

    def profiles(time: Array, state: Array) -> list[Moved]:
        with overhearing() as heard:
            system(time, state)
        return [moved for where, moved in heard if where == space and moved is not None]

    found = jnp.zeros(len(space._concerns()), bool)
    for first, now in zip(profiles(ts[0], system.start), profiles(t, y), strict=True):
        found |= space._inspect(first, now, (t - ts[0]) / (ts[-1] - ts[0]))
    return found
