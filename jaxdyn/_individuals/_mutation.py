"""Where the mutants of each bin land."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

NARROWEST = 0.5  # the least standard deviation, in bins. Below it, nearly all mutants would keep their parent's bin.
_FEW_CLASSES = 4  # so few that a product with a vector for each is much quicker than one with a matrix


def kernel(bins: int, sd: Float[Array, ""]) -> Float[Array, "parent mutant"]:
    """A Gaussian on one axis, whose variance on the bins is exactly `sd`². A mutant beyond a bound lands on it."""
    squares = np.arange(-8.0 * bins, 8 * bins + 1) ** 2

    def narrowed(precision: Array, _: None) -> tuple[Array, None]:
        chances = jax.nn.softmax(-precision * squares)
        variance = chances @ squares
        return precision + (variance - sd**2) / (chances @ (squares - variance) ** 2), None

    precision, _ = jax.lax.scan(narrowed, 0.5 / sd**2, length=5)  # Newton's method, from the continuous Gaussian
    chances, index = jax.nn.softmax(-precision * squares), np.arange(bins)
    beyond = jnp.cumsum(chances)[8 * bins - index]
    inside = chances[8 * bins + jnp.arange(bins) - jnp.arange(bins)[:, None]]
    return inside.at[:, 0].set(beyond).at[:, -1].set(beyond[::-1])


def spread(kernels: list[Float[Array, "parent mutant"]], mutants: Float[Array, "bin k"]) -> Float[Array, "bin k"]:
    """The mutants of each bin's parents, where they land. Each axis of the trait mutates independently."""
    if len(kernels) == 1 and mutants.shape[1] <= _FEW_CLASSES:
        return jnp.stack([column @ kernels[0] for column in mutants.T], axis=1)
    landed = mutants.reshape(*map(len, kernels), -1)
    for each in kernels:
        landed = jnp.tensordot(landed, each, (0, 0))
    return landed.reshape(-1, len(mutants)).T
