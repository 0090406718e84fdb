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

from ..._core.codes import IDENTICAL_MORPHS, NO_SINGULAR_POINT, OK, SELECTED_AWAY
from ..._core.status import first_failure
from ..._jax.tracing import frozen, largest, select, tolerance
from ..._solve.linear import solve
from ..._solve.spectra import svd
from .._ecology import Ecology
from .._resident.attractors import Attractor
from .._scale import Box
from .selection import Evaluation, Evidence, evidence_at, may_have_kinks, thinnest_layer
from .verdict import defect, top_eigenvalue

_NEWTON_STEPS = 50  # after which the search follows selection instead
_MOST_STEPS = 300
_FIRST_RADIUS = 0.1
_NEAR = 1e-3  # a distance, as a fraction of the range, within which a Newton step is trusted and two morphs are alike
_MERGED = 1e-5  # the distance at which two morphs count as one
_NOISY_STEP = 1e-8  # a Newton step this short may stop shrinking through rounding alone
_STUCK_RADIUS, _LEAST_RADIUS = 1e-6, 1e-14
_THICKEST_LAYER = 1e-3
_UNEVEN = 10.0  # the greatest ratio between the strengths of selection that the search is shown


class _Search(NamedTuple):
    """The state of the search. `first` is where it began, and `following` says that it now follows selection."""

    best: Evaluation
    first: Evaluation
    trial: Float[Array, "morph axis"]
    radius: Float[Array, ""]  # of the region of trust, as a fraction of the range
    length: Float[Array, ""]  # of the Newton step from `best`
    following: Bool[Array, ""]
    needs_retry: Bool[Array, ""]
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
) -> tuple[Evaluation, Int[Array, ""], Bool[Array, ""]]:
    """Where the search ended, its status, and whether allowing cycles could change it. Not differentiable.

    With `follow`, it follows selection from the start.
    """
    ecology, guess, seed, box = frozen((ecology, guess, seed, box))
    (morphs, axes), no, x = guess.shape, jnp.array(False), box.inside(guess)
    radius = jnp.asarray(_FIRST_RADIUS, dtype=float)
    nothing = Evidence(0 * x, jnp.zeros((morphs, axes, axes)), jnp.zeros(x.shape * 2), jnp.zeros(morphs), radius)
    blank = Evaluation(x, seed, nothing)
    start = _Search(blank, blank, x, radius, radius, no | follow, no, refusal != OK, refusal, jnp.int32(0))
    if not may_have_kinks(ecology, ecology.as_traits(x)):
        end = _iterate(ecology, start, box, None)
    else:
        thinnest = thinnest_layer(x)
        layers = jnp.array([thinnest, *np.geomspace(max(_THICKEST_LAYER, thinnest), thinnest, 5)])

        def next_layer(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
            last, index = carry
            again = start._replace(best=last.best, trial=last.best.x, radius=30 * layers[index], following=~no)
            end = _iterate(ecology, select(index == 0, start, again), box, layers[index])
            goes_on = jnp.where(index == 0, end.code == NO_SINGULAR_POINT, jnp.any(end.best.evidence.jump > 0))
            return end, jnp.where(goes_on, index + 1, len(layers))

        end, _ = jax.lax.while_loop(lambda carry: carry[1] < len(layers), next_layer, (start, jnp.int32(0)))
    return end.best, end.code, end.needs_retry & (end.following | (end.code != OK))


def _iterate(ecology: Ecology, start: _Search, box: Box, layer: Float[Array, ""] | None) -> _Search:
    """Take steps until the search is done, with any kink blended over this `layer`."""

    def advance(state: _Search) -> _Search:
        found = state.best.found.find(ecology, ecology.as_traits(state.trial))
        new = Evaluation(state.trial, found, evidence_at(ecology, state.trial, found, box, layer))
        is_first, separation = state.steps == 0, jnp.min(box.separations(new.x))
        merged = (found.failure == OK) & ~is_first & (separation < tolerance(_MERGED))
        failure = jnp.where(merged, IDENTICAL_MORPHS, defect(ecology, new, box))
        usable = failure == OK

        judged, at_rounding = _accept_or_reject(state, new, usable, box)
        step, length, converged = _next_step(judged, box, may_be_noisy=usable & ~is_first, at_rounding=at_rounding)

        bad_start = is_first & ~usable
        stuck = judged.following & (judged.radius < tolerance(_STUCK_RADIUS)) & ~usable
        exhausted = judged.following & (judged.radius < tolerance(_LEAST_RADIUS))
        # Morphs that are all but identical make the resident's search fail too, and following cycles would not help.
        worth_retrying = found.needs_retry & (separation > _NEAR)
        code = first_failure(
            (bad_start | (stuck & worth_retrying), failure),
            (converged, OK),
            (stuck, SELECTED_AWAY),
            (True, NO_SINGULAR_POINT),
        )
        return judged._replace(
            trial=box.inside(box.moved(judged.best.x, step.reshape(new.x.shape))),
            length=length,
            needs_retry=state.needs_retry | worth_retrying | (found.needs_retry & is_first),
            done=bad_start | converged | stuck | exhausted,
            code=code,
            steps=state.steps + 1,
        )

    return jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), advance, start)


