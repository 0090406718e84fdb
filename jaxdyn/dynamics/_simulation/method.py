"""From a user's model and options to a `Problem` and the solvers for it."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import INVALID_INPUT, INVALID_PARAMETERS, OK, RIPPLED
from ..._core.options import check_times_fit, whole_number
from ..._core.status import first_failure
from ..._integrate.banded import Banded
from ..._integrate.chebyshev import Chebyshev
from ..._integrate.driver import FORWARD
from ..._integrate.explicit import DOP853, Generation, RungeKutta
from ..._integrate.problem import Problem
from ..._integrate.rosenbrock import Dense, Iterative, Rodas5P
from ..._integrate.solve import Outcome, Solvers, integrate
from ..._integrate.stochastic import Stochastic
from ..._jax.equations.conditions import level_of
from ..._jax.jaxprs import operations_in
from ..._jax.memory import check_fits, float_bytes
from ..._jax.tracing import as_floats, frozen, is_concrete, tolerance
from ..._solve.krylov import MOST_FIELDS
from ...space import Grid
from ...space._checks import CONCERNS, RIPPLES, concerns
from ...space._tracking import Tracked, tracked_densities
from .._densities import find_densities
from .._model import Model, System, grids_of
from .._parameters import admissible
from .noise import Volatility

MAX_STEPS = 200_000

_SOLVERS = ("auto", "explicit", "implicit", "banded", "stabilised")
_MOST_DENSE = 2000
_TIGHT = 1e-7
_NOT_SMOOTH = """abs argmax argmin ceil clamp cond floor ge gt le lt max min reduce_max reduce_min rem round select_n
sign sort while"""
_DENSE_ENTRIES = 2**21  # by default, dense output keeps steps of this many entries in all


class Method(NamedTuple):
    """The options of `jd.simulate`, checked."""

    solver: str | diffrax.AbstractSolver
    rtol: Float[Array, ""] | None
    atol: Float[Array, ""]
    max_steps: int
    densities: bool | None
    dt: Float[Array, ""] | None
    max_step: Float[Array, ""] | None
    controller: Any
    dense: bool
    noise: Volatility | None = None
    tight: bool = False  # whether the tolerance would repay a method of high order


def checked_times(ts: Any, discrete: bool) -> Float[Array, " time"]:
    times = as_floats(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a vector of times, such as jnp.linspace(0, 10, 101), not of shape {times.shape}.")
    if is_concrete(times):
        known = np.asarray(times)
        if not (np.all(np.isfinite(known)) and np.all(np.diff(known) >= 0)):
            raise ValueError("ts must be finite and increasing.")
        if discrete and np.any(known != np.round(known)):
            raise ValueError("The model has discrete time, so ts must be whole numbers, such as jnp.arange(100).")
    check_times_fit(ts, "ts")
    return times


def checked_method(
    system: System,
    ts: Any,
    solver: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    *,
    densities: bool | None = None,
    dt: Any = None,
    max_step: Any = None,
    controller: Any = None,
    dense: bool = False,
) -> Method:
    """The options as a user gave them, with their defaults."""
    model, size = system.model, system.size
    if size == 0:
        raise ValueError("The state is empty.")
    _positive(model.period, f"{type(model).__name__}.period")
    atol, least = tolerance(1e-10) if atol is None else atol, 4 * float(jnp.finfo(ts.dtype).eps)
    if not (rtol is None or (isinstance(rtol, numbers.Real) and least <= float(rtol) < 1)):
        raise ValueError(f"rtol must be a plain number from {least:.1g} to below 1, not {rtol!r}.")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < np.inf):
        raise ValueError(f"atol must be a plain number, 0 or more, not {atol!r}.")
    if model.discrete and not (dt is None and max_step is None and controller is None):
        raise ValueError("The model has discrete time, so it takes no dt, max_step or stepsize_controller.")
    dt, max_step = _positive(1.0 if model.discrete else dt, "dt"), _positive(max_step, "max_step")
    controller = _checked_control(solver, controller, dt, max_step)

    if max_steps is None:
        max_steps = int(np.clip(_DENSE_ENTRIES // size, 1024, 16_384)) if dense else MAX_STEPS
        if (longest := max_step if dt is None or controller is not None else dt) is not None and is_concrete(
            (ts, longest)
        ):
            max_steps = min(max_steps * (1 + int(np.ptp(np.asarray(ts)) / float(longest)) // max_steps), 2**30)
    if densities is None and getattr(model, "_densities_only", False):
        densities = True
    tight = (tolerance(1e-8) if rtol is None else float(rtol)) <= _TIGHT
    rtol, max_steps = None if rtol is None else as_floats(rtol, "rtol"), whole_number(max_steps, "max_steps", 1, 2**30)
    atol = as_floats(atol, "atol")
    return Method(solver, rtol, atol, max_steps, densities, dt, max_step, controller, bool(dense), tight=tight)


def check_memory(system: System, ts: Float[Array, " time"], method: Method) -> None:
    """Refuse outputs that this machine could not hold. A run has two copies of them."""
    states = len(ts) + 7 * method.max_steps * method.dense
    cure = "leave out dense=True, or lower max_steps" if method.dense else f"ask for fewer times than {len(ts)}"
    check_fits(float_bytes(2 * states * system.size), "The outputs", cure)


def _positive(given: Any, name: str) -> Float[Array, ""] | None:
    value = None if given is None else as_floats(given, name)
    if value is not None and (value.ndim or (is_concrete(value) and not 0 < float(value) < np.inf)):
        raise ValueError(f"{name} must be one positive number.")
    return value


def _checked_control(solver: Any, controller: Any, dt: Array | None, max_step: Array | None) -> Any:
    """The user's controller, or None where ours does the same."""
    if not (isinstance(solver, diffrax.AbstractSolver) or (isinstance(solver, str) and solver in _SOLVERS)):
        raise ValueError(f"solver must be one of {_SOLVERS} or a solver like diffrax.Dopri8(), not {solver!r}.")
    if not (controller is None or isinstance(controller, diffrax.AbstractStepSizeController)):
        raise ValueError(f"stepsize_controller must be like diffrax.PIDController(1e-8, 1e-10), not {controller!r}.")
    if isinstance(controller, diffrax.ConstantStepSize):
        if dt is None:
            raise ValueError("The stepsize_controller takes constant steps, so give their length, as in dt=0.01.")
        controller = None
    fixed = isinstance(controller, diffrax.StepTo) or (controller is None and dt is not None)
    if not (fixed or isinstance(solver, str | diffrax.AbstractAdaptiveSolver)):
        name = type(solver).__name__
        raise ValueError(f"The solver {name} has no estimate of its error, so it needs fixed steps, as in dt=0.01.")
    if fixed and max_step is not None:
        raise ValueError("max_step caps adaptive steps, so it cannot go with fixed ones.")
    return controller


