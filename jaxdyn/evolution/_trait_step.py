"""One step of the canonical equation, by Rodas5P (Steinebach 2023), with the resident carried from stage to stage.

A diffrax solver cannot do that: its vector field has no memory, so each stage would look for the resident afresh and
could land on another attractor.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics._linear import solve
from ..numerics._status import OK, first_failure
from ..numerics._steppers import _A, _C, _GAMMA, _combine
from ..numerics._tracing import frozen, largest, select, tolerance
from ._attractor import Attractor, find
from ._growth_rate import NON_FINITE_GRADIENT
from ._model import Evolving
from ._morphs import Box, as_traits, living
from ._velocity import Motion, motion

# Row i leads from the first i + 1 stages to the next place to evaluate; the last row leads to the end of the step.
_NEXT = np.vstack([_A[1:], _A[-1] + np.eye(len(_A))[-1]])
_DENSE = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])  # fmt: skip


def snap_distance() -> float:
    """A trait this near a bound, as a share of the range, and moving towards it, is put on it."""
    return tolerance(1e-8)


class Station(NamedTuple):
    """Where a step starts. `jacobian` is that of the velocity, with the traits as shares of their ranges."""

    x: Float[Array, "morph axis"]
    found: Attractor
    motion: Motion
    jacobian: Float[Array, "flat flat"]
    response: Float[Array, "n flat"]  # the derivative of the residents' state in the traits
    present: Bool[Array, " morph"]
    peak: Float[Array, " n"]  # the greatest densities so far


class Stage(NamedTuple):
    """The latest place evaluated. A step goes no further than the first that has an obstacle."""

    x: Float[Array, "morph axis"]
    found: Attractor
    velocity: Float[Array, "morph axis"]
    failure: Int[Array, ""]
    died: Bool[Array, " morph"]
    jumped: Bool[Array, ""]
    overshot: Bool[Array, ""]

    @property
    def obstacle(self) -> Bool[Array, ""]:
        return (self.failure != OK) | jnp.any(self.died) | self.jumped | self.overshot


class Step(NamedTuple):
    """An attempted step. `reach` and the errors are shares of the range."""

    end: Stage
    polynomial: Float[Array, "5 morph axis"]
    reach: Float[Array, ""]
    error: Float[Array, "morph axis"]
    probe: Float[Array, " flat"]
    probe_error: Float[Array, ""]


def interpolate(polynomial: Float[Array, "5 morph axis"], share: Float[Array, "*t"]) -> Float[Array, "*t morph axis"]:
    """The traits at a share of a step."""
    start, change, first, second, third = polynomial
    s = share[..., None, None]
    return start + s * (change + (1 - s) * (first + s * (second + s * third)))


def station_at(model: Evolving, stage: Stage, box: Box, covariance: Array, present: Array, peak: Array) -> Station:
    """Linearise at the end of a step."""
    x, side, width = stage.x, frozen(box).side(frozen(stage.x)), box.width

    def moved(shift: Array) -> tuple[tuple[Array, Array], Motion]:
        now = motion(model, x + shift.reshape(x.shape) * width, stage.found, covariance, side, present)
        return ((now.velocity / width).ravel(), now.y), now

    (jacobian, response), now = jax.jacfwd(moved, has_aux=True)(jnp.zeros(x.size))
    free = (~now.blocked & present[:, None]).ravel()
    jacobian = jnp.where(free & jnp.isfinite(jacobian), jacobian, 0.0)
    response = frozen(jnp.where(free & jnp.isfinite(response) & ~stage.found.cycling, response, 0.0))
    return Station(x, stage.found, now, jacobian, response, present, jnp.maximum(peak, stage.found.y))


def attempt(
    model: Evolving, at: Station, h: Float[Array, ""], box: Box, covariance: Array, probe: Float[Array, " flat"]
) -> Step:
    """A step of length `h`; of length 0, it only finds the resident. `probe` is a perturbation to carry along."""
    shape, width, still = at.x.shape, box.width, frozen(box)
    identity, side = jnp.eye(at.x.size), still.side(frozen(at.x))
    inverse = _GAMMA * jax.vmap(solve, (None, 1), 1)(identity - _GAMMA * h * at.jacobian, identity)
    heading = jnp.sign(frozen(at.motion.velocity))

    def predicted(y: Array, start: Array, x: Array) -> Array:
        return y + jnp.sum(at.response * frozen((x - start) / width).ravel(), axis=1)

    def next_stage(carry: tuple[Stage, Array], row: tuple[Array, ...]) -> tuple[tuple[Stage, Array], None]:
        (last, k), (i, ahead, behind) = carry, row
        right = h * (last.velocity / width).ravel() + _combine(behind, k)
        change = jnp.where(at.motion.blocked.ravel() & (right == 0), 0.0, jnp.sum(inverse * right, axis=1))
        k = jax.lax.dynamic_update_index_in_dim(k, jnp.where(last.obstacle, 0.0, change), i, 0)
        x = at.x + _combine(ahead, k).reshape(shape) * width
        beyond = frozen(jnp.maximum(x - box.upper, box.lower - x) / width)
        overshot = jnp.any((beyond > snap_distance()) & (side * (x - at.x) <= 0))
        arrives = (i == len(_NEXT) - 1) & (beyond > -snap_distance())
        nearer = jnp.where(box.upper - x < x - box.lower, 1.0, -1.0)
        x = jnp.where(arrives & (nearer == heading), jnp.where(nearer > 0, box.high, box.low), box.inside(x))
        x = jnp.where(last.obstacle | overshot, at.x, x)

        before = select(last.obstacle & (h > 0), (at.found, at.x), (last.found, last.x))
        guess = jnp.clip(predicted(before[0].y, before[1], x), before[0].y / 2, before[0].y * 2)
        found = find(model, as_traits(model, x), dataclasses.replace(before[0], y=guess))
        now = motion(model, x, found, covariance, side * (still.side(frozen(x)) == side), at.present)
        failure = first_failure(
            (found.failure != OK, found.failure), (~jnp.all(jnp.isfinite(now.velocity)), NON_FINITE_GRADIENT)
        )
        # On a cycle the state at its start may change abruptly though the cycle does not.
        jumped = jnp.where(
            found.cycling | at.found.cycling,
            jnp.any(jnp.abs(now.abundance - at.motion.abundance) > 0.2 * jnp.sum(at.motion.abundance)),
            jnp.any(jnp.abs(found.y - predicted(at.found.y, at.x, x)) > 0.05 * (at.found.y + 0.1 * at.peak)),
        )
        new = Stage(x, found, now.velocity, failure, at.present & ~living(model, x, found), jumped & (h > 0), overshot)
        return (select(last.obstacle, last, new), k), None

    no = jnp.array(False)
    first = Stage(at.x, at.found, at.motion.velocity, jnp.int32(OK), at.present & no, no, no)
    rows = jnp.arange(len(_NEXT)), jnp.asarray(_NEXT, dtype=float), jnp.asarray(_C, dtype=float)
    (end, k), _ = jax.lax.scan(next_stage, (first, jnp.zeros((len(_NEXT), at.x.size))), rows)

    bends = [jnp.where(end.obstacle, 0.0, _combine(row, k)).reshape(shape) for row in _DENSE.tolist()]
    polynomial = jnp.stack([at.x, end.x - at.x, *(bend * width for bend in bends)])
    error = jnp.maximum(jnp.abs(k[-1].reshape(shape)), jnp.abs(bends[-1]) / 4000)
    reach = largest(jnp.abs(k[0])) / _GAMMA
    return Step(end, polynomial, *frozen((reach, error, *_carried(probe, *frozen((h * at.jacobian, inverse))))))


def _carried(probe: Float[Array, " flat"], growth: Array, inverse: Array) -> tuple[Array, Array]:
    """The same step for a small perturbation, and its error.

    Traits that rest would allow huge steps, which would get their derivatives wrong and make a repeller attract.
    """

    def next_stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        i, ahead, behind = row
        right = jnp.sum(growth * (probe + _combine(ahead, k)), axis=1) + _combine(behind, k)
        return jax.lax.dynamic_update_index_in_dim(k, jnp.sum(inverse * right, axis=1), i, 0), None

    rows = jnp.arange(len(_A)), jnp.asarray(_A, dtype=float), jnp.asarray(_C, dtype=float)
    k, _ = jax.lax.scan(next_stage, jnp.zeros((len(_A), len(probe))), rows)
    third = jnp.abs(_combine(_DENSE[-1].tolist(), k)) / 4000
    return probe + _combine(_NEXT[-1].tolist(), k), largest(jnp.maximum(jnp.abs(k[-1]), third))
