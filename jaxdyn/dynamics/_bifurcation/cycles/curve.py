"""Cycles as a curve in one parameter. The unknowns are nodes round the cycle, each of which must lead to the next."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, PyTree

from ...._jax.compiling import compiled
from ...._jax.tracing import frozen, tolerance
from ...._solve.curves.curve import COMMON_KINDS, FOLD, Curve, Scalar
from ..._model import Model, System
from ..._totals import Totals
from ..equilibrium_curve import Dial
from ..listing import end_named
from .chart import Chart

KINDS = (*COMMON_KINDS, "torus", "flip")
TORUS, FLIP = KINDS.index("torus"), KINDS.index("flip")

Nodes = Float[Array, "node n"]


def smallest_amplitude() -> float:
    """In the chart, a cycle this small has met a Hopf point, and one whose halves are this close has met a flip."""
    return tolerance(1e-3)


def node_count(size: int) -> int:
    """How many segments a cycle of this many states is cut into. It is even, so that a doubled cycle has the same."""
    return 12 if size <= 8 else 8 if size <= 24 else 4


class Frame(eqx.Module):
    """All that a branch of cycles keeps from its start.

    For a map or a forced system, `turns` is the number of generations or periods in the cycle. For a flow it numbers
    the harmonic whose phase is held at that of `wave`. Each doubling doubles it, and `loops`.
    """

    like: PyTree
    chart: Chart
    turns: Int[Array, ""]
    wave: Complex[Array, " n"]
    loops: Int[Array, ""]


class Outline(NamedTuple):
    """The range of each state on a cycle, its period, and whether it passed the check that gave these."""

    low: Float[Array, " n"]
    high: Float[Array, " n"]
    period: Scalar
    closes: Bool[Array, ""]


class CycleCurve(Curve):
    """y is the nodes and then `extras` more unknowns. The tests follow the moduli of the multipliers, in order.

    Folds are found from the multipliers alone, since the parameter may be constant to rounding along a branch.
    """

    model: Model
    dial: Dial
    frame: Frame
    totals: Totals | None
    kinds: ClassVar[tuple[str, ...]] = KINDS
    watched: ClassVar[tuple[bool, bool]] = (True, False)
    computed: ClassVar[bool] = True
    extras: ClassVar[int] = 0

    @abc.abstractmethod
    def shoot(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        """The Jacobian and the residual."""

    @abc.abstractmethod
    def period(self, z: Float[Array, " m+1"]) -> Scalar:
        """The period."""

    @abc.abstractmethod
    def outline(self, z: Float[Array, " m+1"], gains: Float[Array, " node"]) -> Outline:
        """Go round the cycle again by another method, and see whether it closes."""

    def gains(self, z: Float[Array, " m+1"], jacobian: Float[Array, "m m"]) -> Float[Array, " node"]:
        """How much each segment magnifies errors, or NaN if its Jacobian is wrong."""
        return 1 + jnp.max(jnp.abs(self.blocks(jacobian)), axis=(1, 2))

    def notes(self, z: Float[Array, " m+1"], jacobian: Float[Array, "m m+1"]) -> Float[Array, " note"]:
        """The gains, then the real and the imaginary parts of the multipliers."""
        values = self.multipliers(z[:-1], z[-1], jacobian[:, :-1])
        return jnp.concatenate([self.gains(z, jacobian[:, :-1]), values.real, values.imag])

    def transverse(self, y: Float[Array, " m"], p: Scalar, blocks: Float[Array, "node n n"]) -> Array:
        """The Jacobians of the segments, without any direction whose multiplier is always 1."""
        return blocks

    def ending(self, y: Float[Array, " m"], p: Scalar) -> Int[Array, ""]:
        """The end, if any, that a point lies beyond."""
        nodes, chart = self.nodes(y), self.frame.chart
        halves = jnp.max(jnp.abs(jnp.subtract(*jnp.split(nodes, 2))))
        gone = jnp.where(chart.logs, jnp.max(nodes, 0) < np.log(tolerance(1e-8)), jnp.min(nodes, 0) < -tolerance(1e-6))
        allowed = jax.vmap(lambda y: self.system(p).model._accepts(self.system(p).state(y)))
        return end_named(
            ((self.frame.turns % 2 == 0) & (halves < smallest_amplitude()), "flip"),
            (jnp.any(chart.densities & gone), "extinction"),
            (
                ~jnp.all(allowed(jnp.where(chart.densities, jnp.abs(chart.decode(nodes)), chart.decode(nodes)))),
                "boundary",
            ),
        )

    def limit(self, y: Float[Array, " m"], p: Scalar) -> Int[Array, ""]:
        """The end that a cycle tends to as its period diverges, which only that of a flow can."""
        return jnp.array(0)

    def system(self, p: Scalar) -> System:
        """The equations at this parameter."""
        return System(self.dial.turn(self.model, p), self.frame.like)

    def nodes(self, y: Array) -> Nodes:
        """The nodes among the unknowns, in the chart."""
        size = len(self.frame.wave)
        return y[: node_count(size) * size].reshape(-1, size)

    def held(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """A node, moved to the conserved totals of the start. That turns their multipliers from 1 into 0."""
        if self.totals is None:
            return u
        y, size = self.frame.chart.decode(u), self.totals.size
        onto = self.totals.projector * size / size[:, None]
        slopes, excess = (
            frozen(onto * self.frame.chart.slope(y) / size),
            onto @ ((y - self.model._pack(self.frame.like)) / size),
        )
        return u - slopes.T @ jnp.linalg.solve(slopes @ slopes.T + jnp.eye(len(u)) - frozen(onto), excess)

    def joined(self, nodes: Nodes, ends: Nodes, slopes: Float[Array, "node n column"]) -> tuple[Array, Array]:
        """The Jacobian and the residual of the joints. `slopes` are in a segment's own node, then in all the rest."""
        count, size = nodes.shape
        own = slopes[:, :, None, :size] * np.eye(count)[:, None, :, None]
        matrix = own.reshape(nodes.size, -1) - np.roll(np.eye(nodes.size), size, axis=1)
        return jnp.hstack([matrix, slopes[..., size:].reshape(nodes.size, -1)]), (ends - jnp.roll(nodes, -1, 0)).ravel()

    def blocks(self, jacobian: Float[Array, "m m"]) -> Float[Array, "node n n"]:
        """The Jacobian of each segment."""
        count, size = self.nodes(jacobian[0]).shape
        square = jacobian[: count * size, : count * size].reshape(count, size, count, size)
        return square[np.arange(count), :, np.arange(count)]

    def multipliers(self, y: Array, p: Scalar, jacobian: Float[Array, "m m"]) -> Complex[Array, " multiplier"]:
        """Largest first, without that of the phase.

        The product is kept in triangular form, so that a huge multiplier does not swamp the others.
        """
        blocks = jnp.nan_to_num(self.transverse(y, p, self.blocks(jacobian)))
        if blocks.shape[1] == 1:
            return jnp.prod(blocks[:, 0], axis=0) + 0j

        def onward(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, first, product = carry
            first, product = jnp.where(i == len(blocks), jnp.stack([basis, identity]), jnp.stack([first, product]))
            basis, triangle = jnp.linalg.qr(blocks[i % len(blocks)] @ basis)
            return basis, first, triangle @ product

        identity = jnp.eye(blocks.shape[1])
        basis, first, product = jax.lax.fori_loop(0, 2 * len(blocks), onward, (identity,) * 3)
        values = jnp.linalg.eigvals(jnp.nan_to_num(first.T @ basis @ product))
        return values[jnp.argsort(-jnp.abs(values))]

    def twisted(self, jacobian: Float[Array, "m m"], multiplier: Inexact[Array, ""] | float) -> Inexact[Array, "m m"]:
        """A matrix that is singular if the cycle has this multiplier."""
        size, joints = len(self.frame.wave), len(jacobian) - self.extras
        inside, last = np.arange(len(jacobian)) < joints, np.eye(len(jacobian), k=size - joints)
        return jnp.where(inside & inside[:, None], jacobian + (1 - multiplier) * last, np.eye(len(jacobian)))

    def linearised(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        return _shoot(self, z)

    def residual(self, y: Float[Array, " m"], p: Scalar) -> Float[Array, " m"]:
        return self.linearised(jnp.append(y, p))[1]

    def sizes(self, y: Float[Array, " m"], own: Float[Array, " m"]) -> Float[Array, " m"]:
        return 1 + jnp.abs(y) / 2

    def tests(self, y: Float[Array, " m"], p: Scalar, jacobian: Float[Array, "m m"]) -> tuple[Array, Array]:
        return 1 - 2 / (1 + jnp.abs(self.multipliers(y, p, jacobian))), jnp.asarray(tolerance(1e-8))

    def classify(self, y: Array, p: Scalar, jacobian: Array, test: Int[Array, ""]) -> tuple[Array, Array, Array]:
        values = self.multipliers(y, p, jacobian)
        value, resolution = values[test], tolerance(1e-6)
        kind = jnp.where(jnp.abs(value.imag) > resolution, TORUS, jnp.where(value.real < 0, FLIP, FOLD))
        return kind, jnp.abs(jnp.angle(value)), jnp.sum(jnp.abs(values - value) <= resolution) == 1

    def accepts(self, y: Float[Array, " m"], p: Scalar) -> Bool[Array, ""]:
        return self.ending(y, p) == 0

    def state(self, y: Float[Array, " m"], p: Scalar) -> PyTree:
        return self.system(p).state(self.frame.chart.decode(self.nodes(y)[0]))


@compiled()
def _shoot(curve: CycleCurve, z: Array) -> tuple[Array, Array]:
    """Compiled so that it is traced once, however many parts of the search call it."""
    return curve.shoot(z)
