"""The conditions of a random environment, draw by draw."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.tracing import as_floats, is_concrete
from .._core.users_code import users_code
from ._guild import title


def draw_interval(model: Any) -> Float[Array, ""]:
    """How long a draw holds."""
    if not (model.discrete or hasattr(model, "draw_every")):
        raise ValueError(f"{title(model)} has continuous time, so it must set draw_every: how long one draw holds.")
    every = as_floats(getattr(model, "draw_every", 1.0), "draw_every")
    if every.ndim or (is_concrete(every) and not (0 < float(every) < np.inf and not model.discrete * float(every) % 1)):
        raise ValueError(f"draw_every must be a positive {'whole ' * model.discrete}number.")
    return every


def _memory(model: Any) -> inspect.Parameter | None:
    """The argument in which `draw` takes the last draw."""
    return next(iter(list(inspect.signature(model.draw).parameters.values())[1:]), None)


def first_draw(model: Any, key: PRNGKeyArray) -> Any:
    """Conditions to begin with. Autocorrelated ones follow the default of `last`, or else 1."""
    with users_code(title(model, "draw")):
        if (last := _memory(model)) is None:
            return model.draw(key)
        try:
            return model.draw(key, model.draw(key, jnp.array(1) if last.default is last.empty else last.default))
        except (TypeError, IndexError, ValueError) as error:
            if last.default is not last.empty:
                raise
            raise ValueError(
                f"{title(model, 'draw')} failed with {last.name}=1; give {last.name} a default, to begin from: {error}"
            ) from error


def next_draws(model: Any, key: PRNGKeyArray, numbers: Int[Array, " draw"], last: Any) -> Any:
    """The draws with these numbers, stacked, which follow `last`. Each has its own key, whoever asks for it."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    if _memory(model) is None:
        return jax.vmap(model.draw)(keys)
    return jax.lax.scan(lambda last, key: (model.draw(key, last),) * 2, last, keys)[1]
