"""A singular point and the evidence for its kind."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics._labels import label
from ..numerics._status import Status, define, mask
from ..numerics._text import number, table
from ..numerics._tracing import frozen, is_concrete, tolerance
from ._attractor import Attractor, differentiable
from ._growth_rate import fitness, gradient
from ._model import Community, Evolving

NON_FINITE_CURVATURE = define(
    35,
    "non_finite_curvature",
    "The curvature of fitness at a singular point is not finite; growth has no second derivative in the trait there.",
)
NON_FINITE_SLOPE = define(
    36,
    "non_finite_slope",
    "The slope of the selection gradient at a singular point is not finite; the resident does not vary smoothly there.",
)

KINDS = ("css", "branching", "repeller", "garden_of_eden", "boundary", "degenerate", "none")
CSS, BRANCHING, REPELLER, GARDEN_OF_EDEN, BOUNDARY, DEGENERATE, NONE = range(len(KINDS))
COLUMNS = ("trait", "kind", "curvature", "slope", "invadable")


class Stability(NamedTuple):
    """The tests behind a point's kind. See the properties of `SingularPoint`."""

    held: Bool[Array, "..."]
    evolutionary: Bool[Array, ""]
    convergence: Bool[Array, ""]
    strong: Bool[Array, ""]
    direction: Float[Array, "..."]
    jacobian: Float[Array, "n n"]
    covariance: Float[Array, "axis *axis"]


class SingularPoint(eqx.Module):
    """A trait at which selection vanishes, or which selection holds at a bound.

    `curvature` is ∂²s/∂mutant², and `slope` the total derivative of the selection gradient, with the densities
    re-equilibrated. `invader` is the fittest mutant away from the point, and `invader_fitness` its fitness.

    For a vector trait `curvature` is the Hessian and `slope` the Jacobian. For a coalition `curvature` has an entry
    per morph, and `slope` has the shape of `trait` twice over. Traits that are `held` take no part in the tests.
    """

    trait: Float[Array, "..."]
    gradient: Float[Array, "..."]
    curvature: Float[Array, "..."]
    slope: Float[Array, "..."]
    invadable: Bool[Array, ""]
    invader: Float[Array, "*trait"]
    invader_fitness: Float[Array, ""]
    status: Status
    _kind: Int[Array, ""]
    _attractor: Attractor
    _community: Community | None = None
    _tests: Stability | None = None  # for one scalar trait they follow from the signs

    @property
    def kind(self) -> Any:
        """One of "css", "branching", "repeller", "garden_of_eden", "boundary" and "degenerate"; "none" if NaN."""
        return label(self._kind, KINDS)

    @property
    def cycling(self) -> Bool[Array, ""]:
        """Whether the resident is on a cycle."""
        return self._attractor.cycling

    @property
    def community(self) -> Community:
        """The residents at the point; on a cycle, at its start."""
        if self._community is None:
            raise AttributeError("This point holds no community; use jd.resident(model, point).")
        return self._community

    @property
    def held(self) -> Bool[Array, "..."]:
        """Which entries of `trait` selection presses against a bound."""
        return self._kind == BOUNDARY if self._tests is None else self._tests.held

    @property
    def evolutionarily_stable(self) -> Bool[Array, ""]:
        """Whether no nearby mutant invades: each morph's Hessian is negative definite."""
        return self._is(CSS, GARDEN_OF_EDEN, BOUNDARY) if self._tests is None else self._tests.evolutionary

    @property
    def convergence_stable(self) -> Bool[Array, ""]:
        """Whether the point attracts under the canonical equation, with the covariance that was given."""
        return self._is(CSS, BRANCHING, BOUNDARY) if self._tests is None else self._tests.convergence

    @property
    def strongly_convergence_stable(self) -> Bool[Array, ""]:
        """Whether it attracts whatever the covariance: the Jacobian's symmetric part is negative definite.

        Beyond one morph, or two with a scalar trait, the test is sufficient but not necessary.
        """
        return self.convergence_stable if self._tests is None else self._tests.strong

    @property
    def branching_direction(self) -> Float[Array, "..."]:
        """For each morph, the unit vector along which it would split, or 0 if selection on it is not disruptive."""
        return 1.0 * self._is(BRANCHING, REPELLER) if self._tests is None else self._tests.direction

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        """Those of the canonical equation's Jacobian, the least stable first. A held trait gives a 0."""
        if self._tests is None:
            raise AttributeError("This point holds no eigenvalues; use jd.singular_point(model, point).")
        finite = jnp.all(jnp.isfinite(self._tests.jacobian), axis=(-2, -1))[..., None]
        values = jnp.linalg.eigvals(jnp.where(finite[..., None], self._tests.jacobian, 0.0))
        return mask(jnp.take_along_axis(values, jnp.argsort(-values.real, axis=-1), axis=-1), finite)

    def _curve(self, model: Evolving, dial: Any) -> tuple[Any, Float[Array, " n"]]:
        """How `jd.continuation` follows the point."""
        from ._point_curve import point_curve  # which builds on this module

        cycling = frozen(self.cycling)
        if (is_concrete(cycling) and cycling) or getattr(model, "period", None) is not None:
            raise ValueError("The residents of this singular point cycle, so it cannot be continued; use jd.sweep.")
        covariance = 1.0 if self._tests is None else self._tests.covariance
        return point_curve(model, dial, self.trait, mask(self._attractor.y, ~cycling), covariance)

    def _is(self, *kinds: int) -> Bool[Array, ""]:
        return jnp.isin(self._kind, jnp.array(kinds))

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self._kind):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No singular point. {self.status}"
        if np.ndim(self.trait) == 0:
            return table(COLUMNS, [[getattr(self, column) for column in COLUMNS]])
        point = jax.device_get(self)
        traits = point.community.traits
        columns = {
            "trait": traits,
            "density": point.community.densities,
            "held": point.held.reshape(traits.shape),
            "curvature": point.curvature.reshape(traits.shape + traits.shape[1:]),
            "branching direction": point.branching_direction.reshape(traits.shape),
        }
        shown = {name: values for name, values in columns.items() if name in COLUMNS or np.any(values)}
        invader = f", by {number(point.invader)} with fitness {number(point.invader_fitness)}"
        lines = [
            f"Singular {'point' if len(traits) == 1 else 'coalition'}: {self.kind}"
            + " (on a cycle)" * bool(self.cycling),
            table(tuple(shown), zip(*shown.values(), strict=True)),
            f"slope: {number(point.slope)}",
            f"evolutionarily stable: {number(point.evolutionarily_stable)}",
            f"convergence stable: {number(point.convergence_stable)}"
            f" (strongly: {number(point.strongly_convergence_stable)})",
            f"invadable: {number(point.invadable)}" + invader * bool(point.invadable and point.invader_fitness > 0),
        ]
        return "\n".join(lines)


