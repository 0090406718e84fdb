"""A line of equal cells, movement along it, and summaries of a range."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..dynamics._space_hook import Moved, Space, announce
from ..numerics._banded import Banded
from ..numerics._kernel import stored
from ..numerics._options import whole_number
from ..numerics._status import mask
from ..numerics._tracing import as_floats, is_concrete
from . import _checks

Profile = Float[ArrayLike, "*batch cell"]

_BOUNDARIES = ("no_flux", "periodic")


class Grid(Space):
    """`cells` equal cells from `lower` to `upper`, with "no_flux" walls or "periodic" ends.

    A field is an array whose last axis runs over the cells. The movement operators are second order, conserve totals,
    and have a coefficient of 1: multiply by yours. With `log=True` a summary takes log densities.
    """

    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    boundary: str = eqx.field(static=True)

    def __init__(self, lower: float, upper: float, cells: int, *, boundary: str = "no_flux") -> None:
        if not is_concrete((lower, upper, cells)):
            raise ValueError("A grid is fixed when a run compiles, so its ends and cells cannot be traced.")
        ends = np.asarray(as_floats(lower, "lower")), np.asarray(as_floats(upper, "upper"))
        if ends[0].ndim or ends[1].ndim:
            raise ValueError("A grid has one dimension: lower and upper must be single numbers.")
        if not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(f"A grid needs finite ends with lower below upper, not {lower} and {upper}.")
        cells = whole_number(cells, "cells", 3)
        if boundary not in _BOUNDARIES:
            raise ValueError(f"boundary must be one of {_BOUNDARIES}, not {boundary!r}.")
        self.lower, self.upper, self.cells, self.boundary = float(lower), float(upper), cells, boundary

    def __repr__(self) -> str:
        boundary = "" if self.boundary == "no_flux" else f", boundary={self.boundary!r}"
        return f"Grid({self.lower:g}, {self.upper:g}, cells={self.cells}{boundary})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return (self.cells,)

    @property
    def spacing(self) -> float:
        """The width of a cell."""
        return (self.upper - self.lower) / self.cells

    @property
    def x(self) -> Float[Array, " cell"]:
        """The centres of the cells."""
        return as_floats(
            (self.lower + self.upper) / 2 + (np.arange(self.cells) - (self.cells - 1) / 2) * self.spacing, "x"
        )

    def diffusion(self, density: Profile) -> Float[Array, "*batch cell"]:
        """N_xx: the rate at which diffusion changes a density N."""
        n = self._field(density, "density")
        announce(self, Moved(n, log=False))
        left, right = self._differences(n)
        return (right - left) / self.spacing**2

    def advection(self, density: Profile, velocity: ArrayLike = 1.0) -> Float[Array, "*batch cell"]:
        """-(v N)_x: the rate at which a flow to the right changes a density N. `velocity` may be a field.

        Nothing crosses a wall. The flux is centred, so a profile that is steep for the grid gets ripples.
        """
        n, v = self._field(density, "density"), as_floats(velocity, "velocity")
        announce(self, Moved(n, log=False))
        flux = n * (self._field(v, "velocity") if v.ndim else v)
        ends = (flux[..., :1] + flux[..., -1:]) * (self.boundary == "periodic")
        return -jnp.diff(jnp.concatenate([ends, flux[..., :-1] + flux[..., 1:], ends], axis=-1)) / (2 * self.spacing)

    def log_diffusion(self, log_density: Profile) -> Float[Array, "*batch cell"]:
        """N_xx / N: the rate at which diffusion changes u = ln N. It is right however small N is."""
        u = self._field(log_density, "log_density")
        announce(self, Moved(u, log=True))
        left, right = self._ratios(u)
        return (left + right - 2) / self.spacing**2

    def gene_flow(self, trait: Profile, log_density: Profile) -> Float[Array, "*batch cell"]:
        """Z_xx + 2 (ln N)_x Z_x: the rate at which diffusing individuals change the mean trait Z."""
        from_left, from_right = self._ratios(self._field(log_density, "log_density"))
        left, right = self._differences(self._field(trait, "trait"))
        return (from_right * right - from_left * left) / self.spacing**2

    def total(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The integral of the density."""
        n = self._field(density, "density")
        return jnp.sum(jnp.exp(n) if log else n, axis=-1) * self.spacing

    def centre(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The mean position of an individual. Periodic ends are not joined for this."""
        return self._shares(density, log) @ self.x

    def width(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch"]:
        """The standard deviation of an individual's position. Periodic ends are not joined for this."""
        offset = self.x - self.centre(density, log=log)[..., None]
        return jnp.sqrt(jnp.sum(self._shares(density, log) * offset**2, axis=-1))

    def front(
        self, density: Profile, level: ArrayLike = 0.01, *, side: str = "right", log: bool = False
    ) -> Float[Array, "*batch"]:
        """The furthest position on `side` with density `level`, interpolated in log density.

        It is NaN if the density is nowhere so high, or is still so high in the last cell: then there is no front.
        """
        if side not in ("left", "right"):
            raise ValueError(f'side must be "left" or "right", not {side!r}.')
        level = as_floats(level, "level")
        if level.ndim or (is_concrete(level) and not float(level) > 0):
            raise ValueError("level must be one positive density, also with log=True.")
        values, x, outward = self._field(density, "density"), self.x, 1 if side == "right" else -1
        values, x = values[..., ::outward], x[::outward]
        cell = jnp.max(jnp.where(values >= (jnp.log(level) if log else level), jnp.arange(self.cells), -1), axis=-1)
        exists = (cell >= 0) & (cell < self.cells - 1)
        cell = jnp.where(exists, cell, 0)
        near = jnp.take_along_axis(values, jnp.clip(cell[..., None] + jnp.arange(-1, 3), 0, self.cells - 1), axis=-1)
        near = near if log else jnp.log(jnp.maximum(near, jnp.finfo(near.dtype).tiny))
        drop = near[..., 1] - near[..., 2]
        share = (near[..., 1] - jnp.log(level)) / drop
        # A straight line would make derivatives ripple as the front passes each cell. A corner gets no bend.
        before, after = (jnp.nan_to_num(jnp.diff(near, 2)[..., i] / drop) for i in (0, 1))
        bend = jnp.where((before * after > 0) & (jnp.abs(before + after) < 2), (before + after) / 2, 0.0)
        share += bend * share * (share - 1) / 2
        return mask(x[cell] + outward * self.spacing * share, exists)

    def speed(
        self,
        ts: Float[ArrayLike, " time"],
        density: Float[ArrayLike, "*batch time cell"],
        level: ArrayLike = 0.01,
        *,
        side: str = "right",
        log: bool = False,
    ) -> Float[Array, "*batch"]:
        """How fast the front moved outward over the second half of the run; negative if it retreated."""
        ts, values = as_floats(ts, "ts"), self._field(density, "density")
        if ts.ndim != 1 or len(ts) < 2 or values.shape[-2:-1] != ts.shape:
            raise ValueError(
                f"Expected 2 or more times and a profile for each, not shapes {ts.shape} and {values.shape}."
            )
        middle = jnp.argmin(jnp.abs(ts[:-1] - (ts[0] + ts[-1]) / 2))
        early, late = (self.front(values[..., i, :], level, side=side, log=log) for i in (middle, -1))
        return (1 if side == "right" else -1) * (late - early) / (ts[-1] - ts[middle])

    def _field(self, value: Any, name: str) -> Float[Array, "*batch cell"]:
        field = as_floats(value, name)
        if field.shape[-1:] != self.shape:
            raise ValueError(
                f"{name} must have the grid's {self.cells} cells on its last axis, not shape {field.shape}."
            )
        return field

    def _start(self, value: Any, name: str) -> Float[Array, " cell"]:
        """A field of a starting state. One number stands for a flat field."""
        field = as_floats(value, name)
        if field.shape not in ((), self.shape):
            raise ValueError(
                f"{name} must be one number or one for each of {self.cells} cells, not shape {field.shape}."
            )
        if is_concrete(field) and not np.all(np.isfinite(field)):
            hint = " Write the logarithm out, as in -grid.x**2 / 2: a profile underflows." if "log" in name else ""
            raise ValueError(f"{name} must be finite.{hint}")
        return jnp.broadcast_to(field, self.shape)

    def _shares(self, density: Profile, log: bool) -> Float[Array, "*batch cell"]:
        n = self._field(density, "density")
        n = jnp.exp(n - jnp.max(n, axis=-1, keepdims=True)) if log else n
        return n / jnp.sum(n, axis=-1, keepdims=True)

    def _jumps(self, field: Array) -> Float[Array, "*batch edge"]:
        """The rise across each edge of a cell, from left to right. It is 0 across a wall."""
        across = field[..., :1] - field[..., -1:] if self.boundary == "periodic" else jnp.zeros_like(field[..., :1])
        return stored(jnp.concatenate([across, jnp.diff(field), across], axis=-1))

    def _differences(self, field: Array) -> tuple[Array, Array]:
        jumps = self._jumps(field)
        return jumps[..., :-1], jumps[..., 1:]

    def _ratios(self, log_density: Array) -> tuple[Array, Array]:
        """The density of the left and of the right neighbour, over the cell's own."""
        ratios = stored(jnp.exp(self._jumps(log_density)))
        return 1 / ratios[..., :-1], ratios[..., 1:]

    def _structure(self) -> Banded:
        return Banded(self.cells, self.boundary == "periodic")

    def _concerns(self) -> tuple[str, ...]:
        return _checks.CONCERNS

    def _inspect(self, first: Moved, now: Moved, progress: Float[Array, ""]) -> Bool[Array, " concern"]:
        near_wall = _checks.nears_wall(first, now) & (self.boundary != "periodic")
        return jnp.stack([near_wall, _checks.is_coarse(now, progress)])
