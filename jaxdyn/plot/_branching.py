"""Figures for several morphs and for two traits."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .. import evolution
from ..evolution import Evolution, Pip, SingularPoint, TraitEvolution
from ..evolution._calling import check_model, with_cycles_if_needed
from ..evolution._coexistence import KINDS, kind_of_pair
from ..evolution._model import Evolving, as_bounds, trait_range
from ..evolution._morphs import as_covariance, as_matrix
from ..evolution._trait_field import trait_field
from ..numerics._options import whole_number
from ._invasion import _MARKERS
from ._style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, YELLOW, axes, literal

_Points = SingularPoint | Iterable[SingularPoint] | None
_Runs = Evolution | Iterable[Evolution] | None

_AXIS_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, BLACK)
_PALE = "#E8E8E8"
_EVENTS = {
    "branching": ("D", VERMILION),
    "extinction": ("X", BLACK),
    "merger": ("v", PURPLE),
    "invasion": ("^", GREEN),
    "invadable": ("^", "white"),
    "morph_limit": ("D", "white"),
    "resident_lost": ("P", YELLOW),
}
_PAIRS = {
    "protected": (SKY, "protected coexistence"),
    "unprotected": (YELLOW, "unprotected coexistence"),
    "priority": (_PALE, "neither invades"),
    "neutral": (PURPLE, "neutral"),
    "unknown": (GREY, "not solved"),
}


def evolutionary_tree(result: Evolution, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """Each morph's trait against time, with the events marked. The axes of a vector trait, or `names`, get a colour."""
    if isinstance(result, Evolution) and result.status.code.ndim:
        raise ValueError("This is a batch of runs; take one with result[i].")
    (result,) = _runs([result])
    ts, size = np.asarray(result.ts), int(np.prod(result.traits.shape[2:]))
    traits, final = np.asarray(result.traits).reshape(len(ts), -1, size), np.asarray(result.final).reshape(-1, size)
    labels, events = _names(names, size), [event for event in result.events if event.kind in _EVENTS]
    ax = axes(ax, (6.6, 4.0))
    for morph in range(len(final)):
        # Events fall between the output times, so they are added to the line.
        extra = [(e.time, np.ravel(e.trait)) for e in events if morph in (e.morph, e.new) and e.trait is not None]
        points = [*zip(ts, traits[:, morph], strict=True), *extra, (float(result.reached), final[morph])]
        points = sorted((point for point in points if not np.isnan(point[1][0])), key=lambda point: point[0])
        for axis in range(size):
            style = {"color": _AXIS_COLOURS[axis % 6], "label": labels[axis] if size > 1 and morph == 0 else None}
            ax.plot([t for t, _ in points], [x[axis] for _, x in points], **style)
    for kind, (marker, colour) in _EVENTS.items():
        places = [(e.time, x) for e in events if e.kind == kind and e.trait is not None for x in np.ravel(e.trait)]
        if places:
            style = {"mfc": colour, "mec": BLACK, "label": kind.replace("_", " "), "zorder": 5}
            ax.plot(*zip(*places, strict=True), marker, **style)
    if any(event.kind == "resident_lost" and event.trait is None for event in events):
        ax.axvline(float(result.reached), color=BLACK, ls=":", label="resident lost")
    ax.set(xlabel="evolutionary time", ylabel=labels[0] if size == 1 else "trait")
    _legend(ax, ax.get_legend_handles_labels()[0])
    return ax


def mutual_invasibility(result: Pip | Evolving, ax: Axes | None = None) -> Axes:
    """Which pairs of a scalar trait invade each other, from a model or a result of `jd.pip`."""
    result = result if isinstance(result, Pip | TraitEvolution) else evolution.pip(result)
    _check_grid(result)
    kinds = np.asarray(kind_of_pair(result.fitness, result.fitness.T, jnp.zeros(result.fitness.shape, bool)))
    ax = axes(ax, (6.8, 4.4))
    _legend(ax, _shade_pairs(ax, np.asarray(result.traits), kinds, _PAIRS | {"protected": (SKY, "each invades")}))
    return ax


def trait_evolution(
    result: TraitEvolution | Evolving, points: _Points = None, ax: Axes | None = None, *, runs: _Runs = None
) -> Axes:
    """The region of coexistence, with the isoclines and the direction of selection (with equal variances).

    It takes a model or a result of `jd.trait_evolution`. Singular `points` and `runs` of `jd.evolve` are drawn on it.
    """
    if isinstance(points, Axes):
        points, ax = None, points
    result = result if isinstance(result, TraitEvolution) else evolution.trait_evolution(result)
    _check_grid(result)
    traits, gradient = np.asarray(result.traits), np.asarray(result.gradient)
    ax = axes(ax, (7.2, 4.6))
    handles = _shade_pairs(ax, traits, np.asarray(result._kind), _PAIRS)
    handles += _isoclines(ax, traits, traits, gradient, ("first morph", "second morph"))
    _arrows(ax, traits, traits, gradient * np.asarray(result.densities))
    for run in _runs(runs):
        path = np.concatenate([run.traits, run.final[None]])
        living = [row[~np.isnan(row)] for row in path]
        path = np.array([row[[0, -1]] if 0 < len(row) <= 2 else [np.nan] * 2 for row in living])
        line = ax.plot(*path.T, color=BLACK, lw=1.8, label="trajectory", clip_on=False)
        handles += [] if any(each.get_label() == "trajectory" for each in handles) else line
    _legend(ax, handles + _mark(ax, points, mirrored=True))
    return ax


def trait_portrait(
    model: Evolving,
    points: _Points = None,
    ax: Axes | None = None,
    *,
    runs: _Runs = None,
    n: int = 80,
    bounds: Any = None,
    covariance: Any = 1.0,
    names: Sequence[str] | None = None,
    cycles: bool = True,
) -> Axes:
    """The phase portrait of one morph with two traits: isoclines and directions, with any `runs` and `points`."""
    if isinstance(points, Axes):
        points, ax = None, points
    check_model(model)
    least, most = np.asarray(trait_range(model))
    lower, upper = (least, most) if bounds is None else np.asarray(as_bounds(bounds, "bounds"))
    if least.shape != (2,):
        raise ValueError(f"A portrait needs two traits, and {type(model).__name__} has {least.size}.")
    if lower.shape != (2,) or not np.all(np.isfinite(upper - lower) & (least <= lower) & (upper <= most)):
        raise ValueError("A portrait needs finite bounds=((low1, low2), (high1, high2)) within the trait's own.")
    n = whole_number(n, "n", 2, 1001)
    labels, matrix, runs = _names(names, 2), np.asarray(as_matrix(as_covariance(model, covariance))), _runs(runs)
    first, second = (lower + (upper - lower) * (np.arange(n)[:, None] + 0.5) / n).T
    grid = jnp.asarray(np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2))
    field = jax.device_get(with_cycles_if_needed(trait_field, model, grid, cycles=cycles))
    gradient = field.gradient.reshape(n, n, 2)

    ax, handles = axes(ax, (7.2, 4.6)), []
    missing = "no resident" if cycles else "no resident found"
    for where, colour, label in (
        (field.depleted, _PALE, "a species is absent"),
        (np.isnan(gradient[..., 0]), GREY, missing),
    ):
        handles += _shade(ax, first, second, where.reshape(n, n), colour, label)
    handles += _isoclines(ax, first, second, gradient, labels)
    _arrows(ax, first, second, gradient @ matrix)
    for index, run in enumerate(runs):
        path = np.concatenate([run.traits, run.final[None]]).reshape(len(run.ts) + 1, -1, 2)
        for morph in path.transpose(1, 0, 2):
            morph = morph[~np.isnan(morph[:, 0])]
            line = ax.plot(*morph.T, color=BLACK, lw=1.4, marker=".", markevery=[0][: len(morph)], label="trajectory")
            handles += line * (index == 0 and not any(each.get_label() == "trajectory" for each in handles))
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    ax.set_box_aspect(1)
    _legend(ax, handles + _mark(ax, points, mirrored=False))
    return ax


def _runs(given: Any) -> list[Evolution]:
    """Single runs that succeeded, from one, a batch or a list. The failures of a batch are passed over."""
    if isinstance(given, Evolution) and given.status.code.ndim:
        given = jax.device_get(given)
        return [given[index] for index in np.ndindex(given.status.code.shape) if given.status.ok[index]]
    runs: list[Any] = [given] if isinstance(given, Evolution) else list(() if given is None else given)
    for run in runs:
        if not isinstance(run, Evolution):
            raise ValueError(f"Expected a result of jd.evolve, not a {type(run).__name__}.")
        if not run.status.ok:
            raise ValueError(f"There is nothing to draw. {run.status}")
    return runs


def _check_grid(result: Pip | TraitEvolution) -> None:
    if result.traits.ndim > 1:
        raise ValueError("This is a batch of results; draw one at a time.")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")


def _names(names: Sequence[str] | None, size: int) -> list[str]:
    if names is None:
        return ["trait"] if size == 1 else [f"trait[{axis}]" for axis in range(size)]
    names = [names] if isinstance(names, str) else names
    if len(names) != size:
        raise ValueError(f"names must have one entry for each of the {size} traits, not {len(names)}.")
    return [literal(name) for name in names]


def _legend(ax: Axes, handles: list[Artist]) -> None:
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.03, 1), borderaxespad=0, frameon=False)


def _shade(ax: Axes, first: np.ndarray, second: np.ndarray, where: np.ndarray, colour: str, label: str) -> list[Artist]:
    if not np.any(where):
        return []
    ax.pcolormesh(first, second, np.where(where.T, 1.0, np.nan), cmap=ListedColormap([colour]), rasterized=True)
    return [Patch(facecolor=colour, label=label)]


def _shade_pairs(ax: Axes, traits: np.ndarray, kinds: np.ndarray, styles: dict[str, tuple[str, str]]) -> list[Artist]:
    handles, apart = [], ~np.eye(len(traits), dtype=bool)
    for kind, (colour, label) in styles.items():
        handles += _shade(ax, traits, traits, (kinds == KINDS.index(kind)) & apart, colour, label)
    limits = 1.5 * traits[0] - 0.5 * traits[1], 1.5 * traits[-1] - 0.5 * traits[-2]
    ax.plot(limits, limits, color=BLACK, lw=0.8)
    ax.set(xlabel="trait of the first morph", ylabel="trait of the second morph", xlim=limits, ylim=limits, aspect=1)
    return [*handles, Patch(facecolor="white", edgecolor=BLACK, lw=0.5, label="one excludes the other")]


def _isoclines(
    ax: Axes, first: np.ndarray, second: np.ndarray, gradient: Float[np.ndarray, "n n 2"], names: Sequence[str]
) -> list[Artist]:
    handles: list[Artist] = []
    for axis, (colour, dashes) in enumerate(((BLUE, "-"), (VERMILION, "--"))):
        values = gradient[..., axis].T
        values = np.ma.masked_where(~(np.abs(values) > 1e-14), values)  # a neutral region has no isocline
        if values.count() and values.min() < 0 < values.max():
            ax.contour(first, second, values, levels=[0], colors=colour, linestyles=dashes, linewidths=1.5)
            handles.append(Line2D([], [], color=colour, ls=dashes, label=f"no selection on {names[axis]}"))
    return handles


def _arrows(ax: Axes, first: np.ndarray, second: np.ndarray, velocity: Float[np.ndarray, "n n 2"]) -> None:
    """Arrows of one length: speeds differ by orders of magnitude."""
    every = max(len(first) // 17, 1)
    some, spans = slice(every // 2, None, every), np.array([np.ptp(first), np.ptp(second)])
    velocity = velocity[some, some]
    length = np.linalg.norm(velocity / spans, axis=-1, keepdims=True)
    u, v = (0.035 * velocity / np.where(length > 1e-14, length, np.nan)).T
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid", "width": 0.003, "headwidth": 5}
    ax.quiver(first[some], second[some], u, v, color="#555555", **style)


def _mark(ax: Axes, points: _Points, *, mirrored: bool) -> list[Artist]:
    points = [points] if isinstance(points, SingularPoint) else list(() if points is None else points)
    handles: list[Artist] = []
    for kind, (marker, colour, label) in _MARKERS.items():
        traits = [np.asarray(point.trait) for point in points if point.kind == kind]
        if mirrored and any(trait.size > 2 for trait in traits):
            raise ValueError("A trait-evolution plot can show singular points of one morph or two, not more.")
        if traits:
            places = np.concatenate(
                [np.resize(trait, 2)[None] if mirrored else trait.reshape(-1, 2) for trait in traits]
            )
            places = np.concatenate([places, places[:, ::-1]]) if mirrored else places
            style = {"mfc": colour, "mec": BLACK, "clip_on": False, "zorder": 5}
            handles += ax.plot(*places.T, marker, markersize=7, label=label, **style)
    return handles
