"""What the functions for several morphs and vector traits have in common. They work on traits as [morph, axis]."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.codes import IDENTICAL_MORPHS, INVALID_INPUT, OK
from ..._core.status import first_failure
from ..._core.text import brief
from ..._jax.tracing import as_floats, frozen, is_concrete, tolerance
from .._calling import Cycles, input_failure, is_state, traits_of
from .._ecology import Ecology
from .._guild import Guild, by_guild, trait_range
from .._layout import SeveralGuilds
from .._resident.attractors import Guess
from .._resident.resident import solve_resident
from .._scale import Box

MOST_TRAITS = 200  # morphs times axes: the Jacobian is dense


def starting_morphs(ecology: Ecology, given: Any, start: Any, cycles: Cycles) -> tuple[Array, Guess | None]:
    """The traits as [morph, axis], and the state to begin in, if the user chose one."""
    traits = traits_of(ecology, given)
    if not 0 < traits.size <= MOST_TRAITS:
        raise ValueError(f"Give from 1 to {MOST_TRAITS} trait values, over all morphs, not {traits.size}.")
    if empty := [stretch.name for stretch in ecology.layout.stretches_of(len(traits)) if not stretch.morphs]:
        raise ValueError(f"The guild {empty[0]!r} has no morph; give each guild at least one trait value.")
    if start is not None or (is_state(given) and not hasattr(given, "_attractor")):
        given = solve_resident(ecology, *frozen((given, start)), cycles=cycles)
    x: Any = np.asarray(traits) if is_concrete(traits) else traits  # outside `jit`, JAX compiles even a reshape
    return x.reshape(len(x), -1), frozen(given._attractor.guess) if hasattr(given, "_attractor") else None


def as_covariance(ecology: Ecology, covariance: Any) -> Float[Array, "..."]:
    """The user's covariance, checked: a vector of variances, or a matrix. With guilds, a matrix for each morph."""
    layout, guilds = ecology.layout, ecology.guilds
    if not isinstance(layout, SeveralGuilds):
        return guild_covariance(ecology.guild, covariance)
    if not (np.ndim(covariance) or isinstance(covariance, Mapping)):
        covariance = dict.fromkeys(guilds, covariance)
    given, rows = by_guild(ecology.model, covariance, "covariance"), {}
    for stretch in layout.stretches:
        one: Any = guild_covariance(guilds[stretch.name], given[stretch.name])
        xp: Any = np if is_concrete(one) else jnp
        rows[stretch.name] = xp.tile(xp.asarray(one) if one.ndim == 2 else xp.diag(one), (stretch.morphs, 1, 1))
    return as_floats(layout.joined(rows), "covariance")


def guild_covariance(guild: Guild, covariance: Any) -> Float[Array, "axis *axis"]:
    """The covariance of one guild, checked: a vector of variances, or a matrix."""
    given, axes = as_floats(covariance, "covariance"), trait_range(guild)[0].size
    if given.shape not in ((), (axes,), (axes, axes)):
        raise ValueError(
            f"covariance must be a number, {axes} variances or a {axes}×{axes} matrix, not of shape {given.shape}."
        )
    if is_concrete(given):
        known = np.asarray(given)
        matrix = known if known.ndim == 2 else np.diag(np.broadcast_to(known, axes))
        slack = tolerance(1e-12) * np.max(np.abs(matrix))
        if not (np.all(np.abs(matrix - matrix.T) <= slack) and np.linalg.eigvalsh(matrix)[0] >= -slack):
            raise ValueError(f"covariance must be finite, symmetric and positive semi-definite, not {brief(known)}.")
        return as_floats(known if known.ndim == 2 else np.broadcast_to(known, axes), "covariance")
    return given if given.ndim == 2 else jnp.broadcast_to(given, axes)


def as_matrix(covariance: Float[Array, "..."]) -> Float[Array, "*morph axis axis"]:
    """The covariance in full."""
    return covariance if covariance.ndim > 1 else jnp.diag(covariance)


def variances_of(covariance: Float[Array, "..."]) -> Float[Array, "*morph axis"]:
    """Its diagonal."""
    return covariance if covariance.ndim == 1 else jnp.diagonal(covariance, 0, -2, -1)


def is_uncorrelated(covariance: Float[Array, "..."]) -> bool:
    """Whether its shape shows that it is diagonal."""
    return covariance.ndim == 1 or covariance.shape[-1] == 1


def by_morph(covariance: Float[Array, "..."]) -> int | None:
    """Its axis over the morphs, for `vmap`."""
    return 0 if covariance.ndim == 3 else None


def refusal(
    ecology: Ecology, x: Float[Array, "morph axis"], covariance: Array, present: Array, chosen: Guess | None
) -> Int[Array, ""]:
    """The status for input with which no work can start."""
    bad, covariance = input_failure(ecology, ecology.as_traits(x)), frozen(covariance)
    variances = variances_of(covariance) if is_uncorrelated(covariance) else jnp.linalg.eigvalsh(covariance)
    proper = jnp.all(variances >= -tolerance(1e-12) * jnp.max(variances)) & jnp.all(jnp.isfinite(variances))
    identical = jnp.any((Box.of(ecology, x).separations(x) < tolerance(1e-7)) & present & present[:, None])
    unsolved = jnp.int32(OK) if chosen is None else chosen.code
    return first_failure(
        (bad != OK, bad),
        (~proper | ~jnp.all(jnp.isfinite(x)), INVALID_INPUT),
        (identical, IDENTICAL_MORPHS),
        (True, unsolved),
    )
