"""Compiling the generation loop with the CPU's widest vectors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ..numerics._tracing import is_concrete

F = TypeVar("F", bound=Callable[..., Any])

UPDATES_PER_LEG = 2**21  # habitats times generations between returns to Python, where progress shows and Ctrl-C works

# XLA stops at 256 bits unless it is asked. A CPU without wider vectors, and any other device, ignores the request.
_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def is_staging() -> bool:
    """Whether operations are now being recorded for `jit` or a loop, and not run."""
    return not is_concrete(jax.lax.add(0, 0))


def wide_jit(function: F) -> F:
    """`eqx.filter_jit`, with wide vectors when this is the outermost `jit`: JAX takes options from no other."""
    inner, outermost = eqx.filter_jit(function), eqx.filter_jit(function, compiler_options=_OPTIONS)  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return inner(*args) if is_staging() or not _options_are_known() else outermost(*args)

    return call  # pyright: ignore[reportReturnType]


@functools.cache
def _options_are_known() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(_OPTIONS)  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return False
    return True
