"""A number that a long run gave, with its standard error."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.status import Status
from ..._core.text import table
from ..._jax.tracing import is_concrete


def _on_values(operation: Callable[..., Any], *, reflected: bool = False) -> Any:
    """A method that applies `operation` to the values of its operands; with guilds, to those of each guild."""

    def method(*operands: Any) -> Any:
        values = [each.value if isinstance(each, Estimate) else each for each in operands]
        if reflected:
            values.reverse()
        guilds = [value.keys() for value in values if isinstance(value, dict)]
        if not guilds:
            return operation(*values)
        if guilds[0] != guilds[-1]:
            raise ValueError(f"The operands must have the same guilds, not {list(guilds[0])} and {list(guilds[-1])}.")
        return {
            name: operation(*(value[name] if isinstance(value, dict) else value for value in values))
            for name in guilds[0]
        }

    return method


class Estimate(eqx.Module):
    """A mean over a long run, and the standard error of that mean. With guilds, each may be a dict by guild.

    `float`, `abs`, `np.asarray`, indexing, formats such as `:.3f`, `<`, `>` and arithmetic take the `value`.
    Arithmetic gives an array with no standard error: estimates that share a key are correlated, so their errors
    do not add in quadrature.
    """

    value: Float[Array, "..."] | Any
    stderr: Float[Array, "..."] | Any
    status: Status
    _what: ClassVar[str] = "estimate"

    __abs__, __neg__, __pos__ = map(_on_values, (abs, operator.neg, operator.pos))
    __lt__, __le__, __gt__, __ge__ = map(_on_values, (operator.lt, operator.le, operator.gt, operator.ge))
    __add__, __radd__ = _on_values(operator.add), _on_values(operator.add, reflected=True)
    __sub__, __rsub__ = _on_values(operator.sub), _on_values(operator.sub, reflected=True)
    __mul__, __rmul__ = _on_values(operator.mul), _on_values(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _on_values(operator.truediv), _on_values(operator.truediv, reflected=True)
    __pow__, __rpow__ = _on_values(operator.pow), _on_values(operator.pow, reflected=True)
    __matmul__, __rmatmul__ = _on_values(operator.matmul), _on_values(operator.matmul, reflected=True)

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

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
