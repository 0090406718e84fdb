"""The cycle, stable or not, that passes near a given state and has nearly a given period."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.codes import NOT_CONVERGED, SHORTER_CYCLE
from ..._core.status import first_failure
from ..._jax.tracing import largest, tolerance
from .._totals import Totals
from .approach import Fate
from .certificate import judge
from .period_map import PeriodMap, base_period, is_autonomous_flow
from .returns import Returns
from .shooting import Linearised, shoot, whole_periods

_REPEATS = (13, 11, 7, 5, 3, 2)
_MOST_STRETCHES = 80


def refine(start: PeriodMap, totals: Totals, period: Float[Array, ""]) -> Fate:
    """From the system's start, at any phase of the cycle. Not differentiable."""
    system, y, autonomous = start.system, start.system.start, is_autonomous_flow(start.system.model)
    period = period if autonomous else whole_periods(start, period)
    ts = period * jnp.linspace(0, 1, 33)
    ys = start.sample(y, jnp.round(ts) if system.model.discrete else ts)
    period_map = PeriodMap.seeing(system, ys, stiff=start.stiff)
    if autonomous:
        period_map, cycle = _from_its_peak(period_map, totals, y, period)
    else:
        cycle = shoot(period_map, totals, y, period, jnp.array(True))[1]
    verdict = judge(period_map, cycle)

    parts = cycle.period / jnp.array(_REPEATS, float)
    whole = autonomous | (jnp.abs(parts - whole_periods(start, parts)) < 1e-4 * base_period(system.model))
    ys = period_map.sample(cycle.y, jnp.round(parts) if system.model.discrete else parts)
    misses = jnp.abs(ys - cycle.y) / period_map.unit(cycle.y) / (1 + autonomous * period_map.speed(cycle.y, parts[0]))
    repeated = jnp.any(whole & (largest(jnp.where(cycle.gone, 0.0, misses), axis=1) < tolerance(1e-7)))
    code = first_failure((~verdict.closes, NOT_CONVERGED), (verdict.moves & repeated, SHORTER_CYCLE))
    y, stable = jnp.where(cycle.gone, 0.0, cycle.y), ~verdict.neutral & (verdict.growth < 0)
    stiff = jnp.isnan(cycle.value[0]) & (not system.model.discrete)
    return Fate(
        y, cycle.period, verdict.moves, verdict.neutral, stable, stiff, code, period_map.positive, period_map.scale
    )


def _from_its_peak(period_map: PeriodMap, totals: Totals, y: Array, period: Array) -> tuple[PeriodMap, Linearised]:
    """Shoot from where `y` is, go along the cycle to a peak, and shoot again."""

    def stage(count: Array, carry: tuple[Returns, Linearised]) -> tuple[Returns, Linearised]:
        path, cycle = carry
        path = path._replace(y=cycle.y)
        drift = period_map.system.drift(cycle.y)
        wanted = (count > 0) & (jnp.abs(period_map.phase(cycle.y)) > tolerance(1e-6) * jnp.sum(jnp.abs(drift)))
        path = jax.lax.while_loop(
            lambda path: wanted & jnp.isnan(path.states[0, 0]) & ~path.broken & (path.waited < _MOST_STRETCHES),
            lambda path: path.extended(period_map, tolerance(1e-5) / cycle.period),
            path,
        )
        return path, shoot(path.measuring(period_map), totals, path.y, cycle.period, jnp.array(True), count > 0)[1]

    path = Returns.starting(period_map, y, 1e-6 * period, 1)
    path, cycle = jax.lax.fori_loop(0, 2, stage, (path, Linearised.blank(y, period)))
    return path.measuring(period_map), cycle
