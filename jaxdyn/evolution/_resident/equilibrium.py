"""The residents' equilibrium: its equations, with conserved totals held, and the check that a state is one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.compiling import compiled
from ..._jax.tracing import eval_context, frozen, largest, tolerance
from ..._solve.implicit import implicit_root
from ..._solve.linear import completed, generic_direction
from ..._solve.positive import Candidate, Settled, floor, linearised, relative_rates, settle
from ..._solve.stability import decays
from ...dynamics._totals import Totals, conserved_totals, rounding_level, sampled_changes, sizes
from .._community import Community
from .._ecology import DynamicEcology, ResidentSystem
from .._guild import guilds_of

MANY_CLASSES = 32  # beyond this, no derivative of a matrix over the classes is taken in all the classes at once
_MOST_STATES_SCREENED = 200


class EquilibriumProblem(eqx.Module):
    """A system whose conserved totals are to be those of `anchor`. `totals` is None if they are not looked for."""

    system: ResidentSystem
    anchor: Float[Array, " n"]
    totals: Totals | None

    @classmethod
    def of(
        cls, system: ResidentSystem, anchor: Float[Array, " n"], *, hold: bool, smooth: bool
    ) -> "EquilibriumProblem":
        """An `anchor` of all zeros stands for the default. Totals are looked for if `hold`."""
        totals = conserved_totals(system.with_all_morphs(), smooth=smooth) if hold else None
        default = system.start if totals is None else jnp.where(totals.count > 0, system.default_anchor(), system.start)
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
        return self.totals is None or self.totals.kept(self.system.with_all_morphs(), y, self.anchor)

    def with_traces(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """`y` with a trace of each absent entry, so that it can invade."""
        return jnp.where(y > 0, y, tolerance(1e-9) * self.typical)

    @property
    def has_many_classes(self) -> bool:
        """Whether the Jacobian is to be built from the growth matrices, which takes reverse-mode derivatives."""
        if self.system.classes <= MANY_CLASSES or None not in guilds_of(self.system.ecology.model):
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
        blocks = self.system.mutant_matrices(self.system.like.traits, 0.0, y)
        others = len(y) - self.system.like.densities.size
        known = jax.scipy.linalg.block_diag(*blocks, jnp.zeros((others, others)))
        return value, completed(lambda change: along(y * change), known * y)

    def solve(self, y: Float[Array, " n"], **damping: Any) -> Settled:
        """Search for an equilibrium from `y`, and certify what is found."""
        found = settle(self.linearised, y, self.typical, discrete=self.system.model.discrete, **damping)
        return certified(self, found)

    def differentiable(self, y: Float[Array, " n"], held: Bool[Array, " n"]) -> Float[Array, " n"]:
        """The equilibrium `y` with its implicit derivatives. Those of the entries in `held` are 0."""
        jacobian = None
        if self.has_many_classes:
            at, identity = jnp.where(held, tolerance(1e-30) * self.typical, y), jnp.eye(len(y))
            jacobian = frozen(self).linearised(at)[1] / at - self.system.model.discrete * identity
            jacobian = jnp.where(held | held[:, None], identity, jacobian)
        return implicit_root(_residual, y, (self, held), jacobian=jacobian)


def _residual(y: Float[Array, " n"], args: tuple[EquilibriumProblem, Bool[Array, " n"]]) -> Float[Array, " n"]:
    """The residual for implicit differentiation. Entries in `held` get a derivative of 0."""
    problem, held = args
    free = jnp.where(held, frozen(y), y)
    return jnp.where(held, y, problem(free) - problem.system.model.discrete * free)


def certified(problem: EquilibriumProblem, found: Candidate) -> Settled:
    """The verdict on what a search found. It knows only the model and the state, and no units.

    It is an equilibrium if each entry that is present has a relative rate of 0, which makes the fitness of its type 0,
    if none of those feeds an absent one, and if the totals are right. It is stable if all perturbations that keep the
    totals decay, those that bring in an absent type among them.
    """
    absent, discrete = found.absent, problem.system.model.discrete
    least = floor(problem.typical)
    # A model may divide by a 0, so absent entries are only made minute.
    minute = jnp.clip(least, tolerance(1e-20) * found.y, found.y)
    y = jnp.where(absent, jnp.clip(_negligible_size(problem, found), minute, found.y), found.y)
    rate, slopes = relative_rates(problem.linearised, y, discrete)
    sensitivity, identity = jnp.sum(jnp.abs(slopes), axis=1), jnp.eye(len(y))
    scale = largest(jnp.abs(rate) + jnp.abs(jnp.diagonal(slopes)))

    at_rest = jnp.abs(rate) <= tolerance(1e-8) * sensitivity + tolerance(1e-13) * scale + 2 * found.noise
    # What an absent entry gets from the others that are absent is in proportion to them; anything else is an inflow.
    fed = (y > least) & (rate > 0) & (jnp.sum(slopes * absent, axis=1) < -0.5 * (1.0 if discrete else rate))
    right = jnp.all(jnp.where(absent, ~fed, at_rest)) & jnp.all(y > 0) & problem.has_its_totals(y)

    rate = jnp.where(absent, rate, 0.0)
    jacobian = jnp.exp(rate)[:, None] * (slopes + identity) if discrete else slopes + identity * rate
    # An entry exactly at its threshold has a zero eigenvalue, though it declines.
    rare = y < tolerance(1e-8) * problem.typical
    jacobian = jacobian - identity * rare * tolerance(1e-11) * (1.0 if discrete else scale)
    converged = found.converged & right
    stable, neutral = decays(jacobian, discrete, needed=converged)
    return Settled(jnp.where(absent, 0.0, y), converged, jnp.isfinite(jnp.sum(rate) + scale), stable, neutral)


def _negligible_size(problem: EquilibriumProblem, found: Candidate) -> Float[Array, " n"]:
    """The density below which a class is negligible beside the rest of its morph.

    A class that declines at that density counts as absent, even if other classes feed it.
    """
    present = problem.system.state(jnp.where(found.absent, 0.0, found.y))
    if present.densities.ndim == 1:
        return jnp.zeros_like(found.y)
    totals = jnp.broadcast_to(jnp.sum(present.densities, axis=1, keepdims=True), present.densities.shape)
    beside = Community(present.traits, totals, None if present.others is None else 0 * present.others)
    return tolerance(1e-7) * problem.system.flat(beside)


def may_conserve(ecology: DynamicEcology) -> bool:
    """Whether one morph conserves a total at the default parameters. It is known while tracing.

    It decides only whether the quick search is compiled with the code for totals. A total that it misses makes that
    search fail, and is held by the one that may follow cycles.
    """
    fields = {field.name: field for field in dataclasses.fields(ecology.model)}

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
            model = jax.tree_util.tree_map_with_path(default, ecology.model)
            changes = np.asarray(_sampled_changes(ecology.with_one_morph_each().replace(model=model)))
    except Exception:  # the model may refuse these values, or close over traced ones; a real fault shows in the search
        return False
    return bool(np.linalg.svd(changes, compute_uv=False)[-1] < rounding_level())


@compiled("none")
def _sampled_changes(ecology: DynamicEcology) -> Float[Array, "n sample"]:
    """The rates of change at generic states. A total is conserved if these columns do not span the whole space."""
    system = ecology.generic_system()
    if len(system.start) > _MOST_STATES_SCREENED:
        return jnp.ones((1, 1))
    return sampled_changes(system, sizes(system)).changes
