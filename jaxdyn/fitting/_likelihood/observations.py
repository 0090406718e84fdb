"""Data, matched to a model's states and laid out as arrays."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.options import check_times_fit
from ..._core.pickling import HoldsFunctions
from ..._core.text import suggest
from ..._jax.compiling.rewriting import with_flat_powers
from ..._warning import JaxdynWarning
from ...data._dataset import sampled_name
from ...data._names import column_named, find
from ...dynamics._model import System
from .._optimise.coordinates import split_names

_COUNTS = ("poisson", "negative_binomial")
NOISES = ("lognormal", "normal", *_COUNTS)
_MOST_VALUES = 200_000

Columns = Mapping[str, str] | Sequence[str] | None
Observe = Callable[[Any, Float[Array, ""], PyTree], Mapping[str, Any]]
Noise = str | Mapping[str, str]
Names = str | Iterable[str]


class Observations(HoldsFunctions, eqx.Module):
    """Series of equal length: a shorter one repeats its last time, with gaps. A gap is NaN.

    Column `j` is named `columns[j]` in the data, and observes `sources[j]`: a state, or an entry of what `observe`
    returns. `dispersed` counts are negative binomial, and a column of `increments` observes its source's change.
    That is since the last time; or if some column has fewer rows than others, since the time in `began`.
    """

    ts: Float[Array, "series time"]
    values: Float[Array, "series time column"]
    lognormal: Bool[Array, " column"]
    counts: Bool[Array, " column"]
    dispersed: tuple[bool, ...] = eqx.field(static=True)
    increments: tuple[bool, ...] = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    sources: tuple[str, ...] = eqx.field(static=True)
    series: tuple[str, ...] | None = eqx.field(static=True)
    time_label: str = eqx.field(static=True)
    observe: Observe | None = eqx.field(static=True)
    began: Float[Array, "series time column"] | None = None

    @property
    def seen(self) -> Bool[Array, "series time column"]:
        """Where there is a value."""
        return self.values == self.values

    @property
    def logged(self) -> Bool[Array, " column"]:
        """The columns whose noise acts on the scale of logarithms."""
        return self.lognormal | self.counts

    @property
    def by_source(self) -> dict[str, str]:
        """The name of the column that observes each source."""
        return dict(zip(self.sources, self.columns, strict=True))

    def place_of(self, series: str | int) -> int:
        """The place of the series with this name."""
        if self.series is None or str(series) not in self.series:
            raise ValueError(f"There is no series {series!r}. {suggest(str(series), self.series or ())}")
        return self.series.index(str(series))

    def observing(self, name: str) -> int | None:
        """The column that shows the state of this name as it is, if there is one."""
        j = self.sources.index(name) if self.observe is None and name in self.sources else None
        return None if j is None or self.increments[j] else j

    def unlabelled(self) -> "Observations":
        """Without the names that are only shown, so that other names need no compiling."""
        series = self.series and ("",) * len(self.series)
        return dataclasses.replace(self, columns=self.sources, series=series, time_label="")

    def expected(self, system: System, t: Float[Array, ""], y: Float[Array, " n"]) -> Float[Array, " column"]:
        """What the columns would show at a flat state, without noise."""
        if self.observe is None:
            names = system.model._names(system.like)
            return jnp.stack([y[names.index(source)] for source in self.sources])
        observe = self.observe

        def columns(t: Array, y: Array) -> Array:
            shown = observe(system.model, t, system.state(y))
            return jnp.stack([jnp.asarray(shown[source], float).reshape(()) for source in self.sources])

        return with_flat_powers(columns, t, y)


def observations(
    system: System,
    datasets: dict[str | None, Any],
    noise: Noise,
    columns: Columns,
    observe: Observe | None,
    increments: Names,
) -> Observations:
    """Match the columns to the model, and check the values against their noise."""
    sources = _sources(system, observe)
    matches = [_match(sources, data, columns) for data in datasets.values()]
    used = {
        source: next(m[source] for m in matches if source in m)
        for source in sources
        if any(source in m for m in matches)
    }
    length = max(data["time"].size for data in datasets.values())
    if len(datasets) * length * len(used) > _MOST_VALUES:
        raise ValueError(f"The data have more than {_MOST_VALUES} values; fit a part, or thin them.")
    ts, values = np.zeros((len(datasets), length)), np.full((len(datasets), length, len(used)), np.nan)
    accrued = per_column(dict.fromkeys(split_names(increments), True), used, "increments", False)
    has_row = np.ones(values.shape, bool)
    for i, ((label, data), match) in enumerate(zip(datasets.items(), matches, strict=True)):
        times = _times(data, label, system.model.discrete)
        order = np.argsort(times, kind="stable")
        ts[i] = np.pad(times[order], (0, length - len(times)), mode="edge")
        for j, source in enumerate(used):
            if source in match:
                values[i, : len(times), j] = np.broadcast_to(data[match[source]].values, times.shape)[order]
        for j, source in enumerate(used):
            if accrued[j] and source in match:
                has_row[i, : len(times), j] = _own_rows(data, match[source], values[i, : len(times)], j, order)
    kinds = np.array(per_column(noise, used, "noise", None))
    check_times_fit(ts, "The data's times")
    values[(ts == ts[:, :1])[..., None] & np.array(accrued)] = np.nan  # nothing says when the first interval began
    began: Any = None if has_row.all() else _beginnings(ts, has_row)
    if began is not None:
        values[np.isnan(began) & np.array(accrued)] = np.nan
    for j, (name, kind) in enumerate(zip(used.values(), kinds, strict=True)):
        _check_values(name, kind, values[..., j], ts, list(datasets))
    time = next(iter(datasets.values()))["time"]
    units = "days" if time.dtype.kind == "m" else time.attrs.get("units")
    arrays: list[Any] = [ts, values, kinds == "lognormal", np.isin(kinds, _COUNTS)]
    return Observations(
        arrays[0],
        arrays[1],
        arrays[2],
        arrays[3],
        tuple(bool(kind == "negative_binomial") for kind in kinds),
        tuple(accrued),
        tuple(used.values()),
        tuple(used),
        None if None in datasets else tuple(map(str, datasets)),
        str(time.attrs.get("long_name", "time")) + (f" ({units})" if units else ""),
        observe,
        began,
    )


def _own_rows(data: Any, name: str, values: np.ndarray, j: int, order: np.ndarray) -> Bool[np.ndarray, " time"]:
    """The rows that end an interval of column `j` of increments. In a long table they may be fewer than the series'."""
    if sampled_name(name) in data.coords:
        return data[sampled_name(name)].values[order]
    seen = ~np.isnan(values)
    later = np.flatnonzero(seen[1:, j]) + 1
    if len(later) >= 3 and np.all(~seen[later - 1, j] & (seen[later - 1].any(axis=1) | (later == 1))):
        raise ValueError(
            f"Every value of {name!r} follows a gap in a row of other values, so it may count from that row or from "
            "its own last value; give a long table, with a row for each end of its intervals and for no other time."
        )
    return np.ones(len(order), bool)


