"""The distances at which a kernel jumps, as a top hat does, and the part of each cell that lies within one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.jaxprs import compared_differences, operations_in
from .._jax.tracing import tolerance

_COMPARISONS = ("lt", "le", "gt", "ge")
_NEWTON_STEPS = 4  # from a bracket of half a cell, on a function that is nearly always r or r² less a constant


class Edge(NamedTuple):
    """The kernel falls by `drop` at `radius`. Both have derivatives. A drop of 0 stands for no edge."""

    radius: Float[Array, ""]
    drop: Float[Array, ""]


def edges_of(kernel: Callable[[Array], Array], distances: Float[np.ndarray, " sample"]) -> list[Edge]:
    """The first and the last place among these increasing `distances` at which each comparison in the kernel turns."""
    try:
        traced = jax.make_jaxpr(kernel)(jnp.ones(1))
    except jax.errors.JAXTypeError:  # a kernel written with NumPy, which has no derivatives either
        return []

    def margins(r: Array) -> list[Array]:
        return [each[0] for each in compared_differences(traced, [r[None]]) if each.shape == (1,)]

    if not operations_in(traced.jaxpr).intersection(_COMPARISONS):
        return []
    edges: list[Edge] = []
    for index, sampled in enumerate(jax.vmap(margins)(jnp.asarray(distances))):
        turns = (sampled[:-1] > 0) != (sampled[1:] > 0)
        for at in (jnp.argmax(turns), jnp.argmax(turns * jnp.arange(len(turns)))):
            low, high = jnp.asarray(distances)[at], jnp.asarray(distances)[at + 1]
            radius = _root(lambda r, index=index: margins(r)[index], low, high)
            inside, outside = kernel(radius * (1 + tolerance(1e-9) * jnp.array([-1.0, 1.0])))
            is_new = jnp.all(jnp.array([True, *(_differ(radius, edge) for edge in edges)]))
            is_edge = turns[at] & is_new & jnp.isfinite(inside - outside)
            edges.append(Edge(radius, jnp.where(is_edge, inside - outside, 0.0)))
    return edges


def size_within(radius: Float[Array, ""], spacings: Sequence[float], counts: Sequence[int]) -> Float[Array, "*offset"]:
    """The length or area within `radius` of 0, of each cell at `counts` offsets from 0 up along each axis."""
    faces = [(np.arange(count + 1) - 0.5) * h for count, h in zip(counts, spacings, strict=True)]
    if len(faces) == 1:
        return jnp.diff(jnp.clip(faces[0], -radius, radius))
    x, y = faces[0][:, None], faces[1]
    areas = jnp.diff(jnp.diff(np.sign(x) * np.sign(y) * _corner_area(radius, abs(x), abs(y)), axis=0), axis=1)
    nearest = np.hypot(np.maximum(x[:-1], 0), np.maximum(y[:-1], 0))
    return jnp.where(nearest < radius, areas, 0.0)  # beyond it the differences leave rounding errors


def _corner_area(radius: Array, x: Any, y: Any) -> Array:
    """The area that a disc about 0 shares with the rectangle from 0 to (x, y): two triangles and a sector."""

    def cut(side: Any) -> tuple[Array, Array]:
        """Where the circle crosses a side of the rectangle, or else meets the axis."""
        crosses = side < radius
        across = jnp.sqrt(jnp.where(crosses, radius**2 - side**2, 1.0))
        return jnp.where(crosses, side, radius), jnp.where(crosses, across, 0.0)

    (right, height), (top, width) = cut(x), cut(y)
    sector = radius**2 * (jnp.arctan2(right, height) - jnp.arctan2(width, top))
    return jnp.where(x**2 + y**2 <= radius**2, x * y, (right * height + top * width + sector) / 2)


def _differ(radius: Array, edge: Edge) -> Array:
    return (edge.drop == 0) | (jnp.abs(radius - edge.radius) > tolerance(1e-9) * radius)


def _root(margin: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Newton's method in a bracket. It converges so fast that its own derivative is that of the root."""
    radius, reach = (low + high) / 2, high - low
    for _ in range(_NEWTON_STEPS):
        value, slope = jax.jvp(margin, (radius,), (jnp.ones_like(radius),))
        usable = jnp.isfinite(value) & jnp.isfinite(slope) & (slope != 0)
        step = jnp.where(usable, value, 0.0) / jnp.where(usable, slope, 1.0)
        radius = jnp.clip(radius - step, low / 2, high + reach)  # wider, as the root may lie on an end
    return radius
