"""Initial states: as the user gave them, and as the data suggest them."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..dynamics._model import Model, System
from ..numerics._text import suggest
from ..numerics._tracing import is_concrete
from ._coordinates import split_names
from ._names import find
from ._observations import Observations


def stated_systems(model: Model, initial: Any, datasets: dict) -> tuple[list[System], Bool[np.ndarray, "series n"]]:
    """A system for each series, and which entries of its start the user gave. The rest are 1."""
    if not isinstance(model, Model):
        raise ValueError(
            f"Only a jd.Model or a jd.EvolutionaryModel has dynamics to fit, not a {type(model).__name__}."
        )
    names, count = model.state_names, len(datasets)
    if initial is None and names is None and any(len(data.data_vars) != 1 for data in datasets.values()):
        raise ValueError(f"{type(model).__name__} needs state_names, or initial= to show the shape of its state.")
    several = initial is not None and None not in datasets and _one_each(initial, count, names)
    states = list(initial) if several else [initial] * count  # pyright: ignore[reportArgumentType]
    systems, stated = [], []
    for state in states:
        given: Any = state is not None
        if state is None:
            state = np.ones(len(names or "y"))
        elif isinstance(state, Mapping) and names is not None:
            values = {_state_named(name, names, "initial"): value for name, value in state.items()}
            state, given = [values.get(name, 1.0) for name in names], [name in values for name in names]
        systems.append(System.of(model, state))
        stated.append(np.broadcast_to(given, len(model._names(systems[-1].like))))
    if len({str(jax.tree.map(jnp.shape, system.like)) for system in systems}) > 1:
        raise ValueError("The initial states of all series must have the same shape.")
    return systems, np.array(stated)


def _one_each(initial: Any, count: int, names: tuple[str, ...] | None) -> bool:
    listed = type(initial) in (list, tuple) or (eqx.is_array(initial) and initial.ndim > 0 and names is not None)
    if not listed or len(initial) != count:
        return False
    numbers = all(isinstance(each, int | float) or getattr(each, "shape", None) == () for each in initial)
    return not numbers or (names is not None and len(names) == 1)


def _state_named(name: str, names: tuple[str, ...], option: str) -> str:
    if (found := find(name, names)) is None:
        raise ValueError(f"{option} names {name!r}, which is not a state. {suggest(name, names)}")
    return found


def stacked(systems: list[System]) -> PyTree:
    """The systems' states, with the series as the first axis."""
    stack = np.stack if is_concrete([system.like for system in systems]) else jnp.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *(system.like for system in systems))


def plan_initial(
    systems: list[System], stated: np.ndarray, data: Observations, free_initial: bool | str | Iterable[str]
) -> tuple[Bool[np.ndarray, "series n"], Float[np.ndarray, "series n"], Bool[np.ndarray, "series n"]]:
    """Which entries to estimate, the values to start from (NaN where the user's stand), and which are observed."""
    names = systems[0].model._names(systems[0].like)
    chosen = names if free_initial is True else () if free_initial is False else split_names(free_initial)
    chosen = [_state_named(name, names, "free_initial") for name in chosen]
    free = np.tile([name in chosen for name in names], (len(systems), 1))
    guess, observed = np.full(stated.shape, np.nan), np.zeros(stated.shape, bool)
    values, ts = np.asarray(data.values), np.asarray(data.ts)
    positive = values[values > 0]
    typical = np.exp(np.mean(np.log(positive))) if positive.size else 1.0
    for i, system in enumerate(systems):
        start = system.start
        zero = stated[i] & (np.asarray(start) == 0 if is_concrete(start) else False)
        for k, name in enumerate(names):
            seen, times = np.zeros(0), np.zeros(0)
            if data.observe is None and name in data.sources:
                column = values[i, :, data.sources.index(name)]
                seen, times = column[~np.isnan(column)], ts[i][~np.isnan(column)]
            observed[i, k] = seen.size > 0
            if zero[k] and free_initial is True and not (seen.size and seen[0]):
                free[i, k] = False  # an exact zero is an absent species
            elif not (stated[i, k] or free[i, k]):
                if not (seen.size and times[0] == ts[i, 0]):
                    raise ValueError(f"The initial {name} is neither observed nor estimated; give it in initial=.")
                guess[i, k] = seen[0]
            elif free[i, k] and (zero[k] or not stated[i, k]):
                guess[i, k] = _first(seen, typical) if seen.size else typical
    return free, guess, observed


def _first(seen: np.ndarray, typical: float) -> float:
    """The first value, unless it is at or below 0 only by noise, in a series of what looks like a density."""
    if seen[0] > 0 or seen.min() < -0.25 * seen.max():
        return seen[0]
    return seen[seen > 0].min() / 2 if seen.max() > 0 else 0.01 * typical
