"""From the options of a fit to its unknowns, their ranges and the points that the search starts from."""

import dataclasses
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax.compiling import compiled
from ..._jax.jaxprs import reads_first_input
from ..._jax.memory import check_fits, float_bytes
from ...dynamics._model import System
from ...dynamics._nested import is_within
from .._likelihood.cases import Cases
from .._likelihood.initial import plan_initial
from .._likelihood.likelihood import Statement
from .._likelihood.observations import Names, Observations
from .._likelihood.process import Process
from .._optimise.coordinates import (
    Bounds,
    Coordinates,
    Free,
    Starts,
    check_bounds,
    listed_starts,
    starting_points,
    stated_range,
)
from .unknowns import Unknowns

_COPIES = 8  # of each start's derivatives, that a search holds at once
_FIRST_DISPERSION = 5.0


class Plan(NamedTuple):
    """The `cases` hold the guesses at the initial states."""

    cases: Cases
    process: Process | None
    unknowns: Unknowns
    coordinates: Coordinates
    points: Float[Array, "start n"]


def plan(
    it: Statement,
    free: Names | None,
    per_series: Names,
    free_initial: bool | Names,
    bounds: Bounds | None,
    starts: Starts,
    spread: float,
    key: PRNGKeyArray | None,
    nested: bool,
) -> Plan:
    """Check the options that say what to estimate and where to look for it."""
    model, data = it.cases.model, it.data
    chosen, own = _parameters(it, free, per_series, nested)
    estimated, guess, observed = plan_initial(it.systems, it.stated, data, free_initial, it.accruing, it.exact)
    entries = tuple((int(i), int(k)) for i, k in np.argwhere(estimated))
    unknowns = Unknowns(chosen, own, len(data.ts), entries, _noises(it))
    names, slots = model._names(it.systems[0].like), unknowns.slots
    noises = unknowns.labels(data, names)[unknowns.first_noise :]
    others = [*(names[k] for k in sorted({k for _, k in entries})), *noises]
    bounds = check_bounds(bounds, (*chosen.names, *others))
    ranges = [
        stated_range(name, bounds[name])
        if name in bounds
        else (-np.inf if _changes_sign(data, name) else np.nan, np.inf)
        for name in others
    ]
    limits = np.hstack([chosen.limits(model, bounds), np.array(ranges).reshape(-1, 2).T])[:, slots]
    limits[0, unknowns.first_noise :] = np.fmax(limits[0, unknowns.first_noise :], 0.0)
    count, listed = listed_starts(starts, spread, chosen, slots.max(initial=-1) + 1)
    spreads = np.full(len(slots), float(spread))
    spreads[unknowns.parameters : unknowns.first_noise][[bool(observed[at]) for at in entries]] = 1.0
    sizes = np.array([_first_size(it, names, *noise) for noise in unknowns.noises])
    listed = None if listed is None else listed[:, slots]
    cases, coordinates, points = _begin(it.cases, guess, sizes, unknowns, limits, count, listed, key, spreads)
    process = it.process and dataclasses.replace(it.process, loose=estimated, fitting=True)
    return Plan(cases, process, unknowns, coordinates, points)


def _parameters(it: Statement, free: Names | None, per_series: Names, nested: bool) -> tuple[Free, tuple[str, ...]]:
    """The free parameters, and the names of those that each series has its own of."""
    model, asked = it.cases.model, Free.of(it.cases.model, free, nested=nested).names
    own = Free.of(model, per_series).names
    if free is None:
        _check_whole_numbers(it)
    if own and it.data.series is None:
        raise ValueError("per_series needs several series, but the data are one; read them with series=.")
    known = [name for name in (*asked, *own) if any(is_within(name, outer) for outer in it.cases.own)]
    if both := [name for name in known if free is not None or name in own]:
        raise ValueError(f"{both[0]} is given in known=, so it cannot also be estimated.")
    return Free.of(model, [name for name in dict.fromkeys((*asked, *own)) if name not in known]), own


