"""Tracing a user's code as it is now.

JAX remembers the trace of a jitted helper, a `scan` body or a `cond` branch by the identity of the function, and so
misses a global that has changed. The value of a user context is part of the key of all those caches.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax._src.interpreters import partial_eval

F = TypeVar("F", bound=Callable[..., Any])

_context = jax.make_user_context(None)
_sharing = contextvars.ContextVar("sharing", default=False)
_numbers = itertools.count(1)
_CONTEXTS_BETWEEN_EVICTIONS = 500


def new_context() -> int:
    """A context in which JAX has traced nothing yet."""
    number = next(_numbers)
    if number % _CONTEXTS_BETWEEN_EVICTIONS == 0:
        _evict_old_traces()
    return number


def context_for_tracing() -> int:
    """A new context, unless jaxdyn's own code is being traced in one: since that began, no user's code has changed."""
    return _context.value if _sharing.get() and _context.value is not None else new_context()


@contextlib.contextmanager
def sharing_context(allowed: bool) -> Iterator[None]:
    """Whether the programs that are traced within this block may share the present context, and so its traces."""
    token = _sharing.set(allowed)
    try:
        yield
    finally:
        _sharing.reset(token)


def in_context(number: int | None) -> contextlib.AbstractContextManager[Any]:
    """Within this block, JAX uses only the traces that it made in the same context."""
    return _context(number)


def jit_of_own_code(function: F, **options: Any) -> F:
    """`jax.jit` for a function that runs no user's code, so that one trace of it serves in every context."""
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with _context(None):
            return jitted(*args)

    return cast(F, call)


def _evict_old_traces() -> None:
    """JAX keeps a trace while its function lives, so each context would cost 5 kB for each function of `jax.numpy`.

    Only functions with many traces lose them, which spares the user's own compiled functions.
    """
    traces: Any = getattr(partial_eval, "trace_to_jaxpr", None)
    if not hasattr(traces, "cache_keys"):  # an older JAX
        return
    counts = collections.Counter(key[0] for key in traces.cache_keys())
    for reference, count in counts.items():
        if count > _CONTEXTS_BETWEEN_EVICTIONS // 10 and (function := reference()) is not None:
            traces.evict_weakref(function)
