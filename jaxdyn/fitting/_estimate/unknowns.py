"""What a fit estimates, and where each unknown lies in the flat vector."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihood.observations import Observations
from .._optimise.coordinates import Free

_TITLES = {"sigma": "sigma", "dispersion": "dispersion", "process": "process sigma"}


class Unknowns(eqx.Module):
    """The parameters, then the initial `entries`, then the `noises`. A parameter that is `own` comes once per series.

    A slot is an unknown as one series sees it: the "r" or the "initial hare" of that series. No series depends on
    another's unknowns, so one derivative per slot gives them all, and the cost is linear in the number of series.
    """

    free: Free
    own: tuple[str, ...] = eqx.field(static=True)
    series: int = eqx.field(static=True)
    entries: tuple[tuple[int, int], ...] = eqx.field(static=True)  # (series, place in the flat state)
    noises: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # (field of Spread, places in it)

    @property
    def parameters(self) -> int:
        """How many of the unknowns are parameters."""
        return int(self._copies.sum())

    @property
    def first_noise(self) -> int:
        return self.parameters + len(self.entries)

    @property
    def _copies(self) -> Int[np.ndarray, " parameter"]:
        copies = [self.series if name in self.own else 1 for name in self.free.names]
        return np.repeat(np.array(copies, int), np.array([np.prod(shape) for shape in self.free.shapes], int))

    @property
    def slots(self) -> Int[np.ndarray, " n"]:
        """The slot of each unknown."""
        copies, (kept, initial) = self._copies, np.unique([k for _, k in self.entries], return_inverse=True)
        later = np.append(initial, len(kept) + np.arange(len(self.noises))).astype(int)
        return np.append(np.repeat(np.arange(len(copies)), copies), len(copies) + later)

    @property
    def places(self) -> Int[np.ndarray, "series slot"]:
        """The unknown in each slot of each series; where that is held, one past the last."""
        slots, copies = self.slots, self._copies
        places = np.full((self.series, slots.max(initial=-1) + 1), len(slots))
        places[:, : len(copies)] = np.cumsum(copies) - copies + np.arange(self.series)[:, None] * (copies > 1)
        for at, (i, _) in enumerate(self.entries, self.parameters):
            places[i, slots[at]] = at
        places[:, slots[self.first_noise :]] = np.arange(self.first_noise, len(slots))
        return places

    def by_series(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch series parameter"]:
        """The free parameters of each series, flat."""
        return x[..., self.places[:, : len(self._copies)]]

    def labels(self, data: Observations, states: tuple[str, ...]) -> tuple[str, ...]:
        """A name for each unknown, such as "m", "r[A]", "initial hare (A)" or "process sigma hare"."""
        names = np.repeat(self.free.names, [int(np.prod(shape)) for shape in self.free.shapes])
        labels = [
            f"{name}{series}{label[len(name) :]}"
            for name, label in zip(names, self.free.labels, strict=True)
            for series in ([f"[{each}]" for each in data.series or ()] if name in self.own else [""])
        ]
        labels += [initial_label(data, states, *entry) for entry in self.entries]
        for kind, places in self.noises:
            names = [(states if kind == "process" else data.columns)[at] for at in places]
            labels.append(f"{_TITLES[kind]} {', '.join(names)}")
        return tuple(labels)

    def by_name(self, x: Float[Array, "*batch n"], data: Observations, states: tuple[str, ...]) -> dict[str, Any]:
        """A flat vector by name, with each parameter in its own shape."""
        named, each = {}, [x]
        if self.own:
            each = [x[..., places] for places in self.places[:, : len(self._copies)]]
        each = [self.free.split(flat) for flat in each]
        for name in self.free.names:
            labels = [f"{name}[{label}]" for label in data.series or ()] if name in self.own else [name]
            named |= {label: values[name] for label, values in zip(labels, each, strict=False)}
        return named | {name: x[..., at] for at, name in enumerate(self.labels(data, states)) if at >= self.parameters}


def initial_label(data: Observations, states: tuple[str, ...], i: int, k: int) -> str:
    """The name of entry `k` of the initial state of series `i`."""
    return f"initial {states[k]}" + ("" if data.series is None else f" ({data.series[i]})")
