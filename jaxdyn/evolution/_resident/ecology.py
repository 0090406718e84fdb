"""The residents' dynamics as their equilibrium is solved for: with totals held, and many classes taken cheaply."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.compiling import compiled
from ..._core.tracing import frozen
from ..._solve.linear import completed, generic_direction
from ..._solve.positive import linearised
from ...dynamics._model import System
from ...dynamics._totals import Totals, conserved_totals, rounding_level, sampled_changes, sizes
from .._community import Community, gathered
from .._guild import by_guild, guilds_of, trait_range
from .._model import EvolutionaryModel, initial_community
from .._view import View, as_shown, changed, layout_of, matrices_among, of_mutants, own, unthinned

MANY_CLASSES = 32  # beyond this, no derivative of a matrix over the classes is taken in all the classes at once
_MOST_STATES_SCREENED = 200


def system_of(model: EvolutionaryModel, traits: Float[Array, "morph *trait"]) -> System:
    """The ecological dynamics of these morphs."""
    return System(model, model.initial(traits) if isinstance(model, View) else initial_community(model, traits))


def default_anchor(system: System) -> Float[Array, " n"]:
    """The state whose conserved totals hold unless a start is given: an even mixture of `initial` for each morph alone.

    `initial` for all the morphs at once is a rough guess, which often adds to a closed system with each that is listed.
    """
    model, whole = own(system.model), as_shown(system.model, system.like)
    traits, densities = by_guild(model, whole.traits, "the traits"), by_guild(model, whole.densities, "the densities")
    most = max(len(rows) for rows in traits.values())
    if most <= 1:
        return system.start

    def alone(turn: Int[Array, ""]) -> Float[Array, " n"]:
        """The start with one morph of each guild that has any, as a state of all the morphs."""
        chosen = {name: jnp.full(min(len(rows), 1), turn % max(len(rows), 1)) for name, rows in traits.items()}
        start = initial_community(model, gathered({name: jnp.asarray(traits[name])[chosen[name]] for name in traits}))
        single = by_guild(model, start.densities, "the densities")
        placed = {name: jnp.zeros_like(densities[name]).at[chosen[name]].set(single[name]) for name in traits}
        return model._pack(Community(whole.traits, gathered(placed), start.others)).reshape(system.start.shape)

    try:
        return jnp.mean(jax.vmap(alone)(jnp.arange(most)), axis=0)
    except (ValueError, TypeError, IndexError):  # the layout of `initial` depends on the number of morphs
        return system.start


def classes_of(system: System) -> int:
    """How many classes each mutant has."""
    return int(np.prod(of_mutants(system.model, system.like).densities.shape[1:]))


def mutant_matrices(
    system: System,
    mutants: Float[Array, "mutant *trait"],
    t: ArrayLike,
    y: Float[Array, " n"],
    pulse: str | None = None,
) -> Float[Array, "mutant k k"]:
    """`growth` of each mutant when the residents' state is `y`, or what a `pulse` multiplies it by."""
    return matrices_among(system.model, mutants, t, system.state(y), pulse)


class Ecology(eqx.Module):
    """A system whose conserved totals are to be those of `anchor`. `totals` is None if they are not looked for."""

    system: System
    anchor: Float[Array, " n"]
    totals: Totals | None

    @classmethod
    def of(cls, system: System, anchor: Float[Array, " n"], *, hold: bool, smooth: bool) -> "Ecology":
        """An `anchor` of all zeros stands for the `default_anchor`."""
        totals = conserved_totals(System(unthinned(system.model), system.like), smooth=smooth) if hold else None
        default = system.start if totals is None else jnp.where(totals.count > 0, default_anchor(system), system.start)
        return cls(system, jnp.where(jnp.any(anchor != 0), anchor, default), totals)

    @property
    def typical(self) -> Float[Array, " n"]:
        """Rough sizes of the entries, all positive."""
        return sizes(self.system) * jnp.where(self.system.start > 0, 1.0, 0.01)

    def __call__(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate of change or the next state, with a pull on the totals that leaves absent entries absent."""
        value = self.system(0.0, y)
        return value if self.totals is None else self.totals.held(value, y, self.anchor, self.system.model.discrete)

    def drift(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What vanishes at an equilibrium that has its totals, stable or not."""
        return self.system.drift(y) + (0.0 if self.totals is None else self.totals.restoring @ (self.anchor - y))

    def has_its_totals(self, y: Float[Array, " n"]) -> Bool[Array, ""] | bool:
        """Whether the totals are those of `anchor`."""
        return self.totals is None or self.totals.kept(
            System(unthinned(self.system.model), self.system.like), y, self.anchor
        )

    @property
    def has_many_classes(self) -> bool:
        """Whether the Jacobian is to be built from the growth matrices, which takes reverse-mode derivatives."""
        if classes_of(self.system) <= MANY_CLASSES or layout_of(self.system.model) is not None:
            return False
        try:
            jax.eval_shape(lambda y: jax.vjp(frozen(self.system).drift, y)[1](y), self.typical)
        except (ValueError, NotImplementedError):
            return False
        return True

    def linearised(self, y: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The value at a positive `y`, and its derivatives in the logarithms of the entries."""
        if not self.has_many_classes:
            return linearised(self)(y)
        # Densities act on growth through a few sums, so the Jacobian is the growth matrices and a few more columns.
        value, along = jax.linearize(self, y)
        blocks = mutant_matrices(self.system, self.system.like.traits, 0.0, y)
        known = jax.scipy.linalg.block_diag(*blocks, jnp.zeros((len(y) - self.system.like.densities.size,) * 2))
        return value, completed(lambda change: along(y * change), known * y)


def may_conserve(model: EvolutionaryModel) -> bool:
    """Whether one morph conserves a total at the default parameters. It is known while tracing.

    It decides only whether the quick search is compiled with the code for totals. A total that it misses makes that
    search fail, and is held by the one that may follow cycles.
    """
    layout, model = layout_of(model), own(model)
    fields = {field.name: field for field in dataclasses.fields(model)}

    def default(path: tuple[Any, ...], leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        field = fields[path[0].name]
        value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if len(path) > 1 or value is None or value is dataclasses.MISSING or np.shape(value) not in ((), leaf.shape):
            value = 0.6 + 0.3 * np.asarray(generic_direction(leaf.size)).reshape(leaf.shape)
        return np.broadcast_to(value, leaf.shape).astype(leaf.dtype)

    try:
        with eval_context():
            plain = jax.tree_util.tree_map_with_path(default, model)
            plain = plain if layout is None else changed(plain, layout=layout.one_each())
            changes = np.asarray(_changes(plain))
    except Exception:  # the model may refuse these values, or close over traced ones; a real fault shows in the search
        return False
    return bool(np.linalg.svd(changes, compute_uv=False)[-1] < rounding_level())


@compiled("none")
def _changes(model: EvolutionaryModel) -> Float[Array, "n sample"]:
    rows, layout = {}, layout_of(model)
    for name, guild in guilds_of(own(model)).items():
        lower, upper = trait_range(guild)
        rows[name] = jnp.where(jnp.isfinite(upper - lower), 0.57 * lower + 0.43 * upper, jnp.clip(0.43, lower, upper))[
            None
        ]
    system = system_of(model, rows[None] if layout is None else layout.joined(rows))
    if len(system.start) > _MOST_STATES_SCREENED:
        return jnp.ones((1, 1))
    return sampled_changes(system, sizes(system)).changes
