"""The trait-evolution plot: which pairs of a scalar trait coexist, and the selection on them.

Pairs on a coarse grid are solved from the model's own guess, and every pair that coexists hands its state to its
neighbours. That is quicker than solving each afresh, and reaches the pairs whose coexistence is unprotected.
"""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._batching.selective import smoothly_where_needed, where_needed
from ..._core.compiling import compiled
from ..._core.labels import label
from ..._core.options import whole_number
from ..._core.status import OK, Status, first_failure, mask, report
from ..._core.text import number, table
from ..._core.tracing import frozen, is_concrete
from ..._core.warning import JaxdynWarning
from .._calling import check_model, input_failure, scalar_range, with_cycles_if_needed
from .._fitness.growth_rate import abundance, fitness, gradient
from .._model import EvolutionaryModel, Evolving
from .._resident.attractor import Attractor, cold_seed, differentiable, find
from .._scale import Box
from .._singular.morphs import living
from .._singular.selection import rate_unit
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
    model: Evolving, n: int = 201, *, bounds: Any = None, cycles: bool = True, throw: bool = True
) -> TraitEvolution:
    """Coexistence and selection for all pairs of a scalar trait on a grid.

    Where a pair has several stable states with both morphs, one of them is shown. It warns if some cannot be solved.

    Args:
        model: An `EvolutionaryModel` or a `FitnessModel`.
        n: The number of traits, at most 1001. They are the centres of equal parts of the range, on the trait's scale.
        bounds: `(lower, upper)`, to cover only part of the trait's range.
        cycles: Whether to follow residents that cycle. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises, and blanks warn.

    Returns:
        A `TraitEvolution`, for `jd.plot.trait_evolution`.

    Raises:
        ValueError: If the trait is a vector, or the range is infinite.
        SolverError: If no trait can be solved alone.
    """
    check_model(model)
    n = whole_number(n, "n", 2, _MOST_TRAITS)
    lower, upper = scalar_range(model, bounds, "trait_evolution")
    result = with_cycles_if_needed(_solve, model, lower, upper, n, cycles=cycles)
    report(result.status, throw)
    if throw and is_concrete(result._kind) and (blank := int(np.sum(np.triu(np.asarray(result._kind) == UNKNOWN, 1)))):
        warnings.warn(
            f"{blank} pairs are left blank; jd.resident on one of them says why.", JaxdynWarning, stacklevel=2
        )
    return result


