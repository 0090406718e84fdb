"""A branch of equilibria through a range of one parameter."""

import numbers
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics._arclength import BOUNDARY, NOT_ISOLATED, Path, trace, typical_sizes
from ..numerics._crossings import Event, find_events, step_off
from ..numerics._curve import COMMON_TESTS, Curve, Scalar
from ..numerics._curve_derivatives import moving_events, moving_points, tether, undefined_unless
from ..numerics._newton import patient_newton
from ..numerics._options import whole_number
from ..numerics._quick_jit import quick_jit
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, OK, Status, define, first_failure, report
from ..numerics._text import number
from ..numerics._tracing import as_floats, frozen, is_concrete
from ._branch import Bifurcation, Bifurcations, Branch, is_countable
from ._cycle import Cycle
from ._equilibrium import Equilibrium, autonomous_system
from ._equilibrium_curve import Dial, equilibrium_curve
from ._parameters import Parametrised, admissible

TOO_MANY_BIFURCATIONS = define(
    25, "too_many_bifurcations", "Some bifurcations of the branch are left out; raise max_bifurcations."
)
NO_CROSSING = define(
    26,
    "no_crossing_branch",
    "No branch was found from this bifurcation; give the model that it came from, or start from a nearby state.",
)

_MOST_STATES = 500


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
    """The branch of equilibria through `start`, followed both ways while the parameter `name` stays within `span`.

    `start` is a state near an equilibrium of `model`, or a result of `jd.equilibrium`. A bifurcation of kind "branch",
    from an earlier call, starts the branch that crosses there. `name` may be an entry of an array, as in "K[0]".

    A step moves the parameter by at most `max_step` of the span, and each way takes at most `max_steps`. A branch
    that stops early comes back as far as it got, with a warning and a status; only a failure to start raises.
    Conserved sums of states keep their values at `start`. The state may have at most 500 entries.

    The parameter and state of a bifurcation have implicit derivatives in the other parameters, in both modes and to
    any order.
    """
    if not isinstance(model, Parametrised):
        given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
        raise ValueError(f"Expected a model, not {given}.")
    dial = Dial.of(model, name)
    max_steps = whole_number(max_steps, "max_steps", 1, 2**30)
    max_bifurcations = whole_number(max_bifurcations, "max_bifurcations")
    if not (isinstance(max_step, numbers.Real) and 0 < max_step <= 1):
        raise ValueError(f"max_step is a share of the span, above 0 and at most 1, not {max_step!r}.")
    event = None
    if isinstance(start, Bifurcation):
        event, start = (start._event, start._origin) if start.parameter_name == dial.name else (None, start.state)
    value = dial.read(model) if event is None else event.z[-1]
    span = _checked_span(model, dial, span, value)

    curve, guess, origin = _pose(model, dial, span, start)
    traced = not is_concrete((curve, model, span, guess, event))
    inputs = (curve, model, span, guess if event is None else event)
    still, model, ends, seed = frozen(inputs) if traced else inputs
    z, sizes, code = _begin(still, model, dial, ends, seed)
    step = np.asarray(max_step, z.dtype)
    path, events, overflow = _follow(still, z, sizes, ends, jnp.asarray(step), code, max_steps, max_bifurcations)
    points, places = path.points.z, events.z
    if traced:
        points, places = _moving_points(curve, path, span), _moving_events(curve, events)
    branch, failure = _assemble(curve, dial, origin, path, points, events, places, code, overflow)

    report(failure, throw, f"Starting the branch in {dial.name}")
    if throw and is_countable(branch.count) and is_concrete(branch._parameter) and int(branch.status.code) != OK:
        warnings.warn(" ".join(["The branch is incomplete.", *branch._remarks()]), RuntimeWarning, stacklevel=2)
    return branch


def _checked_span(model: Parametrised, dial: Dial, span: Any, value: Scalar) -> Float[Array, "2"]:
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


def _pose(model: Any, dial: Dial, span: Array, start: Any) -> tuple[Curve, Float[Array, " n"], Any]:
    """The curve, a guess at its y for the model's own parameter, and a `start` that would pose the same curve.

    A start that is not an equilibrium supplies the first two itself, as `start._curve(model, dial)`.
    """
    if isinstance(start, Cycle):
        raise ValueError("Cycles cannot be continued; sweep jd.cycle over the parameter, or start from an equilibrium.")
    if hasattr(start, "_curve"):
        return *start._curve(model, dial), start
    system = autonomous_system(model, start.state if isinstance(start, Equilibrium) else start, _MOST_STATES)
    return equilibrium_curve(system, dial, span), system.start, system.like


@quick_jit
def _begin(
    curve: Curve, model: Parametrised, dial: Dial, span: Array, start: Array | Event
) -> tuple[Float[Array, " n+1"], Float[Array, " n"], Int[Array, ""]]:
    """A point of the curve, typical sizes for its entries, and a status code."""
    if isinstance(start, Event):
        z, found = step_off(curve, start, span)
        sizes, code = start.scale.z[:-1], first_failure((start.kind < 0, INVALID_INPUT), (~found, NO_CROSSING))
    else:
        p = dial.read(model)
        y, code = patient_newton(lambda y, args: args[0].residual(y, args[1]), start, (curve, p))
        z = jnp.append(y, p)
        sizes = typical_sizes(curve, z, span)
    valid = admissible(model) & admissible(dial.turn(model, span[0])) & admissible(dial.turn(model, span[1]))
    inside = (span[0] <= z[-1]) & (z[-1] <= span[1]) & (span[0] < span[1]) & jnp.all(jnp.isfinite(span))
    checks = (~valid, INVALID_PARAMETERS), (code != OK, code), (~inside, INVALID_INPUT)
    return z, sizes, first_failure(*checks, (~curve.accepts(z[:-1], z[-1]), INVALID_INPUT))


@quick_jit
def _follow(
    curve: Curve, z: Array, sizes: Array, span: Array, max_step: Array, code: Array, max_steps: int, most: int
) -> tuple[Path, Event, Bool[Array, ""]]:
    path = trace(curve, z, sizes, span, max_step, max_steps, code == OK)
    return path, *find_events(curve, path, most)


_moving_points, _moving_events = eqx.filter_jit(moving_points), eqx.filter_jit(moving_events)


@quick_jit
def _assemble(
    curve: Curve,
    dial: Dial,
    origin: Any,
    path: Path,
    points: Float[Array, "point n+1"],
    events: Event,
    places: Float[Array, "event n+1"],
    code: Int[Array, ""],
    overflow: Bool[Array, ""],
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
        shown = (z, jax.vmap(curve.state)(z[:, :-1], z[:, -1]))
        z, states = jax.tree.map(lambda rows: jnp.where(present, rows.T, jnp.nan).T + undefined, shown)
        return order, z, states, present

    anchor = tether(curve)
    undefined = undefined_unless(code == OK, anchor)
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
    ends = jnp.where(forward, path.ends, path.ends[::-1])
    stops = ((end > OK, end) for end in ends)
    status = Status(first_failure((code != OK, code), *stops, (overflow, TOO_MANY_BIFURCATIONS)))
    columns = (z[:, -1], z[:, :-1], states, stable, signs)
    return Branch(bifurcations, jnp.sum(present), status, *columns, ends, dial.name, names), Status(code)
