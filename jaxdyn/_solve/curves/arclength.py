"""Pseudo-arclength continuation (Keller 1977): the points of a curve, both ways from a start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import BRANCH_STALLED, BRANCH_TOO_LONG, BRANCH_UNBOUNDED, BRANCH_UNDEFINED, NOT_ISOLATED, OK
from ..._core.status import first_failure
from ..._jax.tracing import select, tolerance
from ..newton import magnitudes
from .curve import BRANCH, COMMON_TESTS, Curve, Scalar, Scale, correct, examine, unit

# Ends that are no failure. Like OK, which stands for an end of the span, they share a field with the codes above.
CLOSED, BOUNDARY, ASYMPTOTE, _GOING = -1, -2, -3, -4

_FIRST_STEP = 1e-3
_CROSSING_STEP = 3e-4  # a longer step could hop between two branches that only come close
_FINEST_SEARCH = 1e-5  # for a pair of zeros of one test function
_LARGEST_TURN = 0.15  # radians per step
_SMALLEST_SCALE = 0.03  # of the largest value that an entry has had
_STRONGEST_PARAMETER = 1e3  # its effect over its own scale, beside that of y


class Point(NamedTuple):
    """A point of a curve. `tangent` is in the units of z, and points the same way all along the curve."""

    z: Float[Array, "*point n+1"]
    tangent: Float[Array, "*point n+1"]
    tests: Float[Array, "*point tests"]
    signs: Int[Array, "*point tests"]
    scale: Scale
    notes: Float[Array, "*point note"]


class Path(NamedTuple):
    """Points in order, of which those from `first` to `last` are filled, and why each end is one."""

    points: Point
    first: Int[Array, ""]
    last: Int[Array, ""]
    ends: Int[Array, "2"]


class _Walk(NamedTuple):
    here: Point
    before: Float[Array, "2 n+1"]  # the z and the tangent of the point before
    peak: Array  # the largest size of each entry of y so far
    effects: Array  # the largest that y has had on each equation
    leeway: Array  # the change of the parameter that would swamp them
    step: Array
    last_step: Array
    slopes: Array  # of the tests, over the last step
    taken: Array  # steps


def typical_sizes(curve: Curve, z: Float[Array, " n+1"], span: Float[Array, "2"]) -> Float[Array, " n"]:
    """The sizes of the entries of y. One that is zero, or lost in rounding, borrows that of the largest."""
    sizes = jnp.abs(z[:-1])
    rivals = magnitudes(jax.jacfwd(curve)(z), z.at[-1].set(jnp.max(jnp.abs(span))))[:-1]
    sizes = jnp.where(sizes <= tolerance(1e-13) * jnp.minimum(rivals, jnp.maximum(jnp.max(sizes), 1.0)), 0.0, sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.max(sizes), 1.0))


def trace(
    curve: Curve,
    start: Float[Array, " n+1"],
    sizes: Float[Array, " n"],
    span: Float[Array, "2"],
    max_step: Scalar,
    max_steps: int,
    go: Bool[Array, ""],
    jacobian: Float[Array, "n n+1"] | None = None,
) -> Path:
    """Follow the curve through `start`, whose entries have the typical `sizes`. Not differentiable.

    A last point beyond a BOUNDARY is kept, so that events up to the boundary can be found. The `jacobian` at the
    start may be given, to save compiling it once more.
    """
    jacobian = curve.linearised(start)[0] if jacobian is None else jacobian
    effects, leeway = _effects(jacobian, sizes, jnp.zeros(len(sizes)))
    scale = Scale(_scale(curve, start, sizes, leeway, span), jnp.zeros(len(sizes))).covering(jacobian)
    tests = jnp.zeros(COMMON_TESTS + len(jax.eval_shape(lambda: curve.tests_along(start, jacobian, start))[0]))
    tangent = _first_tangent(scale.of(jacobian)) * scale.z
    origin = Point(start, tangent, tests, tests.astype(jnp.int8), scale, curve.notes(start, jacobian))
    fresh = _Walk(
        origin, jnp.stack([start, tangent]), sizes, effects, leeway, jnp.zeros(()), jnp.zeros(()), tests, jnp.array(0)
    )

    def advance(carry: tuple[_Walk, Array, Path]) -> tuple[_Walk, Array, Path]:
        walk, side, path = carry
        walk, end = _try_step(curve, walk, side, origin, span, max_step)
        too_large = jnp.max(walk.peak) > jnp.maximum(jnp.max(sizes), 1.0) / tolerance(1e-10)
        limit = first_failure((too_large, BRANCH_UNBOUNDED), (walk.taken > max_steps, BRANCH_TOO_LONG), (True, _GOING))
        end = jnp.where(end == _GOING, limit, end)
        index = max_steps + side * jnp.maximum(walk.taken - 1, 0)
        points = jax.tree.map(lambda rows, row: rows.at[index].set(row), path.points, walk.here)
        ends = jnp.where((end == CLOSED) | (end == NOT_ISOLATED), end, path.ends.at[(side + 1) // 2].set(end))
        path = Path(points, jnp.minimum(path.first, index), jnp.maximum(path.last, index), ends)
        return *select(end == _GOING, (walk, side), (fresh, -side)), path

    points = jax.tree.map(lambda row: jnp.broadcast_to(row, (2 * max_steps + 1, *row.shape)), origin)
    path = Path(points, jnp.array(max_steps), jnp.array(max_steps), jnp.full(2, jnp.where(go, _GOING, OK), jnp.int32))
    return jax.lax.while_loop(lambda carry: carry[2].ends[0] == _GOING, advance, (fresh, jnp.array(1), path))[2]


def _try_step(
    curve: Curve, walk: _Walk, side: Array, origin: Point, span: Array, max_step: Array
) -> tuple[_Walk, Array]:
    """One attempt at a step, and the end that it reached, if any. The first has length 0, and examines the start."""
    here, opening = walk.here, walk.taken == 0
    shortest, tiny = (tolerance(size) for size in ((1e-7, 1e-5) if curve.computed else (1e-10, 1e-8)))
    scale = Scale(_scale(curve, here.z, walk.peak, walk.leeway, span), here.scale.rows)
    heading = unit(here.tangent / scale.z)
    ahead = side * heading
    step = jnp.minimum(walk.step, max_step / jnp.maximum(jnp.abs(ahead[-1]), jnp.max(jnp.abs(ahead[:-1])) / 5))

    bound = jnp.where(ahead[-1] > 0, span[1], span[0])
    to_bound = jnp.where(ahead[-1] == 0, jnp.inf, (bound - here.z[-1]) / (scale.z[-1] * ahead[-1]))
    home = (origin.z - here.z) / scale.z
    to_home = home @ ahead
    homing = (walk.taken > 2) & (to_home > 0.99 * jnp.linalg.norm(home)) & (to_home <= 1.1 * step)
    landing = ~opening & ~homing & (to_bound <= 1.1 * step)
    step = jnp.where(homing, to_home, jnp.where(landing, to_bound, step))
    guess = here.z + step * ahead * scale.z
    guess = guess.at[-1].set(jnp.where(landing, bound, guess[-1]))
    normal = jnp.where(landing, jnp.zeros_like(heading).at[-1].set(1.0), heading)

    bent = jnp.where(landing, guess, guess + _bend(walk, ahead, scale, step)) if curve.computed else guess
    z, jacobian, converged = correct(curve, bent, normal, scale, trusted=opening)
    closed = homing & (jnp.linalg.norm((z - origin.z) / scale.z) < tolerance(1e-7))
    z = jnp.where(closed, origin.z, z)
    scale = scale.covering(jacobian)
    tangent, tests, signs = examine(curve, z, jacobian, heading, scale)

    singular_start = (walk.taken == 1) & (here.signs[BRANCH] == 0)
    miss = jnp.linalg.norm((z - guess) / scale.z) / step
    turn = jnp.where(signs[BRANCH] == 0, miss, jnp.maximum(jnp.linalg.norm(tangent - heading), miss))
    smooth = (turn <= _LARGEST_TURN) | ((singular_start | (step < tiny)) & (miss < 20))
    inside = curve.accepts(z[:-1], z[-1])
    crossing = (signs[BRANCH] * here.signs[BRANCH] < 0) | ~inside
    resolved = jnp.where(
        crossing, step <= _CROSSING_STEP, (step <= _FINEST_SEARCH) | ~_may_dip(walk, tests, signs, step)
    )
    moved = converged & (opening | (smooth & resolved & (z[-1] >= span[0]) & (z[-1] <= span[1])))

    onward = _Walk(
        Point(z, tangent * scale.z, tests, signs, scale, curve.notes(z, jacobian)),
        jnp.stack([here.z, here.tangent]),
        jnp.maximum(walk.peak, jnp.abs(z[:-1])),
        *_effects(jacobian, scale.z[:-1], walk.effects),
        jnp.where(opening, _FIRST_STEP, step * jnp.clip(0.5 * _LARGEST_TURN / turn, 0.5, 2.0)),
        step,
        jnp.where(opening, 0.0, (tests - here.tests) / step),
        walk.taken + 1,
    )
    arrived = landing & (step < shortest)
    moved, stuck = moved & ~arrived, ~moved & (step < shortest)
    diverges = curve.nears_asymptote(z, jnp.stack([z - here.z, side * tangent * scale.z]), scale.z[-1])
    end = first_failure(
        (arrived | (stuck & ~opening & (to_bound < tiny)), OK),
        (singular_start & (stuck | (moved & (signs[BRANCH] == 0))), NOT_ISOLATED),
        (stuck, jnp.where(jnp.all(jnp.isfinite(jacobian)), BRANCH_STALLED, BRANCH_UNDEFINED)),
        (moved & ~inside, BOUNDARY),
        (moved & closed, CLOSED),
        (moved & landing, OK),
        (moved & ~opening & diverges, ASYMPTOTE),
        (True, _GOING),
    )
    return select(moved, onward, walk._replace(step=step / 2)), end


def _bend(walk: _Walk, ahead: Array, scale: Scale, step: Array) -> Float[Array, " n+1"]:
    """How far the cubic through the last two points leaves the tangent in a step. It saves a costly correction."""
    back, tangent = (walk.before[0] - walk.here.z) / scale.z, walk.before[1] / scale.z
    length = -back @ ahead
    sag, turn, share = back + length * ahead, length * (tangent / (tangent @ ahead) - ahead), step / length
    bend = share**2 * (3 * sag + turn + share * (2 * sag + turn))
    return jnp.where((walk.taken > 1) & (jnp.linalg.norm(bend) < _LARGEST_TURN * step), bend * scale.z, 0.0)


def _may_dip(walk: _Walk, tests: Array, signs: Array, step: Array) -> Bool[Array, ""]:
    """Whether a test of one sign at both ends of a step could reach zero between, at four times its curvature."""
    before = walk.here.tests
    sag = 4 * jnp.abs(tests - before - walk.slopes * step) * step / (step + walk.last_step)
    reaches = sag > (jnp.sqrt(jnp.abs(before)) + jnp.sqrt(jnp.abs(tests))) ** 2
    return (walk.taken > 1) & jnp.any(reaches & (signs != 0) & (signs * walk.here.signs >= 0))


def _effects(jacobian: Array, sizes: Array, before: Array) -> tuple[Float[Array, " n"], Scalar]:
    """The `effects` and the `leeway` of a walk."""
    effects = jnp.fmax(before, jnp.max(jnp.abs(jacobian[:, :-1]) * sizes, axis=1))
    changes = effects / jnp.abs(jacobian[:, -1])
    return effects, _STRONGEST_PARAMETER * jnp.min(jnp.where(changes > 0, changes, jnp.inf))


def _scale(curve: Curve, z: Array, peak: Array, leeway: Array, span: Array) -> Float[Array, " n+1"]:
    """Each entry is measured against itself, unless the curve knows better."""
    own = jnp.maximum(jnp.abs(z[:-1]), _SMALLEST_SCALE * peak)
    return jnp.append(curve.sizes(z[:-1], own), parameter_scale(z[-1], span, leeway))


def parameter_scale(p: Scalar, span: Float[Array, "2"], leeway: Scalar | float = jnp.inf) -> Scalar:
    """The width of the span. A small parameter is measured against itself, if it is strong or its span has one sign."""
    width = span[1] - span[0]
    floor = jnp.where(span[0] * span[1] > 0, 0.0, jnp.where(span[0] * span[1] == 0, 1e-2 * width, width))
    return jnp.minimum(width, 10 * jnp.abs(p) + jnp.minimum(floor, leeway))


def _first_tangent(jacobian: Float[Array, "n n+1"]) -> Float[Array, " n+1"]:
    """The null vector. Where there are several, the one along which the parameter rises fastest."""
    _, values, vectors = jnp.linalg.svd(jnp.nan_to_num(jacobian))
    rising = (vectors[:, -1] * (jnp.append(values, 0.0) < tolerance(1e-12))) @ vectors
    return jnp.where(jnp.linalg.norm(rising) > tolerance(1e-12), unit(rising), vectors[-1])
