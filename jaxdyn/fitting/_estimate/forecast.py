"""Forecast bands for a fit with process noise, from simulated paths.

The filter linearises the model, which suits one interval between data. Over many, noise carries paths round a cycle or
into a crash, and their spread is far from Gaussian.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.progress import progress_bar
from ..._jax.compiling import compiled
from ..._jax.tracing import tolerance
from .._likelihood.filter import shifted
from .._likelihood.process import transition
from .problem import Point, Problem
from .uncertainty import Uncertainty, errors_drawn, square_root

_PATHS = 4000
_MOST_STEPS = 100_000
_SIGNIFICANT = 3.0  # sampling errors by which the paths must contradict the linear band


class LastState(NamedTuple):
    """Each series' state at its last time, with its covariance on the scale of the noise, and its derivatives."""

    y: Float[Array, "series n"]
    covariance: Float[Array, "series n n"]
    slopes: Float[Array, "series n slot"]


def forecast_band(
    problem: Problem,
    z: Point,
    found: Uncertainty,
    last: LastState,
    series: int,
    times: Float[np.ndarray, " time"],
    linear: Float[np.ndarray, "2 time column"],
    confidence: float,
) -> Float[np.ndarray, "2 time column"]:
    """The ends of the band of one series at `times` after its data.

    The `linear` band has no sampling error, so each of its ends is kept if the right fraction of paths lies beyond it.
    """
    assert problem.process is not None
    random, logged = np.random.default_rng(0), np.asarray(problem.process.logged)
    errors = errors_drawn(found, _PATHS, random)
    points = problem.coordinates.shifted(z, jnp.asarray(errors))
    y = np.asarray(last.y[series])
    slopes = last.slopes[series] / np.where(logged & (y != 0), y, 1.0)[:, None]
    changes = np.pad(errors, ((0, 0), (0, 1)))[:, problem.unknowns.places[series]] @ slopes.T
    changes += random.normal(size=changes.shape) @ square_root(last.covariance[series]).T
    ys = shifted(jnp.asarray(y), jnp.asarray(changes), jnp.asarray(logged))

    tail, band = (1 - confidence) / 2, np.empty_like(linear)
    sampling_error = np.sqrt(tail * (1 - tail) / _PATHS)
    legs, shown = _legs(problem, np.asarray(problem.data.ts)[series], times), np.zeros(0)
    unlabelled, count = problem.unlabelled(), sum(len(leg) - 1 for leg in legs)
    with progress_bar("Forecast", count, show=count > 100) as tick:
        for at, leg in enumerate(legs):
            for span in itertools.pairwise(leg):
                first, shocks = np.asarray(span[0] == leg[0] < leg[-1]), random.normal(size=changes.shape)
                ys, shown = _advance(unlabelled, points, np.asarray(series), ys, np.array(span), first, shocks)
                tick(1)
            for side, sign in enumerate((-1, 1)):
                # A path that failed may have gone anywhere, so it counts as beyond both ends.
                outwards = np.where(np.isnan(shown), np.inf, sign * np.asarray(shown))
                beyond = np.mean(outwards > sign * linear[side, at], axis=0)
                simulated = sign * np.quantile(outwards, 1 - tail, axis=0, method="higher")
                agrees = np.abs(beyond - tail) <= _SIGNIFICANT * sampling_error
                band[side, at] = np.where(agrees, linear[side, at], simulated)
    return band


def _legs(problem: Problem, own: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """The steps up to each of `times`. None is longer than the usual interval of the data, which the filter takes."""
    intervals = np.diff(problem.data.ts, axis=1)
    longest = 1.0 if problem.cases.model.discrete else np.median(intervals[intervals > 0])
    ends = np.append(own[-1], times)
    counts = np.maximum(np.ceil(np.diff(ends) / longest - 1e-9), 1)
    if counts.sum() > _MOST_STEPS:
        raise ValueError(f"A forecast may reach {_MOST_STEPS} intervals of the data ahead; end it sooner.")
    return [np.linspace(*span, int(count) + 1) for span, count in zip(itertools.pairwise(ends), counts, strict=True)]


@compiled("scalars")
def _advance(
    problem: Problem,
    points: Float[Array, "path unknown"],
    series: Int[Any, ""],
    ys: Float[Array, "path n"],
    span: Float[Any, "2"],
    first: Bool[Any, ""],
    shocks: Float[Any, "path n"],
) -> tuple[Float[Array, "path n"], Float[Array, "path column"]]:
    """The paths after one step, and what their columns show. What accrues starts from 0 in a leg's `first` step."""
    process = problem.process
    assert process is not None
    policy = problem.policy._replace(rtol=jnp.maximum(jnp.asarray(problem.policy.rtol), tolerance(1e-5)))

    def path(z: Point, y: Array, shock: Array) -> tuple[Array, Array]:
        cases, spread = problem.at(z)
        assert spread.process is not None
        system, y = cases[series], jnp.where(process.accruing & first, 0.0, y)  # pyright: ignore[reportArgumentType]
        variances = jnp.where(jnp.asarray(process.absent)[series] & (y == 0), 0.0, spread.process**2)
        step = transition(system, y, span, variances, process.logged, policy, True)
        levels, axes = jnp.linalg.eigh(step.added)
        y = shifted(step.y, axes @ (jnp.sqrt(jnp.maximum(levels, 0.0)) * shock), process.logged)
        return y, problem.data.expected(system, span[1], y)

    return jax.vmap(path)(points, ys, shocks)
