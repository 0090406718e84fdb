"""The check that a table of conditions covers the times at which a fit reads it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.text import number
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen, is_concrete
from ...dynamics._forcing import Forcing
from ...dynamics._model import Model, System
from ...dynamics._periodic import generic_state
from .cases import Cases

_SLACK = 0.01  # of the fitted span: daily values for days 0 to 364 will do for a year
_KNOTS_OF_AN_EVENT = 12


def check_covariates(
    cases: Cases, first: Float[ArrayLike, " series"], last: Float[ArrayLike, " series"], labels: Any
) -> Bool[Array, ""] | bool:
    """Refuse a model that reads a linear table beyond its ends, between these times. If traced, whether it does not.

    Holding the last value would stand in for conditions that nobody measured.
    """
    if not (names := list(_linear_tables(cases.model))):
        return True
    beyond = _reads_beyond(frozen(cases), jnp.asarray(first, float), jnp.asarray(last, float))
    if not is_concrete((beyond, cases)):
        return ~jnp.any(beyond)
    for series, table in np.argwhere(beyond):
        times = _linear_tables(cases[series].model)[names[table]].times
        raise ValueError(
            f"{names[table]} has values from time {number(times[0])} to {number(times[-1])}, but the model reads it "
            f"beyond them{'' if labels is None else f' in series {labels[series]!r}'}, whose times run from "
            f"{number(np.asarray(first)[series])} to {number(np.asarray(last)[series])}. Leave those times out, or "
            "give values for them; to hold the last value, repeat it at the last time."
        )
    return True


def _is_table(node: Any) -> bool:
    return isinstance(node, Forcing)


def _linear_tables(model: Model) -> dict[str, Forcing]:
    """By name. A table in steps holds each value until the next, so it has no end."""
    parts = jax.tree.leaves_with_path(model, is_leaf=_is_table)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): part
        for path, part in parts
        if _is_table(part) and part.kind == "linear" and len(part.times) > 1
    }


@compiled("none")
def _reads_beyond(cases: Cases, first: Array, last: Array) -> Bool[Array, "series table"]:
    """Whether the rates at either time change if a table is NaN beyond its ends. It may be read at `t % period`."""

    def of_series(system: System, first: Array, last: Array) -> Bool[Array, " table"]:
        y, times = generic_state(system.start), jnp.stack([first, jnp.maximum(last - system.model.discrete, first)])
        rates = jax.vmap(system, (0, None))(times, y)

        def is_read_beyond(table: Forcing) -> Bool[Array, ""]:
            ended = _ending(table, _SLACK * (last - first))
            model = jax.tree.map(lambda part: ended if part is table else part, system.model, is_leaf=_is_table)
            others = jax.vmap(dataclasses.replace(system, model=model), (0, None))(times, y)
            return jnp.any(jnp.isfinite(rates) & ~jnp.isclose(others, rates, atol=0)) & ~_is_meant_to_hold(table)

        return jnp.stack([is_read_beyond(table) for table in _linear_tables(system.model).values()])

    return cases.map(of_series, first, last)


def _ending(table: Forcing, slack: Float[Array, ""]) -> Forcing:
    """The table, but NaN from `slack` beyond each end."""
    reach, values = slack * jnp.array([1.0, 2.0]), table.values
    times = jnp.concatenate([table.times[0] - reach[::-1], table.times, table.times[-1] + reach])
    unknown = jnp.full_like(values[:1], jnp.nan)
    return Forcing(times, jnp.concatenate([unknown, values[:1], values, values[-1:], unknown]))


def _is_meant_to_hold(table: Forcing) -> Bool[Array, ""]:
    """Whether it is constant, or an event: a few knots that come back to the first value."""
    is_event = len(table.times) <= _KNOTS_OF_AN_EVENT
    return jnp.all((table.values[-1] if is_event else table.values) == table.values[0])
