"""A cycle from a point near it, by Newton's method on the return map, and the cycle's implicit derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.selective import smoothly_where_needed
from ..._jax.tracing import frozen, largest, select, tolerance
from ..._solve.implicit import implicit_root
from ..._solve.linear import solve
from .._totals import Totals, conserved_totals
from .period_map import PeriodMap, base_period, is_autonomous_flow, precision

CHUNK = 16  # cycles solved together on a CPU: they differ widely in cost, and a chunk waits for its slowest
_MAX_STEPS = 40
_CORNER = 1e-3  # at a smooth peak, the weighted sum of the rates is a smaller share of their sizes
_PAST_CORNER = 0.01  # of the period


def neutral_margin() -> float:
    """A log multiplier this close to 0 is neutral. Taken off the diagonal, it keeps Newton's method in one place."""
    return tolerance(1e-6)


class Linearised(NamedTuple):
    """The equations of a cycle at `y` and `period`, and Newton's relative `correction`. `gone` entries die out."""

    y: Float[Array, " n"]
    period: Float[Array, ""]
    value: Float[Array, " n+1"]
    jacobian: Float[Array, "n+1 n+1"]
    correction: Float[Array, " n+1"]
    gone: Bool[Array, " n"]

    @classmethod
    def blank(cls, y: Float[Array, " n"], period: Float[Array, ""]) -> "Linearised":
        """Before the equations have been evaluated."""
        unknown = jnp.full(len(y) + 1, jnp.nan, y.dtype)
        return cls(y, period, unknown, jnp.eye(len(unknown)), unknown, jnp.zeros(len(y), bool))

    def monodromy(self, period_map: PeriodMap) -> Float[Array, "n n"]:
        """The Jacobian of the period map itself, with each entry in its own unit."""
        stretch = jnp.where(period_map.positive, jnp.exp(jnp.clip(self.value[:-1], -200, 200)), 1.0)
        return stretch[:, None] * (self.jacobian[:-1, :-1] + jnp.eye(len(stretch)))


def _equations(
    period_map: PeriodMap, totals: Totals, y: Array, period: Array, change: Float[Array, " n+1"]
) -> Float[Array, " n+1"]:
    """Zero if `y` and `period`, with these relative changes, are a cycle that starts at its peak and has the totals."""
    model, unit = period_map.system.model, period_map.unit(y)
    moved = period_map.lifted(y) + unit * change[:-1]
    if is_autonomous_flow(model):
        duration, phase = period * (1 + change[-1]), frozen(period / jnp.sum(unit)) * period_map.phase(moved)
    else:
        duration, phase = whole_periods(period_map, period), change[-1]
    return jnp.append(period_map.gap(moved, duration) + _restoring(period_map, totals, y, moved), phase)


def _restoring(period_map: PeriodMap, totals: Totals, y: Array, moved: Array) -> Float[Array, " n"]:
    """A relative change that takes `moved` towards the totals of the start, and leaves rare entries alone."""
    weights = totals.projector / frozen(totals.size)[:, None]
    slopes = frozen(weights * jnp.where(y == 0, 0.0, period_map.unit(y)))
    excess = jnp.sum(weights * (moved - period_map.system.start), axis=1, keepdims=True)
    return -jnp.sum(slopes * excess, axis=0) / (jnp.sum(slopes**2) + tolerance(1e-20))


def whole_periods(period_map: PeriodMap, period: Float[Array, ""]) -> Float[Array, ""]:
    """The nearest multiple of the forcing's period, or of a generation."""
    base = base_period(period_map.system.model)
    return jnp.maximum(jnp.round(frozen(period / base)), 1) * base


