"""The fraction of a kernel that falls in each cell, for a kernel that is a function of distance."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.tracing import as_floats
from ._edges import edges_of, size_within

Kernel = Callable[[Array], ArrayLike]
Weights = Float[Array, "*offset"]
Rule = tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]  # nodes and their weights

_NEAR = 9  # cells along each axis of a plane in which a kernel is integrated finely
_HALVINGS = 40  # of the central cell, towards a peak or a singularity at distance 0
_DOUBLINGS = 20  # of the distance beyond the last cell, over which a tail is integrated
_RESOLVED, _UNRESOLVED = 1e-3, 1e-2  # errors of sampling, between which integrals take over


class CellWeights(NamedTuple):
    """A kernel's `weights`, whether it is `integrable` at 0, and its `mass` with that beyond the cells."""

    weights: Weights
    integrable: Bool[Array, ""]
    mass: Callable[[], Float[Array, ""]]


def cell_weights(kernel: Kernel, spacings: Sequence[float], counts: Sequence[int]) -> CellWeights:
    """The weights of the cells at `counts` offsets from 0 up along each axis.

    For a smooth kernel that the grid resolves, its values at the cells' centres are exact to many digits, which
    integrals over cells are not. So those values are used as long as they give the kernel's true mass and variance.
    """
    edges = edges_of(functools.partial(_values, kernel), _search_distances(spacings, counts))

    def continuous(r: Array) -> Array:
        return _values(kernel, r) - sum(jnp.where(r < radius, drop, 0.0) for radius, drop in edges)

    # No rule of quadrature has a derivative in the place of a jump, so each is integrated exactly.
    integrals, squares, innermost = _integrals(continuous, spacings, counts)
    discs = [drop * size_within(radius, spacings, counts) for radius, drop in edges]
    integrals = sum(discs, integrals)
    squared = _squared_distances([np.arange(count) * h for count, h in zip(counts, spacings, strict=True)])
    nearly_zero = min(spacings) * 2.0**-_HALVINGS
    samples = _values(kernel, jnp.maximum(jnp.sqrt(squared), nearly_zero)) * math.prod(spacings)

    copies = functools.reduce(np.multiply.outer, [np.where(np.arange(count), 2.0, 1.0) for count in counts])

    def error(sampled: Weights, true: Weights) -> Array:
        size = jnp.sum(copies * jnp.abs(true))
        return jnp.abs(jnp.sum(copies * (sampled - true))) / jnp.where(size > 0, size, 1.0)

    # The change of method is gradual, so that a fit of the kernel's width meets no jump.
    missed = error(samples, integrals) + error(samples * squared, sum((disc * squared for disc in discs), squares))
    missed = sum((error(integrals + disc, integrals) for disc in discs), missed)  # samples never follow an edge
    step = jnp.clip((missed - _RESOLVED) / (_UNRESOLVED - _RESOLVED), 0.0, 1.0)
    blend = step**2 * (3 - 2 * step)
    weights = (1 - blend) * samples + blend * _sharpened(integrals)

    def mass() -> Array:
        balls = sum(drop * (2 * radius if len(counts) == 1 else np.pi * radius**2) for radius, drop in edges)
        tail, converges = _tail(continuous, (np.array(counts) - 0.5) * spacings)
        return jnp.sum(copies * weights) + jnp.where(converges, tail + balls - jnp.sum(copies * sum(discs)), 0.0)

    # Each halving of 1/r on a line, or of 1/r² on a plane, holds the same mass.
    return CellWeights(weights, ~(jnp.abs(innermost) > 0.5 / _HALVINGS * jnp.abs(integrals.ravel()[0])), mass)


def _values(kernel: Kernel, distances: ArrayLike) -> Array:
    values = as_floats(kernel(as_floats(distances, "distance")), "What the kernel returns")
    if values.shape != jnp.shape(distances):
        raise ValueError(f"The kernel must return a value for each distance, not shape {values.shape}.")
    return values


def _search_distances(spacings: Sequence[float], counts: Sequence[int]) -> Float[np.ndarray, " sample"]:
    """Where to look for edges: at every half of a cell, and in even ratios within the first and beyond the last."""
    half, farthest = min(spacings) / 2, np.linalg.norm(np.multiply(spacings, counts))
    ratios = 2.0 ** np.arange(0, _DOUBLINGS, 0.25)
    return np.concatenate(
        [half * ratios / 2**_DOUBLINGS, np.arange(half, farthest - half / 2, half), farthest * ratios]
    )


def _squared_distances(coordinates: Sequence[np.ndarray]) -> Array:
    return functools.reduce(lambda a, b: a[:, None] + b, [jnp.asarray(x) ** 2 for x in coordinates])


