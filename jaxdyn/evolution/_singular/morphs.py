"""What the verbs for several morphs and vector traits have in common. They work on traits as [morph, axis]."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.status import INVALID_INPUT, OK, define, first_failure
from ..._core.text import brief
from ..._core.tracing import as_floats, frozen, is_concrete, tolerance
from .._calling import input_failure, is_single
from .._community import Community
from .._guild import Guild, by_guild, guilds_of, trait_range
from .._model import EvolutionaryModel, Evolving
from .._resident.attractor import Attractor, cold_seed, system_of
from .._resident.resident import is_state, solve_resident, traits_of
from .._scale import Box
from .._view import layout_of, own

IDENTICAL_MORPHS = define(
    40, "identical_morphs", "Two morphs have the same trait, so nothing fixes their shares; leave one of them out."
)
NO_COEXISTENCE = define(
    41,
    "no_coexistence",
    "The morphs do not coexist: one dies out. Leave it out or, if their coexistence is unprotected, give start.",
)

MOST_TRAITS = 200  # morphs times axes: the Jacobian is dense


def as_traits(model: Evolving, x: Float[Array, "morph axis"]) -> Float[Array, "morph *trait"]:
    """The layout that the model takes."""
    return x.reshape(len(x), *trait_range(model)[0].shape)


def shown(model: Evolving, rows: Float[Array, "morph axis ..."], single: bool, order: int = 1) -> Any:
    """Vectors over the axes, or with `order` 2 matrices, in the shapes in which the user gave the traits."""
    if (layout := layout_of(model)) is not None:
        return layout.shown(rows, order)
    return rows.reshape((() if single else (len(rows),)) + trait_range(model)[0].shape * order)


def shown_slope(model: Evolving, slope: Float[Array, "morph axis morph axis"], single: bool) -> Float[Array, "..."]:
    """A Jacobian in the shape of the traits twice over; with guilds, one matrix."""
    if (layout := layout_of(model)) is not None:
        return slope.reshape(len(slope) * slope.shape[1], -1)[np.ix_(layout.real, layout.real)]
    return slope.reshape(((() if single else (len(slope),)) + trait_range(model)[0].shape) * 2)


def community_on(model: Evolving, traits: Float[Array, "morph *trait"], on: Attractor) -> Community:
    """The residents' state. Each morph of a `FitnessModel` has density 1."""
    if isinstance(model, EvolutionaryModel):
        return system_of(model, traits).state(on.y)
    return Community(traits, jnp.ones(len(traits)))


def living(model: Evolving, x: Float[Array, "morph axis"], on: Attractor) -> Bool[Array, " morph"]:
    """Which morphs have not died out."""
    return jnp.any(community_on(model, as_traits(model, x), on).densities.reshape(len(x), -1) > 0, axis=1)


def starting_morphs(model: Evolving, given: Any, start: Any, cycles: bool) -> tuple[Array, Attractor | None, bool]:
    """Traits as [morph, axis]; the attractor to begin on, if one was chosen; and whether one bare trait was given."""
    traits = traits_of(model, given)
    if not 0 < traits.size <= MOST_TRAITS:
        raise ValueError(f"Give from 1 to {MOST_TRAITS} trait values, over all morphs, not {traits.size}.")
    if (layout := layout_of(model)) is not None and (empty := [its.name for its in layout.stretches if not its.morphs]):
        raise ValueError(f"The guild {empty[0]!r} has no morph; give each guild at least one trait value.")
    single = layout is None and len(traits) == 1 and (is_state(given) or is_single(model, given))
    if start is not None or (is_state(given) and not hasattr(given, "_attractor")):
        given = solve_resident(model, *frozen((given, start)), cycles=cycles)
    x: Any = np.asarray(traits) if is_concrete(traits) else traits  # outside `jit`, JAX compiles even a reshape
    return x.reshape(len(x), -1), frozen(getattr(given, "_attractor", None)), single


def first_seed(model: Evolving, x: Float[Array, "morph axis"], chosen: Attractor | None, cycles: bool) -> Attractor:
    """The seed for the first `find`."""
    cold = cold_seed(model, as_traits(model, x), cycles=cycles)
    if chosen is None or chosen.y.shape != cold.y.shape:
        return cold
    return dataclasses.replace(cold, y=chosen.y, anchor=chosen.anchor, cycling=chosen.cycling & cold.may_cycle)


def as_covariance(model: Evolving | Guild, covariance: Any) -> Float[Array, "..."]:
    """A vector of variances, or a matrix. With guilds, a matrix for each morph."""
    if (layout := layout_of(model)) is not None:
        guilds, rows = guilds_of(own(model)), {}
        given = by_guild(
            own(model),
            covariance if np.ndim(covariance) or isinstance(covariance, Mapping) else dict.fromkeys(guilds, covariance),
            "covariance",
        )
        for its in layout.stretches:
            one: Any = as_covariance(guilds[its.name], given[its.name])
            xp: Any = np if is_concrete(one) else jnp
            rows[its.name] = xp.tile(xp.asarray(one) if one.ndim == 2 else xp.diag(one), (its.morphs, 1, 1))
        return as_floats(layout.joined(rows), "covariance")
    given, axes = as_floats(covariance, "covariance"), trait_range(model)[0].size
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
    model: Evolving, x: Float[Array, "morph axis"], covariance: Array, present: Array, chosen: Attractor | None
) -> Int[Array, ""]:
    """The status for input with which no work can start."""
    bad, covariance = input_failure(model, as_traits(model, x)), frozen(covariance)
    variances = variances_of(covariance) if is_uncorrelated(covariance) else jnp.linalg.eigvalsh(covariance)
    proper = jnp.all(variances >= -tolerance(1e-12) * jnp.max(variances)) & jnp.all(jnp.isfinite(variances))
    identical = jnp.any((Box.of(model, x).separations(x) < tolerance(1e-7)) & present & present[:, None])
    unsolved = jnp.int32(OK) if chosen is None else chosen.code
    return first_failure(
        (bad != OK, bad),
        (~proper | ~jnp.all(jnp.isfinite(x)), INVALID_INPUT),
        (identical, IDENTICAL_MORPHS),
        (True, unsolved),
    )
