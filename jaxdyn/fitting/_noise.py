"""The probability of the data, given what the model expects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics._tracing import as_floats, is_concrete
from ._observations import Observations, per_column

Sigma = Float[ArrayLike, "..."] | str | Mapping[str, Any] | None
Table = Float[Array, "series time column"]


class Spread(eqx.Module):
    """The standard deviations of the columns' noise: `known`, or else estimated, each alone or `shared`."""

    known: Float[Array, " column"]
    estimated: Bool[Array, " column"]
    shared: Bool[Array, ""]

    @classmethod
    def of(cls, sigma: Sigma, data: Observations) -> "Spread":
        """Check `sigma` as a user gave it."""
        shared, count = isinstance(sigma, str), len(data.columns)
        if shared and (sigma != "shared" or len(set(np.asarray(data.lognormal)[~np.asarray(data.poisson)])) > 1):
            raise ValueError(
                "sigma must be a number, a dict of numbers, or 'shared' among columns with the same noise."
            )
        if sigma is None or shared or isinstance(sigma, Mapping):
            used = dict(zip(data.sources, data.columns, strict=True))
            given = per_column(sigma if isinstance(sigma, Mapping) else {}, used, "sigma", ...)
            stated = np.array([value is not ... for value in given])
            known = as_floats([1.0 if value is ... else value for value in given], "sigma")
        else:
            stated, known = np.ones(count, bool), as_floats(sigma, "sigma")
        if known.shape not in ((), (count,)) or (is_concrete(known) and not np.all(np.asarray(known) > 0)):
            raise ValueError(f"sigma must be one positive number, or one for each of {', '.join(data.columns)}.")
        flags: Any = (~stated & ~np.asarray(data.poisson), np.array(shared))
        return cls(jnp.broadcast_to(known, (count,)), *flags)

    @property
    def count(self) -> Array:
        """How many standard deviations are estimated."""
        return jnp.where(self.shared, self.estimated.any(), self.estimated.sum())


class Misfit(NamedTuple):
    """`weights` is the information that each value holds on its expectation, and `residuals` are in units of sigma."""

    weights: Table
    residuals: Table
    sigma: Float[Array, " column"]


def linked(values: Table, data: Observations) -> Table:
    """Values on the scale on which their noise is added."""
    return jnp.where(data.lognormal, jnp.log(jnp.where(data.lognormal, values, 1.0)), values)


def negative_log_likelihood(
    expected: Table, data: Observations, spread: Spread, counted: Bool[Array, "series time column"], rtol: Any
) -> tuple[Float[Array, ""], Misfit]:
    """Over the `counted` values. An estimated sigma takes its best value, but stays above 100 times `rtol`.

    That floor keeps the likelihood of exact data finite, and the solver's errors out of it.
    """
    counts = counted & data.poisson
    expected, observed = jnp.where(counted, expected, 1.0), jnp.where(counted, data.values, 1.0)
    target = linked(observed, data)
    errors = jnp.where(data.poisson, 0.0, target - linked(expected, data))
    number, squares = jnp.sum(counted & ~data.poisson, axis=(0, 1)), jnp.sum(errors**2, axis=(0, 1))
    size = jnp.where(data.lognormal, 1.0, jnp.max(jnp.where(data.seen, jnp.abs(data.values), 0.0), axis=(0, 1)))
    squares = squares + jnp.where(spread.estimated, number * (100 * rtol * jnp.where(size > 0, size, 1.0)) ** 2, 0.0)
    best = jnp.where(spread.shared, squares.sum() / jnp.maximum(number.sum(), 1), squares / jnp.maximum(number, 1))
    variance = jnp.where(spread.estimated & (number > 0), best, jnp.where(spread.known > 0, spread.known, jnp.nan) ** 2)
    gaussian = jnp.sum(number * jnp.log(2 * jnp.pi * variance) + squares / variance) / 2
    jacobian = jnp.sum(jnp.where(data.lognormal, target, 0.0))

    # A mean a little below 0, from rounding, can give a count of 0; one far below is no mean at all.
    mean = jnp.where(counts, jnp.where(expected < -1e-6, jnp.nan, expected), 1.0)
    tally = jnp.where(counts, observed, 0.0)
    terms = mean - tally * jnp.log(jnp.where(tally > 0, mean, 1.0)) + jax.lax.lgamma(tally + 1)
    weights = jnp.where(
        counts, 1 / jnp.maximum(mean, 1e-30), 1 / variance / jnp.where(data.lognormal, expected, 1.0) ** 2
    )
    residuals = jnp.where(counts, (tally - mean) * jnp.sqrt(weights), errors / jnp.sqrt(variance))
    sigma = jnp.where(data.poisson, jnp.nan, jnp.sqrt(variance))
    misfit = Misfit(jnp.where(counted, weights, 0.0), jnp.where(counted, residuals, jnp.nan), sigma)
    return gaussian + jacobian + jnp.sum(jnp.where(counts, terms, 0.0)), misfit
