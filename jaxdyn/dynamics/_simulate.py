"""Trajectories."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, Status, define, first_failure, mask, report
from ..numerics._tracing import as_floats, is_concrete
from ._model import Model, System
from ._parameters import admissible

STEP_BUDGET = define(10, "step_budget", "The integration ran out of steps; raise max_steps.")


class Trajectory(eqx.Module):
    """States `ys` at times `ts`. Every array in `ys` has time as its first axis."""

    ts: Float[Array, " time"]
    ys: PyTree
    status: Status
    names: tuple[str, ...] | None = eqx.field(static=True)


def simulate(
    model: Model,
    y0: Any,
    ts: Float[ArrayLike, " time"],
    *,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    max_steps: int = 65536,
    throw: bool = True,
) -> Trajectory:
    """The states at times `ts`, starting from `y0` at `ts[0]`."""
    system, times = System.of(model, y0), as_floats(ts, "ts")
    if times.ndim != 1 or (is_concrete(times) and not np.all(np.diff(np.asarray(times)) > 0)):
        raise ValueError("ts must be a vector of increasing times.")
    result = _run(system, times, rtol, atol, max_steps)
    report(result.status, throw)
    return result


@eqx.filter_jit
def _run(system: System, ts: Float[Array, " time"], rtol: float, atol: float, max_steps: int) -> Trajectory:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: args(t, y)),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        None,
        system.start,
        system,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
        max_steps=max_steps,
        throw=False,
    )
    code = first_failure(
        (~admissible(system.model), INVALID_PARAMETERS),
        (~system.model._accepts(system.like), INVALID_INPUT),
        (solution.result != diffrax.RESULTS.successful, STEP_BUDGET),
    )
    ys = jax.vmap(system.state)(mask(jnp.asarray(solution.ys), code == 0))
    return Trajectory(ts, ys, Status(code), system.model.state_names)
