"""A singular point as a curve in one parameter, for `jd.continuation`."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..dynamics._equilibrium_curve import Dial, equilibrium_curve
from ..dynamics._model import System
from ..numerics._curve import COMMON_KINDS, FOLD, Curve, Scalar
from ..numerics._labels import label
from ..numerics._stability import is_stable
from ..numerics._tracing import frozen, tolerance
from ._attractor import starting_at, system_of
from ._calling import check_model
from ._growth_rate import abundance, gradient
from ._model import Community, EvolutionaryModel, Evolving, trait_range, trait_rows
from ._morphs import Box, Evidence, as_covariance, as_matrix, as_traits, community_on
from ._point import KINDS, NONE
from ._verdict import canonical_jacobian, judge, restricted, top_eigenvalue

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
        y = model._pack(self.community) if isinstance(model, EvolutionaryModel) else jnp.zeros(0)
        return point_curve(model, dial, self.trait, y, self._covariance)


class _PointCurve(Curve):
    """The unknowns are the traits and then the residents' equilibrium. Traits that start on a bound stay on it.

    The tests are the growth rate of the canonical equation, and the greatest curvature of any morph.
    """

    model: Evolving
    dial: Dial
    side: Float[Array, "morph axis"]
    margin: Float[Array, "morph axis"]  # how near a bound a free trait may come
    apart: Float[Array, ""]  # how near two morphs may come
    covariance: Float[Array, "axis *axis"]
    restoring: Float[Array, "state state"]  # see `EquilibriumCurve`
    anchor: Float[Array, " state"]
    shape: tuple[int, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    kinds: ClassVar[tuple[str, ...]] = _KINDS

    def _parts(self, y: Array, p: Scalar) -> tuple[Evolving, Box, Array, Array]:
        """The model, its bounds, the traits at which it is evaluated, and the residents' state."""
        model, x = self.dial.turn(self.model, p), y[: self.side.size].reshape(self.side.shape)
        box = Box.of(model, x)
        return model, box, jnp.where(self.side == 0, x, jnp.where(self.side < 0, box.low, box.high)), y[x.size :]

    def _drift(self, model: Evolving, x: Array, state: Array) -> Float[Array, " state"]:
        if not isinstance(model, EvolutionaryModel):
            return state
        return system_of(model, as_traits(model, x)).drift(state) + self.restoring @ (self.anchor - state)

    def residual(self, y: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        model, box, x, state = self._parts(y, p)
        bound = jnp.where(self.side == 0, 0.0, jnp.where(self.side < 0, box.lower, box.upper))
        selection = jnp.where(self.side == 0, _gradient(model, x, x, state), y[: x.size].reshape(x.shape) - bound)
        return jnp.append(selection, self._drift(model, x, state))

    def _evidence(self, y: Array, p: Scalar, jacobian: Array) -> tuple[Evidence, Float[Array, " morph"]]:
        (model, _, x, state), n = self._parts(y, p), self.side.size
        slope = jacobian[:n, :n]
        if len(state):
            slope = slope - jacobian[:n, n:] @ jnp.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])
        twice = jax.jacfwd(lambda shift: (_gradient(model, x + shift, x, state),) * 2, has_aux=True)
        curvature, value = twice(jnp.zeros(x.shape[1]))
        numbers = abundance(model, as_traits(model, x), starting_at(state, cycles=False))
        return Evidence(value, curvature, slope.reshape(x.shape * 2)), numbers

    def _leading(self, seen: Evidence, numbers: Array) -> tuple[Array, Array]:
        """The least stable eigenvalue of the canonical equation, and the size of its Jacobian."""
        matrix = canonical_jacobian(seen.slope, numbers, self.covariance, self.side != 0)
        free = ((self.side == 0) & (jnp.diagonal(as_matrix(self.covariance)) > 0)).ravel()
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

    def stable(self, signs: Int[Array, " tests"]) -> Bool[Array, ""]:
        return signs[0] < 0

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        model, box, x, state = self._parts(y, p)
        inside = (x - box.lower > self.margin) & (box.upper - x > self.margin)
        meant = jnp.all(jnp.where(self.side == 0, inside, self.side * _gradient(model, x, x, state) >= 0))
        meant &= jnp.min(box.separations(x)) > self.apart
        if not isinstance(model, EvolutionaryModel):
            return meant
        jacobian = jax.jacfwd(lambda state: self._drift(model, x, state))(state)
        stable = is_stable(jacobian + model.discrete * jnp.eye(len(state)), model.discrete)
        alive = jnp.all(abundance(model, as_traits(model, x), starting_at(state, cycles=False)) > 0)
        return meant & stable & alive & jnp.all(state >= 0)

    def state(self, y: Float[Array, " n"], p: Scalar) -> SingularState:
        model, box, x, state = self._parts(y, p)
        seen, numbers = self._evidence(y, p, jax.jacfwd(self.residual)(y, p))
        kind, _, _ = judge(seen, box, self.side != 0, numbers, self.covariance, jnp.array(False))
        x, held, axis = box.reported(x), self.side != 0, trait_range(model)[0].shape
        return SingularState(
            trait=x.reshape(self.shape),
            community=community_on(model, as_traits(model, x), starting_at(state, cycles=False)),
            curvature=seen.curvature.reshape(self.shape + axis),
            slope=jnp.where(held | held[..., None, None], jnp.nan, seen.slope).reshape(self.shape * 2),
            _kind=kind.astype(float),
            _covariance=self.covariance,
        )

    def names(self, size: int) -> tuple[str, ...]:
        return (*("trait" + (str(list(index)) if index else "") for index in np.ndindex(self.shape)), *self.state_names)


def _gradient(model: Evolving, mutants: Array, x: Array, state: Array) -> Float[Array, "morph axis"]:
    on = starting_at(state, cycles=False)
    return gradient(model, as_traits(model, mutants), as_traits(model, x), on).reshape(x.shape)


def point_curve(model: Any, dial: Dial, trait: Array, state: Array, covariance: Any) -> tuple[Curve, Array]:
    """The curve through the singular point with this trait and resident equilibrium, and a guess at its unknowns."""
    check_model(model)
    trait, state = frozen((trait, state))
    traits = trait_rows(model, trait, "The singular trait")
    x = traits.reshape(len(traits), -1)
    box = frozen(Box.of(model, x))
    margin = jnp.minimum(tolerance(1e-6) * box.width, jnp.minimum(x - box.lower, box.upper - x) / 10)
    covariance, nothing = as_covariance(model, covariance), jnp.zeros((0, 0))
    apart = jnp.minimum(_MERGED, jnp.min(box.separations(x)) / 10)
    curve = _PointCurve(model, dial, box.side(x), margin, apart, covariance, nothing, state, trait.shape, ())
    if isinstance(model, EvolutionaryModel):
        system = system_of(model, as_traits(model, box.inside(x)))
        if system.start.shape != state.shape:
            raise ValueError(f"This singular point is not one of {type(model).__name__}.")
        span = jnp.full(2, dial.read(model))
        restoring = equilibrium_curve(System(model, system.state(state)), dial, span).restoring
        curve = dataclasses.replace(curve, restoring=restoring, state_names=model._names(system.like))
    return curve, jnp.append(x, state)
