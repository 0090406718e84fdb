"""Once round a cycle, for a map, a forced system or an autonomous one."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics._flow import Field, flow
from ..numerics._tracing import as_floats, frozen, tolerance
from ._model import Model, System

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
    model: Model,
    update: Field,
    z: Float[Array, " n"],
    duration: Float[ArrayLike, ""],
    allowed_error: Callable[[Float[Array, " n"]], Float[Array, " n"]],
) -> Float[Array, " n"]:
    """The state after `duration`, from time 0; NaN if the steps run out. `update` is a rate, or a map if discrete."""
    if model.discrete:
        steps = jnp.round(frozen(jnp.asarray(duration))).astype(jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), steps, lambda t, z: update(t.astype(float), z), z)

    def across(z: Array, start: Array, span: Array, max_step: float) -> Array:
        inside = tolerance(1e-13)  # so that forcing that jumps at either end is read on this side of the jump

        def scaled(s: Array, z: Array) -> Array:
            return span * update(start + span * jnp.clip(s, inside, 1 - inside), z)

        end = flow(scaled, z, allowed_error=allowed_error, first_step=0.01, max_step=max_step, max_steps=_MAX_STEPS)
        return end.z * jnp.where(end.arrived, 1.0, jnp.nan)

    if model.period is None:
        return across(z, jnp.zeros(()), jnp.asarray(duration), 0.25)
    period = base_period(model)
    jumps = jnp.zeros(0) if model.jumps is None else jnp.sort(jnp.ravel(as_floats(model.jumps, "jumps")) % period)
    edges = jnp.concatenate([jnp.zeros(1), jumps, period[None]])
    pieces = len(edges) - 1

    def piece(i: Array, z: Array) -> Array:
        left = duration - (i // pieces) * period
        start, stop = edges[i % pieces], edges[i % pieces + 1]
        stop = jnp.where(left < stop, jnp.maximum(left, start), stop)
        return across(z, start, stop - start, 1 / 24)  # short steps, so as not to pass over a pulse

    laps = jnp.ceil(frozen(duration / period) - tolerance(1e-12)).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), laps * pieces, piece, z)


class Lap(eqx.Module):
    """A system, with the way to measure its entries.

    A `positive` entry is measured relative to its own size, so that a trough of 1e-30 is as accurate as a peak. Any
    other is measured against `scale`. With `logs`, all entries are positive and their logarithms are integrated.
    """

    system: System
    positive: Bool[Array, " n"]
    scale: Float[Array, " n"]
    logs: bool = eqx.field(static=True)

    @classmethod
    def of_densities(cls, system: System) -> "Lap":
        """For a state of densities, where zero means absent but free to invade."""
        size = system.start.shape
        return cls(system, jnp.ones(size, bool), jnp.ones(size), True)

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

    def allowed_error(self, size: Float[Array, " n"]) -> Float[Array, " n"]:
        """The error allowed per step in each coordinate."""
        if self.logs:
            return precision() * (1 + 0.01 * size)
        return precision() * (size + jnp.where(self.positive, trace_amount(), 1e-2 * frozen(self.scale)))

    def after(self, y: Float[Array, " n"], duration: Float[ArrayLike, ""]) -> Float[Array, " n"]:
        """The state that `y` has become after `duration`."""
        return self.decode(around(self.system.model, self.update, self.encode(y), duration, self.allowed_error))

    def unit(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a change in each entry is measured against."""
        return jnp.where(self.positive, self.lifted(y), self.scale)

    def gap(self, y: Float[Array, " n"], duration: Float[ArrayLike, ""]) -> Float[Array, " n"]:
        """How far `y` is from coming back to itself: a log ratio for positive entries, else a scaled difference."""
        if self.logs:
            z = self.encode(y)
            return around(self.system.model, self.update, z, duration, self.allowed_error) - z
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
