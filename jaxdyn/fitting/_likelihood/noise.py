"""The probability of the data, given what the model expects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.tracing import as_floats, is_concrete, tolerance
from .observations import Observations, per_column

Sigma = Float[ArrayLike, "..."] | str | Mapping[str, Any] | None
Dispersion = Float[ArrayLike, "..."] | Mapping[str, Any] | None
Table = Float[Array, "series time column"]

_SHIFT = 8  # from here on, four terms of Stirling's series give log Γ to 1e-11
_LARGE_COUNT = 20  # and from here on to rounding


class Spread(eqx.Module):
    """How large the noise is: in each column its `sigma` or `dispersion`, and in each state its `process` noise.

    A sigma that is `profiled` takes its best value in closed form, alone or `shared` with the others.
    """

    sigma: Float[Array, " column"]
    profiled: Bool[Array, " column"]
    shared: Bool[Array, ""]
    dispersion: Float[Array, " column"]
    process: Float[Array, " n"] | None = None

    def count(self, sigma: Float[Array, " column"]) -> Array:
        """How many standard deviations were profiled, given what they came to."""
        found = self.profiled & jnp.isfinite(sigma)
        return jnp.where(self.shared, found.any(), found.sum())


def observation_noise(
    data: Observations, sigma: Sigma, dispersion: Dispersion, *, may_be_exact: bool
) -> tuple[Spread, Bool[np.ndarray, " column"]]:
    """Check `sigma` and `dispersion` as a user gave them. Also says which dispersions were not given."""
    shared, counts = isinstance(sigma, str), np.asarray(data.counts)
    if shared and (sigma != "shared" or len(set(np.asarray(data.lognormal)[~counts])) > 1):
        raise ValueError("sigma must be a number, a dict of numbers, or 'shared' among columns with the same noise.")
    sigmas, stated = _by_column(None if shared else sigma, data, "sigma")
    if is_concrete(sigmas) and not np.all((sigmas > 0) | (may_be_exact & (sigmas == 0))):
        raise ValueError(
            f"sigma must be one positive number, or one for each of {', '.join(data.columns)}. It may be 0, for exact "
            "observations, only with process_noise=True."
        )
    if is_concrete(sigmas) and counts.all() and np.any(sigmas == 0):
        raise ValueError("Counts have noise of their own, so sigma=0 needs noise='lognormal' or 'normal'.")
    if dispersion is not None and not any(data.dispersed):
        raise ValueError("dispersion is the k of noise='negative_binomial', which no column has.")
    ks, given = _by_column(dispersion, data, "dispersion")
    if is_concrete(ks) and not np.all(ks > 0):
        raise ValueError("dispersion must be positive.")
    flags: Any = ~stated & ~counts, np.array(shared)
    return Spread(sigmas, flags[0], flags[1], ks), ~given & np.array(data.dispersed)


def _by_column(option: Any, data: Observations, what: str) -> tuple[Any, Bool[np.ndarray, " column"]]:
    """A value for each column, 1 where there is none, and which were given."""
    count, stated = len(data.columns), np.ones(len(data.columns), bool)
    if option is None or isinstance(option, Mapping):
        given = per_column(option or {}, data.by_source, what, ...)
        option, stated = [1.0 if value is ... else value for value in given], np.array([v is not ... for v in given])
    values = as_floats(option, what)
    if values.shape not in ((), (count,)) or (is_concrete(values) and not np.all(np.isfinite(values))):
        raise ValueError(f"{what} must be one positive number, or one for each of {', '.join(data.columns)}.")
    return (np if is_concrete(values) else jnp).full(count, values), stated


class Misfit(NamedTuple):
    """`weights` is the information that each value holds on its expectation, and `residuals` are in units of sigma."""

    weights: Table
    residuals: Table
    sigma: Float[Array, " column"]


def linked(values: Table, data: Observations) -> Table:
    """Values on the scale on which their noise is added."""
    return jnp.where(data.lognormal, jnp.log(jnp.where(data.lognormal, values, 1.0)), values)


def overdispersion(data: Observations, spread: Spread) -> Float[Array, " column"] | None:
    """1/k in each negative binomial column and 0 in the others, or None if there is no such column."""
    k = jnp.where(spread.dispersion > 0, spread.dispersion, jnp.nan)
    return jnp.where(np.array(data.dispersed), 1 / k, 0.0) if any(data.dispersed) else None


def log_probability(tally: Array, mean: Array, excess: Array | None) -> Array:
    """Of a count with variance `mean + excess * mean**2`. It keeps its digits as that nears a Poisson count's.

    The terms of size `tally * log(tally)` are cancelled by hand, as in 32 bits they would swamp the result.
    """
    some = jnp.where(tally > 0, tally, 1.0)
    expected = jnp.where(tally > 0, mean, 1.0)
    common = tally * _log_ratio(expected, some, expected - some) - _factorial_excess(jax.lax.stop_gradient(tally))
    poisson = common + (tally - mean)
    if excess is None:
        return poisson
    k = 1 / jnp.where(excess == 0, 1.0, excess)

    # log Γ(tally + k) - log Γ(k), by Stirling's series at a larger k and the recurrence back from it.
    far = k + _SHIFT
    rising = (far - 0.5) * jnp.log1p(tally / far) + _stirling_remainder(tally + far) - _stirling_remainder(far)
    rising -= jnp.log1p(tally[..., None] / (k[..., None] + np.arange(_SHIFT))).sum(-1)
    shortfall = tally * _log_ratio(tally + far, mean + k, tally - mean + _SHIFT)
    return jnp.where(excess == 0, poisson, common + shortfall + (rising - k * jnp.log1p(mean / k)))


def _log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom). Where they are close, it is as precise as their `difference`."""
    close = jnp.abs(difference) < bottom / 2
    return jnp.where(close, jnp.log1p(jnp.where(close, difference / bottom, 0.0)), jnp.log(top / bottom))


