"""Evolutionary trees."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..._core.text import suggest
from ...evolution import Evolution
from .._style import BLACK, BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, YELLOW, axes, literal

_AXIS_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, BLACK)
_EVENTS = {
    "branching": ("D", VERMILION),
    "extinction": ("X", BLACK),
    "merger": ("v", PURPLE),
    "invasion": ("^", GREEN),
    "invadable": ("^", "white"),
    "morph_limit": ("D", "white"),
    "resident_lost": ("P", YELLOW),
}


def evolutionary_tree(
    result: Evolution, ax: Axes | None = None, *, names: Sequence[str] | None = None, guild: str | None = None
) -> Axes:
    """Each morph's trait against time, with the events marked. Each guild, and each axis of a trait, gets a colour.

    Args:
        result: One run of `jd.evolve`.
        ax: The axes to draw on; by default those of a new figure.
        names: A name for each axis of the trait, guild by guild.
        guild: The one guild to draw, if not all.

    Returns:
        The axes.

    Raises:
        ValueError: If the result is a batch or failed, or has no such guild.
    """
    if isinstance(result, Evolution) and result.status.code.ndim:
        raise ValueError("This is a batch of runs; take one with result[i].")
    (result,) = jax.device_get(single_runs([result]))
    guilds = chosen_guilds(list(result._layout.names), guild)
    paths = {name: result.traits if name is None else result.traits[name] for name in guilds}
    sizes = {name: int(np.prod(path.shape[2:])) for name, path in paths.items()}
    labels = [(name or "trait") + f"[{axis}]" * (size > 1) for name, size in sizes.items() for axis in range(size)]
    labels = labels if names is None else trait_names(names, len(labels))
    events = [event for event in result.events if event.kind in _EVENTS and event.guild in (None, *guilds)]
    ax, first = axes(ax, (6.6, 4.0)), 0
    for name, size in sizes.items():
        traits = paths[name].reshape(len(result.ts), -1, size)
        for morph, final in enumerate((result.final if name is None else result.final[name]).reshape(-1, size)):
            # Events fall between the output times, so they are added to the line.
            own = (e for e in events if e.guild == name and morph in (e.morph, e.new) and e.trait is not None)
            points = [*zip(result.ts, traits[:, morph], strict=True), *((e.time, np.ravel(e.trait)) for e in own)]
            points = [point for point in (*points, (float(result.reached), final)) if not np.isnan(point[1][0])]
            points.sort(key=lambda point: point[0])
            for axis in range(size):
                label = labels[first + axis] if len(labels) > 1 and morph == 0 else None
                ax.plot(
                    [t for t, _ in points],
                    [x[axis] for _, x in points],
                    color=_AXIS_COLOURS[(first + axis) % 6],
                    label=label,
                )
        first += size
    for kind, (marker, colour) in _EVENTS.items():
        places = [(e.time, x) for e in events if e.kind == kind and e.trait is not None for x in np.ravel(e.trait)]
        if places:
            style = {"mfc": colour, "mec": BLACK, "label": kind.replace("_", " "), "zorder": 5}
            ax.plot(*zip(*places, strict=True), marker, **style)
    if any(event.kind == "resident_lost" and event.trait is None for event in events):
        ax.axvline(float(result.reached), color=BLACK, ls=":", label="resident lost")
    ax.set_yscale("log" if set(guilds) <= set(result._logarithmic) else "linear")
    ax.set(xlabel="evolutionary time", ylabel=labels[0] if len(labels) == 1 else "trait")
    legend_beside(ax, ax.get_legend_handles_labels()[0])
    return ax


def chosen_guilds(known: list[Any], guild: str | None) -> list[Any]:
    """The guild that was asked for, or all."""
    if guild is not None and guild not in known:
        raise ValueError(f"There is no guild {guild!r}. {suggest(guild, filter(None, known))}")
    return known if guild is None else [guild]


def single_runs(given: Any) -> list[Evolution]:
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


def trait_names(names: Sequence[str] | None, size: int) -> list[str]:
    """A label for each axis of a trait."""
    if names is None:
        return ["trait"] if size == 1 else [f"trait[{axis}]" for axis in range(size)]
    names = [names] if isinstance(names, str) else names
    if len(names) != size:
        raise ValueError(f"names must have one entry for each of the {size} traits, not {len(names)}.")
    return [literal(name) for name in names]


def legend_beside(ax: Axes, handles: list[Artist]) -> None:
    """A legend to the right of the axes, if there is anything to list."""
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.03, 1), borderaxespad=0, frameon=False)
