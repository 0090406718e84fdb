"""Signs that a grid is too short or too coarse for a profile."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..dynamics._space_hook import Moved

CONCERNS = (
    "A front came near a wall, which distorts the range from then on; lengthen the grid.",
    "The grid is too coarse: a density more than doubles from one cell to the next; use more cells.",
)

_EDGE = 0.01  # a range ends at this share of its peak density
_MARGIN = 0.05  # the share of the grid that counts as near a wall
_SETTLING = 0.02  # the share of a run in which a sharp start may smooth out


def _occupied(moved: Moved) -> Bool[Array, "... cell"]:
    peak = jnp.max(moved.values, axis=-1, keepdims=True)
    return moved.values > (peak + math.log(_EDGE) if moved.log else peak * _EDGE)


def nears_wall(first: Moved, now: Moved) -> Bool[Array, ""]:
    """Whether a range reaches into the margin of a wall that it did not touch at the start."""
    began, occupied = _occupied(first), _occupied(now)
    margin = math.ceil(_MARGIN * occupied.shape[-1])
    left, right = jnp.any(occupied[..., :margin], axis=-1), jnp.any(occupied[..., -margin:], axis=-1)
    return jnp.any(jnp.any(began, axis=-1) & ((left & ~began[..., 0]) | (right & ~began[..., -1])))


def is_coarse(now: Moved, progress: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the density doubles between neighbours anywhere in the range. A field with both signs is no density."""
    values, occupied = now.values, _occupied(now)
    high, low = jnp.maximum(values[..., 1:], values[..., :-1]), jnp.minimum(values[..., 1:], values[..., :-1])
    if now.log:
        steep = high > low + math.log(2)
    else:
        signed = jnp.min(values, axis=-1, keepdims=True) < -_EDGE * jnp.max(values, axis=-1, keepdims=True)
        steep = (high > 2 * low) & ~signed
    return jnp.any(steep & (occupied[..., 1:] | occupied[..., :-1])) & (progress > _SETTLING)
