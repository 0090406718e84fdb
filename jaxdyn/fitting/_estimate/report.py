"""What a fit says of itself: its warnings and its table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.text import number, table
from .problem import Problem
from .uncertainty import Uncertainty
from .unknowns import initial_label

_LOOSE_NOISE = 0.5  # a standard error in the logarithm of a noise's size, above which it is hardly known


def about_unknowns(problem: Problem, found: Uncertainty, labels: tuple[str, ...]) -> Iterator[str]:
    """Warnings of unknowns that the data do not fix."""
    names, first = np.array(labels), problem.unknowns.first_noise
    kinds = np.array([""] * first + [kind for kind, _ in problem.unknowns.noises])
    tied, deviations = found.tied.any(axis=1), np.sqrt(np.diagonal(found.covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        close = (np.abs(found.covariance / np.outer(deviations, deviations)) > 0.995) & ~tied & ~tied[:, None]
    vague = np.isin(kinds, ("sigma", "process")) & ~(found.deviations < _LOOSE_NOISE)
    vague &= "process" in kinds and ("sigma" in kinds or bool(np.any(problem.data.counts)))
    if vague.any():
        cure = "sigma= from replicate samples, or sigma=0" if "sigma" in kinds else "the size of one"
        yield (
            f"The data cannot separate process noise from observation error: {', '.join(names[vague])} may be 0, or "
            f"stand in for the other. Give {cure}, or leave out process_noise=."
        )
    vanished = np.isin(kinds, ("sigma", "process")) & found.at_bound & (problem.coordinates.lower == 0) & ~vague
    vanished &= np.isinf(problem.coordinates.upper)
    if vanished.any():
        yield f"{', '.join(names[vanished])} is best at 0: the data show no sign of that noise."
    poisson = (kinds == "dispersion") & (found.at_bound | found.idle) & np.isinf(problem.coordinates.upper)
    if poisson.any():
        yield f"{', '.join(names[poisson])} is without limit: the counts vary no more than noise='poisson' allows."
    for group in _groups(np.asarray(found.tied)):
        if not vague[group].all():
            yield f"The data cannot separate {', '.join(names[group])}; fix one, or observe more states."
    for group in _groups(close & ~np.eye(len(names), dtype=bool)):
        if not vague[group].all():
            yield f"The data can hardly separate {', '.join(names[group])} (correlation above 0.995)."
    bounded = np.isfinite(problem.coordinates.lower) | np.isfinite(problem.coordinates.upper)
    for flagged, text in (
        (found.idle, "The data cannot fix {}: no fitted value depends on it here."),
        (found.at_bound, "{} ran to the end of the range, and the other errors take that as given; see bounds=."),
        (bounded & ~tied & (deviations > 1.5), "The data hardly fix {}; trust .profile() over the interval."),
    ):
        if (flagged := flagged & ~vague & ~vanished & ~poisson).any():
            yield text.format(", ".join(names[flagged]))


def _groups(links: np.ndarray) -> list[np.ndarray]:
    """The sets of unknowns that a symmetric matrix joins."""
    if not links.any():
        return []
    joined = links | np.diag(links.any(axis=1))
    for _ in range(len(links).bit_length()):
        joined = joined @ joined
    return [row for i, row in enumerate(joined) if row.any() and row.argmax() == i]


def autocorrelation(residuals: np.ndarray, lag: int) -> float:
    """Between the residuals of one column that are `lag` values apart in their series."""
    rows = [row[np.isfinite(row)] for row in residuals]
    return float(sum(row[lag:] @ row[:-lag] for row in rows) / max(sum(row @ row for row in rows), 1e-300))


def is_autocorrelated(residuals: np.ndarray) -> bool:
    """Whether the residuals of one column are large, and follow each other more closely than chance would have it."""
    count = np.isfinite(residuals).sum()
    return bool(
        count and np.nanmean(residuals**2) > 0.25 and autocorrelation(residuals, 1) > max(0.5, 4.5 / count**0.5)
    )


def about_residuals(problem: Problem, found: Uncertainty) -> Iterator[str]:
    """Warnings that the noise is not of the kind that the errors assume."""
    data = problem.data
    for j, name in enumerate(data.columns):
        residuals = np.asarray(found.residuals[..., j])
        if not (count := np.isfinite(residuals).sum()):
            continue
        scatter, memory = np.nanmean(residuals**2), autocorrelation(residuals, 1)
        if data.counts[j] and not data.dispersed[j] and scatter > 1.5 + 4 / np.sqrt(count):
            yield (
                f"{name} varies {scatter:.3g} times as much as Poisson counts: errors are too small. Use "
                "noise='negative_binomial'."
            )
        elif is_autocorrelated(residuals):
            cure = "Try process_noise=True" if problem.process is None else "Try another model"
            harm = "errors are too small" if found.covariance.size else "the fit misses part of the dynamics"
            also = "." if found.covariance.size else ", or windows=8."
            yield f"The residuals of {name} are autocorrelated ({memory:.2f}): {harm}. {cure}{also}"


def unknown_table(problem: Problem, states: tuple[str, ...], estimates: np.ndarray, initial: list[Any]) -> str:
    """The unknowns, apart from a network's weights, and those of the flat `initial` states that were held.

    A row of `estimates` has the value, its standard error and the ends of its interval.
    """
    data, unknowns = problem.data, problem.unknowns
    rows = [
        (name, number(value, 5), "-", "-")
        if np.isnan(error)
        else (name, number(value, 5), number(error, 3), f"{number(low, 4)} to {number(high, 4)}")
        for name, (value, error, low, high), weight in zip(
            unknowns.labels(data, states), estimates, problem.coordinates.linear, strict=True
        )
        if not weight
    ]
    for i, flat in enumerate(map(np.asarray, initial)):
        held = [k for k in range(len(flat)) if (i, k) not in unknowns.entries and len(flat) <= 12]
        rows += [(initial_label(data, states, i, k), number(flat[k], 5), "fixed", "") for k in held]
    return table(("unknown", "estimate", "std. error", "95% interval"), rows)


def column_table(problem: Problem, found: Uncertainty, dispersion: Any) -> str:
    """The noise of each column, and how many of its values count."""
    data, rows, counts = problem.data, [], np.isfinite(found.residuals).sum(axis=(0, 1))
    free = {j for kind, places in problem.unknowns.noises if kind != "process" for j in places}
    for j, (name, source) in enumerate(zip(data.columns, data.sources, strict=True)):
        noise = "Poisson" if data.counts[j] else "lognormal" if data.lognormal[j] else "normal"
        size = "-" if np.isnan(found.sigma[j]) else number(found.sigma[j], 4)
        if data.dispersed[j]:
            noise, size = "negative binomial", f"k = {number(dispersion[j], 4)}"
        source = f"increments of {source}, after the first time" if data.increments[j] else source
        fixed = not (problem.spread.profiled[j] or j in free or size == "-")
        rows.append((name, source, counts[j], noise, f"{size} (fixed)" if fixed else size))
    return table(("column", "observes", "values", "noise", "sigma"), rows)
