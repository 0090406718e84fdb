"""Residents run for a while, with rare mutants or running totals carried along."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._jax.tracing import frozen
from ..._solve.eigen import leading_eigenvalue
from ...dynamics._cycles.period_map import around, precision, trace_amount
from .._ecology import ResidentSystem


def carry_mutants(
    system: ResidentSystem,
    mutants: Float[Array, "mutant *trait"],
    y: Float[Array, " n"],
    shapes: Float[Array, "mutant k j"],
    duration: Float[ArrayLike, ""],
    start: Float[ArrayLike, ""] = 0.0,
) -> tuple[Float[Array, " n"], Float[Array, " mutant"], Float[Array, "mutant k j"]]:
    """Run residents and rare mutants together. Gives the new `y`, the log of each mutant's growth, and its new shape.

    A shape is a class distribution, or several as columns. It keeps its norm, so nothing overflows.
    """
    count, structured = len(mutants), shapes.shape[1] > 1
    # Mutants share one error estimate, so one whose growth is NaN must not stall the rest.
    usable = jnp.all(jnp.isfinite(frozen(system.mutant_matrices(mutants, 0.0, system.period_map.lifted(y)))), (1, 2))

    def applied(t: Array, y: Array, extra: Array, pulse: str | None = None) -> Array:
        matrices = jnp.where(usable[:, None, None], system.mutant_matrices(mutants, t, y, pulse), 1.0)
        return (
            jnp.sum(matrices[:, :, :, None] * extra[count:].reshape(shapes.shape)[:, None], axis=2)
            if structured
            else matrices
        )

    def multiplied(t: Array, y: Array, extra: Array, pulse: str | None = None) -> Array:
        grown = applied(t, y, extra, pulse)
        size = jnp.sum(grown, axis=(1, 2))
        logs = extra[:count] + jnp.log(size if system.model.discrete else jnp.where(size == 0, trace_amount(), size))
        if not structured:
            return logs
        return jnp.append(
            logs, jnp.where((size > 0)[:, None, None], grown / jnp.where(size > 0, size, 1.0)[:, None, None], shapes)
        )

    def rates(t: Array, y: Array, extra: Array) -> Array:
        grown = applied(t, y, extra)
        if not structured:
            return grown[:, 0, 0]
        shape = extra[count:].reshape(shapes.shape)
        rate = jnp.sum(shape * grown, axis=(1, 2)) / jnp.sum(shape**2, axis=(1, 2))
        return jnp.append(rate, grown - rate[:, None, None] * shape)

    extra = jnp.append(jnp.zeros(count), shapes) if structured else jnp.zeros(count)
    floor = jnp.where(jnp.arange(len(extra)) < count, 1.0, 1e-6)
    y, extra = _alongside(
        system, y, extra, multiplied if system.model.discrete else rates, multiplied, floor, duration, start
    )
    return (
        y,
        extra[:count] * jnp.where(usable, 1.0, jnp.nan),
        extra[count:].reshape(shapes.shape) if structured else shapes,
    )


def carry_total(
    system: ResidentSystem,
    measure: Callable[[Array], Array],
    y: Float[Array, " n"],
    duration: Float[ArrayLike, ""],
    start: Float[ArrayLike, ""] = 0.0,
) -> tuple[Float[Array, " n"], Float[Array, " entry"]]:
    """The new `y`, and the integral of `measure(y)` over the time, or its sum over the generations."""

    def update(t: Array, y: Array, total: Array) -> Array:
        return measure(y) + (total if system.model.discrete else 0.0)

    now = measure(y)
    floor = frozen(jnp.max(now, initial=trace_amount()) * duration)
    return _alongside(system, y, jnp.zeros_like(now), update, lambda t, y, total, _: total, floor, duration, start)


def floquet_exponents(system: ResidentSystem, mutants: Array, y: Array, period: Array) -> Float[Array, " mutant"]:
    """The growth rate of each mutant over the residents' cycle, which starts at `y`."""
    identity = jnp.broadcast_to(jnp.eye(system.classes), (len(mutants), system.classes, system.classes))
    _, log_growth, shapes = carry_mutants(system, mutants, y, identity, period)
    return (log_growth + jnp.log(jax.vmap(leading_eigenvalue)(shapes))) / period


def mean_totals(system: ResidentSystem, y: Array, period: Array) -> Float[Array, " morph"]:
    """The total density of each morph, averaged over the cycle that starts at `y`."""
    return carry_total(system, system.morph_totals, y, period)[1] / period


def _alongside(
    system: ResidentSystem,
    y: Float[Array, " n"],
    extra: Float[Array, " extra"],
    update: Callable[[Array, Array, Array], Array],
    pulse: Callable[[Array, Array, Array, str], Array],
    floor: Float[Array, "#extra"],
    duration: Float[ArrayLike, ""],
    start: Float[ArrayLike, ""],
) -> tuple[Float[Array, " n"], Float[Array, " extra"]]:
    """Integrate `extra` with the residents, under error control of its own: relative, down to the size `floor`."""
    period_map, n = system.period_map, len(y)

    def both(t: Array, z: Array) -> Array:
        return jnp.append(period_map.update(t, z[:n]), update(t, period_map.decode(z[:n]), z[n:]))

    def pulsed(name: str, t: Array, z: Array) -> Array:
        return jnp.append(period_map.pulse(name, t, z[:n]), pulse(t, period_map.decode(z[:n]), z[n:], name))

    def allowed_error(size: Array) -> Array:
        return jnp.append(period_map.allowed_error(size[:n]), precision() * (size[n:] + floor))

    z = jnp.append(period_map.encode(y), extra)
    end = around(system, both, z, duration, allowed_error, period_map.solver, generation=start, pulse=pulsed)
    return period_map.decode(end[:n]), end[n:]
