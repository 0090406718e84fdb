"""Integration with derivatives of any order, in both modes.

A plain solve is a `while` loop, which compiles fast but has no reverse mode. So a derivative first records the accepted
steps, and then repeats them in nested, checkpointed scans. Rejected steps, which may hold NaN, never enter it.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Float, Int

from ._march import Outcome, Problem, Record, march, record
from ._status import OK, mask
from ._steppers import Scalar, Stepper, Vector
from ._tracing import frozen, select

_CHUNK = 16

# The time elapsed, the state, the next output, the next step, and the outputs so far.
_Carry = tuple[Scalar, Vector, Int[Array, ""], Int[Array, ""], Float[Array, "time n"]]


@eqx.filter_custom_jvp
def integrate(problem: Problem) -> tuple[Float[Array, "time n"], Outcome]:
    """The states at the output times. `problem.field` must hold its traced values as leaves."""
    return march(problem)


@integrate.def_jvp
def _integrate_jvp(primals: Any, tangents: Any) -> Any:
    steps, outcome = record(frozen(primals[0]))
    # A failed run may not have used every input, and reverse mode would then give those a derivative of 0.
    tangents = mask(tangents, primals[0].valid & (outcome.code == OK))
    ys, change = eqx.filter_jvp(lambda problem: _replay(problem, steps), primals, tangents)
    change = jnp.zeros_like(ys) if change is None else change
    return (ys, outcome), (change, jax.tree.map(jnp.zeros_like, eqx.filter(outcome, eqx.is_inexact_array)))


def _replay(problem: Problem, steps: Record) -> Float[Array, "time n"]:
    ys = jnp.zeros((len(problem.ts), len(problem.y0)), problem.y0.dtype).at[0].set(problem.y0)
    carry = (jnp.zeros_like(problem.ts[0]), problem.y0, jnp.int32(1), jnp.int32(0), ys)
    for stepper, count in zip(problem.steppers, steps.counts, strict=True):
        carry = _repeat(problem, stepper, steps.ends, count, carry)
    return carry[-1]


def _repeat(problem: Problem, stepper: Stepper, ends: Array, count: Array, carry: _Carry) -> _Carry:
    """Take the recorded steps up to number `count`."""

    def chunk(carry: _Carry, its_ends: Array) -> _Carry:
        elapsed, y, first, done, ys = carry
        ahead = jnp.arange(_CHUNK, dtype=done.dtype)
        outputs = problem.output(first + ahead)

        def step(state: Any, recorded: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
            (elapsed, y, k), (active, end) = state, recorded
            stop, is_output = problem.next_stop(elapsed, outputs[k - first])
            writes = active & jnp.isinf(end) & is_output
            end = jnp.where(active, jnp.where(jnp.isinf(end), stop, end), elapsed)
            y = select(active, problem.step(stepper, elapsed, y, end - elapsed).y, y)
            return (end, y, k + writes), (jnp.where(writes, k, len(problem.ts)), y)

        recorded = (done + ahead < count, its_ends)
        state, (rows, values) = jax.lax.scan(step, (elapsed, y, first), recorded)
        return (*state, jnp.minimum(done + _CHUNK, count), ys.at[rows].add(values, mode="drop"))

    def repeated(body: Callable[[_Carry, Array], _Carry]) -> Callable[[_Carry, Array], _Carry]:
        def unless_finished(carry: _Carry, part: Array) -> tuple[_Carry, None]:
            return jax.lax.cond(unvmap_any(carry[3] < count), body, lambda same, _: same, carry, part), None

        return lambda carry, parts: jax.lax.scan(jax.checkpoint(unless_finished, prevent_cse=False), carry, parts)[0]

    # Each branch gets only its own part of the record: in reverse mode, one that is skipped still copies its inputs.
    width = math.ceil(math.sqrt(len(ends) / _CHUNK))
    parts = jax.lax.dynamic_slice_in_dim(jnp.pad(ends, (0, width**2 * _CHUNK)), carry[3], width**2 * _CHUNK)
    return repeated(repeated(chunk))(carry, parts.reshape(width, width, _CHUNK))
