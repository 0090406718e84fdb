"""The result of `jd.singular_points`."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.padding import is_countable, trimmed
from ..._core.status import OK, Status, define
from ..._core.text import number, table
from ..._core.tracing import is_concrete
from .alternatives import ranges
from .point import COLUMNS, ERRORS, SingularPoint

TOO_MANY_POINTS = define(
    37, "too_many_points", "There are more singular points or neutral stretches than max_points; raise it."
)


def _column(name: str) -> Any:
    def get(self: "SingularPoints") -> Any:
        return getattr(trimmed(self._points, self.count), name)

    return property(get, doc=f"The `{name}` of each point.")


class Thoroughness(eqx.Module):
    """How a search from many `starts` went. So many were `viable`, and so many `converged` on a singular point.

    `unseen` is the share of starts that led to a point which no other start found: an estimate of the chance that one
    more would find a new point (Good 1953). `ends` is the status of each start.
    """

    starts: Int[Array, ""]
    viable: Int[Array, ""]
    converged: Int[Array, ""]
    _hits: Int[Array, " point"]
    unseen: Float[Array, ""]
    ends: Status

    @property
    def hits(self) -> Int[Array, " point"]:
        """The number of starts that led to each point."""
        return trimmed(self._hits, jnp.sum(self._hits > 0, axis=-1))

    def __str__(self) -> str:
        rarest = f", the rarest from {min(hits)}" if (hits := [n for n in np.ravel(self.hits) if n]) else ""
        advice = " There may well be more; raise starts." * bool(np.all(self.unseen > 0) or not hits)
        return (
            f"Of {self.starts} starts, {self.viable} were viable, and {self.converged} led to a point{rarest}.{advice}"
        )


class SingularPoints(eqx.Module):
    """Singular points in order of trait. Iterate over them, index them, or read a field for all at once.

    Under `jit` and `vmap` each field is padded to `max_points` with NaN, and `count` says how many are real.
    For a vector trait or guilds, `search` says how thorough the search was.
    """

    count: Int[Array, ""]
    status: Status
    _points: SingularPoint
    _neutral: Float[Array, "stretch 2"]
    _neutral_count: Int[Array, ""]
    _nodes: Float[Array, " node"]  # the traits of the scan's grid
    _codes: Int[Array, " node"]  # the status of the resident at each
    _several: Bool[Array, " node"]  # whether another start led to another attractor
    search: Thoroughness | None = None

    stderr, duration_needed = _column("stderr"), _column("duration_needed")
    trait, kind, gradient = _column("trait"), _column("kind"), _column("gradient")
    curvature, slope, cycling, kink = _column("curvature"), _column("slope"), _column("cycling"), _column("kink")
    invadable, invader, invader_fitness = _column("invadable"), _column("invader"), _column("invader_fitness")

    @property
    def neutral(self) -> Float[Array, "stretch 2"]:
        """The stretches where selection vanishes, as rows (from, to)."""
        return trimmed(self._neutral, self._neutral_count)

    @property
    def gaps(self) -> list[tuple[float, float, Status]]:
        """The stretches with no living, solved resident, as (from, to, why), on the grid. Outside `jit`."""
        nodes, codes = np.asarray(self._nodes), np.asarray(self._codes)
        runs = itertools.pairwise([0, *(np.flatnonzero(np.diff(codes)) + 1), len(codes)] if len(codes) else [])
        return [
            (float(nodes[a]), float(nodes[b - 1]), Status(jax.device_put(codes[a]))) for a, b in runs if codes[a] != OK
        ]

    @property
    def multistable(self) -> Bool[Array, ""]:
        """Whether the resident was seen to have more than one attractor at some trait. Works under `jit`."""
        return jnp.any(self._several, axis=-1)

    @property
    def alternatives(self) -> Float[np.ndarray, "stretch 2"]:
        """The stretches where it has, as rows (from, to), to within a few steps of the grid. Outside `jit`."""
        if not is_countable(self.count):
            raise TypeError("Under jit or vmap the stretches cannot be listed; use .multistable.")
        return ranges(np.asarray(self._several), np.asarray(self._nodes))

    def __len__(self) -> int:
        if not is_countable(self.count):
            raise TypeError("Under jit or vmap the points cannot be counted out; use .count, .trait or points[i].")
        return int(self.count)

    def __getitem__(self, index: Any) -> Any:
        if is_concrete(index) and is_countable(self.count):
            index = range(len(self))[index]
            if isinstance(index, range):
                return [self[i] for i in index]
            return jax.tree.map(
                lambda rows: jax.device_put(np.asarray(rows)[index]) if is_concrete(rows) else rows[index], self._points
            )
        if self.count.ndim == 0:
            index = jnp.where(index < 0, index + self.count, index)
        return jax.tree.map(lambda leaf: leaf[(slice(None),) * self.count.ndim + (index,)], self._points)

    def __iter__(self) -> Iterator[SingularPoint]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.count.ndim:
            return eqx.tree_pformat(self)
        points = jax.device_get(self)
        columns = COLUMNS + tuple(name for name in ("cycling", "kink") if np.asarray(getattr(points, name)).any())
        columns += ERRORS * (self._points.stderr is not None)
        if self.search is not None:
            columns = tuple(name for name in columns if not name.startswith(("curvature", "slope")))
        rows = [[point._described(getattr(point, column)) for column in columns] for point in points]
        lines = [table(columns, rows) if rows else "No singular points." if points.status.ok else str(self.status)]
        lines += [advice for point in points for advice in point._advice()]
        if points.search is not None:
            return "\n".join([*lines, str(points.search)])
        lines += [f"Selection vanishes from {number(low)} to {number(high)}." for low, high in np.asarray(self.neutral)]
        for low, high, why in self.gaps[:14]:
            what = "dies out" if why.name == "extinct" else f"is not solved ({why.name})"
            lines.append(f"The resident {what} from about {number(low, 4)} to {number(high, 4)}.")
        stretches = ", and ".join(
            f"from about {number(low, 4)} to {number(high, 4)}" for low, high in self.alternatives
        )
        if stretches:
            lines.append(f"The resident has alternative attractors {stretches}; choose one with start= in other verbs.")
        return "\n".join(lines)
