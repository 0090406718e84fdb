"""Before and after a `computed` curve is traced: a start from a rough guess, and the points and events in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.tracing import largest, tolerance
from .arclength import BOUNDARY, Path
from .crossings import Event
from .curve import Curve

_MOST_STEPS = 20


def nearest_point(
    curve: Curve, guess: Float[Array, " n+1"], normal: Float[Array, " n+1"], sizes: Float[Array, " n+1"]
) -> tuple[Float[Array, " n+1"], Float[Array, "n n+1"], Bool[Array, ""]]:
    """A solution in the plane through `guess`, its Jacobian, and whether there is one.

    The steps are those of least squares, which unlike the corrector's also end where the solutions are not isolated.
    """

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, before, _, count = carry
        jacobian, value = curve.linearised(z)
        rows = jnp.max(jnp.abs(jacobian) * sizes, axis=1)
        rows = jnp.where(rows > 0, rows, 1.0)
        matrix = jnp.nan_to_num(jnp.vstack([jacobian * sizes / rows[:, None], normal]))
        step = -jnp.linalg.lstsq(matrix, jnp.append(value / rows, 0.0), rcond=tolerance(1e-10))[0]
        step = jnp.where((z == 0) & (jnp.abs(step) < tolerance(1e-11)), 0.0, step)
        step = step.at[-1].multiply(jnp.any(normal[:-1] != 0))
        error = largest(jnp.abs(value / rows))
        done = jnp.maximum(error, before * tolerance(1e-2)) < tolerance(1e-10)
        z = jnp.where(done, z, z + sizes * step / jnp.maximum(2 * jnp.max(jnp.abs(step)), 1.0))
        return z, jacobian, error, done, jnp.where(jnp.isfinite(error), count + 1, _MOST_STEPS)

    start = (guess, jnp.zeros((len(guess) - 1, len(guess))), jnp.ones(()), jnp.array(False), jnp.array(0))
    z, jacobian, _, done, _ = jax.lax.while_loop(lambda c: ~c[3] & (c[4] < _MOST_STEPS), iterate, start)
    return z, jacobian, done


class Ordered(NamedTuple):
    """The points and events of a path, from its end at the lower parameter. `event` is an index into those, or -1.

    `outer` is the last point that was tried at each end: at a BOUNDARY, the one beyond it.
    """

    z: Float[Array, "point n+1"]
    notes: Float[Array, "point note"]  # an event has none
    event: Int[Array, " point"]
    filled: Int[Array, ""]
    ends: Int[Array, "2"]
    outer: Float[Array, "2 n+1"]


def in_order(path: Path, events: Event, started: Bool[Array, ""]) -> Ordered:
    """Set the events among the points."""
    z, index = path.points.z, jnp.arange(len(path.points.z))
    first, last = path.first + (path.ends[0] == BOUNDARY), path.last - (path.ends[1] == BOUNDARY)
    forward = z[first, -1] <= z[last, -1]
    filled = jnp.concatenate([(index >= first) & (index <= last), events.kind >= 0]) & started
    order = jnp.argsort(jnp.where(filled, jnp.where(forward, 1, -1) * jnp.concatenate([index, events.place]), jnp.inf))
    ends = path.ends, z[jnp.stack([path.first, path.last])]
    event = jnp.where(filled[order], jnp.maximum(order - len(z), -1), -1)
    ends = (jnp.where(forward, pair, pair[::-1]) for pair in ends)
    notes = path.points.notes[jnp.minimum(order, len(z) - 1)]
    return Ordered(jnp.concatenate([z, events.z])[order], notes, event, jnp.sum(filled), *ends)


def gathered(tree: Any, order: Int[Array, " row"], filled: Bool[Array, " row"]) -> Any:
    """These rows of each array, padded with NaN or False."""
    return jax.tree.map(lambda rows: jnp.where(filled, rows[order].T, rows.dtype != bool and jnp.nan).T, tree)


def to_front(kept: Bool[Array, " row"], most: int | None = None) -> tuple[Int[Array, " most"], Bool[Array, " most"]]:
    """The indices of the `kept` rows, in order and padded, and which of those are filled."""
    order = jnp.argsort(~kept, stable=True)[:most]
    return order, kept[order]
