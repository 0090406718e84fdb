"""A singular point whose residents cycle, as a curve in one parameter, for `jd.continuation`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._core.compiling import compiled
from ...._core.tracing import frozen, tolerance
from ...._solve.curves.curve import Curve, Scalar
from ...._solve.stability import log_spectral_radius
from ....dynamics._bifurcation.equilibrium_curve import Dial
from ....dynamics._cycles.period_map import base_period, is_autonomous_flow
from ....dynamics._cycles.shooting import _equations
from ....dynamics._totals import Totals
from ..._ecology import Ecology
from ..._resident.attractors import Attractor, on_cycle
from ..._resident.equilibrium import EquilibriumProblem
from ..._scale import Box
from .point_curve import SingularState, _PointCurve, point_curve


class CyclingState(SingularState):
    """A `SingularState` whose `community` is the start of a cycle of this `period`."""

    period: Float[Array, ""]

    def _curve(self, model: Any, dial: Dial) -> tuple[Curve, Float[Array, " n"]]:
        return cycling_curve(model, dial, self.trait, model._pack(self.community), self.period, self._covariance)


class _CyclingCurve(_PointCurve):
    """After the traits come the logs of the cycle's start and of its period, each over its value at first.

    The residents' cycle must attract, so one period can be shot whole. Absent species stay absent.
    """

    first: Float[Array, " n"]
    length: Scalar  # the first period, in periods of the forcing if there is any
    widths: Float[Array, " trait"]
    computed: ClassVar[bool] = True

    def _on(self, ecology: Ecology, state: Array) -> Attractor:
        period = self.length * (jnp.exp(state[-1]) if is_autonomous_flow(ecology.model) else base_period(ecology.model))
        return on_cycle(self.first * jnp.exp(state[:-1]), period)

    def _gaps(self, ecology: Ecology, x: Array, state: Array) -> Float[Array, " n+1"]:
        """The log growth of each entry over the period, and the phase."""
        system, on = ecology.system(ecology.as_traits(x)), self._on(ecology, state)
        problem = EquilibriumProblem.of(system, self.anchor, hold=self.closed, smooth=True)
        period_map = system.starting_at(problem.anchor).period_map
        change = jnp.zeros_like(state).at[-1].set(0.0 if is_autonomous_flow(ecology.model) else state[-1])
        return _equations(period_map, problem.totals or Totals.none(system), on.y, on.period, change)

    def _drift(self, ecology: Ecology, x: Array, state: Array) -> Float[Array, " n+1"]:
        return jnp.where(jnp.append(self.first > 0, True), self._gaps(ecology, x, state), -state)

    def _persists(self, ecology: Ecology, x: Array, state: Array) -> Bool[Array, ""]:
        """The cycle attracts, no absent species can invade it, and no species is all but gone from it."""
        jacobian, gaps = jax.jacfwd(lambda state: (self._gaps(ecology, x, state),) * 2, has_aux=True)(state)
        present, on, system = self.first > 0, self._on(ecology, state), ecology.system(ecology.as_traits(x))
        matrix, peaks = jacobian[:-1, :-1] + jnp.eye(len(present)), True
        if is_autonomous_flow(ecology.model):
            along, normal = present * jacobian[:-1, -1], jacobian[-1, :-1]
            matrix = matrix - jnp.outer(along, normal @ matrix) / (normal @ along)
            peaks = system.period_map.phase(on.y + tolerance(1e-4) * on.period * system.drift(on.y)) < 0
        attracts = log_spectral_radius(jnp.where(present & present[:, None], matrix, 0.0)) < -tolerance(1e-5)
        return attracts & peaks & jnp.all(present | (gaps[:-1] < 0))

    def linearised(self, z: Float[Array, " n+1"]) -> tuple[Array, Array]:
        return _traced_once("linearised", self, z)

    def tests(self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
        values, noise = _traced_once("tests", self, y, p, jacobian)
        return values, 1e3 * noise

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        return _traced_once("accepts", self, y, p)

    def sizes(self, y: Float[Array, " n"], own: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.append(self.widths, 1 + jnp.abs(y[len(self.widths) :]) / 2)

    def state(self, y: Float[Array, " n"], p: Scalar) -> CyclingState:
        ecology, _, _, state = self._parts(y, p)
        return CyclingState(**vars(_traced_once("state", self, y, p)), period=self._on(ecology, state).period)

    def names(self, size: int) -> tuple[str, ...]:
        return self.trait_names


@compiled("loops")
def _traced_once(method: str, curve: _CyclingCurve, *args: Array) -> Any:
    """Each of these holds several integrations, and the search calls it in several places."""
    return getattr(_PointCurve, method)(curve, *args)


def cycling_curve(
    model: Any, dial: Dial, trait: Any, y: Array, period: Array, covariance: Any
) -> tuple[Curve, Float[Array, " n"]]:
    """The curve through the singular point with this trait, whose residents' cycle starts at `y`, and its unknowns."""
    y, period = frozen((y, period))
    still, _ = point_curve(model, dial, trait, y, covariance)
    assert isinstance(still, _PointCurve)
    ecology = frozen(still.ecology)
    model = ecology.model
    length = period if is_autonomous_flow(model) else jnp.maximum(jnp.round(period / base_period(model)), 1)
    widths = Box.of(ecology, still.start, still.covariance).width(still.start).ravel() / 4
    curve = _CyclingCurve(**vars(still), first=y, length=length, widths=widths)
    return curve, jnp.append(still.start, jnp.zeros(len(y) + 1))