def pose(
    system: System, ts: Array, method: Method, until: Any = None, *, centred: bool = False
) -> tuple[Problem, Solvers, Grid | None, Int[Array, ""]]:
    """The problem, the solver to start with and the one to turn to, the model's grid, and the status of the input.

    Unless `centred`, a trial run chooses the scheme of the model's flows: the limited one if the centred one ripples.
    """
    posed = problem, solvers, grid, _ = _pose(system, ts, method, until)
    if grid is None:
        return posed
    with tracked_densities() as tracked:
        jax.eval_shape(lambda: system(ts[0], system.start))
    if not any(density.may_limit for density in tracked):
        return posed
    if problem.noise is not None or _is_banded(solvers[-1]):  # neither can take the limited scheme
        return dataclasses.replace(problem, fatal=(RIPPLES, RIPPLED)), *posed[1:]
    if centred:
        return posed
    _, trial = integrate(*frozen((dataclasses.replace(problem, dense=False), solvers)), adjoint=FORWARD)
    return _pose(dataclasses.replace(system, limited=rippled(trial)), ts, method, until)


def rippled(outcome: Outcome) -> Bool[Array, ""]:
    """Whether a centred flow took a density below zero in a run."""
    return jnp.any(jnp.isfinite(outcome.flagged[RIPPLES : RIPPLES + 1]))


