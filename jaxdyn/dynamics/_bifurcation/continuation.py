"""A branch of equilibria through a range of one parameter."""

import dataclasses
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import (
    INVALID_INPUT,
    INVALID_PARAMETERS,
    NO_CROSSING_BRANCH,
    NOT_CONVERGED,
    NOT_ISOLATED,
    OK,
    TOTAL_LEAKS,
)
from ..._core.options import whole_number
from ..._core.padding import Packed, is_countable
from ..._core.status import Status, first_failure, report
from ..._core.text import number
from ..._jax.compiling import Tier, compiled
from ..._jax.tracing import as_floats, frozen, is_concrete
from ..._solve.curves.arclength import BOUNDARY, Path, trace, typical_sizes
from ..._solve.curves.crossings import Event, find_events, step_off
from ..._solve.curves.curve import COMMON_TESTS, Curve, Scalar
from ..._solve.curves.derivatives import moving_events, moving_points
from ..._solve.curves.ends import nearest_point
from ..._solve.newton import patient_newton
from ..._solve.undefined import sum_of_floats, undefined_unless
from ..._warning import IncompleteWarning
from .._cycles.cycle import Cycle
from .._equilibria.equilibrium import Equilibrium, autonomous_system
from .._parameters import Parametrised, admissible
from .branch import Bifurcation, Bifurcations, Branch
from .cycles.result import CycleBifurcation
from .equilibrium_curve import Dial, EquilibriumCurve, equilibrium_curve

_MOST_STATES = 500
_MOST_STEPS, MOST_POINTS = 10**7, 10**5  # a result has room for all the steps and special points that are allowed


def continuation(
    model: Parametrised,
    name: str,
    span: Float[ArrayLike, "2"] | tuple[Any, Any],
    start: Any,
    *,
    max_step: float = 0.02,
    max_steps: int = 1000,
    max_bifurcations: int = 32,
    throw: bool = True,
) -> Branch:
    """The branch of equilibria through `start`, followed both ways while a parameter stays within `span`.

    Conserved sums of states keep their values at `start`. The parameter and the state of a bifurcation have implicit
    derivatives in the other parameters, in both modes and to any order.

    Args:
        model: A model with at most 500 states.
        name: The parameter to vary. It may be an entry of an array, as in "K[0]".
        span: Its lower and upper ends, between which the model's own value must lie.
        start: A state near an equilibrium of `model`, or a result of `jd.equilibrium` or `jd.singular_point`. A
            bifurcation of kind "branch", from an earlier call, starts the branch that crosses there.
        max_step: The most that a step moves the parameter, as a share of the span.
        max_steps: The most steps each way.
        max_bifurcations: The most bifurcations that are kept.
        throw: Whether, outside `jit` and `vmap`, a failure to start raises and an incomplete branch warns.

    Returns:
        The `Branch`. One that stops early comes back as far as it got, and its status says why.

    Raises:
        ValueError: If the parameter, the span, the start or an option cannot be used.
        SolverError: If no branch passes near `start`.

    Example:
        >>> class Fished(jd.Model):
        ...     quota: float = 0.0
        ...     def vector_field(self, t, n): return n * (1 - n) - self.quota
        >>> (collapse,) = jd.continuation(Fished(), "quota", (0, 1), 1.0).bifurcations
        >>> collapse.kind, round(float(collapse.parameter), 6)
        ('fold', 0.25)
    """
    dial, max_steps = Dial.of(model, name), checked_steps(max_step, max_steps)
    max_bifurcations = whole_number(max_bifurcations, "max_bifurcations", 1, MOST_POINTS)
    event = None
    if isinstance(start, Bifurcation):
        event, start = (start._event, start._origin) if start.parameter_name == dial.name else (None, start.state)
    value = dial.read(model) if event is None else event.z[-1]
    span = checked_span(model, dial, span, value)

    curve, guess, origin = pose(model, dial, span, start)
    traced = not is_concrete((curve, model, span, guess, event))
    inputs = (curve, model, span, guess if event is None else event)
    still, model, ends, seed = frozen(inputs) if traced else inputs
    z, sizes, code = _begin(still, model, dial, ends, seed)
    step = np.asarray(max_step, z.dtype)
    path, events, missing = _follow(still, z, sizes, ends, jnp.asarray(step), code, max_steps, max_bifurcations)
    points, places = path.points.z, events.z
    if traced and not curve.computed:
        points, places = _moving_points(curve, path, span), _moving_events(curve, events)
    branch, failure = _assemble(curve, dial, origin, path, points, events, places, code, missing)
    if isinstance(curve, EquilibriumCurve):
        found = dataclasses.replace(branch.bifurcations, _source=Packed.of(curve))
        branch = dataclasses.replace(branch, bifurcations=found)

    report(failure, throw, f"Starting the branch in {dial.name}")
    if throw and is_countable(branch.count) and is_concrete(branch._parameter) and int(branch.status.code) != OK:
        warnings.warn(" ".join(["The branch is incomplete.", *branch._remarks()]), IncompleteWarning, stacklevel=2)
    return branch


