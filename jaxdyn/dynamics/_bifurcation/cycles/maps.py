"""The cycles of a map or a forced system. A segment is a whole number of generations or periods, which may be none."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._jax.tracing import frozen, tolerance
from ...._solve.curves.curve import Scalar
from ..._cycles.period_map import PeriodMap, around, base_period, trace_amount
from ..._model import System
from .curve import CycleCurve, Outline
from .extremes import with_extremes


def periods_before(turns: Int[Array, ""], count: int) -> Int[Array, " count+1"]:
    """How many of the cycle's periods lie before each of its `count` nodes, and before its end."""
    return jnp.arange(count + 1) * turns // count


class MapCycles(CycleCurve):
    """The nodes are the only unknowns."""

    def _period_map(self, p: Scalar) -> PeriodMap:
        return PeriodMap(self.system(p), self.frame.chart.logs, self.frame.chart.width, False)

    def shoot(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        nodes, chart = self.nodes(z), self.frame.chart

        def end(x: Array, periods: Array) -> tuple[Array, Array]:
            period_map, y = self._period_map(x[-1]), chart.decode(self.held(x[:-1]))
            system, duration = period_map.system, periods * base_period(period_map.system.model)
            u = chart.encode(around(system, period_map.update, y, duration, period_map.allowed_error, probe=True))
            return u, u

        segments = nodes, jnp.diff(periods_before(self.frame.turns, len(nodes)))
        slopes, ends = jax.lax.map(
            lambda row: jax.jacfwd(end, has_aux=True)(jnp.append(row[0], z[-1]), row[1]), segments
        )
        return self.joined(nodes, ends, slopes)

    def period(self, z: Float[Array, " m+1"]) -> Scalar:
        return self.frame.turns * base_period(self.system(z[-1]).model)

    def outline(self, z: Float[Array, " m+1"], gains: Float[Array, " node"]) -> Outline:
        nodes, chart, system = self.nodes(z), self.frame.chart, self.system(z[-1])
        floor = jnp.where(chart.logs, trace_amount(), chart.width)
        segments = chart.decode(nodes), jnp.diff(periods_before(self.frame.turns, len(nodes)))
        ends, low, high = jax.lax.map(lambda row: _with_range(system, row[0], row[1], floor), segments)
        allowed = tolerance(1e-6) * gains[:, None]
        closes = jnp.all(jnp.abs(chart.encode(ends) - jnp.roll(nodes, -1, 0)) <= allowed)
        return Outline(low.min(axis=0), high.max(axis=0), self.period(z), closes)


def _with_range(system: System, y: Array, periods: Array, floor: Array) -> tuple[Array, ...]:
    """The state after some periods, and its extremes on the way, which include both sides of each pulse."""
    zero, period = jnp.zeros(()), frozen(base_period(system.model))
    timetable = system.timetable(system, y, zero)

    def piece(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, low, high, start, left = carry
        if system.model.discrete:
            stop, end, least, most = start + 1, system(start, y), y, y
        else:
            stop = timetable.next_stop(start, period, period)
            field, span = timetable.between(system, start, stop), stop - start
            end, least, most = with_extremes(lambda s, y: span * field(start + span * s, y), y, lambda x: x + floor)
        wraps = stop >= period - timetable.margin(period)
        y = timetable.after_pulses(start, stop, end)[0]
        return y, jnp.minimum(low, least), jnp.maximum(high, most), jnp.where(wraps, 0.0, stop), left - wraps

    return jax.lax.while_loop(lambda c: (c[4] > 0) & ~jnp.any(jnp.isnan(c[0])), piece, (y, y, y, zero, periods))[:3]
