"""The checks through which alone a cycle is accepted, or a trajectory is said to end on a cycle or an equilibrium.

They know the equations, the trajectory and the answer, and not how the answer was found. None depends on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.tracing import largest, tolerance
from ..._solve.linear import balanced
from ..._solve.stability import log_spectral_radius
from .._model import System
from .period_map import PeriodMap, is_autonomous_flow
from .returns import Returns
from .shooting import Linearised, neutral_margin


class Verdict(NamedTuple):
    """`growth` is the log of the largest multiplier, apart from those of the phase and of conserved totals."""

    closes: Bool[Array, ""]
    moves: Bool[Array, ""]
    growth: Float[Array, ""]

    @property
    def neutral(self) -> Bool[Array, ""]:
        return jnp.abs(self.growth) < neutral_margin()


def judge(period_map: PeriodMap, orbit: Linearised) -> Verdict:
    """Whether an orbit closes with the totals of the start, whether it is more than an equilibrium, and its growth."""
    model, matrix = period_map.system.model, orbit.monodromy(period_map)
    gap = jnp.where(orbit.gone, 0.0, jnp.abs(orbit.value[:-1]))
    speed = jnp.where(orbit.gone, 0.0, period_map.speed(orbit.y, orbit.period)) if model.period is None else 1.0
    slip = 0.0
    if is_autonomous_flow(model):  # project along the flow, which turns the trivial multiplier into 0
        along, normal = orbit.jacobian[:-1, -1], orbit.jacobian[-1, :-1]
        matrix, slip = matrix - jnp.outer(along, normal @ matrix) / (normal @ along), tolerance(1e-9) * speed
    closes = jnp.all(jnp.where(orbit.gone, orbit.value[:-1] < 0, gap <= tolerance(1e-8) + slip))
    # A slow spiral also closes, once it is small enough. So the gap must be small beside the motion as well.
    moves = largest(jnp.asarray(speed)) > tolerance(1e-6) + largest(gap) / tolerance(1e-5)
    return Verdict(closes, moves, log_spectral_radius(balanced(matrix)))


def is_near_cycle(
    period_map: PeriodMap,
    orbit: Linearised,
    growth: Float[Array, ""],
    cycle: Linearised,
    cycle_growth: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the period map is nearly linear from an `orbit` to a stable `cycle`, which must then attract it."""
    common = jnp.append(orbit.y != 0, True) & ~jnp.append(period_map.is_rare(orbit.y), False)
    way = jnp.append((cycle.y - orbit.y) / period_map.unit(orbit.y), cycle.period / orbit.period - 1)
    error, length = (largest(jnp.where(common, jnp.abs(x), 0.0)) for x in (orbit.correction - way, way))
    alike = jnp.abs(jnp.exp(growth) - jnp.exp(cycle_growth)) <= 0.5 * (1 - jnp.exp(cycle_growth))
    return (error <= 0.2 * length + tolerance(1e-7)) & alike


def heads_for(path: Returns, lag: Array, y: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the last `lag` returns took the trajectory straight towards `y`."""
    step, way = (jnp.stack([path.states[0] - path.states[lag], y - path.states[0]])) / path.scale
    return jnp.sum(step * way) > 0.7 * jnp.sqrt(jnp.sum(step**2) * jnp.sum(way**2))


def is_near_equilibrium(system: System, path: Returns, root: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the trajectory is so near `root` that the Jacobian is the same at both. Being rare is not enough."""
    scale = path.scale
    # The integrator's error in the common entries would swamp the row of a rare one whose growth rate is 0.
    arrived = jnp.abs(path.y - root) <= tolerance(1e-7) * jnp.abs(root)
    here, there = jax.vmap(jax.jacfwd(system.drift))(jnp.stack([jnp.where(arrived, root, path.y), root])) * scale
    alike = (
        jnp.sum(jnp.abs(here - there), axis=1)
        <= 1e-3 * jnp.sum(jnp.abs(there), axis=1) + tolerance(1e-14) * largest(jnp.abs(there) / scale[:, None]) * scale
    )
    away = path.distance(path.y, root)
    return (away == 0) | ((away < 1e-3) & jnp.all(alike))
