"""A fixed number of steps of an optax optimiser, in reverse mode, for searches with many unknowns."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.options import whole_number
from ..._core.progress import progress_bar
from ..._jax.compiling import compiled, recognising_once
from ..._jax.tracing import frozen, is_plain, select

Objective = Callable[[Float[Array, " n"], Any], Float[Array, ""]]
Box = tuple[Float[ArrayLike, " n"], Float[ArrayLike, " n"]]

_DEFAULT_STEPS = 1000
_MOST_STEPS = 10**7
_LONGEST_CHUNK = 1024
_SECONDS_PER_CHUNK = 0.25


class _State(NamedTuple):
    trial: Float[Array, " n"]
    memory: Any  # the optimiser's own state
    last: Float[Array, " n"]  # the last point at which the objective and its gradient were finite
    share: Float[Array, ""]  # how much of the optimiser's step is taken: less for a while after one that failed
    best: Float[Array, " n"]
    lowest: Float[Array, ""]


def checked_steps(optimiser: Any, steps: Any) -> int:
    """The number of steps, after checking `optimiser=` and `steps=` as a user gave them. 0 without an optimiser."""
    if optimiser is None:
        if steps is not None:
            raise ValueError("steps counts the steps of an optimiser; give optimiser=optax.adam(1e-2), or max_steps=.")
        return 0
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        given = "a function; call it" if callable(optimiser) else repr(optimiser)
        raise ValueError(f"optimiser must be an optax optimiser, such as optax.adam(1e-2), not {given}.")
    return whole_number(_DEFAULT_STEPS if steps is None else steps, "steps", 1, _MOST_STEPS)


@recognising_once()
def descend(
    objective: Objective, args: Any, z0: Float[ArrayLike, " n"], optimiser: Any, steps: int, box: Box, progress: bool
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, " steps+1"]]:
    """The lowest point that `steps` steps from `z0` visit within `box`, its value, and the value at every point.

    A step to where the objective or its gradient is not finite is halved, and shows as NaN in the history. If that is
    so at the start, the value is NaN. `objective` must not close over traced values, and no result has a derivative.
    """
    if not is_plain((args, z0, box, optimiser)):
        args, z0, box = frozen((args, z0, box))
        state = _begin(optimiser, z0, box)
        state, history = jax.lax.scan(lambda s, _: _step(objective, args, optimiser, box, s), state, length=steps + 1)
        return state.best, state.lowest, history
    args, z0, box = frozen((args, z0, box))
    state, history = _begin(optimiser, z0, box), np.full(steps + 1, np.nan)
    state, values = _chunk(objective, args, optimiser, box, state, np.int32(1))
    history[0], done, count = np.asarray(values)[0], 0, 1
    with progress_bar("Optimiser steps", steps, show=progress) as advance:
        while done < steps and np.isfinite(history[0]):
            began, count = time.monotonic(), min(count, steps - done)
            state, values = _chunk(objective, args, optimiser, box, state, np.int32(count))
            history[done + 1 : done + 1 + count] = np.asarray(values)[:count]
            advance(count)
            done += count
            if time.monotonic() - began < _SECONDS_PER_CHUNK:  # the length of a chunk does not change the result
                count = min(2 * count, _LONGEST_CHUNK)
    return state.best, state.lowest, jax.device_put(history.astype(values.dtype))


def descent_warnings(history: Float[ArrayLike, " steps+1"]) -> list[str]:
    """What the last tenth of a descent's history shows to be amiss."""
    values = np.asarray(history)
    lowest, last = np.fmin.accumulate(values), max(len(values) // 10, 1)
    if np.mean(np.isnan(values[-last:])) > 0.1:
        return ["The last steps kept running into values at which the model fails or gives NaN; set bounds."]
    if lowest[-1] == values[0] and np.nanmax(values) > values[0]:
        return ["No step improved on the start; unless that was an optimum, lower the learning rate."]
    gain = lowest[-last - 1] - lowest[-1]
    if gain > 0.01 * abs(lowest[-1]) and gain > 1e-3 * (lowest[len(values) // 10] - lowest[-1]):
        return ["The objective was still falling when the steps ran out; raise steps."]
    return []


@compiled("none")
def _begin(optimiser: Any, z0: Float[ArrayLike, " n"], box: Box) -> _State:
    z = jnp.clip(jnp.asarray(z0, float), *box)
    return _strongly_typed(_State(z, optimiser.init(z), z, jnp.ones(()), z, jnp.asarray(jnp.nan)))


def _strongly_typed(state: _State) -> _State:
    """A weak type that a step made strong would compile the next chunk again."""
    return jax.tree.map(
        lambda leaf: leaf.astype(leaf.dtype) if leaf.weak_type else leaf, jax.tree.map(jnp.array, state)
    )


@compiled()
def _chunk(
    objective: Objective, args: Any, optimiser: Any, box: Box, state: _State, count: Any
) -> tuple[_State, Array]:
    def advance(i: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, value = _step(objective, args, optimiser, box, carry[0])
        return state, carry[1].at[i].set(value)

    return jax.lax.fori_loop(0, count, advance, (state, jnp.zeros(_LONGEST_CHUNK)))


def _step(objective: Objective, args: Any, optimiser: Any, box: Box, state: _State) -> tuple[_State, Float[Array, ""]]:
    import optax

    def boxed(z: Float[Array, " n"]) -> Float[Array, ""]:
        return objective(jnp.where(z < box[0], box[0], jnp.where(z > box[1], box[1], z)), args)

    z = state.trial
    value, gradient = jax.value_and_grad(boxed)(z)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    held = ((z <= box[0]) & (gradient > 0)) | ((z >= box[1]) & (gradient < 0))
    gradient = jnp.where(finite & ~held, gradient, 0.0)
    update: Any = optax.with_extra_args_support(optimiser).update
    change, memory = update(gradient, state.memory, z, value=value, grad=gradient, value_fn=boxed)
    # An optimiser whose own arithmetic has failed, as by overflow, begins afresh.
    change, memory = select(jnp.all(jnp.isfinite(change)), (change, memory), (0.0, optimiser.init(z)))
    share = jnp.where(finite, jnp.minimum(1.2 * state.share, 1.0), state.share / 2)
    trial, memory, last = select(
        finite, (jnp.clip(z + share * change, *box), memory, z), ((z + state.last) / 2, state.memory, state.last)
    )
    best, lowest = select(finite & ~(value >= state.lowest), (z, value), (state.best, state.lowest))
    return _strongly_typed(_State(trial, memory, last, share, best, lowest)), jnp.where(finite, value, jnp.nan)
