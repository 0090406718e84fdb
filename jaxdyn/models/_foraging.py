"""One bout of a predator's foraging in a habitat: the inner loop of the aposematism model.

The failed encounters before a detection are geometric, so a step is one detection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32

from .._jax.compiling import own_jit
from .._jax.kernels import per_cell
from ..lattice._streams import Streams

Number = Float32[Array, ""]
Count = Int32[Array, ""]

LONGEST_BOUT = 2000  # 20 times the paper's season. The clock has 32 bits, so longer bouts would round more coarsely
_LOW_DETECTION = 0.1  # up to here the series in `_failures_by_series` is good to 2e-7
_DETECTIONS_AT_ONCE = 8  # between tests for the end, each of which a GPU without kernels hands to the host
_TIE = 2.0**-20  # a clock that reaches the end exactly must stop, whichever way its sum was rounded
_f32 = np.float32


class Bout(NamedTuple):
    """What a bout starts from. A `duration` of 0 stands for no predator."""

    n_a: Number
    n_c: Number
    wary: Number
    L_a: Number
    L_c: Number
    c_a: Number
    c_c: Number
    alpha_a: Number
    alpha_c: Number
    duration: Number


class Tally(NamedTuple):
    """What happened in a bout. `unspared_a` counts the wary rejections of aposematic prey and then their deaths."""

    unspared_a: Count
    kills_c: Count
    detections: Count


class _Hunt(NamedTuple):
    """A bout under way. `attack_a` and `attack_c` are the probabilities that a detected prey is attacked."""

    time_left: Number
    n_a: Number
    n_c: Number
    wary: Number
    attack_a: Number
    attack_c: Number
    detections: Count
    steps: Count  # they go on after the time is up, so that the next random numbers need not wait for the clock


@own_jit()
def forage(bouts: Bout, sources: Streams) -> Tally:
    """Run the bout of each habitat to its end. A field of `bouts` has an entry for each, or is one number for all."""
    axes = Bout(*(0 if field.ndim else None for field in bouts))  # pyright: ignore[reportArgumentType]
    return jax.vmap(per_cell(_one_bout), (axes, 0))(bouts, sources)


def _one_bout(bout: Bout, source: Streams) -> Tally:
    # Only parameters that were refused can be out of range, and their run is masked; but its loop must end.
    duration = jnp.where(bout.duration <= LONGEST_BOUT, bout.duration * _f32(1 - _TIE), 0)
    is_low = (jnp.maximum(bout.c_a, bout.c_c) <= _f32(_LOW_DETECTION)) & (jnp.minimum(bout.c_a, bout.c_c) >= 0)
    attack_a, attack_c = jnp.exp(-bout.alpha_a * bout.L_a), jnp.exp(-bout.alpha_c * bout.L_c)
    start = _Hunt(duration, bout.n_a, bout.n_c, bout.wary, attack_a, attack_c, jnp.int32(0), jnp.int32(0))
    end = jax.lax.cond(
        is_low,
        lambda: _until_over(bout, source, start, _failures_by_series),
        lambda: _until_over(bout, source, start, _failures),
    )
    rejections, kills_a, kills_c = bout.wary - end.wary, bout.n_a - end.n_a, bout.n_c - end.n_c
    return Tally((rejections + kills_a).astype(jnp.int32), kills_c.astype(jnp.int32), end.detections)


def _until_over(
    bout: Bout, source: Streams, start: _Hunt, failures: Callable[[Number, Number, Number], Number]
) -> _Hunt:
    fade_a, fade_c = jnp.exp(-bout.alpha_a), jnp.exp(-bout.alpha_c)

    def detect(hunt: _Hunt) -> _Hunt:
        here, n = source.skip(2 * hunt.steps), hunt.n_a + hunt.n_c
        seen_a, seen_c = hunt.n_a * bout.c_a, hunt.n_c * bout.c_c
        seen, per_encounter = seen_a + seen_c, 1 / n
        time_left = hunt.time_left - failures(here.uniform(0), n / seen, seen * per_encounter) * per_encounter
        in_time = time_left > 0  # false too if nothing is left to detect

        # One number picks the morph and decides the attack: aposematic from below, cryptic from above.
        pick, is_wary = here.uniform(1) * seen, hunt.wary > 0
        unspared_a = pick < jnp.where(is_wary, seen_a, seen_a * hunt.attack_a)
        kill_a = in_time & unspared_a & ~is_wary
        kill_c = in_time & ~unspared_a & (seen - pick < seen_c * hunt.attack_c)
        return _Hunt(
            time_left=time_left - (per_encounter + jnp.where(kill_a | kill_c, _f32(1), _f32(0.5))),
            n_a=jnp.where(kill_a, hunt.n_a - 1, hunt.n_a),
            n_c=jnp.where(kill_c, hunt.n_c - 1, hunt.n_c),
            wary=jnp.where(in_time & unspared_a & is_wary, hunt.wary - 1, hunt.wary),
            attack_a=jnp.where(kill_a, hunt.attack_a * fade_a, hunt.attack_a),
            attack_c=jnp.where(kill_c, hunt.attack_c * fade_c, hunt.attack_c),
            detections=hunt.detections + in_time,
            steps=hunt.steps + 1,
        )

    def is_hunting(hunt: _Hunt) -> Array:
        return (hunt.time_left > 0) & (hunt.steps <= 2 * LONGEST_BOUT)

    def detect_several(hunt: _Hunt) -> _Hunt:
        return jax.lax.fori_loop(0, _DETECTIONS_AT_ONCE, lambda _, hunt: detect(hunt), hunt)

    return jax.lax.while_loop(is_hunting, detect_several, start)


def _failures(u: Number, one_over_p: Number, p: Number) -> Number:
    """The failures before a success of probability p, from a uniform number."""
    return jnp.floor(jnp.log(u) / jnp.log1p(-jnp.minimum(p, 1)))


def _failures_by_series(u: Number, one_over_p: Number, p: Number) -> Number:
    """The same for small p, with Gregory's series for 1 / log(1 - p)."""
    return jnp.floor(
        _log(u) * (_f32(1 / 2) - one_over_p + p * (_f32(1 / 12) + p * (_f32(1 / 24) + p * _f32(19 / 720))))
    )


def _log_coefficients() -> Any:
    low, high = np.sqrt(0.5) - 1, np.sqrt(2) - 1
    series = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, 7, domain=(low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(_f32)


_LOG = _log_coefficients()


def _log(u: Number) -> Number:
    """The logarithm of a number in (0, 1), to a few units in the last place. XLA's also handles 0, NaN and the like."""
    bits = jax.lax.bitcast_convert_type(u, jnp.int32)
    exponent = (bits - _f32(np.sqrt(0.5)).view(np.int32)) >> 23
    f = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    pairs, square = [_LOG[k] + _LOG[k + 1] * f for k in range(0, 8, 2)], f * f
    ratio = pairs[0] + square * pairs[1] + square * square * (pairs[2] + square * pairs[3])
    return exponent.astype(_f32) * _f32(np.log(2)) + f * ratio
