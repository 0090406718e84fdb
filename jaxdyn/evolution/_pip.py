"""Pairwise invasibility."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics._labels import label
from ..numerics._options import whole_number
from ..numerics._status import OK, Status, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import frozen, is_concrete, tolerance
from ._attractor import EXTINCT, KINDS, cold_seed, differentiable, find
from ._calling import check_model, core_jit, input_failure, scalar_range, with_cycles_if_needed
from ._growth_rate import NON_FINITE_FITNESS, fitness
from ._model import Evolving

_MOST_TRAITS = 4001


class Pip(eqx.Module):
    """`fitness[mutant, resident]` over a grid of `traits`.

    A column is NaN where the resident dies out or could not be solved, as `resident_status` says.
    """

    traits: Float[Array, " n"]
    fitness: Float[Array, "n n"]
    resident_status: Status
    status: Status
    _kind: Int[Array, " n"]

    @property
    def kind(self) -> Any:
        """For each resident: "equilibrium", "cycle", "extinct" or "unknown"."""
        return label(self._kind, KINDS)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.traits.ndim > 1:
            return eqx.tree_pformat(self)
        kinds, n = self.kind, len(self.traits)
        title = f"Pairwise invasibility, {n}×{n}, for traits from {number(self.traits[0])} to {number(self.traits[-1])}"
        return f"{title}\n{table(('residents', 'count'), zip(*np.unique(kinds, return_counts=True), strict=True))}"


def pip(model: Evolving, n: int = 201, *, bounds: Any = None, cycles: bool = True, throw: bool = True) -> Pip:
    """The invasion fitness of every mutant against every resident, for `n` (at most 4001) values of a scalar trait.

    The call fails only if no resident can be solved. It warns if some cannot, extinction apart.
    """
    check_model(model)
    n = whole_number(n, "n", 2, _MOST_TRAITS)
    result = with_cycles_if_needed(_solve, model, *scalar_range(model, bounds, "pip"), n, cycles=cycles)
    report(result.status, throw)
    if throw and is_concrete(result.resident_status):
        codes = np.asarray(result.resident_status.code)
        failed = codes[(codes != OK) & (codes != EXTINCT)]
        if failed.size:
            warnings.warn(f"{failed.size} of {n} residents are left blank. {Status(failed[0])}", stacklevel=2)
        if is_concrete(result.fitness) and np.isnan(np.asarray(result.fitness)[:, codes == OK]).any():
            warnings.warn(f"Some mutants are left blank. {Status(jnp.int32(NON_FINITE_FITNESS))}", stacklevel=2)
    return result


@core_jit
def _solve(model: Evolving, lower: Array, upper: Array, n: int, cycles: bool) -> tuple[Pip, Bool[Array, ""]]:
    traits = jnp.clip(jnp.linspace(lower, upper, n), frozen(lower), frozen(upper))
    traits = frozen(traits) + jnp.linspace(lower - frozen(lower), upper - frozen(upper), n)

    def column(index: Array) -> tuple[Array, Array, Array, Array]:
        own = traits[index][None]
        found = differentiable(model, own, find(model, own, cold_seed(model, own, cycles=cycles)))
        values = fitness(model, traits, own, found)
        # A resident exactly on the edge of viability has density 0, and its column is the limit of its neighbours'.
        on_the_edge = jnp.abs(values[index]) <= tolerance(1e-13) * jnp.max(
            jnp.where(jnp.isfinite(values), abs(values), 0)
        )
        code = jnp.where(on_the_edge, found.code, found.failure)
        code = first_failure((code != OK, code), (jnp.isnan(values[index]), NON_FINITE_FITNESS))
        return jnp.where(code == OK, values, jnp.nan), code, found.kind, found.needs_dynamics

    values, codes, kinds, incomplete = jax.vmap(column)(jnp.arange(n))
    bad = input_failure(model, lower, upper)
    code = first_failure((bad != OK, bad), (jnp.all(codes != OK), codes[n // 2]))
    result = Pip(traits, mask(values.T, code == OK), Status(codes), Status(code), kinds)
    return result, jnp.any(incomplete) & (bad == OK)