def shoot(
    period_map: PeriodMap,
    totals: Totals,
    y: Float[Array, " n"],
    period: Float[Array, ""],
    needed: Bool[Array, ""],
    at_peak: Bool[ArrayLike, ""] = True,
) -> tuple[Linearised, Linearised]:
    """The first and the last iterate. As in `settle`, a declining density is drawn to zero and a growing one never is.

    An unforced cycle is made to start `at_peak`, or else across the flow from `y`.
    """
    size, close, autonomous = len(y), tolerance(1e-9), is_autonomous_flow(period_map.system.model)
    absent, identity = ~period_map.positive & (y == 0), jnp.eye(len(y) + 1)
    # A large cycle may peak on a plateau, where the exact peak is lost in rounding. It starts where `y` is: just after.
    to_peak = autonomous and at_peak & (largest(period_map.speed(period_map.lifted(y), period)) <= 10)
    if autonomous and period_map.has_thresholds:
        # A peak on a threshold is a corner, where the return map has no derivative. Such a cycle starts just after it.
        corner = jnp.abs(period_map.phase(y)) > _CORNER * jnp.sum(jnp.abs(period_map.system.drift(y)))
        y = jnp.where(corner, period_map.after(y, jnp.where(corner & needed, _PAST_CORNER * period, 0.0)), y)
        to_peak &= ~corner

    def improve(carry: tuple) -> tuple:
        y, period, first, _, settled, _, count = carry
        jacobian, value = jax.jacfwd(lambda u: (_equations(period_map, totals, y, period, u),) * 2, has_aux=True)(
            jnp.zeros(size + 1)
        )
        if autonomous:
            along = jnp.append(jacobian[:-1, -1], 0.0)
            jacobian = jnp.vstack([jacobian[:-1], jnp.where(at_peak, jacobian[-1], along)])
            value = jnp.append(value[:-1], jnp.where(to_peak, value[-1], 0.0))
        gap, held = value[:-1], jnp.append(absent & (value[:-1] == 0), False)
        pull = jnp.where(period_map.positive, jnp.maximum(-gap, 0.0), 0.0) + neutral_margin()
        jacobian = jnp.where(held[:, None] | held, -identity, jacobian)
        change = solve(identity * jnp.append(pull, 0.0) - jacobian, value)

        rare = jnp.append(period_map.is_rare(y), False)
        gone = rare & (value < 0) & (jnp.abs(change + 1) < 0.02)
        here = Linearised(y, period, value, jacobian, change, gone[:-1])
        noise = precision() * jnp.append(3 + 0.03 * jnp.abs(period_map.encode(y)) * period_map.logs, 1e4)
        rounded, length = jnp.all(gone | (jnp.abs(value) < noise)), largest(jnp.where(gone, 0.0, jnp.abs(change)))
        done = settled | (length < precision()) | (rounded & ~(length < 100 * close)) | jnp.isnan(length)
        change = change / jnp.maximum(largest(jnp.where(rare, 0.0, jnp.abs(change))) / 1.2, 1.0)
        y = y + period_map.unit(y) * jnp.where(period_map.positive, jnp.clip(change[:-1], -0.99, 100.0), change[:-1])
        period = period * (1 + jnp.clip(change[-1], -0.25, 0.25))
        first = select(count == 0, here, first)
        done |= (jnp.abs(jnp.log(period / first.period)) > 0.6) | (count == _MAX_STEPS)
        return period_map.lifted(y), period, first, here, rounded | (length < close), done, count + 1

    blank = Linearised.blank(y, period)
    start = period_map.lifted(y), period, blank, blank, jnp.array(False), ~needed, jnp.int32(0)
    return jax.lax.while_loop(lambda carry: ~carry[5], improve, start)[2:4]


def differentiable_cycle(
    period_map: PeriodMap,
    y: Float[Array, " n"],
    period: Float[Array, ""],
    *,
    needed: Bool[Array, ""],
    neutral: Bool[Array, ""],
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A known cycle's start and period, as functions of the parameters and of the totals at the system's start."""
    y, period = frozen((y, period))
    change = smoothly_where_needed(needed, _relative_change, period_map, y, period, neutral, chunk=CHUNK)
    y = y + jnp.where(period_map.positive, y, period_map.scale) * change[:-1]
    if is_autonomous_flow(period_map.system.model):
        return y, period * (1 + change[-1])
    return y, whole_periods(period_map, period) * (period > 0)


def _relative_change(period_map: PeriodMap, y: Array, period: Array, neutral: Array) -> Float[Array, " n+1"]:
    args = period_map, conserved_totals(period_map.system), y, period, neutral
    return implicit_root(_residual, jnp.zeros(len(y) + 1), args)


def _residual(change: Array, args: tuple[PeriodMap, Totals, Array, Array, Array]) -> Array:
    period_map, totals, y, period, neutral = args
    value = _equations(period_map, totals, y, period, change)
    value = value - neutral * neutral_margin() * change.at[-1].set(0.0)
    return jnp.where(jnp.append(y == 0, False) & period_map.logs, change, value)
