"""One step of the canonical equation, by the stages of Rodas5P, with the resident carried from each to the next.

A vector field has no memory, so with one each stage would look for the resident afresh, and could land on another
attractor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.status import OK, first_failure
from ..._core.tracing import frozen, largest, select, tolerance
from ..._integrate.rosenbrock import GAMMA, results_of, stages
from ..._solve.linear import solve
from .._fitness.growth_rate import NON_FINITE_GRADIENT
from .._resident.attractors import Attractor
from .velocity import Equation, Motion, motion


def snap_distance() -> float:
    """A trait this near a bound, as a share of the range, and moving towards it, is put on it."""
    return tolerance(1e-8)


class Linearisation(NamedTuple):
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
    bends: Float[Array, "3 morph axis"]
    reach: Float[Array, ""]
    error: Float[Array, "morph axis"]
    probe: Float[Array, " flat"]
    probe_error: Float[Array, ""]


def linearise(equation: Equation, stage: Stage, present: Array, peak: Array) -> Linearisation:
    """Linearise at the end of a step."""
    x, side, width = stage.x, equation.box.side(stage.x), equation.box.width(stage.x)

    def moved(shift: Array) -> tuple[tuple[Array, Array], Motion]:
        now = motion(equation, x + shift.reshape(x.shape) * width, stage.found, side, present)
        return ((now.velocity / width).ravel(), now.y), now

    (jacobian, response), now = jax.jacfwd(moved, has_aux=True)(jnp.zeros(x.size))
    free = (~now.blocked & present[:, None]).ravel()
    jacobian = jnp.where(free & jnp.isfinite(jacobian), jacobian, 0.0)
    response = frozen(jnp.where(free & jnp.isfinite(response) & ~stage.found.is_integrated, response, 0.0))
    return Linearisation(x, stage.found, now, jacobian, response, present, jnp.maximum(peak, stage.found.y))


def attempt(equation: Equation, at: Linearisation, h: Float[Array, ""], probe: Float[Array, " flat"]) -> Step:
    """A step of length `h`; of length 0, it only finds the resident. `probe` is a perturbation to carry along."""
    ecology, box = equation.ecology, equation.box
    shape, width, zero = at.x.shape, box.width(at.x), jnp.zeros(at.x.size)
    identity, side = jnp.eye(at.x.size), box.side(at.x)
    inverse = jax.vmap(solve, (None, 1), 1)(identity - GAMMA * h * at.jacobian, identity)
    heading = jnp.sign(frozen(at.motion.velocity))

    def invert(right: Array) -> Array:
        return jnp.where(at.motion.blocked.ravel() & (right == 0), 0.0, jnp.sum(inverse * right, axis=1))

    def predicted(y: Array, start: Array, x: Array) -> Array:
        return y + jnp.sum(at.response * frozen((x - start) / width).ravel(), axis=1)

    def slope(last: Stage, is_end: Array, _: Array, change: Array) -> tuple[Stage, Array]:
        x = at.x + change.reshape(shape) * width
        beyond = frozen(jnp.maximum(x - box.upper, box.lower - x) / width)
        overshot = jnp.any((beyond > snap_distance()) & (side * (x - at.x) <= 0))
        arrives = is_end & (beyond > -snap_distance())
        nearer = jnp.where(box.upper - x < x - box.lower, 1.0, -1.0)
        x = jnp.where(arrives & (nearer == heading), jnp.where(nearer > 0, box.high, box.low), box.inside(x))
        x = jnp.where(last.obstacle | overshot, at.x, x)

        before = select(last.obstacle & (h > 0), (at.found, at.x), (last.found, last.x))
        guess = jnp.clip(predicted(before[0].y, before[1], x), before[0].y / 2, before[0].y * 2)
        found = before[0].replace(y=guess).find(ecology, ecology.as_traits(x))
        now = motion(equation, x, found, side * (box.side(x) == side), at.present)
        failure = first_failure(
            (found.failure != OK, found.failure), (~jnp.all(jnp.isfinite(now.velocity)), NON_FINITE_GRADIENT)
        )
        # On a cycle the state at its start may change abruptly though the cycle does not.
        jumped = jnp.where(
            found.is_integrated | at.found.is_integrated,
            jnp.any(jnp.abs(now.abundance - at.motion.abundance) > 0.2 * jnp.sum(at.motion.abundance)),
            jnp.any(jnp.abs(found.y - predicted(at.found.y, at.x, x)) > 0.05 * (at.found.y + 0.1 * at.peak)),
        )
        new = Stage(x, found, now.velocity, failure, at.present & ~found.living(ecology, x), jumped & (h > 0), overshot)
        new = select(last.obstacle, last, new)
        return new, jnp.where(new.obstacle, 0.0, h * (new.velocity / width).ravel())

    no = jnp.array(False)
    first = Stage(at.x, at.found, at.motion.velocity, jnp.int32(OK), at.present & no, no, no)
    end, k = stages(slope, invert, first, h * (at.motion.velocity / width).ravel(), zero, last="end")
    _, error, bends = results_of(k)
    bends = jnp.where(end.obstacle, 0.0, bends)
    reach, error = largest(jnp.abs(k[0])) / GAMMA, _error(error, bends).reshape(shape)
    carried = _carried(probe, *frozen((h * at.jacobian, inverse)))
    return Step(end, bends.reshape(3, *shape) * width, *frozen((reach, error, *carried)))


def _error(of_end: Array, bends: Array) -> Array:
    """The error of a step, or of its interpolant, going by the highest term."""
    return jnp.maximum(jnp.abs(of_end), jnp.abs(bends[-1]) / 4000)


def _carried(probe: Float[Array, " flat"], growth: Array, inverse: Array) -> tuple[Array, Array]:
    """The same step for a small perturbation, and its error.

    Traits that rest would allow huge steps, which would get their derivatives wrong and make a repeller attract.
    Each new Jacobian turns some of the perturbation into fast directions, so errors are damped in those that decay
    within the step. Or else a guild that evolves far faster than another would keep the steps short.
    """

    def slope(_: None, is_end: Array, share: Array, change: Array) -> tuple[None, Array]:
        return None, jnp.sum(growth * (probe + change), axis=1)

    _, k = stages(
        slope, lambda right: jnp.sum(inverse * right, axis=1), None, jnp.sum(growth * probe, axis=1), 0 * probe
    )
    change, *errors = results_of(k)
    damping = jnp.linalg.matrix_power(inverse, 16).T
    return probe + change, largest(_error(*(each @ damping for each in errors)))