def _beginnings(ts: np.ndarray, has_row: Bool[np.ndarray, "series time column"]) -> np.ndarray:
    """For each of a column's own rows, the last earlier time at which it has one; otherwise NaN."""
    began = np.full(has_row.shape, np.nan)
    for i, j in np.ndindex(len(ts), has_row.shape[2]):
        own = ts[i, has_row[i, :, j]]
        began[i, has_row[i, :, j], j] = np.append(np.nan, own)[np.searchsorted(own, own)]
    return began


def per_column(option: Any, used: Mapping[str, str], what: str, default: Any) -> list[Any]:
    """An option given once for all columns, or by the name of a column or of what it observes."""
    if not isinstance(option, Mapping):
        return [option] * len(used)
    chosen = {}
    for name, value in option.items():
        source = find(name, used) or {column: s for s, column in used.items()}.get(find(name, used.values()) or "")
        if source is None:
            raise ValueError(f"{what} names {name!r}, which is not fitted. {suggest(name, used.values())}")
        chosen[source] = value
    if default is None and (left := [column for source, column in used.items() if source not in chosen]):
        raise ValueError(f"{what} must also name {', '.join(map(repr, left))}.")
    return [chosen.get(source, default) for source in used]


def _sources(system: System, observe: Observe | None) -> tuple[str, ...]:
    if observe is None:
        return system.model._names(system.like)
    if not callable(observe):
        raise ValueError("observe must be a function of (model, t, y); to rename columns, use columns=.")
    shown = eqx.filter_eval_shape(lambda s: observe(s.model, jnp.zeros(()), s.like), system)
    if not isinstance(shown, Mapping) or any(np.prod(getattr(v, "shape", ())) != 1 for v in shown.values()):
        raise ValueError("observe(model, t, y) must return a dict from column names to single numbers.")
    return tuple(shown)


