"""What the results of `continue_cycle` and `bifurcation_curve` share: a sequence of special points, and named ends."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.codes import BRANCH_STALLED, BRANCH_TOO_LONG, BRANCH_UNBOUNDED, BRANCH_UNDEFINED, NOT_ISOLATED, OK
from ..._core.labels import label
from ..._core.padding import is_countable, length_of, row_of, trimmed
from ..._core.status import Status, report
from ..._jax.tracing import is_concrete
from ..._solve.curves.arclength import BOUNDARY, CLOSED
from ..._solve.undefined import with_derivatives_if
from ..._warning import IncompleteWarning

_ENDS_OF_A_PATH = {
    OK: "span",
    CLOSED: "closed",
    BOUNDARY: "boundary",
    BRANCH_TOO_LONG: "max_steps",
    BRANCH_STALLED: "stalled",
    BRANCH_UNDEFINED: "undefined",
    BRANCH_UNBOUNDED: "unbounded",
    NOT_ISOLATED: "neutral",
}
ENDS = (
    "none",
    *_ENDS_OF_A_PATH.values(),
    *("hopf", "flip", "homoclinic", "extinction", "bogdanov_takens", "bautin", "resonance", "broken"),
    "heteroclinic",
)


def end_named(*checks: tuple[Any, str]) -> Int[Array, ""]:
    """The index in `ENDS` of the first `(reached, name)` that was reached, or 0."""
    return jnp.select([jnp.asarray(reached) for reached, _ in checks], [ENDS.index(name) for _, name in checks], 0)


def end_of(code: Int[Array, ""], boundary: Int[Array, ""]) -> Int[Array, ""]:
    """The index in `ENDS` for the end of a path. `boundary` is that of a BOUNDARY, if it has a name of its own."""
    named = end_named(*((code == its_code, name) for its_code, name in _ENDS_OF_A_PATH.items()))
    return jnp.where((code == BOUNDARY) & (boundary > 0), boundary, named)


def end_names(ends: Int[Array, "*batch 2"]) -> tuple[Any, Any]:
    """The names of both ends."""
    ends = jax.device_get(ends) if is_concrete(ends) else ends
    return label(ends[..., 0], ENDS), label(ends[..., 1], ENDS)


def conclude(result: Any, failure: Status, throw: bool, what: str) -> None:
    """End a verb: a failure to start raises, and an incomplete result warns."""
    report(failure, throw, f"Starting the {what}")
    if throw and is_countable(result.count) and is_concrete(result.status) and not result.status.ok:
        warnings.warn(f"The {what} is incomplete. {result._ending()} {result.status}", IncompleteWarning, stacklevel=3)


class Listing(eqx.Module):
    """Special points in order along a curve: a sequence, whose fields can also be read as arrays.

    Under `jit` and `vmap` those from `count` on are NaN, with the kind "none".
    """

    count: Int[Array, ""]
    _rows: Any
    _inputs: Float[Array, ""]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = getattr(trimmed(self._rows, self.count), name)
        return (
            values
            if name in ("parameter", "parameters", "period")
            else with_derivatives_if(False, values, self._inputs)
        )

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        row, filled = row_of(self._rows, index, self.count, self._rows._kind.shape[-1], "point")
        return row._tethered(filled, self._inputs)

    def __len__(self) -> int:
        return length_of(self.count)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        return self._rows._table(list(self)) if len(self) else "No bifurcations."


def is_single(point: Any) -> bool:
    """Whether a special point is known, and not a batch."""
    return is_concrete(point) and np.ndim(point._kind) == 0
