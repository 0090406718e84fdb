"""The trait-evolution plot: which pairs of a scalar trait coexist, and the selection on them.

Pairs on a coarse grid are solved from the model's own guess, and every pair that coexists hands its state to its
neighbours. That is quicker than solving each afresh, and reaches the pairs whose coexistence is unprotected.
"""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK
from ..._core.labels import label
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.selective import smoothly_where_needed, where_needed
from ..._jax.tracing import frozen, is_concrete
from ..._warning import JaxdynWarning
from .._calling import Cycles, ecology_of_one_guild, input_failure, scalar_range, with_cycles_if_needed
from .._ecology import Ecology
from .._fitness.growth_rate import fitness, gradient
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Attractor, cold_seed
from .._scale import Box
from .coexistence import KINDS, NEUTRAL, PROTECTED, UNKNOWN, UNPROTECTED, kind_of_pair

_MOST_TRAITS = 1001
_COARSE = 4  # every so many traits, a pair is solved afresh
_CHUNK = 64


class TraitEvolution(eqx.Module):
    """Entry [i, j] is the pair `traits[i]`, `traits[j]`, and the last axis is the morph.

    `fitness[i, j]` is that of the first when rare among the second. `densities` (totals, or their means on a cycle)
    and `gradient` are NaN where the pair does not coexist.
    """

    traits: Float[Array, " n"]
    fitness: Float[Array, "n n"]
    densities: Float[Array, "n n 2"]
    gradient: Float[Array, "n n 2"]
    status: Status
    _kind: Int[Array, "n n"]

    @property
    def kind(self) -> Any:
        """For each pair, one of the kinds of `jd.coexistence`; "unknown" where it could not be solved."""
        return label(self._kind, KINDS)

    @property
    def protected(self) -> Bool[Array, "n n"]:
        """Which pairs coexist, and invade each other."""
        return self._kind == PROTECTED

    @property
    def coexists(self) -> Bool[Array, "n n"]:
        """Which pairs coexist, protected or not."""
        return self.protected | (self._kind == UNPROTECTED)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.traits.ndim > 1:
            return eqx.tree_pformat(self)
        n = len(self.traits)
        counts = zip(*np.unique(self.kind[np.triu_indices(n, 1)], return_counts=True), strict=True)
        title = f"Trait evolution, {n}×{n}, for traits from {number(self.traits[0])} to {number(self.traits[-1])}"
        return f"{title}\n{table(('pairs', 'count'), counts)}"


