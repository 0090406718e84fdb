"""Requests to XLA about what to compile together on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jaxtyping import Array

F = TypeVar("F", bound=Callable[..., Any])


def one_kernel(function: F) -> F:
    """Ask XLA to compile `function` whole on a CPU, where it would dispatch each operation of a loop separately.

    XLA does this unasked only for the very smallest loops. Only speed depends on the request. `function` must keep to
    plain array arithmetic and loops: XLA aborts on some other operations, so never pass it a user's code.
    """
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:
        return function

    # XLA fails to compile a kernel whose result it has chosen to split between threads. It never splits a tuple, so
    # there is a second result, which the barrier keeps from being dropped.
    traced_once = jax.jit(function, inline=True)
    kernel = xla_metadata_call(lambda *args: (traced_once(*args), False), xla_cpu_small_call="true", inlineable="false")

    def on_cpu(*args: Any) -> Any:
        return jax.lax.optimization_barrier(kernel(*args))[0]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=traced_once)

    return cast(F, call)


@one_kernel
def _copy(array: Array) -> Array:
    return array


@jax.custom_jvp
def stored(array: Array) -> Array:
    """`array`, computed on its own. Fused into a stencil, an exponential is not vectorised."""
    return _copy(array)


stored.defjvp(lambda arrays, changes: (stored(arrays[0]), changes[0]))


@jax.custom_vjp
def stored_in_reverse(array: Array) -> Array:
    """`array`, whose cotangent is computed on its own. It has no forward mode."""
    return array


stored_in_reverse.defvjp(lambda array: (array, None), lambda _, cotangent: (stored(cotangent),))
