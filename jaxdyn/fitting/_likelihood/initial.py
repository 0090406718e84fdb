"""Initial states: as the user gave them, and as the data suggest them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.text import suggest
from ..._jax.compiling import compiled
from ..._jax.tracing import eval_context, is_concrete
from ..._solve.linear import generic_direction
from ...data._names import find
from ...dynamics._model import Model, System
from .._optimise.coordinates import split_names
from .observations import Names, Observations


def stated_systems(model: Model, initial: Any, datasets: dict) -> tuple[list[System], Bool[np.ndarray, "series n"]]:
    """A system for each series, and which entries of its start the user gave. The rest are 1."""
    names, count = model.state_names, len(datasets)
    if initial is None and names is None and any(len(data.data_vars) != 1 for data in datasets.values()):
        raise ValueError(f"{type(model).__name__} needs state_names, or initial= to show the shape of its state.")
    if (
        isinstance(initial, Mapping)
        and None not in datasets
        and set(map(str, initial)) == set(datasets) != set(names or ())
    ):
        states = [{str(label): state for label, state in initial.items()}[label] for label in datasets]
    elif initial is not None and None not in datasets and _one_each(initial, count, names):
        states = list(initial)
    else:
        states = [initial] * count
    systems, stated = [], []
    for state in states:
        given: Any = state is not None
        if state is None:
            state = np.ones(len(names or "y"))
        elif isinstance(state, Mapping) and names is not None:
            values = {state_named(name, names, "initial"): value for name, value in state.items()}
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


def state_named(name: str, names: tuple[str, ...], option: str) -> str:
    """The state that `name` means."""
    if (found := find(name, names)) is None:
        raise ValueError(f"{option} names {name!r}, which is not a state. {suggest(name, names)}")
    return found


def accumulators(system: System, data: Observations) -> tuple[Bool[np.ndarray, " n"], bool]:
    """The states that only add up what columns of increments count, and whether those columns read no others.

    Nothing depends on where such a state starts. That is seen from derivatives at one arbitrary point.
    """
    size, accrued = len(system.model._names(system.like)), np.array(data.increments)
    if not accrued.any():
        return np.zeros(size, bool), True
    system = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else np.full(leaf.shape, 0.7, leaf.dtype), system)
    with eval_context():
        drifts, reads = jax.device_get(_dependence(system, data.unlabelled()))
    read = reads[accrued].any(axis=0)
    found = read & ~drifts.any(axis=0) & ~reads[~accrued].any(axis=0)
    return found, bool(np.all(found == read))


@compiled("none")
def _dependence(system: System, data: Observations) -> tuple[Array, Array]:
    t, start = jnp.mean(data.ts[0]), system.start
    y = jnp.where(start == 0, 0.1, start) * (0.9 + 0.1 * generic_direction(len(start)))
    drifts = jax.jacfwd(system, 1)(t, y) - system.model.discrete * jnp.eye(len(y))
    return drifts != 0, jax.jacfwd(data.expected, 2)(system, t, y) != 0


def plan_initial(
    systems: list[System],
    stated: np.ndarray,
    data: Observations,
    free_initial: bool | Names,
    accruing: Bool[np.ndarray, " n"],
    exact: Bool[np.ndarray, " column"],
) -> tuple[Bool[np.ndarray, "series n"], Float[np.ndarray, "series n"], Bool[np.ndarray, "series n"]]:
    """Which entries to estimate, the values to start from (NaN where the user's stand), and which are observed."""
    names = systems[0].model._names(systems[0].like)
    chosen = names if free_initial is True else () if free_initial is False else split_names(free_initial)
    chosen = [state_named(name, names, "free_initial") for name in chosen]
    free = np.tile([name in chosen for name in names], (len(systems), 1))
    guess, observed = np.full(stated.shape, np.nan), np.zeros(stated.shape, bool)
    values, ts = np.asarray(data.values), np.asarray(data.ts)
    positive = values[values > 0]
    typical = np.exp(np.mean(np.log(positive))) if positive.size else 1.0
    for i, system in enumerate(systems):
        start = system.start
        zero = stated[i] & (np.asarray(start) == 0 if is_concrete(start) else False)
        for k, name in enumerate(names):
            seen, at_first, j = np.zeros(0), False, data.observing(name)
            if j is not None:
                there = ~np.isnan(values[i, :, j])
                seen, at_first = values[i, there, j], bool(np.any(ts[i, there] == ts[i, 0]))
            observed[i, k] = seen.size > 0
            never_seen = at_first and not seen.any() and not stated[i, k] and free_initial is True
            if accruing[k] or never_seen:
                free[i, k], guess[i, k] = False, np.nan if stated[i, k] else 0.0
            elif at_first and exact[j]:
                free[i, k], guess[i, k] = False, seen[0]
            elif zero[k] and free_initial is True and not (seen.size and seen[0]):
                free[i, k] = False  # an exact zero is an absent species
            elif not (stated[i, k] or free[i, k]):
                if not at_first:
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
