"""The long-run growth rate of rare types on an attractor, and its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batching.selective import smoothly_where_needed
from ..._core.status import define
from ..._core.tracing import as_floats
from ..._core.users_code import users_code
from ..._solve.eigen import leading_eigenvalue
from ...dynamics._cycles.shooting import CHUNK
from ...dynamics._model import System
from .._model import Evolving, FitnessModel
from .._resident.attractor import Attractor
from .._resident.carrying import carry_mutants, carry_total
from .._resident.ecology import MANY_CLASSES, classes_of, mutant_matrices, system_of
from .._resident.estimates import estimate
from .._resident.long_run import block_rates
from .._view import View, each_guild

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
    """The invasion fitness of each mutant among the residents `traits`, which are `on` their attractor.

    With guilds and none in focus, the mutants lie as the residents do, once or several times over.
    """
    if isinstance(model, FitnessModel):
        return jax.vmap(lambda mutant: _given_fitness(model, mutant, traits))(mutants)
    if isinstance(model, View) and model.layout is not None and model.focus is None:
        guilds = each_guild(model, mutants.reshape(-1, *traits.shape), lead=1)
        rates = [
            fitness(its, rows.reshape(-1, *rows.shape[2:]), traits, on).reshape(rows.shape[:2])
            for its, rows in guilds
            if rows.size
        ]
        return jnp.concatenate(rates, axis=1).ravel()
    if on.fluctuating:
        return estimate(block_rates, model, traits, on.cycling, on.may_cycle, on.anchor, mutants)
    system, rates = system_of(model, traits), jnp.zeros(len(mutants))
    if model.period is None:
        if classes_of(system) > MANY_CLASSES:  # one matrix at a time
            rates = jax.lax.map(lambda x: leading_eigenvalue(mutant_matrices(system, x[None], 0.0, on.y)[0]), mutants)
        else:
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
    """The total density of each morph, averaged over the cycle or the run if there is one. 1 for a `FitnessModel`."""
    if isinstance(model, FitnessModel):
        return jnp.ones(len(traits))
    system = system_of(model, traits)
    now = _totals(system, on.y)
    if on.fluctuating or not on.may_cycle:
        return now
    mean = smoothly_where_needed(on.cycling, _mean_totals, system, on.y, on.period, chunk=CHUNK)
    return jnp.where(on.cycling & (now > 0), mean, now)


def _floquet_exponents(system: System, mutants: Array, y: Array, period: Array) -> Float[Array, " mutant"]:
    identity = jnp.broadcast_to(jnp.eye(classes_of(system)), (len(mutants), *[classes_of(system)] * 2))
    _, log_growth, shapes = carry_mutants(system, mutants, y, identity, period)
    return (log_growth + jnp.log(jax.vmap(leading_eigenvalue)(shapes))) / period


def _totals(system: System, y: Float[Array, " n"]) -> Float[Array, " morph"]:
    densities = system.state(y).densities
    return densities if densities.ndim == 1 else densities.sum(axis=1)


def _mean_totals(system: System, y: Array, period: Array) -> Float[Array, " morph"]:
    return carry_total(system, lambda y: _totals(system, y), y, period)[1] / period


def _given_fitness(model: FitnessModel, mutant: Array, traits: Array) -> Float[Array, ""]:
    name = f"{type(model).__name__}.fitness"
    with users_code(name):
        value = as_floats(model.fitness(mutant, traits[0] if len(traits) == 1 else traits), f"What {name} returns")
    if value.shape:
        several = f" It was given {len(traits)} residents." if len(traits) != 1 else ""
        raise ValueError(f"{name} returned shape {value.shape}, but must return a scalar.{several}")
    return value
