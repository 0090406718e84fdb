"""The solution of a `Problem`, with derivatives of any order in both modes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.codes import NOT_BANDED, OK, STIFF
from .._core.status import mask
from .._jax.both_modes import tangents_of
from .._jax.equations import Scalar, Vector
from .._jax.kernels import per_cell
from .._jax.tracing import frozen, select, unvmap_any
from .._solve.bracket import first_positive
from .._solve.undefined import sum_of_floats, undefined_unless
from .chebyshev import Chebyshev
from .controller import Controller
from .driver import FORWARD, drive, reverse_for
from .guard import STOPPED, Guard
from .problem import Problem
from .rosenbrock import Rodas5P

Solvers = tuple[diffrax.AbstractSolver, ...]

_SMALL_STATE, _SMALL_OUTPUT = 16, 2**16


class Path(NamedTuple):
    """The states at the output times, when the run ended and in what state, and the interpolant if it was asked for."""

    ys: Float[Array, "time n"]
    reached: Scalar
    final: Vector
    dense: Any


class Outcome(NamedTuple):
    """`switched` says whether the run went to the second solver. `flagged` is when each flag was first raised.

    `implicit` says whether the method that ended the run was. `schedule` is for derivatives to follow.
    """

    code: Int[Array, ""]
    steps: Int[Array, ""]
    switched: Bool[Array, ""]
    flagged: Float[Array, " flag"]
    implicit: Bool[Array, ""]
    schedule: Float[Array, " step"] | None = None


def wants_next_solver(code: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether a solver stopped for a reason that another may not have."""
    return (code == STIFF) | (code == NOT_BANDED)


def integrate(
    problem: Problem, solvers: Solvers, *, adjoint: Any = None, give_up: bool = False
) -> tuple[Path, Outcome]:
    """Solve with the first of `solvers`, and again with the second if the system proves stiff or not banded.

    With `give_up`, the last solver also stops where a further one would take over. With no `adjoint` there are
    derivatives in both modes, from steps that also resolve a perturbation.
    """
    others, problem = problem.off_cpu, dataclasses.replace(problem, off_cpu=None)

    def run(solvers: Solvers) -> tuple[Path, Outcome]:
        if adjoint is not None:
            return _in_turn(problem, solvers, give_up, adjoint, probing=False)
        return _in_both_modes((problem, solvers), give_up=give_up)

    if others is None:
        return run(solvers)
    return jax.lax.platform_dependent(cpu=lambda: run(solvers), default=lambda: run(others[:1] if give_up else others))


def _in_turn(problem: Problem, solvers: Solvers, give_up: bool, adjoint: Any, *, probing: bool) -> tuple[Path, Outcome]:
    record = probing and any(isinstance(solver, Chebyshev) for solver in solvers)
    first = _solve(problem, solvers[0], give_up or len(solvers) > 1, adjoint, probing, record)
    if len(solvers) == 1:
        return first
    switched = wants_next_solver(first[1].code)
    rest = dataclasses.replace(problem, valid=switched)
    again = functools.partial(_solve, rest, solvers[len(solvers) - 1], give_up, adjoint, probing, record)
    second = jax.lax.cond(unvmap_any(switched), again, lambda: first)
    path, outcome = select(switched, second, first)
    return path, outcome._replace(steps=outcome.steps + switched * first[1].steps, switched=switched)


def _solve(
    problem: Problem, solver: Any, give_up: bool, adjoint: Any, probing: bool, record: bool = False
) -> tuple[Path, Outcome]:
    """One run with one solver. With no `adjoint`, only its values are used."""
    ts = jnp.where(problem.valid, problem.ts, jnp.arange(len(problem.ts)))
    problem = dataclasses.replace(problem, ts=ts)
    # The interpolants of diffrax's implicit solvers are far less accurate than their steps, and a Brownian path has
    # no interpolant.
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver) and not problem.fixed
    reverse, patience = (
        isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint | diffrax.DirectAdjoint),
        5000 + 20 * len(problem.y0),
    )
    if isinstance(solver, Chebyshev):  # each of its longest steps has hundreds of stages
        solver, patience = Chebyshev(solver.cells, reverse), 500
    controller = Controller(give_up, implicit or problem.noise is not None, patience, record)
    guard = Guard(solver, probing, reverse and problem.schedule is None, differentiated=adjoint is not None)
    options = {"adjoint": adjoint or FORWARD, "ts": ts, "dense_steps": problem.max_steps if problem.dense else None}
    ys, watched, progress, dense = drive(_TERM, guard, controller, ts[0], problem.y0, problem, **options)
    reached, final = jnp.where(progress.code == OK, problem.end, frozen(progress.reached)), ys[-1]
    if problem.until is not None:
        (last, low, high), until, origin = watched.last, problem.until, problem.timetable.origin
        event, smooth = first_positive(lambda t: until(origin + t, last.evaluate(t)), low, high)
        # Where the level jumps, the time moves with the parameters but nothing tells how. A pulse's time is known.
        by_pulse = (event >= last.late) & (last.late < last.t1)
        defined = smooth | by_pulse | (high <= low) | (progress.code != STOPPED)
        event = jnp.where(event >= last.late, last.t1, event) + undefined_unless(
            defined, sum_of_floats((last.inner, until))
        )
        reached, final = select(progress.code == STOPPED, (event, last.evaluate(event)), (reached, final))
    code = jnp.where(progress.code == STOPPED, OK, progress.code)
    facts = jnp.array(False), frozen(watched.flagged), jnp.array(isinstance(solver, Rodas5P)), progress.schedule
    return Path(ys, reached, final, dense), Outcome(code, progress.attempts, *facts)


