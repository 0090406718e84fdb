"""How `simulate` learns which densities of a model live on a grid, wherever the model keeps that grid."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from .._jax.compiling.recording import SIDE_CHANNELS
from .._jax.tracing import get_opaque_trace_state


class Tracked(NamedTuple):
    """A density on `grid`, or its logarithm. `values` is None if it was made inside a further `vmap` or `jit`.

    `may_ripple` says that the operator can take it below zero by itself, `held` that it holds values at walls, and
    `local` that it couples neighbours alone. `negative` is whether its coefficient is, if that was traced.
    `may_limit` says that it flows by the default scheme, which a run can change to the limited one.
    """

    grid: Any
    values: Float[Array, "... cell"]
    log: bool
    may_ripple: bool = False
    held: bool = False
    local: bool = True
    negative: Bool[Array, ""] | bool | None = None
    may_limit: bool = False


_Collector = tuple[object, list[Tracked]]
_collectors: contextvars.ContextVar[tuple[_Collector, ...]] = contextvars.ContextVar("grids", default=())


def record(density: Tracked) -> None:
    """Add a density to every enclosing `tracked_densities`."""
    unseen = density._replace(values=None, negative=None if density.negative is None else False)
    for level, densities in _collectors.get():
        densities.append(density if level == get_opaque_trace_state() else unseen)


@contextlib.contextmanager
def tracked_densities(*, alone: bool = False) -> Iterator[list[Tracked]]:
    """Collect the densities that are given to `Grid.track` within this block; if `alone`, for no enclosing block."""
    densities: list[Tracked] = []
    token = _collectors.set((*(() if alone else _collectors.get()), (get_opaque_trace_state(), densities)))
    try:
        yield densities
    finally:
        _collectors.reset(token)


SIDE_CHANNELS.append(lambda: tracked_densities(alone=True))
