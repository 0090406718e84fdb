"""What `continue_cycle` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ...._core.labels import label
from ...._core.padding import is_countable, trimmed
from ...._core.status import Status
from ...._core.text import number, table
from ...._jax.tracing import is_concrete
from ...._solve.undefined import with_derivatives_if
from ..listing import Listing, end_names, is_single
from .curve import KINDS, Frame


class CycleBifurcation(eqx.Module):
    """A point at which a branch of cycles changes. A "flip" or a "branch" starts another `jd.continue_cycle`.

    Attributes:
        parameter: The value of the parameter that was varied.
        period: The cycle's period there.
        state: A state on the cycle; for a forced system, at time 0.
        minima: The least value of each state on the cycle.
        maxima: The greatest.
        multipliers: The Floquet multipliers, largest first.
        parameter_name: The name of that parameter.
    """

    parameter: Float[Array, ""]
    period: Float[Array, ""]
    state: PyTree
    minima: PyTree
    maxima: PyTree
    multipliers: Complex[Array, " n"]
    _kind: Int[Array, ""]
    _simple: Bool[Array, ""]
    _place: Int[Array, ""]  # among the points of the branch
    _angle: Float[Array, ""]  # of the critical multiplier
    _z: Float[Array, " m+1"]
    _mode: Float[Array, " m+1"]  # in which a new branch sets out
    _frame: Frame
    parameter_name: str = eqx.field(static=True)

    @property
    def kind(self) -> Any:
        """One of "fold", "flip", "torus", "branch" and "corner"; "none" in the padding of a traced result."""
        return label(self._kind + 1, ("none", *KINDS))

    def _tethered(self, filled: Any, inputs: Array) -> "CycleBifurcation":
        moving = {name: getattr(self, name) for name in ("parameter", "period")}
        still = {name: getattr(self, name) for name in ("state", "minima", "maxima", "multipliers")}
        moving = with_derivatives_if(filled & self._simple, moving, inputs)
        return dataclasses.replace(self, **moving, **with_derivatives_if(False, still, inputs))

    def _table(self, rows: list["CycleBifurcation"]) -> str:
        cells = [[row.kind, number(row.parameter, 9), row.period] for row in rows]
        return table(["kind", self.parameter_name, "period"], cells)

    def __repr__(self) -> str:
        return self._table([self]) if is_single(self) else eqx.tree_pformat(self)


class CycleBranch(eqx.Module):
    """A branch of cycles, from its end at the lower parameter to the other. The bifurcations are among its points.

    Attributes:
        bifurcations: A sequence of each `CycleBifurcation`, in order along the branch.
        count: The number of points. Under `jit` and `vmap`, those from here on are NaN.
        status: Whether the branch is complete, and if not, why.
        parameter_name: The name of the parameter that was varied.
        names: A name for each entry of the state.
    """

    bifurcations: Listing
    count: Int[Array, ""]
    status: Status
    _columns: dict[str, Any]
    _ends: Int[Array, "2"]
    parameter_name: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def _column(self, name: str) -> Any:
        return with_derivatives_if(False, trimmed(self._columns[name], self.count), self.bifurcations._inputs)

    @property
    def parameter(self) -> Float[Array, " point"]:
        """The parameter at each point. It turns back at a fold."""
        return self._column("parameter")

    @property
    def period(self) -> Float[Array, " point"]:
        """The period of each cycle; for a map, in generations."""
        return self._column("period")

    @property
    def states(self) -> PyTree:
        """A state on each cycle; for a forced system, at time 0."""
        return self._column("state")

    @property
    def minima(self) -> PyTree:
        """The least value of each state on each cycle, laid out like the state, with the points along a first axis."""
        return self._column("minima")

    @property
    def maxima(self) -> PyTree:
        """The greatest values, likewise."""
        return self._column("maxima")

    @property
    def multipliers(self) -> Complex[Array, "point n"]:
        """The Floquet multipliers, largest first. One is 1 for an unforced flow, and one for each conserved total."""
        return self._column("multipliers")

    @property
    def stable(self) -> Bool[Array, " point"]:
        """Whether each cycle attracts. At a bifurcation it does not count as stable."""
        return self._column("stable")

    @property
    def ends(self) -> tuple[Any, Any]:
        """Why the branch stops at its first and its last point, as "span", "hopf" or "homoclinic"."""
        return end_names(self._ends)

    def _ending(self) -> str:
        values = np.asarray(self._columns["parameter"])[[0, int(self.count) - 1]]
        places = (f"{end} at {self.parameter_name} = {number(x)}" for end, x in zip(self.ends, values, strict=True))
        return f"Ends: {'; '.join(places)}."

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        if int(self.count) == 0:
            return f"No branch of cycles. {self.status}"
        periods, stable = np.asarray(self.period), int(np.sum(np.asarray(self.stable)))
        reach = " to ".join(dict.fromkeys(number(period) for period in (periods.min(), periods.max())))
        title = f"Branch of {len(periods)} cycles ({stable} stable), of period {reach}"
        remarks = [] if self.status.ok else [str(self.status)]
        return "\n".join([title, self._ending(), *remarks, repr(self.bifurcations)])
