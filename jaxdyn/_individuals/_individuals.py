"""Whole individuals, from one output time to the next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._core.codes import INVALID_INPUT, NON_FINITE, OK, STEP_UNDERFLOW, TOO_MANY_INDIVIDUALS, TOO_MANY_STEPS
from .._core.options import single_key, whole_number
from .._core.progress import progress_bar
from .._core.status import Status, first_failure, mask, report
from .._core.text import number
from .._integrate.problem import shortest_step
from .._jax.compiling import compiled, recognising_once
from .._jax.equations import Scalar
from .._jax.tracing import is_concrete, is_staging, on_derivative, select, unvmap_any
from ..dynamics._model import System
from ..dynamics._simulation.method import checked_times
from ..lattice._streams import streams
from ._binned import Binned, Layout, checked_number
from ._draws import Draw, drawing
from ._leap import Life, draws_in_a_step, generation, leap
from ._rates import Rates, fault, finite, rates_of
from ._results import Individuals

_STEPS_PER_PERIOD = 16
_OUTPUTS_PER_LEG = 64
_OUTPUTS_PER_BATCHED_LEG = 8
_UPDATES_PER_LEG = 2**21  # bins times steps between returns to Python, where progress shows and Ctrl-C works


class _Run(NamedTuple):
    """The arguments, checked. `ts` holds the first and the last time."""

    binned: Binned
    ts: Float[Array, "2"]
    key: PRNGKeyArray
    size: Scalar
    max_step: Scalar
    max_steps: Int[Array, ""]


class _Progress(NamedTuple):
    """A run at `t` since its start. `expected` are the rates foreseen for now by a step of length `last`."""

    t: Scalar
    state: Layout
    h: Scalar
    jump: Scalar  # the next time at which the forcing jumps
    expected: Rates
    last: Scalar
    steps: Int[Array, ""]
    code: Int[Array, ""]


def individuals(
    model: Any,
    start: Any,
    ts: Float[ArrayLike, " time"] | Sequence[float],
    key: PRNGKeyArray,
    size: ArrayLike = 1000,
    mutation_rate: Any = 0.0,
    mutation_sd: Any = 0.01,
    bins: Any = 201,
    *,
    turnover: ArrayLike = 1.0,
    max_step: float | None = None,
    max_steps: int = 10_000_000,
    progress: bool = True,
    throw: bool = True,
) -> Individuals:
    """Simulate the births, deaths, mutations and moves of whole individuals, on a grid of trait values.

    If the model defines `births(trait, env)`, deaths are births less growth. If not, births are
    `turnover + max(growth, 0)` and deaths `turnover + max(-growth, 0)`. In discrete time the numbers of offspring are
    Poisson. The cost follows the number of bins, and a key gives the same counts alone and in any batch. Random counts
    have no derivative; `jd.trait_distribution` has.

    Args:
        model: A `jd.EvolutionaryModel` or a `jd.CoevolutionModel`, with finite bounds on one or two traits.
        start: A `jd.Community`, or a result that holds one. Each morph goes to the nearest bin.
        ts: The times of the outputs, in order; whole numbers in discrete time.
        key: A random key.
        size: The number of individuals per unit of density.
        mutation_rate: The chance that a newborn is a mutant. This and the next two may be dicts by guild.
        mutation_sd: The standard deviation of a mutation, or one for each trait. It is at least half a bin.
            Where the `trait_scale` is "log", it is that of the natural logarithm.
        bins: The number of values from bound to bound, even on the `trait_scale`; or one for each trait.
        turnover: The rate of births and deaths that cancel, for a model in continuous time that defines no `births`.
        max_step: The longest that a step may be in continuous time. The steps are chosen to keep their error below the
            sampling error.
        max_steps: The most steps.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the densities are NaN and the counts -1.

    Returns:
        The `Individuals`. Extinction is a result, with status ok.

    Raises:
        ValueError: If the model, the start or an option cannot be used, or if a derivative is asked for.
        SolverError: If a rate is negative or not finite where individuals live, or a count passes 1e15.

    Example:
        >>> class Doomed(jd.EvolutionaryModel):
        ...     trait_bounds = (0.0, 1.0)
        ...     def growth(self, trait, env): return -trait
        >>> run = jd.individuals(Doomed(), jd.Community([0.5], [1.0]), [0, 100], jax.random.key(0), size=50)
        >>> run.counts.sum(axis=1).tolist(), bool(run.extinct)
        ([50, 0], True)
    """
    binned = Binned.of(model, start, mutation_rate, mutation_sd, bins, turnover)
    ts, size = checked_times(ts, model.discrete), checked_number(size, "size", "above 0", lambda x: x > 0)
    if model.discrete and max_step is not None:
        raise ValueError("The model has discrete time, so it takes no max_step.")
    longest = checked_number(1e30 if max_step is None else max_step, "max_step", "above 0", lambda x: x > 0)
    _check_size(binned, size)
    binned.check_memory(ts)
    binned, ts, size = on_derivative((binned, ts, size), _refuse_derivative)
    budget: Any = np.asarray(whole_number(max_steps, "max_steps", 1, 30_000_000), np.int32)
    known: Any = np.asarray(ts) if is_concrete(ts) else ts
    run = _Run(binned, known[np.array([0, -1])], single_key(key), size, longest, budget)

    now = _begin(run, ts)
    if not is_staging() and is_concrete((run, ts)):
        now, record = _leg_by_leg(run, now, np.asarray(ts), progress)
    elif is_staging() or not progress or len(ts) <= _OUTPUTS_PER_BATCHED_LEG:
        now, record = _leg(run, now, ts, run.max_steps)
    else:
        now, record = _batch_by_legs(run, now, known)
    result = _result(run, ts, now, record)
    report(result.status, throw, f"At t = {number(result.reached)}" if is_concrete(result) else "")
    return result


def _refuse_derivative() -> None:
    raise ValueError(
        "The counts of jd.individuals are random whole numbers, with no derivative; see jd.trait_distribution."
    )


def _most() -> float:
    """The largest count. Floats hold every whole number well beyond it."""
    return 1e15 if jax.config.read("jax_enable_x64") else 8e6


def _check_size(binned: Binned, size: Scalar) -> None:
    if not is_concrete((binned.start.densities, size)):
        return
    for densities in jax.tree.leaves(binned.start.densities):
        counts = float(size) * np.asarray(densities)
        if counts.max(initial=0) > _most():
            raise ValueError(
                f"With size = {number(size)} a count of {counts.max():.3g} would overflow, as the most is {_most():g}; "
                "lower size, or use jd.trait_distribution."
            )
        if 0 < counts.sum() < 0.5:
            raise ValueError(
                f"With size = {number(size)} the density {number(np.sum(densities))} is not one individual; raise size."
            )


def _leg_by_leg(run: _Run, now: _Progress, ts: np.ndarray, progress: bool) -> tuple[_Progress, Layout]:
    """Drive the run from Python, with one compiled leg for any number of outputs."""
    record = jax.tree.map(lambda leaf: np.zeros((len(ts), *leaf.shape), leaf.dtype), now.state)
    steps, done, shown = max(1, _UPDATES_PER_LEG // sum(each.size for each in now.state.numbers)), 0, 0

    def advance() -> bool:
        nonlocal now, done
        targets = ts[np.minimum(done + np.arange(_OUTPUTS_PER_LEG), len(ts) - 1)]
        now, states = _leg(run, now, targets, np.asarray(min(int(now.steps) + steps, int(run.max_steps)), np.int32))
        count = min(int(np.sum(targets - ts[0] <= float(now.t))), len(ts) - done)
        for whole, part in zip(jax.tree.leaves(record), jax.tree.leaves(states), strict=True):
            whole[done : done + count] = np.asarray(part)[:count]
        done += count
        return done < len(ts) and int(now.code) == OK

    going = advance()
    with (
        recognising_once(),
        progress_bar("Time, in percent", 100, show=progress and going and int(now.steps) >= _OUTPUTS_PER_LEG) as tick,
    ):
        while going:
            going, percent = advance(), int(100 * float(now.t) / (np.ptp(ts) or 1))
            tick(percent - shown)
            shown = percent
    return now, record


def _batch_by_legs(run: _Run, now: _Progress, ts: Any) -> tuple[_Progress, Layout]:
    """Under `vmap` nobody can see how far a run has come, so a leg is a fixed number of outputs."""
    legs, parts = np.arange(0, len(ts), _OUTPUTS_PER_BATCHED_LEG), []
    with recognising_once(), progress_bar("Legs", len(legs)) as tick:
        for first in legs:
            targets = ts[np.minimum(first + np.arange(_OUTPUTS_PER_BATCHED_LEG), len(ts) - 1)]
            now, states = jax.block_until_ready(_leg(run, now, targets, run.max_steps))
            parts.append(states)
            tick(1)
    return now, jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: len(ts)], *parts)


@compiled("none")
def _begin(run: _Run, ts: Float[Array, " time"]) -> _Progress:
    numbers, others = run.binned.first()
    state, zero = Layout([jnp.round(run.size * each) for each in numbers], others), jnp.zeros(())
    rates = jax.eval_shape(lambda: rates_of(run.binned)(zero, state))
    refusal = run.binned.refusal(ts, drift=True)
    usable = (run.size > 0) & jnp.isfinite(run.size) & (run.max_step > 0)
    code = first_failure((refusal != OK, refusal), (~usable, INVALID_INPUT), (_overflows(state), TOO_MANY_INDIVIDUALS))
    now = _Progress(
        zero, state, (ts[-1] - ts[0]) / 100, zero, jax.tree.map(jnp.zeros_like, rates), zero, 0 * code, code
    )
    # In a batch every part then has the batch's axis, as it will after a leg, which so is compiled only once.
    same = (jax.random.key_data(run.key)[0] >= 0) & (code >= 0)
    return jax.tree.map(lambda leaf: jnp.where(same, leaf, jnp.zeros_like(leaf)), now)


def _overflows(state: Layout) -> Array:
    return ~jnp.all(jnp.array([jnp.all(counts <= _most()) for counts in state.numbers]))


@compiled("vectors")
def _leg(run: _Run, now: _Progress, targets: Any, until: Int[ArrayLike, ""]) -> tuple[_Progress, Layout]:
    """The states at the `targets`, for as many as are reached before the count of steps is `until`."""
    binned, origin, span = run.binned, run.ts[0], run.ts[1] - run.ts[0]
    per_density, (flat, layout) = rates_of(binned), ravel_pytree(binned.first())
    forced = eqx.filter_closure_convert(lambda t, y: ravel_pytree(per_density(t, layout(y)))[0], origin, flat)
    timetable = System(binned.model, binned.start).timetable(forced, flat, origin)
    lives = [Life(binned.turnover, bins.rate, bins.mutation()) for bins in binned.guilds]
    sources = [streams(jax.random.fold_in(run.key, i), n.size) for i, n in enumerate(now.state.numbers)]
    longest = (
        run.max_step if timetable.period is None else jnp.minimum(run.max_step, timetable.period / _STEPS_PER_PERIOD)
    )

    def rates_at(t: Scalar, state: Any) -> Any:
        return per_density(t, Layout([counts * (1 / run.size) for counts in state.numbers], state.others))

    def draws(now: _Progress) -> list[Draw]:
        used = (now.steps.astype(jnp.uint32) * (2 * draws_in_a_step(n.shape[1])) for n in now.state.numbers)
        return [drawing(source.skip(count)) for source, count in zip(sources, used, strict=True)]

    def judged(now: _Progress, after: _Progress, rates: Rates, code: Any) -> _Progress:
        """The run after a step from `now`, at whose start the rates were `rates`."""
        found = fault(binned, rates, [counts > 0 for counts in now.state.numbers])
        code = first_failure((found != OK, found), (code != OK, code), (_overflows(after.state), TOO_MANY_INDIVIDUALS))
        return after._replace(t=jnp.where(code == OK, after.t, now.t), steps=now.steps + 1, code=code)

    def next_generation(now: _Progress, target: Scalar) -> _Progress:
        rates = rates_at(origin + now.t, now.state)
        parts = zip(lives, finite(rates).guilds, now.state.numbers, draws(now), strict=True)
        after = now._replace(t=now.t + 1, state=Layout([generation(*each) for each in parts], rates.others))
        return judged(now, after, rates, OK)

    def next_leap(now: _Progress, target: Scalar) -> _Progress:
        jump = span
        if not timetable.empty:
            due = now.t >= now.jump
            found = jax.lax.cond(unvmap_any(due), lambda: timetable.next_stop(now.t, span, span), lambda: now.jump)
            jump = jnp.where(due, found, now.jump)
        stop = jnp.minimum(jump, target)
        # Whole numbers of equal steps, which rounding in the error does not change.
        left = jnp.maximum(jnp.ceil((stop - now.t) / jnp.minimum(now.h, longest) - 1e-6), 1.0)
        h = (stop - now.t) / left
        end = jnp.where(left == 1, stop, now.t + h)
        field: Any = timetable.between(rates_at, now.t, stop)
        rates = field(now.t, now.state)
        first, weight = finite(rates), jnp.minimum(now.last / (2 * h), 1.0)
        surprise = jax.tree.map(lambda found, expected: weight * (found - expected), first, now.expected)
        state, expected, ratio = leap(
            lives, lambda t, state: field(now.t + t, state), now.state, first, surprise, h, draws(now)
        )
        keep, allowed = ratio <= 1, jnp.clip(0.75 * h / jnp.cbrt(ratio), 0.1 * h, jnp.minimum(2 * now.h, span))
        allowed = jnp.where(keep & (left == 1) & (h < now.h / 2), jnp.maximum(allowed, now.h), allowed)
        after = now._replace(t=end, state=state, expected=expected, last=jnp.where(end < jump, h, 0.0))
        stuck = ~keep & (allowed < shortest_step(now.t))
        code = first_failure((stuck & jnp.isinf(ratio), NON_FINITE), (stuck, STEP_UNDERFLOW))
        return judged(now, select(keep, after, now)._replace(h=allowed, jump=jump), rates, code)

    def output(now: _Progress, target: Scalar) -> tuple[_Progress, Layout]:
        step = next_generation if binned.model.discrete else next_leap
        now = jax.lax.while_loop(
            lambda now: (now.t < target) & (now.code == OK) & (now.steps < until), lambda now: step(now, target), now
        )
        return now, now.state

    now, states = jax.lax.scan(output, now, targets - origin)
    spent = (now.code == OK) & (now.steps >= run.max_steps) & (now.t < span)
    return now._replace(code=jnp.where(spent, TOO_MANY_STEPS, now.code)), states


@compiled("none")
def _result(run: _Run, ts: Float[Array, " time"], last: _Progress, record: Layout) -> Individuals:
    status = Status(last.code)
    counts = [jnp.where(status.ok, each, -1).astype(int) for each in record.numbers]
    others, size = mask((record.others, run.size), status.ok)
    binned = run.binned
    return Individuals(ts, binned.traits, others, status, ts[0] + last.t, last.steps, binned.shaped(counts), size)