@compiled("vectors")
def _solve(model: Evolving, lower: Array, upper: Array, n: int, cycles: bool) -> tuple[TraitEvolution, Bool[Array, ""]]:
    traits = Box.spanning(model, lower, upper, steps=n).grid((np.arange(n) + 0.5) / n)
    bad = input_failure(model, lower, upper)

    def column(own: Array) -> tuple[Array, Attractor]:
        on = differentiable(model, own, find(model, own, cold_seed(model, own, cycles=cycles)))
        return jnp.where(on.code == OK, fitness(model, traits, own, on), jnp.nan), on

    invasion, singles = jax.vmap(column, out_axes=(1, 0))(traits[:, None])
    # Each pair is solved once, with i < j. `place` numbers them, and is the padding elsewhere.
    i, j = np.triu_indices(n, 1)
    place = np.full((n + 1, n + 1), len(i), np.int32)
    place[i, j] = np.arange(len(i))
    pairs, values = jnp.stack([traits[i], traits[j]], axis=1), frozen((invasion[i, j], invasion[j, i]))
    units = jax.vmap(lambda own, on: rate_unit(model, own, on))(traits[:, None], singles)
    kind = kind_of_pair(values[0] / units[j], values[1] / units[i], jnp.zeros(len(i), bool))
    protected = kind == PROTECTED
    found = jax.vmap(lambda pair: cold_seed(model, pair, cycles=cycles))(pairs)
    together = protected
    if isinstance(model, EvolutionaryModel):
        near = np.stack([place[i + a, j + b] for a, b in ((0, -1), (0, 1), (-1, 0), (1, 0))], axis=1)
        coarse = (i % _COARSE == 1) & (j % _COARSE == 1)
        worth = (kind != NEUTRAL) & (kind != UNKNOWN) & (bad == OK)
        found, together = _spread(*frozen((model, pairs)), found, jnp.asarray(near), coarse & worth, protected, worth)

    def measure(needed: Array, pair: Array, on: Attractor) -> Array:
        return smoothly_where_needed(needed, _measure, model, pair, on, chunk=4 * _CHUNK)

    measured = jax.vmap(measure)(together, pairs, found)
    measured = jnp.where(together[:, None, None], measured, jnp.nan)
    unsolved = protected & (found.code != OK)
    kind = jnp.where(unsolved, UNKNOWN, jnp.where(together & ~protected, UNPROTECTED, kind))

    square = np.minimum(place, place.T)[:n, :n]
    measured = jnp.append(measured, jnp.full((1, 2, 2), jnp.nan), axis=0)[square]
    measured = jnp.where(np.tri(n, dtype=bool)[:, :, None, None], measured[..., ::-1], measured)
    code = first_failure((bad != OK, bad), (jnp.all(singles.failure != OK), singles.failure[n // 2]))
    shown = mask((invasion, measured[:, :, 0], measured[:, :, 1]), code == OK)
    kinds = jnp.where(code == OK, jnp.append(kind, NEUTRAL)[square], UNKNOWN)
    incomplete = jnp.any(singles.needs_dynamics) | jnp.any(protected & found.needs_dynamics)
    return TraitEvolution(traits, *shown, Status(code), kinds), incomplete & (bad == OK)


def _measure(model: Evolving, pair: Float[Array, "2"], found: Attractor) -> Float[Array, "2 2"]:
    on = differentiable(model, pair, found)
    return jnp.stack([abundance(model, pair, on), gradient(model, pair, pair, on)])


def _spread(
    model: EvolutionaryModel,
    pairs: Float[Array, "pair 2"],
    cold: Attractor,
    near: Int[Array, "pair 4"],
    coarse: Bool[Array, " pair"],
    protected: Bool[Array, " pair"],
    worth: Bool[Array, " pair"],
) -> tuple[Attractor, Bool[Array, " pair"]]:
    """The attractor of each pair, and whether it holds both morphs."""

    def solve(pair: Array, y: Array) -> tuple[Attractor, Array]:
        found = find(model, pair, dataclasses.replace(jax.tree.map(lambda leaf: leaf[0], cold), y=y))
        return found, (found.code == OK) & jnp.all(living(model, pair[:, None], found))

    def one_pass(carry: tuple[Attractor, Array, Array, Array, Array]) -> tuple[Attractor, Array, Array, Array, Array]:
        found, together, afresh, donor, count = carry
        needed = afresh | (donor < len(pairs))
        seeds = jnp.where(afresh[:, None], 0.0, found.y[jnp.minimum(donor, len(pairs) - 1)])
        new, gained = jax.vmap(lambda *each: where_needed(each[0], solve, *each[1:], chunk=_CHUNK))(
            needed, pairs, seeds
        )
        found = jax.tree.map(lambda a, b: jnp.where(needed.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, found)
        together |= gained
        # Protected pairs go first: a chunk waits for its slowest, and the others are slow to fail.
        turning, open_ = count == _COARSE + 1, worth & ~together & (protected | (count > _COARSE))
        offered = jnp.append(jnp.where(turning, together, gained), False)[near]
        donor = jnp.min(jnp.where(offered & open_[:, None], near, len(pairs)), axis=1)
        afresh = open_ & jnp.where(turning, coarse & ~protected, count == _COARSE)
        return found, together, afresh, donor, count + 1

    nobody = jnp.full(len(pairs), len(pairs), near.dtype)
    found, together, *_ = jax.lax.while_loop(
        lambda carry: jnp.any(carry[3] < len(pairs)) | (carry[4] <= _COARSE + 2),
        one_pass,
        (cold, jnp.zeros(len(pairs), bool), coarse & protected, nobody, jnp.int32(0)),
    )
    return found, together
