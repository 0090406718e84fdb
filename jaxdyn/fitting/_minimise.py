"""One search for a minimum: Adam to begin with, then damped quasi-Newton steps.

optimistix's minimisers take neither a curvature from the caller nor a first phase, and evaluate the objective at
several places in the program, each of which compiles an ODE solver again. Here there is one such place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics._linear import solve
from ..numerics._status import OK, define
from ..numerics._tracing import largest, select, tolerance

OUT_OF_STEPS = define(
    90, "search_not_converged", "The search did not converge; raise max_steps, start closer, or free fewer parameters."
)
STALLED = define(
    91,
    "search_stalled",
    "The search did not converge, as no step lowers the objective although its gradient is not zero; look for a kink "
    "or a jump in it, or for a solver tolerance that is too loose.",
)
BLOCKED = define(
    92,
    "search_blocked",
    "The search did not converge, as it ran into parameters at which the model fails or gives NaN; set bounds, or "
    "start elsewhere.",
)
BAD_START = define(
    93, "bad_start", "The objective or its gradient is not finite at the start; start where the model can be solved."
)
NOT_A_MINIMUM = define(
    94, "not_an_optimum", "The search did not converge to an optimum but stopped at a saddle; start elsewhere."
)

_RUNNING = -1
_LONGEST_STEP = 2.0
_ADAM = optax.adam(0.15, b1=0.6, b2=0.9)


class Local(NamedTuple):
    """An objective near a point. `curvature` is a positive semi-definite stand-in for the Hessian."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    extra: Any = None


class Policy(NamedTuple):
    """How to search. All of it may be traced."""

    max_steps: ArrayLike
    adam_steps: ArrayLike = 0
    enough: ArrayLike = 0.0  # stop when a Newton step would gain less than this
    secant_below: ArrayLike = -jnp.inf  # after a smaller gain, update the curvature by BFGS (Fletcher and Xu 1987)


class Search(NamedTuple):
    """The state of a search. `code` is a status once it has ended."""

    point: Float[Array, " n"]
    local: Local
    code: Int[Array, ""]
    steps: Int[Array, ""]
    trial: Float[Array, " n"]
    damping: Float[Array, ""]
    radius: Float[Array, ""]
    sliding: Bool[Array, ""]
    slides: Int[Array, ""]
    adam: Any
    last: Any  # the `extra` of the last point tried


def minimise(
    evaluate: Callable[[Float[Array, " n"], Bool[Array, ""]], Local],
    start: Float[Array, " n"],
    box: tuple[Float[Array, " n"], Float[Array, " n"]],
    policy: Policy,
    extra: Any = None,
) -> Search:
    """Search from `start` within `box`, stepping back from wherever the objective or its gradient is not finite.

    `evaluate(point, wanted)` may skip its work unless `wanted`: under `vmap`, searches that have ended ride along.
    With a negative `max_steps` even the start is not wanted. `extra` has the shape of `Local.extra`.
    """
    size, eps = len(start), jnp.finfo(start.dtype).eps

    def iterate(old: Search) -> Search:
        new = evaluate(old.trial, old.code == _RUNNING)
        finite = jnp.isfinite(new.value + jnp.sum(new.gradient) + jnp.sum(new.curvature))
        first, by_adam = old.steps == 0, old.steps <= policy.adam_steps
        gain, moved = old.local.value - new.value, old.trial - old.point
        accept = first | (finite & (by_adam | (gain >= -8 * eps * jnp.abs(new.value))))
        updated = _bfgs(old.local.curvature, moved, new.gradient - old.local.gradient, new.curvature)
        new = new._replace(curvature=jnp.where(~by_adam & (gain < policy.secant_below), updated, new.curvature))
        point, local = select(accept, (old.trial, new), (old.point, old.local))

        expected = -moved @ (old.local.gradient + old.local.curvature @ moved / 2)
        factor = jnp.where(accept, jnp.where(gain > expected / 4, 0.2, 2.0), 5.0)
        damping = jnp.where(by_adam | old.sliding, old.damping, jnp.clip(factor * old.damping, 1e-12, 1.0))
        radius = jnp.where(accept, jnp.minimum(2 * old.radius, _LONGEST_STEP), largest(jnp.abs(moved)) / 3)
        radius = jnp.where(old.sliding, jnp.maximum(old.radius, accept * largest(jnp.abs(moved))), radius)
        # After a step into NaN, try one with a coordinate held, each in turn, to slide along the edge.
        sliding = ~finite & ~old.sliding & (size > 1)
        active = ~idle(point, local, box)
        allowed = jnp.stack([active, active & ~(sliding & (jnp.arange(size) == old.slides % size))])
        newton, step = jax.vmap(_step, (None, 0, 0))(local, allowed, jnp.array([tolerance(1e-12), damping]))

        remaining, length = -local.gradient @ newton, largest(jnp.abs(newton))
        converged = (remaining <= policy.enough) | (length < tolerance(1e-9))
        # A step that fails this close to the minimum has met the noise of the solvers inside the objective.
        noise = 1e4 * policy.enough + tolerance(1e-10) * jnp.abs(local.value)
        converged |= ~accept & finite & ((remaining <= noise) | (length < tolerance(1e-6)))
        at_edge = ~finite | old.sliding
        code = jnp.select(
            [first & ~finite, converged, radius < tolerance(1e-11), old.steps >= policy.max_steps],
            [BAD_START, OK, jnp.where(at_edge, BLOCKED, STALLED), jnp.where(at_edge, BLOCKED, OUT_OF_STEPS)],
            _RUNNING,
        )

        adam_step, adam = _ADAM.update(local.gradient, old.adam)
        step = jnp.where(old.steps < policy.adam_steps, jnp.asarray(adam_step), step)
        step = step * jnp.minimum(1.0, jnp.where(sliding, 0.3, radius) / largest(jnp.abs(step)))
        trial = jnp.clip(point + step, *box)
        return Search(
            point, local, code, old.steps + 1, trial, damping, radius, sliding, old.slides + sliding, adam, new.extra
        )

    blank = Local(jnp.full((), jnp.nan), jnp.zeros(size), jnp.eye(size), extra)
    code = jnp.where(jnp.asarray(policy.max_steps) < 0, BAD_START, _RUNNING)
    zero, damping, radius, sliding = map(jnp.array, (0, 1e-2, 1.0, False))
    first = Search(start, blank, code, zero, start, damping, radius, sliding, zero, _ADAM.init(start), extra)
    return jax.lax.while_loop(lambda search: search.code == _RUNNING, iterate, first)


