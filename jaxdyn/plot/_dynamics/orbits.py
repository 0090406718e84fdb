"""Figures of where a model's trajectories go: the orbit diagram and the phase plane."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ..._core.progress import progress_bar
from ..._core.status import Status
from ..._jax.compiling import compiled, recognising_once
from ..._jax.memory import check_fits
from ..._jax.tracing import as_floats
from ..._warning import IncompleteWarning
from ...dynamics import Cycle, Model, Trajectory, equilibria, simulate
from ...dynamics._bifurcation.equilibrium_curve import Dial
from ...dynamics._equilibria.equilibrium import autonomous_system
from ...dynamics._model import System
from .._style import BLACK, BLUE, GREY, VERMILION, axes, literal
from .bifurcation import column_of
from .trajectory import check_drawable

_SAMPLES, _BATCH, _GRID = 8001, 50, 301


def orbit_diagram(
    model: Model,
    name: str,
    values: Float[ArrayLike, " value"] | Sequence[float],
    y0: Any,
    state: int | str = 0,
    ax: Axes | None = None,
    *,
    duration: float | None = None,
    color: Any = BLACK,
) -> Axes:
    """The attractor that one start reaches, against a parameter.

    It shows each generation of a map, the state after each period of a forced system, or each peak of a flow. The first
    half of each run is left out. Runs that fail are too, with a warning.

    Args:
        model: The model.
        name: The parameter to vary.
        values: Its values.
        y0: The state at time 0.
        state: The name or the index of the entry to draw.
        ax: The axes to draw on; by default a new figure's.
        duration: The length of each run; by default 1000, or 1000 periods of the forcing. The second half of a flow's
            run is sampled 8000 times, which resolves some hundreds of peaks.
        color: The colour of the dots.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such parameter or state, or the values or the duration cannot be used.
    """
    dial, system, values = Dial.of(model, name), System.of(model, y0), np.asarray(as_floats(values, "values"))
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values)):
        raise ValueError("values must be a vector of finite numbers, such as jnp.linspace(2, 3, 500).")
    for end in (values.min(), values.max()):
        dial.turn(model, end)  # which checks the parameter's range
    names, peaks = model._names(system.like), not model.discrete and model.period is None
    column, period = column_of(state, names), 1.0 if model.period is None else float(model.period)
    duration = 1000 * period if duration is None else duration
    if not 0 < duration < np.inf:
        raise ValueError(f"duration must be a positive number, not {duration!r}.")
    last = max(round(duration / period), 2)
    if not peaks:  # Matplotlib keeps about ten numbers for each point
        check_fits(8 * 10 * len(values) * (last // 2), "The diagram", "use a shorter duration, or fewer values")
    marks = np.append(0, np.linspace(duration / 2, duration, _SAMPLES) if peaks else np.arange(last // 2, last + 1))

    def run(value: Any) -> tuple[Any, Any]:
        there = dial.turn(model, value)
        found = simulate(there, system.like, marks * (1.0 if there.period is None else there.period), throw=False)
        return jax.vmap(model._pack)(found.ys)[1:, column], found.status.code

    batches, rows, codes = np.resize(values, (-(-len(values) // _BATCH), min(_BATCH, len(values)))), [], []
    with recognising_once(), progress_bar(f"Orbits in {dial.name}", len(batches)) as advance:
        for batch in batches:
            heights, code = jax.device_get(jax.vmap(run)(batch))
            rows += [_peaks(row) if peaks else row for row in heights]
            codes += list(code)
            advance(1)
    rows, failed = rows[: len(values)], np.array([code for code in codes[: len(values)] if code])
    if failed.size:
        warnings.warn(
            f"Some runs failed and are left out. {Status(jnp.asarray(failed))}", IncompleteWarning, stacklevel=2
        )
    ax, xs = axes(ax), np.repeat(values, [len(row) for row in rows])
    size = np.clip(300 / np.sqrt(len(xs)), 1, 4)
    ax.plot(xs, np.concatenate(rows), ".", color=color, markersize=size, markeredgewidth=0, rasterized=True)
    ax.set(xlabel=literal(dial.name), ylabel=literal("peaks of " * peaks + names[column]))
    return ax


def _peaks(samples: np.ndarray) -> np.ndarray:
    """The tops of parabolas through each local maximum, or the last sample if there is none."""
    before, here, after = samples[:-2], samples[1:-1], samples[2:]
    top = (here > before) & (here >= after)
    return (
        here[top] - (after - before)[top] ** 2 / (8 * (before - 2 * here + after)[top]) if top.any() else samples[-1:]
    )


def phase_plane(
    model: Model,
    lower: Any,
    upper: Any,
    ax: Axes | None = None,
    *,
    orbits: Trajectory | Cycle | Sequence[Trajectory | Cycle] = (),
) -> Axes:
    """The flow of two states, with the nullclines and the equilibria: stable ones filled, the others open.

    For a map the flow is that of the change over one generation.

    Args:
        model: A model with two states that is not forced.
        lower: The state at the lower left corner, or one number for both entries.
        upper: The state at the upper right corner, or likewise one number.
        ax: The axes to draw on; by default a new figure's.
        orbits: Results of `jd.simulate` or `jd.cycle` to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If the model is forced or does not have two states, or the corners are not in order.
    """
    lower, upper = (np.full(2, corner) if np.isscalar(corner) else corner for corner in (lower, upper))
    system = autonomous_system(model, upper, 2)
    low, high = np.asarray(System.of(model, lower).start), np.asarray(system.start)
    if low.shape != (2,) or high.shape != (2,):
        raise ValueError("A phase plane needs a model with two states.")
    found, names = equilibria(model, lower, upper, throw=False), model._names(system.like)
    orbits = list(orbits) if isinstance(orbits, Sequence) else [orbits]
    for orbit in orbits:
        if not isinstance(orbit, Cycle):
            check_drawable(orbit)
    margin = 0.02 * (high - low)  # so that a nullcline along an edge shows
    xs, ys = np.linspace(low - margin, high + margin, _GRID).T
    drift = np.asarray(_drift_on_grid(system, np.stack(np.meshgrid(xs, ys), axis=-1)))
    drift = np.ma.masked_invalid(drift)

    ax, handles = axes(ax, (6.5, 4.0)), []
    inside = np.ix_((ys >= low[1]) & (ys <= high[1]), (xs >= low[0]) & (xs <= high[0]))
    ax.streamplot(xs[inside[1][0]], ys[inside[0][:, 0]], *np.moveaxis(drift[inside], -1, 0), color=GREY, linewidth=0.6)
    for i, (colour, style) in enumerate(((BLUE, "-"), (VERMILION, "--"))):
        ax.contour(xs, ys, drift[..., i], [0.0], colors=colour, linestyles=style)
        handles += ax.plot([], [], style, color=colour, label=literal(f"{names[i]} nullcline"))
    for orbit in orbits:
        ax.plot(*np.asarray(jax.vmap(model._pack)(orbit.ys)).T, ".-" if model.discrete else "-", color=BLACK, lw=1.2)
    if not found.status.ok:
        warnings.warn(f"The equilibria are not all drawn. {found.status}", IncompleteWarning, stacklevel=2)
    for stable, text in ((True, "stable"), (False, "unstable")):
        if points := [each._vector for each in found if bool(each.stable) == stable]:
            look = {"color": BLACK, "markerfacecolor": BLACK if stable else "white", "zorder": 3, "label": text}
            handles += ax.plot(*np.transpose(points), "o", clip_on=False, **look)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]), xlim=xs[[0, -1]], ylim=ys[[0, -1]])
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


@compiled("none")
def _drift_on_grid(system: System, states: Any) -> Any:
    return jax.vmap(jax.vmap(system.drift))(states)
