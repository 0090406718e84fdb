"""The global search for a mutant that can invade."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics._tracing import frozen, tolerance
from ._attractor import Attractor
from ._growth_rate import fitness
from ._model import Evolving, trait_range
from ._morphs import Box
from ._point import best_scalar_invader

_SAMPLES, _CLIMBERS, _MOST_STEPS = 1024, 16, 100
_REACH = 5.0  # how far beyond the residents an unbounded trait is searched, in units of `Box.width`


def best_invader(
    model: Evolving, x: Float[Array, "morph axis"], found: Attractor, box: Box
) -> tuple[Float[Array, " axis"], Float[Array, ""], Bool[Array, ""]]:
    """The highest peak of fitness away from the residents, its height, and whether any mutant was seen to invade.

    With no such peak, the answer is the first resident. Not differentiable.
    """
    model, x, found, box = frozen((model, x, found, box))
    lower = jnp.where(jnp.isfinite(box.lower), box.lower, jnp.min(x, axis=0) - _REACH * box.width)
    upper = jnp.where(jnp.isfinite(box.upper), box.upper, jnp.max(x, axis=0) + _REACH * box.width)
    if trait_range(model)[0].ndim == 0:
        where, height, seen = best_scalar_invader(model, x[:, 0], found, lower[0], upper[0])
        return where[None], height, seen

    def mutants(shares: Array) -> Array:
        return box.inside(lower + (upper - lower) * shares)

    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Projected gradient ascent, with the step lengths of Barzilai and Borwein (1988)."""
        shares, heights, slopes, lengths, _, count = carry
        trial = jnp.clip(shares + lengths[:, None] * slopes, 0.0, 1.0)
        at = mutants(trial)
        new, changes = jax.vmap(
            lambda along: jax.jvp(lambda y: fitness(model, y, x, found), (at,), (jnp.broadcast_to(along, at.shape),)),
            out_axes=(0, 1),
        )(jnp.diag(upper - lower))
        new, changes, moved = finite(new[0]), jnp.where(jnp.isfinite(changes), changes, 0.0), trial - shares
        bend = jnp.sum(moved * (slopes - changes), axis=1)
        inward = jnp.where(jnp.where(changes > 0, trial < 1, trial > 0), changes, 0.0)
        longest = jnp.where(count == 0, 0.02, 0.1) / (jnp.max(jnp.abs(inward), axis=1) + tolerance(1e-100))
        better = (new >= heights) | (count == 0)
        secant = jnp.minimum(jnp.where(bend > 0, jnp.sum(moved**2, axis=1) / bend, jnp.inf), longest)
        shares, slopes = jnp.where(better[:, None], trial, shares), jnp.where(better[:, None], changes, slopes)
        busy = (count == 0) | (jnp.max(jnp.abs(moved)) > tolerance(1e-9))
        return shares, jnp.where(better, new, heights), slopes, jnp.where(better, secant, lengths / 4), busy, count + 1

    samples, neighbours = (jnp.asarray(each) for each in _design(x.shape[1]))
    values = finite(fitness(model, mutants(samples), x, found))
    size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    is_peak = values >= jnp.max(values[neighbours], axis=1)
    starts = samples[jax.lax.top_k(values - 3 * size * ~is_peak, _CLIMBERS)[1]]
    first = starts, jnp.zeros(_CLIMBERS), 0 * starts, jnp.zeros(_CLIMBERS), jnp.array(True), jnp.int32(0)
    shares, heights, *_ = jax.lax.while_loop(lambda carry: carry[4] & (carry[5] < _MOST_STEPS), climb, first)

    peaks = box.reported(mutants(shares))
    away = jnp.all(jnp.max(jnp.abs(peaks[:, None] - x) / (upper - lower), axis=-1) > 2e-3, axis=1) & (
        heights > -jnp.inf
    )
    best = jnp.argmax(jnp.where(away, heights, -jnp.inf))
    seen = jnp.maximum(jnp.max(heights), jnp.max(values)) > tolerance(1e-9) * jnp.minimum(size, 1.0) + tolerance(1e-13)
    return jnp.where(away[best], peaks[best], x[0]), jnp.where(away[best], heights[best], 0.0), seen


def spread_points(count: int, axes: int) -> Float[np.ndarray, "count axis"]:
    """Evenly spread points of the unit cube."""
    ratio = 2.0
    for _ in range(60):  # the generalised golden ratio, whose powers give a low-discrepancy sequence
        ratio = (1 + ratio) ** (1 / (axes + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, axes + 1)) % 1


@functools.cache
def _design(axes: int) -> tuple[Float[np.ndarray, "sample axis"], Int[np.ndarray, "sample near"]]:
    """Points of the unit cube, some of them on its faces and corners, and the neighbours of each."""
    points = np.clip(1.04 * spread_points(_SAMPLES, axes) - 0.02, 0, 1)
    if axes <= 7:
        points[-(2**axes) :] = list(np.ndindex(*[2] * axes))
    squares = np.sum(points**2, axis=1)
    return points, np.argsort(squares - 2 * points @ points.T, axis=1)[:, 1 : 2 * axes + 3]
