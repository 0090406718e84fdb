"""What any bifurcation has in common as a curve in two parameters."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...._jax.tracing import frozen, tolerance
from ...._solve.curves.arclength import parameter_scale
from ...._solve.curves.curve import COMMON_KINDS, FOLD, Curve, Scalar, Scale, extent
from ...._solve.implicit import implicit_root
from ..._parameters import Parametrised
from ..cycles.curve import CycleCurve
from ..equilibrium_curve import Dial, EquilibriumCurve
from ..listing import end_named

# A "place" is an event that is only a point of the curve: where it turns, or reaches the end of a span.
KINDS = (
    *COMMON_KINDS,
    "place",
    "cusp",
    "bogdanov_takens",
    "bautin",
    "zero_hopf",
    "double_hopf",
    "double_zero",
    "fold_flip",
    "flip_hopf",
    "resonance",
)
PLACE, EDGES = KINDS.index("place"), 2


class PlaneCurve(Curve):
    """The unknowns are those of `base`, then `extras` more, then its parameter. The curve's own is that of `dial`.

    The tests are the ends of `span`, then `own_tests`, and for equilibria the growth of the other eigenvalues.
    `scale` is that of `base` at the start. `meets` names the crossing of a real, a complex and a flip eigenvalue.
    """

    base: Curve
    dial: Dial
    span: Float[Array, "2"]
    scale: Scale
    kinds: ClassVar[tuple[str, ...]] = KINDS
    watched: ClassVar[tuple[bool, bool]] = (False, False)
    computed: ClassVar[bool] = True
    extras: ClassVar[int] = 0
    meets: ClassVar[tuple[str, str, str]] = ("place", "place", "place")

    @abc.abstractmethod
    def equations(self, z: Float[Array, " m+1"]) -> Float[Array, " m"]:
        """Those of `base`, and then those that define the bifurcation."""

    def critical(self, z: Array, jacobian: Float[Array, "n n"]) -> Float[Array, "n k"]:
        """Vectors that span the critical eigenspace of an equilibrium, in the units of `scale`."""
        raise NotImplementedError

    def own_tests(self, z: Array, jacobian: Array, tangent: Array) -> tuple[Array, Array, Array]:
        """Tests for this kind of bifurcation, the size of their rounding errors, and the kinds of their zeros."""
        return jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, int)

    def own_condition(self, z: Array, kind: Int[Array, ""], otherwise: Scalar) -> Scalar:
        """A differentiable function that vanishes at a point of this kind."""
        return otherwise

    def own_ending(self, z: Array) -> Int[Array, ""]:
        """The end, if any, at which this kind of bifurcation ceases to be."""
        return end_named((False, "boundary"))

    @property
    def size(self) -> int:
        """The number of the unknowns of `base`."""
        return len(self.scale.rows)

    def at(self, z: Float[Array, " m+1"]) -> tuple[Curve, Float[Array, " n+1"]]:
        """`base` at the second parameter of a point, and the point as one of its own."""

        def is_model(node: object) -> bool:  # the user's own, and not a view of it
            return isinstance(node, Parametrised) and not hasattr(node, "_jaxdyn_viewed")

        base = jax.tree.map(lambda x: self.dial.turn(x, z[-1]) if is_model(x) else x, self.base, is_leaf=is_model)
        return base, jnp.append(z[: self.size], z[-2])

    def unitless(self, jacobian: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """A matrix with the same eigenvalues, in the units of `scale`."""
        return jacobian * self.scale.z[:-1] / self.scale.z[:-1, None]

    def split(self, z: Array, jacobian: Float[Array, "n n"]) -> tuple[Float[Array, "k k"], Float[Array, "n-k n-k"]]:
        """Matrices with the critical eigenvalues, and with the others. Both have derivatives."""
        vectors = jnp.nan_to_num(self.critical(*frozen((z, jacobian))))
        basis, k = jnp.linalg.qr(frozen(vectors), mode="complete")[0], vectors.shape[1]
        turned = basis.T @ self.unitless(jacobian) @ basis
        if k == self.size:
            return turned, jnp.zeros((0, 0))
        tilt = implicit_root(_riccati, jnp.zeros((self.size - k) * k), (turned, k)).reshape(-1, k)
        return turned[:k, :k] + turned[:k, k:] @ tilt, turned[k:, k:] - tilt @ turned[:k, k:]

    def _others(self, z: Array, jacobian: Array) -> Float[Array, "k k"]:
        if not isinstance(self.base, EquilibriumCurve):
            return jnp.zeros((0, 0))
        return self.split(z, jacobian[: self.size, : self.size])[1]

    def residual(self, y: Float[Array, " m"], p: Scalar) -> Float[Array, " m"]:
        return self.equations(jnp.append(y, p))

    def sizes(self, y: Float[Array, " m"], own: Float[Array, " m"]) -> Float[Array, " m"]:
        own = own.at[: self.size].set(self.base.sizes(y[: self.size], own[: self.size]))
        return own.at[-1].set(parameter_scale(y[-1], self.span) / 5)  # an unknown may move five times as far in a step

    def tests(self, y: Array, p: Scalar, jacobian: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def classify(self, y: Array, p: Scalar, jacobian: Array, test: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def tests_along(self, z: Array, jacobian: Array, tangent: Array) -> tuple[Array, Array]:
        edges = (z[-2] - self.span) / parameter_scale(z[-2], self.span), jnp.full(EDGES, tolerance(1e-12))
        parts, others = [edges, self.own_tests(z, jacobian, tangent)[:2]], self._others(z, jacobian)
        if len(others):
            noise = tolerance(1e-10) * jnp.max(jnp.abs(self.unitless(jacobian[: self.size, : self.size])))
            parts.append((self.base.tests(z, z[-2], others)[0], jnp.full(len(others), noise)))
        return jnp.concatenate([part[0] for part in parts]), jnp.concatenate([part[1] for part in parts])

    def classify_along(self, z: Array, jacobian: Array, tangent: Array, test: Array) -> tuple:
        kinds = jnp.append(jnp.full(EDGES, PLACE), self.own_tests(z, jacobian, tangent)[2])
        kind, simple, others = kinds[jnp.minimum(test, len(kinds) - 1)], True, self._others(z, jacobian)
        if len(others):
            crossing, _, alone = self.base.classify(z, z[-2], others, test - len(kinds))
            real, pair, flip = map(KINDS.index, self.meets)
            met = jnp.select([crossing == FOLD, crossing == self.base.kinds.index("hopf")], [real, pair], flip)
            kind, simple = jnp.where(test < len(kinds), kind, met), (test < len(kinds)) | alone
        if isinstance(self.base, EquilibriumCurve) and self.base.system.model.discrete:
            kind = jnp.where(kind == KINDS.index("bogdanov_takens"), KINDS.index("resonance"), kind)
        return kind, jnp.nan, simple

    def defining(self, z: Array, kind: Int[Array, ""], from_last: Int[Array, ""]) -> Float[Array, " m+1"]:
        """The equations of a special point, whose test is this far from the last."""
        (base, x), growth = self.at(z), jnp.zeros(())
        if isinstance(base, EquilibriumCurve) and len(others := self._others(z, base.linearised(x)[0])):
            growth = base.growth_of(others, jnp.maximum(len(others) - 1 - from_last, 0))
        return jnp.append(self.equations(z), self.own_condition(z, kind, growth))

    def beyond_span(self, z: Array, margin: float) -> Bool[Array, ""]:
        """Whether the first parameter is further than this outside its span."""
        slack = margin * parameter_scale(z[-2], self.span)
        return (z[-2] < self.span[0] - slack) | (z[-2] > self.span[1] + slack)

    def ending(self, z: Array) -> Int[Array, ""]:
        """The end, if any, that a point lies beyond."""
        (base, x), own = self.at(z), self.own_ending(z)
        if isinstance(base, CycleCurve):
            other = base.ending(x[:-1], x[-1])
        else:
            other = end_named((~base.accepts(x[:-1], x[-1]), "boundary"))
        outside = end_named((self.beyond_span(z, tolerance(1e-9)), "span"))
        return jnp.where(outside > 0, outside, jnp.where(own > 0, own, other))

    def accepts(self, y: Float[Array, " m"], p: Scalar) -> Bool[Array, ""]:
        return self.ending(jnp.append(y, p)) == 0

    def state(self, y: Float[Array, " m"], p: Scalar) -> PyTree:
        base, x = self.at(jnp.append(y, p))
        return base.state(x[:-1], x[-1])

    def holds(self, z: Array, sizes: Array) -> Bool[Array, ""]:
        """The certificate: each equation balances beside its own terms, and the state is an equilibrium or a cycle."""
        (jacobian, value), (base, x) = self.linearised(z), self.at(z)
        allowed = tolerance(1e-7) * jnp.abs(jacobian) @ extent(self, z, Scale(sizes, sizes[:-1]))
        holds = jnp.all(jnp.abs(value) <= allowed)
        if isinstance(base, CycleCurve):
            holds &= base.outline(x, base.gains(x, jacobian[: self.size, : self.size])).closes
        elif isinstance(base, EquilibriumCurve):  # a total whose weights follow the second parameter is not held
            holds &= jnp.all(jnp.abs(base.restoring @ (base.system.start - x[:-1])) <= allowed[: self.size])
        return holds


def _riccati(tilt: Array, args: tuple[Float[Array, "n n"], int]) -> Array:
    """Zero if the k columns of [I; tilt] span an invariant subspace."""
    matrix, k = args
    tilt = tilt.reshape(-1, k)
    return (matrix[k:, :k] + matrix[k:, k:] @ tilt - tilt @ (matrix[:k, :k] + matrix[:k, k:] @ tilt)).ravel()
