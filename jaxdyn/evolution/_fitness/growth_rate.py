"""The long-run growth rate of rare types on an attractor, and its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ecology import Ecology
from .._resident.attractors import Attractor


def fitness(
    ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Float[Array, "morph *trait"], on: Attractor
) -> Float[Array, " mutant"]:
    """The invasion fitness of each mutant among the residents `traits`, which are `on` their attractor.

    With guilds and none in focus, the mutants lie as the residents do, once or several times over.
    """
    if not ecology.has_guilds or ecology.focus is not None:
        return on.fitness(ecology, mutants, traits)
    rates = [
        on.fitness(focused, rows.reshape(-1, *rows.shape[2:]), traits).reshape(rows.shape[:2])
        for focused, rows in ecology.each_guild(mutants.reshape(-1, *traits.shape), lead=1)
        if rows.size
    ]
    return jnp.concatenate(rates, axis=1).ravel()


def gradient(
    ecology: Ecology, mutants: Float[Array, "mutant *trait"], traits: Float[Array, "morph *trait"], on: Attractor
) -> Float[Array, "mutant *trait"]:
    """The derivative of each mutant's fitness in its own trait."""

    def along(direction: Array) -> Array:
        return jax.jvp(
            lambda y: fitness(ecology, y, traits, on), (mutants,), (jnp.broadcast_to(direction, mutants.shape),)
        )[1]

    return along(jnp.ones(())) if mutants.ndim == 1 else jax.vmap(along, out_axes=1)(jnp.eye(mutants.shape[1]))
