"""Lyapunov exponents, by the method of Benettin, Galgani, Giorgilli and Strelcyn (1980)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.codes import INVALID_INPUT, INVALID_PARAMETERS, LYAPUNOV_STEP_BUDGET, OK, TRAJECTORY_ESCAPED
from .._core.options import fraction, whole_number
from .._core.status import Status, first_failure, mask, report
from .._core.text import number, table
from .._integrate.flow import EIGHTH_ORDER, FlowController, flow
from .._jax.compiling import compiled
from .._jax.selective import where_needed
from .._jax.tracing import as_floats, frozen, is_concrete, tolerance
from .._solve.undefined import sum_of_floats, with_derivatives_if
from ._cycles.period_map import trace_amount
from ._densities import find_densities
from ._model import Model, System
from ._parameters import admissible
from ._totals import sizes

_MOST_STATES = 200
_BLOCKS, _TRANSIENT_BLOCKS = 16, 4
_STRETCH = 6.0  # the log of the growth, or of the spread of growths, at which the vectors are made orthogonal again
_STEPS_PER_PIECE = 500
_LANES = 32


class Lyapunov(eqx.Module):
    """Lyapunov exponents, per unit of time or per generation.

    Attributes:
        exponents: Largest first. A positive one, by several standard errors, means chaos.
        stderr: The standard error of each, from the scatter among 16 parts of the run.
        ts: The time since the transient at the end of each part.
        running: The estimates up to each of those times.
        status: How the run ended.
    """

    exponents: Float[Array, " exponent"]
    stderr: Float[Array, " exponent"]
    ts: Float[Array, " part"]
    running: Float[Array, "part exponent"]
    status: Status

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No exponents. {self.status}"
        rows = zip(np.asarray(self.exponents), (number(error, 2) for error in np.asarray(self.stderr)), strict=True)
        return f"Lyapunov exponents over a time of {number(self.ts[-1])}\n{table(('exponent', 'stderr'), rows)}"


def lyapunov(
    model: Model,
    y0: Any,
    duration: float,
    *,
    count: int | None = None,
    rtol: float | None = None,
    max_steps: int = 2_000_000,
    throw: bool = True,
) -> Lyapunov:
    """The mean rates at which nearby trajectories part, on the attractor that a state approaches.

    It works on flows, maps, and forced or pulsed systems. The estimates have NaN derivatives, since on a chaotic
    attractor those of a finite run grow without bound.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel`.
        y0: The state at time 0, of at most 200 entries.
        duration: The length of the run, after a transient of a quarter as long. A sixteenth of it is rounded up to
            whole generations, or whole periods of the forcing.
        count: How many of the largest exponents to find; by default all.
        rtol: The relative error allowed per step of a flow; by default 1e-7.
        max_steps: The most steps of a flow.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Lyapunov` exponents, with their standard errors.

    Raises:
        ValueError: If the state, the duration or an option cannot be used.
        SolverError: If the trajectory escapes, or the run uses up its steps.

    Example:
        >>> class Logistic(jd.Model):
        ...     discrete = True
        ...     def step(self, t, x): return 4 * x * (1 - x)
        >>> round(float(jd.lyapunov(Logistic(), 0.3, 10_000).exponents[0]), 2)
        0.69
    """
    system, length = System.of(model, y0), as_floats(duration, "duration")
    size = len(system.start)  # without the traits of a community, which do not change
    if not 0 < size <= _MOST_STATES:
        raise ValueError(f"The state has {size} entries; jd.lyapunov takes from 1 to {_MOST_STATES}.")
    if length.ndim or (is_concrete(length) and not 0 < float(length) < np.inf):
        raise ValueError(f"duration must be a positive number, not {duration!r}.")
    count = size if count is None else whole_number(count, "count", 1, size)
    rtol = tolerance(1e-7) if rtol is None else fraction(rtol, "rtol")
    budget = as_floats(whole_number(max_steps, "max_steps"), "max_steps")
    result = _solve(*frozen((system, length)), as_floats(rtol, "rtol"), budget, count)
    report(result.status, throw)
    return (
        result if is_concrete((system, length)) else with_derivatives_if(False, result, sum_of_floats((system, length)))
    )


@compiled()
def _solve(system: System, duration: Array, rtol: Array, max_steps: Array, count: int) -> Lyapunov:
    model, part = system.model, duration / _BLOCKS
    if model.period is not None or model.discrete:
        period = as_floats(1.0 if model.period is None else model.period, "period")
        part = jnp.ceil(part / period - 1e-9) * period
    usable = model._accepts(system.like) & (part > 0) & (part < jnp.inf)
    code = first_failure((~admissible(model), INVALID_PARAMETERS), (~usable, INVALID_INPUT))
    growths, ended = where_needed(code == OK, _growths, system, part, rtol, max_steps, count, chunk=_LANES)
    code = jnp.where(code == OK, ended, code)
    rates = growths[:, jnp.argsort(-growths.sum(axis=0))] / part
    counts = jnp.arange(1.0, _BLOCKS + 1)
    running = jnp.cumsum(rates, axis=0) / counts[:, None]
    stderr = jnp.where(jnp.isneginf(running[-1]), 0.0, jnp.std(rates, axis=0, ddof=1) / np.sqrt(_BLOCKS))
    return Lyapunov(*mask((running[-1], stderr, part * counts, running), code == OK), Status(code))


class _Run(NamedTuple):
    t: Float[Array, ""]
    x: Float[Array, "1+exponent n"]  # the state, and then orthonormal perturbations in the units of its sizes
    growth: Float[Array, " exponent"]
    piece: Float[Array, ""]  # the time to the next orthogonalisation
    step: Float[Array, ""]
    steps: Float[Array, ""]
    code: Int[Array, ""]


def _growths(system: System, part: Array, rtol: Array, max_steps: Array, count: int) -> tuple[Array, Array]:
    """The log growth of each perturbation in each part of the run, and a status code."""
    y0, zero, size = system.start, jnp.zeros(()), sizes(system)
    timetable = system.timetable(system, y0, zero)
    units = jnp.vstack([jnp.ones_like(size), jnp.tile(size, (count, 1))])
    floor = jnp.where(find_densities(system, zero, y0), trace_amount(), 1e-2 * size)
    floor = jnp.vstack([floor, 0.1 * units[1:]])

    def varied(f: Any, x: Array) -> Array:
        value, changes = jax.vmap(lambda v: jax.jvp(f, (x[0],), (v * size,)), out_axes=(None, 0))(x[1:])
        return jnp.vstack([value, changes / size])

    def advance(run: _Run, end: Array) -> _Run:
        if system.model.discrete:
            x = varied(lambda y: timetable.after_pulses(run.t, run.t + 1, system(run.t, y))[0], run.x)
            x, growth = _orthonormal(x, run.x)
            code = first_failure((~jnp.all(jnp.isfinite(x)), TRAJECTORY_ESCAPED))
            return run._replace(t=run.t + 1, x=x, growth=run.growth + growth, code=code)
        stop = timetable.next_stop(run.t, jnp.where(run.t + 1.2 * run.piece < end, run.t + run.piece, end), part)
        field, span = timetable.between(system, run.t, stop), stop - run.t
        controller = FlowController(
            lambda x: rtol * (x + floor), jnp.minimum(run.step / span, 1), 1.0, _STEPS_PER_PIECE
        )
        x, found = flow(lambda s, y: span * field(run.t + span * s, y), run.x * units, EIGHTH_ORDER, controller)
        x, growth = _orthonormal(x / units, run.x)
        # A threshold can wipe out a perturbation at once, which no shorter piece would resolve.
        wiped_out = (found.crossed | found.slid) & (growth < -2 * _STRETCH)
        gradual, growth = jnp.where(wiped_out, 0.0, growth), jnp.where(wiped_out & found.slid, -jnp.inf, growth)
        stretch = jnp.maximum(jnp.max(gradual), 0) - jnp.minimum(jnp.min(gradual), 0)
        keep = found.arrived & (stretch < 2 * _STRETCH)
        factor = jnp.where(keep, jnp.minimum(_STRETCH / stretch, jnp.minimum(100 / found.attempts, 3.0)), 0.25)
        piece = jnp.where(keep & (factor > 1), jnp.maximum(span * factor, run.piece), span * factor)
        if timetable.pulses:
            x, jump = _orthonormal(varied(lambda y: timetable.after_pulses(run.t, stop, y)[0], x), x)
            growth += jump
        steps = run.steps + found.attempts
        code = first_failure(
            (piece < timetable.margin(stop), TRAJECTORY_ESCAPED), (steps > max_steps, LYAPUNOV_STEP_BUDGET)
        )
        t, x, growth = (
            jnp.where(keep, *pair) for pair in ((stop, run.t), (x, run.x), (run.growth + growth, run.growth))
        )
        return _Run(t, x, growth, piece, span * jnp.maximum(found.t, 1e-3) / found.attempts, steps, code)

    def through(run: _Run, end: Array) -> tuple[_Run, Array]:
        run = jax.lax.while_loop(
            lambda run: (run.t < end - timetable.margin(end)) & (run.code == OK),
            lambda run: advance(run, end),
            run._replace(growth=jnp.zeros(count)),
        )
        return run, run.growth

    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(y0), count)))[0].T
    start = _Run(zero, jnp.vstack([y0, basis]), jnp.zeros(count), part / 1e3, part / 1e3, zero, jnp.int32(OK))
    run, growths = jax.lax.scan(through, start, part * jnp.arange(1.0, _TRANSIENT_BLOCKS + _BLOCKS + 1))
    return growths[_TRANSIENT_BLOCKS:], run.code


def _orthonormal(x: Array, before: Array) -> tuple[Float[Array, "1+exponent n"], Float[Array, " exponent"]]:
    """Gram-Schmidt on the perturbations, and the log of each one's growth. One that has vanished is put back.

    Unlike LAPACK's reflections, it keeps the digits of a tiny density's entries, and can be part of a kernel.
    """
    index = jnp.arange(len(x))

    def project(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, lengths = carry
        own = (index == i)[:, None]
        row, old = (jnp.sum(jnp.where(own, rows, 0.0), axis=0) for rows in (x, before))
        length = jnp.sqrt(jnp.sum(row**2))
        row = jnp.where(length == 0, old, row / length)
        x = jnp.where((index > i)[:, None], x - jnp.sum(x * row, axis=1, keepdims=True) * row, x)
        return jnp.where(own, row, x), jnp.where(index == i, length, lengths)

    x, lengths = jax.lax.fori_loop(1, len(x), project, (x, jnp.ones(len(x))))
    return x, jnp.log(lengths[1:])
