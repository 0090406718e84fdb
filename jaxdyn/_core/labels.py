"""Categories that are integers inside `jit` and strings outside."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._jax.tracing import is_concrete


class Label(eqx.Module):
    """A traced category. It compares with its names, and can be returned from `jit` or `vmap`."""

    index: Int[Array, "*batch"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Label):
            return self.index == other.index
        if other not in self.names:
            raise ValueError(f"{other!r} is not one of {self.names}.")
        return self.index == self.names.index(other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __getitem__(self, item: Any) -> Any:
        return label(self.index[item], self.names)

    def __repr__(self) -> str:
        return str(label(self.index, self.names)) if is_concrete(self) else f"Label(one of {self.names})"


def label(index: Int[Array, "*batch"], names: tuple[str, ...]) -> Any:
    """`names[index]`: a string, an array of strings for a batch, or a `Label` while traced."""
    if not is_concrete(index):
        return Label(index, names)
    return np.asarray(names)[np.asarray(index)] if np.ndim(index) else names[int(index)]
