"""The deterministic limit of the individuals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.codes import OK
from .._core.status import Status, first_failure, mask, report
from .._core.text import number
from .._integrate.solve import integrate, wants_next_solver
from .._jax.compiling import compiled
from .._jax.second_pass import in_two_passes
from .._jax.tracing import frozen, is_concrete
from ..dynamics._model import Model, System
from ..dynamics._simulation.method import Method, checked_method, checked_times, pose
from ._binned import Binned, Layout
from ._rates import events, fault, finite, rates_of, times
from ._results import TraitDistribution

_PRESENT = 1e-12  # the share of its guild from which a bin's rates must make sense


def trait_distribution(
    model: Any,
    start: Any,
    ts: Float[ArrayLike, " time"] | Sequence[float],
    mutation_rate: Any = 0.0,
    mutation_sd: Any = 0.01,
    bins: Any = 201,
    *,
    turnover: ArrayLike = 1.0,
    rtol: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> TraitDistribution:
    """Follow the density at each trait value under selection and mutation: `jd.individuals` at an infinite `size`.

    There are derivatives in the parameters, the starting densities, `ts`, `mutation_rate`, `mutation_sd` and
    `turnover`. A starting trait only chooses a bin, so the derivative in it is 0.

    Args:
        model: A `jd.EvolutionaryModel` or a `jd.CoevolutionModel`, with finite bounds on one or two traits.
        start: A `jd.Community`, or a result that holds one. Each morph goes to the nearest bin.
        ts: The times of the outputs, in order; whole numbers in discrete time.
        mutation_rate: The chance that a newborn is a mutant. This and the next two may be dicts by guild.
        mutation_sd: The standard deviation of a mutation, or one for each trait. It is at least half a bin.
            Where the `trait_scale` is "log", it is that of the natural logarithm.
        bins: The number of values from bound to bound, even on the `trait_scale`; or one for each trait.
        turnover: The rate of births and deaths that cancel, for a model in continuous time that defines no `births`.
        rtol: The relative error of each step in each bin, however rare; by default 1e-8.
        max_step: The longest that a step may be in continuous time.
        max_steps: The most steps, by default 200,000.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the densities are NaN.

    Returns:
        The `TraitDistribution`.

    Raises:
        ValueError: If the model, the start or an option cannot be used.
        SolverError: If the integration fails, or at an output time a rate is negative or not finite.

    Example:
        >>> class Neutral(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, trait, env): return 0.0
        >>> run = jd.trait_distribution(Neutral(), jd.Community([0.0], [1.0]), [0, 50], 0.5, 0.02)
        >>> round(float(run.densities[-1] @ run.traits**2), 6)
        0.01
    """
    binned = Binned.of(model, start, mutation_rate, mutation_sd, bins, turnover)
    ts, system = checked_times(ts, model.discrete), System(model, binned.start)
    binned.check_memory(ts)
    method = checked_method(system, ts, "auto", rtol, None, max_steps, densities=True, max_step=max_step)
    run = functools.partial(_run, binned, ts, method)
    result = in_two_passes(lambda: run(True), lambda: run(False)[0])
    report(result.status, throw, f"At t = {number(result.reached)}" if is_concrete(result) else "")
    return result


class _Limit(Model):
    """The equations on the bins, with the time of the user's model."""

    change: Callable[[Array, Layout], Layout]
    model: Model

    discrete = property(lambda self: self.model.discrete)  # pyright: ignore[reportAssignmentType]
    period = property(lambda self: self.model.period)  # pyright: ignore[reportAssignmentType]
    jumps = property(lambda self: self.model.jumps)

    def vector_field(self, t: Array, y: Layout) -> Layout:
        return self.change(t, y)

    def step(self, t: Array, y: Layout) -> Layout:
        return self.change(t, y)


@compiled("vectors")
def _run(
    binned: Binned, ts: Float[Array, " time"], method: Method, first_only: bool
) -> tuple[TraitDistribution, Bool[Array, ""]]:
    """The result, and whether it needs the solver that `first_only` left out."""
    model, rates_at, mutations = binned.model, rates_of(binned), [bins.mutation() for bins in binned.guilds]

    def change(t: Array, state: Layout) -> Layout:
        rates, changes = finite(rates_at(t, state)), []
        for bins, mutants, vital, n in zip(binned.guilds, mutations, rates.guilds, state.numbers, strict=True):
            born = times(events(vital, binned.turnover, model.discrete).births, n)
            mutation = 0.0 if mutants is None or bins.rate is None else mutants(born) - bins.rate * born
            changes.append(times(vital.growth, n) + mutation)
        return Layout(tuple(changes), rates.others)

    def faults(t: Array, state: Layout) -> Array:
        return fault(binned, rates_at(t, state), [n > _PRESENT * jnp.sum(n) for n in state.numbers])

    numbers, others = binned.first()
    system = System(_Limit(change, model), Layout(tuple(numbers), others))  # in a state, a list would be one array
    problem, solvers, _, refusal = pose(system, ts, method)
    cut, own = first_only and len(solvers) > 1, binned.refusal(ts, drift=False)
    path, outcome = integrate(problem, solvers[:1] if cut else solvers, give_up=cut)
    states = jax.vmap(system.state)(path.ys)
    codes = jax.lax.map(lambda each: faults(*each), frozen((ts, states)))
    codes = jnp.where(problem.ts <= path.reached, codes, OK)
    first = jnp.argmax(codes != OK)
    code = first_failure(*((each != OK, each) for each in (own, refusal, codes[first], outcome.code)))
    status, reached = Status(code), jnp.where(codes[first] != OK, ts[first], ts[0] + path.reached)
    numbers, others = mask(states, status.ok)
    result = TraitDistribution(ts, binned.traits, others, status, reached, outcome.steps, binned.shaped(numbers))
    return result, cut & wants_next_solver(code)
