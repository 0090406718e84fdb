"""The field of one step: which side of each threshold it keeps to, and which thresholds it slides along.

Where both sides lead into a threshold, the state moves on the mixture of the two fields that keeps it there (Filippov
1960). Where it slides along several, each switches independently of the others, as steep sigmoids would.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.equations import Scalar, Vector
from ..._jax.equations.thresholds import Levels, Sides, Thresholds
from ..._jax.tracing import tolerance, unvmap_any
from ..._solve.linear import solve
from ..explicit import weighted_sum

MOST_SURFACES = 64  # that the state may slide along, or cross, at one time
_MOST_INTERACTING = 3  # surfaces, whose corners double with each. The jumps across any further ones are added
_NEWTON_STEPS = 8

Weights = Float[Array, " surface"]  # the fraction of the time that is spent on the far side of each surface


class Surfaces(NamedTuple):
    """Levels that vanish together are one surface, as when a model makes the same comparison twice."""

    of_level: Int[Array, " level"]  # -1 for a level that is in none
    leaders: Int[Array, " surface"]  # a level of each
    used: Bool[Array, " surface"]

    @classmethod
    def none(cls, levels: int) -> "Surfaces":
        slots = min(levels, MOST_SURFACES)
        return cls(jnp.full(levels, -1, jnp.int32), jnp.zeros(slots, jnp.int32), jnp.zeros(slots, bool))

    @classmethod
    def grouping(cls, chosen: Bool[Array, " level"], labels: Levels) -> "Surfaces":
        """The chosen levels, with one surface for those whose `labels` are equal. A NaN equals none."""

        def unfinished(found: Surfaces) -> Array:
            return jnp.any(chosen & (found.of_level < 0)) & ~found.used[-1]

        def add(found: Surfaces) -> Surfaces:
            left, slot = chosen & (found.of_level < 0), jnp.sum(found.used, dtype=jnp.int32)
            leader = jnp.argmax(left).astype(jnp.int32)
            alike = jnp.abs(labels - labels[leader]) <= tolerance(1e-6) * jnp.abs(labels)
            of_level = jnp.where(left & (alike | (np.arange(len(left)) == leader)), slot, found.of_level)
            return cls(of_level, found.leaders.at[slot].set(leader), found.used.at[slot].set(True))

        return jax.lax.while_loop(unfinished, add, cls.none(len(chosen)))


class Mixture(NamedTuple):
    """The rate as a multilinear function of the weights.

    A corner is a set of surfaces, and the first is empty. Its term is multiplied by the weights of them all.
    """

    rates: Float[Array, "corner n"]
    speeds: Float[Array, "corner surface"]  # away from each surface, which the terms of the rate give

    def rate(self, weights: Weights) -> Vector:
        return weighted_sum(_products(weights), self.rates)

    def weights(self, used: Bool[Array, " surface"]) -> Weights:
        """Those from 0 to 1 that keep the state on the surfaces `used`. One that cannot do so ends at 0 or 1."""

        def improve(_: Array, weights: Weights) -> Weights:
            speeds, slopes = self._linearised(weights)
            attracts = used & (jnp.diagonal(slopes) > 0)
            leaves = ((weights == 0) & (speeds >= 0)) | ((weights == 1) & (speeds <= 0))
            moved = weights + _cancelling(slopes, speeds, attracts & ~leaves)
            return jnp.where(attracts, jnp.where(moved > 0, jnp.where(moved < 1, moved, 1.0), 0.0), 0.0)

        start = jnp.where(used, 0.5, 0.0).astype(self.rates.dtype)
        return jax.lax.fori_loop(0, 1 if len(used) == 1 else _NEWTON_STEPS, improve, start)

    def shift_onto(self, distances: Weights, used: Bool[Array, " surface"]) -> Vector:
        """The change of state, along the jumps in the rate, that cancels small `distances` from the surfaces `used`."""
        weights = self.weights(used)
        return jax.jvp(self.rate, (weights,), (_cancelling(self._linearised(weights)[1], distances, used),))[1]

    def _linearised(self, weights: Weights) -> tuple[Weights, Float[Array, "surface weight"]]:
        def speeds(weights: Weights) -> Weights:
            return weighted_sum(_products(weights), self.speeds)

        return speeds(weights), jax.jacfwd(speeds)(weights)


def _joint_corners(surfaces: int) -> list[tuple[int, ...]]:
    first = range(min(surfaces, _MOST_INTERACTING))
    return [corner for size in range(2, len(first) + 1) for corner in itertools.combinations(first, size)]


def _corners(surfaces: int) -> Bool[np.ndarray, "corner surface"]:
    sets = [(), *((surface,) for surface in range(surfaces)), *_joint_corners(surfaces)]
    return np.array([np.isin(np.arange(surfaces), each) for each in sets])


def _products(weights: Weights) -> Float[Array, " corner"]:
    joint = [math.prod(weights[surface] for surface in corner) for corner in _joint_corners(len(weights))]
    return jnp.concatenate([jnp.ones(1, weights.dtype), weights, jnp.array(joint, weights.dtype)])


def _terms(at_corners: Float[Array, "corner entry"], surfaces: int) -> Float[Array, "corner entry"]:
    """The terms of a multilinear function, from its values at the corners, by inclusion and exclusion."""
    corners, jumps = _corners(surfaces), at_corners - at_corners[0]
    is_within = np.all(corners <= corners[1 + surfaces :, None], axis=2)
    signs = is_within * (-1.0) ** (corners[1 + surfaces :].sum(axis=1, keepdims=True) - corners.sum(axis=1))
    return jnp.vstack([at_corners[0], jumps[1 : 1 + surfaces], *(weighted_sum(row, jumps) for row in signs)])


def _cancelling(slopes: Float[Array, "surface weight"], motion: Weights, free: Bool[Array, " surface"]) -> Weights:
    """The change in the `free` weights that cancels a motion away from their surfaces."""
    return solve(jnp.where(free[:, None] & free, slopes, jnp.eye(len(free))), jnp.where(free, -motion, 0.0))


class Regime(NamedTuple):
    """The `sides` that a step keeps to, and the surfaces that it slides along."""

    sides: Sides
    sliding: Surfaces

    @property
    def slides(self) -> Bool[Array, " level"]:
        return (self.sliding.of_level >= 0) & self.sliding.used[self.sliding.of_level]

    def sliding_on(self, used: Bool[Array, " surface"]) -> "Regime":
        return self._replace(sliding=self.sliding._replace(used=used))

    def rate(self, thresholds: Thresholds, t: Scalar, y: Vector) -> Vector:
        def plain() -> Vector:
            return thresholds(t, y, self.sides).rate

        def mixed() -> Vector:
            mixture = self.mixture(thresholds, t, y)
            return mixture.rate(mixture.weights(self.sliding.used))

        return jax.lax.cond(unvmap_any(jnp.any(self.sliding.used)), mixed, plain)

    def mixture(self, thresholds: Thresholds, t: Scalar, y: Vector) -> Mixture:
        of_level, leaders, used = self.sliding
        is_flipped = jnp.asarray(_corners(len(used)))[:, of_level] & self.slides
        rates = jax.vmap(lambda sides: thresholds(t, y, sides).rate)(jnp.where(is_flipped, -self.sides, self.sides))
        terms = _terms(rates, len(used))
        time_passes = np.arange(len(terms)) == 0

        def speeds(rate: Vector, elapsed: Scalar) -> Weights:
            return (self.sides * thresholds.change(t, y, self.sides, elapsed, rate))[leaders]

        return Mixture(terms, jax.vmap(speeds)(terms, jnp.asarray(time_passes, y.dtype)))


def regimes_at(
    thresholds: Thresholds,
    t: Scalar,
    y: Vector,
    sides: Sides,
    near: Bool[Array, " level"],
    slopes: Float[Array, "2 level"],
) -> tuple[Regime, Regime]:
    """The regime of a step from `y`; and one that is free to slide on every surface `near` it, attracting or not.

    Two levels have parallel gradients if their `slopes` in two generic directions have the same ratio.
    """

    def decided() -> tuple[Regime, Regime]:
        surfaces = Surfaces.grouping(near, slopes[0] / slopes[1])
        # Exactly on a surface, `n > c` and `n < c` are both false, which is on neither side.
        leaders = surfaces.leaders[surfaces.of_level]
        orientation = jnp.where(jnp.sign(slopes[0]) * jnp.sign(slopes[0, leaders]) >= 0, 1, -1)
        on_all = Regime(jnp.where(surfaces.of_level < 0, sides, orientation * sides[leaders]), surfaces)
        weights = on_all.mixture(thresholds, t, y).weights(surfaces.used)
        chosen = on_all.sliding_on((weights > 0) & (weights < 1))
        return chosen._replace(sides=jnp.where(chosen.slides, chosen.sides, sides)), on_all

    plain = Regime(sides, Surfaces.none(len(sides)))
    return jax.lax.cond(unvmap_any(jnp.any(near)), decided, lambda: (plain, plain))
