"""Where the test functions of a traced curve change sign, and the way onto a curve that crosses it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import BIFURCATION_UNRESOLVED, TOO_MANY_BIFURCATIONS
from ..._core.status import first_failure
from ..._jax.tracing import select, tolerance
from .arclength import CLOSED, Path, Point
from .curve import BRANCH, COMMON_TESTS, CORNER, FOLD, Curve, Scale, correct, examine, unit

_BISECTIONS = 24  # and then one interpolation, which squares the error
_COSTLY_BISECTIONS = 15  # enough for the digits of a `computed` curve
_BRANCH_RADIUS = 1e-4  # within which the sign of a vanishing eigenvalue is not to be trusted


class Event(NamedTuple):
    """A zero of a test function. `place` is a fractional index into the path, and `kind` is -1 in an empty slot."""

    z: Float[Array, "*event n+1"]
    tangent: Float[Array, "*event n+1"]
    scale: Scale
    place: Float[Array, "*event"]
    test: Int[Array, "*event"]
    kind: Int[Array, "*event"]
    frequency: Float[Array, "*event"]
    simple: Bool[Array, "*event"]


def find_events(curve: Curve, path: Path, most: int) -> tuple[Event, Int[Array, ""]]:
    """Up to `most` certified events, in no order, and a status that says whether any is missing. Not differentiable."""
    points = path.points

    def handle(carry: tuple[Array, Event, Array, Array]) -> tuple[Array, Event, Array, Array]:
        pending, events, count, unresolved = carry
        test, index = jnp.divmod(jnp.argmax(pending), pending.shape[1])  # branch points first, so that they prevail
        left, right = (jax.tree.map(lambda rows, i=i: rows[i], points) for i in (index, index + 1))
        event, certified = _locate(curve, left, right, test)
        event = event._replace(place=index + event.place)
        new = curve.accepts(event.z[:-1], event.z[-1]) & ~_is_known(event, events)
        new, unresolved = new & certified, unresolved | (new & ~certified)
        events = select(
            new, jax.tree.map(lambda rows, row: rows.at[count].set(row, mode="drop"), events, event), events
        )
        return pending.at[test, index].set(False), events, count + new, unresolved

    start = jax.tree.map(lambda rows: jnp.broadcast_to(rows[path.first], (most, *rows.shape[1:])), points)
    zeros, absent = jnp.zeros(most), jnp.full(most, -1, int)
    empty = Event(start.z, start.tangent, start.scale, zeros, absent, absent, zeros, zeros > 0)
    pending = _sign_changes(path) & jnp.ones(points.tests.shape[1], bool).at[:COMMON_TESTS].set(curve.watched)
    carry = (pending.T, empty, jnp.array(0), jnp.array(False))
    _, events, count, unresolved = jax.lax.while_loop(lambda c: jnp.any(c[0]) & (c[2] <= most), handle, carry)
    return events, first_failure((count > most, TOO_MANY_BIFURCATIONS), (unresolved, BIFURCATION_UNRESOLVED))


def _sign_changes(path: Path) -> Bool[Array, "step tests"]:
    """A point whose sign is lost in rounding keeps the sign before it, so a neutral stretch has no events."""
    index = jnp.arange(len(path.points.z))[:, None]
    signs = jnp.where((index >= path.first) & (index <= path.last), path.points.signs, 0)
    latest = jax.lax.cummax(jnp.where(signs != 0, index, 0))
    held = jnp.take_along_axis(signs, latest, axis=0)
    held = jnp.where((held == 0) & (index >= path.first) & (path.ends[0] == CLOSED), held[-1], held)
    return held[:-1] * signs[1:] < 0


def _is_known(event: Event, events: Event) -> Bool[Array, ""]:
    """Several tests vanish at most events: both of a complex pair, say, or an eigenvalue and a determinant."""
    distance = jnp.linalg.norm((events.z - event.z) / event.scale.z, axis=1)
    singular = (event.kind <= CORNER) & (events.kind <= CORNER)
    # On the arms of a pitchfork the parameter turns, and rounding blurs where: a fold so close in it is the pitchfork.
    level = (jnp.abs(events.z[:, -1] - event.z[-1]) < tolerance(1e-9) * event.scale.z[-1]) & (distance < 1e-2)
    absorbed = singular & (events.kind == BRANCH) & (event.test != BRANCH) & ((distance < _BRANCH_RADIUS) | level)
    repeated = (singular | (events.kind == event.kind)) & (distance < tolerance(1e-7))
    near = (jnp.abs(events.place - event.place) < 1) | (events.test != event.test) | absorbed
    return jnp.any((events.kind >= 0) & near & (absorbed | repeated))


def _locate(curve: Curve, left: Point, right: Point, test: Array) -> tuple[Event, Bool[Array, ""]]:
    """Bisect along the curve between two points.

    The event is certified if it is on the curve and its test vanishes there; at a corner, if the test jumps across zero
    while the curve itself is unbroken. Whether it is on a `computed` curve is left to the check of all its points.
    """
    scale = jax.tree.map(jnp.maximum, left.scale, right.scale)
    chord, bisections = right.z - left.z, _COSTLY_BISECTIONS if curve.computed else _BISECTIONS
    length, normal = jnp.linalg.norm(chord / scale.z), unit(chord / scale.z)
    bend_left, bend_right = (length * unit(end.tangent / scale.z) * scale.z - chord for end in (left, right))

    def halve(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        places, offsets, values, *_, was_converged = carry
        final = count == bisections
        share = jnp.where(final, jnp.clip(jnp.nan_to_num(values[0] / (values[0] - values[1])), 0, 1), 0.5)
        s = places[0] + share * (places[1] - places[0])
        # A cubic through the ends, moved onto the bracket: close enough to stay off a branch that crosses.
        cubic = left.z + s * chord + s * (1 - s) * ((1 - s) * bend_left - s * bend_right)
        guess = cubic + offsets[0] + share * (offsets[1] - offsets[0])
        z, jacobian, converged = correct(curve, guess, normal, scale, trusted=final)
        z = jnp.where(converged, z, guess)
        tangent, tests, _ = examine(curve, z, jacobian, normal, scale)
        value = tests[test]
        end = (value * right.signs[test] > 0).astype(int)
        values = jnp.where(final, values, values.at[end].set(value))
        converged = jnp.where(final, was_converged, converged)
        return places.at[end].set(s), offsets.at[end].set(z - cubic), values, s, z, jacobian, tangent, value, converged

    ends, size = jnp.stack([left.tests[test], right.tests[test]]), len(chord)
    carry = (jnp.arange(2.0), jnp.zeros((2, size)), ends, 0.0, chord, jnp.zeros((size - 1, size)), chord, ends[0], True)
    carry = jax.lax.fori_loop(0, bisections + 1, halve, carry)
    _, offsets, values, place, z, jacobian, tangent, value, converged = carry

    own = jnp.maximum(test - COMMON_TESTS, 0)
    kind, frequency, simple = curve.classify_along(z, jnp.nan_to_num(jacobian), tangent, own)
    turns = left.tangent[-1] * right.tangent[-1] < 0
    kind = jnp.where(test < COMMON_TESTS, test, jnp.where((kind == FOLD) & ~turns, BRANCH, kind))
    jumps = jnp.abs(values[1] - values[0]) > 0.05 * jnp.abs(ends[1] - ends[0])
    polished, crosses = z, jnp.array(False)
    if not curve.computed:
        polished, crosses = jax.lax.cond(test == BRANCH, lambda: _polish(curve, z, jacobian, scale), lambda: (z, False))
    kind = jnp.where(~crosses & (jumps | (~converged & (kind != BRANCH))), CORNER, kind)
    z = jnp.where(crosses, polished, z)
    z = jnp.where((kind == BRANCH) & (jnp.abs(z) < tolerance(1e-11) * scale.z) & (left.z * right.z <= 0), 0.0, z)
    simple = jnp.where((kind == BRANCH) & (not curve.computed), crosses, (kind != CORNER) & ((test == FOLD) | simple))
    event = Event(z, chord, scale, place, test, kind, jnp.where(kind > CORNER, frequency, jnp.nan), simple)
    vanishes = crosses | (jnp.abs(value) <= 1e-3 * jnp.max(jnp.abs(ends)))
    unbroken = jnp.all(jnp.abs(offsets[0] - offsets[1]) <= tolerance(1e-7) * scale.z)
    defined = jnp.where(kind == CORNER, unbroken & (jnp.prod(jnp.sign(values)) <= 0), vanishes)
    return event, defined & (curve.computed or _is_on(curve, event, jacobian))


def _is_on(curve: Curve, event: Event, jacobian: Array) -> Bool[Array, ""]:
    """Whether the equations hold, each beside its own terms."""
    terms = jnp.abs(jnp.nan_to_num(jacobian)) @ jnp.abs(event.z)
    return jnp.all(jnp.abs(curve(event.z)) <= tolerance(1e-7) * terms + tolerance(1e-10) * event.scale.rows)


def crossing_equations(x: Float[Array, " 2*n+2"], args: tuple[Curve, Scale]) -> Float[Array, " 2*n+2"]:
    """The system of Moore (1980), regular at a simple branch point. x is z, a left null vector and a slack."""
    curve, scale = args
    size = len(scale.z)
    z, null, slack = x[:size], x[size:-1], x[-1]
    value, pull_back = jax.vjp(lambda z: curve(z) / scale.rows, z)
    return jnp.concatenate([value + slack * null, pull_back(null)[0] * scale.z, (null @ null - 1)[None]])


def crossing_unknowns(z: Array, jacobian: Array, scale: Scale) -> tuple[Float[Array, " 2*n+2"], Bool[Array, ""]]:
    """The x of `crossing_equations` at a branch point, and whether only two branches meet there."""
    vectors, values, _ = jnp.linalg.svd(jnp.nan_to_num(scale.of(jacobian)))
    return jnp.concatenate([z, vectors[:, -1], jnp.zeros(1)]), jnp.all(
        values[:-1] > 100 * values[-1] + tolerance(1e-12)
    )


def _polish(curve: Curve, z: Array, jacobian: Array, scale: Scale) -> tuple[Array, Array]:
    """Bisection alone leaves half the digits of a branch point, where the corrector is singular."""
    x, simple = crossing_unknowns(z, jacobian, scale)
    sizes, ones = jnp.append(scale.z, jnp.ones(len(z))), jnp.ones(len(x) + 1)

    def equations(u: Array) -> Array:  # about ones, as the corrector measures each unknown against itself
        return crossing_equations(x + (u[:-1] - 1) * sizes, (curve, scale))

    u, _, converged = correct(equations, ones, jnp.eye(len(ones))[-1], Scale(ones, ones[:-1]))
    change = u[: len(z)] - 1
    return z + change * scale.z, simple & converged & (jnp.linalg.norm(change) < 1e-3)


def step_off(curve: Curve, event: Event, span: Float[Array, "2"]) -> tuple[Float[Array, " n+1"], Bool[Array, ""]]:
    """A point to start from, and whether there is one: on the crossing curve at a branch point, else the event."""
    z, scale, crossing = event.z, event.scale, event.kind == BRANCH
    jacobian = jax.jacfwd(curve)(z)
    _, values, vectors = jnp.linalg.svd(jnp.nan_to_num(scale.of(jacobian)))
    # A plane parallel to the old curve meets only the new one.
    along = vectors[-2:] @ (event.tangent / scale.z)
    across = unit(along[0] * vectors[-1] - along[1] * vectors[-2])
    across = jnp.where(jnp.abs(across) < tolerance(1e-9), 0.0, across)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offset = carry[2]
        found, _, converged = correct(curve, z + offset * across * scale.z, across, scale)
        near = jnp.linalg.norm((found - z) / scale.z) < 0.03
        inside = curve.accepts(found[:-1], found[-1]) & (found[-1] >= span[0]) & (found[-1] <= span[1])
        return found, converged & near & inside, -offset / 3

    carry = (z, ~crossing, jnp.array(1e-2))
    start, found, _ = jax.lax.while_loop(lambda c: ~c[1] & (jnp.abs(c[2]) > tolerance(1e-10)), attempt, carry)
    return start, found & _is_on(curve, event, jacobian) & (~crossing | (values[-1] < tolerance(1e-6)))
