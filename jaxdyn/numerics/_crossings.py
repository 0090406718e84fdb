"""Where the test functions of a traced curve change sign, and the way onto a curve that crosses it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._arclength import CLOSED, Path, Point
from ._curve import BRANCH, COMMON_TESTS, CORNER, FOLD, Curve, Scale, correct, examine, unit
from ._tracing import select, tolerance

_BISECTIONS = 24  # and then one interpolation, which squares the error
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


def find_events(curve: Curve, path: Path, most: int) -> tuple[Event, Bool[Array, ""]]:
    """Up to `most` events, in no order, and whether there were more. Not differentiable."""
    points = path.points

    def handle(carry: tuple[Array, Event, Array]) -> tuple[Array, Event, Array]:
        pending, events, count = carry
        test, index = jnp.divmod(jnp.argmax(pending), pending.shape[1])  # branch points first, so that they prevail
        left, right = (jax.tree.map(lambda rows, i=i: rows[i], points) for i in (index, index + 1))
        event = _locate(curve, left, right, test)
        event = event._replace(place=index + event.place)
        new = curve.accepts(event.z[:-1], event.z[-1]) & ~_is_known(event, events)
        events = select(
            new, jax.tree.map(lambda rows, row: rows.at[count].set(row, mode="drop"), events, event), events
        )
        return pending.at[test, index].set(False), events, count + new

    start = jax.tree.map(lambda rows: jnp.broadcast_to(rows[path.first], (most, *rows.shape[1:])), points)
    zeros, absent = jnp.zeros(most), jnp.full(most, -1, int)
    empty = Event(start.z, start.tangent, start.scale, zeros, absent, absent, zeros, zeros > 0)
    carry = (_sign_changes(path).T, empty, jnp.array(0))
    _, events, count = jax.lax.while_loop(lambda c: jnp.any(c[0]) & (c[2] <= most), handle, carry)
    return events, count > most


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


def _locate(curve: Curve, left: Point, right: Point, test: Array) -> Event:
    """Bisect along the curve between two points."""
    scale = jax.tree.map(jnp.maximum, left.scale, right.scale)
    chord = right.z - left.z
    length, normal = jnp.linalg.norm(chord / scale.z), unit(chord / scale.z)
    bend_left, bend_right = (length * unit(end.tangent / scale.z) * scale.z - chord for end in (left, right))

    def halve(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        places, offsets, values, *_, was_converged = carry
        final = count == _BISECTIONS
        share = jnp.where(final, jnp.clip(jnp.nan_to_num(values[0] / (values[0] - values[1])), 0, 1), 0.5)
        s = places[0] + share * (places[1] - places[0])
        # A cubic through the ends, moved onto the bracket: close enough to stay off a branch that crosses.
        cubic = left.z + s * chord + s * (1 - s) * ((1 - s) * bend_left - s * bend_right)
        guess = cubic + offsets[0] + share * (offsets[1] - offsets[0])
        z, jacobian, converged = correct(curve, guess, normal, scale, trusted=final)
        z = jnp.where(converged, z, guess)
        value = examine(curve, z, jacobian, normal, scale)[1][test]
        end = (value * right.signs[test] > 0).astype(int)
        values = jnp.where(final, values, values.at[end].set(value))
        converged = jnp.where(final, was_converged, converged)
        return places.at[end].set(s), offsets.at[end].set(z - cubic), values, s, z, jacobian, converged

    ends, size = jnp.stack([left.tests[test], right.tests[test]]), len(chord)
    carry = (jnp.arange(2.0), jnp.zeros((2, size)), ends, 0.0, chord, jnp.zeros((size - 1, size)), jnp.array(True))
    _, _, values, place, z, jacobian, converged = jax.lax.fori_loop(0, _BISECTIONS + 1, halve, carry)

    own = jnp.maximum(test - COMMON_TESTS, 0)
    kind, frequency, simple = curve.classify(z[:-1], z[-1], jnp.nan_to_num(jacobian[:, :-1]), own)
    turns = left.tangent[-1] * right.tangent[-1] < 0
    kind = jnp.where(test < COMMON_TESTS, test, jnp.where((kind == FOLD) & ~turns, BRANCH, kind))
    jumps = jnp.abs(values[1] - values[0]) > 0.05 * jnp.abs(ends[1] - ends[0])
    polished, crosses = jax.lax.cond(test == BRANCH, lambda: _polish(curve, z, jacobian, scale), lambda: (z, False))
    kind = jnp.where(~crosses & (jumps | (~converged & (kind != BRANCH))), CORNER, kind)
    z = jnp.where(crosses, polished, z)
    z = jnp.where((kind == BRANCH) & (jnp.abs(z) < tolerance(1e-11) * scale.z) & (left.z * right.z <= 0), 0.0, z)
    simple = jnp.where(kind == BRANCH, crosses, (kind != CORNER) & ((test == FOLD) | simple))
    return Event(z, chord, scale, place, test, kind, jnp.where(kind > CORNER, frequency, jnp.nan), simple)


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

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, value = jax.jacfwd(lambda x: (crossing_equations(x, (curve, scale)),) * 2, has_aux=True)(carry[0])
        step = jnp.linalg.solve(matrix, value)
        return carry[0] - step, jnp.linalg.norm(step[: len(z)] / scale.z)

    x, simple = crossing_unknowns(z, jacobian, scale)
    x, change = jax.lax.fori_loop(0, 4, improve, (x, jnp.zeros(())))
    polished = x[: len(z)]
    return polished, simple & (change < tolerance(1e-9)) & (jnp.linalg.norm((polished - z) / scale.z) < 1e-3)


def step_off(curve: Curve, event: Event, span: Float[Array, "2"]) -> tuple[Float[Array, " n+1"], Bool[Array, ""]]:
    """A point to start from, and whether there is one: on the crossing curve at a branch point, else the event."""
    z, scale, crossing = event.z, event.scale, event.kind == BRANCH
    _, values, vectors = jnp.linalg.svd(jnp.nan_to_num(scale.of(jax.jacfwd(curve)(z))))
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
    on_curve = jnp.all(jnp.abs(curve(z)) <= tolerance(1e-7) * scale.rows)
    return start, found & on_curve & (~crossing | (values[-1] < tolerance(1e-6)))
