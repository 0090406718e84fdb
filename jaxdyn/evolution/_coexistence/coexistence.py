"""Whether two morphs coexist, and all the equilibria at which they do."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import NON_FINITE_FITNESS, OK, TOO_MANY_DIMORPHISMS
from ..._core.labels import label
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import brief, number, table
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen, is_concrete, tolerance
from ..._solve.newton import newton
from ..._solve.spectra import ordered_eigenvalues
from ..._solve.stability import instability
from ...dynamics._model import System
from .._calling import Cycles, ecology_of_one_guild, input_failure, naming, traits_of, with_cycles_if_needed
from .._community import Community, described
from .._ecology import Ecology
from .._fitness.growth_rate import fitness, gradient
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Attractor, cold_seed
from .._resident.equilibrium import EquilibriumProblem
from .._resident.resident import Resident

KINDS = ("protected", "unprotected", "exclusion", "priority", "neutral", "unknown")
PROTECTED, UNPROTECTED, EXCLUSION, PRIORITY, NEUTRAL, UNKNOWN = range(len(KINDS))

_SLOTS, _MIXTURES = 8, 48


class Dimorphism(Resident):
    """An equilibrium of two morphs. `frequency` is the first one's share, and `gradient` the selection on each."""

    frequency: Float[Array, ""]
    gradient: Float[Array, "2 *trait"]
    _stable: Bool[Array, ""]
    _jacobian: Float[Array, "n n"]
    _discrete: bool = eqx.field(static=True)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether no perturbation grows."""
        return self._stable

    @property
    def eigenvalues(self) -> Array:
        """Those of the ecological dynamics, the least stable first."""
        return ordered_eigenvalues(self._jacobian, by_modulus=self._discrete)

    def __repr__(self) -> str:
        return _table([self]) if is_concrete(self) and not self.stable.ndim else eqx.tree_pformat(self)


class Coexistence(eqx.Module):
    """`fitness[i]` is that of morph i when it is rare among the other, and `count` the number of `equilibria`."""

    traits: Float[Array, "2 *trait"]
    fitness: Float[Array, "2"]
    count: Int[Array, ""]
    status: Status
    _kind: Int[Array, ""]
    _equilibria: Dimorphism | None

    @property
    def kind(self) -> Any:
        """How the two fare; "unknown" if the solve failed.

        "protected": each invades the other. "unprotected": not so, yet they have a stable equilibrium. "exclusion":
        only one invades. "priority": neither does. "neutral": their fitnesses are lost in rounding.
        """
        return label(self._kind, KINDS)

    @property
    def mutually_invasible(self) -> Bool[Array, ""]:
        """Whether each morph invades the other."""
        return self._kind == PROTECTED

    @property
    def equilibria(self) -> Any:
        """A list of the equilibria with both morphs, stable or not, by rising frequency of the first.

        Under `jit` and `vmap` it is one `Dimorphism` whose arrays are padded to 8 rows with NaN.
        """
        if not is_concrete(self.count) or self.count.ndim:
            return self._equilibria
        return [jax.tree.map(lambda leaf, i=i: leaf[i], self._equilibria) for i in range(int(self.count))]

    def __repr__(self) -> str:
        if not is_concrete(self) or self.count.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No result. {self.status}"
        title = f"Morphs {brief(self.traits)}: {self.kind}, with fitness {number(self.fitness)} when rare"
        return f"{title}\n{_table(self.equilibria)}" if self.count else title


def _shown(densities: Any) -> Any:
    """Densities as a cell of a table."""
    return described(densities) if isinstance(densities, dict) else densities


def _table(rows: list[Dimorphism]) -> str:
    """The equilibria as text, a row each."""
    cells = [(row.frequency, row.stable, _shown(row.community.densities), row.gradient) for row in rows]
    return table(("frequency", "stable", "densities", "gradient"), cells)


def coexistence(
    model: Evolving | CoevolutionModel,
    traits: Any,
    *,
    guild: str | None = None,
    among: Any = None,
    cycles: Cycles = True,
    throw: bool = True,
) -> Coexistence:
    """Whether two morphs invade each other, and the equilibria that hold both.

    Newton's method starts from mixtures of the two morphs' own equilibria, at 48 frequencies. Coexistence that is
    unprotected and only on a cycle is not looked for. A `FitnessModel` and a forced model have no equilibria.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        traits: The two morphs, a row each.
        guild: In a `CoevolutionModel`, the guild that the two morphs belong to.
        among: The traits of the other guilds, as a dict or a result that holds them. Their densities are solved for.
        cycles: Whether to follow a single morph that cycles. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the result is NaN with a status.

    Returns:
        A `Coexistence`, with the pair's `kind`, each one's `fitness` when rare, and their `equilibria`.

    Raises:
        ValueError: Unless there are two morphs, within the bounds.
        SolverError: If a morph alone cannot be solved, or the two have more than 8 equilibria.
    """
    ecology = ecology_of_one_guild(model, guild, among)
    pair = traits_of(ecology, traits)
    if len(pair) != 2:
        raise ValueError(f"jd.coexistence takes two morphs, not {len(pair)}; for more, use jd.resident.")
    result = with_cycles_if_needed(_solve, ecology, pair, cycles=cycles)
    report(result.status, throw, naming(ecology, pair))
    return result


def kind_of_pair(first: Array, second: Array, stable: Array) -> Int[Array, "..."]:
    """An index into `KINDS`, from each morph's fitness among the other, in typical rates, and whether they settle."""
    noise = tolerance(1e-12)
    cases = [
        (jnp.isnan(first + second), UNKNOWN),
        ((jnp.abs(first) <= noise) & (jnp.abs(second) <= noise), NEUTRAL),
        ((first > noise) & (second > noise), PROTECTED),
        (stable, UNPROTECTED),
        ((first < -noise) & (second < -noise), PRIORITY),
    ]
    return first_failure(*cases, (True, EXCLUSION))


