"""Follow the dynamics until they settle, on an equilibrium or on a cycle.

Rounds of plain integration alternate with Newton's method, which finishes what the dynamics would take long over.
Newton's answer counts only if it is stable and near where the dynamics have got to.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics._flow import flow
from ..numerics._positive import Settled
from ..numerics._status import NON_FINITE, define, first_failure
from ..numerics._tracing import largest, select, tolerance
from ._lap import Lap, base_period, is_autonomous_flow, trace_amount
from ._model import System
from ._shooting import neutral_margin, shoot

UNSETTLED = define(
    5,
    "unsettled",
    "The dynamics settle on neither an equilibrium nor a cycle: they may be chaotic, quasi-periodic, unbounded or very "
    "slow. Look at them with jd.simulate; for invasion fitness there, use jd.invasion_exponent.",
)

LONGEST_MAP_CYCLE = 64  # generations
_LONGEST_FLOW_CYCLE = 8  # peaks, or periods of the forcing


class Fate(NamedTuple):
    """Where the dynamics end: at `y`, or if `cycling` on the cycle through it. `lap` is how to measure that cycle."""

    y: Float[Array, " n"]
    period: Float[Array, ""]
    cycling: Bool[Array, ""]
    neutral: Bool[Array, ""]
    code: Int[Array, ""]
    positive: Bool[Array, " n"]
    scale: Float[Array, " n"]


class _Path(NamedTuple):
    """The trajectory so far. `returns` are its latest peaks, or states one base period apart, the newest first."""

    y: Float[Array, " n"]
    step: Float[Array, ""]
    ages: Float[Array, " kept"]
    returns: Float[Array, "kept n"]
    positive: Bool[Array, " n"]
    scale: Float[Array, " n"]
    broken: Bool[Array, ""]
    worth_trying: Float[Array, ""]  # how near a return must come for Newton's method to be tried


def approach(system: System, y0: Float[Array, " n"], rest: Callable[[Array], Settled], *, logs: bool) -> Fate:
    """What `y0` approaches. `rest(y)` looks for an equilibrium near `y`. Not differentiable."""
    model = system.model
    longest, rounds = (LONGEST_MAP_CYCLE, 60) if model.discrete else (_LONGEST_FLOW_CYCLE, 24)

    def distance(a: Array, b: Array, scale: Array) -> Array:
        return largest(jnp.abs(a - b) / jnp.maximum(scale, jnp.abs(b)), axis=-1)

    def one_round(carry: tuple[_Path, Fate, Array, Array]) -> tuple[_Path, Fate, Array, Array]:
        path, _, last_distance, count = carry
        window = jnp.minimum((16 if model.discrete else 3) * (count + 1), 2 * longest)
        slack = tolerance(1e-6) / path.step
        path = jax.lax.fori_loop(jnp.int32(0), window, lambda _, path: _next_return(system, path, slack, logs), path)
        lap = Lap(system, path.positive, path.scale, logs)

        misses = jnp.nan_to_num(distance(path.returns[1:], path.returns[0], path.scale), nan=jnp.inf, posinf=jnp.inf)
        lag = 1 + jnp.argmax(misses <= jnp.maximum(3 * jnp.min(misses), tolerance(1e-7)))
        promising = (misses[lag - 1] < path.worth_trying) & ~path.broken
        if model.discrete and model.period is None:
            promising &= lag > 1
        shot = shoot(lap, path.returns[0], path.ages[lag] - path.ages[0], promising)
        moved = distance(shot.y, path.returns[0], path.scale)
        speed = jnp.ones(())  # over one period, relative to the entries: 0 if the cycle is really an equilibrium
        if is_autonomous_flow(model):
            speed = largest(jnp.where(shot.gone, 0.0, lap.speed(shot.y, shot.period)))
        neutral = jnp.abs(shot.growth) < neutral_margin()
        # In a family of cycles, rounding moves Newton's answer from one to the next. Keep the one already found.
        closed = neutral & (misses[lag - 1] < tolerance(1e-8))
        shot = select(closed, shot._replace(y=path.returns[0], period=path.ages[lag] - path.ages[0]), shot)
        attracts = jnp.where(neutral, (moved < tolerance(1e-5)) | (speed < 0.05), shot.growth < 0)
        collapsed = shot.converged & (speed < tolerance(1e-6))
        adopted = shot.converged & attracts & (moved < 0.25 * (count + 1))
        y = jnp.where(adopted, shot.y, path.y)
        # A cycle of several returns may be a shorter one repeated, which another round from the cycle itself shows.
        cycling = adopted & ~collapsed & ((lag == 1) | (moved < tolerance(1e-7)))
        stuck = shot.converged & ~adopted & (collapsed | (moved < tolerance(1e-7)))
        end, resting, away = jnp.where(shot.gone, 0.0, y), jnp.array(False), last_distance

        if model.period is None:
            found = rest(lap.lifted(y))
            away = distance(y, found.y, path.scale)
            reach = jnp.where(count == rounds - 1, last_distance, 0.02 * (count + 1))
            reach = jnp.where(found.stable, jnp.where(cycling, 1e-3, reach), found.neutral * tolerance(1e-5))
            resting = found.converged & (found.stable | found.neutral) & (away <= reach)
            stuck |= found.converged & ~found.stable & ~found.neutral & (away < tolerance(1e-6))
            end, neutral = select(resting, (found.y, found.neutral), (end, neutral))
            cycling &= ~resting

        y = jnp.where(stuck, _nudged(lap, y), y)
        worth_trying = jnp.where(promising & ~shot.converged, misses[lag - 1] / 2, path.worth_trying)
        path = path._replace(y=y, returns=jnp.where(adopted | stuck, jnp.nan, path.returns), worth_trying=worth_trying)
        code = first_failure((path.broken, NON_FINITE), (~(resting | cycling), UNSETTLED))
        period = jnp.where(cycling, shot.period, 0.0)
        return path, Fate(end, period, cycling, neutral, code, path.positive, path.scale), away, count + 1

    scale = jnp.abs(y0) + jnp.where(y0 == 0, tolerance(1e-6) * largest(jnp.abs(y0)) + trace_amount() ** 0.25, 0.0)
    no, zero, kept = jnp.array(False), jnp.zeros(()), longest + 1
    path = _Path(y0, zero + 1e-3, jnp.zeros(kept), jnp.full((kept, len(y0)), jnp.nan), y0 > 0, scale, no, zero + 0.1)
    fate = Fate(y0, zero, no, no, jnp.int32(UNSETTLED), path.positive, scale)
    return jax.lax.while_loop(
        lambda carry: (carry[1].code == UNSETTLED) & (carry[3] < rounds), one_round, (path, fate, zero, jnp.int32(0))
    )[1]


def _next_return(system: System, path: _Path, slack: Array, logs: bool) -> _Path:
    """A peak counts once the relative rate of decline exceeds `slack`, so that noise on a plateau makes none."""
    lap = Lap(system, path.positive, path.scale, logs)
    if is_autonomous_flow(system.model):
        end = flow(
            lap.update,
            lap.encode(path.y),
            allowed_error=lambda size: 30 * lap.allowed_error(size),
            first_step=path.step,
            max_step=1e12,
            max_steps=250,
            event=lambda z: lap.phase(lap.decode(z)) + slack * jnp.sum(jnp.abs(lap.decode(z))),
        )
        y, low, high = lap.decode(end.z), lap.decode(end.low), lap.decode(end.high)
        elapsed, step, returned, broken = end.t, end.step, end.arrived, end.broken
    else:
        elapsed, step, returned = base_period(system.model), path.step, jnp.array(True)
        y = low = high = lap.after(path.y, elapsed)
        broken = ~jnp.all(jnp.isfinite(y))
    ages, returns = path.ages + elapsed, path.returns
    shifted = jnp.roll(ages, 1).at[0].set(0.0), jnp.roll(returns, 1, axis=0).at[0].set(y)
    ages, returns = select(returned, shifted, (ages, returns))
    scale = jnp.maximum(path.scale, jnp.maximum(jnp.abs(low), jnp.abs(high)))
    return _Path(y, step, ages, returns, path.positive & (low > 0), scale, path.broken | broken, path.worth_trying)


def _nudged(lap: Lap, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Off an unstable solution, which rounding or symmetry would hold. Being a change of rates, it keeps totals."""
    unit = jnp.where(y == 0, 0.0, lap.unit(y))
    push = jax.jvp(lap.system.drift, (y,), (unit * jnp.cos(1.0 + 2.4 * jnp.arange(len(y))),))[1]
    relative = largest(jnp.where(unit > 0, jnp.abs(push) / unit, 0.0))
    return y + jnp.nan_to_num(0.2 * push / relative) * (unit > 0)
