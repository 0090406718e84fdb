"""The search for one singular point, within the bounds.

Newton's method comes first, as it also finds points that repel. If it stalls, the search starts again and follows
selection, by implicit Euler steps, which also leads to points that are held at a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics._linear import solve
from ..numerics._status import OK, define, first_failure
from ..numerics._tracing import frozen, largest, select, tolerance
from ._attractor import Attractor, find
from ._growth_rate import NON_FINITE_GRADIENT
from ._model import Evolving
from ._morphs import IDENTICAL_MORPHS, NO_COEXISTENCE, Box, Evidence, as_traits, evidence, living
from ._point import NON_FINITE_CURVATURE, NON_FINITE_SLOPE
from ._verdict import restricted, top_eigenvalue

NO_SINGULAR_POINT = define(
    42, "no_singular_point", "No singular point was found from this guess; see where selection leads with jd.evolve."
)
SELECTED_AWAY = define(
    43,
    "selected_away",
    "No singular point was found from this guess, and selection leads to where a morph or the resident's attractor is "
    "lost; try another guess or fewer morphs, or follow it with jd.evolve.",
)

_NEWTON_STEPS, _MOST_STEPS = 50, 300
_FIRST_RADIUS = 0.1


class Place(NamedTuple):
    """Traits, with their attractor and evidence."""

    x: Float[Array, "morph axis"]
    found: Attractor
    seen: Evidence


class _Search(NamedTuple):
    best: Place
    first: Place
    trial: Float[Array, "morph axis"]
    radius: Float[Array, ""]  # of the region of trust, as a share of the range
    length: Float[Array, ""]  # of the Newton step from `best`
    following: Bool[Array, ""]
    needs_dynamics: Bool[Array, ""]
    done: Bool[Array, ""]
    code: Int[Array, ""]
    steps: Int[Array, ""]


def held_at(place: Place, box: Box) -> Bool[Array, "morph axis"]:
    """Which traits selection presses against a bound. A gradient that vanishes on the bound itself holds nothing."""
    own = jnp.abs(jnp.einsum("mama->ma", place.seen.slope))
    pressure = box.side(place.x) * place.seen.gradient * box.width
    return pressure > tolerance(1e-14) + jnp.minimum(tolerance(1e-11) * own * box.width**2, tolerance(1e-9))


def search(
    model: Evolving, guess: Float[Array, "morph axis"], seed: Attractor, box: Box, refusal: Int[Array, ""]
) -> tuple[Place, Int[Array, ""], Bool[Array, ""]]:
    """Where the search ended, its status, and whether allowing cycles could change it. Not differentiable."""
    model, guess, seed, box = frozen((model, guess, seed, box))
    width = jnp.tile(box.width, len(guess))

    def scaled(place: Place) -> tuple[Array, Array]:
        free = ~held_at(place, box).ravel()
        slope = place.seen.slope.reshape(guess.size, -1) * width * width[:, None]
        return jnp.where(free, place.seen.gradient.ravel() * width, 0.0), restricted(slope, free, jnp.zeros(()))

    def advance(state: _Search) -> _Search:
        found = find(model, as_traits(model, state.trial), state.best.found)
        new = Place(state.trial, found, evidence(model, state.trial, found))
        apart, free = jnp.min(box.separations(new.x)), ~held_at(new, box)
        failure = first_failure(
            (found.failure != OK, found.failure),
            (~jnp.all(living(model, new.x, found)), NO_COEXISTENCE),
            ((state.steps > 0) & (apart < tolerance(1e-5)), IDENTICAL_MORPHS),
            (~jnp.all(jnp.isfinite(new.seen.gradient)), NON_FINITE_GRADIENT),
            (~jnp.all(jnp.isfinite(new.seen.curvature) | ~free[:, None] | ~free[..., None]), NON_FINITE_CURVATURE),
            (~jnp.all(jnp.isfinite(new.seen.slope) | ~free | ~free[..., None, None]), NON_FINITE_SLOPE),
        )
        fresh, usable = state.steps == 0, failure == OK
        (before, _), (after, new_slope) = scaled(state.best), scaled(new)
        stride = largest(jnp.abs(new.x - state.best.x) / box.width)
        keep = fresh | (usable & (state.following | (jnp.sum(after**2) < jnp.sum(before**2))))
        overshot = ~keep | (state.following & (before @ after < 0))
        radius = jnp.where(overshot, stride / 3, jnp.maximum(state.radius, jnp.minimum(1.5 * stride, _FIRST_RADIUS)))
        radius = jnp.where(jnp.all(jnp.isinf(box.upper - box.lower)) & ~overshot, 1.5 * state.radius, radius)
        best, first = select(keep, new, state.best), select(fresh, new, state.first)

        # Selection also fades in the tail of a Gaussian, to which Newton's method is drawn.
        faded = keep & ~fresh & (largest(jnp.abs(new_slope)) < tolerance(1e-11)) & jnp.all(free)
        faded &= state.length > 1e-3
        crept = (~keep & (stride <= 1e-2 * jnp.minimum(state.length, 1.0))) | (state.steps == _NEWTON_STEPS)
        rounding = usable & ~keep & (state.length < tolerance(1e-8))
        restart = ~state.following & (faded | crept) & ~rounding
        best, radius = select(restart, (first, jnp.asarray(_FIRST_RADIUS / 2)), (best, radius))
        following = state.following | restart

        g, slope = scaled(best)
        newton = _least_squares(slope, -g)
        length, size = largest(jnp.abs(newton)), largest(jnp.abs(slope))
        room = jnp.minimum(jnp.minimum(best.x - box.lower, box.upper - best.x) / box.width, 1.0).ravel()
        close = jnp.where(best.found.cycling, tolerance(1e-9), tolerance(1e-12))
        close = close * jnp.maximum(room, 1e-3) + 4 * jnp.finfo(g.dtype).eps * jnp.abs(best.x).ravel() / width
        solved = largest(jnp.abs(g + slope @ newton)) <= tolerance(1e-11) * size + tolerance(1e-14)
        noisy = usable & ~fresh & (length < tolerance(1e-8) * jnp.min(room + (g == 0))) & (length > 0.9 * state.length)
        on_bound = (box.side(best.x) != 0).ravel() & (jnp.abs(g) < tolerance(1e-8))
        tight = jnp.all(jnp.abs(newton) <= close + 2 * tolerance(1e-12) * on_bound)
        regular = size < 1 / tolerance(1e-13)  # steps also vanish where the slope diverges
        converged = (solved & regular & (tight | noisy | rounding)) | (largest(jnp.abs(g)) + size <= tolerance(1e-13))

        damping = largest(jnp.abs(g)) / radius + 1.5 * jnp.maximum(top_eigenvalue(slope), 0.0)
        along = solve(damping * jnp.eye(len(g)) - slope, g)
        step = jnp.where(following & ~(solved & (length < 1e-3) & (length < radius)), along, newton)
        step = step * jnp.minimum(1.0, radius / largest(jnp.abs(step)))
        stuck = following & (radius < tolerance(1e-6)) & ~usable
        code = first_failure(
            (fresh & ~usable, failure), (converged, OK), (stuck, SELECTED_AWAY), (True, NO_SINGULAR_POINT)
        )
        code = jnp.where(stuck & found.needs_dynamics & (apart > 1e-3), failure, code)
        done = (fresh & ~usable) | converged | stuck | (following & (radius < tolerance(1e-14)))
        trial = box.inside(best.x + step.reshape(guess.shape) * box.width)
        needs_dynamics = state.needs_dynamics | (found.needs_dynamics & (fresh | (apart > 1e-3)))
        return _Search(best, first, trial, radius, length, following, needs_dynamics, done, code, state.steps + 1)

    (morphs, axes), no, x = guess.shape, jnp.array(False), box.inside(guess)
    blank = Place(x, seed, Evidence(0 * x, jnp.zeros((morphs, axes, axes)), jnp.zeros(x.shape * 2)))
    radius = jnp.asarray(_FIRST_RADIUS, dtype=float)
    start = _Search(blank, blank, x, radius, radius, no, no, refusal != OK, refusal, jnp.int32(0))
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), advance, start)
    return end.best, end.code, end.needs_dynamics & (end.following | (end.code != OK))


def _least_squares(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """The shortest solution. Strong directions are solved first, or a step would slide along a line of solutions."""
    if len(vector) == 1:
        return jnp.where(matrix[0] == 0, 0.0, vector / matrix[0])
    left, values, right = jnp.linalg.svd(matrix)
    parts, strong = vector @ left, values > 1e-3 * values[0]
    pending = largest(jnp.abs(parts) * strong) > 0.1 * largest(jnp.abs(parts))
    used = jnp.where(pending, strong, values > tolerance(1e-10) * values[0])
    return jnp.where(used, parts / values, 0.0) @ right
