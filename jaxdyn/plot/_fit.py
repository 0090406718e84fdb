"""Figures of a fit."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..fitting import Fit, Profile
from ..fitting._estimate.report import autocorrelation
from ._style import BLACK, BLUE, COLOURS, GREY, axes, literal

_MARKERS = "os^Dv<>P"
_LINES = ("-", "--", ":", "-.")


def fit(
    result: Fit,
    ax: Axes | None = None,
    *,
    series: str | int | None = None,
    confidence: float = 0.95,
    log: bool | None = None,
) -> Axes:
    """The data, the fitted curves and their confidence bands.

    Args:
        result: A result of `jd.fit`.
        ax: The axes to draw on; by default a new figure's.
        series: The one series to draw; by default all.
        confidence: The confidence level of the bands.
        log: Whether the scale is logarithmic. By default it is if all the noise is lognormal.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such series, or the result is a batch.
        SolverError: If the fit failed.
    """
    problem = result._single()._held.problem
    data = problem.data
    names = data.series or ("",)
    shown = range(len(names)) if series is None else [data.place_of(series)]
    ts, values = np.asarray(data.ts), np.asarray(data.values)
    grid = np.linspace(ts.min(), ts.max(), min(max(400, 3 * ts.shape[1]), 4000))
    grid = np.union1d(np.round(grid) if problem.cases.model.discrete else grid, ts[:, [0, -1]])
    grid = grid if problem.process is None else np.union1d(grid, ts)
    curves = result.predict(None if any(data.increments) else grid, confidence=confidence, extrapolate=False)
    ax = axes(ax, (7.0, 4.0))
    handles, labels = [], []
    for count, (i, (j, column)) in enumerate(itertools.product(shown, enumerate(data.columns))):
        colour, marker = COLOURS[count % 6], _MARKERS[count % len(_MARKERS)]
        bands = curves[column].values.reshape(3, len(names), -1)[:, i]
        times, (curve, lower, upper) = curves["time"].values[~np.isnan(bands[0])], bands[:, ~np.isnan(bands[0])]
        band = ax.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)
        (line,) = ax.plot(times, curve, color=colour, linestyle=_LINES[count // 6 % len(_LINES)])
        (points,) = ax.plot(ts[i], values[i, :, j], marker, color=colour, markersize=4)
        handles.append((band, line, points))
        labels.append(literal(column if data.series is None else f"{column}, {names[i]}"))
    if np.all(data.lognormal) if log is None else log:
        ax.set_yscale("log")
    ax.set(xlabel=literal(data.time_label), ylabel=literal(data.columns[0]) if len(data.columns) == 1 else "value")
    what = "fit" if problem.process is None else "smoothed states"
    with_band = f"Data, {what} and {100 * confidence:g}% confidence band"
    ax.set_title(with_band if result.history is None else f"Data and {what}")
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(labels) // 16)
    return ax


def residuals(result: Fit, ax: Axes | None = None, *, against: str = "time") -> Axes:
    """The residuals of a fit, in units of its noise. Where the noise is as assumed, 95% lie in the shaded band.

    Args:
        result: A result of `jd.fit`.
        ax: The axes to draw on; by default a new figure's.
        against: "time" shows trends, and "fitted" a scatter that changes with the fitted value. "lag" draws the
            autocorrelation, which is a sign of process noise.

    Returns:
        The axes.

    Raises:
        ValueError: If `against` is none of these, or the result is a batch.
        SolverError: If the fit failed.
    """
    if against not in ("time", "fitted", "lag"):
        raise ValueError(f"against must be 'time', 'fitted' or 'lag', not {against!r}.")
    data, values = result._single()._held.arrays.data, np.asarray(result._uncertainty.residuals)
    ts, curves = np.asarray(data.ts), result.predict().sel(band="fit") if against == "fitted" else None
    ax, reach, handles = axes(ax, (7.0, 4.0)), 1.96, []
    for j, column in enumerate(data.columns):
        x, y = ts, values[..., j]
        if curves is not None:
            x = np.take_along_axis(np.atleast_2d(curves[column].values), np.searchsorted(curves["time"], ts), axis=1)
        elif against == "lag":
            x = np.arange(1, np.clip(ts.shape[1] // 3, 1, 30) + 1)
            y = np.array([autocorrelation(values[..., j], int(lag)) for lag in x])
        style = {"color": COLOURS[j % 6], "marker": _MARKERS[j % len(_MARKERS)], "markersize": 4, "linestyle": ""}
        handles += ax.plot(x.ravel(), y.ravel(), **style)
    if against == "lag":
        reach /= np.sqrt(max(np.isfinite(values).sum(axis=(0, 1)).min(), 1))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.axhspan(-reach, reach, color=GREY, alpha=0.15, linewidth=0, zorder=0)
    ax.axhline(0, color=GREY, linewidth=1, zorder=1)
    if against == "fitted" and np.all(data.lognormal):
        ax.set_xscale("log")
    xlabel = {"time": literal(data.time_label), "fitted": "fitted value", "lag": "lag, in values"}[against]
    ax.set(xlabel=xlabel, ylabel="autocorrelation of residuals" if against == "lag" else "residual, in units of noise")
    ax.legend(handles, [*map(literal, data.columns)], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def profile_likelihood(result: Profile, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the level that bounds its interval.

    Args:
        result: A result of `Fit.profile`.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.
    """
    ax = axes(ax)
    ax.plot(result.values, result.log_likelihood, "o-", color=BLUE, markersize=3, label="profile")
    ax.axvline(float(result.estimate), color=GREY, label="estimate")
    ax.axhline(
        float(result.threshold), color=BLACK, linestyle="--", linewidth=1, label=f"{100 * result.confidence:g}% limit"
    )
    if 0 < 30 * result.values[0] < result.values[-1]:
        ax.set_xscale("log")
    ax.set(xlabel=literal(result.name), ylabel="log-likelihood")
    ax.legend(frameon=False)
    return ax
