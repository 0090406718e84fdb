"""Trajectories."""

import numbers
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..numerics._integrate import integrate
from ..numerics._march import STIFF, Problem, march
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, OK, Status, first_failure, mask, report
from ..numerics._steppers import Borrowed, Dense, Explicit, Generation, Rosenbrock, Stepper
from ..numerics._text import number, table
from ..numerics._tracing import as_floats, frozen, is_concrete, tolerance
from ._densities import find_densities
from ._model import Model, System
from ._parameters import admissible

_SOLVERS = ("auto", "explicit", "implicit")
_MOST_DENSE = 2000
_MAX_STEPS = 200_000


class Trajectory(eqx.Module):
    """States `ys` at times `ts`. Every array in `ys` has time as its first axis.

    `reached` is the time at which the integration ended, `steps` counts its attempted steps, and `stiff` says whether
    it used the implicit method.
    """

    ts: Float[Array, " time"]
    ys: PyTree
    status: Status
    reached: Float[Array, ""]
    steps: Int[Array, ""]
    stiff: Bool[Array, ""]
    _arrays: System
    _rest: Any = eqx.field(static=True)

    @property
    def _system(self) -> System:
        leaves, structure = self._rest
        return eqx.combine(self._arrays, jax.tree.unflatten(structure, leaves))

    @property
    def final(self) -> PyTree:
        """The last state, from which another call can go on."""
        before = (slice(None),) * self.status.code.ndim
        return jax.tree.map(lambda leaf: leaf[(*before, -1)], self.ys)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of the state that changes."""
        system = self[(0,) * self.status.code.ndim]._system if self.status.code.ndim else self._system
        return system.model._names(system.like)

    def _columns(self) -> Float[Array, "time n"]:
        return jax.vmap(self._system.model._pack)(self.ys)

    def __getitem__(self, index: Any) -> "Trajectory":
        if not self.status.code.ndim:
            raise TypeError("Only a batch of trajectories can be indexed; the states are in .ys and the times in .ts.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Trajectory(traced)"
        if self.status.code.ndim:
            return f"A batch of trajectories, of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"No trajectory. At t = {number(self.reached)}: {self.status}"
        title = f"Trajectory of {len(self.ts)} times from {number(self.ts[0])} to {number(self.ts[-1])}"
        title += f", in {self.steps} steps" + (" (stiff)" if self.stiff else "")
        names, columns = self.names, np.asarray(self._columns()).T
        if len(names) > 40:
            leaves = jax.tree.leaves_with_path(self.ys)
            names = [jax.tree_util.keystr(path, simple=True, separator=".") or "y" for path, _ in leaves]
            rows = [
                (name, str(y.shape), y.min(), y.max()) for name, (_, y) in zip(names, leaves, strict=True) if y.size
            ]
            return title + "\n" + table(("state", "shape", "least", "greatest"), rows)
        rows = [(name, y[0], y[-1], y.min(), y.max()) for name, y in zip(names, columns, strict=True)]
        return title + "\n" + table(("state", "first", "last", "least", "greatest"), rows)


class _Policy(NamedTuple):
    steppers: tuple[Stepper, ...]
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: int
    densities: bool | None


def simulate(
    model: Model,
    y0: Any,
    ts: Float[ArrayLike, " time"],
    *,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    densities: bool | None = None,
    throw: bool = True,
) -> Trajectory:
    """The states at times `ts`, starting from `y0` at `ts[0]`. In discrete time `ts` are whole numbers.

    `solver="auto"` starts with an explicit method, and turns to an implicit one if the system proves stiff and has at
    most 2000 entries. It may also be "explicit", "implicit" or an adaptive diffrax solver.

    Each step's error is kept below `atol + rtol * |y|` (1e-10 and 1e-8). Entries that behave as densities have no
    `atol`, so they stay positive and accurate down to 1e-290, and an exact zero stays zero. `densities=True` treats
    every entry so, and `False` none. `max_steps` (200,000) leaves out the steps that end on one of `ts`.

    Derivatives in the parameters, `y0` and `ts` work in both modes and to any order.
    """
    system = System.of(model, y0)
    times = _checked_times(ts, model.discrete)
    _check_forcing(model)
    policy = _policy(system, times, solver, rtol, atol, max_steps, densities)
    result = None
    if len(policy.steppers) > 1 and is_concrete((system, -times)):  # under `jit`, even this negation is traced
        # Most systems are not stiff, and need not wait for the implicit method to compile.
        result = _run(system, times, policy._replace(steppers=policy.steppers[:1]), True)
    if result is None or not is_concrete(result) or result.status.code == STIFF:
        result = _run(system, times, policy, False)
    report(result.status, throw, f"At t = {number(result.reached)}" if is_concrete(result) else "")
    return result


def _checked_times(ts: Any, discrete: bool) -> Float[Array, " time"]:
    times = as_floats(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a vector of times, such as jnp.linspace(0, 10, 101), not of shape {times.shape}.")
    if is_concrete(times):
        known = np.asarray(times)
        if not (np.all(np.isfinite(known)) and np.all(np.diff(known) >= 0)):
            raise ValueError("ts must be finite and increasing.")
        if discrete and np.any(known != np.round(known)):
            raise ValueError("The model has discrete time, so ts must be whole numbers, such as jnp.arange(100).")
    return times


def _check_forcing(model: Model) -> None:
    if model.period is not None:
        period = as_floats(model.period, "period")
        if period.ndim or (is_concrete(period) and not 0 < float(period) < np.inf):
            raise ValueError(f"{type(model).__name__}.period must be one positive number.")


def _policy(
    system: System, ts: Array, solver: Any, rtol: Any, atol: Any, max_steps: Any, densities: bool | None
) -> _Policy:
    size = sum(leaf.size for leaf in jax.tree.leaves(system.like))
    if size == 0:
        raise ValueError("The state is empty.")
    rtol, atol = tolerance(1e-8) if rtol is None else rtol, tolerance(1e-10) if atol is None else atol
    least = 4 * float(jnp.finfo(ts.dtype).eps)
    if not (isinstance(rtol, numbers.Real) and least <= float(rtol) < 1):
        raise ValueError(f"rtol must be a plain number from {least:.1g} to below 1, not {rtol!r}.")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < np.inf):
        raise ValueError(f"atol must be a plain number, 0 or more, not {atol!r}.")
    if max_steps is None:
        generations = np.ptp(np.asarray(ts)) if system.model.discrete and is_concrete(ts) else 0
        max_steps = _MAX_STEPS * (1 + int(generations) // _MAX_STEPS)
    if not (isinstance(max_steps, numbers.Real) and 1 <= float(max_steps) <= 2**30):
        raise ValueError(f"max_steps must be a whole number from 1 to 2**30, not {max_steps!r}.")

    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        steppers = (Borrowed.of(solver, float(rtol), float(atol)),)
    elif not (isinstance(solver, str) and solver in _SOLVERS):
        raise ValueError(
            f"solver must be one of {_SOLVERS} or an adaptive solver like diffrax.Dopri8(), not {solver!r}."
        )
    elif solver == "implicit":
        steppers = (Rosenbrock(Dense()),)
    else:
        steppers = (Explicit(), Rosenbrock(Dense())) if solver == "auto" and size <= _MOST_DENSE else (Explicit(),)
    if system.model.discrete:
        steppers, densities = (Generation(),), False
    if densities is None and getattr(system.model, "_densities_only", False):
        densities = True
    return _Policy(steppers, as_floats(rtol, "rtol"), as_floats(atol, "atol"), int(float(max_steps)), densities)


@eqx.filter_jit
def _run(system: System, ts: Float[Array, " time"], policy: _Policy, give_up: bool) -> Trajectory:
    model, y0 = system.model, system.start
    period = None if model.period is None else as_floats(model.period, "period")
    jumps = getattr(model, "jumps", None)
    jumps = None if jumps is None or model.discrete else as_floats(jumps, "jumps").ravel()
    jumps = None if jumps is None or jumps.size == 0 else jumps
    # Traces the model once, and finds any traced values that its methods close over.
    field = eqx.filter_closure_convert(lambda t, y: system(t, y), ts[0], y0)

    if policy.densities is None:
        sometime = ts[0] + 0.382 * (ts[-1] - ts[0] if period is None else period)
        relative = find_densities(*frozen((field, sometime, y0)))
    else:
        relative = jnp.full(y0.shape, policy.densities)
    usable = model._accepts(system.like) & jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    if model.discrete:
        usable &= jnp.all(ts == jnp.round(ts))
    allowed = admissible(model) & (True if period is None else period > 0)
    refusal = first_failure((~allowed, INVALID_PARAMETERS), (~usable, INVALID_INPUT))

    problem = Problem(
        field,
        y0,
        ts,
        period,
        jumps,
        relative,
        policy.rtol,
        policy.atol,
        refusal == OK,
        policy.steppers,
        policy.max_steps,
    )
    ys, outcome = march(problem, give_up=True) if give_up else integrate(problem)
    status = Status(jnp.where(refusal == OK, outcome.code, refusal))
    stiff = outcome.switched | isinstance(policy.steppers[0], Rosenbrock)
    states = jax.vmap(system.state)(mask(ys, status.ok))
    arrays, rest = eqx.partition(frozen(system), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return Trajectory(ts, states, status, outcome.reached, outcome.steps, stiff, arrays, (tuple(leaves), structure))
