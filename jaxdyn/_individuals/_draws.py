"""Binomial, Poisson and negative binomial numbers, at a cost that does not depend on their size.

The three are one family, with mean m and variance m (1 + c), so one inverse of the distribution function serves.
Unlike rejection it has no loop, and unlike `jax.random.poisson` it keeps the digits of a large mean.
"""

import functools
import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.fusion import stored
from .._jax.tracing import unvmap_any
from ..lattice._streams import Streams

Numbers = Float[Array, "..."]
Draw = Callable[[ArrayLike, Numbers, ArrayLike], Numbers]  # from the draw's number within a step, the mean and c

_LARGE_MEAN = 9.0
_TERMS = 36  # with c up to 0.42, a mean below 9 gives more than this once in ten million draws


def drawing(source: Streams) -> Draw:
    """Draws for an array with an entry for each stream. Draw i uses the numbers 2i and 2i + 1 of the streams."""

    def draw(index: ArrayLike, mean: Numbers, c: ArrayLike) -> Numbers:
        here = source.skip(2 * index)
        u = (here.bits(0).astype(float) + (here.bits(1).astype(float) + 0.5) * 2.0**-32) * 2.0**-32
        u *= 1 - 32 * jnp.finfo(u.dtype).eps
        if mean.shape[1] == 1:
            return quantile(u[:, None], mean, c)
        # Apart and flat, or XLA would vectorise along the few classes.
        c = stored(c.ravel()) if isinstance(c, Array) else c
        return stored(quantile(u, stored(mean.ravel()), c)).reshape(mean.shape)

    return draw


def expectation(index: ArrayLike, mean: Numbers, c: ArrayLike) -> Numbers:
    """The `Draw` without chance."""
    return mean


def binomial(draw: Draw, index: ArrayLike, trials: Numbers, chance: Numbers) -> Numbers:
    """The successes. It is the rarer outcome that is drawn."""
    rarer = jnp.clip(jnp.minimum(chance, 1 - chance), 0.0)
    drawn = jnp.minimum(draw(index, trials * rarer, -rarer), trials)
    return jnp.where(chance > 0.5, trials - drawn, drawn)


def multinomial(
    draw: Draw, index: int, counts: Float[Array, "bin k"], chances: Float[Array, "bin k k"], *, all_go: bool
) -> Float[Array, "bin k"]:
    """How many arrive in each class i, if one in class j goes there with `chances[:, i, j]`. It takes k draws.

    With `all_go` the chances sum to 1, and otherwise the rest are lost.
    """

    def choose(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (left, share), (i, chance) = carry, row
        going = binomial(draw, index + i, left, chance / jnp.maximum(share, jnp.finfo(share.dtype).tiny))
        return (left - going, share - chance), going.sum(axis=1)

    rows = chances.swapaxes(0, 1)[: counts.shape[1] - all_go]
    (left, _), arrivals = jax.lax.scan(choose, (counts, jnp.ones_like(counts)), (jnp.arange(len(rows)), rows))
    return jnp.concatenate([arrivals.T, left.sum(axis=1, keepdims=True)], axis=1) if all_go else arrivals.T


def quantile(u: Numbers, mean: Numbers, c: ArrayLike) -> Numbers:
    """The number whose distribution function first passes `u`, for c from -1/2 to 0.42."""

    def of_any_mean() -> Numbers:
        return jnp.where(mean < _LARGE_MEAN, _summed(u, mean, c, _TERMS), _expanded(u, mean, c))

    if isinstance(c, Array):
        return of_any_mean()
    # Poisson numbers of mutants are mostly small. The terms left out are below rounding, so a batch changes nothing.
    return jax.lax.cond(unvmap_any(jnp.any(mean > 0.5)), of_any_mean, lambda: _summed(u, mean, c, 13))


def _log_ratio(c: Any, terms: int) -> Any:
    """log(1 + c) / c, as a series in c / (2 + c). It has no 0/0 and, unlike XLA's logarithm, is vectorised."""
    inverse = 1 / (2 + c)
    return 2 * inverse * _polynomial(1 / (2 * np.arange(terms) + 1), (c * inverse) ** 2)


def _polynomial(coefficients: Any, x: Any) -> Any:
    """Estrin's scheme, whose steps wait less on each other than Horner's."""
    terms = [float(each) for each in coefficients]
    while len(terms) > 1:
        terms, x = [a if b is None else a + b * x for a, b in zip_longest(terms[::2], terms[1::2])], x * x
    return terms[0]


@functools.cache
def _normal_fit() -> np.polynomial.Polynomial:
    """The normal quantile over 2u - 1, in terms of sqrt(3 - log(4u (1 - u))). It is right to 1e-6."""
    from scipy.special import ndtri

    def ratio(t: np.ndarray) -> np.ndarray:
        product = np.exp(3 - t**2)
        return -ndtri(product / (2 + 2 * np.sqrt(1 - product))) / np.sqrt(1 - product)

    span = (3**0.5, 7.0)
    return np.polynomial.Chebyshev.interpolate(ratio, 19, span).convert(span, np.polynomial.Polynomial)


def _normal(u: Numbers) -> Numbers:
    """The normal quantile. `erf_inv` would take a quarter of the time of a whole step."""
    fraction, exponent = jnp.frexp(4 * u * (1 - u))
    c, (offset, scale) = 2**0.5 * fraction - 1, map(float, _normal_fit().mapparms())
    logarithm = (exponent.astype(float) - 0.5) * math.log(2) + c * _log_ratio(c, 6)
    return (2 * u - 1) * _polynomial(_normal_fit().coef, offset + scale * jnp.sqrt(3 - logarithm))


def _summed(u: Numbers, mean: Numbers, c: Any, terms: int) -> Numbers:
    """Adds up the probabilities, of which each follows from the last (Panjer 1981)."""
    p = jnp.exp(-mean * _log_ratio(c, 16))
    first, later, rest, count = mean / (1 + c), c / (1 + c), u - p, jnp.zeros_like(u)
    for k in range(terms):
        count = jnp.where(rest > 0, k + 1.0, count)
        p *= first * (1 / (k + 1)) + later * (k / (k + 1))
        rest -= p
    return count


def _expanded(u: Numbers, mean: Numbers, c: ArrayLike) -> Numbers:
    """The expansion of Cornish and Fisher (1938) to the fifth cumulant, with Sheppard's correction for rounding."""
    z, variance = _normal(u), mean * (1 + c)
    inverse, square = 1 / (variance - 1 / 12), z * z
    sd, share = jnp.sqrt(variance - 1 / 12), variance * inverse
    third, fourth = share * (1 + 2 * c), share * (1 + 6 * c * (1 + c))
    fifth = third * (1 + 12 * c * (1 + c))
    second_order = z * (fourth * (square - 3) * (1 / 24) - third**2 * (2 * square - 5) * (1 / 36))
    third_order = (
        fifth * ((square - 6) * square + 3) * (1 / 120)
        - third * fourth * ((square - 5) * square + 2) * (1 / 24)
        + third**3 * ((12 * square - 53) * square + 17) * (1 / 324)
    )
    deviation = sd * z + third * (square - 1) * (1 / 6) + inverse * (sd * second_order + third_order)
    return jnp.maximum(jnp.floor(mean + deviation + 0.5), 0.0)
