"""Where the cells of a grid lie, and the checks of what is given to it."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.options import whole_number
from .._jax.tracing import as_floats, is_concrete
from ._axis import Axis, Walls

_BOUNDARIES = ("no_flux", "periodic", "absorbing")
_MOST_CELLS = 2**28


class AbstractGeometry(eqx.Module):
    """Each field is a single value on a line, and a pair on a plane."""

    lower: Any = eqx.field(static=True)
    upper: Any = eqx.field(static=True)
    cells: Any = eqx.field(static=True)
    boundary: Any = eqx.field(static=True)
    _bits: bytes | None = eqx.field(static=True)  # the habitat, with a bit for each cell

    def _lay_out(self, lower: Any, upper: Any, cells: Any, boundary: Any) -> None:
        if not is_concrete((lower, upper, cells)):
            raise ValueError("A grid is fixed when a run compiles, so its ends and cells cannot be traced.")
        low, high = np.asarray(as_floats(lower, "lower")), np.asarray(as_floats(upper, "upper"))
        if low.shape != high.shape or low.shape not in ((), (2,)):
            raise ValueError("A grid has one dimension or two: lower and upper must be single numbers, or both pairs.")
        if not np.all((-math.inf < low) & (low < high) & (high < math.inf)):
            raise ValueError(f"A grid needs finite ends with lower below upper, not {lower} and {upper}.")
        if np.shape(cells) != low.shape:
            wanted = "a pair on a plane, and a single number in one dimension"
            raise ValueError(f"cells must be {wanted}, not {cells!r}.")
        counts = tuple(whole_number(count, "cells", 3) for count in (cells if low.ndim else [cells]))
        if math.prod(counts) > _MOST_CELLS:
            raise ValueError(f"A grid may have at most {_MOST_CELLS} cells, not {math.prod(counts)}.")
        kinds = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary,) * len(counts)
        if len(kinds) != len(counts) or not all(isinstance(kind, str) and kind in _BOUNDARIES for kind in kinds):
            raise ValueError(f"boundary must be one of {_BOUNDARIES}, or one of them for each axis, not {boundary!r}.")
        self.lower, self.upper = (tuple(np.array(x, float).tolist()) if low.ndim else float(x) for x in (lower, upper))
        self.cells, self.boundary = counts if low.ndim else counts[0], kinds if len(set(kinds)) > 1 else kinds[0]

    def _packed(self, habitat: Any) -> bytes:
        """A user's mask, in a form that can be hashed."""
        if callable(habitat):
            with jax.ensure_compile_time_eval():
                habitat = habitat(*(self.x, self.y) if len(self.shape) == 2 else (self.x,))
        if not is_concrete(habitat):
            raise ValueError("The habitat is fixed when a run compiles, so it cannot be traced; build it with NumPy.")
        mask = np.asarray(habitat)
        if mask.dtype != bool or not self._fits(mask.shape) or mask.ndim != len(self.shape):
            raise ValueError(f"habitat must be Boolean, of shape {self.shape}; not {mask.dtype}, of {mask.shape}.")
        if not mask.any():
            raise ValueError("The habitat has no cell.")
        return np.packbits(np.broadcast_to(mask, self.shape)).tobytes()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return self.cells if isinstance(self.cells, tuple) else (self.cells,)

    @property
    def spacing(self) -> Any:
        """The width of a cell; on a plane, a pair."""
        widths = [axis.spacing for axis in self._axes]
        return tuple(widths) if len(widths) > 1 else widths[0]

    @property
    def x(self) -> Float[Array, "..."]:
        """The centres of the cells. On a plane they are a column, which broadcasts to a field."""
        return as_floats(self._axes[0].along(self._axes[0].centres), "x")

    @property
    def y(self) -> Float[Array, "1 cell"]:
        """The centres of the cells along the last axis of a plane, as a row. A line has none."""
        if len(self.shape) == 1:
            raise AttributeError("A grid in one dimension has x, and no y.")
        return as_floats(self._axes[1].centres[None], "y")

    @property
    def habitat(self) -> Bool[np.ndarray, "*cell"] | None:
        """Which cells belong to the habitat, or None if the grid was given no mask."""
        if self._bits is None:
            return None
        return np.unpackbits(np.frombuffer(self._bits, np.uint8), count=self._size).reshape(self.shape).astype(bool)

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    @property
    def _axes(self) -> list[Axis]:
        rank, habitat = len(self.shape), self.habitat
        parts = (
            x if isinstance(x, tuple) else (x,) * rank for x in (self.lower, self.upper, self.cells, self.boundary)
        )
        return [Axis._make((*each, i - rank, rank, habitat)) for i, each in enumerate(zip(*parts, strict=True))]

    def _holds(self, shape: tuple[int, ...]) -> bool:
        """Whether this is the shape of a field, or of a stack of them."""
        return shape[-len(self.shape) :] == self.shape

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether this shape broadcasts to a field, with no doubt about which axis is which."""
        if len(self.shape) == 1 or len(shape) < 2:
            return self._holds(shape)
        return all(given in (1, wanted) for given, wanted in zip(shape[-2:], self.shape, strict=True))

    def _field(self, value: Any, name: str) -> Float[Array, "*batch cell"]:
        field = as_floats(value, name)
        if not self._holds(field.shape):
            where = "axis" if len(self.shape) == 1 else "two axes"
            hint = "; jnp.broadcast_to(..., grid.shape) fills it out" if self._fits(field.shape) else ""
            raise ValueError(
                f"{name} must have the grid's {self.cells} cells on its last {where}, not shape {field.shape}{hint}."
            )
        return field

    def _varying(self, value: Any, name: str) -> Float[Array, "..."]:
        """One number, or a field."""
        field = as_floats(value, name)
        if self._fits(field.shape):
            return jnp.broadcast_to(field, field.shape[: -len(self.shape)] + self.shape)
        return self._field(field, name) if field.ndim else field

    def _start(self, value: Any, name: str) -> Float[Array, "*cell"]:
        """A field of a starting state. One number stands for a flat field."""
        field = as_floats(value, name)
        if field.ndim and not (field.ndim == len(self.shape) and self._fits(field.shape)):
            raise ValueError(
                f"{name} must be one number or one for each of {self.cells} cells, not shape {field.shape}."
            )
        if is_concrete(field) and not np.all(np.isfinite(field)):
            hint = " Write the logarithm out, as in -grid.x**2 / 2: a profile underflows." if "log" in name else ""
            raise ValueError(f"{name} must be finite.{hint}")
        return jnp.broadcast_to(field, self.shape)

    def _walls(self, walls: Any) -> list[Walls]:
        """The values held at the two walls of each axis, shaped to broadcast to a field."""
        axes = self._axes

        def pair(given: Any) -> Any:
            if not isinstance(given, tuple | list) and np.ndim(given) == 0:
                return given, given
            if len(given) != 2:
                form = "(left, right)" if len(axes) == 1 else "((left, right), (bottom, top))"
                raise ValueError(f"walls must be one number, or {form} with None for a wall that holds no value.")
            return given

        def held(axis: Axis, given: Any) -> Array | None:
            if given is None:
                return None
            if axis.boundary == "periodic":
                raise ValueError("A periodic axis has no walls at which to hold a value; give None for it.")
            value, face = as_floats(given, "A value in walls"), list(self.shape)
            face[axis.dim] = 1
            if value.ndim and value.shape not in ((math.prod(face),), tuple(face)):
                raise ValueError(f"A wall holds one number, or one for each cell along it; not shape {value.shape}.")
            return value.reshape(face) if value.ndim else value

        each = zip(axes, map(pair, pair(walls) if len(axes) == 2 else [walls]), strict=True)
        return [(held(axis, low), held(axis, high)) for axis, (low, high) in each]