_TERM = diffrax.ODETerm(lambda t, y, problem: problem.field(problem.timetable.origin + t, y))


@eqx.filter_custom_jvp
def _in_both_modes(inputs: tuple[Problem, Solvers], *, give_up: bool) -> tuple[Path, Outcome]:
    return per_cell(functools.partial(_in_turn, probing=False))(*inputs, give_up, None)


def _in_both_modes_jvp(primals: Any, tangents: Any, *, give_up: bool, scheduled: bool = False) -> Any:
    """The value is found with plain loops. Each derivative solves again, with the solver and the steps that it had."""
    problem, solvers = primals[0]
    path, outcome = _probed((problem, solvers), give_up=give_up)
    changes = _changes(problem, solvers, path, outcome, tangents[0][0])
    shown = outcome if scheduled else outcome._replace(schedule=None)
    return (path, shown), (changes, jax.tree.map(jnp.zeros_like, eqx.filter(shown, eqx.is_inexact_array)))


@eqx.filter_custom_jvp
def _probed(inputs: tuple[Problem, Solvers], *, give_up: bool) -> tuple[Path, Outcome]:
    return per_cell(functools.partial(_in_turn, probing=True))(*inputs, give_up, FORWARD)


_in_both_modes.def_jvp(_in_both_modes_jvp)
_probed.def_jvp(functools.partial(_in_both_modes_jvp, scheduled=True))


def _changes(problem: Problem, solvers: Solvers, path: Path, outcome: Outcome, tangents: Problem) -> Any:
    floats, ok = eqx.filter(path, eqx.is_inexact_array), problem.valid & (outcome.code == OK)
    like, structure = jax.tree.flatten(floats)
    # A failed run may not have used every input, and reverse mode would then give those a derivative of 0.
    changes = jax.tree.leaves(mask(tangents, ok), is_leaf=lambda leaf: leaf is None)
    leaves = jax.tree.leaves(problem, is_leaf=lambda leaf: leaf is None)
    changes = [
        change if eqx.is_inexact_array(x) else None
        for x, change in zip(leaves, changes, strict=True)
        if eqx.is_array(x)
    ]

    # Reverse mode costs about as much as four directions of forward mode, and far more where its loops dominate.
    is_small = sum(leaf.size for leaf in like) <= _SMALL_OUTPUT and len(problem.y0) <= _SMALL_STATE
    most_forward = 12 if is_small else 4

    def add(total: list[Array], solver: Any, used: Bool[Array, ""]) -> list[Array]:
        # A probe would double the cost of an explicit method, in each of the passes that reverse mode makes.
        schedule = frozen(outcome.schedule) if isinstance(solver, Chebyshev) else None
        again = dataclasses.replace(problem, valid=ok & used, schedule=schedule)
        arrays, static = eqx.partition((again, frozen(solver)), eqx.is_array)
        xs, layout = jax.tree.flatten(arrays)

        def outputs(adjoint: Any, xs: Any) -> list[Array]:
            problem, solver = eqx.combine(jax.tree.unflatten(layout, xs), static)
            path, _ = _solve(problem, solver, False, adjoint, schedule is None)
            return jax.tree.leaves(eqx.filter(path, eqx.is_inexact_array))

        modes = functools.partial(outputs, FORWARD), functools.partial(outputs, reverse_for(len(problem.y0)))
        found = tangents_of(*modes, xs, changes + [None] * (len(xs) - len(changes)), like, most_forward)
        return [jnp.where(used, new, old) for new, old in zip(found, total, strict=True)]

    total = add([jnp.zeros_like(leaf) for leaf in like], solvers[0], ~outcome.switched)
    if solvers[1:]:
        second = functools.partial(add, solver=solvers[1], used=outcome.switched)
        total = jax.lax.cond(unvmap_any(outcome.switched), second, lambda total: total, total)
    return jax.tree.unflatten(structure, total)
