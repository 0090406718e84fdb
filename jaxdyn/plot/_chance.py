"""Figures of individuals, of replicates and of a lattice's derivative."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._core.text import suggest
from .._individuals import Individuals, TraitDistribution
from ..dynamics import Trajectory
from ..evolution import Evolution
from ..lattice import Derivative
from ..lattice._run import named_series
from ._style import VERMILION, axes, literal, with_band

_FAINTEST = 1e-4  # as a share of the fullest bin
_MOST_LINES = 24
_SUMMARIES = {"total": "total density", "mean": "mean trait", "variance": "variance of the trait", "others": "density"}


def trait_distribution(
    result: Individuals | TraitDistribution,
    ax: Axes | None = None,
    *,
    tree: Evolution | None = None,
    guild: str | None = None,
    axis: int = 0,
    name: str = "trait",
) -> Axes:
    """The distribution of a trait against time, summed over the classes and any other trait.

    Args:
        result: One run of `jd.individuals` or `jd.trait_distribution`.
        ax: The axes to draw on; by default a new figure's.
        tree: A run of `jd.evolve` to draw over it. If its times span another range, they get the upper axis.
        guild: The guild to draw, of a model that has them; by default the first by name.
        axis: Which of two traits to draw.
        name: The label of the trait.

    Returns:
        The axes.

    Raises:
        ValueError: If a run failed or is a batch, or there is no such guild or axis.
    """
    _check_one(result, (Individuals, TraitDistribution), "jd.individuals or jd.trait_distribution")
    whole = isinstance(result, Individuals)
    names = list(result.traits) if isinstance(result.traits, dict) else []
    if guild is not None and guild not in names:
        raise ValueError(f"There is no guild {guild!r}. {suggest(guild, names)}")
    guild = guild or next(iter(names), None)

    def mine(part: Any) -> np.ndarray:
        return np.asarray(part if guild is None else part[guild])

    traits, amounts = mine(result.traits), mine(result.counts if whole else result.densities)
    traits, ts = traits.reshape(len(traits), -1), np.asarray(result.ts)
    if axis not in range(traits.shape[1]):
        raise ValueError(f"The trait has {traits.shape[1]} axes, counted from 0, so there is no axis {axis!r}.")
    values, places = np.unique(traits[:, axis], return_inverse=True)
    shown = np.zeros((len(values), len(ts)))
    np.add.at(shown, places, amounts.reshape(len(ts), len(traits), -1).sum(axis=2).T)
    most = max(shown.max(), 2.0) if whole else shown.max() or 1.0
    least = max(_FAINTEST * most, 0.5 * whole)

    ax = axes(ax, (6.8, 4.0))
    image = np.ma.masked_less(shown, least)
    if values[0] > 0 and len(values) > 2 and np.ptp(np.diff(np.log(values))) < np.ptp(np.diff(values)) / values[-1]:
        ax.set_yscale("log")  # the bins are even in the logarithm
    mesh = ax.pcolormesh(ts, values, image, cmap="Blues", norm=LogNorm(least, most), shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="individuals in a bin" if whole else "density in a bin")
    ax.set(xlabel="time", ylabel=literal(name if guild is None else f"{guild}: {name}"))
    if ts[-1] > ts[0]:
        ax.set_xlim(ts[0], ts[-1])
    if tree is not None:
        _check_one(tree, (Evolution,), "jd.evolve")
        times, lines = np.asarray(tree.ts), mine(tree.traits)
        stretch = (np.ptp(ts) or 1.0) / (np.ptp(times) or 1.0)
        lines = lines.reshape(*lines.shape[:2], -1)[..., axis]
        drawn = ax.plot(ts[0] + stretch * (times - times[0]), lines, color=VERMILION, lw=1.2)
        ax.legend(drawn[:1], ["canonical equation"], loc="best", fontsize="small")
        if not np.allclose(times[[0, -1]], ts[[0, -1]]):
            both = (lambda t: times[0] + (t - ts[0]) / stretch, lambda t: ts[0] + stretch * (t - times[0]))
            ax.secondary_xaxis("top", functions=both).set_xlabel("time of the canonical equation")
    return ax


def replicates(
    result: Individuals | Trajectory,
    ax: Axes | None = None,
    *,
    of: str = "total",
    band: float = 0.9,
    label: str | None = None,
) -> Axes:
    """The median of a batch of runs against time, with a band. Call it again on the same axes to add a curve.

    Failed runs are left out, and so is the trait of a population that has died out.

    Args:
        result: A batch of results of `jd.individuals` or `jd.simulate`, as from `jax.vmap` over keys.
        ax: The axes to draw on; by default a new figure's.
        of: For individuals, "total", "mean", "variance" or "others". Of a trajectory every entry is drawn.
        band: The central share of the runs that the band holds.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Raises:
        ValueError: If every run failed, their times differ, or there are more than 24 curves.
    """
    if not isinstance(result, Individuals | Trajectory):
        raise ValueError(f"Expected results of jd.individuals or jd.simulate, not a {type(result).__name__}.")
    if not 0 <= band <= 1:
        raise ValueError(f"band is a share of the runs, from 0 to 1, not {band!r}.")
    if of not in _SUMMARIES:
        raise ValueError(f"There is no summary {of!r}. {suggest(of, _SUMMARIES)}")
    if not (ok := np.asarray(result.status.ok)).any():
        raise ValueError(f"There is nothing to draw. {str(result.status).splitlines()[0]}")
    runs = jax.tree.map(lambda leaf: np.asarray(leaf)[ok], result)
    if np.any(runs.ts != runs.ts[0]):
        raise ValueError("The runs of this batch have different times; draw them one at a time.")
    if isinstance(runs, Trajectory):
        series = dict(zip(runs.names, jax.vmap(Trajectory._columns)(runs).transpose(2, 0, 1), strict=True))
    else:
        series = named_series(getattr(runs, of), 2)
    if not 0 < len(series) <= _MOST_LINES:
        raise ValueError(f"There are {len(series)} curves to draw, and there must be 1 to {_MOST_LINES}.")

    ax = axes(ax)
    for name, values in series.items():
        text = " ".join(filter(None, (label, name))) or "median"
        living = np.any(np.isfinite(values), axis=0)
        low, middle, high = np.nanquantile(np.asarray(values)[:, living], [0.5 - band / 2, 0.5, 0.5 + band / 2], axis=0)
        with_band(ax, runs.ts[0][living], low, middle, high, text)
    ax.set(xlabel="time", ylabel="state" if isinstance(runs, Trajectory) else _SUMMARIES[of])
    used = f"{ok.sum()} runs" + ("" if ok.all() else f" ({np.sum(~ok)} more failed)")
    ax.legend(title=f"median and central {100 * band:g}% of {used}", title_fontsize="small")
    return ax


def lattice_derivative(result: Derivative, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The derivative of the expected observation by generation, with two standard errors to either side.

    Args:
        result: A result of `jd.lattice.derivative`.
        ax: The axes to draw on; by default a new figure's.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Raises:
        ValueError: If the result failed or is a batch, or more than 24 numbers were observed in a generation.
    """
    _check_one(result, (Derivative,), "jd.lattice.derivative")
    series, errors = named_series(result.value, 1), named_series(result.stderr, 1)
    if len(series) > _MOST_LINES:
        raise ValueError(f"The runs observed {len(series)} numbers a generation; at most {_MOST_LINES} can be drawn.")
    ax = axes(ax)
    for name, value in series.items():
        text = " ".join(filter(None, (label, name))) or "estimate"
        with_band(ax, result.generations, value - 2 * errors[name], value, value + 2 * errors[name], text)
    ax.set(xlabel="generation", ylabel=literal(f"derivative in {result.name}"))
    ax.locator_params(axis="x", integer=True)
    ax.legend(title="± 2 standard errors", title_fontsize="small")
    return ax


def _check_one(result: Any, kinds: tuple[type, ...], verbs: str) -> None:
    if type(result) not in kinds:
        raise ValueError(f"Expected a result of {verbs}, not a {type(result).__name__}.")
    if result.status.code.ndim:
        raise ValueError(f"This is a batch of results of {verbs}; draw one of them.")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")
