"""A cheap random stream for each habitat, for inner loops.

Threefry would cost as much as the rest of a kernel. A stream here is a 64-bit seed, hashed from the habitat's index
and the key; its numbers are a keyed hash of a counter, so they can be read in any order. The mixer's
constants are from Wellons's hash prospector (2018, public domain).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

from .._jax.compiling import own_jit
from .._jax.memory import check_fits

_GOLDEN = np.uint32(0x9E3779B9)


class Streams(NamedTuple):
    """One stream of 2**32 numbers for each lane, or a single one."""

    position: UInt32[Array, "*lane"]
    salt: UInt32[Array, "*lane"]

    def skip(self, count: ArrayLike) -> "Streams":
        """The same streams, `count` numbers later."""
        return Streams(self.position + jnp.asarray(count).astype(jnp.uint32) * _GOLDEN, self.salt)

    def bits(self, index: int = 0) -> UInt32[Array, "*lane"]:
        """The number at `index`, as 32 bits."""
        return _mix(self.position + np.uint32(index * int(_GOLDEN) % 2**32), self.salt)

    def uniform(self, index: int = 0) -> Float32[Array, "*lane"]:
        """The number at `index`, as the midpoint of one of 2**23 equal parts of (0, 1)."""
        one_to_two = jax.lax.bitcast_convert_type((self.bits(index) >> 9) | np.uint32(0x3F800000), jnp.float32)
        return one_to_two - np.float32(1 - 2**-24)


@own_jit(static_argnums=1)
def streams(key: PRNGKeyArray, lanes: int) -> Streams:
    """`lanes` streams, no two of them alike."""
    if lanes >= 2**31:
        raise ValueError(f"A sampler draws fewer than 2**31 numbers at once, not {lanes}.")
    check_fits(32 * lanes, f"{lanes:,} draws at once", "make the shape smaller")
    first, *others = jax.random.key_data(key)
    position = early = _mix(jnp.arange(lanes, dtype=jnp.uint32) * _GOLDEN, first)
    for word in others:
        position = _mix(position + word, _GOLDEN)
    return Streams(position, _mix(position + _GOLDEN, early))


def _mix(x: UInt32[Array, "*lane"], salt: ArrayLike) -> UInt32[Array, "*lane"]:
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD) + salt
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)
