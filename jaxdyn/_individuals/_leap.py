"""One step of all the individuals: a generation, or a leap in continuous time.

In a leap each class of each bin is a linear birth and death process, whose outcome is drawn from its exact distribution
(Kendall 1948), at rates averaged along the expected path. Moves, mutants and births into other classes come half before
and half after that, which is right to second order. A leap is judged by its expectation alone: refusing one for what
was drawn would bias the run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.equations import Scalar
from .._jax.tracing import tolerance
from ._binned import Layout, Numbers
from ._draws import Draw, binomial, expectation, multinomial
from ._rates import Events, Rates, Vital, diagonal, events, finite, off_diagonal, times

ERROR = 0.003  # of a leap's expectation, in standard deviations of a Poisson count

_MOST_EVENTS = 0.35  # births and moves per individual in a leap. The draws rely on this bound.
_RARE = 1e-7  # a bin that is expected to hold fewer individuals does not limit the leap


class Life(NamedTuple):
    """The rules of one guild. `mutants` gives those among some offspring, where they land."""

    turnover: Scalar
    mutation_rate: Scalar | None
    mutants: Callable[[Numbers], Numbers] | None

    def events(self, vital: Vital, discrete: bool = False) -> Events:
        """With no negative rate. Negative deaths become births and the reverse, so that growth stays as it is."""
        births, moves, deaths = events(vital, self.turnover, discrete)
        if not discrete and vital.births is not None:
            lacking = jnp.maximum(jnp.maximum(-diagonal(births), -deaths), 0.0)
            births, deaths = births + lacking[:, None] * jnp.eye(births.shape[1]), deaths + lacking
        return Events(jnp.maximum(births, 0.0), jnp.maximum(moves, 0.0), deaths)

    @property
    def faithful(self) -> Scalar | float:
        """The share of offspring that do not mutate."""
        return 1.0 if self.mutation_rate is None else 1 - self.mutation_rate

    def newcomers(self, rates: Events, counts: Numbers) -> Numbers:
        """The rate of births into each class from parents in other classes and bins."""
        born = self.faithful * times(off_diagonal(rates.births), counts)
        return born if self.mutants is None else born + self.mutants(times(rates.births, counts))


def draws_in_a_step(classes: int) -> int:
    """How many numbers each class of each bin may draw."""
    return 4 + 2 * classes


def generation(life: Life, vital: Vital, counts: Numbers, draw: Draw) -> Numbers:
    """Poisson numbers of offspring, and the survivors if the model tells them apart."""
    births, moves, _ = life.events(vital, discrete=True)
    born = times(births, counts)
    born = draw(0, born if life.mutants is None else life.faithful * born + life.mutants(born), 0.0)
    return born if vital.births is None else born + multinomial(draw, 1, counts, moves, all_go=False)


class Leap(NamedTuple):
    """The state after a leap, the rates that were expected then, and its error as a share of what is allowed."""

    state: Layout
    expected: Rates
    ratio: Scalar


class _Stage(NamedTuple):
    """A guild's expected change, as dn/dt = `own` n + `newcomers` + `movers`."""

    events: Events
    own: Numbers
    newcomers: Numbers
    movers: Numbers

    @classmethod
    def of(cls, life: Life, vital: Vital, counts: Numbers) -> "_Stage":
        rates = life.events(vital)
        return cls(rates, _own(life, rates), life.newcomers(rates, counts), times(rates.moves, counts))

    @property
    def gain(self) -> Numbers:
        return self.newcomers + self.movers


