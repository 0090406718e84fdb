"""Confidence intervals for quantities that are computed from a fitted model."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.status import Status
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.second_pass import any_of, deferring, in_two_passes
from ..._jax.tracing import as_floats
from .._optimise.coordinates import Free
from .._sensitivity import sensitivity
from .problem import Point, Problem
from .uncertainty import Uncertainty, errors_drawn, quantile

Draws = Float[np.ndarray, " draw"]

_DRAWS, _DRAWS_AT_ONCE = 1000, 50
_WELL_KNOWN = 0.25  # a standard error in the logarithm, below which a positive parameter is nearly Gaussian itself


class Derived(eqx.Module):
    """A `value` with its `stderr`, which is infinite if the data leave it open, and the ends of its `interval`."""

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    interval: tuple[Float[Array, "*shape"], Float[Array, "*shape"]]
    confidence: float = eqx.field(static=True)
    status: Status

    def __repr__(self) -> str:
        columns = np.array([self.value, self.stderr, *self.interval]).reshape(4, -1).T
        rows = [(number(x, 5), number(error, 3), f"{number(a, 4)} to {number(b, 4)}") for x, error, a, b in columns]
        return table(("estimate", "std. error", f"{100 * self.confidence:g}% interval"), rows)


def derived(
    fn: Callable[[Any], ArrayLike],
    model: Any,
    problem: Problem,
    series: int,
    z: Point,
    found: Uncertainty,
    confidence: float,
) -> Derived:
    """The work of `Fit.derived`."""
    free, coordinates = problem.unknowns.free, problem.coordinates
    reach, change = quantile(confidence, found.freedom), sensitivity(fn, model, free.names)
    places, jacobian = problem.unknowns.places[series, : len(free.labels)], np.asarray(change._jacobian)
    gradient = np.zeros((*change.value.shape, len(z)))
    gradient[..., places] = jacobian * np.asarray(coordinates.slopes(z))[places]
    error = np.sqrt(np.maximum(np.sum(gradient @ np.asarray(found.covariance) * gradient, axis=-1), 0.0))
    # Parameters that the data cannot separate may still have a combination that they fix.
    unfixed = np.abs(gradient @ np.asarray(found.loose)) > 1e-3 * np.abs(gradient) @ np.abs(found.loose)
    unfixed = np.any(unfixed & np.any(found.tied, 1) | (np.asarray(found.idle) & (gradient != 0)), axis=-1)
    value, error = np.asarray(change.value), np.where(unfixed, np.inf, error)

    errors = errors_drawn(found, _DRAWS, np.random.default_rng(0))
    parameters = np.asarray(coordinates.values(coordinates.shifted(z, jnp.asarray(errors))))[:, places]
    run = functools.partial(_at_each, fn, model, free, jnp.asarray(parameters))
    drawn = np.moveaxis(np.asarray(in_two_passes(lambda: run(True), lambda: run(False)[0])), 0, -1)

    # A linear combination of parameters that are well known keeps the interval of a regression.
    straight = value[..., None] + jacobian @ (parameters - np.asarray(free.take(model))).T
    is_linear = np.all(np.abs(drawn - straight) <= 1e-3 * error[..., None], axis=-1)
    bounded = np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper)
    skewed = np.any((gradient != 0) & bounded & (np.diagonal(found.covariance) > _WELL_KNOWN**2), axis=-1)
    ends = np.stack([value - reach * error, value + reach * error])
    for at in map(tuple, np.argwhere(~unfixed & (skewed | ~is_linear))):
        ends[:, *at] = _ends_of(drawn[at], errors @ gradient[at], float(reach * error[at]), confidence)
    interval = jnp.asarray(ends[0]), jnp.asarray(ends[1])
    return Derived(change.value, jnp.asarray(error), interval, confidence, change.status)


@compiled()
def _at_each(
    fn: Callable[[Any], ArrayLike], model: Any, free: Free, parameters: Float[Array, "draw n"], first_pass: bool
) -> tuple[Float[Array, "draw *shape"], Bool[Array, ""]]:
    """`fn` at each draw, with NaN where it fails; and whether the draws need the solvers of a second pass."""

    def batch(draws: Float[Array, "some n"]) -> tuple[Array, Array]:
        with deferring(first_pass) as flags:
            values = jax.vmap(lambda x: as_floats(fn(free.put(model, x)), "What the function returns"))(draws)
        return values, any_of(flags)

    values, flags = jax.lax.map(batch, parameters.reshape(-1, _DRAWS_AT_ONCE, parameters.shape[1]))
    return values.reshape(len(parameters), *values.shape[2:]), jnp.any(flags)


def _ends_of(drawn: Draws, linear: Draws, reach: float, confidence: float) -> Float[np.ndarray, "2"]:
    """Quantiles of the `drawn` values. `linear` is their first-order change, whose true quantiles are ±`reach`.

    The ranks at which the linear change has those are used for the values too. That removes all sampling error where
    the function is monotone in it, as a product of powers is, and most of it elsewhere.
    """
    tail, usable = (1 - confidence) / 2, ~np.isnan(drawn)
    if np.mean(~usable) > tail:
        return np.full(2, np.nan)
    ranks = np.arange(np.sum(usable))
    ends = (
        np.interp([-reach, reach], np.sort(linear[usable]), ranks) if reach else np.array([tail, 1 - tail]) * ranks[-1]
    )
    return np.interp(ends, ranks, np.sort(drawn[usable]))
