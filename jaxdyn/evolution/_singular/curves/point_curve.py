"""A singular point as a curve in one parameter, for `jd.continuation`."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._core.compiling import compiled
from ...._core.labels import label
from ...._core.tracing import frozen, is_concrete, tolerance
from ...._solve.curves.curve import COMMON_KINDS, FOLD, Curve, Scalar
from ...._solve.stability import is_stable
from ....dynamics._bifurcation.equilibrium_curve import Dial
from ....dynamics._model import System
from ..._calling import laid_out
from ..._community import Community
from ..._fitness.growth_rate import abundance, gradient
from ..._guild import title
from ..._model import Ecological, EvolutionaryModel, Evolving
from ..._resident.attractor import Attractor, starting_at
from ..._resident.ecology import Ecology, may_conserve, system_of
from ..._resident.resident import traits_of
from ..._scale import Box
from ..._view import View, as_shown, changed, layout_of
from ..judging.verdict import KINDS, NONE, canonical_jacobian, judge, restricted, top_eigenvalue
from ..morphs import as_covariance, as_traits, community_on, shown, shown_slope, variances_of
from ..selection import Evidence, Place, rate_unit

_KINDS = (*COMMON_KINDS, "hopf", "evolutionary_stability")
_MERGED = 3e-3  # nearer than this, the densities of two morphs are too ill-defined to follow


class SingularState(eqx.Module):
    """A point of a branch of singular points, or all its points. The fields are those of a `SingularPoint`."""

    trait: Float[Array, "..."]
    community: Community
    curvature: Float[Array, "..."]
    slope: Float[Array, "..."]
    _kind: Float[Array, ""]
    _covariance: Float[Array, "axis *axis"]

    @property
    def kind(self) -> Any:
        """As for a `SingularPoint`."""
        return label(jnp.nan_to_num(frozen(self._kind), nan=NONE).astype(jnp.int32), KINDS)

    def _curve(self, model: Evolving, dial: Dial) -> tuple[Curve, Float[Array, " n"]]:
        y = model._pack(self.community) if isinstance(model, Ecological) else jnp.zeros(0)
        return point_curve(model, dial, self.trait, y, self._covariance)


class _PointCurve(Curve):
    """The unknowns are the traits and then the residents' equilibrium. Traits that start on a bound stay on it.

    The tests are the growth rate of the canonical equation, and the greatest curvature of any morph.
    """

    model: Evolving
    dial: Dial
    start: Float[Array, "morph axis"]
    side: Float[Array, "morph axis"]
    margin: Float[Array, "morph axis"]  # how near a bound a free trait may come
    apart: Float[Array, ""]  # how near two morphs may come
    covariance: Float[Array, "axis *axis"]
    anchor: Float[Array, " state"]  # see `Attractor`
    closed: bool = eqx.field(static=True)  # whether any total is conserved
    single: bool = eqx.field(static=True)
    trait_names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    kinds: ClassVar[tuple[str, ...]] = _KINDS

    def _parts(self, y: Array, p: Scalar) -> tuple[Evolving, Box, Array, Array]:
        """The model, its bounds, the traits at which it is evaluated, and the residents' state."""
        x = y[: self.side.size].reshape(self.side.shape)
        if isinstance(self.model, View):
            model = changed(self.model, model=self.dial.turn(self.model.model, p))
            box = Box.of(model, self.start, self.covariance)
        else:
            box = Box.of(model := self.dial.turn(self.model, p), x)
        return model, box, jnp.where(self.side == 0, x, jnp.where(self.side < 0, box.low, box.high)), y[x.size :]

    def _on(self, model: Evolving, state: Array) -> Attractor:
        return starting_at(state, cycles=False)

    def _gradient(self, model: Evolving, mutants: Array, x: Array, state: Array) -> Float[Array, "morph axis"]:
        return gradient(model, as_traits(model, mutants), as_traits(model, x), self._on(model, state)).reshape(x.shape)

    def _drift(self, model: Evolving, x: Array, state: Array) -> Float[Array, " state"]:
        if not isinstance(model, EvolutionaryModel):
            return state
        return Ecology.of(system_of(model, as_traits(model, x)), self.anchor, hold=self.closed, smooth=True).drift(
            state
        )

    def residual(self, y: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        model, box, x, state = self._parts(y, p)
        bound = jnp.where(self.side == 0, 0.0, jnp.where(self.side < 0, box.lower, box.upper))
        selection = jnp.where(self.side == 0, self._gradient(model, x, x, state), y[: x.size].reshape(x.shape) - bound)
        return jnp.append(selection, self._drift(model, x, state))

    def _evidence(self, y: Array, p: Scalar, jacobian: Array) -> tuple[Evidence, Float[Array, " morph"]]:
        (model, _, x, state), n = self._parts(y, p), self.side.size
        slope = jacobian[:n, :n]
        if len(state):
            slope = slope - jacobian[:n, n:] @ jnp.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])
        twice = jax.jacfwd(lambda shift: (self._gradient(model, x + shift, x, state),) * 2, has_aux=True)
        curvature, value = twice(jnp.zeros(x.shape[1]))
        numbers = abundance(model, as_traits(model, x), self._on(model, state))
        return Evidence(value, curvature, slope.reshape(x.shape * 2), jnp.zeros(len(x)), jnp.ones(())), numbers

    def _leading(self, seen: Evidence, numbers: Array) -> tuple[Array, Array]:
        """The least stable eigenvalue of the canonical equation, and the size of its Jacobian."""
        matrix = canonical_jacobian(seen.slope, numbers, self.covariance, self.side != 0)
        free = ((self.side == 0) & (variances_of(self.covariance) > 0)).ravel()
        size = frozen(jnp.max(jnp.abs(matrix))) + 1.0 * ~jnp.any(free)
        matrix = jnp.nan_to_num(restricted(matrix, free, size))
        values = matrix[0] + 0j if len(matrix) == 1 else jnp.linalg.eigvals(matrix)
        return values[jnp.argmax(values.real)], size

    def tests(self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
        (seen, numbers), free = self._evidence(y, p, jacobian), self.side == 0
        rate, rate_size = self._leading(seen, numbers)
        curvature = jnp.where(free[:, None] & free[..., None], seen.curvature, 0.0)
        size = frozen(jnp.max(jnp.abs(curvature)) + jnp.max(jnp.abs(seen.slope)))
        top = jnp.max(jax.vmap(lambda each, its: top_eigenvalue(restricted(each, its, size)))(curvature, free))
        return jnp.stack([rate.real, top]), tolerance(1e-11) * jnp.stack([rate_size, size])

    def classify(
        self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"], test: Int[Array, ""]
    ) -> tuple[Array, Array, Array]:
        rate, size = self._leading(*self._evidence(y, p, jacobian))
        kind = jnp.where(jnp.abs(rate.imag) > tolerance(1e-10) * size, _KINDS.index("hopf"), FOLD)
        frequency = jnp.where(test == 0, jnp.abs(rate.imag), jnp.nan)
        return jnp.where(test == 0, kind, _KINDS.index("evolutionary_stability")), frequency, jnp.array(True)

    def sizes(self, y: Float[Array, " n"], own: Float[Array, " n"]) -> Float[Array, " n"]:
        box = Box.of(self.model, self.start, self.covariance)  # a trait that is 0 by symmetry still has rounding errors
        return own.at[: self.side.size].max(
            0.03 * (box.width(self.start) * jnp.minimum(box.room(self.start), 1)).ravel()
        )

    def stable(self, signs: Int[Array, " tests"]) -> Bool[Array, ""]:
        return signs[0] < 0

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        model, box, x, state = self._parts(y, p)
        inside = (x - box.lower > self.margin) & (box.upper - x > self.margin)
        meant = jnp.all(
            jnp.where(self.side == 0, inside, self.side * self._gradient(model, x, x, state) >= 0) | box.fixed
        )
        meant &= jnp.min(box.separations(x)) > self.apart
        return meant & self._persists(model, x, state) if isinstance(model, EvolutionaryModel) else meant

    def _persists(self, model: EvolutionaryModel, x: Array, state: Array) -> Bool[Array, ""]:
        jacobian = jax.jacfwd(lambda state: self._drift(model, x, state))(state)
        stable = is_stable(jacobian + model.discrete * jnp.eye(len(state)), model.discrete)
        alive = jnp.all(abundance(model, as_traits(model, x), starting_at(state, cycles=False)) > 0)
        return stable & alive & jnp.all(state >= 0)

    def state(self, y: Float[Array, " n"], p: Scalar) -> SingularState:
        model, box, x, state = self._parts(y, p)
        seen, numbers = self._evidence(y, p, jax.jacfwd(self.residual)(y, p))
        on = self._on(model, state)
        seen = seen._replace(unit=rate_unit(model, as_traits(model, x), on))
        kind, _, _ = judge(Place(x, on, seen), box, self.side != 0, numbers, self.covariance)
        x, held, single = box.reported(x), self.side != 0, self.single
        return SingularState(
            trait=shown(model, x, single),
            community=as_shown(model, community_on(model, as_traits(model, x), on)),
            curvature=shown(model, seen.curvature, single, 2),
            slope=shown_slope(model, jnp.where(held | held[..., None, None], jnp.nan, seen.slope), single),
            _kind=kind.astype(float),
            _covariance=self.covariance,
        )

    def names(self, size: int) -> tuple[str, ...]:
        return (*self.trait_names, *self.state_names)


def _trait_names(model: Evolving, trait: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    """A name for each entry of the traits as the curve has them. Padding has an empty one."""

    def names(title: str, values: Any) -> list[str]:
        return [title + (str(list(index)) if index else "") for index in np.ndindex(np.shape(values))]

    if (layout := layout_of(model)) is None:
        return tuple(names("trait", trait))
    real = [name for its in layout.stretches for name in names(f"{its.name}.trait", trait[its.name])]
    return tuple(dict(zip(layout.real, real, strict=True)).get(i, "") for i in range(shape[0] * shape[1]))


def point_curve(model: Any, dial: Dial, trait: Any, state: Array, covariance: Any) -> tuple[Curve, Array]:
    """The curve through the singular point with this trait and resident equilibrium, and a guess at its unknowns."""
    trait, state = frozen((trait, state))
    model = laid_out(model, trait)
    traits = traits_of(model, trait)
    x = traits.reshape(len(traits), -1)
    covariance = covariance if np.ndim(covariance) == 3 else as_covariance(model, covariance)
    box = frozen(Box.of(model, x, covariance))
    margin = jnp.minimum(tolerance(1e-6), box.room(x) / 10) * box.width(x)
    apart = jnp.minimum(_MERGED, jnp.min(box.separations(x)) / 10)
    single, names = layout_of(model) is None and trait.ndim < traits.ndim, _trait_names(model, trait, x.shape)
    curve = _PointCurve(model, dial, x, box.side(x), margin, apart, covariance, state, False, single, names, ())
    if isinstance(model, EvolutionaryModel):
        system = system_of(model, as_traits(model, box.inside(x)))
        if system.start.shape != state.shape:
            raise ValueError(f"This singular point is not one of {title(model)}.")
        closed, anchor = _held(frozen(system), state)
        closed = bool(closed) if is_concrete(closed) else may_conserve(model)
        curve = dataclasses.replace(curve, anchor=anchor, closed=closed, state_names=model._names(system.like))
    return curve, jnp.append(x, state)


@compiled("none")
def _held(system: System, state: Float[Array, " n"]) -> tuple[Bool[Array, ""], Float[Array, " n"]]:
    """Whether totals are conserved, and their anchor: they go on following `initial` if they are its own."""
    ecology = Ecology.of(system, 0 * state, hold=True, smooth=False)
    assert ecology.totals is not None
    return ecology.totals.count > 0, jnp.where(ecology.has_its_totals(state), 0.0, state)
