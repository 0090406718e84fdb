"""How the morphs of several guilds lie in one array, so that the solvers for one guild serve them all.

Each guild has a stretch of rows. Where guilds differ in their axes or classes, the rows are padded with zeros.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.tracing import is_concrete


class Stretch(NamedTuple):
    """A guild's rows, the shapes of its trait and its classes, and whether the user gave one `bare` trait for it."""

    name: str
    start: int
    morphs: int
    shape: tuple[int, ...]
    classes: tuple[int, ...]
    bare: bool

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.morphs)

    def of(self, joint: Any, *, lead: int = 0, shape: tuple[int, ...] | None = None) -> Any:
        """This guild's rows, which lie along the axis `lead`, each with `shape`: by default that of the trait."""
        shape = self.shape if shape is None else shape
        rows = joint[
            (slice(None),) * lead + (self.rows,) + (slice(shape[0] if shape else 1),) * (joint.ndim - lead - 1)
        ]
        return rows.reshape(*rows.shape[: lead + 1], *shape)


class Layout(NamedTuple):
    """The stretches of all the guilds, in the order of their definitions."""

    stretches: tuple[Stretch, ...]

    def resized(self, morphs: Any) -> "Layout":
        """With these numbers of morphs, and no bare traits."""
        starts = np.cumsum([0, *morphs]).tolist()
        sizes = zip(self.stretches, starts, morphs, strict=False)
        return Layout(tuple(its._replace(start=start, morphs=int(count), bare=False) for its, start, count in sizes))

    def one_each(self) -> "Layout":
        """With one bare trait for each guild."""
        return Layout(tuple(its._replace(start=i, morphs=1, bare=True) for i, its in enumerate(self.stretches)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a row of traits."""
        return max(its.shape for its in self.stretches)

    @property
    def guild(self) -> Int[np.ndarray, " morph"]:
        """The index of each row's guild."""
        return np.repeat(np.arange(len(self.stretches)), [its.morphs for its in self.stretches])

    @property
    def real(self) -> Int[np.ndarray, " entry"]:
        """Where in the flattened traits the entries are that are no padding."""
        axes = np.array([math.prod(its.shape) for its in self.stretches])
        return np.flatnonzero(np.arange(math.prod(self.shape)) < axes[self.guild, None])

    def joined(self, rows: Mapping[Any, Any], fill: Any = 0) -> Float[Array, "morph ..."]:
        """The rows of all the guilds, padded to the same shape."""
        parts = [rows[its.name] for its in self.stretches]
        xp: Any = np if is_concrete(parts) else jnp  # outside `jit`, JAX would compile each step
        shape = max(each.shape[1:] for each in parts)
        parts = [each.reshape(each.shape + (1,) * (1 + len(shape) - each.ndim)) for each in parts]
        gaps = [[(0, 0), *((0, n - m) for n, m in zip(shape, each.shape[1:], strict=True))] for each in parts]
        return xp.concatenate(
            [xp.pad(x, gap, constant_values=fill) if np.any(gap) else x for x, gap in zip(parts, gaps, strict=True)]
        )

    def split(self, joint: Any, *, lead: int = 0) -> dict[str, Any]:
        """The inverse of `joined` for traits, whose rows lie along the axis `lead`."""
        return {its.name: its.of(joint, lead=lead) for its in self.stretches}

    def shown(self, joint: Any, order: int = 1) -> dict[str, Any]:
        """Rows of vectors over the axes, or with `order` 2 of matrices, in the shapes that the traits had."""
        parts = {its: its.of(joint, shape=its.shape * order) for its in self.stretches}
        return {its.name: rows[0] if its.bare else rows for its, rows in parts.items()}