def _check_whole_numbers(it: Statement) -> None:
    """Refuse to pass over `K: int = 100` in silence. A count that sets a shape or an index is clearly no unknown."""
    model, like = it.cases.model, it.systems[0].like
    for field in dataclasses.fields(model):
        name = field.name
        if type(getattr(model, name)) is not int or field.metadata.get("static") or name in it.cases.own:
            continue

        def equations(value: Array, name: str = name) -> tuple[Array, Array]:
            system = System(eqx.tree_at(operator.attrgetter(name), model, value), like)
            return system(0.0, system.start), it.data.expected(system, jnp.zeros(()), system.start)

        try:
            is_real = reads_first_input(jax.make_jaxpr(equations)(jnp.ones(())).jaxpr)
        except (TypeError, ValueError, IndexError):  # as JAX refuses a traced number for a shape or an index
            is_real = False
        if is_real:
            raise ValueError(
                f"{type(model).__name__}.{name} is annotated int, so it would not be estimated. Write `{name}: float` "
                "to estimate it, or list the parameters to estimate in free=."
            )


def _noises(it: Statement) -> tuple[tuple[str, tuple[int, ...]], ...]:
    noises = []
    for kind, flags in it.unknown.items():
        places = tuple(map(int, np.flatnonzero(flags)))
        noises += (
            [(kind, places)] if kind == "sigma" and it.spread.shared and places else [(kind, (j,)) for j in places]
        )
    return tuple(noises)


def _first_size(it: Statement, names: tuple[str, ...], kind: str, places: tuple[int, ...]) -> float:
    """A guess at the size of a noise, which gives each kind a part of how much successive values differ."""
    data, at = it.data, places[0]
    if kind == "dispersion":
        return _FIRST_DISPERSION
    column = at if kind == "sigma" else data.observing(names[at])
    columns = np.arange(len(data.columns)) if column is None else [column]
    values = np.asarray(data.values) + 0.5 * np.asarray(data.counts)
    values = np.where(data.logged, np.log(np.where(data.logged, values, 1.0)), values)
    changes = np.concatenate([np.diff(row[~np.isnan(row)]) for j in columns for row in values[..., j]])
    size = 0.5 * np.std(changes) if changes.size and np.std(changes) > 0 else 0.1
    if kind == "sigma":
        return float(size)
    assert it.process is not None
    if it.process.logged[at] and column is None:
        size = min(size, 0.2)
    intervals = np.diff(data.ts, axis=1)
    return float(size / np.sqrt(np.median(intervals[intervals > 0]))) if intervals.any() else float(size)


def _changes_sign(data: Observations, name: str) -> bool:
    if (j := data.observing(name)) is None:
        return False
    column = np.asarray(data.values)[..., j]
    return bool(np.nanmin(column) < -0.25 * np.nanmax(column))


def check_enough_data(it: Statement, unknowns: Unknowns, starts: int) -> None:
    """Refuse too few values for the standard errors, and too many for the memory."""
    data, size, shared = it.data, len(unknowns.slots), bool(it.spread.shared)
    counts, profiled = np.sum(data.seen, axis=(0, 1)), np.asarray(it.spread.profiled)
    size += int(profiled.any() if shared else profiled.sum())
    if counts.sum() < size + (size > unknowns.first_noise) or not np.any(np.ptp(data.ts, axis=1)):
        raise ValueError(
            f"Too few points: {counts.sum()} values at {np.unique(data.ts).size} times cannot fix {size} "
            "unknowns (parameters, initial states and sigmas); add data, or free fewer."
        )
    for name, count, own in zip(data.columns, counts, profiled & (not shared), strict=True):
        if own and count < 3:
            raise ValueError(f"Too few points: column {name!r} has {count}, which cannot fix its sigma; give sigma=.")
    width = max(it.stated.shape[1], len(data.columns))
    jacobian, information = data.ts.size * width * unknowns.places.shape[1], len(unknowns.slots) ** 2
    check_fits(float_bytes(_COPIES * starts * (jacobian + information)), f"{starts:,} starts", "use fewer starts")


@compiled("none")
def _begin(
    cases: Cases,
    guess: Any,
    sizes: Any,
    unknowns: Unknowns,
    limits: Any,
    count: int,
    listed: Any,
    key: PRNGKeyArray | None,
    spreads: Any,
) -> tuple[Cases, Coordinates, Float[Array, "start n"]]:
    model = cases.model
    flat = jnp.where(jnp.isnan(guess), jax.vmap(model._pack)(cases.states), guess)
    parameters = unknowns.free.take(model)[unknowns.slots[: unknowns.parameters]]
    start = jnp.concatenate([parameters, flat[tuple(np.array(unknowns.entries, int).reshape(-1, 2).T)], sizes])
    coordinates = Coordinates.around(start, *limits)
    points = starting_points(coordinates, count, listed, key, spreads)
    return Cases(model, jax.vmap(model._unpack)(flat, cases.states), cases.own), coordinates, points
