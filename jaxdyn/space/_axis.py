"""One axis of a grid, and the stencils along it. A face lies between two cells, or at a wall."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.fusion import stored
from .._jax.tracing import frozen

Cells = Float[Array, "*batch cell"]
Faces = Float[Array, "*batch face"]
Walls = tuple[Array | None, Array | None]


class Coefficient(NamedTuple):
    """A coefficient of diffusion. `landscape` is what it would be at a flat state, if it may depend on the state."""

    values: Array
    landscape: Array | None = None


class Inflow(NamedTuple):
    """Values held at the two walls, for those fields of a stack to which they `apply`."""

    walls: Walls
    apply: Bool[Array, "..."] | bool = True


class Axis(NamedTuple):
    """`dim` is the axis of a field, counted from the end, and `rank` is how many the grid has."""

    lower: float
    upper: float
    cells: int
    boundary: str
    dim: int
    rank: int
    habitat: Bool[np.ndarray, "*cell"] | None

    @property
    def spacing(self) -> float:
        """The width of a cell."""
        return (self.upper - self.lower) / self.cells

    @property
    def centres(self) -> Float[np.ndarray, " cell"]:
        """The positions of the cells."""
        return (self.lower + self.upper) / 2 + (np.arange(self.cells) - (self.cells - 1) / 2) * self.spacing

    def along(self, values: Any) -> Any:
        """A vector, shaped to run along this axis of a field."""
        return values.reshape(-1, *[1] * (-1 - self.dim))

    def cut(self, values: Any, start: int | None, stop: int | None) -> Any:
        """A slice along this axis."""
        return values[(..., slice(start, stop), *[slice(None)] * (-1 - self.dim))]

    def sides(self, faces: Any) -> tuple[Any, Any]:
        """The values at the lower and at the upper face of each cell."""
        return self.cut(faces, None, -1), self.cut(faces, 1, None)

    @property
    def passable(self) -> Bool[np.ndarray, "*face"]:
        """Which faces have habitat on both sides."""
        inside = self.along(np.ones(self.cells, bool)) if self.habitat is None else self.habitat
        ends = [self.cut(inside, *end) & (self.boundary == "periodic") for end in ((-1, None), (None, 1))]
        return np.logical_and(*self.sides(np.concatenate([ends[0], inside, ends[1]], self.dim)))

    def jumps(self, field: Cells) -> Faces:
        """The rise across each face. It is 0 across a wall, and across the edge of the habitat."""
        first, last = self.cut(field, None, 1), self.cut(field, -1, None)
        across = first - last if self.boundary == "periodic" else jnp.zeros_like(first)
        jumps = jnp.concatenate([across, jnp.diff(field, axis=self.dim), across], self.dim)
        jumps = jumps if self.habitat is None else jnp.where(self.passable, jumps, 0.0)
        return stored(jumps) if self.rank == 1 else jumps

    def rises(self, field: Cells) -> tuple[Cells, Cells]:
        """The jumps at the lower and at the upper face of each cell."""
        if self.rank == 1 or self.habitat is not None or self.boundary == "periodic":
            return self.sides(self.jumps(field))
        # In this form the reverse of a stencil fuses into one loop. It would slow a run on a periodic plane.
        wall, within = jnp.zeros_like(self.cut(field, None, 1)), jnp.diff(field, axis=self.dim)
        return jnp.concatenate([wall, within], self.dim), jnp.concatenate([within, wall], self.dim)

    def ratios(self, log_density: Cells) -> tuple[Cells, Cells]:
        """The density of the lower and of the upper neighbour, over the cell's own."""
        below, above = self.sides(stored(jnp.exp(self.jumps(log_density))))
        return 1 / below, above

    def weighted(self, below: Cells, above: Cells, coefficient: Coefficient | None) -> tuple[Cells, Cells]:
        """Terms of a cell's two faces, times their coefficients."""
        if coefficient is None:
            return below, above
        if coefficient.values.ndim == 0:
            return coefficient.values * below, coefficient.values * above
        lower, upper = self.sides(self._at_faces(coefficient))
        return lower * below, upper * above

    def _at_faces(self, coefficient: Coefficient) -> Faces:
        """The harmonic mean of what varies with the place, times the arithmetic mean of what varies with the state.

        The first keeps a flux right at a jump, and a barrier shut. The second lets a front enter cells in which the
        coefficient is 0 only because they are empty.
        """
        a, b = self._on_both_sides(coefficient.values)
        if coefficient.landscape is None:
            return 2 * a * (b / jnp.where(a + b == 0, 1.0, a + b))
        usable = jnp.where(jnp.isfinite(coefficient.landscape), jnp.abs(coefficient.landscape), 0.0)
        flat_a, flat_b = self._on_both_sides(usable)
        both_shut = flat_a + flat_b == 0
        flat_a, flat_b = jnp.where(both_shut, 1.0, flat_a), jnp.where(both_shut, 1.0, flat_b)
        return a * (flat_b / (flat_a + flat_b)) + b * (flat_a / (flat_a + flat_b))

    def absorbing(self, walls: Walls = (None, None)) -> tuple[Any, Any]:
        """Which cells have zero density at their lower face, and at their upper one. `walls` hold other values."""
        below, above = self.sides(~self.passable & (self.boundary == "absorbing"))
        inside = True if self.habitat is None else self.habitat
        at_end = self._at_ends()
        return tuple(
            edge & inside & ~(end & (held is not None))
            for edge, end, held in zip((below, above), at_end, walls, strict=True)
        )  # pyright: ignore[reportReturnType]

    def diffusion(self, n: Cells, coefficient: Coefficient | None, walls: Walls) -> Cells:
        """(D N_x)_x. A wall lies half a cell away."""
        below, above = self.weighted(*self.rises(n), coefficient)
        rate, own = above - below, 2.0 if coefficient is None else 2 * coefficient.values
        if self.boundary == "absorbing":
            rate -= own * np.add(*self.absorbing(walls), dtype=np.int8) * n
        for end, held in zip(self._at_ends(), walls, strict=True):
            if held is not None:
                through = own if coefficient is None else 2 * _at_held_wall(coefficient, n, held)
                rate += jnp.where(self._within_habitat(end), through * (held - n), 0.0)
        return rate / self.spacing**2

    def log_diffusion(self, u: Cells, coefficient: Coefficient | None) -> Cells:
        """(D N_x)_x / N, for u = ln N."""
        below, above = self.ratios(u)
        rate = below + above - 2 if coefficient is None else jnp.add(*self.weighted(below - 1, above - 1, coefficient))
        if self.boundary == "absorbing":
            rate -= (2.0 if coefficient is None else 2 * coefficient.values) * np.add(*self.absorbing(), dtype=np.int8)
        return rate / self.spacing**2

    def gene_flow(self, z: Cells, u: Cells, coefficient: Coefficient | None) -> Cells:
        """(D Z_x)_x + 2 D u_x Z_x. Those who are lost at a wall have the mean trait, and so do not change it."""
        from_below, from_above = self.ratios(u)
        below, above = self.weighted(*self.rises(z), coefficient)
        return (from_above * above - from_below * below) / self.spacing**2

    def advection(self, n: Cells, v: Cells, flux: Cells, inflows: Sequence[Inflow]) -> Cells:
        """-(v N)_x, given the `flux` through the upper face of each cell.

        The flow leaves through a wall that absorbs or holds a value, and brings in what is held.
        """
        if self.boundary != "periodic" or self.habitat is not None:
            flux = jnp.where(self.sides(self.passable)[1], flux, 0.0)
        rate = jnp.roll(flux, 1, self.dim) - flux
        for side, (is_open, end) in enumerate(zip(self.absorbing(), self._at_ends(), strict=True)):
            outwards, beyond = (2 * side - 1) * v, 0.0
            held = [(value, apply) for walls, apply in inflows if (value := walls[side]) is not None]
            for value, apply in held:
                here = self._within_habitat(end) & jnp.asarray(apply)
                is_open, beyond = is_open | here, jnp.where(here, value, beyond)
            if held or self.boundary == "absorbing":
                rate -= jnp.where(is_open, n * jax.nn.relu(outwards) - beyond * jax.nn.relu(-outwards), 0.0)
        return rate / self.spacing

    def flux(self, n: Cells, v: Cells, scheme: str) -> Cells:
        """What the flow carries through the upper face of each cell."""

        def next_of(field: Array) -> Array:
            return jnp.roll(field, -1, self.dim)

        if scheme == "centred":
            return (n * v + next_of(n * v)) / 2
        rise = _limited(*self.rises(n)) / 2 if scheme == "limited" else 0.0
        mean = (v + next_of(v)) / 2
        return mean * jnp.where(mean >= 0, n + rise, next_of(n - rise))

    def _within_habitat(self, cells: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        return cells if self.habitat is None else cells & self.habitat

    def _at_ends(self) -> list[Bool[np.ndarray, "..."]]:
        return [self.along(np.arange(self.cells) == end) for end in (0, self.cells - 1)]

    def _on_both_sides(self, field: Cells) -> tuple[Faces, Faces]:
        """The values below and above each face. Beyond a wall they are those of the far end."""
        return self.sides(jnp.concatenate([self.cut(field, -1, None), field, self.cut(field, None, 1)], self.dim))


def _at_held_wall(coefficient: Coefficient, n: Cells, held: Array) -> Array:
    """The coefficient between a wall and its cell: the cell's own, unless that would keep an empty cell empty."""
    if coefficient.landscape is None:
        return coefficient.values
    # The floor is at most half of a coefficient that the state does not change, and fades as the cell fills.
    lack = jax.nn.relu(held - n) / jnp.where(frozen(held - n) > 0, jnp.abs(held) + jnp.abs(n), 1.0)
    floor = coefficient.landscape * lack / 2
    return jnp.where(frozen(floor - coefficient.values) > 0, floor, coefficient.values)


def _limited(left: Array, right: Array) -> Array:
    """The mean of two differences, but at most twice either, and 0 at a peak or a trough."""
    least, most = jnp.minimum(jnp.maximum(left, right), 0.0), jnp.maximum(jnp.minimum(left, right), 0.0)
    return jnp.clip((left + right) / 2, 2 * least, 2 * most)