def _gauss(edges: Float[np.ndarray, " edge"], order: int) -> Rule:
    """The Gauss-Legendre rule on each interval between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _integrals(kernel: Kernel, spacings: Sequence[float], counts: Sequence[int]) -> tuple[Weights, Weights, Array]:
    """The integrals of k and of r² k over each cell, and that of k over the innermost halving of the central one."""

    def over_cells(counts: Sequence[int], order: int) -> Array:
        rules = [_gauss((np.arange(count + 1) - 0.5) * h, order) for count, h in zip(counts, spacings, strict=True)]
        squared = _squared_distances([nodes for nodes, _ in rules])
        areas = functools.reduce(lambda a, b: a[:, None] * b, [jnp.asarray(weights) for _, weights in rules])
        terms = _values(kernel, jnp.sqrt(squared)) * areas
        by_cell = jnp.stack([terms, terms * squared]).reshape(2, *(n for count in counts for n in (count, order)))
        return jnp.sum(by_cell, axis=tuple(range(2, by_cell.ndim, 2)))

    if len(counts) == 1:
        found = over_cells(counts, 8)
    else:
        near = [min(count, _NEAR) for count in counts]
        found = over_cells(counts, 2).at[:, : near[0], : near[1]].set(over_cells(near, 6))
    radii, areas = _central_rule(spacings)
    terms = _values(kernel, radii) * areas
    found = found.at[(slice(None), *[0] * len(counts))].set(jnp.stack([jnp.sum(terms), jnp.sum(terms * radii**2)]))
    return found[0], found[1], jnp.sum(terms[:4])


def _central_rule(spacings: Sequence[float]) -> Rule:
    """Distances within the central cell, the smallest first, and the length or area that each stands for."""
    halves = np.sort(spacings) / 2
    radii, widths = _gauss(halves[0] * 2.0 ** np.arange(-_HALVINGS, 1), 4)
    if len(spacings) == 1:
        return radii, 2 * widths
    # Beyond the inscribed circle only arcs lie within the cell.
    edges = np.unique([*np.geomspace(halves[0], halves[1], 5), *np.linspace(halves[1], np.hypot(*halves), 5)])
    outer, outer_widths = _gauss(edges, 6)
    arcs = outer * (2 * np.pi - 4 * np.sum(np.arccos(np.minimum(halves[:, None] / outer, 1)), axis=0)) * outer_widths
    arcs *= (4 * np.prod(halves) - np.pi * halves[0] ** 2) / arcs.sum()
    return np.append(radii, outer), np.append(2 * np.pi * radii * widths, arcs)


def _tail(kernel: Kernel, halves: Float[np.ndarray, " axis"]) -> tuple[Array, Bool[Array, ""]]:
    """The integral of a kernel outside the box of these half-widths, and whether that is finite."""
    corner = np.linalg.norm(halves)
    near = [np.geomspace(half, corner, 9) for half in halves]
    radii, widths = _gauss(np.unique(np.concatenate([*near, corner * 2.0 ** np.arange(0, _DOUBLINGS, 0.5)])), 6)
    angles = np.minimum(4 * np.sum(np.arccos(np.minimum(halves[:, None] / radii, 1)), axis=0), 2 * np.pi)
    # Where the kernel has underflowed, its derivative may be NaN.
    counted = jnp.abs(jax.lax.stop_gradient(_values(kernel, radii))) > 0
    values = jnp.where(counted, _values(kernel, jnp.where(counted, radii, radii[0])), 0.0)
    terms = values * widths * (2.0 if len(halves) == 1 else radii * angles)
    return jnp.sum(terms), jnp.abs(jnp.sum(terms[-12:])) <= 0.1 / _DOUBLINGS * jnp.abs(jnp.sum(terms))


def _sharpened(integrals: Weights) -> Weights:
    """Integrating over cells adds a twelfth of a squared spacing to the variance (Sheppard's correction). Remove it.

    Mass moves to the fuller of two neighbours. The move fades where one is nearly empty, so that it stays positive.
    """
    weights = integrals
    for axis in range(integrals.ndim):
        cells = jnp.moveaxis(integrals, axis, 0)
        inner, outer = cells[:-1], cells[1:]
        total = jnp.abs(inner) + jnp.abs(outer)
        fraction = jnp.abs(inner) / jnp.where(total > jnp.finfo(total.dtype).tiny ** 0.4, total, jnp.inf)
        inwards = (inner - outer) / 24 * 4 * fraction * (1 - fraction)
        # The centre also gains from its mirror image.
        gain = jnp.concatenate([2 * inwards[:1], jnp.diff(inwards, axis=0), -inwards[-1:]])
        weights += jnp.moveaxis(gain, 0, axis)
    return weights