def _stirling_remainder(x: Array) -> Array:
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x


def _factorial_excess(n: Array) -> Array:
    """log n! - (n log n - n)."""
    large = jnp.maximum(n, _LARGE_COUNT)
    by_series = jnp.log(2 * jnp.pi * large) / 2 + _stirling_remainder(large)
    return jnp.where(n < _LARGE_COUNT, jax.lax.lgamma(n + 1) - n * jnp.log(jnp.where(n > 0, n, 1.0)) + n, by_series)


def negative_log_likelihood(
    expected: Table, spread: Spread, data: Observations, counted: Bool[Array, "series time column"], rtol: Any
) -> tuple[Float[Array, ""], Misfit]:
    """Over the `counted` values. A profiled sigma takes its best value, but stays above 100 times `rtol`.

    That floor keeps the likelihood of exact data finite, and the solver's errors out of it. In 32 bits it is 8 times
    `rtol`, as there are fewer digits to spare below the noise of real data.
    """
    counts = counted & data.counts
    expected, observed = jnp.where(counted, expected, 1.0), jnp.where(counted, data.values, 1.0)
    target = linked(observed, data)
    errors = jnp.where(data.counts, 0.0, target - linked(expected, data))
    number, squares = jnp.sum(counted & ~data.counts, axis=(0, 1)), jnp.sum(errors**2, axis=(0, 1))
    size = jnp.where(data.lognormal, 1.0, jnp.max(jnp.where(data.seen, jnp.abs(data.values), 0.0), axis=(0, 1)))
    floor = rtol / tolerance(1e-2) * jnp.where(size > 0, size, 1.0)
    squares = squares + jnp.where(spread.profiled, number * floor**2, 0.0)
    best = jnp.where(spread.shared, squares.sum() / jnp.maximum(number.sum(), 1), squares / jnp.maximum(number, 1))
    variance = jnp.where(spread.profiled & (number > 0), best, jnp.where(spread.sigma > 0, spread.sigma, jnp.nan) ** 2)
    gaussian = jnp.sum(number * jnp.log(2 * jnp.pi * variance) + squares / variance) / 2
    jacobian = jnp.sum(jnp.where(data.lognormal, target, 0.0))

    # A mean a little below 0, from rounding, can give a count of 0; one far below is no mean at all.
    mean = jnp.where(counts, jnp.where(expected < -1e-6, jnp.nan, expected), 1.0)
    tally, excess = jnp.where(counts, observed, 0.0), overdispersion(data, spread)
    scatter = jnp.maximum(mean if excess is None else mean + excess * mean**2, 1e-30)
    weights = jnp.where(counts, 1 / scatter, 1 / variance / jnp.where(data.lognormal, expected, 1.0) ** 2)
    residuals = jnp.where(counts, (tally - mean) * jnp.sqrt(weights), errors / jnp.sqrt(variance))
    sigma = jnp.where(data.counts | (spread.profiled & (number == 0)), jnp.nan, jnp.sqrt(variance))
    misfit = Misfit(jnp.where(counted, weights, 0.0), jnp.where(counted, residuals, jnp.nan), sigma)
    return gaussian + jacobian - jnp.sum(jnp.where(counts, log_probability(tally, mean, excess), 0.0)), misfit
