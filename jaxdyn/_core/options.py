"""Checks of the options that must be known before compiling."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._jax.tracing import is_concrete

_LARGEST_TIME_ERROR = 1e-3  # as a fraction of the time since the start
_SAME_TIME = 1e-12  # times that differ by less than this share are one time, computed in two ways


def whole_number(value: Any, name: str, least: int = 1, most: int = 2**31 - 1) -> int:
    """`value` as an int, from `least` to `most`. A float such as 1e4 will do."""
    if not is_concrete(value):
        raise ValueError(f"{name} sets a size, so it cannot be traced; pass a Python int.")
    number: Any = value.item() if eqx.is_array(value) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not least <= value <= most or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    """A known number strictly between 0 and 1."""
    if not is_concrete(value) or np.ndim(value) or np.asarray(value).dtype.kind != "f" or not 0 < value < 1:
        raise ValueError(f"{name} must be a plain number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_times_fit(ts: Any, name: str) -> None:
    """Refuse known times, in order along the last axis, that rounding to the working precision would distort."""
    if not is_concrete(ts):
        return
    given, working = np.asarray(ts, float), np.finfo(jnp.result_type(float))
    rounded = given.astype(working.dtype).astype(float)
    elapsed, gaps = given - given[..., :1], np.diff(given)
    error = np.abs(rounded - rounded[..., :1] - elapsed)
    moved = error > _LARGEST_TIME_ERROR * elapsed + working.eps * elapsed[..., -1:]
    merged = (np.diff(rounded) == 0) & (gaps > _SAME_TIME * np.abs(given[..., 1:]))
    if moved.any() or merged.any():
        largest = np.max(np.abs(given))
        raise ValueError(
            f"{name} cannot be held in {working.bits} bits, which near {largest:.7g} round to steps of "
            f"{np.spacing(working.dtype.type(largest)):.2g}. Count time from the start, or set JAX_ENABLE_X64=1."
        )


def single_key(key: Any) -> PRNGKeyArray:
    """One typed random key. An old-style key will do."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    if not (eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0):
        raise ValueError("key must be a single key, as from jax.random.key(0); use jax.vmap to run several.")
    return key
