"""The global search for a mutant that can invade."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.tracing import frozen, tolerance
from .._ecology import Ecology
from .._fitness.growth_rate import fitness
from .._guild import trait_range
from .._resident.attractors import Attractor
from .._scale import Box, fineness

_SAMPLES, _CLIMBERS, _MOST_STEPS = 1024, 16, 100
_REACH = 5.0  # how far beyond the residents an unbounded trait is searched, in units of `Box.extent`


def best_invaders(
    ecology: Ecology, x: Float[Array, "morph axis"], found: Attractor, box: Box, unit: Array, precision: ArrayLike = 0.0
) -> tuple[Float[Array, "guild axis"], Float[Array, " guild"], Bool[Array, " guild"]]:
    """For each guild, the highest peak of fitness away from its residents, its height, and whether any mutant invades.

    With no such peak, the answer is the first resident. `unit` is a typical rate, and `precision` how far from a kink
    the residents may be, as a share of the range. Not differentiable.
    """
    ecology, x, found, box, unit = frozen((ecology, x, found, box, unit))
    each = [_best(*guild, unit, precision) for guild in _guilds(ecology, x, found, box)]
    each = [(jnp.pad(where, (0, x.shape[1] - len(where))), *rest) for where, *rest in each]
    return jax.tree.map(lambda *values: jnp.stack(values), *each)


def invader_fitness(
    ecology: Ecology, x: Float[Array, "morph axis"], on: Attractor, box: Box, invaders: Float[Array, "guild axis"]
) -> Float[Array, " guild"]:
    """The fitness of what `best_invaders` found. At a peak, the invader's own movement does not change it."""
    heights = []
    for (_, rate, rows, its_box), invader in zip(_guilds(ecology, x, on, box), invaders, strict=True):
        invader = invader[: rows.shape[1]]
        heights.append(rate(its_box.inside(invader)[None])[0])
    return jnp.stack(heights)


def _guilds(ecology: Ecology, x: Array, on: Attractor, box: Box) -> Iterator[tuple[Any, Callable, Array, Box]]:
    """Each guild, the fitness of its mutants, its residents and its bounds."""
    traits = ecology.as_traits(x)
    for stretch, (focused, rows) in zip(ecology.layout.stretches_of(len(x)), ecology.each_guild(traits), strict=True):

        def rate(mutants: Array, focused: Ecology = focused, shape: tuple[int, ...] = stretch.shape) -> Array:
            return fitness(focused, mutants.reshape(-1, *shape), traits, on)

        yield focused.guild, rate, rows.reshape(len(rows), -1), box.of_stretch(stretch)


def _best(guild: Any, rate: Callable, x: Array, box: Box, unit: Array, precision: ArrayLike) -> tuple[Array, ...]:
    lower = jnp.where(jnp.isfinite(box.lower), box.lower, jnp.min(x, axis=0) - _REACH * box.extent)
    upper = jnp.where(jnp.isfinite(box.upper), box.upper, box.moved(jnp.max(x, axis=0), _REACH))
    searched = box._replace(lower=lower, upper=upper, extent=box.extent * (box.shares(lower, upper) + (lower == upper)))
    is_vector = trait_range(guild)[0].ndim
    where, height, top, size = (
        _climb(rate, x, searched) if is_vector else _zoom(rate, x, searched, 256 * fineness(guild))
    )
    least = tolerance(1e-9) * jnp.minimum(size, unit) + tolerance(1e-13) * unit + 100 * precision * size
    return box.reported(where), height, top > least


def _climb(rate: Callable, x: Array, box: Box) -> tuple[Array, Array, Array, Array]:
    """The best peak of a vector trait and its height; then the greatest fitness seen, and the greatest size of any."""

    def mutants(shares: Array) -> Array:
        return box.inside(box.moved(box.lower, shares))

    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Projected gradient ascent, with the step lengths of Barzilai and Borwein (1988)."""
        shares, heights, slopes, lengths, _, count = carry
        trial = jnp.clip(shares + lengths[:, None] * slopes, 0.0, 1.0)
        at = mutants(trial)
        new, changes = jax.vmap(
            lambda along: jax.jvp(rate, (at,), (along * box.width(at),)),
            out_axes=(0, 1),
        )(jnp.eye(x.shape[1]))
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
    values = finite(rate(mutants(samples)))
    size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    is_peak = values >= jnp.max(values[neighbours], axis=1)
    starts = samples[jax.lax.top_k(values - 3 * size * ~is_peak, _CLIMBERS)[1]]
    first = starts, jnp.zeros(_CLIMBERS), 0 * starts, jnp.zeros(_CLIMBERS), jnp.array(True), jnp.int32(0)
    shares, heights, *_ = jax.lax.while_loop(lambda carry: carry[4] & (carry[5] < _MOST_STEPS), climb, first)

    peaks = mutants(shares)
    away = jnp.all(jnp.max(jnp.abs(box.shares(x, peaks[:, None])), axis=-1) > 2e-3, axis=1) & (heights > -jnp.inf)
    best, top = jnp.argmax(jnp.where(away, heights, -jnp.inf)), jnp.maximum(jnp.max(heights), jnp.max(values))
    return jnp.where(away[best], peaks[best], x[0]), jnp.where(away[best], heights[best], 0.0), top, size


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


def _zoom(rate: Callable, x: Array, box: Box, steps: int) -> tuple[Array, Array, Array, Array]:
    """As `_climb`, for a scalar trait: a grid of mutants is zoomed in twice on its highest peak."""
    residents = box.shares(box.lower, x[:, 0])

    def mutants(shares: Array) -> Array:
        return jnp.clip(box.moved(box.lower, shares), box.lower, box.upper)

    def zoom(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        level, where, reach, _, top, size = carry
        low = jnp.maximum(where - reach, 0.0)
        step = (jnp.minimum(where + reach, 1.0) - low) / steps
        shares = low + step * np.arange(steps + 1)
        values = rate(mutants(shares))
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        padded = jnp.pad(values, 1, constant_values=-jnp.inf)
        left, right = padded[:-2], padded[2:]
        rise = (right - left) ** 2 / (8 * (2 * values - left - right))
        own = (level == 0) & jnp.any(jnp.abs(shares[:, None] - residents) < 0.999 * step, axis=1)
        summits = values + jnp.where(jnp.isfinite(rise), rise, 0.0)
        summits = jnp.where((values >= left) & (values >= right) & ~own, summits, -jnp.inf)
        highest = jnp.max(summits)  # an argmax would be five times slower in a batch
        best = jnp.min(jnp.where(summits == highest, np.arange(steps + 1, dtype=np.int32), steps))
        any_peak = highest > -jnp.inf
        size = jnp.maximum(size, jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0)))
        height = jnp.where(any_peak, jax.lax.dynamic_index_in_dim(values, best, keepdims=False), 0.0)
        return level + 1, low + step * best, step * any_peak, height, jnp.maximum(top, jnp.max(values)), size

    zero = jnp.zeros(())
    first = jnp.int32(0), zero, zero + 1, zero, zero, zero
    _, where, reach, height, top, size = jax.lax.while_loop(lambda carry: (carry[0] < 3) & (carry[2] > 0), zoom, first)
    return jnp.where(reach > 0, mutants(where), x[0]), height, top, size
