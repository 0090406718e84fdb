"""Loops that seldom wait for the host.

A GPU hands the test of a `while` loop to the host at every turn, unless the number of turns is known when it compiles.
So on an accelerator these take their turns in blocks of a fixed length. The results are those of the plain loops.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from .tracing import select

T = TypeVar("T")

BLOCK = 16


def while_loop(going: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. The turns that fill up the last block are computed and dropped."""
    going, step = jax.jit(going), jax.jit(step)  # traced once for both platforms

    def block(state: T) -> T:
        return lax.fori_loop(0, BLOCK, lambda _, state: select(going(state), step(state), state), state)

    return lax.platform_dependent(
        cpu=lambda: lax.while_loop(going, step, start), default=lambda: lax.while_loop(going, block, start)
    )


def counted_loop(count: Int32[Array, ""], step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0 to a traced `count`."""
    step, zero, length = jax.jit(step), jnp.int32(0), jnp.int32(BLOCK)

    def block(i: Array, state: T) -> T:
        turns = i * length + jnp.arange(BLOCK, dtype=i.dtype)
        return lax.scan(lambda state, j: (step(j, state), None), state, turns)[0]

    def in_blocks() -> T:
        return lax.fori_loop(count - count % length, count, step, lax.fori_loop(zero, count // length, block, start))

    return lax.platform_dependent(cpu=lambda: lax.fori_loop(zero, count, step, start), default=in_blocks)
