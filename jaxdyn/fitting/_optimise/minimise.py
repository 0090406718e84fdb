"""The search for a minimum, by damped quasi-Newton steps within a box, from a batch of starts at once.

It runs in NumPy if the starts are NumPy arrays, so that only the objective needs compiling, and otherwise in JAX.
optimistix's minimisers cannot do that, and take neither a box nor a curvature from the caller.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import BAD_START, OK, SEARCH_BLOCKED, SEARCH_NOT_CONVERGED, SEARCH_STALLED
from ..._jax.tracing import tolerance

T = TypeVar("T")


_RUNNING = -1
_LONGEST_STEP = 2.0


class Local(NamedTuple):
    """An objective near a point. `curvature` is a positive semi-definite stand-in for the Hessian."""

    value: Float[Array, "*start"]
    gradient: Float[Array, "*start n"]
    curvature: Float[Array, "*start n n"]
    extra: Any = None


class Policy(NamedTuple):
    """How to search. All of it may be traced."""

    max_steps: ArrayLike
    enough: ArrayLike = 0.0  # stop when a Newton step would gain less than this
    secant_below: ArrayLike = -np.inf  # after a smaller gain, update the curvature by BFGS (Fletcher and Xu 1987)
    adam_steps: ArrayLike = 0  # short first steps of Adam (Kingma and Ba 2015), which keep a start in its own valley


class Search(NamedTuple):
    """The state of a search. `code` is a status once it has ended."""

    point: Float[Array, "*start n"]
    local: Local
    code: Int[Array, "*start"]
    steps: Int[Array, "*start"]
    trial: Float[Array, "*start n"]
    damping: Float[Array, "*start"]
    radius: Float[Array, "*start"]
    sliding: Bool[Array, "*start"]
    slides: Int[Array, "*start"]
    moments: tuple[Any, Any]  # Adam's running means of the gradient and of its square
    last: Any  # the `extra` of the last point tried


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def by_start(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over pytrees whose leaves have the starts as their first axis."""
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a.T, b.T).T, if_true, if_false)


