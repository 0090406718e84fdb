"""Dispersal and competition at a distance, by the fast Fourier transform."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.tracing import as_floats, is_concrete
from ._axis import Axis

_ROUNDING = 16  # the transform's errors stay below this many rounding errors of the largest value


def convolve(
    axes: Sequence[Axis], field: Float[Array, "*batch cell"], kernel: Callable[[Array], ArrayLike], normalise: bool
) -> Float[Array, "*batch cell"]:
    """`Grid.convolve`. An axis with walls becomes a ring of twice the length: with a mirror image, or with nothing."""
    lengths = [axis.cells * (1 if axis.boundary == "periodic" else 2) for axis in axes]
    steps = [np.minimum(np.arange(length), length - np.arange(length)) for length in lengths]
    distance = np.sqrt(sum(axis.along(each * axis.spacing) ** 2 for axis, each in zip(axes, steps, strict=True)))
    weights = as_floats(kernel(as_floats(distance, "distance")), "What the kernel returns")
    if weights.shape != distance.shape:
        raise ValueError(f"The kernel must return a value for each distance, not shape {weights.shape}.")
    if is_concrete(weights) and not (np.all(np.isfinite(weights)) and (np.sum(weights) > 0 or not normalise)):
        raise ValueError("The kernel must be finite, also at distance 0, and have a positive sum to be normalised by.")
    weights = weights / jnp.sum(weights) if normalise else weights * np.prod([axis.spacing for axis in axes])
    indices, spectrum = [axis.dim for axis in axes], jnp.fft.rfftn(weights).real

    def spread(values: Array) -> Array:
        for axis in axes:
            if axis.boundary == "no_flux":
                values = jnp.concatenate([values, jnp.flip(values, axis.dim)], axis.dim)
        found = jnp.fft.irfftn(jnp.fft.rfftn(values, lengths, indices) * spectrum, lengths, indices)
        found = found[(..., *(slice(axis.cells) for axis in axes))]
        # Rounding errors would found populations far ahead of a front.
        noise = _ROUNDING * jnp.finfo(found.dtype).eps * jnp.max(jnp.abs(found), indices, keepdims=True)
        return found - jax.lax.stop_gradient(jnp.where(jnp.abs(found) < noise, found, 0.0))

    habitat = axes[0].habitat
    if habitat is None:
        return spread(field)
    found = spread(jnp.where(habitat, field, 0.0))
    if all(axis.boundary != "absorbing" for axis in axes):
        found += field * spread(as_floats(~habitat, "habitat"))
    return jnp.where(habitat, found, 0.0)
