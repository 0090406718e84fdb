"""The equations that define each kind of bifurcation, in the minimally augmented form of Govaerts (2000)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._jax.tracing import frozen, tolerance
from ...._solve.curves.bordering import Singularity, singularity
from ...._solve.curves.curve import Scalar
from ..cycles.curve import CycleCurve
from ..equilibrium_curve import EquilibriumCurve
from ..listing import ENDS, end_named
from ..normal_form import first_coefficient
from .plane import KINDS, PLACE, PlaneCurve

_CUSP, _TAKENS, _BAUTIN, _RESONANCE = map(KINDS.index, ("cusp", "bogdanov_takens", "bautin", "resonance"))


class _Singular(PlaneCurve):
    """A matrix, which differs from the Jacobian of `base` by a constant, is singular."""

    def matrix(self, jacobian: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return jacobian

    def null(self, jacobian: Float[Array, "n n+1"]) -> Singularity:
        """With the vectors in the units of the equations and of the unknowns."""
        sizes, rows = self.scale.z[:-1], self.scale.rows
        gap, left, right = singularity(self.matrix(jacobian[:, : self.size]) * sizes / rows[:, None])
        return Singularity(gap, left / rows, right * sizes)

    def _null_at(self, z: Array) -> Singularity:
        base, x = self.at(z)
        return self.null(base.linearised(x)[0])

    def critical(self, z: Array, jacobian: Float[Array, "n n"]) -> Float[Array, "n 1"]:
        return (self.null(jacobian).right / self.scale.z[:-1])[:, None]

    def equations(self, z: Float[Array, " m+1"]) -> Float[Array, " m"]:
        base, x = self.at(z)
        jacobian, value = base.linearised(x)
        return jnp.append(value, self.null(jacobian).gap)

    def linearised(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        """Second derivatives are symmetric, so those along the null vector give the whole gradient of the gap."""

        def of_base(z: Array) -> tuple[Array, Array]:
            base, x = self.at(z)
            return base.linearised(x)

        jacobian, value = of_base(z)
        gap, left, right = self.null(jacobian)
        ways = jnp.stack([jnp.pad(right, (0, 2)), np.eye(len(z))[-1]])
        (along, across), (_, moved) = jax.vmap(lambda way: jax.jvp(of_base, (z,), (way,))[1])(ways)
        gradient = jnp.append(left @ along, left @ across[:, :-1] @ right)
        return jnp.vstack([jnp.hstack([jacobian, moved[:, None]]), gradient]), jnp.append(value, gap)

    def own_condition(self, z: Array, kind: Int[Array, ""], otherwise: Scalar) -> Scalar:
        """Where a second eigenvalue joins the first, the left and the right vectors are orthogonal."""
        _, left, right = self._null_at(z)
        return jnp.where((kind == _TAKENS) | (kind == _RESONANCE), left @ right, otherwise)


class FoldCurve(_Singular):
    """Folds of equilibria, cycles or singular points. At a cusp, both parameters stand still."""

    meets: ClassVar[tuple[str, str, str]] = ("bogdanov_takens", "zero_hopf", "fold_flip")

    def own_tests(self, z: Array, jacobian: Array, tangent: Array) -> tuple[Array, Array, Array]:
        kind = jnp.where(jnp.max(jnp.abs(tangent[-2:])) < tolerance(1e-6), _CUSP, PLACE)
        return tangent[-2:], jnp.full(2, tolerance(1e-9)), jnp.full(2, kind)

    def own_condition(self, z: Array, kind: Int[Array, ""], otherwise: Scalar) -> Scalar:
        quadratic = jax.jvp(lambda z: self._null_at(z).gap, (z,), (jnp.pad(self._null_at(z).right, (0, 2)),))[1]
        return jnp.where(kind == _CUSP, quadratic, super().own_condition(z, kind, otherwise))

    def own_ending(self, z: Array) -> Int[Array, ""]:
        base, x = self.at(z)
        return end_named((isinstance(base, CycleCurve) and base.ending(x[:-1], x[-1]) == ENDS.index("hopf"), "bautin"))


class FlipCurve(_Singular):
    """Flips of a map's equilibria, or of cycles."""

    meets: ClassVar[tuple[str, str, str]] = ("fold_flip", "flip_hopf", "resonance")

    def matrix(self, jacobian: Float[Array, "n n"]) -> Float[Array, "n n"]:
        if isinstance(self.base, CycleCurve):
            return self.base.twisted(jacobian, -1.0)
        return jacobian + 2 * jnp.eye(len(jacobian))


