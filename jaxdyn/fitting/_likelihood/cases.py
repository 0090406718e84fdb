"""The model as it is in each series: with its own initial state, known values and parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.text import suggest
from ..._jax.tracing import as_floats, is_concrete
from ...data._names import column_named, folded
from ...dynamics._forcing import Forcing
from ...dynamics._model import Model, System

Known = Mapping[str, Any] | None


class Cases(eqx.Module):
    """A model, and along a first axis for the series, the initial `states` and the parameters that are their `own`."""

    model: Model
    states: PyTree
    own: dict[str, Any]

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(system, *args)` for each series."""
        return jax.vmap(lambda own, state, *its: function(self._system(own, state), *its))(self.own, self.states, *args)

    def __getitem__(self, i: int) -> System:
        return self._system(*jax.tree.map(lambda leaf: leaf[i], (self.own, self.states)))

    def _system(self, own: dict[str, Any], state: PyTree) -> System:
        return System(self.model.replace(**own) if own else self.model, state)


def stacked(trees: list[Any]) -> PyTree:
    """Pytrees joined along a new first axis."""
    stack = np.stack if is_concrete(trees) else jnp.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def known_values(model: Model, known: Known, datasets: dict) -> tuple[Model, dict[str, Any], dict]:
    """The model of the first series, the `known` values of all series, and the data less any columns that held them."""
    if not isinstance(model, Model):
        given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
        raise ValueError(f"Only a jd.Model or a jd.EvolutionaryModel has dynamics to fit, not {given}.")
    if not isinstance(known, Mapping | None):
        raise ValueError("known must map parameters to their values by series, as in {'food': {'A': 1, 'B': 2}}.")
    values = {name: _each(model, name, given, datasets) for name, given in (known or {}).items()}
    if not values:
        return model, {}, datasets
    models = [model.replace(**{name: each[i] for name, each in values.items()}) for i in range(len(datasets))]
    used = [given for given in (known or {}).values() if isinstance(given, str)]
    datasets = {
        label: data.drop_vars([column_named(name, map(str, data.variables)) for name in used])
        for label, data in datasets.items()
    }
    return models[0], {name: stacked(each) for name, each in values.items()}, datasets


def _each(model: Model, name: str, given: Any, datasets: dict) -> list[Any]:
    kind = table.kind if isinstance(table := getattr(model, name, None), Forcing) else None
    is_table = kind is not None
    if isinstance(given, str):
        each = [_from_column(name, given, label, data, kind) for label, data in datasets.items()]
    elif isinstance(given, Mapping) or hasattr(given, "to_dict"):
        each = [_of_series(name, dict(given), label) for label in datasets]
    elif isinstance(given, list | tuple) and (is_table or np.ndim(getattr(model, name, 0.0)) == 0):
        if len(each := list(given)) != len(datasets):
            raise ValueError(f"known lists {len(each)} values of {name}, but there are {len(datasets)} series.")
    else:
        each = [given] * len(datasets)
    if is_table or any(isinstance(value, Forcing) for value in each):
        each = _alike(name, each)
    else:
        each = [as_floats(value, f"The known value of {name}") for value in each]
    if len({str(jax.tree.map(jnp.shape, value)) for value in each}) > 1:
        raise ValueError(f"The known values of {name} must have the same shape in every series.")
    return each


def _of_series(name: str, given: dict, label: str | None) -> Any:
    if label is None:
        raise ValueError(f"known gives {name} by series, but the data are one series; read them with series=.")
    for form in (str, _plain):
        for key, value in given.items():
            if form(key) == form(label):
                return value
    raise ValueError(f"known has no {name} for the series {label!r}. {suggest(label, [str(key) for key in given])}")


def _plain(label: Any) -> Any:
    """A label without its style, so that 10 means "10.0", and ("low", 1) means "low, 1"."""
    words = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    try:
        return float(words)
    except ValueError:
        return folded(words.replace(",", " ").replace("/", " "))


def _from_column(name: str, column: str, label: str | None, data: Any, kind: str | None) -> Any:
    """A table of this `kind`, or with None the one value that the column holds."""
    values = data[column_named(column, map(str, data.variables))].values
    where = f"Column {column!r}" + ("" if label is None else f" of series {label!r}")
    try:
        values = np.broadcast_to(np.asarray(values, float), data["time"].shape)
    except ValueError:
        raise ValueError(f"{where} holds text, so it cannot give {name}.") from None
    times, first = np.unique(data["time"].values[~np.isnan(values)], return_index=True)
    values = values[~np.isnan(values)]
    if not values.size:
        raise ValueError(f"{where} has no value for {name}.")
    if np.ptp(values) and kind is None:
        raise ValueError(f"{where} changes with time, so the model's {name} must be a jd.Forcing.")
    return values[0] if kind is None else Forcing(times, values[first], kind)


def _alike(name: str, each: list[Any]) -> list[Forcing]:
    """Tables of one kind and length. A number becomes a constant table, and a short one gains knots."""
    kinds = {value.kind for value in each if isinstance(value, Forcing)} or {"linear"}
    if len(kinds) > 1:
        raise ValueError(f"The known tables of {name} must all be of one kind, 'linear' or 'step'.")
    kind = kinds.pop()
    tables = [value if isinstance(value, Forcing) else Forcing([0.0], [value], kind) for value in each]
    length = max(len(table.times) for table in tables)

    def padded(table: Forcing) -> Forcing:
        xp: Any = np if is_concrete(table) else jnp
        times, values, more = xp.asarray(table.times), xp.asarray(table.values), length - len(table.times)
        if len(times) == 1:
            return Forcing(times[0] + (1 + abs(times[0])) * np.arange(length), xp.repeat(values, length, axis=0), kind)
        # The new knots lie in the last interval, so that the table still ends where its values do.
        fractions = np.arange(1, more + 1) / (more + 1)
        rise = xp.tensordot(fractions * (kind == "linear"), values[-1] - values[-2], axes=0)
        times = xp.concatenate([times[:-1], times[-2] + fractions * (times[-1] - times[-2]), times[-1:]])
        return Forcing(times, xp.concatenate([values[:-1], values[-2] + rise, values[-1:]]), kind)

    return [padded(table) for table in tables]
