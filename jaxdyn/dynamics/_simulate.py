"""Trajectories."""

import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics._banded import Banded
from ..numerics._integrate import integrate
from ..numerics._march import Problem, wants_next_stepper
from ..numerics._options import whole_number
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, OK, Status, first_failure, mask, report
from ..numerics._steppers import Borrowed, Dense, Explicit, Generation, Rosenbrock, Stepper
from ..numerics._text import number
from ..numerics._tracing import as_floats, frozen, is_concrete, tolerance
from ._densities import find_densities
from ._model import Model, System
from ._parameters import admissible
from ._space_hook import GridWarning, Space, inspect, overhearing, space_of
from ._trajectory import Trajectory

_SOLVERS = ("auto", "explicit", "implicit", "banded")
_MOST_FIELDS = 16
_MOST_DENSE = 2000
_MAX_STEPS = 200_000


class _Policy(NamedTuple):
    solver: str | diffrax.AbstractSolver
    rtol: Float[Array, ""] | None
    atol: Float[Array, ""]
    max_steps: int
    densities: bool | None


def simulate(
    model: Model,
    y0: Any,
    ts: Float[ArrayLike, " time"] | Sequence[float],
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

    A model on a `jd.Grid` gets the implicit method with a banded Jacobian, or the explicit one if it proves to couple
    distant cells; "banded" spares compiling the second. There `rtol` is 1e-5, and also applies to each field's peak.

    Each step's error is kept below `atol + rtol * |y|` (1e-10 and 1e-8). Entries that behave as densities have no
    `atol`, so they stay positive and accurate down to 1e-290, and an exact zero stays zero. `densities=True` treats
    every entry so, and `False` none. `max_steps` (200,000) leaves out the steps that end on one of `ts`.

    Derivatives in the parameters, `y0` and `ts` work in both modes and to any order.
    """
    system = System.of(model, y0)
    times = _checked_times(ts, model.discrete)
    _check_forcing(model)
    policy = _policy(system, times, solver, rtol, atol, max_steps, densities)
    result: Any = None
    final = False
    if is_concrete((system, -times)):  # under `jit`, even this negation is traced
        # The first method nearly always finishes, and then the second need not compile.
        result, final = _run(system, times, policy, True)
    if not (is_concrete(final) and final):
        result, _ = _run(system, times, policy, False)
    report(result.status, throw, f"At t = {number(result.reached)}" if is_concrete(result) else "")
    if is_concrete(result):
        for sentence in result.warnings:
            warnings.warn(sentence, GridWarning, stacklevel=2)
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
    atol = tolerance(1e-10) if atol is None else atol
    least = 4 * float(jnp.finfo(ts.dtype).eps)
    if not (rtol is None or (isinstance(rtol, numbers.Real) and least <= float(rtol) < 1)):
        raise ValueError(f"rtol must be a plain number from {least:.1g} to below 1, not {rtol!r}.")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < np.inf):
        raise ValueError(f"atol must be a plain number, 0 or more, not {atol!r}.")
    if max_steps is None:
        generations = np.ptp(np.asarray(ts)) if system.model.discrete and is_concrete(ts) else 0
        max_steps = _MAX_STEPS * (1 + int(generations) // _MAX_STEPS)
    max_steps = whole_number(max_steps, "max_steps", 1, 2**30)

    if not (isinstance(solver, diffrax.AbstractAdaptiveSolver) or (isinstance(solver, str) and solver in _SOLVERS)):
        raise ValueError(
            f"solver must be one of {_SOLVERS} or an adaptive solver like diffrax.Dopri8(), not {solver!r}."
        )
    if densities is None and getattr(system.model, "_densities_only", False):
        densities = True
    rtol = None if rtol is None else as_floats(rtol, "rtol")
    return _Policy(solver, rtol, as_floats(atol, "atol"), max_steps, densities)


def _steppers(model: Model, size: int, band: Banded | None, policy: _Policy, rtol: Array) -> tuple[Stepper, ...]:
    """The method to start with, and the one to turn to."""
    solver, dense = policy.solver, (Rosenbrock(Dense()),) if size <= _MOST_DENSE else ()
    if model.discrete:
        return (Generation(),)
    if not isinstance(solver, str):
        if isinstance(solver, diffrax.AbstractImplicitSolver) and (band is not None or not dense):
            raise ValueError(f'{type(solver).__name__} would build a dense Jacobian; use solver="implicit".')
        return (Borrowed.of(solver, rtol, policy.atol),)
    if solver == "explicit":
        return (Explicit(),)
    if band is not None:
        if solver == "banded" or getattr(model, "_neighbours_only", False):
            return (Rosenbrock(band),)
        return (Rosenbrock(band), *(dense if solver == "implicit" else (Explicit(),)))
    if solver == "banded":
        raise ValueError(f'solver="banded" needs a state made of at most {_MOST_FIELDS} whole fields on a jd.Grid.')
    if solver == "implicit" and not dense:
        raise ValueError(f"The state has {size} entries; off a grid, the implicit solver takes at most {_MOST_DENSE}.")
    return dense if solver == "implicit" else (Explicit(), *dense)


@eqx.filter_jit
def _run(
    system: System, ts: Float[Array, " time"], policy: _Policy, first_only: bool
) -> tuple[Trajectory, Bool[Array, ""]]:
    """The trajectory, and whether it stands: it does not if the method that `first_only` left out is needed."""
    problem, space = _problem(system, ts, policy)
    model, steppers = system.model, problem.steppers
    usable = model._accepts(system.like) & jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    if model.discrete:
        usable &= jnp.all(ts == jnp.round(ts))
    allowed = admissible(model) & (True if problem.period is None else problem.period > 0)
    refusal = first_failure((~allowed, INVALID_PARAMETERS), (~usable, INVALID_INPUT))

    cut = first_only and len(steppers) > 1
    problem = dataclasses.replace(problem, valid=refusal == OK, steppers=steppers[:1] if cut else steppers, give_up=cut)
    ys, outcome = integrate(problem)
    status = Status(jnp.where(refusal == OK, outcome.code, refusal))
    stiff = jnp.where(outcome.switched, *(isinstance(steppers[i], Rosenbrock) for i in (-1, 0)))
    states = jax.vmap(system.state)(mask(ys, status.ok))
    arrays, rest = eqx.partition(frozen(system), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    facts = (status, outcome.reached, outcome.steps, stiff, outcome.flagged, space)
    return Trajectory(ts, states, *facts, arrays, (tuple(leaves), structure)), ~(cut & wants_next_stepper(status.code))


def _problem(system: System, ts: Float[Array, " time"], policy: _Policy) -> tuple[Problem, Space | None]:
    model, y0 = system.model, system.start
    period = None if model.period is None else as_floats(model.period, "period")
    jumps = getattr(model, "jumps", None)
    jumps = None if jumps is None or model.discrete else as_floats(jumps, "jumps").ravel()
    # This traces the model once, and finds any traced values that its methods close over.
    with overhearing() as heard:
        field = eqx.filter_closure_convert(lambda t, y: system(t, y), ts[0], y0)
    space, band, watch = space_of(system, heard), None, None
    if space is not None:
        watch = eqx.filter_closure_convert(lambda t, y: inspect(system, space, ts, t, y), ts[0], y0)
        fields, odd_ones = divmod(len(y0), space._structure().cells)
        band = None if odd_ones or fields > _MOST_FIELDS else space._structure()
    if band is not None:
        field = eqx.Partial(band.by_field, field)

    if model.discrete or policy.densities is not None:
        relative = jnp.full(y0.shape, not model.discrete and bool(policy.densities))
    else:
        sometime = ts[0] + 0.382 * (ts[-1] - ts[0] if period is None else period)
        relative = find_densities(*frozen((field, sometime, y0)))
    rtol = as_floats(tolerance(1e-8 if band is None else 1e-5), "rtol") if policy.rtol is None else policy.rtol
    return Problem(
        field,
        y0,
        ts,
        ts[0],
        ts[-1] - ts[0],
        period,
        None if jumps is None or jumps.size == 0 else jumps,
        relative,
        rtol,
        policy.atol,
        jnp.array(True),
        _steppers(model, len(y0), band, policy, rtol),
        policy.max_steps,
        cells=None if band is None else band.cells,
        watch=watch,
    ), space