@compiled()
def _solve(ecology: Ecology, pair: Array, cycles: Cycles) -> tuple[Coexistence, Bool[Array, ""]]:
    """How the pair fares, and whether a slower search for each morph alone could change that."""

    def among_one(own: Array, other: Array) -> tuple[Array, Attractor]:
        on = cold_seed(ecology, own, cycles=cycles).find(ecology, own).differentiable(ecology, own)
        return fitness(ecology, other, own, on)[0], on

    values, singles = jax.vmap(among_one)(pair[:, None], pair[::-1, None])
    values, bad = values[::-1], input_failure(ecology, pair)
    units = jax.vmap(lambda own, on: ecology.typical_rate(own, on.y))(pair[:, None], singles)[::-1]
    equilibria, real = None, jnp.zeros(_SLOTS + 1, bool)
    if ecology.has_densities and ecology.period is None:
        system = frozen(ecology.system(pair))
        problem = EquilibriumProblem.of(system, system.start, hold=singles.holds_totals, smooth=False)
        alone = jax.vmap(ecology.community)(pair[:, None], singles.y)
        roots, real = _roots(problem, frozen(alone))
        real &= kind_of_pair(*(values / units), stable=jnp.array(False)) != NEUTRAL
        equilibria = jax.vmap(lambda root: _describe(ecology, pair, root))(roots[:-1])
    code = first_failure(
        (bad != OK, bad),
        (jnp.any(singles.code != OK), jnp.max(singles.code)),
        (jnp.isnan(values.sum()), NON_FINITE_FITNESS),
        (real[-1], TOO_MANY_DIMORPHISMS),
    )
    ok, stable = code == OK, jnp.array(False)
    if equilibria is not None:
        equilibria = jax.vmap(mask)(equilibria, real[:-1] & ok)
        equilibria = dataclasses.replace(equilibria, _stable=equilibria.stable & real[:-1] & ok)
        stable = jnp.any(equilibria.stable)
    values = mask(values, ok)
    kind = kind_of_pair(*(values / units), stable=stable)
    result = Coexistence(pair, values, jnp.sum(real) * ok, Status(code), kind, equilibria)
    return result, jnp.any(singles.needs_retry) & (bad == OK)


def _roots(problem: EquilibriumProblem, alone: Community) -> tuple[Float[Array, "slot n"], Bool[Array, " slot"]]:
    """The distinct equilibria with both morphs, in order of frequency, padded with the first; and which are real.

    `alone` holds the community of each morph by itself, stacked.
    """
    system, like = problem.system, problem.system.like
    guess = system.start
    own = alone.densities.reshape(2, -1)
    own = jnp.where(jnp.any(own > 0, axis=1, keepdims=True), own, like.densities[0].ravel())
    others_alone = jnp.zeros((2, 0)) if alone.others is None else alone.others

    def state(first: Array, second: Array, others: Array) -> Float[Array, " n"]:
        densities = jnp.stack([first, second]).reshape(like.densities.shape)
        return system.flat(Community(like.traits, densities, None if like.others is None else others))

    swap = state(own[0], -own[1], others_alone[0] - others_alone[1])  # which keeps conserved totals

    def from_mixture(fraction: Array, lifted: Array) -> tuple[Array, Array]:
        morphs = fraction * own[0], (1 - fraction) * own[1]
        others = fraction * others_alone[0] + (1 - fraction) * others_alone[1]
        held = dataclasses.replace(problem, anchor=state(*morphs, others))
        if like.others is not None:
            others = jnp.where(lifted & (others == 0), like.others, others)
        mixture = state(*morphs, others)

        def phase(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            args = held, swap, _frequency(system, mixture), count == 0
            root, code = newton(_pinned, jnp.append(carry[0], 0.0), args, max_steps=40)
            return jnp.where(code == OK, root[:-1], carry[0]), code

        root, code = jax.lax.fori_loop(0, 2, phase, (mixture, jnp.int32(OK)))
        root = jnp.where(jnp.abs(root) < tolerance(1e-14) * jnp.max(guess), 0.0, root)
        frequency = _frequency(system, root)
        both = jnp.minimum(frequency, 1 - frequency) > tolerance(1e-10)
        return root, jnp.where((code == OK) & jnp.all(root >= 0) & both, frequency, jnp.inf)

    # Where neither morph alone supports one of the others, the two together might.
    lifts = np.arange(2 if others_alone.size else 1) > 0
    fractions = np.sin(np.pi / 2 * (np.arange(_MIXTURES) + 0.5) / _MIXTURES) ** 2
    roots, frequencies = jax.vmap(from_mixture)(jnp.tile(fractions, len(lifts)), jnp.repeat(lifts, _MIXTURES))
    valid = jnp.isfinite(frequencies)
    size = jnp.max(jnp.where(valid[:, None], roots, 0.0), axis=0)
    same = jnp.all(jnp.abs(roots[:, None] - roots) <= tolerance(1e-5) * size, axis=-1) & valid
    frequencies = jnp.where(jnp.any(jnp.tril(same, -1), axis=1), jnp.inf, frequencies)
    order = jnp.argsort(frequencies)[: _SLOTS + 1]
    real = jnp.isfinite(frequencies[order])
    return jnp.where(real[:, None], roots[order], jnp.where(real[0], roots[order[0]], guess)), real


def _frequency(system: System, y: Float[Array, " n"]) -> Float[Array, ""]:
    """The first morph's fraction of the total density."""
    densities = system.state(y).densities
    return jnp.sum(densities[0]) / jnp.sum(densities)


def _pinned(z: Float[Array, " n+1"], args: tuple[EquilibriumProblem, Array, Array, Array]) -> Float[Array, " n+1"]:
    """Zero at an equilibrium or, if `pinned`, where swapping one morph for the other at the rate z[-1] holds `target`.

    That state has relaxed in every way but the frequency, so Newton's method goes from it to a nearby equilibrium.
    """
    problem, swap, target, pinned = args
    last = jnp.where(pinned, _frequency(problem.system, z[:-1]) - target, z[-1])
    return jnp.append(problem.drift(z[:-1]) + z[-1] * swap, last)


def _describe(ecology: Ecology, pair: Array, root: Float[Array, " n"]) -> Dimorphism:
    """The result for an equilibrium of the pair, with implicit derivatives."""
    system = ecology.system(pair)
    on = cold_seed(ecology, pair, cycles=False).replace(y=root).differentiable(ecology, pair)
    jacobian, numbers = jax.jacfwd(lambda y: system(0.0, y))(on.y), on.abundance(ecology, pair)
    stable = instability(jacobian, system.model.discrete) < tolerance(1e-13)  # a conserved total is neutral
    resident = (
        ecology.to_model(system.state(on.y)),
        Status(jnp.int32(OK)),
        on,
        on.signature(ecology, pair),
        ecology.state_names(pair),
    )
    frequency, values = numbers[0] / jnp.sum(numbers), gradient(ecology, pair, pair, on)
    return Dimorphism(*resident, frequency, values, stable, jacobian, system.model.discrete)
