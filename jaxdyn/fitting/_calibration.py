"""The result of `calibrate`."""

import itertools
from typing import Generic

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.status import Status
from .._core.text import number, table
from .._jax.tracing import is_concrete
from ._optimise.coordinates import Free, M
from ._optimise.descent import descent_warnings


class Calibration(eqx.Module, Generic[M]):
    """The `model` that minimises a loss, the `loss` there, and the number of `steps` that the search took.

    After an `optimiser`, `model` is only the best that its steps visited, and `history` holds the loss at the start
    and after each step.
    """

    model: M
    loss: Float[Array, ""]
    status: Status
    steps: Int[Array, ""]
    _start: Float[Array, " n"]
    _at_bound: Bool[Array, " n"]
    _flat: Bool[Array, " n"]
    _tied: Bool[Array, " n"]
    _free: Free
    history: Float[Array, " steps+1"] | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `model` was checked to be a minimum. After an `optimiser` it never is: the steps only ran out."""
        return self.status.ok & (self.history is None)

    @property
    def warnings(self) -> list[str]:
        """What to know before using the values."""
        if not self.status.ok:
            return []
        notes = (
            (
                self._at_bound,
                "ran to the end of the range; a positive parameter stays positive unless bounds= says not",
            ),
            (self._flat, "had no effect on the loss"),
            (self._tied, "cannot be separated: other values give the same loss"),
        )
        found = [f"{self._free.described(np.asarray(on))} {text}." for on, text in notes if np.any(on)]
        return found if self.history is None else found + descent_warnings(self.history)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No calibration. {self.status}"
        lines = [f"Calibration of {type(self.model).__name__}: loss {number(self.loss, 4)}, in {self.steps} steps"]
        if not self.converged:
            lines.append("The steps ran out: this is the best point visited, and was not checked to be a minimum.")
        rows, weights = (
            zip(self._free.labels, self._free.take(self.model), self._start, strict=True),
            self._free.weights,
        )
        if not weights.all():
            lines.append(table(("parameter", "value", "start"), itertools.compress(rows, ~weights)))
        if weights.any():
            lines.append(f"Also free: {self._free.described(weights)}.")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