def checked_steps(max_step: Any, max_steps: Any) -> int:
    """`max_steps`, once both options are known to be usable."""
    if not (isinstance(max_step, numbers.Real) and 0 < float(max_step) <= 1):
        raise ValueError(f"max_step is a share of the span, above 0 and at most 1, not {max_step!r}.")
    return whole_number(max_steps, "max_steps", 1, _MOST_STEPS)


def checked_span(model: Parametrised, dial: Dial, span: Any, value: Scalar) -> Float[Array, "2"]:
    """The span as a user gave it, which must hold `value`."""
    span = as_floats(span, "span")
    if span.shape != (2,):
        raise ValueError(f"span must be a pair (lower, upper), not of shape {span.shape}.")
    if is_concrete(span):
        lower, upper = np.asarray(span)
        if not -np.inf < lower < upper < np.inf:
            raise ValueError(f"span must be finite, with its lower end first, not {number(span)}.")
        for end in (lower, upper):
            dial.turn(model, end)
        if is_concrete(value) and not lower <= float(value) <= upper:
            raise ValueError(
                f"The branch starts at {dial.name} = {number(value)}, outside the span {number(span)}; "
                "widen the span, or move the start with model.replace."
            )
    return span


def pose(model: Any, dial: Dial, span: Array, start: Any) -> tuple[Curve, Float[Array, " n"], Any]:
    """The curve, a guess at its y for the model's own parameter, and a `start` that would pose the same curve.

    A start that is not an equilibrium supplies the first two itself, as `start._curve(model, dial)`.
    """
    if isinstance(start, Cycle | CycleBifurcation):
        raise ValueError("Cycles cannot be continued as equilibria; use jd.continue_cycle.")
    if hasattr(start, "_curve"):
        return *start._curve(model, dial), start
    system = autonomous_system(model, start.state if isinstance(start, Equilibrium) else start, _MOST_STATES)
    return equilibrium_curve(system, dial, span), system.start, system.like


def _tier(curve: Curve, *_: Any) -> Tier:
    return "loops" if curve.computed else "none"


@compiled(_tier)
def _begin(
    curve: Curve, model: Parametrised, dial: Dial, span: Array, start: Array | Event
) -> tuple[Float[Array, " n+1"], Float[Array, " n"], Int[Array, ""]]:
    """A point of the curve, typical sizes for its entries, and a status code."""
    if isinstance(start, Event):
        z, found = step_off(curve, start, span)
        sizes, code = start.scale.z[:-1], first_failure((start.kind < 0, INVALID_INPUT), (~found, NO_CROSSING_BRANCH))
    elif curve.computed:
        sizes, fixed = curve.sizes(start, jnp.abs(start)), jnp.zeros(len(start) + 1).at[-1].set(1.0)
        z, _, found = nearest_point(curve, jnp.append(start, dial.read(model)), fixed, jnp.append(sizes, jnp.ptp(span)))
        code = first_failure((~found, NOT_CONVERGED))
    else:
        p = dial.read(model)
        y, code = patient_newton(lambda y, args: args[0].residual(y, args[1]), start, (curve, p))
        z = jnp.append(y, p)
        sizes = typical_sizes(curve, z, span)
    valid = admissible(model) & admissible(dial.turn(model, span[0])) & admissible(dial.turn(model, span[1]))
    inside = (span[0] <= z[-1]) & (z[-1] <= span[1]) & (span[0] < span[1]) & jnp.all(jnp.isfinite(span))
    checks = (~valid, INVALID_PARAMETERS), (code != OK, code), (~inside, INVALID_INPUT)
    return z, sizes, first_failure(*checks, (~curve.accepts(z[:-1], z[-1]), INVALID_INPUT))


