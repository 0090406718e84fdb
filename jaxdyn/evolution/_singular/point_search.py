"""The search for one singular point, within the bounds.

Newton's method comes first, as it also finds points that repel. If it stalls, the search starts again and follows
selection, by implicit Euler steps, which also leads to points that are held at a bound. If that stalls at a
kink, the kink is blended over a thick layer, and then over ever thinner ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.status import OK, define, first_failure
from ..._core.tracing import frozen, largest, select, tolerance
from ..._solve.linear import solve
from ..._solve.spectra import svd
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._scale import Box
from .morphs import IDENTICAL_MORPHS
from .selection import Evidence, Place, evidence, may_have_kinks, thinnest_layer
from .verdict import defect, top_eigenvalue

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
_UNEVEN = 10.0  # the greatest ratio between the strengths of selection that the search is shown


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


def search(
    ecology: Ecology,
    guess: Float[Array, "morph axis"],
    seed: Attractor,
    box: Box,
    refusal: Int[Array, ""],
    follow: ArrayLike,
) -> tuple[Place, Int[Array, ""], Bool[Array, ""]]:
    """Where the search ended, its status, and whether allowing cycles could change it. Not differentiable.

    With `follow`, it follows selection from the start.
    """
    ecology, guess, seed, box = frozen((ecology, guess, seed, box))
    (morphs, axes), no, x = guess.shape, jnp.array(False), box.inside(guess)
    radius = jnp.asarray(_FIRST_RADIUS, dtype=float)
    nothing = Evidence(0 * x, jnp.zeros((morphs, axes, axes)), jnp.zeros(x.shape * 2), jnp.zeros(morphs), radius)
    blank = Place(x, seed, nothing)
    start = _Search(blank, blank, x, radius, radius, no | follow, no, refusal != OK, refusal, jnp.int32(0))
    if not may_have_kinks(ecology, ecology.as_traits(x)):
        end = _iterate(ecology, start, box, None)
    else:
        thinnest = thinnest_layer(x)
        layers = jnp.array([thinnest, *np.geomspace(max(1e-3, thinnest), thinnest, 5)])

        def next_layer(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
            last, index = carry
            again = start._replace(best=last.best, trial=last.best.x, radius=30 * layers[index], following=~no)
            end = _iterate(ecology, select(index == 0, start, again), box, layers[index])
            goes_on = jnp.where(index == 0, end.code == NO_SINGULAR_POINT, jnp.any(end.best.seen.jump > 0))
            return end, jnp.where(goes_on, index + 1, len(layers))

        end, _ = jax.lax.while_loop(lambda carry: carry[1] < len(layers), next_layer, (start, jnp.int32(0)))
    return end.best, end.code, end.needs_dynamics & (end.following | (end.code != OK))


def _iterate(ecology: Ecology, start: _Search, box: Box, layer: Float[Array, ""] | None) -> _Search:
    def advance(state: _Search) -> _Search:
        found = state.best.found.find(ecology, ecology.as_traits(state.trial))
        new = Place(state.trial, found, evidence(ecology, state.trial, found, box, layer))
        apart, unit, failure = jnp.min(box.separations(new.x)), new.seen.unit, defect(ecology, new, box)
        merged = (found.failure == OK) & (state.steps > 0) & (apart < tolerance(1e-5))
        failure = jnp.where(merged, IDENTICAL_MORPHS, failure)
        fresh, usable = state.steps == 0, failure == OK
        (before, _), (after, new_slope) = state.best.in_shares(box), new.in_shares(box)
        weights, stride = _weights(state.best, box), largest(jnp.abs(box.shares(state.best.x, new.x)))
        before, after = weights * before, weights * after
        keep = fresh | (usable & (state.following | (jnp.sum(after**2) < jnp.sum(before**2))))
        overshot = ~keep | (state.following & (before @ after < 0))
        radius = jnp.where(overshot, stride / 3, jnp.maximum(state.radius, jnp.minimum(1.5 * stride, _FIRST_RADIUS)))
        radius = jnp.where(jnp.all(jnp.isinf(box.upper - box.lower)) & ~overshot, 1.5 * state.radius, radius)
        best, first = select(keep, new, state.best), select(fresh, new, state.first)

        # Selection also fades in the tail of a Gaussian, to which Newton's method is drawn.
        faded = keep & ~fresh & (largest(jnp.abs(new_slope)) < tolerance(1e-11) * unit) & ~jnp.any(new.held(box))
        faded &= state.length > 1e-3
        crept = (~keep & (stride <= 1e-2 * jnp.minimum(state.length, 1.0))) | (state.steps == _NEWTON_STEPS)
        rounding = usable & ~keep & (state.length < tolerance(1e-8))
        restart = ~state.following & (faded | crept) & ~rounding
        best, radius = select(restart, (first, jnp.asarray(_FIRST_RADIUS / 2)), (best, radius))
        following = state.following | restart

        (g, slope), unit, weights = best.in_shares(box), best.seen.unit, _weights(best, box)
        g, slope = weights * g, weights[:, None] * slope
        newton = _least_squares(slope, -g)
        length, size = largest(jnp.abs(newton)), largest(jnp.abs(slope))
        room = jnp.minimum(box.room(best.x), 1.0).ravel()
        close = best.found.accuracy.location
        close = (
            close * jnp.maximum(room, 1e-3) + 4 * jnp.finfo(g.dtype).eps * jnp.abs(best.x / box.width(best.x)).ravel()
        )
        solved = largest(jnp.abs(g + slope @ newton)) <= tolerance(1e-11) * size + tolerance(1e-14) * unit
        noisy = usable & ~fresh & (length < tolerance(1e-8) * jnp.min(room + (g == 0))) & (length > 0.9 * state.length)
        on_bound = (box.side(best.x) != 0).ravel() & (jnp.abs(g) < tolerance(1e-8) * unit)
        tight = jnp.all(jnp.abs(newton) <= close + 2 * tolerance(1e-12) * on_bound)
        regular = size < unit / tolerance(1e-13)  # steps also vanish where the slope diverges
        neutral = largest(jnp.abs(g)) + size <= tolerance(1e-13) * unit
        converged = (solved & regular & (tight | noisy | rounding)) | neutral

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
        trial = box.inside(box.moved(best.x, step.reshape(best.x.shape)))
        needs_dynamics = state.needs_dynamics | (found.needs_dynamics & (fresh | (apart > 1e-3)))
        return _Search(best, first, trial, radius, length, following, needs_dynamics, done, code, state.steps + 1)

    return jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), advance, start)


def _weights(place: Place, box: Box) -> Float[Array, " n"]:
    """Factors for the traits under far weaker selection than the rest, such as those of a guild with long generations.

    Without them the search would creep along the curve on which the strong selection vanishes. Selection that may be
    no more than rounding is left as it is.
    """
    if place.x.size == 1:
        return jnp.ones(1)
    g, slope = place.in_shares(box)
    sizes = jnp.maximum(jnp.abs(g), jnp.max(jnp.abs(slope), axis=1))
    noise = place.found.accuracy.weak_selection * jnp.maximum(jnp.max(sizes), place.seen.unit)
    real = (sizes > noise) & jnp.all(place.seen.jump == 0)
    return jnp.where(real, jnp.maximum(jnp.max(sizes) / (_UNEVEN * sizes), 1.0), 1.0)


def _least_squares(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """The shortest solution. Strong directions are solved first, or a step would slide along a line of solutions."""
    if len(vector) == 1:
        return jnp.where(matrix[0] == 0, 0.0, vector / matrix[0])
    left, values, right = svd(matrix)
    parts, strong = vector @ left, values > 1e-3 * values[0]
    pending = largest(jnp.abs(parts) * strong) > 0.1 * largest(jnp.abs(parts))
    used = jnp.where(pending, strong, values > tolerance(1e-10) * values[0])
    return jnp.where(used, parts / values, 0.0) @ right