def _accept_or_reject(state: _Search, new: Evaluation, usable: Array, box: Box) -> tuple[_Search, Bool[Array, ""]]:
    """Keep the trial or not, resize the region of trust, and turn to following selection if Newton's method stalls.

    Also returns whether the trial was rejected only because the steps are down to rounding errors.
    """
    is_first, weights = state.steps == 0, _weights(state.best, box)
    before = weights * state.best.per_fraction(box)[0]
    after, slope = new.per_fraction(box)
    after = weights * after
    keep = is_first | (usable & (state.following | (jnp.sum(after**2) < jnp.sum(before**2))))

    stride = largest(jnp.abs(box.fractions(state.best.x, new.x)))
    overshot = ~keep | (state.following & (before @ after < 0))
    radius = jnp.where(overshot, stride / 3, jnp.maximum(state.radius, jnp.minimum(1.5 * stride, _FIRST_RADIUS)))
    unbounded = jnp.all(jnp.isinf(box.upper - box.lower))
    radius = jnp.where(unbounded & ~overshot, 1.5 * state.radius, radius)

    # Selection also fades in the tail of a Gaussian, to which Newton's method is drawn.
    is_flat = largest(jnp.abs(slope)) < tolerance(1e-11) * new.evidence.unit
    faded = keep & ~is_first & is_flat & ~jnp.any(new.held(box)) & (state.length > _NEAR)
    crept = (~keep & (stride <= 1e-2 * jnp.minimum(state.length, 1.0))) | (state.steps == _NEWTON_STEPS)
    at_rounding = usable & ~keep & (state.length < tolerance(_NOISY_STEP))
    restart = ~state.following & (faded | crept) & ~at_rounding

    first = select(is_first, new, state.first)
    best = select(restart, first, select(keep, new, state.best))
    radius = jnp.where(restart, _FIRST_RADIUS / 2, radius)
    return state._replace(best=best, first=first, radius=radius, following=state.following | restart), at_rounding


def _next_step(state: _Search, box: Box, *, may_be_noisy: Array, at_rounding: Array) -> tuple[Array, Array, Array]:
    """The step from the best point, the length of the full Newton step, and whether the search has converged."""
    best, unit = state.best, state.best.evidence.unit
    selection, slope = best.per_fraction(box)
    weights = _weights(best, box)
    selection, slope = weights * selection, weights[:, None] * slope
    newton = _least_squares(slope, -selection)
    length, size = largest(jnp.abs(newton)), largest(jnp.abs(slope))
    solved = largest(jnp.abs(selection + slope @ newton)) <= tolerance(1e-11) * size + tolerance(1e-14) * unit

    # A model may change fast near a bound, so a point there is located more closely.
    room = jnp.minimum(box.room(best.x), 1.0).ravel()
    spacing = 4 * jnp.finfo(selection.dtype).eps * jnp.abs(best.x / box.width(best.x)).ravel()
    close = best.found.accuracy.location * jnp.maximum(room, _NEAR) + spacing
    on_bound = (box.side(best.x) != 0).ravel() & (jnp.abs(selection) < tolerance(1e-8) * unit)
    tight = jnp.all(jnp.abs(newton) <= close + 2 * tolerance(1e-12) * on_bound)
    is_tiny = length < tolerance(_NOISY_STEP) * jnp.min(room + (selection == 0))
    noisy = may_be_noisy & is_tiny & (length > 0.9 * state.length)
    regular = size < unit / tolerance(1e-13)  # steps also vanish where the slope diverges
    neutral = largest(jnp.abs(selection)) + size <= tolerance(1e-13) * unit
    converged = (solved & regular & (tight | noisy | at_rounding)) | neutral

    # An implicit Euler step along selection, damped enough to stay in the region of trust and to leave a repeller.
    damping = largest(jnp.abs(selection)) / state.radius + 1.5 * jnp.maximum(top_eigenvalue(slope), 0.0)
    along = solve(damping * jnp.eye(len(selection)) - slope, selection)
    newton_is_safe = solved & (length < _NEAR) & (length < state.radius)
    step = jnp.where(state.following & ~newton_is_safe, along, newton)
    return step * jnp.minimum(1.0, state.radius / largest(jnp.abs(step))), length, converged


def _weights(point: Evaluation, box: Box) -> Float[Array, " n"]:
    """Factors for the traits under far weaker selection than the rest, such as those of a guild with long generations.

    Without them the search would creep along the curve on which the strong selection vanishes. Selection that may be
    no more than rounding is left as it is.
    """
    if point.x.size == 1:
        return jnp.ones(1)
    g, slope = point.per_fraction(box)
    sizes = jnp.maximum(jnp.abs(g), jnp.max(jnp.abs(slope), axis=1))
    noise = point.found.accuracy.weak_selection * jnp.maximum(jnp.max(sizes), point.evidence.unit)
    real = (sizes > noise) & jnp.all(point.evidence.jump == 0)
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