def leap(
    lives: list[Life],
    rates_at: Callable[[Scalar, Layout], Rates],
    now: Layout,
    first: Rates,
    surprise: Rates,
    h: Scalar,
    draws: list[Draw],
) -> Leap:
    """A leap of length `h`. `rates_at` takes the time since its start, at which the rates are `first`.

    Chance within a leap changes the rates too late for that leap. So the next one makes up for it, by adding `surprise`
    to its rates, and fluctuations are then regulated correctly to second order.
    """

    def stages(rates: Rates, state: Layout) -> list[_Stage]:
        return [_Stage.of(*each) for each in zip(lives, rates.guilds, state.numbers, strict=True)]

    def others_after(span: Scalar, rate: Array | None) -> Array | None:
        return None if now.others is None or rate is None else jnp.maximum(now.others + span * rate, 0.0)

    starts = stages(first, now)
    halfway = [_exp(h / 2 * s.own) * (n + h / 2 * s.gain) for n, s in zip(now.numbers, starts, strict=True)]
    halfway = Layout(halfway, others_after(h / 2, first.others))
    middle = finite(rates_at(h / 2, halfway))
    middles = stages(middle, halfway)
    halves = [_exp(h / 2 * s.own) for s in middles]
    end = [e * (e * n + h * s.gain) for n, s, e in zip(now.numbers, middles, halves, strict=True)]
    end = Layout(end, others_after(h, middle.others))
    last = finite(rates_at(h, end))
    mean = jax.tree.map(_simpson, first, middle, last)
    used = jax.tree.map(jnp.add, mean, surprise)

    counts, squares, busiest = [], [], []
    for i, (life, start, stop) in enumerate(zip(lives, starts, stages(last, end), strict=True)):
        n, rates, steady = now.numbers[i], life.events(used.guilds[i]), life.events(mean.guilds[i])
        counts.append(_split(life, rates, n, h, draws[i], start.newcomers, stop.events))

        # The error of averaging the rates, and that of taking the events in turn.
        half = _exp(h / 2 * _own(life, steady))
        best = half**2 * n + h * _simpson(half**2 * start.gain, half * middles[i].gain, stop.gain)
        split = _split(life, steady, n, h, expectation, start.newcomers, stop.newcomers)
        error, most = jnp.abs(best - end.numbers[i]) + jnp.abs(split - best), jnp.maximum(n, best)
        square = error**2 / (ERROR**2 * (most + 1e-3) + (tolerance(1e-8) * most) ** 2)
        squares.append(jnp.sum(jnp.where(jnp.isnan(square), jnp.inf, square)))  # XLA's sum is slow without the `where`
        busy = jnp.sum(rates.births + rates.moves, axis=1)
        busiest.append(jnp.max(jnp.where(jnp.any(most > _RARE, axis=1, keepdims=True), busy, 0.0)))
    ratios = [jnp.sqrt(sum(squares)), (h * jnp.max(jnp.array(busiest)) / _MOST_EVENTS) ** 3]

    others = None
    if now.others is not None:
        others, total = now.others + h * mean.others, sum(jnp.sum(n) for n in now.numbers)
        share = jnp.maximum(ERROR / jnp.sqrt(total + 1000), tolerance(1e-8))
        floor = jnp.where(now.others == 0, tolerance(1e-10), jnp.finfo(h.dtype).tiny ** 0.9)
        error = h * jnp.abs(mean.others - middle.others) + jnp.maximum(-others, 0.0)
        ratios.append(jnp.linalg.norm(error / (share * jnp.maximum(now.others, others) + floor)))
        others = jnp.maximum(others + jnp.maximum(h * surprise.others, -others / 2), 0.0)
    ratio = jnp.max(jnp.nan_to_num(jnp.array(ratios), nan=jnp.inf, posinf=jnp.inf))
    return Leap(Layout(counts, others), last, ratio)


def _exp(exponent: Array) -> Array:
    """Only an empty bin can meet the cap, and it would turn NaN if this overflowed."""
    return jnp.exp(jnp.minimum(exponent, 20.0))


def _simpson(first: Array, middle: Array, last: Array) -> Array:
    return (first + 4 * middle + last) * (1 / 6)


def _own(life: Life, rates: Events) -> Numbers:
    return life.faithful * diagonal(rates.births) - rates.deaths - jnp.sum(rates.moves, axis=1)


def _split(
    life: Life, rates: Events, counts: Numbers, h: Scalar, draw: Draw, first: Numbers, last: Events | Numbers
) -> Numbers:
    """The counts after a leap. `first` is the rate of newcomers at its start; `last` that at its end, or the events."""
    k = counts.shape[1]
    has_newcomers = k > 1 or life.mutants is not None
    early = draw(0, h / 2 * first, 0.0) if has_newcomers else 0.0
    counts = counts + early
    if k > 1:
        counts = multinomial(draw, 4, counts, _move_chances(h / 2 * rates.moves), all_go=True)

    # The lines that survive are binomial, and each has a geometric number of members, with mean 1 + extra.
    births = h * life.faithful * diagonal(rates.births)
    net = births - h * rates.deaths
    factor = _exp(net)
    extra = births * jnp.where(jnp.abs(net) < 1e-4, 1 + net * (1 / 2 + net / 6), (factor - 1) / net)
    lines = binomial(draw, 1, counts, factor / (1 + extra))
    counts = lines + draw(2, lines * extra, extra)

    if k > 1:
        counts = multinomial(draw, 4 + k, counts, _move_chances(h / 2 * rates.moves), all_go=True)
    if not has_newcomers:
        return counts
    # The early newcomers stand in for the late ones as parents.
    return counts + draw(3, h / 2 * (life.newcomers(last, counts + early) if isinstance(last, Events) else last), 0.0)


def _move_chances(moves: Float[Array, "bin k k"]) -> Float[Array, "bin k k"]:
    """The matrix exponential, to second order, for these expected numbers of moves."""
    identity = jnp.eye(moves.shape[1])
    flow = moves - identity * jnp.sum(moves, axis=1, keepdims=True)
    return identity + flow + jnp.sum(flow[..., None] * flow[:, None], axis=2) / 2
