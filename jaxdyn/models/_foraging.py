"""One bout of a predator's foraging in every habitat at once: the inner loop of the aposematism model.

The failed encounters before a detection are geometric, so a step is one detection. The shape of the code follows
from how XLA compiles for a CPU. A fused loop has one output, so all that changes travels in one complex number, and
several steps are unrolled between unpacking and packing it. A batch becomes more lanes of the same flat loop, which
keeps the vectors full and the rounding the same as for a run alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex64, Float32, Int32

from .._core.compiling import own_jit
from ..lattice._streams import Streams

Lanes = Float32[Array, " lane"]

LONGEST_BOUT = 2000  # a detection takes over 0.5, so the counts fit the 12 bits that each has
_BASE = 4096
_LANE_MULTIPLE = 32
_LOW_DETECTION = 0.1  # up to here the series in `_failures_by_series` is good to 2e-7
_STEPS_AT_ONCE = 12
_TIE = 2.0**-20  # a clock that reaches the end exactly must stop, whichever way its sum was rounded
_f32 = np.float32


class Bout(NamedTuple):
    """What a bout starts from, in each habitat. A `duration` of 0 stands for no predator."""

    n_a: Lanes
    n_c: Lanes
    wary: Lanes
    L_a: Lanes
    L_c: Lanes
    c_a: Lanes
    c_c: Lanes
    alpha_a: Lanes
    alpha_c: Lanes
    duration: Lanes


class Tally(NamedTuple):
    """What happened in a bout. `unspared_a` counts the wary rejections of aposematic prey and then their deaths."""

    unspared_a: Int32[Array, " lane"]
    kills_c: Int32[Array, " lane"]
    detections: Int32[Array, " lane"]


@jax.custom_batching.custom_vmap
@own_jit()
def forage(bout: Bout, source: Streams) -> Tally:
    """Run every lane's bout to its end."""
    lanes = bout.n_a.size
    bout, source = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, -lanes % _LANE_MULTIPLE)), (bout, source))
    # Only parameters that were refused can be out of range, and their run is masked; but its loop must end.
    left = jnp.where(bout.duration <= LONGEST_BOUT, bout.duration * _f32(1 - _TIE), 0)
    low = (jnp.maximum(bout.c_a, bout.c_c) <= _f32(_LOW_DETECTION)) & (jnp.minimum(bout.c_a, bout.c_c) >= 0)
    packed = jnp.where(
        low,
        _until_over(bout, source, jnp.where(low, left, 0), _failures_by_series, _STEPS_AT_ONCE),
        _until_over(bout, source, jnp.where(low, 0, left), _failures, 2),
    )[:lanes]
    counts = packed.imag.astype(jnp.int32)
    return Tally(counts >> 12, counts & (_BASE - 1), (-packed.real).astype(jnp.int32))


@forage.def_vmap
def _forage_as_more_lanes(size: int, batched: Any, bout: Bout, source: Streams) -> tuple[Tally, Tally]:
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, leaf.shape[-1])).ravel(), (bout, source))
    return jax.tree.map(lambda leaf: leaf.reshape(size, -1), forage(*flat)), Tally(True, True, True)  # pyright: ignore


def _until_over(
    bout: Bout, source: Streams, left: Lanes, failures: Callable[[Lanes, Lanes, Lanes], Lanes], steps: int
) -> Complex64[Array, " lane"]:
    """The real part is the time left, or once that is over, minus the detections. The imaginary part is the counts."""
    fade_a, fade_c = jnp.exp(-bout.alpha_a), jnp.exp(-bout.alpha_c)

    def some_steps(carry: Any) -> Any:
        done, packed = carry
        left, counts, here = packed.real, packed.imag.astype(jnp.int32), source.skip(2 * done)
        wary = bout.wary - (counts >> 12).astype(_f32)
        kills_a, kills_c = jnp.where(wary < 0, -wary, 0), (counts & (_BASE - 1)).astype(_f32)
        n_a, attack_a = bout.n_a - kills_a, jnp.exp(-bout.alpha_a * (bout.L_a + kills_a))
        n_c, attack_c = bout.n_c - kills_c, jnp.exp(-bout.alpha_c * (bout.L_c + kills_c))
        detections = jnp.broadcast_to(done.astype(_f32), left.shape)
        for step in range(steps):
            n, seen_a, seen_c = n_a + n_c, n_a * bout.c_a, n_c * bout.c_c
            seen, per_encounter = seen_a + seen_c, 1 / n
            left -= failures(here.uniform(2 * step), n / seen, seen * per_encounter) * per_encounter
            in_time = left > 0  # false for good once it is false, and false if nothing is left to detect

            # One number picks the morph and decides the attack: aposematic from below, cryptic from above.
            pick = here.uniform(2 * step + 1) * seen
            unspared_a = pick < jnp.where(wary > 0, seen_a, seen_a * attack_a)
            kill_a, kill_c = unspared_a & ~(wary > 0), ~unspared_a & (seen - pick < seen_c * attack_c)
            left -= per_encounter + jnp.where(kill_a | kill_c, _f32(1), _f32(0.5))

            # Only the counts heed the clock. The rest runs on regardless, so need not wait for the logarithm.
            counts = jnp.where(in_time, jnp.where(unspared_a, counts + _BASE, counts + kill_c), counts)
            detections = jnp.where(in_time, detections + 1, detections)
            wary = jnp.where(unspared_a, wary - 1, wary)
            n_a, attack_a = jnp.where(kill_a, n_a - 1, n_a), jnp.where(kill_a, attack_a * fade_a, attack_a)
            n_c, attack_c = jnp.where(kill_c, n_c - 1, n_c), jnp.where(kill_c, attack_c * fade_c, attack_c)
        after = jax.lax.complex(jnp.where(left > 0, left, -detections), counts.astype(_f32))
        return done + steps, jnp.where(packed.real > 0, after, packed)

    def unfinished(carry: Any) -> Array:
        return jnp.any(carry[1].real > 0) & (carry[0] <= 2 * LONGEST_BOUT)

    return jax.lax.while_loop(unfinished, some_steps, (jnp.int32(0), jax.lax.complex(left, jnp.zeros_like(left))))[1]


def _failures(u: Lanes, one_over_p: Lanes, p: Lanes) -> Lanes:
    """The failures before a success of probability p, from a uniform number."""
    return jnp.floor(jnp.log(u) / jnp.log1p(-jnp.minimum(p, 1)))


def _failures_by_series(u: Lanes, one_over_p: Lanes, p: Lanes) -> Lanes:
    """The same for small p, with Gregory's series for 1 / log(1 - p)."""
    return jnp.floor(
        _log(u) * (_f32(1 / 2) - one_over_p + p * (_f32(1 / 12) + p * (_f32(1 / 24) + p * _f32(19 / 720))))
    )


def _log_coefficients() -> Any:
    low, high = np.sqrt(0.5) - 1, np.sqrt(2) - 1
    series = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, 7, domain=(low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(_f32)


_LOG = _log_coefficients()


def _log(u: Lanes) -> Lanes:
    """The logarithm of a number in (0, 1), to a few units in the last place. XLA's also handles 0, NaN and the like."""
    bits = jax.lax.bitcast_convert_type(u, jnp.int32)
    exponent = (bits - _f32(np.sqrt(0.5)).view(np.int32)) >> 23
    f = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    pairs, square = [_LOG[k] + _LOG[k + 1] * f for k in range(0, 8, 2)], f * f
    ratio = pairs[0] + square * pairs[1] + square * square * (pairs[2] + square * pairs[3])
    return exponent.astype(_f32) * _f32(np.log(2)) + f * ratio
