"""A curve of solutions of n equations in n unknowns and one parameter, and what can be learnt at one point of it.

A point is z = (y, p). Lengths and angles are measured in z / scale, so that they do not depend on units.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._jax.tracing import tolerance
from ..newton import magnitudes

Scalar = Float[Array, ""]

# The events of any curve. The first two are also the places of their test functions, ahead of the curve's own.
BRANCH, FOLD, CORNER = range(3)
COMMON_KINDS = ("branch", "fold", "corner")
COMMON_TESTS = 2

_CORRECTIONS = 9


class Curve(eqx.Module):
    """What continuation needs to know of a problem. Fields hold whatever the equations depend on.

    Folds and branch points are found for every curve. Any other event is a change of sign in one of `tests`.
    """

    kinds: ClassVar[tuple[str, ...]] = COMMON_KINDS
    watched: ClassVar[tuple[bool, bool]] = (True, True)  # whether the common tests give events
    # Such equations hold an integral or an eigenvalue, so their errors do not vanish with an entry of z. Every entry
    # is then resolved only beside its scale, and no branch point is polished, which would take second derivatives.
    computed: ClassVar[bool] = False

    @abc.abstractmethod
    def residual(self, y: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        """What vanishes on the curve."""

    @abc.abstractmethod
    def tests(self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
        """A vector of continuous test functions, and the size below which each is rounding error."""

    @abc.abstractmethod
    def classify(
        self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"], test: Int[Array, ""]
    ) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """At a zero of `tests[test]`: an index into `kinds`, a frequency or NaN, and whether the zero is simple.

        The index is FOLD wherever the Jacobian is singular: the caller tells folds from branch points.
        """

    def linearised(self, z: Float[Array, " n+1"]) -> tuple[Float[Array, "n n+1"], Float[Array, " n"]]:
        """The Jacobian and the residual."""
        return _linearised(self, z)

    def sizes(self, y: Float[Array, " n"], own: Float[Array, " n"]) -> Float[Array, " n"]:
        """What changes of y are measured against. `own` are the sizes that its entries have, or have had."""
        return own

    def notes(self, z: Float[Array, " n+1"], jacobian: Float[Array, "n n+1"]) -> Float[Array, " note"]:
        """What is worth keeping of the Jacobian at each point."""
        return jnp.zeros(0)

    def tests_along(self, z: Array, jacobian: Float[Array, "n n+1"], tangent: Array) -> tuple[Array, Array]:
        """`tests`, for a curve that needs the whole Jacobian or the scaled unit tangent."""
        return self.tests(z[:-1], z[-1], jacobian[:, :-1])

    def classify_along(self, z: Array, jacobian: Float[Array, "n n+1"], tangent: Array, test: Array) -> tuple:
        """`classify`, likewise."""
        return self.classify(z[:-1], z[-1], jacobian[:, :-1], test)

    def condition(self, y: Float[Array, " n"], p: Scalar, test: Int[Array, ""]) -> Scalar:
        """A differentiable function with the same zero as `tests[test]`."""
        return self.tests(y, p, jax.jacfwd(self.residual)(y, p))[0][test]

    def stable(self, signs: Int[Array, " tests"]) -> Bool[Array, ""]:
        """Whether a point is stable, from the signs of its tests. A test lost in rounding has the sign 0."""
        return jnp.all(signs < 0)

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        """Whether the point has a meaning. The curve ends, with no failure, where it ceases to."""
        return jnp.array(True)

    def nears_asymptote(
        self, z: Float[Array, " n+1"], headings: Float[Array, "2 n+1"], scale: Scalar
    ) -> Bool[Array, ""]:
        """Whether an unknown diverges here at a finite parameter. The curve then ends, with no failure.

        `headings` are the last step and the tangent onward. `scale` is that of the parameter.
        """
        return jnp.array(False)

    def state(self, y: Float[Array, " n"], p: Scalar) -> PyTree:
        """The point as the user sees it."""
        return y

    def names(self, size: int) -> tuple[str, ...]:
        """A name for each entry of y."""
        return tuple(f"y[{i}]" for i in range(size))

    def __call__(self, z: Float[Array, " n+1"]) -> Float[Array, " n"]:
        return self.residual(z[:-1], z[-1])


class Scale(NamedTuple):
    """Typical sizes of the entries of z, and of the equations."""

    z: Float[Array, " n+1"]
    rows: Float[Array, " n"]

    def of(self, jacobian: Float[Array, "n n+1"]) -> Float[Array, "n n+1"]:
        """The Jacobian without units."""
        return jacobian * self.z / jnp.where(self.rows > 0, self.rows, 1.0)[:, None]

    def covering(self, jacobian: Float[Array, "n n+1"]) -> "Scale":
        """With `rows` grown so that no entry of the scaled Jacobian exceeds one."""
        return Scale(self.z, jnp.maximum(self.rows, jnp.max(jnp.abs(jacobian) * self.z, axis=1)))


def unit(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """`vector` with length one."""
    return vector / jnp.linalg.norm(vector)


def _linearised(equations: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda z: (equations(z),) * 2, has_aux=True)(z)


def extent(curve: Callable[[Array], Array], z: Float[Array, " n+1"], scale: Scale) -> Float[Array, " n+1"]:
    """The size beside which each entry of z is resolved."""
    if not isinstance(curve, Curve):
        return jnp.abs(z)
    return jnp.abs(z) + scale.z if curve.computed else jnp.abs(z).at[:-1].set(curve.sizes(z[:-1], jnp.abs(z[:-1])))


def _bordered(jacobian: Array, z: Array, normal: Array, scale: Scale) -> tuple[Array, Array]:
    """The Jacobian over `normal`, and the weights that divide its rows.

    With the weights of Skeel (1979), pivoting keeps tiny densities accurate and absent species exactly absent.
    """
    weights = jnp.abs(jacobian) @ (jnp.abs(z) + jnp.finfo(z.dtype).tiny ** 0.4 * scale.z)
    return jnp.vstack([jacobian * scale.z / weights[:, None], normal]), weights


def correct(
    curve: Callable[[Array], Array],
    guess: Float[Array, " n+1"],
    normal: Float[Array, " n+1"],
    scale: Scale,
    trusted: ArrayLike = False,
) -> tuple[Float[Array, " n+1"], Float[Array, "n n+1"], Bool[Array, ""]]:
    """Where the curve meets the plane through `guess`, the Jacobian there, and whether Newton's method converged.

    It is undamped, so that a step too long for it fails at once, and does not end on another curve. A `trusted` guess
    is left as it is. Where the equations are not finite, the Jacobian is NaN.
    """
    eps = jnp.finfo(guess.dtype).eps
    free = jnp.ones(len(guess), bool).at[-1].set(jnp.any(normal[:-1] != 0))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, settled, _, count = carry
        jacobian, value = curve.linearised(z) if isinstance(curve, Curve) else _linearised(curve, z)
        jacobian = jnp.where(jnp.all(jnp.isfinite(value)), jacobian, jnp.nan)
        size = extent(curve, z, scale)
        matrix, weights = _bordered(jacobian, size, normal, scale)
        step = jnp.where(free, -jnp.linalg.solve(matrix, jnp.append(value / weights, 0.0)) * scale.z, 0.0)
        converged = (settled | jnp.all(jnp.abs(value) <= 4 * eps * weights)) & jnp.all(jnp.isfinite(jacobian))
        settled = jnp.all(jnp.abs(step) <= tolerance(1e-9) * jnp.minimum(magnitudes(jacobian, size), scale.z))
        count = jnp.where(jnp.all(jnp.isfinite(step)), count + 1, _CORRECTIONS)
        # An entry on its way to zero would never settle beside its own size. A small one comes back a step later.
        moved = jnp.where(jnp.abs(z + step) < tolerance(1e-6) * jnp.abs(step), 0.0, z + step)
        if isinstance(curve, Curve) and curve.computed:
            # An absent species stays absent. And one more evaluation would cost much, and confirm little.
            moved = jnp.where((z == 0) & (jnp.abs(step) < tolerance(1e-11) * scale.z), 0.0, moved)
            settled = jnp.all(jnp.abs(step) <= tolerance(1e-7) * scale.z)  # this step squares the error
            return jnp.where(converged, z, moved), jacobian, settled, converged | settled, count
        return jnp.where(converged, z, moved), jacobian, settled, converged, count

    start = (guess, jnp.zeros((len(guess) - 1, len(guess))), jnp.asarray(trusted), jnp.array(False), jnp.array(0))
    z, jacobian, _, converged, _ = jax.lax.while_loop(lambda c: ~c[3] & (c[4] < _CORRECTIONS), iterate, start)
    return z, jacobian, converged


def examine(
    curve: Curve, z: Float[Array, " n+1"], jacobian: Float[Array, "n n+1"], heading: Float[Array, " n+1"], scale: Scale
) -> tuple[Float[Array, " n+1"], Float[Array, " tests"], Int[Array, " tests"]]:
    """The scaled unit tangent on the side of `heading`, and the values and signs of all the test functions."""
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    matrix, weights = _bordered(jacobian, extent(curve, z, scale), heading, scale)
    inverse = jnp.linalg.inv(matrix) * jnp.append(scale.rows / weights, 1.0)
    # The smallest singular value, roughly, with the sign of the determinant: it cannot overflow as that can.
    branch = jnp.nan_to_num(jnp.linalg.slogdet(matrix)[0] / jnp.linalg.norm(inverse))
    tangent = unit(inverse[:, -1])
    tangent = jnp.where(jnp.all(jnp.isfinite(tangent)), tangent, heading)
    own, noise = curve.tests_along(z, jacobian, tangent)
    values = jnp.concatenate([jnp.stack([branch, branch * tangent[-1]]), own])
    noise = jnp.concatenate([jnp.full(COMMON_TESTS, tolerance(1e-12)), jnp.broadcast_to(noise, own.shape)])
    return tangent, values, jnp.where(jnp.abs(values) > noise, jnp.sign(values), 0).astype(jnp.int8)
