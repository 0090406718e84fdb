"""A singular point as a curve in one parameter, with its residents' equilibrium or cycle, for `jd.continuation`."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.labels import label
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen, is_concrete, tolerance
from ..._solve.curves.curve import COMMON_KINDS, FOLD, Curve, Scalar
from ..._solve.stability import is_stable, log_spectral_radius
from ...dynamics._bifurcation.equilibrium_curve import Dial
from ...dynamics._cycles.period_map import base_period, is_autonomous_flow
from ...dynamics._cycles.shooting import _equations
from ...dynamics._totals import Totals
from .._calling import ecology_of, traits_of
from .._community import Community
from .._ecology import Ecology, ResidentSystem
from .._fitness.growth_rate import gradient
from .._guild import title
from .._model import Evolving
from .._resident.attractors import Attractor, at_equilibrium, on_cycle
from .._resident.equilibrium import EquilibriumProblem, may_conserve
from .._scale import Box
from .morphs import as_covariance, variances_of
from .selection import Evaluation, Evidence
from .verdict import KINDS, NONE, canonical_jacobian, judge, restricted, top_eigenvalue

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
        y = ecology_of(model, self.trait).flat_state(self.community)
        return point_curve(model, dial, self.trait, y, self._covariance)


class _PointCurve(Curve):
    """The unknowns are the traits and then the residents' equilibrium. Traits that start on a bound stay on it.

    The tests are the growth rate of the canonical equation, and the greatest curvature of any morph.
    """

    ecology: Ecology
    dial: Dial
    start: Float[Array, "morph axis"]
    side: Float[Array, "morph axis"]
    margin: Float[Array, "morph axis"]  # how near a bound a free trait may come
    apart: Float[Array, ""]  # how near two morphs may come
    covariance: Float[Array, "axis *axis"]
    anchor: Float[Array, " state"]  # see `Attractor`
    closed: bool = eqx.field(static=True)  # whether any total is conserved
    trait_names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    kinds: ClassVar[tuple[str, ...]] = _KINDS

    def _parts(self, y: Array, p: Scalar) -> tuple[Ecology, Box, Array, Array]:
        """The model, its bounds, the traits at which it is evaluated, and the residents' state."""
        x = y[: self.side.size].reshape(self.side.shape)
        ecology = self.ecology.replace(model=self.dial.turn(self.ecology.model, p))
        # A guild's trait that has no variance stays where it started.
        box = Box.of(ecology, self.start if ecology.has_guilds else x, self.covariance)
        return ecology, box, jnp.where(self.side == 0, x, jnp.where(self.side < 0, box.low, box.high)), y[x.size :]

    def _on(self, ecology: Ecology, state: Array) -> Attractor:
        return at_equilibrium(ecology, state)

    def _gradient(self, ecology: Ecology, mutants: Array, x: Array, state: Array) -> Float[Array, "morph axis"]:
        return gradient(ecology, ecology.as_traits(mutants), ecology.as_traits(x), self._on(ecology, state)).reshape(
            x.shape
        )

    def _drift(self, ecology: Ecology, x: Array, state: Array) -> Float[Array, " state"]:
        if not ecology.has_densities:
            return state
        return EquilibriumProblem.of(
            ecology.system(ecology.as_traits(x)), self.anchor, hold=self.closed, smooth=True
        ).drift(state)

    def residual(self, y: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        ecology, box, x, state = self._parts(y, p)
        bound = jnp.where(self.side == 0, 0.0, jnp.where(self.side < 0, box.lower, box.upper))
        selection = jnp.where(
            self.side == 0, self._gradient(ecology, x, x, state), y[: x.size].reshape(x.shape) - bound
        )
        return jnp.append(selection, self._drift(ecology, x, state))

    def _evidence(self, y: Array, p: Scalar, jacobian: Array) -> tuple[Evidence, Float[Array, " morph"]]:
        (ecology, _, x, state), n = self._parts(y, p), self.side.size
        slope = jacobian[:n, :n]
        if len(state):
            slope = slope - jacobian[:n, n:] @ jnp.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])
        twice = jax.jacfwd(lambda shift: (self._gradient(ecology, x + shift, x, state),) * 2, has_aux=True)
        curvature, value = twice(jnp.zeros(x.shape[1]))
        numbers = self._on(ecology, state).abundance(ecology, ecology.as_traits(x))
        return Evidence(value, curvature, slope.reshape(x.shape * 2), jnp.zeros(len(x)), jnp.ones(())), numbers

    def _leading(self, evidence: Evidence, numbers: Array) -> tuple[Array, Array]:
        """The least stable eigenvalue of the canonical equation, and the size of its Jacobian."""
        matrix = canonical_jacobian(evidence.slope, numbers, self.covariance, self.side != 0)
        free = ((self.side == 0) & (variances_of(self.covariance) > 0)).ravel()
        size = frozen(jnp.max(jnp.abs(matrix))) + 1.0 * ~jnp.any(free)
        matrix = jnp.nan_to_num(restricted(matrix, free, size))
        values = matrix[0] + 0j if len(matrix) == 1 else jnp.linalg.eigvals(matrix)
        return values[jnp.argmax(values.real)], size

    def tests(self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
        (evidence, numbers), free = self._evidence(y, p, jacobian), self.side == 0
        rate, rate_size = self._leading(evidence, numbers)
        curvature = jnp.where(free[:, None] & free[..., None], evidence.curvature, 0.0)
        size = frozen(jnp.max(jnp.abs(curvature)) + jnp.max(jnp.abs(evidence.slope)))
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
        box = Box.of(
            self.ecology, self.start, self.covariance
        )  # a trait that is 0 by symmetry still has rounding errors
        return own.at[: self.side.size].max(
            0.03 * (box.width(self.start) * jnp.minimum(box.room(self.start), 1)).ravel()
        )

    def stable(self, signs: Int[Array, " tests"]) -> Bool[Array, ""]:
        return signs[0] < 0

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        ecology, box, x, state = self._parts(y, p)
        inside = (x - box.lower > self.margin) & (box.upper - x > self.margin)
        meant = jnp.all(
            jnp.where(self.side == 0, inside, self.side * self._gradient(ecology, x, x, state) >= 0) | box.fixed
        )
        meant &= jnp.min(box.separations(x)) > self.apart
        return meant & self._persists(ecology, x, state) if ecology.has_densities else meant

    def _persists(self, ecology: Ecology, x: Array, state: Array) -> Bool[Array, ""]:
        jacobian = jax.jacfwd(lambda state: self._drift(ecology, x, state))(state)
        stable = is_stable(jacobian + ecology.model.discrete * jnp.eye(len(state)), ecology.model.discrete)
        alive = jnp.all(at_equilibrium(ecology, state).abundance(ecology, ecology.as_traits(x)) > 0)
        return stable & alive & jnp.all(state >= 0)

    def state(self, y: Float[Array, " n"], p: Scalar) -> SingularState:
        ecology, box, x, state = self._parts(y, p)
        evidence, numbers = self._evidence(y, p, jax.jacfwd(self.residual)(y, p))
        on = self._on(ecology, state)
        evidence = evidence._replace(unit=ecology.typical_rate(ecology.as_traits(x), on.y))
        kind, _, _ = judge(Evaluation(x, on, evidence), box, self.side != 0, numbers, self.covariance)
        x, held = box.reported(x), self.side != 0
        return SingularState(
            trait=ecology.layout.shown(x),
            community=ecology.to_model(ecology.community(ecology.as_traits(x), on.y)),
            curvature=ecology.layout.shown(evidence.curvature, 2),
            slope=ecology.layout.shown_slope(jnp.where(held | held[..., None, None], jnp.nan, evidence.slope)),
            _kind=kind.astype(float),
            _covariance=self.covariance,
        )

    def names(self, size: int) -> tuple[str, ...]:
        return (*self.trait_names, *self.state_names)


def _trait_names(ecology: Ecology, trait: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    """A name for each entry of the traits as the curve has them. Padding has an empty one."""

    def names(title: str, values: Any) -> list[str]:
        return [title + (str(list(index)) if index else "") for index in np.ndindex(np.shape(values))]

    layout = ecology.layout
    if not ecology.has_guilds:
        return tuple(names("trait", trait))
    unpadded = [name for guild in layout.names for name in names(f"{guild}.trait", trait[guild])]
    by_entry = dict(zip(layout.unpadded_entries(shape[0]), unpadded, strict=True))
    return tuple(by_entry.get(entry, "") for entry in range(shape[0] * shape[1]))


def point_curve(model: Any, dial: Dial, trait: Any, state: Array, covariance: Any) -> tuple[Curve, Array]:
    """The curve through the singular point with this trait and resident equilibrium, and a guess at its unknowns."""
    trait, state = frozen((trait, state))
    ecology = ecology_of(model, trait)
    traits = traits_of(ecology, trait)
    x = traits.reshape(len(traits), -1)
    covariance = covariance if np.ndim(covariance) == 3 else as_covariance(ecology, covariance)
    box = frozen(Box.of(ecology, x, covariance))
    margin = jnp.minimum(tolerance(1e-6), box.room(x) / 10) * box.width(x)
    apart = jnp.minimum(_MERGED, jnp.min(box.separations(x)) / 10)
    inside, anchor, closed = ecology.as_traits(box.inside(x)), state, False
    if ecology.has_densities:
        system = ecology.system(inside)
        if system.start.shape != state.shape:
            raise ValueError(f"This singular point is not one of {title(model)}.")
        closed, anchor = _conserved(frozen(system), state)
        closed = bool(closed) if is_concrete(closed) else may_conserve(system.ecology)
    names = _trait_names(ecology, trait, x.shape), ecology.state_names(inside)
    curve = _PointCurve(ecology, dial, x, box.side(x), margin, apart, covariance, anchor, closed, *names)
    return curve, jnp.append(x, state)


@compiled("none")
def _conserved(system: ResidentSystem, state: Float[Array, " n"]) -> tuple[Bool[Array, ""], Float[Array, " n"]]:
    """Whether totals are conserved, and their anchor. If `state` has those of `initial`, they follow the parameter."""
    problem = EquilibriumProblem.of(system, 0 * state, hold=True, smooth=False)
    assert problem.totals is not None
    return problem.totals.count > 0, jnp.where(problem.has_its_totals(state), 0.0, state)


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
    at_rest, _ = point_curve(model, dial, trait, y, covariance)
    assert isinstance(at_rest, _PointCurve)
    ecology = frozen(at_rest.ecology)
    model = ecology.model
    length = period if is_autonomous_flow(model) else jnp.maximum(jnp.round(period / base_period(model)), 1)
    widths = Box.of(ecology, at_rest.start, at_rest.covariance).width(at_rest.start).ravel() / 4
    curve = _CyclingCurve(**vars(at_rest), first=y, length=length, widths=widths)
    return curve, jnp.append(at_rest.start, jnp.zeros(len(y) + 1))
