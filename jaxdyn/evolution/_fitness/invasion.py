"""Invasion fitness and the selection gradient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from ..._core.codes import INVALID_INPUT, MORPH_EXCLUDED, NON_FINITE_FITNESS, NON_FINITE_GRADIENT, OK
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._jax.compiling import compiled, recognising_once
from ..._jax.tracing import frozen, is_concrete
from .._calling import Cycles, ecology_of, input_failure, naming, over_a_run
from .._ecology import Ecology
from .._guild import by_guild, trait_range, trait_rows, within_bounds
from .._model import CoevolutionModel, EvolutionaryModel, Evolving, FitnessModel
from .._resident.resident import Resident, reused, solve_resident
from .estimate import Estimate, InvasionExponent
from .growth_rate import fitness, gradient


def invasion_fitness(
    model: Evolving | CoevolutionModel,
    mutant: Any,
    resident: Any,
    *,
    key: Any = None,
    duration: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> Any:
    """The long-run growth rate of a rare `mutant`, or of each of several: 0 when neutral.

    It is the leading eigenvalue in continuous time, its logarithm in discrete time, and the Floquet exponent on a
    cycle.

    Args:
        model: A `jd.EvolutionaryModel`, `jd.CoevolutionModel` or `jd.FitnessModel`.
        mutant: One trait value, or a row per mutant. With guilds, a dict that names one of them or more.
        resident: Traits; `[]` for the empty environment; or a result of `jd.resident` for this model, even one
            whose densities are 0.
        key: That of the draws, in a random environment.
        duration: The length of the run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: As for `jd.resident`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the fitness is NaN.

    Returns:
        The fitness of each mutant; a dict by guild, if they are of several. With `key` or `duration`, an `Estimate`.

    Raises:
        ValueError: If a trait is out of bounds or has the wrong shape.
        SolverError: If residents given as traits die out or do not settle, a given result is of another model, or the
            fitness is NaN.

    Example:
        >>> class Logistic(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, x, env): return 1 - x**2 - env.densities.sum()
        >>> round(float(jd.invasion_fitness(Logistic(), 0.0, 0.5)), 6)
        0.25
    """
    ecology = over_a_run(ecology_of(model, resident), key, duration, smooth=False)
    result = _invade(ecology, mutant, resident, None, cycles, throw)
    return result[0] if ecology.run is None else Estimate(*result)


def invasion_exponent(
    model: EvolutionaryModel | CoevolutionModel,
    mutant: Any,
    resident: Any,
    *,
    start: Any = None,
    duration: float = 10_000.0,
    blocks: int = 40,
    key: Any = None,
    throw: bool = True,
) -> InvasionExponent:
    """The growth rate of a rare `mutant`, or of several, averaged along the residents' trajectory.

    With no `key` it is differentiable in `mutant` alone: a chaotic orbit has no useful derivative.

    Args:
        model: A `jd.EvolutionaryModel` or a `jd.CoevolutionModel`.
        mutant: One trait value, or a row per mutant.
        resident: Traits, or a `jd.Community` or result of `jd.resident`, which is then also the `start`.
        start: The state that the run begins in; by default `model.initial`.
        duration: The length of the run, after a transient of a quarter as long.
        blocks: Into how many parts the run is cut, each rounded up to whole generations or periods of the forcing. The
            standard error comes from their scatter, so each must be long beside the memory of the dynamics.
        key: That of the draws, in a random environment.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the values are NaN.

    Returns:
        The `InvasionExponent`.

    Raises:
        ValueError: If a trait is out of bounds, `duration` is not positive, or there are fewer than 4 blocks.
        SolverError: If the residents die out, or the run fails.

    Example:
        >>> class Ricker(jd.EvolutionaryModel):
        ...     trait_bounds, discrete = (0.0, 4.0), True
        ...     def growth(self, r, env): return jnp.exp(r - env.densities.sum())
        >>> round(float(jd.invasion_exponent(Ricker(), 3.5, 3.0).value), 2)
        0.5
    """
    if isinstance(model, FitnessModel):
        raise ValueError(f"{type(model).__name__} is a FitnessModel, which has no dynamics; use jd.invasion_fitness.")
    blocks = whole_number(blocks, "blocks", 4, 10**6)
    ecology = over_a_run(ecology_of(model, resident), key, duration, smooth=False, blocks=blocks)
    return InvasionExponent(*_invade(ecology, mutant, resident, start, False, throw))


def selection_gradient(
    model: Evolving | CoevolutionModel,
    resident: Any,
    *,
    key: Any = None,
    duration: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> Any:
    """The derivative of invasion fitness in the mutant's trait, at each resident.

    Args:
        model: A `jd.EvolutionaryModel`, `jd.CoevolutionModel` or `jd.FitnessModel`.
        resident: One trait value, a row per morph, or a result of `jd.resident`.
        key: That of the draws, in a random environment.
        duration: The length of the run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: As for `jd.resident`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the gradient is NaN.

    Returns:
        The gradient, shaped like the traits. With `key` or `duration`, an `Estimate` of it.

    Raises:
        ValueError: If a trait is out of bounds or has the wrong shape.
        SolverError: If a morph dies out, the residents do not settle, or the gradient is not finite.

    Example:
        >>> class Logistic(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, x, env): return 1 - x**2 - env.densities.sum()
        >>> round(float(jd.selection_gradient(Logistic(), 0.5)), 6)
        -1.0
    """
    ecology = over_a_run(ecology_of(model, resident), key, duration, smooth=False)
    with recognising_once():
        ecology, among = _among(ecology, resident, None, cycles)
        value, stderr, status = _gradient(ecology, among)
    report(status, throw, _naming(ecology, among))
    return value if ecology.run is None else Estimate(value, stderr, status)


@recognising_once()
def _invade(
    ecology: Ecology, mutant: Any, resident: Any, start: Any, cycles: Cycles, throw: bool
) -> tuple[Any, Any, Status]:
    """Solve the residents and report any failure. Returns the mutants' fitness, its standard error and the status."""
    guilds, given = ecology.guilds, by_guild(ecology.model, mutant, "the mutant", every=False)
    mutants = [
        (
            name,
            trait_rows(guilds[name], its, "The mutant trait"),
            jnp.asarray(its).shape == trait_range(guilds[name])[0].shape,
        )
        for name, its in given.items()
    ]
    ecology, among = _among(ecology, resident, start, cycles)
    value, stderr, status = _fitness(
        ecology, mutants, among, ecology.run is not None or not isinstance(resident, Resident)
    )
    report(status, throw, _naming(ecology, among))
    return value, stderr, status


def _among(ecology: Ecology, given: Any, start: Any, cycles: Cycles) -> tuple[Ecology, Resident]:
    """Solve or reuse the residents. If they may be chaotic, they and the returned ecology refuse any derivative."""
    if (run := ecology.run) is None:
        if isinstance(given, Resident) and ecology.has_densities:
            return ecology, reused(ecology, given, not is_concrete((ecology, given)))
        return ecology, solve_resident(ecology, given, cycles=cycles)
    if run.key is None and not is_concrete((ecology, given, start)):
        ecology, given, start = _no_derivative((ecology, given, start))
    return ecology, solve_resident(ecology, given, start, cycles=cycles)


def _naming(ecology: Ecology, among: Resident) -> str:
    """The start of an error message about these residents, which names any guild that dies out."""
    community = frozen(among.community)
    where = naming(ecology, ecology.joined(community.traits))
    if ecology.has_guilds and is_concrete(community):
        dead = [name for name, its in community.densities.items() if its.size and not np.any(its)]
        where += f", where {' and '.join(dead)} cannot persist" * bool(dead)
    return where


def _failure(resident_code: Array, bad: Array, broken: Array, code: int) -> Int[Array, ""]:
    """The first failure among those of the residents, of the input, and `code` if any value is `broken`."""
    return first_failure((resident_code != OK, resident_code), (bad != OK, bad), (jnp.any(broken), code))


@compiled()
def _fitness(
    ecology: Ecology, mutants: list[tuple[Any, Array, bool]], among: Resident, must_live: bool
) -> tuple[Any, Any, Status]:
    """Fitness, its error and the status. Each of `mutants` is a guild, its rows, and whether they were given bare."""
    on, traits = among._attractor, ecology.joined(among.community.traits)

    def rates(ecology: Ecology) -> Any:
        values = {
            name: fitness(ecology.focused_on(name), rows, traits, on)[0 if single else slice(None)]
            for name, rows, single in mutants
        }
        return values if len(values) > 1 else values[mutants[0][0]]

    value, stderr = on.with_stderr(rates, ecology)
    inside = jnp.array([within_bounds(ecology.guilds[name], rows) for name, rows, _ in mutants])
    bad = input_failure(ecology)
    bad = first_failure((bad != OK, bad), (~jnp.all(inside), INVALID_INPUT))
    resident_code = on.guild_failure(ecology, traits) if must_live and len(traits) else on.code
    code = _failure(resident_code, bad, jnp.isnan(ravel_pytree(value)[0]), NON_FINITE_FITNESS)
    return *mask((value, stderr), code == OK), Status(code)


@compiled()
def _gradient(ecology: Ecology, among: Resident) -> tuple[Any, Any, Status]:
    """The selection gradient on each resident, its standard error and the status."""
    on, traits = among._attractor, ecology.joined(among.community.traits)
    value, stderr = on.with_stderr(lambda ecology: gradient(ecology, traits, traits, on), ecology)
    excluded = jnp.any(jnp.all(ecology.joined(among.community.densities).reshape(len(traits), -1) == 0, axis=1))
    resident_code = on.guild_failure(ecology, traits)
    resident_code = first_failure((resident_code != OK, resident_code), (excluded, MORPH_EXCLUDED))
    code = _failure(resident_code, input_failure(ecology, traits), ~jnp.isfinite(value), NON_FINITE_GRADIENT)
    shown = jax.tree.map(ecology.layout.shown, (value, stderr))
    return *mask(shown, code == OK), Status(code)


@eqx.filter_custom_jvp
def _no_derivative(tree: Any) -> Any:
    """`tree`, but a derivative through it raises `ValueError`."""
    return tree


@_no_derivative.def_jvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("Fitness along a chaotic trajectory is differentiable in the mutant alone.")
