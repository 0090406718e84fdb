"""What the verbs for several morphs and vector traits have in common. They work on traits as [morph, axis]."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics._status import INVALID_INPUT, OK, define, first_failure
from ..numerics._text import number
from ..numerics._tracing import as_floats, frozen, is_concrete, tolerance
from ._attractor import Attractor, cold_seed, differentiable, starting_at, system_of
from ._calling import input_failure
from ._growth_rate import gradient
from ._model import Community, EvolutionaryModel, Evolving, trait_range
from ._resident import solve_resident, traits_of

IDENTICAL_MORPHS = define(
    40, "identical_morphs", "Two morphs have the same trait, so nothing fixes their shares; leave one of them out."
)
NO_COEXISTENCE = define(
    41,
    "no_coexistence",
    "The morphs do not coexist: one dies out. Leave it out or, if their coexistence is unprotected, give start.",
)

MOST_TRAITS = 200  # morphs times axes: the Jacobian is dense


class Box(NamedTuple):
    """The trait's bounds, axis by axis. `width` is the range, or the size of the traits where that is infinite.

    A model need not be smooth on its bounds, so it is evaluated between `low` and `high`, 1e-12 of the range inside.
    """

    lower: Float[Array, " axis"]
    upper: Float[Array, " axis"]
    low: Float[Array, " axis"]
    high: Float[Array, " axis"]
    width: Float[Array, " axis"]

    @classmethod
    def of(cls, model: Evolving, x: Float[Array, "morph axis"]) -> "Box":
        lower, upper = (jnp.atleast_1d(bound) for bound in trait_range(model))
        size = jnp.maximum(jnp.max(jnp.abs(x), axis=0), 1.0)
        width = frozen(jnp.where(jnp.isfinite(upper - lower), upper - lower, size))
        return cls(lower, upper, lower + tolerance(1e-12) * width, upper - tolerance(1e-12) * width, width)

    def inside(self, x: Float[Array, "*n axis"]) -> Float[Array, "*n axis"]:
        """The nearest traits at which the model is evaluated."""
        return jnp.where(x <= self.low, self.low, jnp.where(x >= self.high, self.high, x))

    def reported(self, x: Float[Array, "*n axis"]) -> Float[Array, "*n axis"]:
        """Traits as the user sees them: exactly on a bound, if they are at it."""
        return jnp.where(x <= self.low, self.lower, jnp.where(x >= self.high, self.upper, x))

    def side(self, x: Float[Array, "*n axis"]) -> Float[Array, "*n axis"]:
        """-1 at a lower bound, 1 at an upper one, else 0."""
        return 1.0 * (x >= self.high) - 1.0 * (x <= self.low)

    def separations(self, x: Float[Array, "morph axis"]) -> Float[Array, "morph morph"]:
        """How far apart the morphs are, as shares of the range. Infinite on and above the diagonal."""
        distance = jnp.max(jnp.abs(x[:, None] - x) / self.width, axis=-1)
        return jnp.where(np.tri(len(x), k=-1, dtype=bool), distance, jnp.inf)


class Evidence(NamedTuple):
    """The selection gradient, each morph's Hessian in the mutant's trait, and the gradient's total Jacobian."""

    gradient: Float[Array, "morph axis"]
    curvature: Float[Array, "morph axis axis"]
    slope: Float[Array, "morph axis morph axis"]


def as_traits(model: Evolving, x: Float[Array, "morph axis"]) -> Float[Array, "morph *trait"]:
    """The layout that the model takes."""
    return x.reshape(len(x), *trait_range(model)[0].shape)


def evidence(model: Evolving, x: Float[Array, "morph axis"], found: Attractor) -> Evidence:
    """The derivatives of fitness, with the residents kept on their attractor."""

    def selection(both: Array) -> tuple[Array, Array]:
        shift, residents = both[0], as_traits(model, both[1:])
        mutants = residents + as_traits(model, shift[None])
        value = gradient(model, mutants, residents, differentiable(model, residents, found)).reshape(x.shape)
        return value, value

    jacobian, value = jax.jacfwd(selection, has_aux=True)(jnp.concatenate([0 * x[:1], x]))
    return Evidence(value, jacobian[:, :, 0], jacobian[:, :, 1:])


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
    bare = getattr(given, "trait", given)
    single = len(traits) == 1 and (
        isinstance(bare, Community) or hasattr(bare, "community") or jnp.asarray(bare).ndim < traits.ndim
    )
    if start is not None or isinstance(given, Community):
        given = solve_resident(model, *frozen((given, start)), cycles=cycles)
    return traits.reshape(len(traits), -1), frozen(getattr(given, "_attractor", None)), single


def first_seed(model: Evolving, x: Float[Array, "morph axis"], chosen: Attractor | None, cycles: bool) -> Attractor:
    """The seed for the first `find`."""
    cold = cold_seed(model, as_traits(model, x), cycles=cycles)
    if chosen is None or chosen.y.shape != cold.y.shape:
        return cold
    warm = starting_at(chosen.y, cycles=cold.may_cycle)
    return dataclasses.replace(warm, cycling=chosen.cycling & cold.may_cycle)


def as_covariance(model: Evolving, covariance: Any) -> Float[Array, "axis *axis"]:
    """A vector of variances, or a matrix."""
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
            raise ValueError(f"covariance must be finite, symmetric and positive semi-definite, not {number(known)}.")
    return given if given.ndim == 2 else jnp.broadcast_to(given, axes)


def as_matrix(covariance: Float[Array, "axis *axis"]) -> Float[Array, "axis axis"]:
    """The covariance in full."""
    return covariance if covariance.ndim == 2 else jnp.diag(covariance)


def refusal(
    model: Evolving, x: Float[Array, "morph axis"], covariance: Array, present: Array, chosen: Attractor | None
) -> Int[Array, ""]:
    """The status for input with which no work can start."""
    bad, covariance = input_failure(model, as_traits(model, x)), frozen(covariance)
    variances = covariance if covariance.ndim == 1 else jnp.linalg.eigvalsh(covariance)
    proper = jnp.all(variances >= -tolerance(1e-12) * jnp.max(variances)) & jnp.all(jnp.isfinite(variances))
    identical = jnp.any((Box.of(model, x).separations(x) < tolerance(1e-7)) & present & present[:, None])
    unsolved = jnp.int32(OK) if chosen is None else chosen.code
    return first_failure(
        (bad != OK, bad),
        (~proper | ~jnp.all(jnp.isfinite(x)), INVALID_INPUT),
        (identical, IDENTICAL_MORPHS),
        (True, unsolved),
    )
