"""The likelihood with process noise, by an iterated extended Kalman filter, and the smoothed states.

It works on the scale of the noise, and is exact where the model is linear and the noise Gaussian on that scale. A count
enters by Laplace's approximation. The smoother is that of Rauch, Tung and Striebel (1965).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK
from ..._jax.tracing import tolerance
from ...dynamics._model import System
from ...dynamics._simulation.method import Method
from .cases import Cases
from .noise import Misfit, Spread, log_probability, overdispersion
from .observations import Observations
from .process import Matrix, Process, Transition, Vector, product, transition

Scalar = Float[Array, ""]


class Forecast(NamedTuple):
    """Of a value from those before it, on the scale of its noise. All are 0 where it is not `counted`."""

    log_density: Array
    mean: Array
    log_variance: Array
    residual: Array
    counted: Array

    def misfit(self, sigma: Float[Array, " column"]) -> Misfit:
        return Misfit(
            jnp.exp(-self.log_variance) * self.counted, jnp.where(self.counted, self.residual, jnp.nan), sigma
        )


class Belief(NamedTuple):
    """A state, and its covariance on the scale of the noise."""

    y: Vector
    covariance: Matrix


class Filtered(NamedTuple):
    """At each time: the forecasts, the step that led there, and the state `before` and `after` the values."""

    forecasts: Forecast
    step: Transition
    before: Belief
    after: Belief


class _Column(NamedTuple):
    index: Any
    lognormal: Any
    counts: Any
    variance: Any
    excess: Any


def filtered(
    cases: Cases, data: Observations, spread: Spread, process: Process, policy: Method, *, forward: bool
) -> Filtered:
    """The filter's run through each series, with the series and the time as the first axes."""
    assert spread.process is not None
    variances = jnp.where(spread.process >= 0, spread.process, jnp.nan) ** 2
    errors = jnp.where(spread.sigma >= 0, spread.sigma, jnp.nan) ** 2
    columns = _Column(np.arange(len(errors)), data.lognormal, data.counts, errors, overdispersion(data, spread))

    def series(system: System, ts: Array, values: Array, loose: Array, absent: Array) -> Filtered:
        y, names = system.start, system.model._names(system.like)
        for k, name in enumerate(names):
            if (j := data.observing(name)) is not None:
                exact = (errors[j] == 0) & ~columns.counts[j] & ~jnp.isnan(values[0, j])
                y = y.at[k].set(jnp.where(exact, jnp.nan_to_num(values[0, j]), y[k]))
        its = jnp.where(absent & (y == 0), 0.0, variances)
        last = jnp.append(ts[:1], ts[:-1])
        interval = jnp.min(jnp.where(ts > last, ts - last, 1 + ts[-1] - ts[0]))

        def advance(old: Belief, row: tuple[Array, Array, Array]) -> tuple[Belief, Filtered]:
            t0, t, seen = row
            kept = ~(process.accruing & ((t > t0) | (t == ts[0])))
            y, span = jnp.where(kept, old.y, 0.0), jnp.stack([t0, t])
            step = transition(system, y, span, its, process.logged, policy, forward)
            step = step._replace(matrix=step.matrix * kept)
            before = Belief(step.y, product(product(step.matrix, old.covariance), step.matrix.T) + step.added)

            def absorb(belief: Belief, entry: tuple[_Column, Array]) -> tuple[Belief, Forecast]:
                column, value = entry

                def shown(y: Vector) -> Scalar:
                    return data.expected(system, t, y)[column.index]

                return _absorbed(belief, shown, value, column, process, t == ts[0], loose)

            after, forecasts = jax.lax.scan(absorb, before, (columns, seen))
            return after, Filtered(forecasts, step, before, after)

        return jax.lax.scan(advance, Belief(y, jnp.diag(its * interval * loose)), (last, ts, values))[1]

    return cases.map(series, data.ts, data.values, process.loose, process.absent)


def progress_of(run: Filtered, data: Observations) -> tuple[Int[Array, ""], Float[Array, " series"]]:
    """The status of the first step that failed, and the time that each series reached."""
    failed = run.step.code != OK
    impossible = jnp.cumsum(~jnp.isfinite(run.forecasts.log_density.sum(-1)), axis=1) > 0
    first = failed & (jnp.cumsum(failed, axis=1) == 1) & ~jnp.pad(impossible[:, :-1], ((0, 0), (1, 0)))
    reached = jnp.max(jnp.where(failed | impossible, data.ts[:, :1], data.ts), axis=1)
    return jnp.max(jnp.where(first, run.step.code, OK)), reached


def shifted(y: Vector, change: Vector, logged: Bool[Array, " n"]) -> Vector:
    """A state after a change on the scale of the noise."""
    return jnp.where(logged, y * jnp.exp(jnp.where(logged, change, 0.0)), y + change)


