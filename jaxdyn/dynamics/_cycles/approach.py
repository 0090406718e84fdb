"""Follow the dynamics until they settle, on an equilibrium or on a cycle.

Rounds of plain integration alternate with Newton's method, which finishes what the dynamics would take long over.
Newton's answer counts only if it is certified, and the trajectory is either very near it or steadily closing in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import NON_FINITE, UNSETTLED
from ..._core.status import first_failure
from ..._jax.tracing import largest, select, tolerance
from ..._solve.linear import generic_direction
from ..._solve.positive import Settled
from .._totals import Totals
from .certificate import heads_for, is_near_cycle, is_near_equilibrium, judge
from .period_map import PeriodMap
from .returns import Returns
from .shooting import shoot

LONGEST_MAP_CYCLE = 64  # generations
_LONGEST_FLOW_CYCLE = 8  # peaks, or periods of the forcing
_ROUNDS_TOWARDS_CYCLE, _ROUNDS_TOWARDS_REST = 4, 10
_STIFF_WAIT = 20  # stretches with no return


class Fate(NamedTuple):
    """Where the dynamics end: at `y`, or if `cycling` on the cycle through it.

    `stiff` says that the search failed in a way that an implicit method might not.
    """

    y: Float[Array, " n"]
    period: Float[Array, ""]
    cycling: Bool[Array, ""]
    neutral: Bool[Array, ""]
    stable: Bool[Array, ""]
    stiff: Bool[Array, ""]
    code: Int[Array, ""]
    positive: Bool[Array, " n"]
    scale: Float[Array, " n"]


class _Search(NamedTuple):
    path: Returns
    fate: Fate
    rounds: Int[Array, ""]
    worth_trying: Float[Array, ""]  # how near a return must come for Newton's method to be tried
    on_cycle: Bool[Array, ""]  # whether the trajectory has been moved onto one
    towards_cycle: Int[Array, ""]  # rounds in a row
    towards_rest: Int[Array, ""]
    reach: Float[Array, ""]  # the furthest from an equilibrium that the last round went


def approach(
    start: PeriodMap, totals: Totals, y0: Array, rest: Callable[[Array], Settled], *, give_up: bool = False
) -> Fate:
    """What `y0` approaches. `rest(y)` looks for an equilibrium near `y`. Not differentiable.

    With `give_up`, the search ends at the first sign of stiffness.
    """
    model = start.system.model
    longest, rounds = (LONGEST_MAP_CYCLE, 60) if model.discrete else (_LONGEST_FLOW_CYCLE, 24)

    def one_round(search: _Search) -> _Search:
        slack = tolerance(1e-6) / search.path.step

        def extend(_: Array, carry: tuple[Returns, Array, Array]) -> tuple[Returns, Array, Array]:
            path = carry[0].extended(start, slack)
            return path, jnp.minimum(carry[1], path.y), jnp.maximum(carry[2], path.y)

        window = jnp.minimum((16 if model.discrete else 3) * (search.rounds + 1), 2 * longest)
        path, *extremes = jax.lax.fori_loop(jnp.int32(0), window, extend, (search.path, search.path.y, search.path.y))
        period_map, (lag, miss) = path.measuring(start), path.closest()
        promising = (miss < search.worth_trying) & ~path.broken & (path.waited < window)
        if model.discrete and model.period is None:
            promising &= lag > 1
        orbits = shoot(period_map, totals, path.states[0], path.ages[lag] - path.ages[0], promising)
        verdicts = jax.vmap(lambda orbit: judge(period_map, orbit))(jax.tree.map(lambda *x: jnp.stack(x), *orbits))
        (first, last), (before, after) = orbits, (jax.tree.map(lambda x, i=i: x[i], verdicts) for i in (0, 1))
        # In a family of cycles, rounding moves Newton's method from one to the next. Keep the trajectory's own.
        own = before.closes & before.neutral
        cycle, verdict = select(own, (first, before), (last, after))
        attracts = verdict.closes & verdict.moves & (verdict.neutral | (verdict.growth < 0))
        towards_cycle = jnp.where(attracts & heads_for(path, lag, cycle.y), search.towards_cycle + 1, 0)
        near = own | is_near_cycle(period_map, first, before.growth, cycle, verdict.growth)
        adopted = attracts & (near | (towards_cycle >= _ROUNDS_TOWARDS_CYCLE))
        # A cycle of several returns may be a shorter one repeated, which another round from the cycle itself shows.
        cycling = adopted & ((lag == 1) | search.on_cycle)
        collapsed = verdict.closes & ~verdict.moves
        stuck = verdict.closes & ~attracts & (collapsed | (miss < tolerance(1e-7)))
        end, neutral, resting = jnp.where(cycle.gone, 0.0, cycle.y), verdict.neutral, jnp.array(False)

        towards_rest, reach = search.towards_rest, search.reach
        if model.period is None:
            found = rest(period_map.lifted(path.y))
            away, reach = path.distance(path.y, found.y), largest(path.distance(jnp.stack(extremes), found.y))
            holds = found.converged & (found.stable | found.neutral)
            towards_rest = jnp.where(holds & (reach < (1 - tolerance(1e-9)) * search.reach), towards_rest + 1, 0)
            patient = found.stable & (search.rounds == rounds - 1) & (towards_rest >= _ROUNDS_TOWARDS_REST)
            near = is_near_equilibrium(start.system, path, found.y) & (found.stable | (away < tolerance(1e-5)))
            resting = holds & (near | patient)
            stuck = (stuck & ~(collapsed & holds)) | (found.converged & ~holds & (away < tolerance(1e-6)))
            end, neutral = select(resting, (found.y, found.neutral), (end, neutral))
            cycling &= ~resting

        y = jnp.where(stuck, _nudged(period_map, path.y), jnp.where(adopted, cycle.y, path.y))
        stiff = path.broken | (path.waited >= _STIFF_WAIT) | (promising & jnp.isnan(first.value[0]))
        code = first_failure((path.broken, NON_FINITE), (~(resting | cycling), UNSETTLED))
        period, stiff = jnp.where(cycling, cycle.period, 0.0), stiff & ~(resting | cycling) & (not model.discrete)
        return _Search(
            path._replace(y=y, states=jnp.where(adopted | stuck, jnp.nan, path.states)),
            Fate(end, period, cycling, neutral, ~neutral, stiff, code, path.positive, path.scale),
            search.rounds + 1,
            jnp.where(promising & ~stuck & ~(verdict.closes & verdict.moves), miss / 2, search.worth_trying),
            (search.on_cycle | adopted) & ~stuck,
            towards_cycle,
            towards_rest,
            reach,
        )

    def unfinished(search: _Search) -> Array:
        return (search.fate.code == UNSETTLED) & (search.rounds < rounds) & ~(search.fate.stiff & give_up)

    no, zero, count = jnp.array(False), jnp.zeros(()), jnp.int32(0)
    fate = Fate(y0, zero, no, no, no, no, jnp.int32(UNSETTLED), start.positive, start.scale)
    search = _Search(Returns.starting(start, y0, 1e-3, longest + 1), fate, count, zero + 0.1, no, count, count, zero)
    return jax.lax.while_loop(unfinished, one_round, search).fate


def _nudged(period_map: PeriodMap, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Off an unstable solution, which rounding or symmetry would hold. Being a change of rates, it keeps totals."""
    unit = jnp.where(y == 0, 0.0, period_map.unit(y))
    push = jax.jvp(period_map.system.drift, (y,), (unit * generic_direction(len(y)),))[1]
    relative = largest(jnp.where(unit > 0, jnp.abs(push) / unit, 0.0))
    return y + jnp.nan_to_num(0.2 * push / relative) * (unit > 0)