def trait_evolution(
    model: Evolving | CoevolutionModel,
    n: int = 201,
    *,
    bounds: Any = None,
    guild: str | None = None,
    among: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> TraitEvolution:
    """Coexistence and selection for all pairs of a scalar trait on a grid.

    Where a pair has several stable states with both morphs, one of them is shown. It warns if some cannot be solved.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        n: The number of traits, at most 1001. They are the centres of equal parts of the range, on the trait's scale.
        bounds: `(lower, upper)`, to cover only part of the trait's range.
        guild: In a `CoevolutionModel`, the guild that the pairs belong to.
        among: The traits of the other guilds, as a dict or a result that holds them. Their densities are solved for.
        cycles: Whether to follow residents that cycle. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises, and blanks warn.

    Returns:
        A `TraitEvolution`, for `jd.plot.trait_evolution`.

    Raises:
        ValueError: If the trait is a vector, or the range is infinite.
        SolverError: If no trait can be solved alone.
    """
    n = whole_number(n, "n", 2, _MOST_TRAITS)
    ecology = ecology_of_one_guild(model, guild, among)
    lower, upper = scalar_range(ecology.guild, bounds, "trait_evolution")
    result = with_cycles_if_needed(_solve, ecology, lower, upper, n, cycles=cycles)
    report(result.status, throw)
    if throw and is_concrete(result._kind) and (blank := int(np.sum(np.triu(np.asarray(result._kind) == UNKNOWN, 1)))):
        warnings.warn(
            f"{blank} pairs are left blank; jd.resident on one of them says why.", JaxdynWarning, stacklevel=2
        )
    return result


@compiled("vectors")
def _solve(
    ecology: Ecology, lower: Array, upper: Array, n: int, cycles: Cycles
) -> tuple[TraitEvolution, Bool[Array, ""]]:
    """The plot, and whether a slower search for the residents could change it."""
    traits = Box.spanning(ecology.guild, lower, upper, steps=n).grid((np.arange(n) + 0.5) / n)
    bad = input_failure(ecology, lower, upper)

    def column(own: Array) -> tuple[Array, Attractor]:
        on = cold_seed(ecology, own, cycles=cycles).find(ecology, own).differentiable(ecology, own)
        return jnp.where(on.code == OK, fitness(ecology, traits, own, on), jnp.nan), on

    invasion, singles = jax.vmap(column, out_axes=(1, 0))(traits[:, None])
    # Each pair is solved once, with i < j. `index_of` numbers them, and is the padding elsewhere.
    i, j = np.triu_indices(n, 1)
    index_of = np.full((n + 1, n + 1), len(i), np.int32)
    index_of[i, j] = np.arange(len(i))
    pairs, values = jnp.stack([traits[i], traits[j]], axis=1), frozen((invasion[i, j], invasion[j, i]))
    units = jax.vmap(lambda own, on: ecology.typical_rate(own, on.y))(traits[:, None], singles)
    kind = kind_of_pair(values[0] / units[j], values[1] / units[i], jnp.zeros(len(i), bool))
    protected = kind == PROTECTED
    found = jax.vmap(lambda pair: cold_seed(ecology, pair, cycles=cycles))(pairs)
    together = protected
    if ecology.has_densities:
        near = np.stack([index_of[i + a, j + b] for a, b in ((0, -1), (0, 1), (-1, 0), (1, 0))], axis=1)
        coarse = (i % _COARSE == 1) & (j % _COARSE == 1)
        worth = (kind != NEUTRAL) & (kind != UNKNOWN) & (bad == OK)
        found, together = _spread(*frozen((ecology, pairs)), found, jnp.asarray(near), coarse & worth, protected, worth)

    def measure(needed: Array, pair: Array, on: Attractor) -> Array:
        return smoothly_where_needed(needed, _measure, ecology, pair, on, chunk=4 * _CHUNK)

    measured = jax.vmap(measure)(together, pairs, found)
    measured = jnp.where(together[:, None, None], measured, jnp.nan)
    unsolved = protected & (found.code != OK)
    kind = jnp.where(unsolved, UNKNOWN, jnp.where(together & ~protected, UNPROTECTED, kind))

    square = np.minimum(index_of, index_of.T)[:n, :n]
    measured = jnp.append(measured, jnp.full((1, 2, 2), jnp.nan), axis=0)[square]
    measured = jnp.where(np.tri(n, dtype=bool)[:, :, None, None], measured[..., ::-1], measured)
    code = first_failure((bad != OK, bad), (jnp.all(singles.failure != OK), singles.failure[n // 2]))
    shown = mask((invasion, measured[:, :, 0], measured[:, :, 1]), code == OK)
    kinds = jnp.where(code == OK, jnp.append(kind, NEUTRAL)[square], UNKNOWN)
    incomplete = jnp.any(singles.needs_retry) | jnp.any(protected & found.needs_retry)
    return TraitEvolution(traits, *shown, Status(code), kinds), incomplete & (bad == OK)


class _Spreading(NamedTuple):
    """Which pairs are known to coexist, and from where each is to be solved in the next pass."""

    found: Attractor
    together: Bool[Array, " pair"]
    afresh: Bool[Array, " pair"]  # from the model's own guess
    donor: Int[Array, " pair"]  # from the state of this neighbour; the number of pairs stands for none
    passes: Int[Array, ""]


def _measure(ecology: Ecology, pair: Float[Array, "2"], found: Attractor) -> Float[Array, "2 2"]:
    """The densities of a pair's two morphs, and the selection on them."""
    on = found.differentiable(ecology, pair)
    return jnp.stack([on.abundance(ecology, pair), gradient(ecology, pair, pair, on)])


def _spread(
    ecology: Ecology,
    pairs: Float[Array, "pair 2"],
    cold: Attractor,
    near: Int[Array, "pair 4"],
    coarse: Bool[Array, " pair"],
    protected: Bool[Array, " pair"],
    worth: Bool[Array, " pair"],
) -> tuple[Attractor, Bool[Array, " pair"]]:
    """Solve the pairs that are `worth` it, from their neighbours. Returns the attractors, and which hold both."""

    def solve(pair: Array, y: Array) -> tuple[Attractor, Array]:
        found = jax.tree.map(lambda leaf: leaf[0], cold).replace(y=y).find(ecology, pair)
        return found, (found.code == OK) & jnp.all(found.living(ecology, pair[:, None]))

    def one_pass(carry: _Spreading) -> _Spreading:
        found, together, afresh, donor, count = carry
        needed = afresh | (donor < len(pairs))
        seeds = jnp.where(afresh[:, None], 0.0, found.y[jnp.minimum(donor, len(pairs) - 1)])
        new, gained = jax.vmap(lambda *each: where_needed(each[0], solve, *each[1:], chunk=_CHUNK))(
            needed, pairs, seeds
        )
        found = jax.tree.map(lambda a, b: jnp.where(needed.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, found)
        together |= gained
        # Protected pairs go first: a chunk waits for its slowest, and the others are slow to fail.
        turning = count == _COARSE + 1
        waiting = worth & ~together & (protected | (count > _COARSE))
        offered = jnp.append(jnp.where(turning, together, gained), False)[near]
        donor = jnp.min(jnp.where(offered & waiting[:, None], near, len(pairs)), axis=1)
        afresh = waiting & jnp.where(turning, coarse & ~protected, count == _COARSE)
        return _Spreading(found, together, afresh, donor, count + 1)

    nobody = jnp.full(len(pairs), len(pairs), near.dtype)
    found, together, *_ = jax.lax.while_loop(
        lambda state: jnp.any(state.donor < len(pairs)) | (state.passes <= _COARSE + 2),
        one_pass,
        _Spreading(cold, jnp.zeros(len(pairs), bool), coarse & protected, nobody, jnp.int32(0)),
    )
    return found, together
