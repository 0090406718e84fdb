"""The velocity of the canonical equation, ½ n C ∇s, within the bounds, and one step of it by the stages of Rodas5P.

The resident is carried from each stage to the next. A vector field has no memory, so with one each stage would look for
the resident afresh, and could land on another attractor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import NON_FINITE_GRADIENT, OK
from ..._core.status import first_failure
from ..._integrate.rosenbrock import GAMMA, results_of, stages
from ..._jax.tracing import frozen, largest, select, tolerance
from ..._solve.linear import solve
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._scale import Box
from .._singular.morphs import by_morph, is_uncorrelated, variances_of
from .._singular.selection import selection
from .._singular.verdict import restricted


class Equation(NamedTuple):
    """All that the velocity depends on, but for the traits. `layer` is as in `selection`."""

    ecology: Ecology
    box: Box
    covariance: Float[Array, "axis *axis"]
    layer: Float[Array, ""] | None


class Motion(NamedTuple):
    """How the traits move, which of them a bound stops, and the ecology that goes with it."""

    velocity: Float[Array, "morph axis"]
    blocked: Bool[Array, "morph axis"]
    abundance: Float[Array, " morph"]
    y: Float[Array, " n"]
    sliding: Bool[Array, ""]  # whether a morph is in a kink


def motion(
    equation: Equation,
    x: Float[Array, "morph axis"],
    found: Attractor,
    side: Float[Array, "morph axis"],
    present: Bool[Array, " morph"],
) -> Motion:
    """The motion at `x`. A trait does not move out through the bound that `side` (-1, 0 or 1) puts it at."""
    ecology, box, covariance, layer = equation
    traits = ecology.as_traits(x)
    on = found.differentiable(ecology, traits).with_mean_state(ecology, traits)
    numbers = on.abundance(ecology, traits)
    gradient, jump = selection(ecology, x, x, on, box, layer)
    push, sliding = (
        jnp.where(present[:, None] & ~box.fixed, numbers[:, None] / 2 * gradient, 0.0),
        jnp.any(present & (jump > 0)),
    )
    if is_uncorrelated(covariance):
        blocked = side * push > 0
        return Motion(jnp.where(blocked, 0.0, variances_of(covariance) * push), blocked, numbers, on.y, sliding)
    if box.rivals is not None:
        covariance = covariance * ~(box.fixed[:, None] | box.fixed[..., None])
    velocity, blocked = jax.vmap(_along_bounds, (by_morph(covariance), 0, 0))(covariance, push, side)
    return Motion(velocity, blocked, numbers, on.y, sliding)


def _along_bounds(covariance: Array, push: Array, side: Array) -> tuple[Array, Array]:
    """With correlated traits a bound pushes back, so that the others rest where selection on them vanishes."""
    side = side * (jnp.diagonal(covariance) > 0)

    def pushed_back(covariance: Array, push: Array, blocked: Array) -> tuple[Array, Array]:
        among = restricted(covariance, blocked, -jnp.ones(()))
        reaction = solve(among + 1e-14 * jnp.diag(jnp.diagonal(among)), -(covariance @ push) * blocked)
        return covariance @ (push + reaction), reaction

    def revise(_: int, blocked: Array) -> Array:
        """One pivot of Murty's (1974) method for the complementarity problem."""
        velocity, reaction = pushed_back(*frozen((covariance, push)), blocked)
        wrong = jnp.where(blocked, side * reaction > 0, side * velocity > 0)
        return blocked ^ (wrong & (jnp.arange(len(wrong)) == jnp.argmax(wrong)))

    blocked = jax.lax.fori_loop(0, 2 * len(push), revise, side * frozen(covariance @ push) > 0)
    return jnp.where(blocked, 0.0, pushed_back(covariance, push, blocked)[0]), blocked


def snap_distance() -> float:
    """A trait this near a bound, as a fraction of the range, and moving towards it, is put on it."""
    return tolerance(1e-8)


class Linearisation(NamedTuple):
    """Where a step starts. `jacobian` is that of the velocity, with the traits as fractions of their ranges."""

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
    """An attempted step. `reach` and the errors are fractions of the range."""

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

    def slope(_: None, is_end: Array, fraction: Array, change: Array) -> tuple[None, Array]:
        return None, jnp.sum(growth * (probe + change), axis=1)

    _, k = stages(
        slope, lambda right: jnp.sum(inverse * right, axis=1), None, jnp.sum(growth * probe, axis=1), 0 * probe
    )
    change, *errors = results_of(k)
    damping = jnp.linalg.matrix_power(inverse, 16).T
    return probe + change, largest(_error(*(each @ damping for each in errors)))
