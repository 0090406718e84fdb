"""Integration over one period, for a map, a forced system or an autonomous one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._integrate.flow import EIGHTH_ORDER, FlowController, flow
from ..._integrate.rosenbrock import Dense, Rodas5P
from ..._integrate.thresholds import find_thresholds
from ..._jax.equations import Field
from ..._jax.tracing import as_floats, frozen, largest, tolerance
from ..._solve.linear import generic_direction
from .._model import Model, System

_MAX_STEPS = 20_000


def precision() -> float:
    """The error allowed per step on a cycle."""
    return max(1e-11, 20 * float(jnp.finfo(jnp.result_type(float)).eps))


def trace_amount() -> float:
    """The density that stands for an absent species where a logarithm is needed."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.65


def is_autonomous_flow(model: Model) -> bool:
    """Whether a cycle's period is an unknown real number, rather than a multiple of a given one."""
    return not model.discrete and model.period is None


def base_period(model: Model) -> Float[Array, ""]:
    """The period of the forcing, or one generation."""
    return as_floats(1.0 if model.period is None else model.period, "period")


def around(
    system: System,
    update: Field,
    z: Float[Array, " n"],
    duration: Float[ArrayLike, ""],
    allowed_error: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    solver: Any = EIGHTH_ORDER,
    generation: Float[ArrayLike, ""] = 0.0,
    probe: bool = False,
    pulse: Any = None,
) -> Float[Array, " n"]:
    """The state after `duration`, or NaN. `update` is a rate or a map, from the time `generation` on.

    With `probe`, the steps also resolve a small perturbation, which may change much faster than the state does.
    `pulse` is as in `System.timetable`.
    """
    model, zero, duration = system.model, jnp.zeros(()), jnp.asarray(duration, float)

    def across(field: Field, z: Array, start: Array, span: Array, max_step: ArrayLike) -> Array:
        field, first, allowed = _with_probe(field, z, allowed_error) if probe else (field, z, allowed_error)
        controller = FlowController(allowed, jnp.minimum(max_step / 4, 1.0), max_step, _MAX_STEPS)
        last, end = flow(lambda s, z: span * field(start + span * s, z), first, solver, controller)
        return last[: len(z)] * jnp.where(end.arrived, 1.0, jnp.nan)

    if is_autonomous_flow(model):
        return across(update, z, zero, duration, 0.25)
    timetable, period = system.timetable(update, z, zero, pulse), base_period(model)
    if model.discrete:

        def advance(count: Array, z: Array) -> Array:
            t = (zero + count + generation) % frozen(period)
            return timetable.after_pulses(t, t + 1, update(t, z))[0]

        return jax.lax.fori_loop(jnp.int32(0), jnp.round(frozen(duration)).astype(jnp.int32), advance, z)

    def piece(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """From one stop to the next. The model sees only times within its first period."""
        z, start, left = carry
        stop = timetable.next_stop(start, jnp.where(left < period, left, period), period)
        z = across(
            timetable.between(update, start, stop), z, start, stop - start, frozen(period / (24 * (stop - start)))
        )
        wraps = stop >= period - timetable.margin(period)
        return timetable.after_pulses(start, stop, z)[0], jnp.where(wraps, 0.0, stop), left - wraps * period

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[2] - carry[1] > timetable.margin(duration)) & ~jnp.any(jnp.isnan(carry[0]))

    start = (
        zero
        + generation
        - period * jnp.floor(frozen(generation + timetable.margin(zero + generation)) / frozen(period))
    )
    return jax.lax.while_loop(unfinished, piece, (z, start, start + duration))[0]


def _with_probe(field: Field, z: Array, allowed_error: Callable[[Array], Array]) -> tuple[Field, Array, Callable]:
    """The field, the start and the allowed error of a state that is followed by a perturbation of it."""
    n = len(z)

    def both(t: Array, pair: Array) -> Array:
        return jnp.concatenate(jax.jvp(lambda z: field(t, z), (pair[:n],), (pair[n:],)))

    def allowed(size: Array) -> Array:
        return jnp.concatenate([allowed_error(size[:n]), 100 * allowed_error(size[:n] + size[n:])])

    size = allowed_error(jnp.abs(z)) / precision() + trace_amount() ** 0.85  # an absent entry has room to decline
    return both, jnp.concatenate([z, frozen(size) * generic_direction(n)]), allowed


