"""Tracing a user's code as it is now.

JAX remembers the trace of a jitted helper, a `scan` body or a `cond` branch by the identity of the function, and so
misses a global that has changed. The value of a user context is part of the key of all those caches.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, TypeVar

import jax
from jax._src.interpreters import partial_eval

from .libraries import is_library

T = TypeVar("T")

_context = jax.make_user_context(None)
_sharing = contextvars.ContextVar("sharing", default=False)
_numbers = itertools.count(1)
_CONTEXTS_BETWEEN_EVICTIONS = 500
_PYTHON = os.path.dirname(os.__file__)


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


class Retracer:
    """Traces one function again and again, each time as the user's code is then.

    In a new context JAX also traces each function of `jax.numpy` anew, which takes most of the time. So the last
    context is used again, for as long as all of the user's functions that ran when it was new still run in it.
    """

    def __init__(self) -> None:
        self._calls = 0
        self._last: tuple[int, list[CodeType]] | None = None
        self._hides_code = False

    def __call__(self, trace: Callable[[], T]) -> T:
        self._calls += 1
        # A first call may be the only one. A debugger, or an enclosing retracer, has Python's hook for itself.
        if self._calls == 1 or self._hides_code or sys.gettrace() is not None:
            with in_context(new_context()):
                return trace()
        if (last := self._last) is not None:
            self._last = None  # in case it raises
            result, ran = _with_code_that_ran(trace, last[0])
            if ran == last[1]:
                self._last = last
                return result
            self._hides_code = len(ran) < len(last[1])
        result, ran = _with_code_that_ran(trace, context := new_context())
        self._last = context, ran
        return result


def _with_code_that_ran(trace: Callable[[], T], context: int) -> tuple[T, list[CodeType]]:
    """The result, and the user's functions that were called for it, in order."""
    ran = []

    def note(frame: FrameType, *_: Any) -> None:
        if _may_be_users(frame.f_globals.get("__name__")):
            ran.append(frame.f_code)

    with in_context(context):
        sys.settrace(note)
        try:
            return trace(), ran
        finally:
            if sys.gettrace() is note:  # or else the user has just started a debugger
                sys.settrace(None)


@functools.cache
def _may_be_users(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:  # a user's `code.py` or `profile.py` may hide Python's own
        return not (getattr(sys.modules.get(package), "__file__", None) or _PYTHON).startswith(_PYTHON)
    return not (is_library(module) or package.startswith("namedtuple_") or package == "opt_einsum")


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
