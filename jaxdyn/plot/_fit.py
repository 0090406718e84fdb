"""Figures of a fit."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from ..fitting import Fit, Profile
from ..numerics._text import suggest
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
    """The data, the fitted curves and their confidence bands, for all series or for one.

    The scale is logarithmic if all the noise is lognormal, unless `log` says otherwise.
    """
    problem = result._single()._held.problem
    data = problem.data
    names = data.series or ("",)
    if series is not None and str(series) not in names:
        raise ValueError(f"There is no series {series!r}. {suggest(str(series), data.series or ())}")
    ts, values = np.asarray(data.ts), np.asarray(data.values)
    grid = np.linspace(ts.min(), ts.max(), min(max(400, 3 * ts.shape[1]), 4000))
    grid = np.union1d(np.round(grid) if problem.model.discrete else grid, ts[:, [0, -1]])
    curves = result.predict(grid, confidence=confidence, extrapolate=False)
    ax = axes(ax, (7.0, 4.0))
    shown = [i for i, name in enumerate(names) if series is None or name == str(series)]
    handles, labels = [], []
    for count, (i, (j, column)) in enumerate(itertools.product(shown, enumerate(data.columns))):
        colour, marker = COLOURS[count % 6], _MARKERS[count % len(_MARKERS)]
        curve, lower, upper = curves[column].values.reshape(3, len(names), -1)[:, i]
        band = ax.fill_between(grid, lower, upper, color=colour, alpha=0.2, linewidth=0)
        (line,) = ax.plot(grid, curve, color=colour, linestyle=_LINES[count // 6 % len(_LINES)])
        (points,) = ax.plot(ts[i], values[i, :, j], marker, color=colour, markersize=4)
        handles.append((band, line, points))
        labels.append(literal(column if data.series is None else f"{column}, {names[i]}"))
    if np.all(data.lognormal) if log is None else log:
        ax.set_yscale("log")
    ax.set(xlabel=literal(data.time_label), ylabel=literal(data.columns[0]) if len(data.columns) == 1 else "value")
    ax.set_title(f"Data, fit and {100 * confidence:g}% confidence band")
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(labels) // 16)
    return ax


def profile_likelihood(result: Profile, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the level that bounds its interval."""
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