def scalar_evidence(model: Evolving, trait: Float[Array, ""], found: Attractor) -> tuple[Array, Array, Array]:
    """The gradient, curvature and slope for one morph with a scalar trait."""

    def selection(pair: Float[Array, "2"]) -> tuple[Array, Array]:
        mutant, resident = pair[:1], pair[1:]
        value = gradient(model, mutant, resident, differentiable(model, resident, found))[0]
        return value, value

    (curvature, feedback), value = jax.jacfwd(selection, has_aux=True)(jnp.stack([trait, trait]))
    return value, curvature, curvature + feedback


def classify(attracts: Array, uninvadable: Array, *, degenerate: Array, held: Array) -> Int[Array, ""]:
    """An index into `KINDS`."""
    kind = jnp.where(attracts, jnp.where(uninvadable, CSS, BRANCHING), jnp.where(uninvadable, GARDEN_OF_EDEN, REPELLER))
    return jnp.where(held, BOUNDARY, jnp.where(degenerate, DEGENERATE, kind)).astype(jnp.int32)


def best_scalar_invader(
    model: Evolving, traits: Float[Array, " morph"], found: Attractor, lower: Array, upper: Array
) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The highest peak of fitness away from the residents, its height, and whether any mutant was seen to invade.

    A grid of 257 mutants is zoomed in twice. With no such peak, the answer is the resident itself. Not differentiable.
    """
    model, traits, found, lower, upper = frozen((model, traits, found, lower, upper))
    shares = jnp.linspace(0, 1, 257)

    def zoom(level: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _, _, top, size = carry
        mutants, step = jnp.clip(low + (high - low) * shares, lower, upper), (high - low) * shares[1]
        values = jnp.nan_to_num(fitness(model, mutants, traits, found), nan=-jnp.inf, neginf=-jnp.inf)
        left, right = jnp.append(-jnp.inf, values[:-1]), jnp.append(values[1:], -jnp.inf)
        summit = values + jnp.nan_to_num((right - left) ** 2 / (8 * (2 * values - left - right)), posinf=0.0)
        own = (level == 0) & jnp.any(jnp.abs(mutants[:, None] - traits) < 0.999 * step, axis=1)
        peak = (values >= left) & (values >= right) & jnp.isfinite(values) & ~own
        best = jnp.argmax(jnp.where(peak, summit, -jnp.inf))
        where, height = jnp.where(peak[best], mutants[best], traits[0]), jnp.where(peak[best], values[best], 0.0)
        step = jnp.where(peak[best], step, 0.0)
        size = jnp.maximum(size, jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0)))
        top = jnp.maximum(top, jnp.max(values))
        return jnp.maximum(where - step, lower), jnp.minimum(where + step, upper), where, height, top, size

    zero = jnp.zeros(())
    _, _, where, height, top, size = jax.lax.fori_loop(0, 3, zoom, (lower, upper, zero, zero, zero, zero))
    return where, height, top > tolerance(1e-9) * jnp.minimum(size, 1.0) + tolerance(1e-13)
