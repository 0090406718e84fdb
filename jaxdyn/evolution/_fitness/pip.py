"""Pairwise invasibility."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import EXTINCT, NON_FINITE_FITNESS, OK
from ..._core.labels import label
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.tracing import is_concrete, tolerance
from ..._warning import JaxdynWarning
from .._calling import Cycles, ecology_of_one_guild, input_failure, over_a_run, scalar_range, with_cycles_if_needed
from .._ecology import Ecology
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import KINDS, cold_seed
from .._scale import Box
from .growth_rate import fitness

_MOST_TRAITS, _MOST_OVER_A_RUN = 4001, 1001


class Pip(eqx.Module):
    """`fitness[mutant, resident]` over a grid of `traits`.

    A column is NaN where the resident dies out or could not be solved, as `resident_status` says. Where fitness
    comes from a long run, `stderr` is its standard error.
    """

    traits: Float[Array, " n"]
    fitness: Float[Array, "n n"]
    resident_status: Status
    status: Status
    _kind: Int[Array, " n"]
    stderr: Float[Array, "n n"] | None = None

    @property
    def kind(self) -> Any:
        """For each resident: "equilibrium", "cycle", "fluctuating", "extinct" or "unknown"."""
        return label(self._kind, KINDS)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.traits.ndim > 1:
            return eqx.tree_pformat(self)
        kinds, n = self.kind, len(self.traits)
        title = f"Pairwise invasibility, {n}×{n}, for traits from {number(self.traits[0])} to {number(self.traits[-1])}"
        return f"{title}\n{table(('residents', 'count'), zip(*np.unique(kinds, return_counts=True), strict=True))}"


def pip(
    model: Evolving | CoevolutionModel,
    n: int = 201,
    *,
    bounds: Any = None,
    guild: str | None = None,
    among: Any = None,
    key: Any = None,
    duration: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> Pip:
    """The invasion fitness of every mutant against every resident, on a grid of a scalar trait.

    It warns if some residents cannot be solved, extinction apart.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        n: The number of traits, at most 4001, or 1001 over a long run. They lie evenly on the trait's scale.
        bounds: `(lower, upper)`, to cover only part of the trait's range.
        guild: In a `CoevolutionModel`, the guild that the residents and mutants belong to.
        among: The traits of the other guilds, as a dict or a result that holds them. Their densities are solved for.
        key: That of the draws, in a random environment.
        duration: The length of the run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: Whether to follow residents that cycle. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises, and blanks warn.

    Returns:
        A `Pip`, with `fitness[mutant, resident]`, for `jd.plot.pip`.

    Raises:
        ValueError: If the trait is a vector, or the range is infinite.
        SolverError: If no resident can be solved.

    Example:
        >>> class Peak(jd.FitnessModel):
        ...     trait_bounds = (0.0, 1.0)
        ...     def fitness(self, mutant, resident):
        ...         return resident**2 - mutant**2
        >>> jd.pip(Peak(), n=3).fitness[0].tolist()
        [0.0, 0.25, 1.0]
    """
    ecology = over_a_run(ecology_of_one_guild(model, guild, among), key, duration, smooth=False)
    n = whole_number(n, "n", 2, _MOST_TRAITS if ecology.run is None else _MOST_OVER_A_RUN)
    result = with_cycles_if_needed(_solve, ecology, *scalar_range(ecology.guild, bounds, "pip"), n, cycles=cycles)
    report(result.status, throw)
    if throw and is_concrete(result.resident_status):
        codes = np.asarray(result.resident_status.code)
        failed = codes[(codes != OK) & (codes != EXTINCT)]
        if failed.size:
            warnings.warn(
                f"{failed.size} of {n} residents are left blank. {Status(failed[0])}", JaxdynWarning, stacklevel=2
            )
        if is_concrete(result.fitness) and np.isnan(np.asarray(result.fitness)[:, codes == OK]).any():
            warnings.warn(
                f"Some mutants are left blank. {Status(jnp.int32(NON_FINITE_FITNESS))}", JaxdynWarning, stacklevel=2
            )
    return result


@compiled(lambda ecology, *args: "scalars" if args[-1] or ecology.run else "none")  # so many mutants repay optimising
def _solve(ecology: Ecology, lower: Array, upper: Array, n: int, cycles: Cycles) -> tuple[Pip, Bool[Array, ""]]:
    """The plot, and whether a slower search for the residents could change it."""
    traits = Box.spanning(ecology.guild, lower, upper, steps=n).grid(np.linspace(0, 1, n))

    def column(index: Array) -> tuple[Any, ...]:
        own = traits[index][None]
        found = cold_seed(ecology, own, cycles=cycles).find(ecology, own)
        on = found.differentiable(ecology, own)
        values, stderr = on.with_stderr(lambda ecology: fitness(ecology, traits, own, on), ecology)
        # A resident exactly on the edge of viability has density 0, and its column is the limit of its neighbours'.
        on_the_edge = jnp.abs(values[index]) <= tolerance(1e-13) * jnp.max(
            jnp.where(jnp.isfinite(values), abs(values), 0)
        )
        code = jnp.where(on_the_edge, found.code, found.failure)
        code = first_failure((code != OK, code), (jnp.isnan(values[index]), NON_FINITE_FITNESS))
        return (
            jax.tree.map(lambda x: jnp.where(code == OK, x, jnp.nan), (values, stderr)),
            code,
            found.kind,
            found.needs_retry,
        )

    values, codes, kinds, incomplete = jax.vmap(column)(jnp.arange(n))
    bad = input_failure(ecology, lower, upper)
    code = first_failure((bad != OK, bad), (jnp.all(codes != OK), codes[n // 2]))
    values, stderr = mask(jax.tree.map(jnp.transpose, values), code == OK)
    result = Pip(traits, values, Status(codes), Status(code), kinds, stderr)
    return result, jnp.any(incomplete) & (bad == OK)
