"""A cycle from a point near it, by Newton's method on the return map, and the cycle's implicit derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics._implicit import implicit_root
from ..numerics._linear import balanced, solve
from ..numerics._selective import smoothly_where_needed
from ..numerics._stability import log_spectral_radius
from ..numerics._tracing import frozen, largest, tolerance
from ._lap import Lap, base_period, is_autonomous_flow, precision

CHUNK = 16  # cycles solved together on a CPU: they differ widely in cost, and a chunk waits for its slowest
_MAX_STEPS = 40


def neutral_margin() -> float:
    """A log multiplier this close to 0 is neutral. Taken off the diagonal, it lets Newton's method keep totals."""
    return tolerance(1e-6)


class Shot(NamedTuple):
    """`growth` is the log of the largest multiplier, the trivial one apart. `gone` entries are dying out."""

    y: Float[Array, " n"]
    period: Float[Array, ""]
    gone: Bool[Array, " n"]
    growth: Float[Array, ""]
    converged: Bool[Array, ""]


def _equations(lap: Lap, y: Array, period: Array, change: Float[Array, " n+1"]) -> Float[Array, " n+1"]:
    """Zero if `y` and `period`, with these relative changes, are a cycle that starts at its peak."""
    moved = lap.lifted(y) + lap.unit(y) * change[:-1]
    if not is_autonomous_flow(lap.system.model):
        base = base_period(lap.system.model)
        return jnp.append(lap.gap(moved, jnp.round(frozen(period / base)) * base), change[-1])
    size = frozen(period / jnp.sum(jnp.abs(lap.unit(y))))
    return jnp.append(lap.gap(moved, period * (1 + change[-1])), size * lap.phase(moved))


def _linearised(lap: Lap, y: Array, period: Array) -> tuple[Float[Array, " n+1"], Float[Array, "n+1 n+1"]]:
    jacobian, value = jax.jacfwd(lambda u: (_equations(lap, y, period, u),) * 2, has_aux=True)(jnp.zeros(len(y) + 1))
    return value, jacobian


def _monodromy(lap: Lap, value: Array, jacobian: Array) -> Float[Array, "n n"]:
    """The Jacobian of the lap itself, with each entry in its own unit."""
    stretch = jnp.where(lap.positive, jnp.exp(jnp.clip(value[:-1], -200, 200)), 1.0)
    return stretch[:, None] * (jacobian[:-1, :-1] + jnp.eye(len(stretch)))


def monodromy(lap: Lap, y: Float[Array, " n"], period: Float[Array, ""]) -> Float[Array, "n n"]:
    """A matrix whose eigenvalues are the Floquet multipliers."""
    return _monodromy(lap, *_linearised(lap, y, period))


def shoot(lap: Lap, y: Float[Array, " n"], period: Float[Array, ""], needed: Bool[Array, ""]) -> Shot:
    """Refine a near-cycle. As in `settle`, a declining density is drawn to zero and a growing one never is."""
    size, close = len(y), tolerance(1e-9)
    absent = ~lap.positive & (y == 0)
    # A large cycle may peak on a plateau, where the exact peak is lost in rounding. It starts where `y` is: just after.
    offset = jnp.zeros(())
    if is_autonomous_flow(lap.system.model):
        offset = jnp.where(largest(lap.speed(lap.lifted(y), period)) > 10, lap.phase(y), 0.0)

    def improve(carry: tuple[Shot, Array, Array, Array]) -> tuple[Shot, Array, Array, Array]:
        (y, period, *_), _, _, count = carry
        value, jacobian = _linearised(lap, y, period)
        value = value.at[-1].add(-offset * period / jnp.sum(jnp.abs(lap.unit(y))))
        gap, held = value[:-1], jnp.append(absent & (value[:-1] == 0), False)
        pull = jnp.where(lap.positive, jnp.maximum(-gap, 0.0), 0.0) + neutral_margin()
        jacobian = jnp.where(held[:, None] | held, -jnp.diag(held.astype(float)), jacobian)
        change = solve(jnp.diag(jnp.append(pull, 0.0)) - jacobian, value)

        rare = lap.positive & (y < close * lap.scale)
        gone = jnp.append(rare & (gap < 0) & (jnp.abs(change[:-1] + 1) < 0.02), False)
        rounded = jnp.abs(value) < precision() * jnp.append(3 + 0.03 * jnp.abs(lap.encode(y)) * lap.logs, 1e4)
        converged = jnp.all(gone | rounded) | jnp.all(gone | (jnp.abs(change) < close))
        stride = largest(jnp.where(jnp.append(rare, False), 0.0, jnp.abs(change)))
        change = jnp.where(converged & ~(stride < 100 * close), 0.0, change / jnp.maximum(stride / 1.2, 1.0))
        relative = jnp.where(lap.positive, jnp.clip(change[:-1], -0.99, 100.0), change[:-1])
        y, period = lap.lifted(y + lap.unit(y) * relative), period * (1 + jnp.clip(change[-1], -0.25, 0.25))
        return Shot(y, period, gone[:-1], stride, converged), value, jacobian, count + 1

    def unfinished(carry: tuple[Shot, Array, Array, Array]) -> Array:
        shot, _, _, count = carry
        lost = jnp.isnan(shot.growth) | (jnp.abs(jnp.log(shot.period / period)) > 0.6)
        return needed & ~shot.converged & ~lost & (count < _MAX_STEPS)

    first = Shot(lap.lifted(y), period, jnp.zeros(size, bool), jnp.zeros(()), jnp.array(False))
    shot, value, jacobian, _ = jax.lax.while_loop(
        unfinished, improve, (first, jnp.zeros(size + 1), jnp.eye(size + 1), jnp.int32(0))
    )
    matrix = _monodromy(lap, value, jacobian)
    if is_autonomous_flow(lap.system.model):  # project along the flow, which turns the trivial multiplier into 0
        along, normal = jacobian[:-1, -1], jacobian[-1, :-1]
        matrix = matrix - jnp.outer(along, normal @ matrix) / (normal @ along)
    return shot._replace(growth=log_spectral_radius(balanced(matrix)))


def differentiable_cycle(
    lap: Lap,
    y: Float[Array, " n"],
    period: Float[Array, ""],
    *,
    needed: Bool[Array, ""],
    neutral: Bool[Array, ""],
    anchor: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A known cycle's start and period as functions of the parameters. If `neutral`, totals follow `anchor`'s."""
    y, period = frozen((y, period))
    change = smoothly_where_needed(needed, _relative_change, lap, y, period, neutral, anchor, chunk=CHUNK)
    y = y + jnp.where(lap.positive, y, lap.scale) * change[:-1]
    if is_autonomous_flow(lap.system.model):
        return y, period * (1 + change[-1])
    base = base_period(lap.system.model)
    return y, jnp.round(frozen(period / base)) * base


def _relative_change(*args: Lap | Array) -> Float[Array, " n+1"]:
    return implicit_root(_residual, jnp.zeros(len(args[1]) + 1), args)  # pyright: ignore[reportArgumentType]


def _residual(change: Array, args: tuple[Lap, Array, Array, Array, Array]) -> Array:
    lap, y, period, neutral, anchor = args
    absent = jnp.append(y == 0, False) & lap.logs
    drift = jnp.append(change[:-1] - (anchor - frozen(anchor)) / jnp.where(y == 0, 1.0, lap.unit(y)), 0.0)
    return jnp.where(absent, change, _equations(lap, y, period, change) - neutral * neutral_margin() * drift)
