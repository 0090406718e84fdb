"""The long-run growth rate of rare types on an attractor, and its gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..dynamics._lap import Lap, around, precision
from ..dynamics._model import System
from ..dynamics._shooting import CHUNK
from ..numerics._eigen import leading_eigenvalue
from ..numerics._selective import smoothly_where_needed
from ..numerics._status import define
from ..numerics._tracing import as_floats, frozen
from ..numerics._users_code import users_code
from ._attractor import Attractor, system_of
from ._model import EvolutionaryModel, Evolving, FitnessModel, growth_matrices

NON_FINITE_FITNESS = define(
    33,
    "non_finite_fitness",
    "The invasion fitness is NaN; look in growth for 0/0, a negative multiplier, or a negative rate between classes.",
)
NON_FINITE_GRADIENT = define(
    34,
    "non_finite_gradient",
    "The selection gradient is not finite; the model may have a power, root or ratio with no derivative at this trait, "
    "or classes that are not connected.",
)


def fitness(
    model: Evolving, mutants: Float[Array, "mutant *trait"], traits: Float[Array, "morph *trait"], on: Attractor
) -> Float[Array, " mutant"]:
    """The invasion fitness of each mutant among the residents `traits`, which are `on` their attractor."""
    if isinstance(model, FitnessModel):
        return jax.vmap(lambda mutant: _given_fitness(model, mutant, traits))(mutants)
    system, rates = system_of(model, traits), jnp.zeros(len(mutants))
    if model.period is None:
        rates = jax.vmap(leading_eigenvalue)(mutant_matrices(system, mutants, 0.0, on.y))
        if model.discrete:
            rates = jnp.log(jnp.where(on.cycling, 1.0, rates))
    if on.may_cycle:
        chunk = CHUNK if len(mutants) < 200 else 1  # so many mutants fill the vector units by themselves
        floquet = smoothly_where_needed(on.cycling, _floquet_exponents, system, mutants, on.y, on.period, chunk=chunk)
        rates = jnp.where(on.cycling, floquet, rates)
    return rates


def gradient(
    model: Evolving, mutants: Float[Array, "mutant *trait"], traits: Float[Array, "morph *trait"], on: Attractor
) -> Float[Array, "mutant *trait"]:
    """The derivative of each mutant's fitness in its own trait."""

    def along(direction: Array) -> Array:
        return jax.jvp(
            lambda y: fitness(model, y, traits, on), (mutants,), (jnp.broadcast_to(direction, mutants.shape),)
        )[1]

    return along(jnp.ones(())) if mutants.ndim == 1 else jax.vmap(along, out_axes=1)(jnp.eye(mutants.shape[1]))


def abundance(model: Evolving, traits: Float[Array, "morph *trait"], on: Attractor) -> Float[Array, " morph"]:
    """The total density of each morph, averaged over the cycle if there is one. 1 for a `FitnessModel`."""
    if isinstance(model, FitnessModel):
        return jnp.ones(len(traits))
    system = system_of(model, traits)
    now = _totals(system, on.y)
    if not on.may_cycle:
        return now
    mean = smoothly_where_needed(on.cycling, _mean_totals, system, on.y, on.period, chunk=CHUNK)
    return jnp.where(on.cycling & (now > 0), mean, now)


def mutant_matrices(
    system: System, mutants: Float[Array, "mutant *trait"], t: Float[ArrayLike, ""], y: Float[Array, " n"]
) -> Float[Array, "mutant k k"]:
    """`growth` of each mutant when the residents' state is `y`."""
    model, community = system.model, system.state(y)
    assert isinstance(model, EvolutionaryModel)
    return growth_matrices(model, mutants, model.environment(jnp.asarray(t, dtype=float), community), community)


