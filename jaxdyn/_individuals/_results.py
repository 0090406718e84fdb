"""The results of `individuals` and `trait_distribution`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.status import Status
from .._core.text import number, table
from .._jax.tracing import is_concrete
from ..evolution._community import Community


class _OnBins(eqx.Module):
    """What both results have. In a batch, its axes come first in every array."""

    ts: Float[Array, " time"]
    traits: Any
    others: Float[Array, "time other"] | None
    status: Status
    reached: Float[Array, ""]
    steps: Int[Array, ""]

    if TYPE_CHECKING:

        @property
        def densities(self) -> Any: ...

    def _over_bins(self, function: Callable[[Array, Array], Array]) -> Any:
        """`function(traits[bin, *trait], densities[time, bin])` for each guild and run, with the classes summed."""

        def one(traits: Array, densities: Array) -> Array:
            return function(traits, densities.reshape(*densities.shape[:2], -1).sum(axis=2))

        for _ in range(self.status.code.ndim):
            one = jax.vmap(one)  # pyright: ignore[reportAssignmentType]
        return jax.tree.map(one, self.traits, self.densities)

    @property
    def total(self) -> Any:
        """The density of all bins and classes together, [time]."""
        return self._over_bins(lambda _, densities: densities.sum(axis=1))

    @property
    def mean(self) -> Any:
        """The mean trait, [time] or [time, trait]. It is NaN after extinction."""
        return self._over_bins(_mean)

    @property
    def variance(self) -> Any:
        """The variance of each trait, [time] or [time, trait]. It is NaN after extinction."""

        def variance(traits: Array, densities: Array) -> Array:
            return jax.vmap(lambda now: _mean((traits - _mean(traits, now)) ** 2, now))(densities)

        return self._over_bins(variance)

    @property
    def final(self) -> Community:
        """The last state, with a morph for each bin, from which another call can go on."""
        last = (*(slice(None),) * self.status.code.ndim, -1)
        return Community(self.traits, *jax.tree.map(lambda leaf: leaf[last], (self.densities, self.others)))

    def __getitem__(self, index: Any) -> Self:
        if not self.status.code.ndim:
            raise TypeError("Only a batch of runs can be indexed; the states are in .densities and the times in .ts.")
        if isinstance(index, int) and not -len(self.status.code) <= index < len(self.status.code):
            raise IndexError(f"There is no run {index} in a batch of {len(self.status.code)}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _table(self, title: str, amount: str, scale: Any) -> str:
        if not is_concrete(self):
            return f"{type(self).__name__}(traced)"
        if self.status.code.ndim:
            return f"A batch of runs, of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"Failed run. At t = {number(self.reached)}: {self.status}"
        columns, parts = {"time": np.asarray(self.ts)}, (self.total, self.mean, self.variance)
        for name in self.traits if isinstance(self.traits, dict) else [None]:
            total, mean, variance = (np.asarray(part if name is None else part[name]) for part in parts)
            values = {amount: total * np.asarray(scale), "mean trait": mean, "sd": np.sqrt(variance)}
            columns |= {label if name is None else f"{name}: {label}": column for label, column in values.items()}
        if self.others is not None:
            columns["others"] = np.asarray(self.others)
        shown = np.unique(np.linspace(0, len(self.ts) - 1, 11).round().astype(int))
        rows = [[column[i] for column in columns.values()] for i in shown]
        return f"{title}, in {self.steps} steps\n{table(list(columns), rows)}"


def _mean(values: Float[Array, "bin *trait"], densities: Float[Array, "*time bin"]) -> Float[Array, "..."]:
    return densities / densities.sum(axis=-1, keepdims=True) @ values


class Individuals(_OnBins):
    """`counts[time, bin]` at the times `ts`, of individuals with `traits[bin]`; with classes, [time, bin, class].

    `others` is [time, other]. For a model with guilds, `traits`, `counts` and all that follows from them are dicts by
    guild. `total`, `mean` and `variance` sum up each time, and `final` is the last `Community`. `reached` is the time
    at which the run ended, and `steps` counts its attempted steps.
    """

    counts: Any
    size: Float[Array, ""]

    @property
    def densities(self) -> Any:
        """The counts over `size`."""
        return jax.tree.map(lambda n: n / jnp.expand_dims(self.size, range(self.size.ndim, n.ndim)), self.counts)

    @property
    def extinct(self) -> Any:
        """Whether nobody is left at the last time."""
        return jax.tree.map(lambda total: total[..., -1] == 0, self.total)

    def __repr__(self) -> str:
        died = is_concrete(self) and not isinstance(self.counts, dict) and np.all(self.extinct)
        return self._table("Individuals" + (", who died out" if died else ""), "individuals", self.size)


class TraitDistribution(_OnBins):
    """`densities[time, bin]` at the times `ts`, of the types with `traits[bin]`; with classes, [time, bin, class].

    A bin's density is that of all its members, and not per unit of the trait. The other fields are those of
    `Individuals`.
    """

    densities: Any  # pyright: ignore[reportIncompatibleMethodOverride]

    def __repr__(self) -> str:
        return self._table("Trait distribution", "density", 1.0)