def _pose(
    system: System, ts: Array, method: Method, until: Any
) -> tuple[Problem, Solvers, Grid | None, Int[Array, ""]]:
    model, y0, dt, controller = system.model, system.start, method.dt, method.controller
    # This traces the model once, and finds any traced values that its methods close over.
    with tracked_densities() as tracked:
        field = eqx.filter_closure_convert(lambda t, y: system(t, y), ts[0], y0)
    # Time counts from the start, which keeps the digits of short steps. A user's controller may name times itself.
    timetable = system.timetable(field, y0, ts[0] if controller is None else jnp.zeros(()))
    if isinstance(controller, diffrax.StepTo):
        jumps = controller.ts if timetable.jumps is None else jnp.append(timetable.jumps, controller.ts)
        timetable, controller = dataclasses.replace(timetable, jumps=1.0 * jumps), None
        dt = 2 * (ts[-1] - ts[0]) + 1

    grid, cells, band, watch = next(iter(grids_of(model, tracked)), None), None, None, None
    if grid is not None:
        watch = eqx.filter_closure_convert(lambda t, y: _concerns(system, grid, ts, t, y), ts[0], y0)
        fields, odd_ones = divmod(len(y0), grid._size)
        line, whole = len(grid.shape) == 1, not (odd_ones or method.noise)
        if line and whole and fields <= MOST_FIELDS:
            band = Banded(grid.cells, grid.boundary == "periodic")
        if band is not None or (whole and (not line or method.solver == "stabilised")):
            cells = grid._size
    if band is not None:
        field = eqx.Partial(band.by_field, field)

    if model.discrete or method.densities is not None:
        relative = jnp.full(y0.shape, not model.discrete and bool(method.densities))
    else:
        sometime = ts[0] + 0.382 * (ts[-1] - ts[0] if timetable.period is None else timetable.period)
        relative = find_densities(*frozen((field, sometime, y0)))
    rtol = as_floats(tolerance(1e-8 if cells is None else 1e-5), "rtol") if method.rtol is None else method.rtol

    usable = model._accepts(system.like) & jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    usable &= jnp.all(ts == jnp.round(ts)) | (not model.discrete)
    usable &= jnp.all(jnp.array([length > 0 for length in (dt, method.max_step) if length is not None], bool))
    allowed = admissible(model) & (timetable.period is None or timetable.period > 0)
    allowed &= jnp.all(jnp.array([pulse.usable for pulse in timetable.pulses], bool))
    negative = system.coefficient_checks(ts[0]) if any(density.negative is not None for density in tracked) else []
    refusal = first_failure((~allowed, INVALID_PARAMETERS), (~usable, INVALID_INPUT), *negative)
    problem = Problem(
        field,
        y0,
        ts - timetable.origin,
        timetable,
        relative,
        rtol,
        method.atol,
        refusal == OK,
        method.max_steps,
        cells=cells,
        dense=method.dense,
        dt=dt,
        max_step=method.max_step,
        controller=controller,
        watch=watch,
        until=None
        if until is None
        else eqx.filter_closure_convert(lambda t, y: _level(until, t, system.state(y)), ts[0], y0),
        noise=None if method.noise is None else method.noise.of(system, ts[0], method.densities),
    )
    solvers = _solvers(model, problem, grid, band, method.solver, local=all(density.local for density in tracked))
    if grid is None and method.solver == "auto" and method.tight and _suits_high_order(problem, solvers[0]):
        solvers = DOP853(), *solvers[1:]
    if grid is not None and method.solver == "auto" and _is_banded(solvers[0]):  # which goes cell by cell
        implicit = solvers[0] if len(solvers) == 1 else Rodas5P(Iterative(grid.shape))
        problem = dataclasses.replace(problem, off_cpu=(Chebyshev(cells), implicit))
    return problem, solvers, grid, refusal


def _suits_high_order(problem: Problem, solver: diffrax.AbstractSolver) -> bool:
    """Whether the field is smooth, and nothing but the error keeps the steps of an explicit run short."""
    limits = problem.dt, problem.max_step, problem.controller, problem.until, problem.timetable.period
    if not isinstance(solver, RungeKutta) or any(each is not None for each in limits) or not problem.timetable.empty:
        return False
    traced = jax.make_jaxpr(lambda t, y: problem.field(t, y))(problem.ts[0], problem.y0)
    return operations_in(traced.jaxpr).isdisjoint(_NOT_SMOOTH.split())