def _absorbed(
    belief: Belief,
    shown: Callable[[Vector], Scalar],
    value: Scalar,
    column: _Column,
    process: Process,
    at_start: Bool[Array, ""],
    loose: Bool[Array, " n"],
) -> tuple[Belief, Forecast]:
    """The belief once one value is known, and that value's forecast."""
    y, covariance = belief
    expected, slope = jax.lax.stop_gradient(jax.value_and_grad(shown)(y))
    is_log, exact = column.lognormal | column.counts, ~column.counts & (column.variance == 0)
    certain = jnp.all(slope * jnp.diagonal(covariance) * jnp.where(process.logged, y, 1.0) == 0)
    # An absent species, or a fixed initial state that was taken from the data, is matched by construction.
    matched = certain & (jnp.abs(expected - value) <= tolerance(1e-14) * jnp.abs(value))
    matched &= (jnp.all(slope * loose == 0) | ~at_start) if process.fitting else column.counts & (value == 0)
    used = ~jnp.isnan(value) & ~(matched & (at_start | (value == 0))) & ~(exact & certain & at_start)
    counted = used & ~(exact & at_start)
    value = jnp.where(used, value, 1.0)
    target = jnp.where(is_log, jnp.log(jnp.where(is_log, value + 0.5 * column.counts, 1.0)), value)
    tally, excess = jnp.where(column.counts, value, 0.0), 0.0 if column.excess is None else column.excess

    def link(change: Vector) -> Scalar:
        mean = jnp.where(used, shown(shifted(y, change, process.logged)), 1.0)
        return jnp.where(is_log, jnp.log(jnp.where(is_log, mean, 1.0)), mean)

    def newton(carry: tuple[Vector, Scalar], _: None) -> tuple[tuple[Vector, Scalar], tuple]:
        change, level = carry
        # Near `level`, a count's probability is that of a Gaussian pseudo-observation.
        rate = jnp.exp(jnp.where(column.counts, level, 0.0))
        error = (1 + excess * rate) ** 2 / (rate * (1 + excess * tally))
        observed = jnp.where(column.counts, level + error * (tally - rate) / (1 + excess * rate), target)
        error = jnp.where(used, jnp.where(column.counts, error, column.variance), 1.0)
        gradient, here = jax.jacfwd(lambda change: (link(change),) * 2, has_aux=True)(change)
        shared, mean = jnp.sum(covariance * gradient, axis=1), here - jnp.sum(gradient * change)
        variance = jnp.sum(gradient * shared) + error
        pull = (observed - mean) / variance
        return (shared * pull, observed - error * pull), (shared, mean, variance, error, pull)

    (change, level), found = jax.lax.scan(newton, (jnp.zeros_like(y), target), length=process.rounds)
    shared, mean, variance, error, pull = (each[-1] for each in found)
    gaussian = -(jnp.log(2 * jnp.pi * variance) + variance * pull**2) / 2 - jnp.where(is_log, target, 0.0)
    laplace = log_probability(tally, jnp.exp(jnp.where(column.counts, level, 0.0)), column.excess)
    laplace -= ((variance - error) * pull**2 + jnp.log(variance / jnp.where(column.counts, error, 1.0))) / 2
    parts = jnp.where(column.counts, laplace, gaussian), mean, jnp.log(variance), pull * jnp.sqrt(variance)
    log_density, mean, log_variance, residual = (jnp.where(counted, part, 0.0) for part in parts)
    after = Belief(shifted(y, change, process.logged), covariance - shared * shared[:, None] / variance)
    return after, Forecast(log_density, mean, log_variance, residual, counted)


def smoothed(run: Filtered, logged: Bool[Array, " n"]) -> Belief:
    """The states of one series, given all of its values."""

    def back(later: Belief, row: tuple[Belief, Belief, Matrix]) -> tuple[Belief, Belief]:
        now, forecast, matrix = row
        size = jnp.sqrt(jnp.maximum(jnp.diagonal(forecast.covariance), 0.0))
        size = jnp.where(size > 0, size, 1.0)
        scaled = jnp.linalg.pinv(forecast.covariance / size / size[:, None], rtol=tolerance(1e-10), hermitian=True)
        gain = now.covariance @ matrix.T @ (scaled / size / size[:, None])
        ratio = jnp.where(logged & (forecast.y != 0), later.y / forecast.y, 1.0)
        change = gain @ jnp.where(logged, jnp.log(ratio), later.y - forecast.y)
        covariance = now.covariance + gain @ (later.covariance - forecast.covariance) @ gain.T
        belief = Belief(shifted(now.y, change, logged), covariance)
        return belief, belief

    earlier, last = (jax.tree.map(lambda leaf, at=at: leaf[at], run.after) for at in (slice(-1), -1))
    rows = earlier, *jax.tree.map(lambda leaf: leaf[1:], (run.before, run.step.matrix))
    path = jax.lax.scan(back, last, rows, reverse=True)[1]
    return jax.tree.map(lambda most, end: jnp.concatenate([most, end[None]]), path, last)
