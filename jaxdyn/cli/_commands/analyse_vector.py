"""`jaxdyn analyse` for a vector trait, or for guilds."""

from typing import Any

import jax
import numpy as np

from ... import evolution
from ..._core.status import SolverError
from ..._core.text import table
from ...evolution import SingularPoint
from ...evolution._community import gathered, part
from ...evolution._guild import guilds_of, trait_range
from .._output import FigureFile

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
    "stderr",
)
_COLUMNS = ("trait", "kind", "evolutionarily_stable", "convergence_stable", "invadable", "branching_direction")


def analyse_vector(model: Any, guess: Any, figure: FigureFile, options: dict[str, Any]) -> tuple[str, dict]:
    """The singular point near `guess`, or those that guesses across the bounds lead to, as text and for JSON."""
    if guess is not None:
        points = [jax.device_get(evolution.singular_point(model, guess, **options))]
        text, failures = repr(points[0]), {}
    elif all(np.all(np.isfinite(trait_range(guild))) for guild in guilds_of(model).values()):
        points, failures = _from_many_guesses(model, options)
        text = _summary(points, failures)
    else:
        raise ValueError(f"The trait of {type(model).__name__} is unbounded, so give --guess.")
    ax = _draw(model, points, options | {"cycles": options["cycles"] and any(point.cycling for point in points)})
    ax.set_title(type(model).__name__)
    figure.save(ax.figure)
    rows = [{field: getattr(point, field) for field in _FIELDS} for point in points]
    return text, {"singular_points": rows, "failed_guesses": failures}


def _from_many_guesses(model: Any, options: dict[str, Any]) -> tuple[list[SingularPoint], dict[str, int]]:
    found = jax.device_get(
        evolution.singular_points(model, starts=_GUESSES, max_points=_GUESSES, throw=False, **options)
    )
    assert found.search is not None
    ends = found.search.ends
    names, points = [name for name in ends.name.tolist() if name != "ok"], jax.device_get(list(found))
    if not points:
        commonest = ends[ends.name.tolist().index(max(names, key=names.count))]
        raise SolverError(f"None of {_GUESSES} guesses led to a singular point. {commonest}", commonest)
    points.sort(
        key=lambda p: (
            p.kind == "degenerate",
            any(map(np.any, jax.tree.leaves(p.held))),
            *np.hstack(jax.tree.leaves(p.trait)),
        )
    )
    return points, {name: names.count(name) for name in sorted(set(names))}


def _summary(points: list[SingularPoint], failures: dict[str, int]) -> str:
    shown = points[: sum(point.kind != "degenerate" for point in points) + _MOST_DEGENERATE]
    lines = [table(_COLUMNS, [[point._described(getattr(point, column)) for column in _COLUMNS] for point in shown])]
    if len(shown) < len(points):
        lines.append(f"And {len(points) - len(shown)} more degenerate points, as where singular points form a line.")
    failed = ", ".join(f"{count} {name}" for name, count in failures.items())
    lines.append(
        f"From {_GUESSES} guesses" + f" (failed: {failed})" * bool(failed) + "; there may be more. Try --guess."
    )
    return "\n".join(lines)


def _draw(model: Any, points: list[SingularPoint], options: dict[str, Any]) -> Any:
    """The portrait of two traits or, for any other number, the fitness of mutants along each axis."""
    from ... import plot
    from ...plot._style import BLACK, COLOURS, axes

    community, ranges = points[0].community, {}
    for name, guild in guilds_of(model).items():
        (lower, upper), centre = np.asarray(trait_range(guild)), np.asarray(part(community, name).traits[0])
        reach = 2 * np.maximum(np.abs(centre), 1.0)
        ranges[name] = (
            np.where(np.isfinite(lower), lower, centre - reach),
            np.where(np.isfinite(upper), upper, centre + reach),
        )
    lower, upper = (np.hstack(ends) for ends in zip(*ranges.values(), strict=True))
    if len(lower) == 2 and np.all(lower < upper) and points[0].stderr is None:
        return plot.trait_portrait(model, points=points, bounds=(lower, upper), cycles=options["cycles"])
    ax = axes(None)
    for name, ends in ranges.items():
        own = np.asarray(part(community, name).traits[0])
        for axis, values in enumerate(np.linspace(ends[0], ends[1], 201).reshape(201, -1).T):
            mutants = np.where(np.arange(own.size) == axis, values[:, None], own).reshape(-1, *own.shape)
            rates = np.asarray(
                evolution.invasion_fitness(model, gathered({name: mutants}), community.traits, **options)
            )
            label = (name or "trait") + f"[{axis}]" * own.ndim
            ax.plot(values, rates, color=COLOURS[len(ax.lines) % 8], label=label)
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.set(xlabel="one trait of a mutant of the first singular point", ylabel="invasion fitness")
    ax.legend(frameon=False)
    return ax
