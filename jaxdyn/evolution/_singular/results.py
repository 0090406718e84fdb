"""The results of `jd.singular_point` and `jd.singular_points`."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.codes import OK
from ..._core.labels import label
from ..._core.padding import is_countable, trimmed
from ..._core.status import Status, mask
from ..._core.text import brief, number, table
from ..._jax.tracing import frozen, is_concrete
from ..._solve.spectra import ordered_eigenvalues
from .._community import Community, described
from .._layout import Layout
from .._model import Evolving
from .._resident.attractors import Attractor
from .curves import cycling_curve, point_curve
from .verdict import KINDS, Stability

COLUMNS = ("trait", "kind", "curvature", "slope", "invadable")
ERRORS = ("stderr", "curvature_stderr", "slope_stderr")
_MOST_IN_A_ROW = 2


_START_PATTERNS = 4  # so many nodes in a row try different starts for other attractors


class SingularPoint(eqx.Module):
    """A trait at which selection vanishes, or which selection holds at a bound.

    `curvature` is ∂²s/∂mutant², and `slope` the total derivative of the selection gradient, with the densities
    re-equilibrated. `invader` is the fittest mutant away from the point, and `invader_fitness` its fitness.

    For a vector trait `curvature` is the Hessian and `slope` the Jacobian. For a coalition `curvature` has an entry
    per morph, and `slope` has the shape of `trait` twice over. Traits that are `held` take no part in the tests.

    At a `kink` of fitness the gradient jumps through zero. Then `gradient` is 0, and the entries of `curvature` and
    `slope` that cross the kink are infinite, with the signs of the jump.

    With guilds, `trait`, `gradient`, `curvature`, `invader` and `invader_fitness` are dicts by guild. `slope` is one
    matrix, over the guilds in the order of their definitions, then their morphs, then their axes.

    For random or chaotic residents, `stderr` is the standard error of `trait`, beside `curvature_stderr` and
    `slope_stderr`. If a test is within three of its errors of 0, the kind is "degenerate". `duration_needed` is the
    length of run that would decide every test.
    """

    trait: Float[Array, "..."] | Any
    gradient: Float[Array, "..."] | Any
    curvature: Float[Array, "..."] | Any
    slope: Float[Array, "..."]
    invadable: Bool[Array, ""]
    invader: Float[Array, "*trait"] | Any
    invader_fitness: Float[Array, ""] | Any
    status: Status
    _kink: Bool[Array, ""]
    _kind: Int[Array, ""]
    _attractor: Attractor
    _community: Community
    _tests: Stability
    _jacobian: Float[Array, "n n"]  # of the canonical equation
    _covariance: Float[Array, "..."]
    _layout: Layout = eqx.field(static=True)
    stderr: Float[Array, "..."] | Any = None
    curvature_stderr: Float[Array, "..."] | Any = None
    slope_stderr: Float[Array, "..."] | None = None
    duration_needed: Float[Array, ""] | None = None

    @property
    def kind(self) -> Any:
        """One of "css", "branching", "repeller", "garden_of_eden", "boundary" and "degenerate"; "none" if NaN."""
        return label(self._kind, KINDS)

    @property
    def kink(self) -> Bool[Array, ""]:
        """Whether the point lies at a kink of fitness."""
        return self._kink

    @property
    def cycling(self) -> Bool[Array, ""]:
        """Whether the resident is on a cycle."""
        return self._attractor.is_cycle

    @property
    def community(self) -> Community:
        """The residents at the point; on a cycle, at its start; over a long run, their means."""
        return self._community

    @property
    def held(self) -> Bool[Array, "..."]:
        """Which entries of `trait` selection presses against a bound."""
        return self._tests.held

    @property
    def evolutionarily_stable(self) -> Bool[Array, ""]:
        """Whether no nearby mutant invades: each morph's Hessian is negative definite."""
        return self._tests.evolutionary

    @property
    def convergence_stable(self) -> Bool[Array, ""]:
        """Whether the point attracts under the canonical equation, with the covariance that was given."""
        return self._tests.convergence

    @property
    def strongly_convergence_stable(self) -> Bool[Array, ""]:
        """Whether it attracts whatever the covariance: the Jacobian's symmetric part is negative definite.

        Beyond one morph, or two with a scalar trait, the test is sufficient but not necessary.
        """
        return self._tests.strong

    @property
    def branching_direction(self) -> Float[Array, "..."]:
        """For each morph, the unit vector along which it would split, or 0 if selection on it is not disruptive."""
        return self._tests.direction

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        """Those of the canonical equation's Jacobian, the least stable first. A held trait gives a 0."""
        return ordered_eigenvalues(self._jacobian, by_modulus=False)

    def _curve(self, model: Evolving, dial: Any) -> tuple[Any, Float[Array, " n"]]:
        """How `jd.continuation` follows the point."""
        cycling = frozen(self.cycling)
        if self.stderr is not None:
            raise ValueError("This singular point comes from a long run, so it cannot be continued; use jd.sweep.")
        if is_concrete(self.kink) and self.kink:
            raise ValueError("This singular point is at a kink of fitness, so it cannot be continued; use jd.sweep.")
        if (is_concrete(cycling) and cycling) or getattr(model, "period", None) is not None:
            return cycling_curve(model, dial, self.trait, self._attractor.y, self._attractor.period, self._covariance)
        return point_curve(model, dial, self.trait, mask(self._attractor.y, ~cycling), self._covariance)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self._kind):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No singular point. {self.status}"
        if not isinstance(self.trait, dict) and np.ndim(self.trait) == 0:
            columns = COLUMNS + ERRORS * (self.stderr is not None)
            return "\n".join([table(columns, [[getattr(self, column) for column in columns]]), *self._advice()])
        point = jax.device_get(self)
        invaders = [
            f", by {f'{name} ' * bool(name)}{brief(_of(point.invader, name))} with fitness {number(height)}"
            for name in point._guilds()
            if point.invadable and (height := _of(point.invader_fitness, name)) > 0
        ]
        small = np.size(point.slope) <= _MOST_IN_A_ROW**2
        several = len(jax.tree.leaves(point.trait)) < sum(map(len, jax.tree.leaves(point.community.traits)))
        lines = [
            f"Singular {'coalition' if several else 'point'}: {self.kind}"
            + " (on a cycle)" * bool(self.cycling)
            + " (at a kink)" * bool(self.kink),
            point._table(),
            f"slope: {number(point.slope, 4)}" if small else f"leading eigenvalue: {number(point.eigenvalues[0])}",
            f"evolutionarily stable: {number(point.evolutionarily_stable)}",
            f"convergence stable: {number(point.convergence_stable)}"
            f" (strongly: {number(point.strongly_convergence_stable)})",
            f"invadable: {number(point.invadable)}" + "".join(invaders),
        ]
        return "\n".join([*lines, *self._advice()])

    def _guilds(self) -> list[Any]:
        return list(self._layout.names)

    def _described(self, value: Any) -> str:
        return described({name: value[name] for name in self._guilds()} if isinstance(value, dict) else value)

    def _advice(self) -> list[str]:
        if self.duration_needed is None or self.kind != "degenerate" or not np.isfinite(self.duration_needed):
            return []
        return [
            f"Noise hides the kind at {self._described(self.trait)}; try duration={float(self.duration_needed):.1g}."
        ]

    def _table(self) -> str:
        """A row for each axis of each morph, with the diagonal of the Hessian and the morph's total density."""
        parts = []
        for name in self._guilds():
            trait, morphs = np.ravel(_of(self.trait, name)), len(_of(self.community.traits, name))
            morph, axis = np.divmod(np.arange(len(trait)), len(trait) // morphs)
            parts.append(
                {
                    "guild": np.full(len(trait), name or ""),
                    "morph": morph,
                    "axis": axis,
                    "trait": trait,
                    "stderr": 0 * trait if self.stderr is None else np.ravel(_of(self.stderr, name)),
                    "density": np.reshape(_of(self.community.densities, name), (morphs, -1)).sum(axis=1)[morph],
                    "held": np.ravel(_of(self.held, name)),
                    "curvature": np.reshape(_of(self.curvature, name), (len(axis), -1))[np.arange(len(axis)), axis],
                    "branching direction": np.ravel(_of(self.branching_direction, name)),
                }
            )
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        shown = {name: values for name, values in columns.items() if name in COLUMNS or any(values)}
        return table(tuple(shown), zip(*shown.values(), strict=True))


def _of(values: Any, guild: str | None) -> Any:
    """One guild's part of a field of a result."""
    return values if guild is None else values[guild]


def _column(name: str) -> Any:
    """A property of `SingularPoints` that gives this member of each point."""

    def get(self: "SingularPoints") -> Any:
        return trimmed(getattr(self._points, name), self.count)

    return property(get, doc=f"The `{name}` of each point.")


class Thoroughness(eqx.Module):
    """How a search from many `starts` went. So many were `viable`, and so many `converged` on a singular point.

    `unseen` is the fraction of starts that led to a point which no other start found: an estimate of the chance that
    one more would find a new point (Good 1953). `ends` is the status of each start.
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
    trait, gradient = _column("trait"), _column("gradient")
    curvature, slope, cycling, kink = _column("curvature"), _column("slope"), _column("cycling"), _column("kink")
    invadable, invader, invader_fitness = _column("invadable"), _column("invader"), _column("invader_fitness")

    @property
    def kind(self) -> Any:
        """The `kind` of each point."""
        return label(trimmed(self._points._kind, self.count), KINDS)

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
        return _ranges(np.asarray(self._several), np.asarray(self._nodes))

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
            lines.append(
                f"The resident has alternative attractors {stretches}; choose one with start= in other functions."
            )
        return "\n".join(lines)


def _ranges(marked: Bool[np.ndarray, " node"], traits: Float[np.ndarray, " node"]) -> np.ndarray:
    """Rows (from, to) for the runs of marked nodes. Short gaps are bridged, as neighbours try different starts."""
    nodes = np.flatnonzero(marked)
    runs = np.split(nodes, np.flatnonzero(np.diff(nodes) > _START_PATTERNS) + 1)
    return np.array([traits[run[[0, -1]]] for run in runs if len(run)]).reshape(-1, 2)
