"""What continuation returns."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.codes import CODES, OK
from ..._core.labels import label
from ..._core.padding import Packed, is_countable, length_of, row_of, trimmed
from ..._core.status import Status
from ..._core.text import number, table
from ..._jax.tracing import is_concrete
from ..._solve.curves.arclength import BOUNDARY, CLOSED
from ..._solve.curves.crossings import Event
from ..._solve.undefined import undefined_unless
from .normal_form import CRITICALITIES, hopf_coefficient

_MOST_COLUMNS = 8
_ENDINGS = {
    OK: "",
    BOUNDARY: "The states beyond are not allowed, as when a density is negative or two morphs have met.",
}


class Bifurcation(eqx.Module):
    """A point at which a branch changes. Give one of kind "branch" to `jd.continuation` to follow the other branch.

    Attributes:
        parameter: The value of the parameter that was varied.
        state: The equilibrium there.
        frequency: The angular frequency of the oscillation born at a "hopf" or a "flip", and otherwise NaN.
        parameter_name: The name of that parameter.
    """

    parameter: Float[Array, ""]
    state: PyTree
    frequency: Float[Array, ""]
    _event: Event
    _origin: PyTree
    parameter_name: str = eqx.field(static=True)
    _kinds: tuple[str, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _source: Packed | None = None  # the curve, if it is one of equilibria

    @property
    def kind(self) -> Any:
        """One of "fold", "hopf", "branch", "flip" and "corner"; "none" in the padding of a traced result."""
        return label(self._event.kind + 1, ("none", *self._kinds))

    @property
    def lyapunov_coefficient(self) -> Float[Array, ""]:
        """The first Lyapunov coefficient of a Hopf point, for an eigenvector of length one; elsewhere NaN."""
        return self._normal_form()[0]

    @property
    def criticality(self) -> Any:
        """For a Hopf point "supercritical", "subcritical" or "degenerate"; elsewhere "none"."""
        return label(self._normal_form()[1], CRITICALITIES)

    def _normal_form(self) -> tuple[Float[Array, ""], Int[Array, ""]]:
        if self._source is None:
            return jnp.nan * self.parameter, jnp.zeros_like(self._event.kind)
        if np.ndim(self.parameter):
            return jax.vmap(Bifurcation._normal_form)(self)
        return hopf_coefficient(self._source.unpacked(), self.state, self.parameter, self._event)

    def __repr__(self) -> str:
        return _table([self]) if is_concrete(self) and np.ndim(self.parameter) == 0 else eqx.tree_pformat(self)


class Bifurcations(eqx.Module):
    """The bifurcations in order along a branch: a sequence, whose fields can also be read as arrays.

    Under `jit` and `vmap` those from `count` on are NaN, with the kind "none".
    """

    count: Int[Array, ""]
    _rows: Bifurcation
    _origin: PyTree
    _inputs: Float[Array, ""]
    _source: Packed | None = None

    @property
    def kind(self) -> Any:
        """The kind of each."""
        return eqx.tree_at(lambda rows: rows._event, self._rows, trimmed(self._rows._event, self.count)).kind

    @property
    def parameter(self) -> Float[Array, " bifurcation"]:
        """The parameter at each."""
        return trimmed(self._rows.parameter, self.count)

    @property
    def state(self) -> PyTree:
        """The state at each."""
        return trimmed(self._rows.state, self.count)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        slots = self._rows.parameter.shape[-1]
        row, filled = row_of(self._rows, index, self.count, slots, "bifurcation")
        parameter, state, frequency = row.parameter, row.state, row.frequency
        if not is_concrete(self._inputs):
            zero = undefined_unless(filled & row._event.simple, self._inputs)
            parameter, state = jax.tree.map(lambda leaf: (leaf.T + zero.T).T, (parameter, state))
            frequency = frequency + undefined_unless(jnp.zeros_like(row._event.simple), self._inputs)
        shown = (row.parameter_name, row._kinds, row._names)
        return Bifurcation(parameter, state, frequency, row._event, self._origin, *shown, self._source)

    def __len__(self) -> int:
        return length_of(self.count)

    def __iter__(self) -> Iterator[Bifurcation]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        return _table(list(self)) if len(self) else "No bifurcations."


class Branch(eqx.Module):
    """A branch, from its end at the lower parameter to the other. The bifurcations are among its points.

    Attributes:
        bifurcations: A sequence of each `Bifurcation`, in order along the branch.
        count: The number of points. Under `jit` and `vmap`, those from here on are NaN.
        status: Whether the branch is complete, and if not, why.
        parameter_name: The name of the parameter that was varied.
        names: A name for each entry of the state.
    """

    bifurcations: Bifurcations
    count: Int[Array, ""]
    status: Status
    _parameter: Float[Array, " point"]
    _y: Float[Array, "point n"]
    _states: PyTree
    _stable: Bool[Array, " point"]
    _signs: Int[Array, "point tests"]
    _ends: Int[Array, "2"]
    parameter_name: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def parameter(self) -> Float[Array, " point"]:
        """The parameter at each point. It turns back at a fold."""
        return trimmed(self._parameter, self.count)

    @property
    def states(self) -> PyTree:
        """The state at each point. Every array in it has the points along its first axis."""
        return trimmed(self._states, self.count)

    @property
    def stable(self) -> Bool[Array, " point"]:
        """Whether every perturbation decays, at each point. At a bifurcation one does not."""
        return trimmed(self._stable, self.count)

    @property
    def closed(self) -> Bool[Array, ""]:
        """Whether the branch is a loop, whose last point is its first."""
        return jnp.all(self._ends == CLOSED, axis=-1)

    def _endings(self) -> list[str]:
        """A sentence on each end of the branch that is not an end of the span."""
        if self.closed:
            return ["It is a closed loop."]
        values = np.asarray(self.parameter)[[0, -1]]
        reasons = [_ENDINGS[code] if code in _ENDINGS else CODES[code][1] for code in self._ends.tolist()]
        places = (f"It stops at {self.parameter_name} = {number(value)}." for value in values)
        return [f"{place} {reason}" for place, reason in zip(places, reasons, strict=True) if reason]

    def _remarks(self) -> list[str]:
        return self._endings() + ([] if int(self.status.code) in (OK, *self._ends.tolist()) else [str(self.status)])

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        if int(self.count) == 0:
            return f"No branch. {self.status}"
        values, stable = np.asarray(self.parameter), int(np.sum(np.asarray(self.stable)))
        reach = f"{self.parameter_name} between {number(values.min())} and {number(values.max())}"
        title = f"Branch of {len(values)} points ({stable} stable), {reach}"
        return "\n".join([title, *self._remarks(), repr(self.bifurcations)])


def _table(rows: list[Bifurcation]) -> str:
    names = rows[0]._names[:_MOST_COLUMNS]
    cells = [[row.kind, number(row.parameter, 9), *np.asarray(row._event.z)[: len(names)]] for row in rows]
    header = ["kind", rows[0].parameter_name, *names]
    if any(np.isfinite(row.frequency) for row in rows):
        header.append("frequency")
        for line, row in zip(cells, rows, strict=True):
            line.append(row.frequency if np.isfinite(row.frequency) else "")
    return table(header, cells)
