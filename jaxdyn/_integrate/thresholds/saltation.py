"""The jump in the derivatives of a state as it crosses a threshold, or starts to slide along one.

A perturbed trajectory arrives sooner or later, and spends that delay in the other field (Aizerman and Gantmakher 1958).
The delay of the trajectory itself is 0, so no value changes, and none of this is compiled without a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from ..._jax.equations import Scalar, Vector
from ..._jax.equations.thresholds import Levels, Thresholds
from ..._jax.tracing import frozen, select, unvmap_any
from ..._solve.linear import generic_direction
from ..._solve.undefined import sum_of_floats, undefined_unless
from ..explicit import RungeKutta, term_of
from .sliding import MOST_SURFACES, Regime, Surfaces

_ORDER = 3  # of the derivatives that are carried across
_THIRD_ORDER = RungeKutta(diffrax.Bosh3())

Point = tuple[Thresholds, Scalar, Vector]
Correction = Callable[[Point, Regime, Any], Vector]


def past(point: Point, regime: Regime, crossed: Bool[Array, " level"]) -> Vector:
    """The state, with the derivatives that it has past the levels `crossed`. They are NaN past too many at once."""
    # A level that is not crossed may depend on one that is, so it is left to the state.
    regime = regime._replace(sides=jnp.where(crossed | regime.slides, regime.sides, 0))
    return _with_derivatives_of(point, regime, crossed, correction=_crossing)


def into_slide(point: Point, on_all: Regime, sliding: Surfaces) -> Vector:
    """The state, with no derivative that leads off the `sliding` surfaces. It may have slid on others of `on_all`."""
    return _with_derivatives_of(point, on_all, sliding, correction=_entering)


@eqx.filter_custom_jvp
def _with_derivatives_of(point: Point, regime: Regime, met: Any, *, correction: Correction) -> Vector:
    return point[2]


@_with_derivatives_of.def_jvp
def _with_derivatives_of_jvp(primals: Any, tangents: Any, *, correction: Correction) -> tuple[Vector, Vector]:
    point, regime, met = primals
    _, change = eqx.filter_jvp(lambda point: correction(point, regime, met), (point,), tangents[:1])
    return _with_derivatives_of(*primals, correction=correction), change


def _crossing(point: Point, regime: Regime, crossed: Bool[Array, " level"]) -> Vector:
    surfaces = Surfaces.grouping(crossed, _identities(frozen(point), regime))

    def past_first(count: Int[Array, ""]) -> Regime:
        is_passed = (surfaces.of_level >= 0) & (surfaces.of_level < count)
        return regime._replace(sides=jnp.where(is_passed, -regime.sides, regime.sides))

    y = _in_turn(point, surfaces, lambda surface: (past_first(surface), past_first(surface + 1)))
    if len(crossed) <= MOST_SURFACES:
        return y
    return y + undefined_unless(jnp.all(~crossed | (surfaces.of_level >= 0)), sum_of_floats(point))


def _identities(point: Point, regime: Regime) -> Levels:
    """Numbers that are equal for levels which move together, whatever changes in the state and the parameters.

    `n > c` and `n <= c` must be crossed as one. A mutant's threshold must not be, though it lies on the resident's.
    """
    floats, rest = eqx.partition(point, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(floats)

    def levels(flat: Array) -> Levels:
        thresholds, t, y = eqx.combine(unflatten(flat), rest)
        return thresholds(t, y, regime.sides).levels

    sizes = jnp.where(jnp.isfinite(flat), jnp.where(flat == 0, 1.0, jnp.abs(flat)), 0.0)
    changes = sizes * generic_direction(2 * len(flat)).reshape(2, -1)
    first, second = jax.vmap(lambda change: jax.jvp(levels, (flat,), (change,))[1])(changes)
    return first / second


def _entering(point: Point, on_all: Regime, sliding: Surfaces) -> Vector:
    thresholds, t, _ = point
    slots = np.arange(len(sliding.used))
    y = _in_turn(point, sliding, lambda surface: (on_all.sliding_on(on_all.sliding.used & (slots != surface)), on_all))

    def onto_all() -> Vector:
        """Entering one slide may have disturbed another."""
        distances = (on_all.sides * thresholds(t, y, on_all.sides).levels)[sliding.leaders]
        mixture = on_all.sliding_on(sliding.used).mixture(*frozen((thresholds, t, y)))
        return y + mixture.shift_onto(distances - frozen(distances), sliding.used)

    return y if len(slots) == 1 else jax.lax.cond(unvmap_any(jnp.sum(sliding.used) > 1), onto_all, lambda: y)


def _in_turn(point: Point, surfaces: Surfaces, regimes: Callable[[Array], tuple[Regime, Regime]]) -> Vector:
    """Through each surface that is used. `regimes(surface)` are those before and after it."""
    thresholds, t, y = point

    def through(surface: Int[Array, ""], y: Vector) -> Vector:
        used = surfaces.used[surface]
        delayed = functools.partial(_delayed, (thresholds, t, y), *regimes(surface), surfaces.leaders[surface], used)
        return jax.lax.cond(unvmap_any(used), delayed, lambda: y)

    return jax.lax.fori_loop(0, len(surfaces.used), through, y)


def _delayed(point: Point, old: Regime, new: Regime, level: Int[Array, ""], needed: Bool[Array, ""]) -> Vector:
    """Follow the `old` field until the level is reached, and the `new` one back to the time of the point.

    Each of Newton's steps towards the level makes the derivatives of one more order right.
    """
    thresholds, t, y = point
    speed = frozen(thresholds.change(t, y, old.sides, 1.0, old.rate(thresholds, t, y))[level])
    speed = jnp.where(needed, speed, jnp.inf)

    def leg(count: Array, carry: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        delay, there = carry
        is_back = count == _ORDER
        value = thresholds(t + delay, there, old.sides).levels[level]
        length = jnp.where(is_back, -delay, (frozen(value) - value) / speed)
        term = term_of(functools.partial(select(is_back, new, old).rate, thresholds))
        return delay + length, _THIRD_ORDER.step(term, t + delay, t + delay + length, there, None, None, False)[0]

    return jnp.where(needed, jax.lax.fori_loop(0, _ORDER + 1, leg, (jnp.zeros((), y.dtype), y))[1], y)
