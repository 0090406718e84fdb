"""Signs that a grid is too short or too coarse for a profile."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._warning import JaxdynWarning
from ._axis import Axis
from ._tracking import Tracked

CONCERNS = (
    "A front came near a wall, which distorts the range from then on; lengthen the grid.",
    "The grid is too coarse: a density more than doubles from one cell to the next; use more cells.",
    'Ripples took a density below zero, as it is too steep for centred advection; use scheme="limited", or more cells.',
)

RIPPLES = 2  # the place of that concern


_EDGE = 0.01  # a range ends at this fraction of its peak density
_DIP = 1e-4  # of its peak, below zero, at which a flow turns to the limited scheme: ten times the default tolerance
_MARGIN = 0.05  # the fraction of the grid that counts as near a wall
_SETTLING = 0.02  # the fraction of a run in which a sharp start may smooth out


class GridWarning(JaxdynWarning):
    """A run finished, but its grid was too short or too coarse for it."""


def concerns(first: Tracked, now: Tracked, progress: Float[Array, ""]) -> Bool[Array, " concern"]:
    """Which of `CONCERNS` hold for a density, given how it began and the fraction of the run that is done."""
    grid, axes = now.grid, now.grid._axes
    before, values = (grid._inside(each.values, each.log) for each in (first, now))
    began, occupied = (_occupied(each, now.log, grid._indices) for each in (before, values))
    signed, was_signed = (jnp.min(n, grid._indices) < -_EDGE * jnp.max(n, grid._indices) for n in (values, before))

    rippled = signed
    if now.may_limit:  # the peak of a density that has washed out is itself an error of the solver
        peak = jnp.maximum(jnp.max(values, grid._indices), _EDGE * jnp.max(before, grid._indices))
        rippled = jnp.min(values, grid._indices) < -_DIP * peak + jnp.minimum(jnp.min(before, grid._indices), 0.0)

    near_wall = coarse = jnp.array(False)
    for axis in axes:
        if axis.boundary == "no_flux" and axis.habitat is None and not now.held:  # any other edge is meant to be met
            near_wall |= _nears_wall(axis, began, occupied)
        steep = _is_steep(axis, values, occupied, now.log) & np.logical_and(*axis.sides(_judged(axes, now.held)))
        coarse |= jnp.any(jnp.any(steep, grid._indices) & (now.log | ~signed))  # a field with both signs is no density
    return jnp.stack([near_wall, coarse & (progress > _SETTLING), jnp.any(rippled & ~was_signed) & now.may_ripple])


def _occupied(values: Float[Array, "... cell"], log: bool, indices: tuple[int, ...]) -> Bool[Array, "... cell"]:
    peak = jnp.max(values, axis=indices, keepdims=True)
    return values > (peak + math.log(_EDGE) if log else peak * _EDGE)


def _nears_wall(axis: Axis, began: Bool[Array, "... cell"], occupied: Bool[Array, "... cell"]) -> Bool[Array, ""]:
    """Whether a range reaches into the margin of a wall that it did not touch at the start."""

    def within(cells: Array, start: int | None = None, stop: int | None = None) -> Array:
        return jnp.any(axis.cut(cells, start, stop), axis=tuple(range(-axis.rank, 0)))

    margin = math.ceil(_MARGIN * axis.cells)
    lower = within(occupied, None, margin) & ~within(began, None, 1)
    upper = within(occupied, -margin) & ~within(began, -1)
    return jnp.any(within(began) & (lower | upper))


def _is_steep(axis: Axis, values: Array, occupied: Bool[Array, "... cell"], log: bool) -> Bool[Array, "... face"]:
    """Where the density doubles between neighbours, within the range."""
    high, low = jnp.maximum(*axis.sides(values)), jnp.minimum(*axis.sides(values))
    return (high > low + math.log(2) if log else high > 2 * low) & jnp.logical_or(*axis.sides(occupied))


def _judged(axes: list[Axis], held: bool) -> Bool[np.ndarray, "*cell"]:
    """The habitat, less two cells beside each edge that may hold a density at zero: it is steep there on any grid."""
    judged = np.ones([axis.cells for axis in axes], bool) if axes[0].habitat is None else axes[0].habitat
    for axis in 2 * [axis for axis in axes if held or axis.boundary == "absorbing"]:
        judged = np.logical_and(*axis.sides(axis._replace(habitat=judged).passable))
    return judged