def _is_banded(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, Rodas5P) and isinstance(solver.structure, Banded)


def _level(until: Any, t: Array, state: Any) -> Float[Array, ""]:
    def condition() -> Array:
        given = until(t, state)
        return given if eqx.is_array(given) else as_floats(given, "What until returns")

    value = level_of(condition)
    if value.size != 1:
        raise ValueError(f"until must return one number, not shape {value.shape}.")
    return value.reshape(())


def _concerns(system: System, grid: Grid, ts: Array, t: Array, y: Float[Array, " n"]) -> Bool[Array, " concern"]:
    """Which of the grid's concerns hold at `t`, for any density that the model moves."""

    def densities(time: Array, state: Array) -> list[Tracked]:
        with tracked_densities() as tracked:
            system(time, state)
        return [density for density in tracked if density.grid == grid and density.values is not None]

    found = jnp.zeros(len(CONCERNS), bool)
    for first, now in zip(densities(ts[0], system.start), densities(t, y), strict=True):
        if now.may_limit and system.limited is not None:  # the trial run has seen to its ripples
            now = now._replace(may_ripple=False)
        found |= concerns(first, now, (t - ts[0]) / (ts[-1] - ts[0]))
    return found


def _solvers(
    model: Model, problem: Problem, grid: Grid | None, band: Banded | None, solver: Any, *, local: bool
) -> Solvers:
    size, explicit = len(problem.y0), RungeKutta(diffrax.Tsit5())
    floor = jnp.where(problem.relative, 0.0, problem.atol / problem.rtol)
    dense = (Rodas5P(Dense(floor)),) if size <= _MOST_DENSE else ()
    if model.discrete:
        return (Generation(),)
    if problem.noise is not None:
        return (Stochastic(_prepared(diffrax.Heun() if isinstance(solver, str) else solver, problem)),)
    if not isinstance(solver, str):
        if not (isinstance(solver.term_structure, type) and issubclass(diffrax.ODETerm, solver.term_structure)):
            raise ValueError(
                f"{type(solver).__name__} needs equations that are split into several terms, and a model has one "
                'vector field. Use a solver such as diffrax.Dopri8() or "implicit"; one for noise needs a key.'
            )
        if isinstance(solver, diffrax.AbstractImplicitSolver) and (problem.cells is not None or not dense):
            raise ValueError(f'{type(solver).__name__} would build a dense Jacobian; use solver="implicit".')
        return (_prepared(solver, problem),)
    if solver == "explicit":
        return (explicit,)
    if solver == "stabilised":
        return (Chebyshev(problem.cells),)
    if grid is not None and solver != "banded" and (len(grid.shape) > 1 or not local):
        implicit = Rodas5P(Iterative(grid.shape))
        if solver == "implicit":
            return (implicit,)
        return (explicit, Chebyshev()) if problem.cells is None else (Chebyshev(problem.cells), implicit)
    if band is not None:
        if solver == "banded" or model.neighbours_only is True:
            return (Rodas5P(band),)
        return (Rodas5P(band), *(dense if solver == "implicit" else (explicit,)))
    if solver == "banded":
        raise ValueError(f'solver="banded" needs a state made of at most {MOST_FIELDS} whole fields on a 1-D jd.Grid.')
    if solver == "implicit" and not dense:
        raise ValueError(f"The state has {size} entries; off a grid, the implicit solver takes at most {_MOST_DENSE}.")
    return dense if solver == "implicit" else (explicit,) if problem.fixed else (explicit, *dense)


def _prepared(solver: Any, problem: Problem) -> diffrax.AbstractSolver:
    """A user's solver, set up as `diffeqsolve` would, and for both modes of differentiation."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_prepared(solver.solver, problem))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver) and not isinstance(solver.root_finder.rtol, float):
        finder = type(solver.root_finder)(rtol=problem.rtol, atol=problem.atol)  # pyright: ignore[reportCallIssue]
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver
