"""Figures for several morphs and for two traits."""

from collections.abc import Iterable, Mapping, Sequence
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

from ... import evolution
from ..._core.options import whole_number
from ...evolution import Evolution, Pip, SingularPoint, TraitEvolution
from ...evolution._calling import ecology_of, with_cycles_if_needed
from ...evolution._coexistence.coexistence import KINDS, kind_of_pair
from ...evolution._guild import as_bounds, by_guild, trait_range
from ...evolution._model import CoevolutionModel, Evolving
from ...evolution._scale import Box
from ...evolution._singular.morphs import as_covariance, as_matrix
from ...evolution._singular.trait_field import trait_field
from .._style import BLACK, BLUE, GREY, PURPLE, SKY, VERMILION, YELLOW, axes
from .invasion import _MARKERS, edges_of, scale_of
from .tree import legend_beside, single_runs, trait_names

_Points = SingularPoint | Iterable[SingularPoint] | None
_Runs = Evolution | Iterable[Evolution] | None

_PALE = "#E8E8E8"
_PAIRS = {
    "protected": (SKY, "protected coexistence"),
    "unprotected": (YELLOW, "unprotected coexistence"),
    "priority": (_PALE, "neither invades"),
    "neutral": (PURPLE, "neutral"),
    "unknown": (GREY, "not solved"),
}


def mutual_invasibility(result: Pip | Evolving, ax: Axes | None = None) -> Axes:
    """Which pairs of a scalar trait invade each other.

    Args:
        result: A model, or a result of `jd.pip`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the result is a batch, or failed.
    """
    result = result if isinstance(result, Pip | TraitEvolution) else evolution.pip(result)
    _check_grid(result)
    kinds = np.asarray(kind_of_pair(result.fitness, result.fitness.T, jnp.zeros(result.fitness.shape, bool)))
    ax = axes(ax, (6.8, 4.4))
    legend_beside(ax, _shade_pairs(ax, np.asarray(result.traits), kinds, _PAIRS | {"protected": (SKY, "each invades")}))
    return ax


