"""One step of any solver on a field that jumps with the state.

The step keeps to the sides that it starts on, so it sees a smooth field. It must end on any threshold that it reaches.
Nothing is carried from step to step, so a run may stop and start anywhere.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.equations import Field, Scalar, Vector
from ..._jax.equations.thresholds import Levels, Sides, Thresholds
from ..._jax.tracing import frozen, select
from ..._solve.linear import generic_direction
from ..problem import shortest_step
from . import saltation
from .sliding import Regime, regimes_at

Extra = TypeVar("Extra")

_STEPS_IN_AN_INSTANT = 200  # of the shortest that moves the time
_SHARES = np.linspace(0, 1, 9)[1:]  # of a step, at which the levels are looked at
_ROUNDS = 7  # of the search for a crossing, each of which narrows it eightfold
_SHORTFALL = 1e-5  # of a step that is taken again, so that the error of the search does not carry it across


class Crossing(NamedTuple):
    """What a controller is told. All are floats, as diffrax takes them for part of the error."""

    overshot: Scalar  # 1 if the step went past a threshold, and must be taken again
    reached: Scalar  # 1 if it ended on one
    slid: Scalar  # 1 if it went along one
    room: Scalar  # the longest that the next step may be

    def verdict(self, accurate: Bool[ArrayLike, ""]) -> tuple[Bool[Array, ""], Scalar]:
        """Whether to keep the step, and the room for the next. The end of an inaccurate step foretells nothing."""
        return (self.overshot == 0) & accurate, jnp.where((self.overshot > 0) | accurate, self.room, jnp.inf)


class _Position(NamedTuple):
    """One end of a step: how far the state is from each threshold, and how fast it moves away."""

    t: Scalar
    y: Vector
    rate: Vector
    sides: Sides
    distances: Levels
    speeds: Levels

    @classmethod
    def at(cls, thresholds: Thresholds, regime: Regime, t: Scalar, y: Vector) -> "_Position":
        _, levels, sides = thresholds(t, y, regime.sides)
        rate = regime.rate(thresholds, t, y)
        speeds = thresholds.change(t, y, regime.sides, 1.0, rate)
        return cls(t, y, rate, sides, regime.sides * levels, regime.sides * speeds)


def step_across(
    step: Callable[[Field, Vector], tuple[Vector, Extra]],
    thresholds: Thresholds,
    t0: Scalar,
    t1: Scalar,
    y0: Vector,
    allowed: Vector,
) -> tuple[Vector, Extra, Crossing]:
    """The results of `step(field, y0)`, and how it met the thresholds.

    The state counts as on a threshold if it is within the `allowed` error of it.
    """
    fixed, before = frozen(thresholds), frozen((t0, y0))
    sides, near, slopes, resolution = _survey(fixed, *before, frozen(allowed))
    regime, on_all = regimes_at(fixed, *before, sides, near, slopes)
    start = _Position.at(fixed, regime, *before)

    # The last bit of the way is on the true field, as its extension may not exist: that of a square root does not.
    arriving = near & (start.speeds < 0) & ~regime.slides
    stepping = regime._replace(sides=jnp.where(arriving, 0, regime.sides))
    y0 = saltation.into_slide((thresholds, t0, y0), on_all, regime.sliding)
    y1, extra = step(lambda t, y: stepping.rate(thresholds, t, y), y0)

    end = _Position.at(fixed, regime, *frozen((t1, y1)))
    resolution = jnp.where(regime.slides, jnp.inf, resolution)
    overshot, share = _overshoot(fixed, regime, start, end, resolution)
    crossed = (end.sides != regime.sides) & ~regime.slides & ~overshot
    timed = crossed & _has_time_of_crossing(start, end, resolution)
    # A clipped level has a slope only before its threshold, and there the step is too short to matter.
    t, y = select(jnp.any(timed & (end.speeds == 0)), (t0, y0), (t1, y1))
    y1 += saltation.past((thresholds, t, y), regime, timed) - y

    nearing = (end.speeds < 0) & (end.distances > 0) & ~crossed
    arrival = jnp.min(jnp.where(nearing, (end.distances + resolution / 2) / -end.speeds, jnp.inf))
    room = jnp.where(overshot, (1 - _SHORTFALL) * share * (end.t - start.t), arrival)
    report = overshot, jnp.any(crossed), jnp.any(regime.slides), jnp.maximum(room, _instant(start.t) / 2)
    return y1, extra, Crossing(*(jnp.asarray(each, y1.dtype) for each in report))


def _instant(t: Scalar) -> Scalar:
    return _STEPS_IN_AN_INSTANT * shortest_step(t)


def _survey(
    thresholds: Thresholds, t: Scalar, y: Vector, allowed: Vector
) -> tuple[Sides, Bool[Array, " level"], Float[Array, "2 level"], Levels]:
    """Each level's side; whether it is within its resolution of 0; its slopes; and that resolution.

    The slopes are its changes for two generic errors of the `allowed` size.
    """
    rate, levels, sides = thresholds(t, y)
    errors = allowed * generic_direction(2 * len(y)).reshape(2, -1)
    slopes = jax.vmap(lambda error: thresholds.change(t, y, sides, 0.0, error))(errors)
    resolution = jnp.max(jnp.abs(slopes), axis=0) + _instant(t) * jnp.abs(thresholds.change(t, y, sides, 1.0, rate))
    resolution = jnp.nan_to_num(resolution, posinf=0.0)
    return sides, jnp.abs(levels) <= resolution, slopes, resolution


def _overshoot(
    thresholds: Thresholds, regime: Regime, start: _Position, end: _Position, resolution: Levels
) -> tuple[Bool[Array, ""], Scalar]:
    """Whether a step went beyond a threshold, or may have; and if so, the share of it to take in its place."""
    length = end.t - start.t

    def is_beyond(share: Scalar) -> Bool[Array, ""]:
        y = _hermite(start.y, end.y, length * start.rate, length * end.rate, share)
        _, levels, sides = thresholds(start.t + share * length, y, regime.sides)
        # A level that is clipped at 0 does not show how far beyond it is, so there the step itself must be short.
        travelled = jnp.maximum(jnp.abs(start.distances), jnp.abs(share * length * start.speeds))
        excess = jnp.where(levels == 0, travelled / 2, jnp.abs(levels))
        return jnp.any((sides != regime.sides) & (excess > resolution))

    can_shrink = length > _instant(start.t)
    beyond, share = _first_share(is_beyond, can_shrink)
    turn = _unresolved_turn(start, end, resolution)
    return beyond | ((turn < 1) & can_shrink), jnp.where(beyond, share, turn)


def _has_time_of_crossing(start: _Position, end: _Position, resolution: Levels) -> Bool[Array, " level"]:
    """A level has none if it only drifts about within the error, as it does at an equilibrium on a kink."""
    is_erratic = (jnp.abs(end.speeds - start.speeds) >= jnp.abs(end.speeds) / 2) & (end.speeds != 0)
    drifts = (jnp.abs(start.distances) <= resolution) & is_erratic
    return (jnp.abs(end.distances) <= resolution) & ~drifts


def _hermite(y0: Vector, y1: Vector, rise0: Vector, rise1: Vector, share: Scalar) -> Vector:
    change = y1 - y0
    cubic = y0 + share * (change + (1 - share) * ((1 - share) * (rise0 - change) + share * (change - rise1)))
    return jnp.where(share == 1, y1, cubic)


class _Search(NamedTuple):
    found: Bool[Array, ""]
    low: Scalar
    width: Scalar
    rounds: Array


def _first_share(holds: Callable[[Scalar], Array], wanted: Bool[Array, ""]) -> tuple[Bool[Array, ""], Scalar]:
    """Whether a condition comes to hold within a step, and the share of the step just before it first does."""

    def narrow(search: _Search) -> _Search:
        holding = jax.vmap(holds)(search.low + search.width * _SHARES)
        first = jnp.where(jnp.any(holding), jnp.argmax(holding), len(_SHARES) - 1)
        width = search.width / len(_SHARES)
        return _Search(search.found | jnp.any(holding), search.low + first * width, width, search.rounds + 1)

    def unfinished(search: _Search) -> Array:
        return wanted & ((search.rounds == 0) | (search.found & (search.rounds < _ROUNDS)))

    last = jax.lax.while_loop(unfinished, narrow, _Search(jnp.array(False), jnp.zeros(()), jnp.ones(()), jnp.int32(0)))
    return last.found, jnp.maximum(last.low, last.width)


def _unresolved_turn(start: _Position, end: _Position, resolution: Levels) -> Scalar:
    """The share of a step at which a level turns back so near its threshold that it may have crossed unseen; or 1.

    The turn is taken to be where the tangents at the two ends meet.
    """
    fall, rise = (start.t - end.t) * start.speeds, (end.t - start.t) * end.speeds
    share = (start.distances - end.distances + rise) / (fall + rise)
    least = start.distances - share * fall
    close = (fall > 0) & (rise > 0) & (least < jnp.minimum(start.distances, end.distances) / 2 - resolution)
    return jnp.min(jnp.where(close, jnp.clip(share, 0.1, 0.9), 1.0))
