"""Trajectories."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._core.codes import OK
from ..._core.padding import Packed
from ..._core.status import Status, mask, report
from ..._core.text import number
from ..._integrate.backsolve import backsolve_for
from ..._integrate.problem import Problem
from ..._integrate.solve import integrate, wants_next_solver
from ..._integrate.thresholds import find_thresholds
from ..._jax.compiling import compiled
from ..._jax.second_pass import in_two_passes
from ..._jax.tracing import as_floats, frozen, is_concrete, is_staging
from ...space import GridWarning
from .._model import Model, System
from .method import Method, check_memory, checked_method, checked_times, pose, rippled
from .noise import checked_noise
from .progress import LARGE_STATE, open_bar, reporting
from .trajectory import Trajectory


def simulate(
    model: Model,
    y0: Any,
    ts: Float[ArrayLike, " time"] | Sequence[float],
    *,
    key: PRNGKeyArray | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    until: Callable[[Array, Any], ArrayLike] | None = None,
    dense: bool = False,
    densities: bool | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Trajectory:
    """Integrate a model, or iterate it in discrete time.

    Derivatives in the parameters, `y0` and `ts` work in both modes and to any order.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel`.
        y0: The state at `ts[0]`.
        ts: The times of the outputs, in order; whole numbers in discrete time.
        key: A random key, for a model that defines `volatility(t, y)`: the run then follows the Itô equation
            dy = f dt + g dW. The default solver is then `diffrax.Heun()`, `rtol` is 1e-3, and derivatives are those of
            this one path. Without a key there is no noise.
        solver: "auto" is explicit, and turns implicit if the system proves stiff and has at most 2000 entries. On a
            line it is "banded", and turns explicit if distant cells prove to be coupled. On a plane, and on a line on a
            GPU, it is "stabilised", and turns implicit if reactions prove too stiff for that. It may also be
            "explicit", "implicit", "banded", "stabilised" or a diffrax solver.
        rtol: Each step's error is kept below `atol + rtol * |y|`. The default is 1e-8. On a grid it is 1e-5, and
            also applies to each field's peak.
        atol: By default 1e-10. Entries that behave as densities have none, and are accurate down to 1e-280.
        dt: The length of fixed steps; or of the first step, with an adaptive `stepsize_controller`.
        max_step: The longest that an adaptive step may be.
        max_steps: The most steps, by default 200,000, leaving out those that end on a jump, a knot or a pulse.
        stepsize_controller: A diffrax controller, in place of `rtol` and `atol`.
        adjoint: A diffrax adjoint. Derivatives then work only in the modes that it supports.
        until: A function of `(t, y)`. The run stops, with success, when it turns positive or true.
        dense: Whether to keep what `Trajectory.evaluate` needs. `max_steps` is then at most 16,384 by default.
        densities: Whether every entry is a density, or none. By default the equations show which are.
        progress: Whether to show progress outside `jit`, on a grid where the state has 2**19 entries or more.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the states are NaN.

    Returns:
        The `Trajectory`.

    Raises:
        ValueError: If the state, the times or an option cannot be used, or the outputs would not fit in memory.
        SolverError: If the integration fails.

    Example:
        >>> class Logistic(jd.Model):
        ...     def vector_field(self, t, n): return n * (1 - n)
        >>> run = jd.simulate(Logistic(), 0.1, [0, 10], until=lambda t, n: n - 0.5)
        >>> round(float(run.reached), 6)
        2.197225
    """
    system = System.of(model, y0)
    times = checked_times(ts, model.discrete)
    steps = {"dt": dt, "max_step": max_step, "controller": stepsize_controller}
    method = checked_method(system, times, solver, rtol, atol, max_steps, densities=densities, dense=dense, **steps)
    check_memory(system, times, method)
    if key is not None:
        noise = checked_noise(model, key, solver, stepsize_controller, adjoint, dense)
        method = method._replace(noise=noise, rtol=as_floats(1e-3, "rtol") if rtol is None else method.rtol)
    if not (until is None or callable(until)):
        raise ValueError(f"until must be a function of (t, y), not {until!r}; the run ends at the last of ts.")
    if not (adjoint is None or isinstance(adjoint, diffrax.AbstractAdjoint)) or isinstance(
        adjoint, diffrax.ImplicitAdjoint
    ):
        raise ValueError(f"adjoint must be a diffrax adjoint for trajectories, like ForwardMode(), not {adjoint!r}.")
    large = system.size >= LARGE_STATE
    with open_bar(progress and large and not is_staging() and is_concrete((system, times, method))) as ticket:
        run = functools.partial(_run, system, times, method, until, adjoint, ticket)
        result = in_two_passes(lambda: run(True), lambda: run(False)[0])
    report(result.status, throw, f"At t = {number(result.reached)}" if is_concrete(result) else "")
    if is_concrete(result):
        for sentence in result.warnings:
            warnings.warn(sentence, GridWarning, stacklevel=2)
    return result


@compiled(lambda system, *_: system.tier)
def _run(
    system: System,
    ts: Float[Array, " time"],
    method: Method,
    until: Any,
    adjoint: Any,
    ticket: Array | None,
    first_only: bool,
) -> tuple[Trajectory, Bool[Array, ""]]:
    """The trajectory, and whether it needs the solver or the scheme that `first_only` left out."""
    problem, solvers, grid, refusal = pose(system, ts, method, until, centred=first_only)
    cut = first_only and len(solvers) > 1
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        adjoint = _backsolve(adjoint, problem, system.model)
    path, outcome = integrate(reporting(problem, ticket), solvers[:1] if cut else solvers, adjoint=adjoint, give_up=cut)
    status = Status(jnp.where(refusal == OK, outcome.code, refusal))

    ys = path.ys if until is None else jnp.where((problem.ts > path.reached)[:, None] & status.ok, jnp.nan, path.ys)
    ys, final = mask((ys, None if until is None else path.final), status.ok)
    origin = problem.timetable.origin
    result = Trajectory(
        ts=ts,
        ys=jax.vmap(system.state)(ys),
        status=status,
        reached=origin + path.reached,
        steps=outcome.steps,
        stiff=outcome.implicit,
        _stopped=None if final is None else system.state(final),
        _dense=None if path.dense is None else (path.dense, origin),
        _flagged=outcome.flagged,
        _grid=grid,
        _packed_system=Packed.of(frozen(system)),
    )
    return result, (cut & wants_next_solver(status.code)) | rippled(outcome)


def _backsolve(adjoint: diffrax.BacksolveAdjoint, problem: Problem, model: Model) -> diffrax.BacksolveAdjoint:
    jumps = not problem.timetable.empty or find_thresholds(problem.field, problem.ts[0], problem.y0) is not None
    if model.discrete or jumps or problem.until is not None or problem.dense:
        raise ValueError(
            "BacksolveAdjoint() cannot go with discrete time, jumps, thresholds, tables, pulses, until or dense."
        )
    return backsolve_for(problem, adjoint)
