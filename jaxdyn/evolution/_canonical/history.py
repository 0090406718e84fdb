"""The result of `jd.evolve`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK
from ..._core.labels import label
from ..._core.status import Status
from ..._core.text import number, table
from ..._jax.tracing import is_concrete
from .._layout import Layout, SeveralGuilds

OUTCOMES = ("finished", "resident_lost", "stopped", "failed")
EVENTS = (
    "resident_lost",
    "stopped",
    "extinction",
    "merger",
    "other_absent",
    "branching",
    "invadable",
    "invasion",
    "morph_limit",
)


@dataclasses.dataclass(frozen=True)
class EvolutionEvent:
    """Something that happened to `morph`, a column of `traits`, when it had this `trait`.

    `new` is the morph that arose, and `other` the entry of `others` that is absent. `cause` is the status of the
    search for a resident that was lost; it is None where the attractor itself ended, as in a fold. With guilds, `morph`
    and `new` count within the `guild`.
    """

    kind: str
    time: float
    morph: int | None
    trait: Any
    new: int | None = None
    other: int | None = None
    cause: Status | None = None
    guild: str | None = None

    def _detail(self) -> str:
        if self.kind == "resident_lost":
            return "its attractor ends" if self.cause is None else self.cause.name
        if self.other is not None:
            return f"others[{self.other}]"
        return "" if self.new is None else f"new morph {self.new}"


class Log(NamedTuple):
    """Events as arrays. A row with an infinite time is padding, and -1 stands for None."""

    kind: Int[Array, " event"]
    time: Float[Array, " event"]
    morph: Int[Array, " event"]
    trait: Float[Array, "event *trait"]
    detail: Int[Array, " event"]  # `new`, `other` or `cause`, by the kind; or the guild of a mutant


class Evolution(eqx.Module):
    """`traits[time, morph]` at the times `ts`, NaN where a morph is absent and after the run has ended early.

    `reached` is the time at which it ended, and `final` holds the traits then, a row per morph. With guilds, both
    arrays are dicts by guild. For random or chaotic residents, `stderr` is the standard error of `final` that has built
    up since the last branching.
    """

    ts: Float[Array, " time"]
    traits: Float[Array, "time morph *trait"] | Any
    final: Float[Array, "morph *trait"] | Any
    reached: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status
    _ending: Int[Array, ""]
    _log: Log
    _logarithmic: tuple[str | None, ...] = eqx.field(static=True)  # the guilds that are drawn so
    _period: Float[Array, ""]
    _layout: Layout = eqx.field(static=True)
    stderr: Float[Array, "morph *trait"] | Any = None

    @property
    def period(self) -> Float[Array, ""]:
        """That of the cycle that the traits ended on, or 0. It has no derivative."""
        return self._period

    @property
    def cycling(self) -> Bool[Array, ""]:
        """Whether the traits ended on a cycle: their last turn came back to within 0.1% of how far it went."""
        return self.period > 0

    @property
    def outcome(self) -> Any:
        """How the run ended: "finished", "resident_lost", "stopped" (by `until`) or "failed". Works under `jit`."""
        return label(self._ending, OUTCOMES)

    @property
    def events(self) -> list[Any]:
        """What happened, in order of time; for a batch, a list per run. Outside `jit`."""
        if not is_concrete(self._log):
            raise TypeError("Under jit or vmap the events cannot be listed; use .outcome and .reached.")
        return _listed(jax.device_get(self._log), self._layout)

    @property
    def survivors(self) -> Any:
        """The rows of `final` that are alive, as other functions take them. For one run, outside `jit`."""
        if not is_concrete(self.final) or self.status.code.ndim:
            raise TypeError("Under jit or vmap the survivors cannot be counted out; use .final.")
        return jax.tree.map(lambda rows: rows[~np.isnan(rows.reshape(len(rows), -1)[:, 0])], jax.device_get(self.final))

    def __getitem__(self, index: Any) -> "Evolution":
        if not self.status.code.ndim:
            raise TypeError("Only a batch of runs can be indexed; the traits are in .traits and the times in .ts.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Evolution(traced)"
        if self.status.code.ndim:
            counts = zip(*np.unique(self.outcome, return_counts=True), strict=True)
            return f"A batch of runs, of shape {self.status.code.shape}\n{table(('outcome', 'runs'), counts)}"
        if int(self.status.code) != OK:
            return f"No evolution. {self.status}"
        lines = [f"Evolution from t = {number(np.asarray(self.ts)[0])} to {number(self.reached)}: {self.outcome}"]
        lines[0] += f", on a cycle of period {number(self.period, 4)}" if self.cycling else ""
        events = [(e.time, e.kind, e.guild, e.morph, e.trait, e._detail()) for e in self.events]
        lines += [_table(("time", "event", "guild", "morph", "trait", "detail"), events)] if events else []
        finals = []
        for name in self._layout.names:
            final, stderr = jax.device_get(
                [x if name is None or x is None else x[name] for x in (self.final, self.stderr)]
            )
            for i, row in enumerate(final):
                axes = [] if np.any(np.isnan(row)) else [None] if row.size <= 4 else range(row.size)
                at = [(i,) if axis is None else (i, axis) for axis in axes]
                finals += [
                    (name, i, axis, final[j], None if stderr is None else stderr[j])
                    for axis, j in zip(axes, at, strict=True)
                ]
        return "\n\n".join([*lines, _table(("guild", "morph", "axis", "final trait", "stderr"), finals)])


def _table(header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> str:
    """Without the optional columns in which every row has None."""
    kept = [
        i
        for i, name in enumerate(header)
        if name not in ("guild", "axis", "stderr") or any(row[i] is not None for row in rows)
    ]
    return table([header[i] for i in kept], [["" if row[i] is None else row[i] for i in kept] for row in rows])


def _listed(log: Any, layout: Layout) -> list[Any]:
    """The events of a log in order of time; for a batch, a list for each run."""
    if log.time.ndim > 1:
        return [_listed(Log(*each), layout) for each in zip(*log, strict=True)]
    events = []
    for i in np.argsort(log.time, kind="stable")[: np.sum(np.isfinite(log.time))]:
        kind, morph, detail, trait = EVENTS[log.kind[i]], int(log.morph[i]), int(log.detail[i]), log.trait[i]
        new, guild, first = detail if kind in ("branching", "invasion") else None, None, 0
        if isinstance(layout, SeveralGuilds) and not np.any(np.isnan(trait)):
            row = morph if morph >= 0 else new
            guild, first, _, shape, *_ = layout.stretches[detail if row is None else layout.guild_of_rows(row + 1)[row]]
            trait = trait.ravel()[: int(np.prod(shape))].reshape(shape)
        event = EvolutionEvent(
            kind,
            float(log.time[i]),
            None if morph < 0 else morph - first,
            None if np.any(np.isnan(trait)) else trait if trait.ndim else float(trait),
            new=None if new is None else new - first,
            other=detail if kind == "other_absent" else None,
            cause=Status(log.detail[i]) if kind == "resident_lost" and detail != OK else None,
            guild=guild,
        )
        events.append(event)
    return events
