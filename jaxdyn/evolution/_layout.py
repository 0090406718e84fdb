"""How a model's morphs lie in the one array that the solvers work on.

The morphs of one guild are that array already. With several guilds each has a stretch of its rows, and where guilds
differ in their axes or classes the rows are padded with zeros. `OneGuild` and `SeveralGuilds` have the same methods.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.tracing import is_concrete
from ._community import Community


class Stretch(NamedTuple):
    """A guild's rows, and the shapes of its trait and its classes.

    `bare` says that the user gave one trait value and not a list of morphs, so results drop the axis of morphs.
    """

    name: str | None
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
        leading = (slice(None),) * lead
        unpadded = (slice(shape[0] if shape else 1),) * (joint.ndim - lead - 1)
        rows = joint[(*leading, self.rows, *unpadded)]
        return rows.reshape(*rows.shape[: lead + 1], *shape)


class OneGuild(NamedTuple):
    """Any number of morphs of one guild, whose trait has this `shape`. `bare` is as in `Stretch`."""

    shape: tuple[int, ...]
    bare: bool

    @property
    def names(self) -> tuple[str | None, ...]:
        return (None,)

    def stretches_of(self, morphs: int) -> tuple[Stretch, ...]:
        return (Stretch(None, 0, morphs, self.shape, (), self.bare),)

    def resized(self, morphs: Any) -> "OneGuild":
        return self._replace(bare=False)

    def one_each(self) -> "OneGuild":
        return self._replace(bare=True)

    def guild_of_rows(self, morphs: int) -> Int[np.ndarray, " morph"]:
        return np.zeros(morphs, int)

    def unpadded_entries(self, morphs: int) -> Int[np.ndarray, " entry"]:
        return np.arange(morphs * math.prod(self.shape))

    def joined(self, rows: Any) -> Any:
        return rows

    def split(self, joint: Any, *, lead: int = 0) -> Any:
        return joint

    def joined_community(self, community: Community) -> Community:
        return community

    def split_community(self, community: Community) -> Community:
        return community

    def shown(self, joint: Any, order: int = 1) -> Any:
        morphs = () if self.bare else (len(joint),)
        return joint.reshape(morphs + self.shape * order)

    def shown_slope(self, slope: Float[Array, "morph axis morph axis"]) -> Float[Array, "..."]:
        morphs = () if self.bare else (len(slope),)
        return slope.reshape((morphs + self.shape) * 2)

    def without_padding(self, matrix: Float[Array, "flat flat"]) -> Float[Array, "flat flat"]:
        return matrix


class SeveralGuilds(NamedTuple):
    """The stretches of all the guilds, in the order of their definitions."""

    stretches: tuple[Stretch, ...]

    @property
    def names(self) -> tuple[str | None, ...]:
        """The names of the guilds."""
        return tuple(stretch.name for stretch in self.stretches)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a row of traits."""
        return max(stretch.shape for stretch in self.stretches)

    def stretches_of(self, morphs: int) -> tuple[Stretch, ...]:
        """Each guild's part of an array with this many rows."""
        return self.stretches

    def resized(self, morphs: Any) -> "SeveralGuilds":
        """The layout with these numbers of morphs, and no bare traits."""
        starts = np.cumsum([0, *morphs]).tolist()
        sizes = zip(self.stretches, starts, morphs, strict=False)
        return SeveralGuilds(
            tuple(stretch._replace(start=start, morphs=int(count), bare=False) for stretch, start, count in sizes)
        )

    def one_each(self) -> "SeveralGuilds":
        """The layout with one bare trait for each guild."""
        return SeveralGuilds(
            tuple(stretch._replace(start=row, morphs=1, bare=True) for row, stretch in enumerate(self.stretches))
        )

    def guild_of_rows(self, morphs: int) -> Int[np.ndarray, " morph"]:
        """The index of each row's guild."""
        return np.repeat(np.arange(len(self.stretches)), [stretch.morphs for stretch in self.stretches])

    def unpadded_entries(self, morphs: int) -> Int[np.ndarray, " entry"]:
        """The indices of the entries of the flattened traits that are not padding."""
        axes = np.array([math.prod(stretch.shape) for stretch in self.stretches])
        return np.flatnonzero(np.arange(math.prod(self.shape)) < axes[self.guild_of_rows(morphs), None])

    def joined(self, rows: Mapping[Any, Any], fill: Any = 0) -> Any:
        """The rows of all the guilds as one array, padded to the same shape."""
        parts = [rows[name] for name in self.names]
        xp: Any = np if is_concrete(parts) else jnp  # outside `jit`, JAX would compile each step
        shape = max(part.shape[1:] for part in parts)

        def padded(part: Any) -> Any:
            part = part.reshape(part.shape + (1,) * (1 + len(shape) - part.ndim))
            gaps = [(0, 0), *((0, wanted - size) for wanted, size in zip(shape, part.shape[1:], strict=True))]
            return xp.pad(part, gaps, constant_values=fill) if np.any(gaps) else part

        return xp.concatenate([padded(part) for part in parts])

    def split(self, joint: Any, *, lead: int = 0) -> Any:
        """The inverse of `joined` for traits, whose rows lie along the axis `lead`."""
        return {stretch.name: stretch.of(joint, lead=lead) for stretch in self.stretches}

    def joined_community(self, community: Community) -> Community:
        """A community with dicts by guild, as one with an array of all the morphs."""
        return Community(self.joined(community.traits), self.joined(community.densities), community.others)

    def split_community(self, community: Community) -> Community:
        """The inverse of `joined_community`."""
        densities = {stretch.name: stretch.of(community.densities, shape=stretch.classes) for stretch in self.stretches}
        return Community(self.split(community.traits), densities, community.others)

    def shown(self, joint: Any, order: int = 1) -> Any:
        """Rows of vectors over the axes, or with `order` 2 of matrices, in the shapes of the traits that were given."""
        parts = {stretch: stretch.of(joint, shape=stretch.shape * order) for stretch in self.stretches}
        return {stretch.name: rows[0] if stretch.bare else rows for stretch, rows in parts.items()}

    def shown_slope(self, slope: Float[Array, "morph axis morph axis"]) -> Float[Array, "..."]:
        """The Jacobian of selection as results hold it."""
        return self.without_padding(slope.reshape(len(slope) * slope.shape[1], -1))

    def without_padding(self, matrix: Float[Array, "flat flat"]) -> Float[Array, "entry entry"]:
        """A matrix over the flattened traits, less the rows and columns of the padding."""
        entries = self.unpadded_entries(len(matrix) // math.prod(self.shape))
        return matrix[np.ix_(entries, entries)]


Layout = OneGuild | SeveralGuilds
