"""Compiling the code for cycles and for stiff systems only once something needs it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .tracing import is_concrete, is_staging

T = TypeVar("T")

_deferring: contextvars.ContextVar[tuple[Any, list[Array]] | None] = contextvars.ContextVar("deferring", default=None)


def in_two_passes(first: Callable[[], tuple[T, Bool[Array, ""]]], second: Callable[[], T]) -> T:
    """The result of `first`, unless it says that it is incomplete; in a batch, unless any element does.

    Under `jit` nothing can be looked at, so only `second` runs, unless the caller is `deferring`.
    """
    if not is_staging():
        result, incomplete = first()
        incomplete = _of_whole_batch(incomplete)
        return result if is_concrete(incomplete) and not np.any(np.asarray(incomplete)) else second()
    if (flags := _flags()) is None:
        return second()
    result, incomplete = first()
    flags.append(_of_whole_batch(incomplete))
    return result


def is_deferring() -> bool:
    """Whether a function that is called here would take its first pass alone."""
    return _flags() is not None


def _flags() -> list[Array] | None:
    level, flags = _deferring.get() or (None, None)
    return flags if level is not None and level is _recorder() else None


@contextlib.contextmanager
def deferring(first_pass: bool) -> Iterator[list[Array]]:
    """While tracing a `first_pass`, take first passes alone. Where `any_of` the flags holds, compute again."""
    token = _deferring.set((_recorder() if first_pass else None, flags := []))
    try:
        yield flags
    finally:
        _deferring.reset(token)


def any_of(flags: list[Array]) -> Bool[Array, ""]:
    """Whether any entry of any flag holds."""
    return jnp.any(jnp.concatenate([jnp.zeros(0, bool), *map(jnp.ravel, flags)]))


def _recorder() -> Any:
    """The innermost `jit` or loop that is being traced. `vmap` and `grad` pass operations on to it."""
    return getattr(jax.lax.add(0, 0), "_trace", object())


def _of_whole_batch(flag: Any) -> Any:
    """A flag as it is outside the enclosing `vmap`s and derivatives."""
    for sign, inside in (("batch_dim", "val"), ("tangent", "primal")):
        if hasattr(flag, sign):
            return _of_whole_batch(getattr(flag, inside))
    return flag
