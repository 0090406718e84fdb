"""The progress of a run on a large grid."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.progress import progress_bar
from ..._integrate.problem import Problem

# A program that calls the host cannot be cached on disk. From this many entries, a run far outlasts its compiling.
LARGE_STATE = 2**19

_tickets = itertools.count()
_bars: dict[int, Callable[[int], None]] = {}


@contextlib.contextmanager
def open_bar(show: bool) -> Iterator[Int[Array, ""] | None]:
    """Yield the ticket by which compiled code finds a new bar, or None if there is to be none."""
    if not show:
        yield None
        return
    with progress_bar("Simulating, %", 100) as advance:
        ticket, done = next(_tickets), 0

        def move_to(percent: int) -> None:
            nonlocal done
            advance(percent - done)
            done = percent

        _bars[ticket] = move_to
        try:
            yield jnp.asarray(ticket)
        finally:
            del _bars[ticket]


def reporting(problem: Problem, ticket: Int[Array, ""] | None) -> Problem:
    """The problem, which now moves that bar whenever it watches its grid."""
    if ticket is None or problem.watch is None:
        return problem
    ends = problem.timetable.origin + problem.ts[jnp.array([0, -1])]
    return dataclasses.replace(problem, watch=eqx.Partial(_watch, problem.watch, ticket, ends))


def _watch(watch: Any, ticket: Array, ends: Float[Array, "2"], t: Array, y: Array) -> Bool[Array, " flag"]:
    jax.debug.callback(_move, ticket, jnp.nan_to_num(100 * (t - ends[0]) / (ends[1] - ends[0])))
    return watch(t, y)


def _move(ticket: Any, percent: Any) -> None:
    if (move_to := _bars.get(int(ticket))) is not None:
        move_to(int(percent))
