"""`jit` for programs of many tiny operations, which take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older CPU emitters compile such programs in about half the time, and the code is as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a version of XLA without the option
        return None
    return _OPTIONS


def _outermost() -> bool:
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def brisk_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`eqx.filter_jit`, with options for the compiler where JAX allows them: outside other transformations."""
    jit: Any = eqx.filter_jit
    nested, outermost = jit(function), functools.cache(lambda: jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (outermost() if _outermost() else nested)(*args, **kwargs)

    return call