def repeat_while(going: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """Advance each start for as long as it is `going`."""

    def once(old: T) -> T:
        return by_start(going(old), advance(old), old)

    if namespace(going(state)) is jnp:
        return jax.lax.while_loop(lambda old: going(old).any(), once, state)
    with np.errstate(all="ignore"):
        while going(state).any():
            state = once(state)
    return state


def minimise(
    evaluate: Callable[[Any, Any], Local],
    start: Float[Any, "*start n"],
    box: tuple[Any, Any],
    policy: Policy,
    extra: Any,
) -> Search:
    """Search from `start` within `box`, stepping back from wherever the objective or its gradient is not finite.

    `evaluate(points, wanted)` may skip the points that are not `wanted`, whose searches have ended. With a negative
    `max_steps` even the start is not wanted. `extra` has the shape of `Local.extra`.
    """
    xp, size, eps = namespace(start), start.shape[-1], float(jnp.finfo(jnp.result_type(float)).eps)

    def iterate(old: Search) -> Search:
        new = evaluate(old.trial, old.code == _RUNNING)
        finite = xp.isfinite(new.value + new.gradient.sum(-1) + new.curvature.sum((-2, -1)))
        first, gain, moved = old.steps == 0, old.local.value - new.value, old.trial - old.point
        by_adam = old.steps <= policy.adam_steps
        accept = first | (finite & (by_adam | (gain >= -8 * eps * abs(new.value))))

        pushed, change = (old.local.curvature * moved[..., None, :]).sum(-1), new.gradient - old.local.gradient
        assumed, measured = (moved * pushed).sum(-1), (moved * change).sum(-1)
        bfgs = old.local.curvature - (_outer(pushed).T / assumed).T + (_outer(change).T / measured).T
        trusted = ~by_adam & (gain < policy.secant_below) & (measured > 1e-2 * assumed) & (measured < 1e2 * assumed)
        new = new._replace(curvature=by_start(trusted, bfgs, new.curvature))
        point, local = by_start(accept, (old.trial, new), (old.point, old.local))

        expected, stride = -(moved * old.local.gradient).sum(-1) - assumed / 2, abs(moved).max(-1)
        factor = xp.where(accept, xp.where(gain > expected / 4, 0.2, 2.0), 5.0)
        damping = xp.where(by_adam | old.sliding, old.damping, xp.clip(factor * old.damping, tolerance(1e-12), 1.0))
        radius = xp.where(accept, xp.minimum(2 * old.radius, _LONGEST_STEP), stride / 3)
        radius = xp.where(old.sliding, xp.maximum(old.radius, accept * stride), radius)
        # After a step into NaN, try one with a coordinate held, each in turn, to slide along the edge.
        sliding = ~finite & ~old.sliding & (size > 1)
        active = ~idle(point, local, box)
        allowed = active & ~(sliding[..., None] & (xp.arange(size) == old.slides[..., None] % size))
        newton, step = _step(local, xp.stack([active, allowed]), xp.stack([0 * damping + tolerance(1e-12), damping]))

        remaining, length = -(local.gradient * newton).sum(-1), abs(newton).max(-1)
        converged = (remaining <= policy.enough) | (length < tolerance(1e-9))
        # A step that fails this close to the minimum has met the noise of the solvers inside the objective.
        noise = 1e4 * policy.enough + tolerance(1e-10) * abs(local.value)
        converged |= ~accept & finite & ((remaining <= noise) | (length < tolerance(1e-6)))
        stuck, at_edge = radius < tolerance(1e-11), ~finite | old.sliding
        failure = xp.where(at_edge, SEARCH_BLOCKED, xp.where(stuck, SEARCH_STALLED, SEARCH_NOT_CONVERGED))
        code = xp.where(stuck | (old.steps >= policy.max_steps), failure, _RUNNING)
        code = xp.where(first & ~finite, BAD_START, xp.where(converged, OK, code))

        steps = old.steps + 1
        moments = 0.6 * old.moments[0] + 0.4 * local.gradient, 0.9 * old.moments[1] + 0.1 * local.gradient**2
        mean, square = moments[0] / (1 - 0.6 ** steps[..., None]), moments[1] / (1 - 0.9 ** steps[..., None])
        step = by_start(old.steps < policy.adam_steps, -0.15 * mean / (square**0.5 + 1e-8), step)
        share = xp.minimum(1.0, xp.where(sliding, 0.3, radius) / abs(step).max(-1))
        trial = xp.clip(point + share[..., None] * step, *box)
        return Search(
            point, local, code, steps, trial, damping, radius, sliding, old.slides + sliding, moments, new.extra
        )

    zero, count = xp.zeros(start.shape[:-1], start.dtype), xp.zeros(start.shape[:-1], int)
    blank = Local(zero + np.nan, xp.zeros_like(start), _outer(xp.zeros_like(start)), extra)
    code = count + xp.where(xp.asarray(policy.max_steps) < 0, BAD_START, _RUNNING)
    moments = blank.gradient, blank.gradient
    first = Search(start, blank, code, count, start, zero + 1e-2, zero + 1.0, count > 0, count, moments, extra)
    return repeat_while(lambda search: search.code == _RUNNING, iterate, first)


def idle(point: Float[Array, "*start n"], local: Local, box: tuple[Array, Array]) -> Bool[Array, "*start n"]:
    """The coordinates that the box holds, or on which the objective does not depend beyond rounding."""
    gradient, diagonal = local.gradient, local.curvature.diagonal(0, -2, -1)
    held = ((point <= box[0]) & (gradient >= 0)) | ((point >= box[1]) & (gradient <= 0))
    return held | (abs(gradient) + diagonal <= tolerance(1e-14) * abs(local.value[..., None]))


def unit_diagonal(matrix: Float[Array, "... n n"], active: Bool[Array, "... n"]) -> tuple[Array, Array]:
    """`matrix` over `active`, scaled to a diagonal of ±1 and the identity elsewhere, and the scale: 0 if inactive."""
    xp, diagonal = namespace(matrix), abs(matrix.diagonal(0, -2, -1))
    scale = xp.where(active, xp.where(diagonal > 0, diagonal, 1.0) ** -0.5, 0.0)
    return matrix * scale[..., None] * scale[..., None, :] + xp.eye(scale.shape[-1]) * ~active[..., None], scale


def _outer(vector: Float[Array, "... n"]) -> Float[Array, "... n n"]:
    return vector[..., None] * vector[..., None, :]


def _step(local: Local, active: Bool[Array, "... n"], damping: Float[Array, "..."]) -> Float[Array, "... n"]:
    xp = namespace(active)
    identity = xp.eye(active.shape[-1])
    # Adding |gradient| (Coleman and Li 1996) keeps steps near 1 where a bound flattens a coordinate, and vanishes at
    # an interior minimum.
    matrix, scale = unit_diagonal(local.curvature + identity * abs(local.gradient)[..., None], active)
    matrix = xp.where(xp.isfinite(matrix).all((-2, -1), keepdims=True), matrix, np.nan)  # NumPy raises at infinity
    return (
        -scale
        * xp.linalg.solve(matrix + damping[..., None, None] * identity, (scale * local.gradient)[..., None])[..., 0]
    )
