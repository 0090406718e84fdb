"""Compiling solvers that take seconds to optimise and milliseconds to run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from ._tracing import is_concrete

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


def quick_jit(function: F, *, optimise: bool = False) -> F:
    """`eqx.filter_jit`, compiling faster in a plain call. Inside a transformation JAX takes no options.

    A function that works on large arrays needs `optimise`, which keeps its loops vectorised.
    """
    usual = eqx.filter_jit(function)
    quick = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_options(optimise)))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        plain = is_concrete((args, jax.lax.add(0, 0)))  # under `jit` even a sum of constants is traced
        return quick()(*args) if plain else usual(*args)

    return cast(F, call)


@functools.cache
def _options(optimise: bool) -> dict[str, Any]:
    """None on an accelerator, or where this XLA does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    options = _OPTIONS if optimise else _OPTIONS | _UNOPTIMISED
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
