"""The check that a state is the residents' equilibrium. It knows only the model and the state, and no units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.tracing import largest, tolerance
from ..._solve.positive import Candidate, Settled, floor, relative_rates
from ..._solve.stability import decays
from .._community import Community
from .ecology import Ecology


def certified(ecology: Ecology, found: Candidate) -> Settled:
    """The verdict on what a search found.

    It is an equilibrium if each entry that is present has a relative rate of 0, which makes the fitness of its type 0,
    if none of those feeds an absent one, and if the totals are right. It is stable if all perturbations that keep the
    totals decay, those that bring in an absent type among them.
    """
    absent, discrete = found.absent, ecology.system.model.discrete
    least = floor(ecology.typical)
    # A model may divide by a 0, so absent entries are only made minute.
    minute = jnp.clip(least, tolerance(1e-20) * found.y, found.y)
    y = jnp.where(absent, jnp.clip(_negligible(ecology, found), minute, found.y), found.y)
    rate, slopes = relative_rates(ecology.linearised, y, discrete)
    sensitivity, identity = jnp.sum(jnp.abs(slopes), axis=1), jnp.eye(len(y))
    scale = largest(jnp.abs(rate) + jnp.abs(jnp.diagonal(slopes)))

    at_rest = jnp.abs(rate) <= tolerance(1e-8) * sensitivity + tolerance(1e-13) * scale + 2 * found.noise
    # What an absent entry gets from the others that are absent is in proportion to them; anything else is an inflow.
    fed = (y > least) & (rate > 0) & (jnp.sum(slopes * absent, axis=1) < -0.5 * (1.0 if discrete else rate))
    right = jnp.all(jnp.where(absent, ~fed, at_rest)) & jnp.all(y > 0) & ecology.has_its_totals(y)

    rate = jnp.where(absent, rate, 0.0)
    jacobian = jnp.exp(rate)[:, None] * (slopes + identity) if discrete else slopes + identity * rate
    # An entry exactly at its threshold has a zero eigenvalue, though it declines.
    rare = y < tolerance(1e-8) * ecology.typical
    jacobian = jacobian - identity * rare * tolerance(1e-11) * (1.0 if discrete else scale)
    converged = found.converged & right
    stable, neutral = decays(jacobian, discrete, needed=converged)
    return Settled(jnp.where(absent, 0.0, y), converged, jnp.isfinite(jnp.sum(rate) + scale), stable, neutral)


def _negligible(ecology: Ecology, found: Candidate) -> Float[Array, " n"]:
    """The size at which a class is lost beside the rest of its morph. If it declines there, it is absent though fed."""
    present = ecology.system.state(jnp.where(found.absent, 0.0, found.y))
    if present.densities.ndim == 1:
        return jnp.zeros_like(found.y)
    totals = jnp.broadcast_to(jnp.sum(present.densities, axis=1, keepdims=True), present.densities.shape)
    beside = Community(present.traits, totals, None if present.others is None else 0 * present.others)
    return tolerance(1e-7) * ecology.system.model._pack(beside)