def best_search(searches: Search) -> Search:
    """The lowest of a batch. One that did not converge wins only if it is clearly lower, and is then a failure."""
    values = jnp.where(searches.code == BAD_START, jnp.inf, searches.local.value)
    handicap = jnp.where(searches.code == OK, 0.0, tolerance(1e-8) * jnp.abs(values))
    best = jnp.argmin(values + handicap)
    return jax.tree.map(lambda leaf: leaf[best], searches)


def idle(point: Float[Array, " n"], local: Local, box: tuple[Array, Array]) -> Bool[Array, " n"]:
    """The coordinates that the box holds, or on which the objective does not depend beyond rounding."""
    gradient = local.gradient
    held = ((point <= box[0]) & (gradient >= 0)) | ((point >= box[1]) & (gradient <= 0))
    return held | (jnp.abs(gradient) + jnp.diagonal(local.curvature) <= tolerance(1e-14) * jnp.abs(local.value))


def unit_diagonal(matrix: Float[Array, "n n"], active: Bool[Array, " n"]) -> tuple[Array, Array]:
    """`matrix` over `active`, scaled to a diagonal of ±1 and the identity elsewhere, and the scale: 0 if inactive."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(active, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 0.0)
    return matrix * scale * scale[:, None] + jnp.diag(jnp.where(active, 0.0, 1.0)), scale


def _step(local: Local, active: Bool[Array, " n"], damping: Float[Array, ""]) -> Float[Array, " n"]:
    # Adding |gradient| (Coleman and Li 1996) keeps steps near 1 where a bound flattens a coordinate, and vanishes at
    # an interior minimum.
    matrix, scale = unit_diagonal(local.curvature + jnp.diag(jnp.abs(local.gradient)), active)
    return -scale * solve(matrix + damping * jnp.eye(len(scale)), scale * local.gradient)


def _bfgs(curvature: Array, moved: Array, change: Array, otherwise: Array) -> Float[Array, "n n"]:
    pushed = curvature @ moved
    assumed, measured = moved @ pushed, moved @ change
    updated = curvature - jnp.outer(pushed, pushed) / assumed + jnp.outer(change, change) / measured
    return jnp.where((assumed > 0) & (measured > 1e-2 * assumed) & (measured < 1e2 * assumed), updated, otherwise)


@jax.custom_jvp
def poison(z: Float[Array, " n"], spoilt: Bool[ArrayLike, ""]) -> Float[Array, ""]:
    """1, with a derivative of NaN if `spoilt`: a factor for what depends on a minimum `z` and has no derivative."""
    return jnp.ones((), z.dtype)


@poison.defjvp
def _poison_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return poison(*primals), jnp.where(primals[1], jnp.nan, 0.0) * jnp.sum(tangents[0])