def carry_mutants(
    system: System,
    mutants: Float[Array, "mutant *trait"],
    y: Float[Array, " n"],
    shapes: Float[Array, "mutant k j"],
    duration: Float[ArrayLike, ""],
) -> tuple[Float[Array, " n"], Float[Array, " mutant"], Float[Array, "mutant k j"]]:
    """Run residents and rare mutants together. Gives the new `y`, the log of each mutant's growth, and its new shape.

    A shape is a class distribution, or several as columns. It keeps its norm, so nothing overflows.
    """
    count, discrete = len(mutants), system.model.discrete
    # Mutants share one error estimate, so one whose growth is NaN must not stall the rest.
    usable = jnp.all(
        jnp.isfinite(frozen(mutant_matrices(system, mutants, 0.0, Lap.of_densities(system).lifted(y)))), (1, 2)
    )
    structured = shapes.shape[1] > 1

    def update(t: Array, y: Array, extra: Array) -> Array:
        matrices = jnp.where(usable[:, None, None], mutant_matrices(system, mutants, t, y), 1.0)
        if not structured:
            return extra + jnp.log(matrices[:, 0, 0]) if discrete else matrices[:, 0, 0]
        shape = extra[count:].reshape(shapes.shape)
        grown = jnp.sum(matrices[:, :, :, None] * shape[:, None], axis=2)
        if discrete:
            size = jnp.sum(grown, axis=(1, 2))
            return jnp.append(extra[:count] + jnp.log(size), grown / jnp.where(size > 0, size, 1.0)[:, None, None])
        rate = jnp.sum(shape * grown, axis=(1, 2)) / jnp.sum(shape**2, axis=(1, 2))
        return jnp.append(rate, grown - rate[:, None, None] * shape)

    extra = jnp.append(jnp.zeros(count), shapes) if structured else jnp.zeros(count)
    floor = jnp.where(jnp.arange(len(extra)) < count, 1.0, 1e-6)
    y, extra = _alongside(system, y, extra, update, floor, duration)
    return (
        y,
        extra[:count] * jnp.where(usable, 1.0, jnp.nan),
        extra[count:].reshape(shapes.shape) if structured else shapes,
    )


def _floquet_exponents(system: System, mutants: Array, y: Array, period: Array) -> Float[Array, " mutant"]:
    classes = system.like.densities.shape[1:] or (1,)
    identity = jnp.broadcast_to(jnp.eye(classes[0]), (len(mutants), *classes, *classes))
    _, log_growth, shapes = carry_mutants(system, mutants, y, identity, period)
    return (log_growth + jnp.log(jax.vmap(leading_eigenvalue)(shapes))) / period


def _totals(system: System, y: Float[Array, " n"]) -> Float[Array, " morph"]:
    densities = system.state(y).densities
    return densities if densities.ndim == 1 else densities.sum(axis=1)


def _mean_totals(system: System, y: Array, period: Array) -> Float[Array, " morph"]:
    def update(t: Array, y: Array, total: Array) -> Array:
        return _totals(system, y) + (total if system.model.discrete else 0.0)

    now = _totals(system, y)
    return _alongside(system, y, jnp.zeros_like(now), update, frozen(period * jnp.max(now)), period)[1] / period


def _alongside(
    system: System,
    y: Float[Array, " n"],
    extra: Float[Array, " extra"],
    update: Callable[[Array, Array, Array], Array],
    floor: Float[Array, "#extra"],
    duration: Float[ArrayLike, ""],
) -> tuple[Float[Array, " n"], Float[Array, " extra"]]:
    """Integrate `extra` with the residents, under error control of its own: relative, down to the size `floor`."""
    lap, n = Lap.of_densities(system), len(y)

    def both(t: Array, z: Array) -> Array:
        return jnp.append(lap.update(t, z[:n]), update(t, lap.decode(z[:n]), z[n:]))

    def allowed_error(size: Array) -> Array:
        return jnp.append(lap.allowed_error(size[:n]), precision() * (size[n:] + floor))

    end = around(system.model, both, jnp.append(lap.encode(y), extra), duration, allowed_error)
    return lap.decode(end[:n]), end[n:]


def _given_fitness(model: FitnessModel, mutant: Array, traits: Array) -> Float[Array, ""]:
    name = f"{type(model).__name__}.fitness"
    with users_code(name):
        value = as_floats(model.fitness(mutant, traits[0] if len(traits) == 1 else traits), f"What {name} returns")
    if value.shape:
        several = f" It was given {len(traits)} residents." if len(traits) != 1 else ""
        raise ValueError(f"{name} returned shape {value.shape}, but must return a scalar.{several}")
    return value