class BranchCurve(_Singular):
    """Branch points, by the system of Moore (1980). Its slack stays zero while the branches do cross."""

    extras: ClassVar[int] = 1
    meets: ClassVar[tuple[str, str, str]] = ("double_zero", "zero_hopf", "fold_flip")

    def equations(self, z: Float[Array, " m+1"]) -> Float[Array, " m"]:
        base, x = self.at(z)
        jacobian, value = base.linearised(x)
        gap, left, _ = self.null(jacobian)
        slack = z[-3] * frozen(left) * self.scale.rows**2
        return jnp.append(value + slack, jnp.stack([gap, left @ jacobian[:, -1] * self.scale.z[-1]]))

    def linearised(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        return PlaneCurve.linearised(self, z)

    def sizes(self, y: Float[Array, " m"], own: Float[Array, " m"]) -> Float[Array, " m"]:
        return super().sizes(y, own).at[-2].set(1.0)

    def own_condition(self, z: Array, kind: Int[Array, ""], otherwise: Scalar) -> Scalar:
        return otherwise

    def own_ending(self, z: Array) -> Int[Array, ""]:
        return end_named((jnp.abs(z[-3]) > tolerance(1e-9), "broken"))


class HopfCurve(PlaneCurve):
    """A pair of eigenvalues solves λ² + κ = 0, or for the drift of a map λ² + κλ + κ = 0. The extra unknown is κ.

    That is the square of the frequency, or 2 - 2 cos of the angle. So the curve is regular where the pair turns real.
    """

    typical: Scalar  # of κ
    extras: ClassVar[int] = 1
    meets: ClassVar[tuple[str, str, str]] = ("zero_hopf", "double_hopf", "flip_hopf")

    @property
    def discrete(self) -> bool:
        """Whether the model is a map."""
        return isinstance(self.base, EquilibriumCurve) and self.base.system.model.discrete

    def critical(self, z: Array, jacobian: Float[Array, "n n"]) -> Float[Array, "n 2"]:
        values, vectors = jnp.linalg.eig(jnp.nan_to_num(self.unitless(jacobian)))
        pair = vectors[:, jnp.argsort(jnp.abs(values**2 + z[-3] * (1 + self.discrete * values)))[:2]]
        return jnp.linalg.svd(jnp.hstack([pair.real, pair.imag]), full_matrices=False)[0][:, :2]

    def equations(self, z: Float[Array, " m+1"]) -> Float[Array, " m"]:
        base, x = self.at(z)
        jacobian, value = base.linearised(x)
        (a, b), (c, d) = self.split(z, jacobian[:, :-1])[0]
        return jnp.append(value, jnp.stack([a + d + self.discrete * z[-3], a * d - b * c - z[-3]]))

    def _room(self, z: Array) -> Float[Array, "2"]:
        """How far the pair is from turning real, at a multiplier of 1 and at one of -1."""
        return jnp.stack([z[-3] / self.typical, 4 - z[-3] * self.discrete])

    def _frequency(self, z: Array) -> Scalar:
        return 2 * jnp.arcsin(jnp.sqrt(z[-3]) / 2) if self.discrete else jnp.sqrt(z[-3])

    def _coefficient(self, z: Array) -> tuple[Scalar, Scalar]:
        """The Lyapunov coefficient and the size of its terms, with a factor that keeps them finite at the ends."""
        (base, x), room = self.at(z), jnp.prod(self._room(z))
        assert isinstance(base, EquilibriumCurve)
        value, terms = first_coefficient(base, x[:-1], x[-1], frozen(self._frequency(z)))
        return jnp.where(room > tolerance(1e-8), value * room**1.5, 0.0), terms * room**1.5

    def own_tests(self, z: Array, jacobian: Array, tangent: Array) -> tuple[Array, Array, Array]:
        value, terms = self._coefficient(z)
        noise = jnp.array([tolerance(1e-12), tolerance(1e-12), tolerance(1e-9) * terms])
        return jnp.append(self._room(z), value), noise, jnp.array([_TAKENS, _RESONANCE, _BAUTIN])

    def own_condition(self, z: Array, kind: Int[Array, ""], otherwise: Scalar) -> Scalar:
        cases = [(kind == _TAKENS) | (kind == _RESONANCE), kind == _BAUTIN]
        return jnp.select(cases, [jnp.prod(self._room(z)), self._coefficient(z)[0]], otherwise)

    def own_ending(self, z: Array) -> Int[Array, ""]:
        return end_named(
            (jnp.min(self._room(z)) < -tolerance(1e-9), "resonance" if self.discrete else "bogdanov_takens")
        )

    def holds(self, z: Array, sizes: Array) -> Bool[Array, ""]:
        """Also, whichever eigenvalues the search chose, the Jacobian has this one."""
        base, x = self.at(z)
        matrix, square = self.unitless(base.linearised(x)[0][:, :-1]), z[-3]
        value = jnp.sqrt(self.discrete * square**2 / 4 - square + 0j) - self.discrete * square / 2
        values = jnp.linalg.svd(jnp.nan_to_num(matrix - value * jnp.eye(len(matrix))), compute_uv=False)
        return super().holds(z, sizes) & (values[-1] <= tolerance(1e-7) * values[0])


class ZeroCurve(PlaneCurve):
    """One of the tests of `base` stays zero, as where a singular point turns from a CSS into a branching point."""

    test: Int[Array, ""]

    def equations(self, z: Float[Array, " m+1"]) -> Float[Array, " m"]:
        base, x = self.at(z)
        return jnp.append(base(x), base.condition(x[:-1], x[-1], self.test))