def _match(sources: Sequence[str], data: Any, columns: Columns) -> dict[str, str]:
    """The column for each source that has one."""
    names = [str(name) for name, values in data.data_vars.items() if values.dtype.kind in "iuf"]
    texts = [str(name) for name, values in data.variables.items() if values.dtype.kind in "OUST"]
    match = {}
    if isinstance(columns, Mapping):
        for source, name in columns.items():
            if find(source, sources) is None and find(name, sources) is not None:
                source, name = name, source
            if (known := find(source, sources)) is None:
                raise ValueError(f"columns names {source!r}, which the model lacks. {suggest(source, sources)}")
            match[known] = column_named(name, names)
    elif columns is not None:
        names = [column_named(name, names) for name in ([columns] if isinstance(columns, str) else columns)]
    for exactly in (True, False):  # so that "N" and "n" each find their own
        for source in sources:
            left = [name for name in names if name not in match.values()]
            if source not in match and (name := (source in left and source) if exactly else find(source, left)):
                match[source] = name
    if len(sources) == len(names) == 1 and sources[0] in ("y", "y[0]"):  # a state with no name
        return {sources[0]: names[0]}
    unseen, spare = [s for s in sources if s not in match], [name for name in names if name not in match.values()]
    for source in unseen:
        if columns is None and (text := find(source, texts)):
            raise ValueError(f"Column {text!r} holds text, not numbers; correct it, or choose others with columns=.")
    # Beside a state with no column, a spare column may be a misspelling, which must not pass for a hidden state.
    if spare and (not match or (unseen and columns is None) or not isinstance(columns, Mapping | None)):
        raise ValueError(
            f"{_listed(spare)} nothing in the model. {suggest(spare[0], unseen or sources)} Use "
            f"columns={{{(unseen or sources)[0]!r}: {spare[0]!r}}} to match one, or columns=[...] to list those to fit."
        )
    if not match:
        raise ValueError("The data have no column of numbers.")
    if spare and (columns is None or unseen):
        warnings.warn(
            f"{_listed(spare)} nothing in the model and will be left out; see columns=.", JaxdynWarning, stacklevel=5
        )
    return match


def _listed(names: Sequence[str]) -> str:
    return f"Column {names[0]!r} matches" if len(names) == 1 else f"Columns {', '.join(map(repr, names))} match"


def _times(data: Any, label: str | None, discrete: bool) -> Float[np.ndarray, " time"]:
    times, which = data["time"].values, "the data" if label is None else f"series {label!r}"
    if times.size == 0:
        raise ValueError(f"Too few points: there are none in {which}.")
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "D")
    if times.dtype.kind not in "iuf" or not np.all(np.isfinite(times)):
        raise ValueError(f"Every time in {which} must be a finite number or a date.")
    if discrete and np.any(times % 1):
        raise ValueError(
            f"The model has discrete time, so times must be whole numbers, not {times[times % 1 != 0][0]:g}."
        )
    return times.astype(float)


def _check_values(name: str, noise: str, values: np.ndarray, ts: np.ndarray, labels: list[str | None]) -> None:
    if noise not in NOISES:
        raise ValueError(f"There is no noise {str(noise)!r}. {suggest(str(noise), NOISES)}")
    if np.all(np.isnan(values)):
        raise ValueError(f"Column {name!r} has no values; leave it out with columns=[...].")
    rules = [(np.isinf(values), "an infinite value", "make it NaN")]
    if noise == "lognormal":
        cure = "lognormal noise needs positive values: use noise='normal' or 'poisson', or make it a gap"
        rules += [(values == 0, "a zero", cure), (values < 0, "a negative value", cure)]
    elif noise in _COUNTS:
        kind = "Poisson" if noise == "poisson" else "negative binomial"
        cure = f"{kind} noise needs whole numbers from 0 up: give raw counts, or use noise='lognormal' or 'normal'"
        whole = np.where(np.isfinite(values), values, 0.0)
        rules += [((whole < 0) | (whole % 1 != 0), "a value that is not a count", cure)]
    for broken, what, cure in rules:
        if broken.any():
            i, k = np.argwhere(broken)[0]
            where = f"time {ts[i, k]:.10g}" + ("" if labels[i] is None else f" of series {labels[i]!r}")
            more = f" and {broken.sum() - 1} more" if broken.sum() > 1 else ""
            raise ValueError(f"Column {name!r} has {what} at {where}{more}; {cure}.")
