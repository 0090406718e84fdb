"""A singular point whose residents cycle, as a curve in one parameter, for `jd.continuation`."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._core.compiling import compiled
from ...._core.tracing import frozen, tolerance
from ...._solve.curves.curve import Curve, Scalar
from ...._solve.stability import log_spectral_radius
from ....dynamics._bifurcation.equilibrium_curve import Dial
from ....dynamics._cycles.period_map import PeriodMap, base_period, is_autonomous_flow
from ....dynamics._cycles.shooting import _equations
from ....dynamics._model import System
from ....dynamics._totals import Totals
from ..._model import Evolving
from ..._resident.attractor import Attractor, starting_at
from ..._resident.ecology import Ecology, system_of
from ..._scale import Box
from ..morphs import as_traits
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

    def _on(self, model: Any, state: Array) -> Attractor:
        period = self.length * (jnp.exp(state[-1]) if is_autonomous_flow(model) else base_period(model))
        seed = starting_at(self.first * jnp.exp(state[:-1]), cycles=True)
        return dataclasses.replace(seed, period=period, cycling=jnp.array(True))

    def _gaps(self, model: Any, x: Array, state: Array) -> Float[Array, " n+1"]:
        """The log growth of each entry over the period, and the phase."""
        system, on = system_of(model, as_traits(model, x)), self._on(model, state)
        ecology = Ecology.of(system, self.anchor, hold=self.closed, smooth=True)
        period_map = PeriodMap.of_densities(System(system.model, system.state(ecology.anchor)))
        change = jnp.zeros_like(state).at[-1].set(0.0 if is_autonomous_flow(model) else state[-1])
        return _equations(period_map, ecology.totals or Totals.none(system), on.y, on.period, change)

    def _drift(self, model: Evolving, x: Array, state: Array) -> Float[Array, " n+1"]:
        return jnp.where(jnp.append(self.first > 0, True), self._gaps(model, x, state), -state)

    def _persists(self, model: Any, x: Array, state: Array) -> Bool[Array, ""]:
        """The cycle attracts, no absent species can invade it, and no species is all but gone from it."""
        jacobian, gaps = jax.jacfwd(lambda state: (self._gaps(model, x, state),) * 2, has_aux=True)(state)
        present, on, system = self.first > 0, self._on(model, state), system_of(model, as_traits(model, x))
        matrix, peaks = jacobian[:-1, :-1] + jnp.eye(len(present)), True
        if is_autonomous_flow(model):
            along, normal = present * jacobian[:-1, -1], jacobian[-1, :-1]
            matrix = matrix - jnp.outer(along, normal @ matrix) / (normal @ along)
            peaks = PeriodMap.of_densities(system).phase(on.y + tolerance(1e-4) * on.period * system.drift(on.y)) < 0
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
        model, _, _, state = self._parts(y, p)
        return CyclingState(**vars(_traced_once("state", self, y, p)), period=self._on(model, state).period)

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
    inner: Any = frozen(still.model)
    length = period if is_autonomous_flow(inner) else jnp.maximum(jnp.round(period / base_period(inner)), 1)
    widths = Box.of(inner, still.start, still.covariance).width(still.start).ravel() / 4
    curve = _CyclingCurve(**vars(still), first=y, length=length, widths=widths)
    return curve, jnp.append(still.start, jnp.zeros(len(y) + 1))
