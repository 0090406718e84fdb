"""The cycles of an autonomous flow.

The segments are equal in a length that blends time with distance in the chart. So the nodes spread over the fast and
the slow parts of any cycle, and no mesh has to be adapted. The phase is that of a Fourier coefficient in this length.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._integrate.flow import EIGHTH_ORDER, FlowController, flow
from ...._jax.equations import Field
from ...._jax.kernels import per_cell
from ...._jax.tracing import largest, tolerance
from ...._solve.curves.curve import Scalar
from ..._cycles.period_map import _per_capita, precision, trace_amount
from ..listing import end_named
from .curve import CycleCurve, Nodes, Outline, node_count, smallest_amplitude
from .extremes import with_extremes

_DISTANCE = 8.0  # that counts for as much as one period, before any doubling
_MAX_STEPS = 20_000
_RESTING = 1e-3  # at a speed that covers this share of the amplitude in a period, the orbit is at an equilibrium
_LINGERING = 0.1  # and at this speed it is beside one
_LEVEL = 1e-7  # the share of its scale by which a parameter at its limit still moves, as the period grows by a factor e
_NEARLY_LEVEL = 1e-3


def across(field: Field, start: Array, allowed: Array | np.ndarray | float) -> Array:
    """What `start`, as `flow` takes it, has become at time 1; or NaN."""
    controller = FlowController(lambda size: (1 + size) * allowed, 0.25, 1.0, _MAX_STEPS)
    last, run = flow(field, start, EIGHTH_ORDER, controller)
    return jnp.where(run.arrived, last, jnp.nan)


class FlowCycles(CycleCurve):
    """The extra unknowns are the logarithms of the cycle's length and of its period."""

    extras: ClassVar[int] = 2

    def velocity(self, u: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        """The vector field in the chart."""
        y = self.frame.chart.decode(u)
        return _per_capita(self.system(p)(0.0, y), self.frame.chart.slope(y))

    def per_length(self, u: Float[Array, " n"], period: Scalar, p: Scalar) -> Float[Array, " n+1"]:
        """The change of the coordinates, and of the time in periods, per unit of length."""
        change = period * self.velocity(u, p)
        return jnp.append(change, 1.0) * jax.lax.rsqrt(self.frame.loops**2 + jnp.sum(change**2) / _DISTANCE**2)

    def shoot(self, z: Float[Array, " m+1"]) -> tuple[Float[Array, "m m+1"], Float[Array, " m"]]:
        nodes, rest = self.nodes(z), z[-3:]
        count, size = nodes.shape
        allowed = precision() * np.append(1.0, np.full(size + 3, 10.0))[:, None]

        def segment(node: Array, cosines: Array, sines: Array) -> Float[Array, "n+2 column"]:
            """Its end, time and phase; and then their derivatives in the node, and in the last three unknowns."""

            def field(s: Scalar, x: Array) -> Array:
                u, (log_length, log_period, p) = x[:size], x[-3:]
                angle = 2 * np.pi * self.frame.turns * s / count
                phase = jnp.sum((cosines * jnp.cos(angle) + sines * jnp.sin(angle)) * u)
                change = jnp.exp(log_length) * self.per_length(u, jnp.exp(log_period), p)
                return jnp.pad(jnp.append(change, phase) / count, (0, 3))

            opening = jnp.pad(jnp.vstack([self.held(node), jax.jacfwd(self.held)(node).T]), ((0, 3), (0, 2)))
            start = jnp.hstack([opening, jnp.vstack([rest, np.eye(size + 3)[:, size:]])])
            return across(field, start, allowed)[:, :-3].T

        last = jax.vmap(per_cell(segment))(nodes, self._waves().imag, self._waves().real)
        ends, slopes = last[..., 0], last[..., 1:]
        jacobian, gaps = self.joined(nodes, ends[:, :size], slopes[:, :size])
        sums = slopes[:, size:].swapaxes(0, 1)
        sums = jnp.hstack([sums[..., :size].reshape(2, -1), sums[..., size:].sum(axis=1)])
        return jnp.vstack([jacobian, sums]), jnp.append(gaps, ends[:, size:].sum(axis=0) - np.array([1.0, 0.0]))

    def period(self, z: Float[Array, " m+1"]) -> Scalar:
        return jnp.exp(z[-2])

    def _waves(self) -> Complex[Array, "node n"]:
        """The harmonic of the start, at the nodes."""
        count = node_count(len(self.frame.wave))
        return jnp.exp(2j * np.pi * self.frame.turns * np.arange(count) / count)[:, None] * self.frame.wave

    def _velocities(self, y: Array, p: Scalar) -> Nodes:
        return jax.vmap(self.velocity, (0, None))(self.nodes(y), p)

    def transverse(self, y: Float[Array, " m"], p: Scalar, blocks: Float[Array, "node n n"]) -> Array:
        along = self._velocities(y, p)
        mirror = along.at[:, 0].add(jnp.where(along[:, 0] < 0, -1, 1) * jnp.linalg.norm(along, axis=1))
        mirror = mirror / jnp.linalg.norm(mirror, axis=1, keepdims=True)
        normals = (np.eye(blocks.shape[1]) - 2 * mirror[:, None] * mirror[..., None])[..., 1:]
        return jnp.roll(normals, -1, 0).swapaxes(1, 2) @ blocks @ normals

    def ending(self, y: Float[Array, " m"], p: Scalar) -> Int[Array, ""]:
        nodes = self.nodes(y)
        swing = nodes - nodes.mean(axis=0)
        amplitude, other = jnp.max(jnp.abs(swing)), super().ending(y, p)
        inverted = (jnp.sum(swing * self._waves().real) < 0) & (
            amplitude < 0.2
        )  # a step has passed through the Hopf point
        slowest = jnp.min(jnp.max(jnp.abs(self._velocities(y, p)), axis=1)) * jnp.exp(y[-1])
        resting = slowest < tolerance(_RESTING) * jnp.minimum(amplitude, 1.0)
        own = end_named(((amplitude < smallest_amplitude()) | inverted, "hopf"))
        return jnp.select([own > 0, resting], [own, self.limit(y, p)], other)

    def nears_asymptote(
        self, z: Float[Array, " m+1"], headings: Float[Array, "2 m+1"], scale: Scalar
    ) -> Bool[Array, ""]:
        """At a saddle that lacks a species the chart shows no rest, as the logarithm of that density keeps its speed.

        Any cycle with deep troughs lingers at such saddles. It ends on them only if the parameter stops moving too.
        """
        growth = headings[:, -2]  # of the logarithm of the period
        movement = jnp.abs(headings[:, -1]) / (scale * growth)
        level = jnp.all(movement < tolerance(_LEVEL))
        # If every connection lacks a species, as in May and Leonard (1975), the parameter nears its limit only as a
        # power of the period. Densities underflow long before it is level.
        power = 2 * jnp.log(movement[0] / movement[1]) / growth[0]  # the step's movement is that of its middle
        underflows = jnp.any(self.frame.chart.logs & (self.nodes(z) < np.log(trace_amount())))
        nearly_level = underflows & (power > 0.5) & (power < 2) & (movement[1] < _NEARLY_LEVEL)
        lingers = jnp.min(self._passage(z[:-1], z[-1])[1]) < _LINGERING
        return jnp.all(growth > 0) & lingers & (level | nearly_level)

    def limit(self, y: Float[Array, " m"], p: Scalar) -> Int[Array, ""]:
        places, speeds = self._passage(y, p)
        elsewhere = jnp.max(jnp.abs(places - places[jnp.argmin(speeds)]), axis=1) > 0.1
        return end_named((jnp.any(elsewhere & (speeds < _LINGERING)), "heteroclinic"), (True, "homoclinic"))

    def _passage(self, y: Float[Array, " m"], p: Scalar) -> tuple[Nodes, Float[Array, " node"]]:
        """The state at each node, and how far its speed would take it in a period, as shares of each entry's range."""
        states = self.frame.chart.decode(self.nodes(y))
        # An entry that is constant round the cycle has no range of its own.
        ranges = jnp.ptp(states, axis=0) + tolerance(1e-4) * self.frame.chart.slope(states).max(axis=0)
        rates = jax.vmap(lambda state: self.system(p)(0.0, state))(states)
        return states / ranges, jnp.max(jnp.abs(rates) / ranges, axis=1) * jnp.exp(y[-1])

    def gains(self, z: Float[Array, " m+1"], jacobian: Float[Array, "m m"]) -> Float[Array, " node"]:
        """Each segment must carry the flow's direction on, as it does not across a jump of the vector field."""
        along = jax.vmap(self.per_length, (0, None, None))(self.nodes(z), self.period(z), z[-1])[:, :-1]
        slip = jnp.abs(jnp.sum(self.blocks(jacobian) * along[:, None], axis=2) - jnp.roll(along, -1, 0))
        gains = super().gains(z, jacobian)
        return jnp.where(largest(slip, axis=1) <= tolerance(1e-5) * gains * largest(jnp.abs(along)), gains, jnp.nan)

    def outline(self, z: Float[Array, " m+1"], gains: Float[Array, " node"]) -> Outline:
        nodes, period = self.nodes(z), self.period(z)
        swing = jnp.minimum(jnp.max(jnp.ptp(nodes, axis=0)), 1.0)

        def rate(_: Scalar, x: Array) -> Array:
            return jnp.exp(z[-3]) / len(nodes) * self.per_length(x[:-1], period, z[-1])

        def segment(node: Array) -> tuple[Array, Array, Array]:
            return with_extremes(rate, jnp.append(node, 0.0), lambda size: swing + size / 100)

        ends, low, high = jax.vmap(per_cell(segment))(nodes)
        allowed = tolerance(1e-6) * gains[:, None]
        closes = jnp.all(jnp.abs(ends[:, :-1] - jnp.roll(nodes, -1, 0)) <= allowed * (swing + jnp.abs(nodes) / 100))
        closes &= jnp.abs(ends[:, -1].sum() - 1) <= allowed.sum()
        decode = self.frame.chart.decode
        return Outline(decode(low[:, :-1].min(axis=0)), decode(high[:, :-1].max(axis=0)), period, closes)
