"""Options for XLA's CPU compiler. JAX takes them only from the outermost `jit`, and only speed depends on them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from ._tracing import is_concrete, is_staging

F = TypeVar("F", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]

# The older emitters compile a program of many tiny operations in about half the time. Their code is slower on long
# vectors: by a third on a crypsis map, and several times on a lattice.
BRISK: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)
WIDE: Options = (("xla_cpu_prefer_vector_width", 512),)  # XLA stops at 256 bits unless it is asked


def quick_jit(function: F, *, optimise: bool = False) -> F:
    """`eqx.filter_jit`, compiling faster in a plain call. Without `optimise` it is for solvers that barely run."""
    return _jit_with(function, BRISK if optimise else BRISK + UNOPTIMISED, when=is_concrete)


def brisk_jit(function: F) -> F:
    """`quick_jit` for a function whose running time matters too."""
    return quick_jit(function, optimise=True)


def wide_jit(function: F) -> F:
    """`eqx.filter_jit` with the widest vectors, also under a bare `vmap`. Not for a function that is differentiated."""
    return _jit_with(function, WIDE, when=lambda _: True)


@functools.cache
def usable(options: Options) -> dict[str, Any]:
    """Those of `options` that this XLA knows; none on an accelerator."""

    def is_known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options if jax.default_backend() == "cpu" and is_known(name, value)}


def _jit_with(function: F, options: Options, when: Callable[[Any], bool]) -> F:
    jit: Any = eqx.filter_jit
    usual, tuned = jit(function), functools.cache(lambda: jit(function, compiler_options=usable(options)))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (tuned() if when((args, kwargs)) and not is_staging() else usual)(*args, **kwargs)

    return cast(F, call)
