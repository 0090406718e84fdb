"""A singular point and the evidence for its kind."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.labels import label
from ..._core.status import Status, mask
from ..._core.text import brief, number, table
from ..._core.tracing import frozen, is_concrete
from ..._solve.spectra import ordered_eigenvalues
from .._community import Community, described
from .._layout import Layout
from .._model import Evolving
from .._resident.attractors import Attractor
from .curves.cycling_curve import cycling_curve
from .curves.point_curve import point_curve
from .judging.verdict import KINDS, Stability

COLUMNS = ("trait", "kind", "curvature", "slope", "invadable")
ERRORS = ("stderr", "curvature_stderr", "slope_stderr")
_MOST_IN_A_ROW = 2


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
    return values if guild is None else values[guild]
