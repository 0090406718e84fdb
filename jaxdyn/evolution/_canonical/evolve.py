"""Trait trajectories under the canonical equation of adaptive dynamics."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Float

from ..._core.options import whole_number
from ..._core.status import report
from ..._jax.compiling import compiled
from ..._jax.tracing import as_floats, tolerance
from ...dynamics._simulation.method import checked_times
from .._calling import Cycles, ecology_of, naming, over_a_run, with_cycles_if_needed
from .._model import CoevolutionModel, Evolving
from .._singular.morphs import as_covariance, starting_morphs
from .branching import grow_tree
from .history import Evolution
from .segment import Start, segment
from .stepping import StepOptions


def evolve(
    model: Evolving | CoevolutionModel,
    traits: Any,
    ts: Float[ArrayLike, " time"],
    covariance: Any = 1.0,
    branching: bool = False,
    *,
    start: Any = None,
    until: Callable[[Any], Any] | None = None,
    max_morphs: int = 8,
    split: float = 0.005,
    invasions: bool = False,
    tol: float | None = None,
    max_steps: int = 10_000,
    key: Any = None,
    duration: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> Evolution:
    """Follow the canonical equation of adaptive dynamics, dx/dt = ½ n C ∇s.

    n is a morph's total density, or its mean over a cycle, and 1 for a `FitnessModel`. Traits stay within their
    bounds and slide along kinks of fitness, and a morph that dwindles is removed. The residents stay on the attractor
    that they begin on. If it ends, the run stops with the event "resident_lost". The method is implicit.

    Without branching it works under `jit` and `vmap`, and has derivatives in the parameters, `traits`, `ts` and
    `covariance`.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        traits: Those at `ts[0]`: one value, or a row per morph (200 numbers at most).
        ts: The output times, in order.
        covariance: C, in the trait's own units: a number, a variance per axis, or a matrix.
        branching: Whether a morph that comes to rest under disruptive selection is replaced by two. Where nothing
            branches, a distant mutant that could invade is then reported.
        start: Picks one of several attractors of the residents, as in `jd.resident`.
        until: A function of the traits. The run stops where it first turns positive.
        max_morphs: The most morphs alive at once in a guild, when branching; at most 64.
        split: How far to either side the halves start, as a fraction of the range on the trait's scale.
        invasions: Whether the distant mutant joins.
        tol: The error allowed per step, as a fraction of the range; 1e-8 by default, or 1e-5 over long runs.
        max_steps: The most steps between two branchings.
        key: That of the draws, in a random environment.
        duration: The length of each run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: Whether to follow residents that cycle. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the result is NaN with a status.

    Returns:
        An `Evolution`, with `traits[time, morph]`, the `final` traits and the `events`.

    Raises:
        ValueError: If an argument is out of range, or a run with branching is traced.
        SolverError: If the first resident cannot be solved, or the steps run out.

    Example:
        >>> class Peak(jd.FitnessModel):
        ...     trait_bounds = (0.0, 1.0)
        ...     def fitness(self, mutant, resident):
        ...         return (resident - 0.25) ** 2 - (mutant - 0.25) ** 2
        >>> round(float(jd.evolve(Peak(), 0.6, [0.0, 50.0]).final[0]), 6)
        0.25
    """
    ecology = over_a_run(ecology_of(model, traits), key, duration, smooth=True)
    tol = tolerance(1e-8 if ecology.run is None else 1e-5) if tol is None else tol
    for name, value, least, most in (("tol", tol, tolerance(1e-13), 1e-2), ("split", split, 1e-3, 0.1)):
        if not (isinstance(value, numbers.Real) and least <= float(value) <= most):
            raise ValueError(f"{name} must be a plain number from {least:.1g} to {most:g}, not {value!r}.")
    max_morphs, max_steps = (
        whole_number(max_morphs, "max_morphs", 1, 64),
        whole_number(max_steps, "max_steps", 1, 2**30),
    )
    if not (until is None or callable(until)):
        raise ValueError(f"until must be a function of the traits, not {until!r}; the run ends at the last of ts.")
    if invasions and not branching:
        raise ValueError("invasions=True adds morphs, so it needs branching=True.")
    times, covariance = checked_times(ts, discrete=False), as_covariance(ecology, covariance)
    x, chosen = starting_morphs(ecology, traits, start, cycles)

    present, time, may_rest = cast(Any, (np.ones(len(x), bool), np.zeros((), x.dtype), np.array(True)))
    first = Start(x, present, chosen, time, may_rest)
    stepping = StepOptions(as_floats(tol, "tol"), None, until, max_steps)
    if branching:
        options = max_morphs, float(split), bool(invasions), cycles
        result = grow_tree(ecology, first, times, covariance, stepping, *options)
    else:
        result, _ = with_cycles_if_needed(segment, ecology, first, times, covariance, stepping, cycles=cycles)
    report(result.status, throw, naming(ecology, ecology.as_traits(x)).replace("At", "From", 1))
    return _by_guild(result) if ecology.has_guilds else result


@compiled("none")
def _by_guild(result: Evolution) -> Evolution:
    """The result with its arrays of morphs split into dicts by guild."""
    layout = result._layout
    stderr = None if result.stderr is None else layout.split(result.stderr)
    return dataclasses.replace(
        result, traits=layout.split(result.traits, lead=1), final=layout.split(result.final), stderr=stderr
    )