@compiled(_tier)
def _follow(
    curve: Curve, z: Array, sizes: Array, span: Array, max_step: Array, code: Array, max_steps: int, most: int
) -> tuple[Path, Event, Int[Array, ""]]:
    path = trace(curve, z, sizes, span, max_step, max_steps, code == OK)
    return path, *find_events(curve, path, most)


_moving_points, _moving_events = compiled()(moving_points), compiled()(moving_events)


@compiled(_tier)
def _assemble(
    curve: Curve,
    dial: Dial,
    origin: Any,
    path: Path,
    points: Float[Array, "point n+1"],
    events: Event,
    places: Float[Array, "event n+1"],
    code: Int[Array, ""],
    missing: Int[Array, ""],
) -> tuple[Branch, Status]:
    """The result, with the events set among the points, and the status of its start."""
    code = first_failure((code != OK, code), (path.ends[0] == NOT_ISOLATED, NOT_ISOLATED))
    index, names = jnp.arange(len(points)), curve.names(points.shape[1] - 1)
    first, last = path.first + (path.ends[0] == BOUNDARY), path.last - (path.ends[1] == BOUNDARY)
    forward = path.points.z[first, -1] <= path.points.z[last, -1]
    filled = jnp.concatenate([(index >= first) & (index <= last), events.kind >= 0]) & (code == OK)
    keys = jnp.where(filled, jnp.where(forward, 1, -1) * jnp.concatenate([index, events.place]), jnp.inf)

    def in_order(z: Array, keys: Array) -> tuple[Array, Array, Any, Array]:
        order = jnp.argsort(keys)
        z, present = z[order], jnp.isfinite(keys[order])
        shown = (z, _states(curve, z, present))
        z, states = jax.tree.map(lambda rows: jnp.where(present, rows.T, jnp.nan).T + undefined, shown)
        return order, z, states, present

    anchor = sum_of_floats(curve)
    undefined = undefined_unless((code == OK) & (not curve.computed), anchor)
    order, z, states, present = in_order(places, keys[len(points) :])
    ordered = jax.tree.map(lambda rows: rows[order], events)
    ordered = ordered._replace(kind=jnp.where(present, ordered.kind, -1))
    frequency = jnp.where(present, ordered.frequency, jnp.nan)
    rows = Bifurcation(z[:, -1], states, frequency, ordered, None, dial.name, curve.kinds, names)
    bifurcations = Bifurcations(jnp.sum(present), rows, frozen(origin), anchor)

    # An event with no derivatives of its own moves with the point before it.
    before = points[events.place.astype(int)]
    places = places + jnp.where(events.simple[:, None], 0.0, before - frozen(before))
    order, z, states, present = in_order(jnp.concatenate([points, places]), keys)
    signs = path.points.signs[:, COMMON_TESTS:]
    stable = jnp.concatenate([jax.vmap(curve.stable)(signs), jnp.zeros(len(places), bool)])[order] & present
    signs = jnp.concatenate([signs, jnp.zeros((len(places), signs.shape[1]), signs.dtype)])[order]
    ends = path.ends
    if isinstance(curve, EquilibriumCurve):
        outermost = path.points.z[jnp.array([path.first, path.last])]
        leaks = jax.vmap(frozen(curve).leaks)(outermost[:, :-1], outermost[:, -1])
        ends = jnp.where(leaks & (ends == BOUNDARY), TOTAL_LEAKS, ends)
    ends = jnp.where(forward, ends, ends[::-1])
    stops = ((end > OK, end) for end in ends)
    status = Status(first_failure((code != OK, code), *stops, (True, missing)))
    columns = (z[:, -1], z[:, :-1], states, stable, signs)
    return Branch(bifurcations, jnp.sum(present), status, *columns, ends, dial.name, names), Status(code)


def _states(curve: Curve, z: Float[Array, "point n+1"], present: Bool[Array, " point"]) -> Any:
    """The states of a `computed` curve are costly and have no derivatives, so its padding is passed over."""
    if not curve.computed:
        return jax.vmap(curve.state)(z[:, :-1], z[:, -1])
    curve, z = frozen((curve, z))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(curve.state, z[0, :-1], z[0, -1]))

    def state(row: tuple[Array, Array]) -> Any:
        return jax.lax.cond(row[1], lambda: curve.state(row[0][:-1], row[0][-1]), lambda: blank)

    return jax.lax.map(state, (z, present))
