"""What `bifurcation_curve` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...._core.labels import label
from ...._core.padding import is_countable, trimmed
from ...._core.status import Status
from ...._core.text import number, table
from ...._jax.tracing import is_concrete
from ...._solve.undefined import with_derivatives_if
from ..listing import Listing, end_names, is_single
from .plane import KINDS


class CurvePoint(eqx.Module):
    """A point of codimension two on a curve of bifurcations.

    Attributes:
        state: The equilibrium or the singular point there, or a state on the cycle.
        parameter_names: The names of both parameters.
    """

    state: PyTree
    _values: tuple[Float[Array, ""], Float[Array, ""]]
    _kind: Int[Array, ""]
    _simple: Bool[Array, ""]
    _test: Int[Array, ""]  # counted from the last
    _z: Float[Array, " m+1"]
    parameter_names: tuple[str, str] = eqx.field(static=True)

    @property
    def kind(self) -> Any:
        """Such as "cusp", "bogdanov_takens", "bautin" or "zero_hopf"; "none" in the padding of a traced result."""
        return label(self._kind + 1, ("none", *KINDS))

    @property
    def parameters(self) -> dict[str, Float[Array, ""]]:
        """The value of each parameter, by name."""
        return dict(zip(self.parameter_names, self._values, strict=True))

    def _tethered(self, filled: Any, inputs: Array) -> "CurvePoint":
        values = with_derivatives_if(filled & self._simple, self._values, inputs)
        return dataclasses.replace(self, _values=values, state=with_derivatives_if(False, self.state, inputs))

    def _table(self, rows: list["CurvePoint"]) -> str:
        return table(
            ["kind", *self.parameter_names], [[row.kind, *(number(x, 9) for x in row._values)] for row in rows]
        )

    def __repr__(self) -> str:
        return self._table([self]) if is_single(self) else eqx.tree_pformat(self)


class BifurcationCurve(eqx.Module):
    """A bifurcation, followed in two parameters. The special `points` are among its own.

    Attributes:
        points: A sequence of each `CurvePoint`, in order along the curve.
        count: The number of points on the curve. Under `jit` and `vmap`, those from here on are NaN.
        status: Whether the curve is complete, and if not, why.
        kind: That of the bifurcation, such as "fold" or "hopf".
        of_cycles: Whether it is a bifurcation of cycles.
        parameter_names: The names of both parameters.
    """

    points: Listing
    count: Int[Array, ""]
    status: Status
    _values: tuple[Float[Array, " point"], Float[Array, " point"]]
    _states: PyTree
    _ends: Int[Array, "2"]
    kind: str = eqx.field(static=True)
    of_cycles: bool = eqx.field(static=True)
    parameter_names: tuple[str, str] = eqx.field(static=True)

    @property
    def parameters(self) -> dict[str, Float[Array, " point"]]:
        """The values of each parameter along the curve, by name."""
        values = with_derivatives_if(False, trimmed(self._values, self.count), self.points._inputs)
        return dict(zip(self.parameter_names, values, strict=True))

    @property
    def states(self) -> PyTree:
        """At each point the equilibrium or the singular point, or a state on the cycle."""
        return with_derivatives_if(False, trimmed(self._states, self.count), self.points._inputs)

    @property
    def ends(self) -> tuple[Any, Any]:
        """Why the curve stops at its first and its last point, as "span", "closed" or "bogdanov_takens"."""
        return end_names(self._ends)

    def _ending(self) -> str:
        values = np.asarray(self._values)[:, [0, int(self.count) - 1]].T
        places = (f"{end} at ({number(a)}, {number(b)})" for end, (a, b) in zip(self.ends, values, strict=True))
        return f"Ends: {'; '.join(places)}."

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        if int(self.count) == 0:
            return f"No curve. {self.status}"
        what = f"{self.kind} points{' of cycles' * self.of_cycles}"
        title = f"Curve of {int(self.count)} {what} in ({', '.join(self.parameter_names)})"
        remarks = [] if self.status.ok else [str(self.status)]
        return "\n".join(
            [title, self._ending(), *remarks, repr(self.points) if len(self.points) else "No special points."]
        )
