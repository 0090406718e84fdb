"""A lean adaptive Runge-Kutta loop, for the flows inside cycle solvers.

Those flows sit under Newton's method, two or three derivatives and `vmap`. `diffrax.diffeqsolve` takes several times
as long to trace and compile there (experiments/benchmarks/kernels.py), so this keeps only its 8(7) tableau. It is
differentiable in forward mode; the step sizes are not differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

Field = Callable[[Float[Array, ""], Float[Array, " n"]], Float[Array, " n"]]

_TABLEAU = diffrax.Dopri8.tableau
_STAGES = len(_TABLEAU.b_sol) - int(_TABLEAU.b_sol[-1] == _TABLEAU.b_error[-1] == 0)
_A = np.array([np.pad(row, (0, _STAGES - len(row))) for row in [[], *_TABLEAU.a_lower[: _STAGES - 1]]])
_C = np.concatenate([[0.0], _TABLEAU.c])[:_STAGES]
_B = np.stack([_TABLEAU.b_sol, _TABLEAU.b_error])[:, :_STAGES]
# Row i: the weight of the slope of stage i - 1 in each later stage, in the result and in its error.
_WEIGHTS = np.pad(np.concatenate([_A, _B]).T, ((1, 0), (0, 0)))
_MOST_FOR_SUMS = 32  # `_by_sums` is over twice as fast for a few entries, and `_by_slopes` for a hundred
_SECANT_STEPS = 6
_MOST_REJECTIONS = 60


class Flow(NamedTuple):
    """Where an integration has got to. `low` and `high` are the extremes of `z` at its steps."""

    t: Float[Array, ""]
    z: Float[Array, " n"]
    step: Float[Array, ""]
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    arrived: Bool[Array, ""]
    broken: Bool[Array, ""]


def flow(
    field: Field,
    z: Float[Array, " n"],
    *,
    allowed_error: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    first_step: Float[ArrayLike, ""],
    max_step: float,
    max_steps: int,
    event: Callable[[Float[Array, " n"]], Float[Array, ""]] | None = None,
) -> Flow:
    """Integrate from time 0 to time 1 or, given an `event`, until that falls through zero.

    `allowed_error` gives the error allowed per step from the size of each entry.
    """
    frozen = jax.lax.stop_gradient

    def attempt(t: Array, z: Array, step: Array) -> tuple[Array, Array]:
        change, error = step * (_by_slopes if len(z) > _MOST_FOR_SUMS else _by_sums)(field, t, z, step)
        new, error = z + change, frozen(error)
        ratio = jnp.abs(error) / allowed_error(frozen(jnp.maximum(jnp.abs(z), jnp.abs(new))))
        return new, jnp.max(jnp.where(jnp.isfinite(ratio), ratio, jnp.inf))

    def advance(
        carry: tuple[Flow, Array, Array, Array, Array, Array],
    ) -> tuple[Flow, Array, Array, Array, Array, Array]:
        now, level, secant, homing, rejections, count = carry
        step = jnp.minimum(now.step, 1 - now.t) if event is None else jnp.where(homing > 0, secant, now.step)
        new, ratio = attempt(now.t, now.z, step)
        keep = (ratio <= 1) | (homing > 0)
        z, t = jnp.where(keep, new, now.z), jnp.where(keep, now.t + step, now.t)
        proposed = jnp.minimum(step * jnp.clip(0.85 * ratio**-0.125, 0.15, 5.0), max_step)
        proposed = jnp.where(homing > 0, now.step, proposed)
        if event is None:
            arrived = keep & (step == 1 - now.t)
        else:  # once the event is passed, a few secant steps in time home in on it
            before, level = level, event(z)
            homing = jnp.where((homing > 0) | ((before > 0) & (level <= 0)), homing + 1, 0)
            secant = jnp.clip(jnp.nan_to_num(level * step / (before - level)), -jnp.abs(step), jnp.abs(step))
            arrived = homing > _SECANT_STEPS
        rejections = jnp.where(keep, 0, rejections + 1)
        low, high = jnp.minimum(now.low, frozen(z)), jnp.maximum(now.high, frozen(z))
        now = Flow(t, z, proposed, low, high, arrived, rejections > _MOST_REJECTIONS)
        return now, level, secant, homing, rejections, count + 1

    def unfinished(carry: tuple[Flow, Array, Array, Array, Array, Array]) -> Array:
        now, _, _, homing, _, count = carry
        return ~now.arrived & ~now.broken & ((count < max_steps) | (homing > 0))

    zero, no, none = jnp.zeros((), z.dtype), jnp.array(False), jnp.int32(0)
    start = Flow(zero, z, zero + first_step, frozen(z), frozen(z), no, no)
    return jax.lax.while_loop(unfinished, advance, (start, zero, zero, none, none, none))[0]


def _by_slopes(field: Field, t: Array, z: Array, step: Array) -> Float[Array, "2 n"]:
    """The mean slope over a step, and its error, keeping the slope of every stage."""

    def stage(i: Array, slopes: Array) -> Array:
        inner = z + step * jnp.sum(jnp.asarray(_A)[i][:, None] * slopes, axis=0)
        return slopes.at[i].set(field(t + step * jnp.asarray(_C)[i], inner))

    slopes = jax.lax.fori_loop(0, _STAGES, stage, jnp.zeros((_STAGES, len(z)), z.dtype))
    return jnp.stack([jnp.sum(weights[:, None] * slopes, axis=0) for weights in _B])


def _by_sums(field: Field, t: Array, z: Array, step: Array) -> Float[Array, "2 n"]:
    """The same, keeping the weighted sums. A slope joins them one stage late, or XLA would compute it for each."""

    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        time, weights = (jax.lax.dynamic_index_in_dim(x, i, keepdims=False) for x in (_C, _WEIGHTS))
        sums = carry[0] + weights[:, None] * carry[1]
        return sums, field(t + step * time, z + step * jax.lax.dynamic_index_in_dim(sums, i, keepdims=False))

    sums, slope = jax.lax.fori_loop(0, _STAGES, stage, (jnp.zeros((_STAGES + 2, len(z)), z.dtype), jnp.zeros_like(z)))
    return sums[-2:] + _WEIGHTS[-1, -2:, None] * slope
