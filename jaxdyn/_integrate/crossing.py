"""One step of any solver on a field that jumps with the state.

The step keeps to the sides that it starts on, so it sees a smooth field. It must end on any threshold that it reaches.
There the derivatives jump, by the saltation matrix (Aizerman and Gantmakher 1958). Where both sides lead into a
threshold, the state slides along it on a mixture of the two fields (Filippov 1960).
Nothing is carried from step to step, so a run may stop and start anywhere.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from .._core.tracing import frozen, select, tolerance
from .._solve.curves.derivatives import tether, undefined_unless
from .._solve.linear import generic_direction, solve
from .explicit import Field, RungeKutta, Scalar, Vector, weighted_sum
from .problem import shortest_step
from .thresholds import Sides, Thresholds

Extra = TypeVar("Extra")
Levels = Float[Array, " level"]

MOST_SURFACES = 64  # that the state may slide along, or cross, at one time
_STEPS_IN_AN_INSTANT = 200  # of the shortest that moves the time
_SHARES = np.linspace(0, 1, 9)[1:]
_ROUNDS = 7  # of the search for a crossing, each of which narrows it eightfold
_SHORTFALL = 1e-5  # of a step that is taken again, so that the error of the search does not carry it across
_ORDER = 3  # of the derivatives that are carried across
_THIRD_ORDER = RungeKutta(diffrax.Bosh3())


class Crossing(NamedTuple):
    """What a controller is told. All are floats, as diffrax takes them for part of the error."""

    overshot: Scalar  # 1 if the step went past a threshold, and must be taken again
    reached: Scalar  # 1 if it ended on one
    room: Scalar  # the longest that the next step may be


class _Surfaces(NamedTuple):
    """Levels that vanish together are one surface, as when a model makes the same comparison twice."""

    of_level: Int[Array, " level"]  # -1 for a level that is in none
    leaders: Int[Array, " surface"]  # a level of each
    used: Bool[Array, " surface"]


class _Mixture(NamedTuple):
    """The rate on the sides held, and its speed away from each surface; and how both jump across each surface."""

    rate: Vector
    speeds: Float[Array, " surface"]
    jumps: Float[Array, "surface n"]
    effects: Float[Array, "surface surface"]

    def shares(self, used: Bool[Array, " surface"]) -> Float[Array, " surface"]:
        """The share of each jump, from 0 to 1, that keeps the state on the surfaces `used`."""
        free, shares = used & (jnp.diagonal(self.effects) > 0), jnp.zeros_like(self.speeds)
        for _ in range(min(len(used), 2)):  # a share that leaves its range is held there, and the others make up for it
            shares = self.cancelling(self.speeds, free, shares)
            free &= (shares > 0) & (shares < 1)
            shares = jnp.where(free, shares, shares >= 1)
        return shares

    def cancelling(self, motion: Array, free: Bool[Array, " surface"], others: Array | float) -> Array:
        """The multiples of the `free` jumps that cancel a motion away from their surfaces."""
        return solve(jnp.where(free[:, None], self.effects, jnp.eye(len(free))), jnp.where(free, -motion, others))


class _Regime(NamedTuple):
    """The field of one step: the sides that it keeps to, and the surfaces that it slides along."""

    held: Sides
    sliding: _Surfaces

    @property
    def slides(self) -> Bool[Array, " level"]:
        return (self.sliding.of_level >= 0) & self.sliding.used[self.sliding.of_level]

    def rate(self, thresholds: Thresholds, t: Scalar, y: Vector) -> Vector:
        def mixed() -> Vector:
            mixture = self.mixture(thresholds, t, y)
            return mixture.rate + weighted_sum(mixture.shares(self.sliding.used), mixture.jumps)

        return jax.lax.cond(unvmap_any(jnp.any(self.sliding.used)), mixed, lambda: thresholds(t, y, self.held).rate)

    def mixture(self, thresholds: Thresholds, t: Scalar, y: Vector) -> _Mixture:
        of_level, leaders, used = self.sliding
        surfaces = np.arange(-1, len(used))[:, None]
        flipped = jnp.where((of_level == surfaces) & self.slides, -self.held, self.held)
        rates = jax.vmap(lambda held: thresholds(t, y, held).rate)(flipped)
        speeds = jax.vmap(lambda rate: _speeds(thresholds, self.held, t, y, rate)[leaders])(rates)
        return _Mixture(rates[0], speeds[0], rates[1:] - rates[0], (speeds[1:] - speeds[0]).T)


class _Position(NamedTuple):
    """How far the state is from each threshold, and how fast it moves away."""

    sides: Sides
    distances: Levels
    speeds: Levels
    rate: Vector


def step_across(
    step: Callable[[Field, Vector], tuple[Vector, Extra]],
    thresholds: Thresholds,
    t0: Scalar,
    t1: Scalar,
    y0: Vector,
    allowed: Vector,
) -> tuple[Vector, Extra, Crossing]:
    """`step(field, y0)`, and whether it may stand. The state is on a threshold if within the `allowed` error of it."""
    still, began, ended, before, allowed = frozen((thresholds, t0, t1, y0, allowed))
    instant = _STEPS_IN_AN_INSTANT * shortest_step(began)
    rate, levels, sides = still(began, before)
    probes = allowed * generic_direction(2 * len(y0)).reshape(2, -1)
    slopes = jax.vmap(lambda probe: _speeds(still, sides, began, before, probe, 0.0))(probes) * sides
    resolution = jnp.max(jnp.abs(slopes), axis=0) + instant * jnp.abs(_speeds(still, sides, began, before, rate))
    resolution = jnp.nan_to_num(resolution, posinf=0.0)
    near = jnp.abs(levels) <= resolution

    regime, touched = _regime(still, began, before, sides, near, slopes)
    start = _position(still, regime, began, before)
    y0 = _with_saltation((thresholds, t0, y0), touched, regime.sliding, entering=True)
    # The last bit of the way is on the true field, as its extension may not exist: that of a square root does not.
    arriving = near & (start.speeds < 0) & ~regime.slides
    stepping = regime._replace(held=jnp.where(arriving, 0, regime.held))
    y1, extra = step(lambda t, y: stepping.rate(thresholds, t, y), y0)

    after, length = frozen(y1), ended - began
    end = _position(still, regime, ended, after)

    def is_beyond(share: Scalar) -> Bool[Array, ""]:
        y = _hermite(before, after, length * start.rate, length * end.rate, share)
        _, levels, sides = still(began + share * length, y, regime.held)
        # A level that is clipped at 0 does not show how far beyond it is, so there the step itself must be short.
        way = jnp.maximum(jnp.abs(start.distances), jnp.abs(share * length * start.speeds))
        depth = jnp.where(levels == 0, way / 2, jnp.abs(levels))
        return jnp.any((sides != regime.held) & ~regime.slides & (depth > resolution))

    overshot, share = _first_share(is_beyond, length > instant)
    turn = _unresolved_turn(start, end, length, jnp.where(regime.slides, jnp.inf, resolution))
    share = jnp.where(overshot, share, turn)
    overshot |= (turn < 1) & (length > instant)
    crossed = (end.sides != regime.held) & ~regime.slides & ~overshot
    # A level that only drifts about within the error, as at an equilibrium on a kink, has no time of crossing.
    steady = (jnp.abs(end.speeds - start.speeds) < -0.5 * end.speeds) & (jnp.abs(end.distances) <= resolution)
    y1 = _past(thresholds, regime, t1, y1, crossed & steady)

    nearing = (end.speeds < 0) & (end.distances > 0) & ~crossed & ~regime.slides
    times = jnp.where(nearing, (end.distances + resolution / 2) / -end.speeds, jnp.inf)
    room = jnp.where(overshot, (1 - _SHORTFALL) * share * length, jnp.min(times))
    facts = overshot, jnp.any(crossed), jnp.maximum(room, _STEPS_IN_AN_INSTANT / 2 * shortest_step(began))
    return y1, extra, Crossing(*(jnp.asarray(fact, y1.dtype) for fact in facts))


def _speeds(thresholds: Thresholds, held: Sides, t: Scalar, y: Vector, rate: Vector, pace: float = 1.0) -> Levels:
    """How fast each level moves into the side `held`, as the state moves at `rate` and time at `pace`."""
    t = jnp.asarray(t, y.dtype)
    return held * jax.jvp(lambda t, y: thresholds(t, y, held).levels, (t, y), (jnp.full_like(t, pace), rate))[1]


def _position(thresholds: Thresholds, regime: _Regime, t: Scalar, y: Vector) -> _Position:
    _, levels, sides = thresholds(t, y, regime.held)
    rate = regime.rate(thresholds, t, y)
    return _Position(sides, regime.held * levels, _speeds(thresholds, regime.held, t, y, rate), rate)


def _hermite(y0: Vector, y1: Vector, rise0: Vector, rise1: Vector, share: Scalar) -> Vector:
    change = y1 - y0
    cubic = y0 + share * (change + (1 - share) * ((1 - share) * (rise0 - change) + share * (change - rise1)))
    return jnp.where(share == 1, y1, cubic)


def _first_share(holds: Callable[[Scalar], Array], wanted: Bool[Array, ""]) -> tuple[Bool[Array, ""], Scalar]:
    """Whether a condition comes to hold within a step, and the share of the step just before it first does."""

    def narrow(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        found, low, width, rounds = search
        holding = jax.vmap(holds)(low + width * _SHARES)
        first = jnp.where(jnp.any(holding), jnp.argmax(holding), len(_SHARES) - 1)
        width /= len(_SHARES)
        return found | jnp.any(holding), low + first * width, width, rounds + 1

    def unfinished(search: tuple[Array, Array, Array, Array]) -> Array:
        found, *_, rounds = search
        return wanted & ((rounds == 0) | (found & (rounds < _ROUNDS)))

    start = jnp.array(False), jnp.zeros(()), jnp.ones(()), jnp.int32(0)
    found, low, width, _ = jax.lax.while_loop(unfinished, narrow, start)
    return found, jnp.maximum(low, width)


def _unresolved_turn(start: _Position, end: _Position, length: Scalar, resolution: Levels) -> Scalar:
    """The share of a step at which a level turns back so near its threshold that it may have crossed unseen; or 1.

    The turn is taken to be where the tangents at the two ends meet.
    """
    fall, rise = -length * start.speeds, length * end.speeds
    share = (start.distances - end.distances + rise) / (fall + rise)
    least = start.distances - share * fall
    close = (fall > 0) & (rise > 0) & (least < jnp.minimum(start.distances, end.distances) / 2 - resolution)
    return jnp.min(jnp.where(close, jnp.clip(share, 0.1, 0.9), 1.0))


def _no_surfaces(levels: int) -> _Surfaces:
    slots = min(levels, MOST_SURFACES)
    return _Surfaces(jnp.full(levels, -1, jnp.int32), jnp.zeros(slots, jnp.int32), jnp.zeros(slots, bool))


def _surfaces_of(chosen: Bool[Array, " level"], bearings: Levels) -> _Surfaces:
    """The chosen levels, in groups of equal bearing."""

    def unfinished(found: _Surfaces) -> Array:
        return jnp.any(chosen & (found.of_level < 0)) & ~found.used[-1]

    def add(found: _Surfaces) -> _Surfaces:
        left, slot = chosen & (found.of_level < 0), jnp.sum(found.used, dtype=jnp.int32)
        leader = jnp.argmax(left).astype(jnp.int32)
        parallel = jnp.abs(bearings - bearings[leader]) <= tolerance(1e-9) * jnp.abs(bearings)
        of_level = jnp.where(left & (parallel | (np.arange(len(left)) == leader)), slot, found.of_level)
        return _Surfaces(of_level, found.leaders.at[slot].set(leader), found.used.at[slot].set(True))

    return jax.lax.while_loop(unfinished, add, _no_surfaces(len(chosen)))


def _regime(
    thresholds: Thresholds,
    t: Scalar,
    y: Vector,
    sides: Sides,
    near: Bool[Array, " level"],
    slopes: Float[Array, "2 level"],
) -> tuple[_Regime, _Regime]:
    """The regime that slides on each surface `near` the state that both sides lead into; and one that tries them all.

    Two levels have parallel gradients if their `slopes` in two generic directions have the same ratio.
    """

    def decided() -> tuple[_Regime, _Regime]:
        surfaces = _surfaces_of(near, slopes[0] / slopes[1])
        # Exactly on a surface, `n > c` and `n < c` are both false, which is on neither side.
        leaders = surfaces.leaders[surfaces.of_level]
        alike = jnp.sign(slopes[0]) * jnp.sign(slopes[0, leaders]) >= 0
        trial = _Regime(jnp.where(surfaces.of_level < 0, sides, jnp.where(alike, 1, -1) * sides[leaders]), surfaces)
        shares = trial.mixture(thresholds, t, y).shares(surfaces.used)
        kept = trial._replace(sliding=surfaces._replace(used=(shares > 0) & (shares < 1)))
        return kept._replace(held=jnp.where(kept.slides, kept.held, sides)), trial

    plain = _Regime(sides, _no_surfaces(len(sides)))
    return jax.lax.cond(unvmap_any(jnp.any(near)), decided, lambda: (plain, plain))


def _past(thresholds: Thresholds, regime: _Regime, t: Scalar, y: Vector, crossed: Bool[Array, " level"]) -> Vector:
    """`y`, with the derivatives that it has past the levels `crossed`. They are NaN past too many at once."""
    # Each counts alone: a mutant's threshold may lie on the resident's, and yet move with another parameter.
    surfaces = _surfaces_of(crossed, jnp.full(len(crossed), jnp.nan))
    # A level that is not crossed may depend on one that is, so it is left to the state.
    regime = regime._replace(held=jnp.where(crossed | regime.slides, regime.held, 0))
    y = _with_saltation((thresholds, t, y), regime, surfaces, entering=False)
    if thresholds.count <= MOST_SURFACES:
        return y
    return y + undefined_unless(jnp.all(~crossed | (surfaces.of_level >= 0)), tether((thresholds, y)))


@eqx.filter_custom_jvp
def _with_saltation(
    point: tuple[Thresholds, Scalar, Vector], regime: _Regime, surfaces: _Surfaces, *, entering: bool
) -> Vector:
    """The state, with the jump in its derivatives as it crosses `surfaces` or, if `entering`, starts to slide there."""
    return point[2]


@_with_saltation.def_jvp
def _with_saltation_jvp(primals: Any, tangents: Any, *, entering: bool) -> tuple[Vector, Vector]:
    point, regime, surfaces = primals

    def corrected(point: tuple[Thresholds, Scalar, Vector]) -> Vector:
        thresholds, t, y = point

        def through(surface: Int[Array, ""], y: Vector) -> Vector:
            if entering:  # perhaps from a slide along another surface, which ends here
                others = regime.sliding.used & (np.arange(len(surfaces.used)) != surface)
                regimes = regime._replace(sliding=surfaces._replace(used=others)), regime
            else:
                passed = ((surfaces.of_level >= 0) & (surfaces.of_level < last) for last in (surface, surface + 1))
                regimes = tuple(regime._replace(held=jnp.where(each, -regime.held, regime.held)) for each in passed)
            due = surfaces.used[surface]
            retimed = functools.partial(_retimed, thresholds, *regimes, surfaces.leaders[surface], t, y, due)
            return jax.lax.cond(unvmap_any(due), retimed, lambda: y)

        y = jax.lax.fori_loop(0, len(surfaces.used), through, y)
        if not entering or len(surfaces.used) == 1:
            return y
        project = functools.partial(_onto_all, thresholds, regime._replace(sliding=surfaces), t, y)
        return jax.lax.cond(unvmap_any(jnp.sum(surfaces.used) > 1), project, lambda: y)

    return _with_saltation(*primals, entering=entering), eqx.filter_jvp(corrected, (point,), tangents[:1])[1]


def _onto_all(thresholds: Thresholds, regime: _Regime, t: Scalar, y: Vector) -> Vector:
    """`y`, with no derivative that leads off any of the surfaces: entering one slide may disturb another."""
    mixture = regime.mixture(*frozen((thresholds, t, y)))
    distances = (regime.held * thresholds(t, y, regime.held).levels)[regime.sliding.leaders]
    return y + weighted_sum(mixture.cancelling(distances - frozen(distances), regime.sliding.used, 0.0), mixture.jumps)


def _retimed(
    thresholds: Thresholds, old: _Regime, new: _Regime, level: Int[Array, ""], t: Scalar, y: Vector, due: Array
) -> Vector:
    """Follow the `old` field until the level is reached, and the `new` one back to the time `t`.

    The delay is 0, so only the derivatives change. Each of Newton's steps makes those of one more order right.
    """
    speed = frozen(_speeds(thresholds, old.held, t, y, old.rate(thresholds, t, y))[level] * old.held[level])
    due &= speed != 0

    def leg(count: Array, carry: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        delay, there = carry
        back = count == _ORDER
        value = thresholds(t + delay, there, old.held).levels[level]
        change = jnp.where(back, -delay, jnp.where(due, (frozen(value) - value) / jnp.where(due, speed, 1.0), 0.0))
        term = diffrax.ODETerm(lambda t, y, _: select(back, new, old).rate(thresholds, t, y))
        return delay + change, _THIRD_ORDER.step(term, t + delay, t + delay + change, there, None, None, False)[0]

    return jnp.where(due, jax.lax.fori_loop(0, _ORDER + 1, leg, (jnp.zeros((), y.dtype), y))[1], y)
