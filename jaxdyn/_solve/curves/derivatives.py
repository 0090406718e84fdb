"""How the points and events of a traced curve move with whatever its equations depend on."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.tracing import frozen
from ..implicit import implicit_root
from .arclength import Path
from .crossings import Event, crossing_equations, crossing_unknowns
from .curve import BRANCH, COMMON_TESTS, FOLD, Curve


def moving_events(curve: Curve, events: Event) -> Float[Array, "event n+1"]:
    """`events.z`, differentiable through the equations that define each. Those that are not simple stay still."""

    def still(event: Event) -> Array:
        return event.z

    def branch(event: Event) -> Array:
        x, _ = crossing_unknowns(event.z, jax.jacfwd(frozen(curve))(event.z), event.scale)
        return implicit_root(crossing_equations, x, (curve, event.scale))[: len(event.z)]

    def fold(event: Event) -> Array:
        left, _, right = jnp.linalg.svd(event.scale.of(jax.jacfwd(frozen(curve))(event.z))[:, :-1])
        return implicit_root(_fold_equations, event.z, (curve, event.scale, left[:, -1], right[-1]))

    def other(event: Event) -> Array:
        return implicit_root(_test_equations, event.z, (curve, event.test - COMMON_TESTS))

    def move(event: Event) -> Array:
        case = jnp.select([~event.simple, event.kind == BRANCH, event.kind == FOLD], [0, 1, 2], 3)
        return jax.lax.switch(case, (still, branch, fold, other), event)

    return jax.lax.map(jax.checkpoint(move), events)  # pyright: ignore[reportPrivateImportUsage]


def moving_points(curve: Curve, path: Path, span: Float[Array, "2"]) -> Float[Array, "point n+1"]:
    """The z of the path. Each point moves at right angles to the curve, or keeps to its end of the span."""

    def move(row: tuple[Array, ...]) -> Array:
        z, normal, filled = row
        at_end = z[-1] == span
        normal = jnp.where(jnp.any(at_end), jnp.zeros_like(z).at[-1].set(1.0), normal)
        level = normal @ z + jnp.sum(jnp.where(at_end, span - frozen(span), 0.0))
        return jax.lax.cond(filled, lambda: implicit_root(_plane_equations, z, (curve, normal, level)), lambda: z)

    points, index = path.points, jnp.arange(len(path.points.z))
    rows = (points.z, points.tangent / points.scale.z**2, (index >= path.first) & (index <= path.last))
    return jax.lax.map(jax.checkpoint(move), rows)  # pyright: ignore[reportPrivateImportUsage]


def _plane_equations(z: Array, args: Any) -> Array:
    curve, normal, level = args
    return jnp.append(curve(z), normal @ z - level)


def _test_equations(z: Array, args: Any) -> Array:
    curve, test = args
    return jnp.append(curve(z), curve.condition(z[:-1], z[-1], test))


def _fold_equations(z: Array, args: Any) -> Array:
    """A Jacobian bordered by its null vectors is regular, and the corner of its inverse vanishes with it."""
    curve, scale, left, right = args
    matrix = jnp.block([[scale.of(jax.jacfwd(curve)(z))[:, :-1], left[:, None]], [right, jnp.zeros(1)]])
    return jnp.append(curve(z), jnp.linalg.solve(matrix, jnp.zeros_like(z).at[-1].set(1.0))[-1])
