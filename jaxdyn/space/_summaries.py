"""Summaries of a range. Cells outside the habitat do not count."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.status import mask
from .._jax.tracing import as_floats, is_concrete
from ._axis import Axis
from ._geometry import AbstractGeometry

Profile = Float[ArrayLike, "*batch cell"]

_SIDES = ("left", "right", "bottom", "top")
_EVEN_ROUND_A_RING = 1e-3  # a circular mean this short says nothing of where the population is


class AbstractSummaries(AbstractGeometry):
    """The part of a `Grid` that measures fields."""

    def total(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The integral of the density.

        Args:
            density: A field, or a stack of them.
            log: Whether the field is the logarithm of the density.

        Returns:
            One number for each field.
        """
        n = self._inside(density, log)
        return jnp.sum(jnp.exp(n) if log else n, axis=self._indices) * math.prod(np.ravel(self.spacing).tolist())

    def centre(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The mean position of an individual. A ring is cut opposite the population for this.

        Args:
            density: A field, or a stack of them.
            log: Whether the field is the logarithm of the density.

        Returns:
            One number for each field. On a plane there is a last axis, for x and y.
        """
        means = [jnp.sum(shares * x, axis=-1) for shares, x in self._marginals(density, log)]
        return _joined([_wrapped(axis, mean) for axis, mean in zip(self._axes, means, strict=True)])

    def width(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The standard deviation of an individual's position, about its `centre`.

        Args:
            density: A field, or a stack of them.
            log: Whether the field is the logarithm of the density.

        Returns:
            One number for each field. On a plane there is a last axis, for x and y.
        """
        each = [(shares, x - jnp.sum(shares * x, -1, keepdims=True)) for shares, x in self._marginals(density, log)]
        return jnp.sqrt(_joined([jnp.sum(shares * offsets**2, axis=-1) for shares, offsets in each]))

    def front(
        self, density: Profile, level: ArrayLike = 0.01, *, side: str = "right", log: bool = False
    ) -> Float[Array, "*batch"]:
        """The furthest position on `side` with density `level`, interpolated in log density.

        Args:
            density: A field, or a stack of them.
            level: The density that marks the front; never a logarithm.
            side: "left" or "right"; on a plane also "bottom" or "top".
            log: Whether the field is the logarithm of the density.

        Returns:
            A position for each field. It is NaN if the density is nowhere so high, or still so high in the last cell.

        Raises:
            ValueError: If `level` is not one positive number, or there is no such side.
        """
        if side not in (sides := _SIDES[: 2 * len(self.shape)]):
            raise ValueError(f"side must be one of {sides}, not {side!r}.")
        level = as_floats(level, "level")
        if level.ndim or (is_concrete(level) and not float(level) > 0):
            raise ValueError("level must be one positive density, also with log=True.")
        values, axis, outward = self._inside(density, log), self._axes[sides.index(side) // 2], _outward(side)
        if axis.rank == 2:
            values = jnp.max(values, axis=-3 - axis.dim)
        values, x = values[..., ::outward], as_floats(axis.centres, "x")[::outward]
        cell = jnp.max(jnp.where(values >= (jnp.log(level) if log else level), jnp.arange(axis.cells), -1), axis=-1)
        exists = (cell >= 0) & (cell < axis.cells - 1)
        cell = jnp.where(exists, cell, 0)
        near = jnp.take_along_axis(values, jnp.clip(cell[..., None] + jnp.arange(-1, 3), 0, axis.cells - 1), axis=-1)
        near = near if log else jnp.log(jnp.maximum(near, jnp.finfo(near.dtype).tiny))
        drop = near[..., 1] - near[..., 2]
        share = (near[..., 1] - jnp.log(level)) / drop
        # A straight line would make derivatives ripple as the front passes each cell. A corner gets no bend.
        before, after = (jnp.nan_to_num(jnp.diff(near, 2)[..., i] / drop) for i in (0, 1))
        bend = jnp.where((before * after > 0) & (jnp.abs(before + after) < 2), (before + after) / 2, 0.0)
        share += bend * share * (share - 1) / 2
        return mask(x[cell] + outward * axis.spacing * share, exists)

    def speed(
        self,
        ts: Float[ArrayLike, " time"],
        density: Float[ArrayLike, "*batch time cell"],
        level: ArrayLike = 0.01,
        *,
        side: str = "right",
        log: bool = False,
    ) -> Float[Array, "*batch"]:
        """How fast the front moved outward over the second half of the run.

        Args:
            ts: The times of the run.
            density: A field for each time.
            level: The density that marks the front; never a logarithm.
            side: "left" or "right"; on a plane also "bottom" or "top".
            log: Whether the fields are logarithms of the density.

        Returns:
            The speed, which is negative if the front retreated, and NaN where `front` is.

        Raises:
            ValueError: If there are fewer than two times, or not a field for each.
        """
        ts, values = as_floats(ts, "ts"), self._field(density, "density")
        if ts.ndim != 1 or len(ts) < 2 or values.shape[: -len(self.shape)][-1:] != ts.shape:
            raise ValueError(
                f"Expected 2 or more times and a profile for each, not shapes {ts.shape} and {values.shape}."
            )
        middle = jnp.argmin(jnp.abs(ts[:-1] - (ts[0] + ts[-1]) / 2))
        cells = [slice(None)] * len(self.shape)
        early, late = (self.front(values[(..., i, *cells)], level, side=side, log=log) for i in (middle, -1))
        return _outward(side) * (late - early) / (ts[-1] - ts[middle])

    @property
    def _indices(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def _inside(self, density: Profile, log: bool) -> Float[Array, "*batch cell"]:
        n, habitat = self._field(density, "density"), self.habitat
        return n if habitat is None else jnp.where(habitat, n, -(jnp.finfo(n.dtype).max ** 0.5) if log else 0.0)

    def _marginals(self, density: Profile, log: bool) -> list[tuple[Array, Array]]:
        """For each axis, the fraction of the population at each position, and those positions."""
        n = self._inside(density, log)
        n = jnp.exp(n - jnp.max(n, axis=self._indices, keepdims=True)) if log else n
        n = n / jnp.sum(n, axis=self._indices, keepdims=True)
        each = [n if axis.rank == 1 else jnp.sum(n, axis=-3 - axis.dim) for axis in self._axes]
        return [(shares, _positions(axis, shares)) for axis, shares in zip(self._axes, each, strict=True)]


def _positions(axis: Axis, shares: Float[Array, "*batch cell"]) -> Float[Array, "*#batch cell"]:
    """Those of the cells. On a ring each is the copy nearest to the circular mean, so that no range is cut in two."""
    x, length = as_floats(axis.centres, "x"), axis.upper - axis.lower
    if axis.boundary != "periodic":
        return x
    middle, shares = (axis.lower + axis.upper) / 2, jax.lax.stop_gradient(shares)
    angles = 2 * jnp.pi * (x - middle) / length
    sine, cosine = (jnp.sum(shares * wave(angles), axis=-1, keepdims=True) for wave in (jnp.sin, jnp.cos))
    mean = middle + length / (2 * jnp.pi) * jnp.arctan2(sine, cosine)
    return x - length * jnp.round((x - mean) / length) * (jnp.hypot(sine, cosine) > _EVEN_ROUND_A_RING)


def _wrapped(axis: Axis, x: Array) -> Array:
    length = axis.upper - axis.lower
    return x - length * jnp.floor((x - axis.lower) / length) if axis.boundary == "periodic" else x


def _outward(side: str) -> int:
    return 1 if side in ("right", "top") else -1


def _joined(each_axis: list[Array]) -> Array:
    return jnp.stack(each_axis, axis=-1) if len(each_axis) > 1 else each_axis[0]
