"""What continuation returns."""

import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..numerics._arclength import BOUNDARY, CLOSED
from ..numerics._crossings import Event
from ..numerics._curve_derivatives import undefined_unless
from ..numerics._labels import label
from ..numerics._status import CODES, OK, Status
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete

_MOST_COLUMNS = 8
_ENDINGS = {
    OK: "",
    BOUNDARY: "The states beyond are not allowed, as when a density is negative or two morphs have met.",
}


def is_countable(count: Int[Array, "*batch"]) -> bool:
    """Whether a padded result can be cut to its length: it is neither traced nor a batch."""
    return is_concrete(count) and np.ndim(count) == 0


def trimmed(tree: Any, count: Int[Array, "*batch"]) -> Any:
    """The first `count` rows of each array, where that is known. NumPy cuts them, as JAX compiles for each length."""
    if not is_countable(count):
        return tree
    n = int(count)
    return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[:n]) if is_concrete(rows) else rows[:n], tree)


def row_of(tree: Any, index: int, count: Int[Array, "*batch"], slots: int, what: str) -> tuple[Any, Any]:
    """Row `index` of a padded result, and whether it is filled. A negative index counts from the last filled row."""
    index = operator.index(index)
    size = int(count) if is_countable(count) else slots
    if not -size <= index < size:
        raise IndexError(f"There is no {what} {index}: there are {'' if is_countable(count) else 'at most '}{size}.")
    if is_countable(count) and is_concrete(tree):
        return jax.device_put(jax.tree.map(lambda rows: np.asarray(rows)[index % size], tree)), True

    def take(tree: Any, count: Array) -> tuple[Any, Array]:
        if np.ndim(count):
            return jax.vmap(take)(tree, count)
        place = index if index >= 0 else count + index
        return jax.tree.map(lambda rows: rows[place], tree), (place >= 0) & (place < count)

    return take(tree, count)


def length_of(count: Int[Array, "*batch"]) -> int:
    """`count` for `len` and loops."""
    if not is_countable(count):
        raise TypeError("Under jit or vmap, and in a batch, the length varies; use .count, and index the entries.")
    return int(count)


class Bifurcation(eqx.Module):
    """A point at which a branch changes. Give one of kind "branch" to `jd.continuation` to follow the other branch.

    `frequency` is the angular frequency of the oscillation born at a "hopf" or a "flip", and otherwise NaN.
    """

    parameter: Float[Array, ""]
    state: PyTree
    frequency: Float[Array, ""]
    _event: Event
    _origin: PyTree
    parameter_name: str = eqx.field(static=True)
    _kinds: tuple[str, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def kind(self) -> Any:
        """One of "fold", "hopf", "branch", "flip" and "corner"; "none" in the padding of a traced result."""
        return label(self._event.kind + 1, ("none", *self._kinds))

    def __repr__(self) -> str:
        return _table([self]) if is_concrete(self) and np.ndim(self.parameter) == 0 else eqx.tree_pformat(self)


class Bifurcations(eqx.Module):
    """The bifurcations in order along a branch: a sequence, whose fields can also be read as arrays.

    Under `jit` and `vmap` those from `count` on are NaN, with the kind "none".
    """

    count: Int[Array, ""]
    _rows: Bifurcation
    _origin: PyTree
    _tether: Float[Array, ""]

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
        if not is_concrete(self._tether):
            zero = undefined_unless(filled & row._event.simple, self._tether)
            parameter, state = jax.tree.map(lambda leaf: (leaf.T + zero.T).T, (parameter, state))
            frequency = frequency + undefined_unless(jnp.zeros_like(row._event.simple), self._tether)
        shown = (row.parameter_name, row._kinds, row._names)
        return Bifurcation(parameter, state, frequency, row._event, self._origin, *shown)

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

    Under `jit` and `vmap` the points from `count` on are NaN. If the branch stopped early, `status` says why.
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
