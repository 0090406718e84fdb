"""The global search for a mutant that can invade."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.tracing import frozen, tolerance
from .._ecology import Ecology
from .._fitness.growth_rate import fitness
from .._guild import Guild, trait_range
from .._resident.attractors import Attractor
from .._scale import Box, fineness

_SAMPLES = 1024  # of a vector trait, from the best of which the climbs start
_CLIMBERS = 16
_MOST_STEPS = 100
_ZOOMS = 3  # grids of a scalar trait, each spanning two steps of the last
_DISTINCT = 2e-3  # how far a peak must be from every resident, as a fraction of the range
_REACH = 5.0  # how far beyond the residents an unbounded trait is searched, in units of `Box.extent`


class _Peak(NamedTuple):
    """The highest peak of fitness away from the residents, and what else the search for it saw."""

    trait: Float[Array, " axis"]
    height: Float[Array, ""]
    highest: Float[Array, ""]  # the greatest fitness of any mutant
    size: Float[Array, ""]  # the greatest absolute fitness


class _Climbers(NamedTuple):
    """The state of the gradient ascents, with the traits as fractions of the range."""

    fractions: Float[Array, "climber axis"]
    heights: Float[Array, " climber"]
    slopes: Float[Array, "climber axis"]
    lengths: Float[Array, " climber"]
    moving: Bool[Array, ""]
    steps: Int[Array, ""]


class _Zoom(NamedTuple):
    """The next grid reaches this far to either side of the `centre`, in fractions of the range. 0 means no peak."""

    level: Int[Array, ""]
    centre: Float[Array, ""]
    reach: Float[Array, ""]
    height: Float[Array, ""]
    highest: Float[Array, ""]
    size: Float[Array, ""]


def best_invaders(
    ecology: Ecology, x: Float[Array, "morph axis"], found: Attractor, box: Box, unit: Array, precision: ArrayLike = 0.0
) -> tuple[Float[Array, "guild axis"], Float[Array, " guild"], Bool[Array, " guild"]]:
    """For each guild, the highest peak of fitness away from its residents, its height, and whether any mutant invades.

    With no such peak, the answer is the first resident. `unit` is a typical rate, and `precision` how far from a kink
    the residents may be, as a fraction of the range. Not differentiable.
    """
    ecology, x, found, box, unit = frozen((ecology, x, found, box, unit))
    each = [_best_invader(*guild, unit, precision) for guild in _guilds(ecology, x, found, box)]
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


def _best_invader(
    guild: Guild, rate: Callable, x: Array, box: Box, unit: Array, precision: ArrayLike
) -> tuple[Array, ...]:
    """`best_invaders` for one guild, whose mutants have the fitness `rate`."""
    lower = jnp.where(jnp.isfinite(box.lower), box.lower, jnp.min(x, axis=0) - _REACH * box.extent)
    upper = jnp.where(jnp.isfinite(box.upper), box.upper, box.moved(jnp.max(x, axis=0), _REACH))
    searched = box._replace(
        lower=lower, upper=upper, extent=box.extent * (box.fractions(lower, upper) + (lower == upper))
    )
    is_vector = trait_range(guild)[0].ndim
    peak = _climb(rate, x, searched) if is_vector else _zoom(rate, x, searched, 256 * fineness(guild))
    rounding = tolerance(1e-9) * jnp.minimum(peak.size, unit) + tolerance(1e-13) * unit
    return box.reported(peak.trait), peak.height, peak.highest > rounding + 100 * precision * peak.size


def _climb(rate: Callable, x: Array, box: Box) -> _Peak:
    """The best peak of a vector trait, by gradient ascent from the best of many samples."""

    def mutants(fractions: Array) -> Array:
        return box.inside(box.moved(box.lower, fractions))

    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def ascend(last: _Climbers) -> _Climbers:
        """Projected gradient ascent, with the step lengths of Barzilai and Borwein (1988)."""
        is_first = last.steps == 0
        trial = jnp.clip(last.fractions + last.lengths[:, None] * last.slopes, 0.0, 1.0)
        traits = mutants(trial)
        along_axes = jax.vmap(lambda axis: jax.jvp(rate, (traits,), (axis * box.width(traits),)), out_axes=(0, 1))
        heights, slopes = along_axes(jnp.eye(x.shape[1]))
        heights, slopes = finite(heights[0]), jnp.where(jnp.isfinite(slopes), slopes, 0.0)

        moved = trial - last.fractions
        bend = jnp.sum(moved * (last.slopes - slopes), axis=1)
        inward = jnp.where(jnp.where(slopes > 0, trial < 1, trial > 0), slopes, 0.0)
        longest = jnp.where(is_first, 0.02, 0.1) / (jnp.max(jnp.abs(inward), axis=1) + tolerance(1e-100))
        secant = jnp.minimum(jnp.where(bend > 0, jnp.sum(moved**2, axis=1) / bend, jnp.inf), longest)
        better = (heights >= last.heights) | is_first
        return _Climbers(
            fractions=jnp.where(better[:, None], trial, last.fractions),
            heights=jnp.where(better, heights, last.heights),
            slopes=jnp.where(better[:, None], slopes, last.slopes),
            lengths=jnp.where(better, secant, last.lengths / 4),
            moving=is_first | (jnp.max(jnp.abs(moved)) > tolerance(1e-9)),
            steps=last.steps + 1,
        )

    samples, neighbours = (jnp.asarray(each) for each in _design(x.shape[1]))
    values = finite(rate(mutants(samples)))
    size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    is_peak = values >= jnp.max(values[neighbours], axis=1)
    starts = samples[jax.lax.top_k(values - 3 * size * ~is_peak, _CLIMBERS)[1]]
    first = _Climbers(starts, jnp.zeros(_CLIMBERS), 0 * starts, jnp.zeros(_CLIMBERS), jnp.array(True), jnp.int32(0))
    end = jax.lax.while_loop(lambda state: state.moving & (state.steps < _MOST_STEPS), ascend, first)

    peaks = mutants(end.fractions)
    distances = jnp.max(jnp.abs(box.fractions(x, peaks[:, None])), axis=-1)
    away = jnp.all(distances > _DISTINCT, axis=1) & (end.heights > -jnp.inf)
    best = jnp.argmax(jnp.where(away, end.heights, -jnp.inf))
    highest = jnp.maximum(jnp.max(end.heights), jnp.max(values))
    return _Peak(jnp.where(away[best], peaks[best], x[0]), jnp.where(away[best], end.heights[best], 0.0), highest, size)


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


def _zoom(rate: Callable, x: Array, box: Box, steps: int) -> _Peak:
    """The best peak of a scalar trait: a grid of mutants is zoomed in twice on its highest peak."""
    residents = box.fractions(box.lower, x[:, 0])

    def mutants(fractions: Array) -> Array:
        return jnp.clip(box.moved(box.lower, fractions), box.lower, box.upper)

    def zoom(last: _Zoom) -> _Zoom:
        low = jnp.maximum(last.centre - last.reach, 0.0)
        step = (jnp.minimum(last.centre + last.reach, 1.0) - low) / steps
        fractions = low + step * np.arange(steps + 1)
        values = rate(mutants(fractions))
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)

        # Peaks are compared by the top of the parabola through each and its neighbours.
        padded = jnp.pad(values, 1, constant_values=-jnp.inf)
        left, right = padded[:-2], padded[2:]
        rise = (right - left) ** 2 / (8 * (2 * values - left - right))
        is_resident = (last.level == 0) & jnp.any(jnp.abs(fractions[:, None] - residents) < 0.999 * step, axis=1)
        summits = values + jnp.where(jnp.isfinite(rise), rise, 0.0)
        summits = jnp.where((values >= left) & (values >= right) & ~is_resident, summits, -jnp.inf)
        top = jnp.max(summits)  # an argmax would be five times slower in a batch
        best = jnp.min(jnp.where(summits == top, np.arange(steps + 1, dtype=np.int32), steps))
        any_peak = top > -jnp.inf
        return _Zoom(
            level=last.level + 1,
            centre=low + step * best,
            reach=step * any_peak,
            height=jnp.where(any_peak, jax.lax.dynamic_index_in_dim(values, best, keepdims=False), 0.0),
            highest=jnp.maximum(last.highest, jnp.max(values)),
            size=jnp.maximum(last.size, jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))),
        )

    zero = jnp.zeros(())
    whole_range = _Zoom(jnp.int32(0), zero, zero + 1, zero, zero, zero)
    end = jax.lax.while_loop(lambda state: (state.level < _ZOOMS) & (state.reach > 0), zoom, whole_range)
    return _Peak(jnp.where(end.reach > 0, mutants(end.centre), x[0]), end.height, end.highest, end.size)