class PeriodMap(eqx.Module):
    """A system, with the way to measure its entries.

    A `positive` entry is measured relative to its own size, so that a trough of 1e-30 is as accurate as a peak. Any
    other is measured against `scale`. With `logs`, all entries are positive and their logarithms are integrated.
    """

    system: System
    positive: Bool[Array, " n"]
    scale: Float[Array, " n"]
    logs: bool = eqx.field(static=True)
    stiff: bool = eqx.field(static=True, default=False)

    @classmethod
    def seeing(
        cls, system: System, ys: Float[Array, "time n"], *, logs: bool = False, stiff: bool = False
    ) -> "PeriodMap":
        """With the signs and the sizes of these states. NaN is passed over."""
        size = jnp.max(jnp.where(jnp.isfinite(ys), jnp.abs(ys), 0.0), axis=0)
        scale = jnp.where(size == 0, tolerance(1e-6) * largest(size) + trace_amount() ** 0.25, size)
        return cls(system, ~jnp.any(ys <= 0, axis=0), scale, logs, stiff)

    @classmethod
    def of_densities(cls, system: System) -> "PeriodMap":
        """For a state of densities, where zero means absent but free to invade."""
        size = system.start.shape
        return cls(system, jnp.ones(size, bool), jnp.ones(size), True)

    @property
    def solver(self) -> Any:
        """The diffrax solver."""
        return Rodas5P(Dense(), check=False) if self.stiff else EIGHTH_ORDER

    @property
    def has_thresholds(self) -> bool:
        """Whether the rates may jump with the state."""
        return find_thresholds(self.system, jnp.zeros(()), self.system.start) is not None

    def lifted(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """`y`, with a trace of each absent species if logarithms are used."""
        return jnp.where(y > trace_amount(), y, trace_amount()) if self.logs else y

    def encode(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The coordinates that are integrated."""
        return jnp.log(self.lifted(y)) if self.logs else y

    def decode(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The state, from those coordinates."""
        return jnp.exp(jnp.maximum(z, 1.35 * jnp.log(trace_amount()))) if self.logs else z

    def update(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate of change of the coordinates, or their next value."""
        y = self.decode(z)
        if not self.logs:
            return self.system(t, y)
        if self.system.model.discrete:
            return jnp.log(jnp.maximum(self.system(t, y), trace_amount() ** 1.35))
        return _per_capita(self.system(t, y), y)

    def pulse(self, name: str, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The coordinates just after a pulse."""
        y = self.system.apply(name, t, self.decode(z))
        return jnp.log(jnp.maximum(y, trace_amount() ** 1.35)) if self.logs else y

    def _around(self, z: Array, duration: ArrayLike, allowed_error: Any, **options: Any) -> Float[Array, " n"]:
        return around(self.system, self.update, z, duration, allowed_error, self.solver, pulse=self.pulse, **options)

    def allowed_error(self, size: Float[Array, " n"]) -> Float[Array, " n"]:
        """The error allowed per step in each coordinate."""
        if self.logs:
            return precision() * (1 + 0.01 * size)
        return precision() * (size + jnp.where(self.positive, trace_amount(), 1e-2 * frozen(self.scale)))

    def after(self, y: Float[Array, " n"], duration: ArrayLike, generation: ArrayLike = 0.0) -> Float[Array, " n"]:
        """The state that `y` has become after `duration`."""
        return self.decode(self._around(self.encode(y), duration, self.allowed_error, generation=generation))

    def monodromy(self, y: Float[Array, " n"], period: Array, absent: Bool[Array, " n"]) -> Float[Array, "n n"]:
        """The Jacobian of the period map, with each entry in its own unit. It is NaN if the steps run out."""
        unit, allowed = frozen(self.unit(y)), dataclasses.replace(self, positive=self.positive | absent).allowed_error

        def end(change: Array) -> Array:
            start = self.encode(y + unit * change)
            return self.decode(self._around(start, period, allowed, probe=True))

        return jax.jacfwd(end)(jnp.zeros_like(y)) / unit[:, None]

    def sample(self, y: Float[Array, " n"], ts: Float[Array, " time"]) -> Float[Array, "time n"]:
        """The states at `ts`, which increase, from `y` at time 0."""
        if self.system.model.period is not None and not self.system.model.discrete:
            return jax.vmap(lambda t: self.after(y, t))(ts)  # a run that ended on a switch would lose its derivative

        def onward(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self.after(y, *span)
            return y, y

        starts = jnp.append(0.0, ts[:-1])
        return jax.lax.scan(onward, y, (ts - starts, frozen(starts)))[1]

    def is_rare(self, y: Float[Array, " n"]) -> Bool[Array, " n"]:
        """The densities that are too low to affect the others."""
        return self.positive & (y < tolerance(1e-9) * self.scale)

    def unit(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a change in each entry is measured against."""
        return jnp.where(self.positive, self.lifted(y), self.scale)

    def gap(self, y: Float[Array, " n"], duration: Float[ArrayLike, ""]) -> Float[Array, " n"]:
        """How far `y` is from coming back to itself: a log ratio for positive entries, else a scaled difference."""
        if self.logs:
            z = self.encode(y)
            return self._around(z, duration, self.allowed_error) - z
        end = self.after(y, duration)
        usable = self.positive & (end > 0)
        ratio = jnp.log(jnp.where(usable, end, 1.0)) - jnp.log(jnp.where(usable, y, 1.0))
        return jnp.where(usable, ratio, (end - y) / self.unit(y))

    def phase(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        """The rate of change of a fixed weighted sum of the entries. A cycle starts where that sum peaks.

        The weights are unequal, so that the sum still varies when two patches oscillate in antiphase.
        """
        return jnp.sum((1 + 0.618 * jnp.arange(len(y)) % 1) * self.system(0.0, y))

    def speed(self, y: Float[Array, " n"], period: Float[Array, ""]) -> Float[Array, " n"]:
        """How far each entry would move in one period at its present rate, in its own unit."""
        return jnp.abs(self.system.drift(y) / self.unit(y)) * period


@jax.custom_jvp
def _per_capita(rate: Float[Array, " n"], y: Float[Array, " n"]) -> Float[Array, " n"]:
    """rate / y, with a derivative that does not square y, which would underflow."""
    return rate / y


@_per_capita.defjvp
def _per_capita_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    out = _per_capita(*primals)
    return out, _per_capita(tangents[0] - out * tangents[1], primals[1])
