"""Dispersal and competition at a distance, by the fast Fourier transform."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.status import mask
from .._jax.tracing import as_floats, is_concrete
from ._axis import Axis
from ._weights import cell_weights

_ROUNDING = 16  # the transform's errors stay below this many rounding errors of the largest value


def convolve(
    axes: Sequence[Axis], field: Float[Array, "*batch cell"], kernel: Callable[[Array], ArrayLike], normalise: bool
) -> Float[Array, "*batch cell"]:
    """`Grid.convolve`. An axis with walls becomes a ring of twice the length: with a mirror image, or with nothing."""
    lengths = [axis.cells * (1 if axis.boundary == "periodic" else 2) for axis in axes]
    steps = [np.minimum(np.arange(length), length - np.arange(length)) for length in lengths]
    counts = [length // 2 + 1 for length in lengths]
    weights, integrable, mass = cell_weights(kernel, [axis.spacing for axis in axes], counts)
    for dim, offsets in enumerate(steps):
        weights = jnp.take(weights, offsets, axis=dim)
    weights = mask(weights, integrable)
    if is_concrete(weights) and not (np.all(np.isfinite(weights)) and (np.sum(weights) > 0 or not normalise)):
        raise ValueError("The kernel must have a finite integral, and a positive one to be normalised by.")
    if normalise:  # what jumps further than the length of an absorbing grid is lost too
        weights = weights / (mass() if all(axis.boundary == "absorbing" for axis in axes) else jnp.sum(weights))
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
