"""The result of `jd.evolve`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics._labels import label
from ..numerics._status import OK, Status
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete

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
    search for a resident that was lost; it is None where the attractor itself ended, as in a fold.
    """

    kind: str
    time: float
    morph: int | None
    trait: Any
    new: int | None = None
    other: int | None = None
    cause: Status | None = None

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
    detail: Int[Array, " event"]  # `new`, `other` or `cause`, by the kind


class Evolution(eqx.Module):
    """`traits[time, morph]` at the times `ts`, NaN where a morph is absent and after the run has ended early.

    `reached` is the time at which it ended, and `final` holds the traits then, a row per morph.
    """

    ts: Float[Array, " time"]
    traits: Float[Array, "time morph *trait"]
    final: Float[Array, "morph *trait"]
    reached: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status
    _ending: Int[Array, ""]
    _log: Log

    @property
    def outcome(self) -> Any:
        """How the run ended: "finished", "resident_lost", "stopped" (by `until`) or "failed". Works under `jit`."""
        return label(self._ending, OUTCOMES)

    @property
    def events(self) -> list[Any]:
        """What happened, in order of time; for a batch, a list per run. Outside `jit`."""
        if not is_concrete(self._log):
            raise TypeError("Under jit or vmap the events cannot be listed; use .outcome and .reached.")
        return _listed(jax.device_get(self._log))

    @property
    def survivors(self) -> Float[np.ndarray, "morph *trait"]:
        """The rows of `final` that are alive, as other verbs take them. For one run, outside `jit`."""
        if not is_concrete(self.final) or self.status.code.ndim:
            raise TypeError("Under jit or vmap the survivors cannot be counted out; use .final.")
        final = np.asarray(self.final)
        return final[~np.isnan(final.reshape(len(final), -1)[:, 0])]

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
        if not self.status.ok:
            return f"No evolution. {self.status}"
        lines = [f"Evolution from t = {number(self.ts[0])} to {number(self.reached)}: {self.outcome}"]
        rows = [
            (e.time, e.kind, "" if e.morph is None else e.morph, "" if e.trait is None else e.trait, e._detail())
            for e in self.events
        ]
        if rows:
            lines.append(table(("time", "event", "morph", "trait", "detail"), rows))
        alive = [(i, row) for i, row in enumerate(np.asarray(self.final)) if not np.any(np.isnan(row))]
        return "\n\n".join([*lines, table(("morph", "final trait"), alive)])


def _listed(log: Any) -> list[Any]:
    if log.time.ndim > 1:
        return [_listed(Log(*each)) for each in zip(*log, strict=True)]
    events = []
    for i in np.argsort(log.time, kind="stable")[: np.sum(np.isfinite(log.time))]:
        kind, morph, detail, trait = EVENTS[log.kind[i]], int(log.morph[i]), int(log.detail[i]), log.trait[i]
        event = EvolutionEvent(
            kind,
            float(log.time[i]),
            None if morph < 0 else morph,
            None if np.any(np.isnan(trait)) else trait if trait.ndim else float(trait),
            new=detail if kind in ("branching", "invasion") else None,
            other=detail if kind == "other_absent" else None,
            cause=Status(log.detail[i]) if kind == "resident_lost" and detail != OK else None,
        )
        events.append(event)
    return events
