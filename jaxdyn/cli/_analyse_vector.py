"""`jaxdyn analyse` for a vector trait."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import evolution
from ..evolution import SingularPoint
from ..evolution._invader import spread_points
from ..evolution._model import Evolving, trait_range
from ..numerics import SolverError
from ..numerics._text import number, table
from ._output import save_figure

_GUESSES = 48
_MOST_DEGENERATE = 6
_FIELDS = (
    "trait",
    "kind",
    "held",
    "curvature",
    "slope",
    "evolutionarily_stable",
    "convergence_stable",
    "strongly_convergence_stable",
    "branching_direction",
    "invadable",
    "invader",
    "invader_fitness",
    "cycling",
)
_COLUMNS = ("trait", "kind", "evolutionarily_stable", "convergence_stable", "invadable", "branching_direction")


def analyse_vector(model: Evolving, guess: list[float] | None, figure: Path, cycles: bool) -> tuple[str, dict]:
    """The singular point near `guess`, or those that guesses across the bounds lead to, as text and for JSON."""
    lower, upper = np.asarray(trait_range(model))
    if guess is not None:
        points = [jax.device_get(evolution.singular_point(model, guess, cycles=cycles))]
        text, failures = repr(points[0]), {}
    elif np.all(np.isfinite(upper - lower)):
        points, failures = _from_many_guesses(model, lower, upper, cycles)
        text = _summary(points, failures)
    else:
        raise ValueError(f"The trait of {type(model).__name__} is unbounded, so give --guess.")
    centre = np.asarray(points[0].community.traits[0])
    reach = 2 * np.maximum(np.abs(centre), 1.0)
    bounds = np.where(np.isfinite(lower), lower, centre - reach), np.where(np.isfinite(upper), upper, centre + reach)
    ax = _draw(model, points, bounds, cycles and any(point.cycling for point in points))
    ax.set_title(type(model).__name__)
    save_figure(ax.figure, figure)
    rows = [{field: getattr(point, field) for field in _FIELDS} for point in points]
    return text, {"singular_points": rows, "failed_guesses": failures}


def _from_many_guesses(
    model: Evolving, lower: np.ndarray, upper: np.ndarray, cycles: bool
) -> tuple[list[SingularPoint], dict[str, int]]:
    guesses = lower + (upper - lower) * (0.02 + 0.96 * spread_points(_GUESSES, len(lower)))
    results = [jax.device_get(evolution.singular_point(model, each, cycles=cycles, throw=False)) for each in guesses]
    points: list[SingularPoint] = []
    for point in results:
        if point.status.ok and all(np.max(np.abs(point.trait - old.trait) / (upper - lower)) > 1e-5 for old in points):
            points.append(point)
    names = [point.status.name for point in results if not point.status.ok]
    if not points:
        commonest = next(point.status for point in results if point.status == max(names, key=names.count))
        raise SolverError(f"None of {_GUESSES} guesses led to a singular point. {commonest}", commonest)
    points.sort(key=lambda point: (point.kind == "degenerate", bool(np.any(point.held)), *point.trait))
    return points, {name: names.count(name) for name in sorted(set(names))}


def _summary(points: list[SingularPoint], failures: dict[str, int]) -> str:
    shown = points[: sum(point.kind != "degenerate" for point in points) + _MOST_DEGENERATE]
    lines = [table(_COLUMNS, [[getattr(point, column) for column in _COLUMNS] for point in shown])]
    if len(shown) < len(points):
        lines.append(f"And {len(points) - len(shown)} more degenerate points, as where singular points form a line.")
    failed = ", ".join(f"{count} {name}" for name, count in failures.items())
    lines.append(
        f"From {_GUESSES} guesses" + f" (failed: {failed})" * bool(failed) + "; there may be more. Try --guess."
    )
    return "\n".join(lines)


def _draw(model: Evolving, points: list[SingularPoint], bounds: tuple[np.ndarray, np.ndarray], cycles: bool) -> Any:
    """The portrait of two traits or, for any other number, the fitness of mutants along each axis."""
    from .. import plot
    from ..plot._style import BLACK, COLOURS, axes

    if len(bounds[0]) == 2:
        return plot.trait_portrait(model, points=points, bounds=bounds, cycles=cycles)
    own, ax = np.asarray(points[0].community.traits), axes(None)
    among = evolution.invasion_fitness
    for axis, values in enumerate(np.linspace(*bounds, 201).T):
        mutants = np.where(np.arange(own.shape[1]) == axis, values[:, None], own[0])
        ax.plot(values, among(model, mutants, own, cycles=cycles), color=COLOURS[axis % 8], label=f"trait[{axis}]")
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.set(xlabel=f"one trait of a mutant of {number(own[0], 3)}", ylabel="invasion fitness")
    ax.legend(frameon=False)
    return ax