def trait_evolution(
    result: TraitEvolution | Evolving, points: _Points = None, ax: Axes | None = None, *, runs: _Runs = None
) -> Axes:
    """The region of coexistence, with the isoclines and the direction of selection (with equal variances).

    Args:
        result: A model, or a result of `jd.trait_evolution`.
        points: Singular points of one morph or two, to mark.
        ax: The axes to draw on; by default those of a new figure.
        runs: Results of `jd.evolve`, to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If the result is a batch or failed, or a point has more than two morphs.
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
    for run in single_runs(runs):
        path = np.concatenate([run.traits, run.final[None]])
        living = [row[~np.isnan(row)] for row in path]
        path = np.array([row[[0, -1]] if 0 < len(row) <= 2 else [np.nan] * 2 for row in living])
        line = ax.plot(*path.T, color=BLACK, lw=1.8, label="trajectory", clip_on=False)
        handles += [] if any(each.get_label() == "trajectory" for each in handles) else line
    legend_beside(ax, handles + _mark(ax, points, mirrored=True))
    return ax


def trait_portrait(
    model: Evolving | CoevolutionModel,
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
    """The phase portrait of one morph with two traits, or of two guilds: isoclines and directions.

    Args:
        model: A model whose trait has two axes, or which has two guilds with a scalar trait each.
        points: The singular points to mark.
        ax: The axes to draw on; by default those of a new figure.
        runs: Results of `jd.evolve`, to draw.
        n: The number of traits along each axis, at most 1001.
        bounds: `((low1, low2), (high1, high2))`, to show only part of the range; or a pair by guild.
        covariance: That of mutations, which turns the arrows.
        names: A name for each axis.
        cycles: Whether to follow residents that cycle.

    Returns:
        The axes.

    Raises:
        ValueError: Unless there are two axes, with a finite range.
    """
    if isinstance(points, Axes):
        points, ax = None, points
    ecology = ecology_of(model)
    guilds = ecology.guilds
    least, most = np.column_stack([np.asarray(trait_range(guild)) for guild in guilds.values()])
    if least.shape != (2,):
        raise ValueError(f"A portrait needs two traits, and {type(model).__name__} has {least.size}.")
    if isinstance(bounds, Mapping):
        given = by_guild(model, bounds, "bounds", every=False)
        bounds = np.transpose([given.get(name, trait_range(guild)) for name, guild in guilds.items()])
    lower, upper = (least, most) if bounds is None else np.asarray(as_bounds(bounds, "bounds"))
    if lower.shape != (2,) or not np.all(np.isfinite(upper - lower) & (least <= lower) & (upper <= most)):
        raise ValueError("A portrait needs finite bounds=((low1, low2), (high1, high2)) within the trait's own.")
    n = whole_number(n, "n", 2, 1001)
    labels = trait_names(names or (list(guilds) if len(guilds) == 2 else None), 2)  # pyright: ignore[reportArgumentType]
    matrix, runs = np.asarray(as_matrix(as_covariance(ecology, covariance))), single_runs(runs)
    ends = zip(guilds.values(), lower.reshape(len(guilds), -1), upper.reshape(len(guilds), -1), strict=True)
    shares = (np.arange(n)[:, None] + 0.5) / n
    first, second = np.hstack([Box.spanning(*each, steps=n).grid(shares) for each in ends]).T
    grid = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    grid = jnp.asarray(grid.reshape(n * n, len(guilds), *ecology.layout.shape))
    field = jax.device_get(with_cycles_if_needed(trait_field, ecology, grid, cycles=cycles))
    gradient = field.gradient.reshape(n, n, 2)
    velocity = (
        gradient
        * field.abundance.reshape(n, n, -1)
        @ (np.diag(matrix.ravel()) if len(guilds) == 2 else matrix.reshape(2, 2))
    )

    ax, handles = axes(ax, (7.2, 4.6)), []
    alive = ~np.isnan(gradient[..., 0])
    ax.set(xscale=scale_of(first, alive.any(axis=1)), yscale=scale_of(second, alive.any(axis=0)))
    for where, colour, label in (
        (field.depleted, _PALE, "a species is absent"),
        (~alive.ravel() & ~field.unsolved, GREY, "a guild dies out" if len(guilds) == 2 else "resident dies out"),
        (field.unsolved, PURPLE, "no resident found"),
    ):
        handles += _shade(ax, first, second, where.reshape(n, n), colour, label)
    handles += _isoclines(ax, first, second, gradient, labels)
    _arrows(ax, first, second, velocity)
    for index, run in enumerate(runs):
        path = np.concatenate([_pairs(run.traits, guilds, len(run.ts)), _pairs(run.final, guilds)])
        for morph in path.transpose(1, 0, 2):
            morph = morph[~np.isnan(morph).any(axis=1)]
            line = ax.plot(*morph.T, color=BLACK, lw=1.4, marker=".", markevery=[0][: len(morph)], label="trajectory")
            handles += line * (index == 0 and not any(each.get_label() == "trajectory" for each in handles))
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    ax.set_box_aspect(1)
    legend_beside(ax, handles + _mark(ax, points, mirrored=False, guilds=guilds))
    return ax


def _pairs(traits: Any, guilds: Iterable[Any], times: int = 1) -> Float[np.ndarray, "time pair 2"]:
    """The two axes of each morph; with two guilds, each morph of one beside each of the other."""
    parts = [np.reshape(traits if name is None else traits[name], (times, -1)) for name in guilds]
    pairs = np.stack(np.broadcast_arrays(parts[0][:, :, None], parts[1][:, None]), axis=-1) if parts[1:] else parts[0]
    return pairs.reshape(times, -1, 2)


def _check_grid(result: Pip | TraitEvolution) -> None:
    if result.traits.ndim > 1:
        raise ValueError("This is a batch of results; draw one at a time.")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")


def _shade(ax: Axes, first: np.ndarray, second: np.ndarray, where: np.ndarray, colour: str, label: str) -> list[Artist]:
    if not np.any(where):
        return []
    ax.pcolormesh(
        edges_of(first),
        edges_of(second),
        np.where(where.T, 1.0, np.nan),
        cmap=ListedColormap([colour]),
        rasterized=True,
    )
    return [Patch(facecolor=colour, label=label)]


def _shade_pairs(ax: Axes, traits: np.ndarray, kinds: np.ndarray, styles: dict[str, tuple[str, str]]) -> list[Artist]:
    handles, apart = [], ~np.eye(len(traits), dtype=bool)
    for kind, (colour, label) in styles.items():
        handles += _shade(ax, traits, traits, (kinds == KINDS.index(kind)) & apart, colour, label)
    limits = tuple(edges_of(traits)[[0, -1]])
    scale = scale_of(traits, np.any(kinds == KINDS.index("protected"), axis=0))
    ax.set(xscale=scale, yscale=scale)
    ax.tick_params(which="minor", labelbottom=False)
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
    some = slice(every // 2, None, every)
    places = np.stack(np.meshgrid(first[some], second[some], indexing="ij"), axis=-1)
    logs = np.array([ax.get_xscale(), ax.get_yscale()]) == "log"
    spans = [
        np.log(grid[-1] / grid[0]) if log else np.ptp(grid) for grid, log in zip((first, second), logs, strict=True)
    ]
    velocity = velocity[some, some] / np.where(logs, places, 1.0) / spans
    length = np.linalg.norm(velocity, axis=-1, keepdims=True)
    u, v = (0.035 * velocity / np.where(length > 1e-14, length, np.nan)).T
    style = {"scale_units": "width", "scale": 1, "pivot": "mid", "width": 0.003, "headwidth": 5}
    ax.quiver(first[some], second[some], u, v, color="#555555", **style)


def _mark(ax: Axes, points: _Points, *, mirrored: bool, guilds: Iterable[Any] = (None,)) -> list[Artist]:
    points = [points] if isinstance(points, SingularPoint) else list(() if points is None else points)
    handles: list[Artist] = []
    for kind, (marker, colour, label) in _MARKERS.items():
        traits = [
            np.asarray(point.trait) if mirrored else _pairs(point.trait, guilds)
            for point in points
            if point.kind == kind
        ]
        if mirrored and any(trait.size > 2 for trait in traits):
            raise ValueError("A trait-evolution plot can show singular points of one morph or two, not more.")
        if traits:
            places = np.concatenate(
                [np.resize(trait, 2)[None] if mirrored else trait.reshape(-1, 2) for trait in traits]
            )
            places = np.concatenate([places, places[:, ::-1]]) if mirrored else places
            low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
            places = places[np.all((low <= places) & (places <= high), axis=1)]
            style = {"mfc": colour, "mec": BLACK, "clip_on": False, "zorder": 5}
            handles += ax.plot(*places.T, marker, markersize=7, label=label, **style) * bool(len(places))
    return handles
