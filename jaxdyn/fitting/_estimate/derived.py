"""Confidence intervals for quantities that are computed from a fitted model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.status import Status
from ..._core.text import number, table
from .._sensitivity import sensitivity
from .uncertainty import Uncertainty, quantile
from .unknowns import Unknowns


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
    unknowns: Unknowns,
    series: int,
    slopes: Float[Array, " n"],
    found: Uncertainty,
    confidence: float,
) -> Derived:
    """The work of `Fit.derived`: the delta method, in the coordinates of the search."""
    reach, change = quantile(confidence, found.freedom), sensitivity(fn, model, unknowns.free.names)
    places = unknowns.places[series, : len(unknowns.free.labels)]
    gradient = np.zeros((*change.value.shape, len(slopes)))
    gradient[..., places] = np.asarray(change._jacobian) * np.asarray(slopes)[places]
    error = np.sqrt(np.maximum(np.sum(gradient @ np.asarray(found.covariance) * gradient, axis=-1), 0.0))
    # Parameters that the data cannot separate may still have a combination that they fix.
    unfixed = np.abs(gradient @ np.asarray(found.loose)) > 1e-3 * np.abs(gradient) @ np.abs(found.loose)
    unfixed = np.any(unfixed & np.any(found.tied, 1) | (np.asarray(found.idle) & (gradient != 0)), axis=-1)
    value, error = change.value, jnp.asarray(np.where(unfixed, np.inf, error))
    return Derived(value, error, (value - reach * error, value + reach * error), confidence, change.status)
