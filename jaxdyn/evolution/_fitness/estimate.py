"""A number that a long run gave, with its standard error."""

import operator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.status import Status
from ..._core.text import table
from ..._core.tracing import is_concrete


def _on_value(operation: Any) -> Any:
    return lambda self, *other: operation(self.value, *other)


class Estimate(eqx.Module):
    """A mean over a long run, and the standard error of that mean. With guilds, each may be a dict by guild.

    `float`, `abs`, `np.asarray`, indexing, comparison and arithmetic take the `value`.
    """

    value: Float[Array, "..."] | Any
    stderr: Float[Array, "..."] | Any
    status: Status
    _what: ClassVar[str] = "estimate"

    __float__, __abs__, __getitem__ = map(_on_value, (float, abs, operator.getitem))
    __lt__, __le__, __gt__, __ge__ = map(_on_value, (operator.lt, operator.le, operator.gt, operator.ge))
    __add__, __sub__, __mul__, __truediv__ = map(
        _on_value, (operator.add, operator.sub, operator.mul, operator.truediv)
    )

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.value, dtype)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No {self._what}. {self.status}"
        if not isinstance(self.value, dict):
            return table((self._what, "standard error"), zip(np.ravel(self.value), np.ravel(self.stderr), strict=True))
        rows = [
            (name, *pair)
            for name, values in self.value.items()
            for pair in zip(np.ravel(values), np.ravel(self.stderr[name]), strict=True)
        ]
        return table(("guild", self._what, "standard error"), rows)


class InvasionExponent(Estimate):
    """The mean growth rate of a rare mutant over a long run, and the standard error of that mean."""

    _what: ClassVar[str] = "exponent"
