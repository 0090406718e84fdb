"""What a deterministic model expects the data to be."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK
from ..._core.status import mask
from ..._integrate.driver import FORWARD
from ..._integrate.solve import integrate
from ..._jax.compiling.rewriting import with_flat_powers
from ..._jax.tracing import frozen, tolerance
from ...dynamics._model import System
from ...dynamics._simulation.method import Method, checked_method, pose
from .cases import Cases
from .noise import Table
from .observations import Observations


def solver_policy(system: System, data: Observations, solver: Any, rtol: Any, atol: Any, max_steps: Any) -> Method:
    """The solver's settings, checked as `simulate` checks them.

    The solver's errors must lie far below the noise of any data, so in 32 bits it is as precise as it can be.
    """
    finest = max(1e-8, 8 * float(jnp.finfo(jnp.result_type(float)).eps))
    rtol, atol = finest if rtol is None else rtol, finest / 100 if atol is None else atol
    return checked_method(system, data.ts, solver, rtol, atol, max_steps)


def solution(
    system: System, ts: Float[Array, " time"], policy: Method, *, forward: bool
) -> tuple[Float[Array, "time n"], Int[Array, ""], Float[Array, ""]]:
    """The flat states, the solver's status, and the time that it reached.

    With `forward` there is no reverse mode, and one solve gives the values and their derivatives.
    """
    problem, solvers, _, refusal = pose(system, ts, policy)
    problem = dataclasses.replace(problem, watch=None, field=eqx.Partial(with_flat_powers, problem.field))
    path, outcome = integrate(problem, solvers, adjoint=FORWARD if forward else None)
    code = jnp.where(refusal == OK, outcome.code, refusal)
    return mask(path.ys, code == OK), code, frozen(ts[0] + path.reached)


def expectations(
    cases: Cases, data: Observations, ts: Float[Array, "series time"], policy: Method, *, forward: bool
) -> tuple[Table, Int[Array, ""], Float[Array, " series"]]:
    """What the columns would show without noise, the solver's status, and the time that each series reached."""

    def one(system: System, times: Float[Array, " time"], began: Array | None) -> tuple[Array, Array, Array]:
        ys, code, reached = solution(system, times, policy, forward=forward)
        shown = jax.vmap(lambda t, y: data.expected(system, t, y))(times, ys)
        if began is not None:
            last = jnp.minimum(jnp.searchsorted(times, began), len(times) - 1)
            shown = shown - jnp.where(np.array(data.increments), jnp.take_along_axis(shown, last, axis=0), 0.0)
        elif any(data.increments):
            last = jnp.maximum(jnp.searchsorted(times, times) - 1, 0)  # replicates share their interval
            shown = shown - jnp.where(np.array(data.increments), shown[last], 0.0)
        return shown, code, reached

    shown, codes, reached = cases.map(one, ts, data.began)
    return shown, jnp.max(codes), reached


def matched_by_construction(shown: Table, varies: Bool[Array, "series time column"], data: Observations) -> Array:
    """The values that are matched whatever the unknowns, as by a fixed initial state or an absent species.

    They are no evidence. `varies` says which of those `shown` have a derivative in some unknown.
    """
    depends = jnp.cumsum(varies, axis=1) > 0
    given = ~depends & (jnp.abs(shown - data.values) <= tolerance(1e-14) * jnp.abs(shown))
    # A count can match by chance, as it has if others in the same fixed state do not.
    return given & ~(data.counts & (shown != 0) & jnp.any(data.seen & ~depends & ~given, axis=-1, keepdims=True))
