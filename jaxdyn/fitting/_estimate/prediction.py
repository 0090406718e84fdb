"""Fitted states and curves, and their confidence bands."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.options import check_times_fit
from ..._core.status import Status, report
from ..._jax.compiling import compiled
from ...dynamics._model import System
from ...dynamics._simulation.method import MAX_STEPS, Method, checked_times
from .._likelihood.covariates import check_covariates
from .._likelihood.filter import Belief, filtered, progress_of, shifted, smoothed
from .._likelihood.solutions import expectations, solution
from .forecast import LastState, forecast_band
from .problem import Point, Problem, by_slot
from .uncertainty import Uncertainty, quantile

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def prediction(
    problem: Problem, z: Point, found: Uncertainty, ts: Any, confidence: float, extrapolate: bool
) -> "xr.Dataset":
    """The work of `Fit.predict`."""
    import xarray as xr

    data, reach, own = problem.data, quantile(confidence, found.freedom), np.asarray(problem.data.ts)
    times = np.unique(own) if ts is None else np.asarray(checked_times(ts, problem.cases.model.discrete))
    if ts is not None:
        check_times_fit(np.union1d(own.min(), ts), "ts")
    wanted = np.clip(times, own[:, :1], np.inf if extrapolate and ts is not None else own[:, -1:])
    shown = wanted == times
    if ts is not None and extrapolate:
        check_covariates(problem.cases, own[:, 0], wanted[:, -1], data.series)
    if any(data.increments) and (ts is None or problem.process is not None):
        shown &= np.array([np.isin(times, row) | (times > row[-1]) for row in own])  # the data's own intervals
        wanted = np.where(shown, wanted, own[:, :1])
    began = None
    if data.began is not None and ts is None:
        began = np.stack([its[np.searchsorted(row, at)] for its, row, at in zip(data.began, own, wanted, strict=True)])
    # The data's times come first among equals, so that a smoothed state has seen their values.
    kept = own if problem.process is not None else own[:, :1]
    order = np.argsort(np.hstack([kept, wanted]), axis=1, kind="stable")
    values = np.pad(
        np.asarray(data.values)[:, : kept.shape[1]], ((0, 0), (0, len(times)), (0, 0)), constant_values=np.nan
    )
    rows = np.arange(len(own))[:, None]
    merged = dataclasses.replace(
        data.unlabelled(),
        ts=np.hstack([kept, wanted])[rows, order],
        values=values[rows, order],
        began=None if began is None else np.hstack([np.full_like(began[:, :1], np.nan), began])[rows, order],
    )
    ends = np.argsort(order, axis=1)[:, kept.shape[1] - 1]
    curve, deviation, last, code = jax.device_get(
        _curves(dataclasses.replace(problem, data=merged), z, found.covariance, ends)
    )
    report(Status(jnp.asarray(code)), True)
    curve, deviation = (each[rows, np.argsort(order, axis=1)[:, kept.shape[1] :]] for each in (curve, deviation))
    shift = np.stack([np.zeros_like(curve), -reach * deviation, reach * deviation])
    relative = np.asarray(data.logged) & (curve > 0)
    with np.errstate(over="ignore"):
        bands = np.where(relative, curve * np.exp(shift / np.where(relative, curve, 1.0)), curve + shift)
    for i, later in enumerate(wanted > own[:, -1:]):
        if last is not None and later.any():
            linear = bands[1:, i, later]
            bands[1:, i, later] = forecast_band(problem, z, found, last, i, times[later], linear, confidence)
    if began is not None:
        bands = np.where(np.isnan(began) & np.array(data.increments), np.nan, bands)
    bands = np.where(shown[..., None] & ~((times == own[:, :1])[..., None] & np.array(data.increments)), bands, np.nan)
    result = xr.Dataset(
        {name: (("band", "series", "time"), bands[..., j]) for j, name in enumerate(data.columns)},
        {"band": ["fit", "lower", "upper"], "series": list(data.series or [""]), "time": times},
    )
    return result.isel(series=0, drop=True) if data.series is None else result


def _patient(problem: Problem) -> Method:
    return problem.policy._replace(max_steps=max(problem.policy.max_steps, MAX_STEPS))


def _smoothed(problem: Problem, z: Point) -> tuple[Belief, Int[Array, ""]]:
    (cases, spread), process = problem.at(z), problem.process
    assert process is not None
    run = filtered(cases, problem.data, spread, process, _patient(problem), forward=True)
    return jax.vmap(smoothed, (0, None))(run, process.logged), progress_of(run, problem.data)[0]


@compiled()
def _curves(
    problem: Problem, z: Point, covariance: Array, ends: Int[Any, " series"]
) -> tuple[Array, Array, LastState | None, Int[Array, ""]]:
    """The columns' values and their standard errors, which are NaN if the `covariance` is empty.

    With process noise and a covariance, also the state of each series at the time number in `ends`.
    """
    data, process = problem.data, problem.process

    def observed(system: System, t: Array, belief: Belief) -> tuple[Array, Array]:
        assert process is not None
        logged, still = process.logged, jnp.zeros_like(belief.y)
        value = data.expected(system, t, belief.y)
        slopes = jax.jacfwd(lambda change: data.expected(system, t, shifted(belief.y, change, logged)))(still)
        return value, jnp.sum(slopes @ belief.covariance * slopes, axis=-1)

    def curves(point: Point) -> tuple[tuple[Array, Any], tuple[Array, Any, Any, Array]]:
        cases = problem.at(point)[0]
        if process is None:
            shown, code, _ = expectations(cases, data, data.ts, _patient(problem), forward=True)
            return (shown, None), (shown, 0.0, None, code)
        beliefs, code = _smoothed(problem, point)
        shown, variance = cases.map(jax.vmap(observed, (None, 0, 0)), data.ts, beliefs)
        last = jax.tree.map(lambda leaf: leaf[np.arange(len(ends)), ends], beliefs)
        return (shown, last.y), (shown, variance, last, code)

    if not covariance.size:
        shown, _, _, code = curves(z)[1]
        return shown, shown * jnp.nan, None, code
    (jacobian, slopes), (shown, variance, last, code) = by_slot(curves, z, problem.unknowns)
    places = problem.unknowns.places
    own = jnp.pad(covariance, (0, 1))[places[..., None], places[:, None]]
    deviation = jnp.sqrt(jnp.maximum(variance + jnp.sum(jacobian @ own[:, None] * jacobian, axis=-1), 0.0))
    return shown, deviation, None if last is None else LastState(last.y, last.covariance, slopes), code


def states(problem: Problem, z: Point, names: tuple[str, ...]) -> "pd.DataFrame":
    """The work of `Fit.states`."""
    import pandas as pd

    frames = []
    for ts, ys in zip(np.asarray(problem.data.ts), np.asarray(_states(problem.unlabelled(), z)), strict=True):
        times, first = np.unique(ts, return_index=True)
        frames.append(pd.DataFrame(ys[first], pd.Index(times, name="time"), pd.Index(names)))
    return frames[0] if problem.data.series is None else pd.concat(frames, keys=problem.data.series, names=["series"])


@compiled()
def _states(problem: Problem, z: Point) -> Float[Array, "series time n"]:
    if problem.process is not None:
        return _smoothed(problem, z)[0].y
    policy = _patient(problem)
    return problem.at(z)[0].map(lambda system, ts: solution(system, ts, policy, forward=True)[0], problem.data.ts)
