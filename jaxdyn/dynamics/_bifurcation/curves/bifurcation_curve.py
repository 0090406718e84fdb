"""A bifurcation through a range of two parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._core.codes import (
    BRANCH_POINT_BROKEN,
    DEGENERATE_BIFURCATION,
    INVALID_INPUT,
    INVALID_PARAMETERS,
    NO_BIFURCATION_AT_START,
    NOT_ISOLATED,
    OK,
    POINTS_LEFT_OUT,
    TOO_MANY_BIFURCATIONS,
    TOO_MANY_CURVE_POINTS,
)
from ...._core.options import whole_number
from ...._core.status import Status, first_failure
from ...._jax.compiling import compiled
from ...._jax.tracing import as_floats, frozen, is_concrete, tolerance
from ...._solve.curves.arclength import BOUNDARY, Path, parameter_scale, trace
from ...._solve.curves.crossings import Event, find_events
from ...._solve.curves.curve import COMMON_TESTS, Scalar, Scale
from ...._solve.curves.ends import gathered, in_order, nearest_point, to_front
from ...._solve.implicit import implicit_root, with_jacobian_of
from ...._solve.undefined import sum_of_floats
from ..._parameters import Parametrised, admissible
from ..branch import Bifurcation
from ..continuation import MOST_POINTS, checked_span, checked_steps, pose
from ..cycles.curve import KINDS as CYCLE_KINDS
from ..cycles.curve import CycleCurve
from ..cycles.result import CycleBifurcation
from ..cycles.starts import cycle_curve
from ..equilibrium_curve import Dial, EquilibriumCurve
from ..listing import ENDS, Listing, conclude, end_of
from .kinds import BranchCurve, FlipCurve, FoldCurve, HopfCurve, ZeroCurve
from .plane import PLACE, PlaneCurve
from .result import BifurcationCurve, CurvePoint

_MOST_STATES = 100
_SINGULAR: dict[str, type[PlaneCurve]] = {"fold": FoldCurve, "flip": FlipCurve, "branch": BranchCurve}


def bifurcation_curve(
    model: Parametrised,
    spans: Mapping[str, Any],
    start: Bifurcation | CycleBifurcation,
    *,
    kind: str | None = None,
    max_step: float = 0.02,
    max_steps: int = 1000,
    max_points: int = 32,
    throw: bool = True,
) -> BifurcationCurve:
    """The curve on which a bifurcation persists, followed both ways while two parameters stay within their spans.

    It follows folds, flips, Hopf and branch points of equilibria; folds and flips of cycles; and folds, branch points
    and changes of evolutionary stability of singular points. Its special points have derivatives in other parameters.

    Args:
        model: The model that `start` came from, with at most 100 states.
        spans: The lower and upper ends of two parameters, as in `{"r": (0, 1), "K": (1, 30)}`. One is the parameter in
            which `start` was found, and the model's own value of the other must lie within its span.
        start: A bifurcation from `jd.continuation` or `jd.continue_cycle`.
        kind: The kind of `start`. It is needed only if that is traced, under `jit` or `vmap`.
        max_step: The most that a step moves a parameter, as a share of its span.
        max_steps: The most steps each way.
        max_points: The most special points that are kept.
        throw: Whether, outside `jit` and `vmap`, a failure to start raises and an incomplete curve warns.

    Returns:
        The `BifurcationCurve`. One that stops early comes back as far as it got, and its status and ends say why.

    Raises:
        ValueError: If a parameter, a span or an option cannot be used, or no curve begins at such a start.
        SolverError: If the model has no such bifurcation near `start`.
    """
    if not (isinstance(spans, Mapping) and len(spans) == 2):
        raise ValueError(f'spans must give two parameters, as in {{"r": (0, 1), "K": (1, 30)}}, not {spans!r}.')
    dials, limits = [Dial.of(model, name) for name in spans], list(spans.values())
    names, kind = tuple(dial.name for dial in dials), _checked_kind(start, kind)
    max_steps, most = checked_steps(max_step, max_steps), whole_number(max_points, "max_points", 1, MOST_POINTS)
    if names.count(start.parameter_name) != 1:
        raise ValueError(f"The start is a bifurcation in {start.parameter_name}, so that must be one of the two spans.")
    own, start = names.index(start.parameter_name), frozen(start)
    value = frozen(dials[1 - own].read(model))
    first = frozen(checked_span(model, dials[own], limits[own], start.parameter))
    second = frozen(checked_span(model, dials[1 - own], limits[1 - own], value))

    curve, z, usable = _posed(model, (dials[own], dials[1 - own]), first, start, kind)
    options = as_floats(max_step, "max_step"), max_steps, most, kind, names, own
    result, failure = _follow(frozen(curve), frozen(model), dials[own], z, second, usable, *options)
    if not is_concrete(curve):
        rows = result.points._rows
        values = with_jacobian_of(_moving, curve, rows, rows._values[:: 1 - 2 * own])[:: 1 - 2 * own]
        points = Listing(result.points.count, dataclasses.replace(rows, _values=values), sum_of_floats(model))
        result = dataclasses.replace(result, points=points)
    conclude(result, failure, throw, f"curve in {names[0]} and {names[1]}")
    return result


def _checked_kind(start: Any, kind: str | None) -> str:
    if not isinstance(start, Bifurcation | CycleBifurcation):
        raise ValueError(
            f"A curve cannot start from a {type(start).__name__}; give one of the .bifurcations of a branch."
        )
    if np.ndim(start.parameter):
        raise ValueError("The start is a batch; take one of it, or use jax.vmap.")
    if isinstance(start.kind, str) and kind not in (None, start.kind):
        raise ValueError(f"The start is of the kind {start.kind!r}, not {kind!r}.")
    kind = start.kind if isinstance(start.kind, str) else kind
    if kind is None:
        raise ValueError('Under jit and vmap the kind of the start cannot be read; name it, as in kind="fold".')
    known = ["fold", "flip"]
    if isinstance(start, Bifurcation):
        known = ["fold", "branch", *(["hopf", "flip"] if start._source is not None else ["evolutionary_stability"])]
    if kind not in known:
        raise ValueError(f"A {kind} point cannot be followed in two parameters; give one of: {', '.join(known)}.")
    return kind


def _posed(
    model: Any, dials: tuple[Dial, Dial], span: Array, start: Bifurcation | CycleBifurcation, kind: str
) -> tuple[PlaneCurve, Float[Array, " n+1"], Array]:
    """The curve, the start as a point of its base, and whether that is of the right kind."""
    if isinstance(start, CycleBifurcation):
        z, scale = start._z, Scale(jnp.ones(len(start._z)), jnp.ones(len(start._z) - 1))
        base = cycle_curve(model, dials[0], start._frame, span)
        return _SINGULAR[kind](base, dials[1], span, scale), z, start._kind == CYCLE_KINDS.index(kind)
    event = start._event
    if len(event.z) - 1 > _MOST_STATES:
        raise ValueError(f"The state has {len(event.z) - 1} entries; this solver takes at most {_MOST_STATES}.")
    base, guess, _ = pose(dials[0].turn(model, start.parameter), dials[0], span, start._origin)
    if len(guess) != len(event.z) - 1:
        raise ValueError(f"This bifurcation is not one of {type(model).__name__}.")
    if base.computed:
        raise ValueError("A singular point whose residents cycle can be followed in only one parameter; use jd.sweep.")
    common = base, dials[1], span, event.scale
    if kind in _SINGULAR:
        curve = _SINGULAR[kind](*common)
    elif isinstance(base, EquilibriumCurve):
        curve = HopfCurve(*common, (2 * jnp.sin(event.frequency / 2) if model.discrete else event.frequency) ** 2)
    else:
        curve = ZeroCurve(*common, event.test - COMMON_TESTS)
    return curve, event.z, event.kind == start._kinds.index(kind)


@compiled(lambda curve, *_: "scalars" if isinstance(curve.base, CycleCurve) else "none")
def _follow(
    curve: PlaneCurve,
    model: Parametrised,
    dial: Dial,
    start: Array,
    span: Array,
    usable: Array,
    max_step: Scalar,
    max_steps: int,
    most: int,
    *shown: Any,
) -> tuple[BifurcationCurve, Status]:
    extras, p = jnp.full(curve.extras, curve.typical if isinstance(curve, HopfCurve) else 0.0), curve.dial.read(model)
    guess = jnp.concatenate([start[:-1], extras, start[-1:], p[None]])
    sizes = curve.sizes(guess[:-1], jnp.concatenate([curve.scale.z[:-1], extras, curve.scale.z[-1:]]))
    scales = jnp.append(sizes, parameter_scale(p, span))
    z, jacobian, found = nearest_point(curve, guess, jnp.zeros_like(guess).at[-1].set(1.0), scales)
    corners = [turner.turn(model, end) for turner, ends in ((dial, curve.span), (curve.dial, span)) for end in ends]
    code = first_failure(
        (~jnp.all(jnp.array([admissible(each) for each in corners])), INVALID_PARAMETERS),
        (~(usable & (span[0] <= p) & (p <= span[1]) & (span[0] < span[1])), INVALID_INPUT),
        (~(found & curve.accepts(z[:-1], z[-1])), NO_BIFURCATION_AT_START),
    )
    path = trace(curve, z, sizes, span, max_step, max_steps, code == OK, jacobian)
    events, missing = find_events(curve, path, most + 32)  # with room for the places where the curve turns
    return _assemble(curve, path, events, missing, code, most, *shown), Status(code)


def _assemble(
    curve: PlaneCurve,
    path: Path,
    events: Event,
    missing: Int[Array, ""],
    code: Int[Array, ""],
    most: int,
    kind: str,
    names: tuple[str, str],
    own: int,
) -> BifurcationCurve:
    ordered, sizes = in_order(path, events, code == OK), jnp.max(path.points.scale.z, axis=0)

    def check(i: Array, kept: Array) -> Array:
        return kept.at[i].set(curve.holds(ordered.z[i], sizes))

    kept = jax.lax.fori_loop(0, ordered.filled, check, jnp.zeros(len(ordered.z), bool))
    order, filled = to_front(kept)
    z = ordered.z.at[:, -2].set(jnp.clip(ordered.z[:, -2], *curve.span))
    states = jax.lax.map(lambda z: curve.state(z[:-1], z[-1]), z, batch_size=256)
    values, states = gathered(((z[:, -2], z[:, -1])[:: 1 - 2 * own], states), order, filled)

    event = ordered.event[order]
    special = filled & (event >= 0) & (events.kind[event] > PLACE)
    places, listed = to_front(special, most)
    found = jax.tree.map(lambda rows: rows[event[places]], events)
    details = jnp.where(listed, found.kind, -1), listed & found.simple, path.points.tests.shape[1] - 1 - found.test
    rows = CurvePoint(gathered(states, places, listed), gathered(values, places, listed), *details, found.z, names)

    # The model may be undefined beyond the first span, which the search has no other way to land on.
    at_edge = jax.vmap(lambda z: curve.beyond_span(z, -tolerance(1e-6)))(ordered.outer)
    codes = jnp.where(at_edge & (ordered.ends > OK), OK, ordered.ends)
    ends = jax.vmap(lambda end, z: end_of(end, curve.ending(z)))(codes, ordered.outer)
    broken = jnp.any((codes == BOUNDARY) & (ends == ENDS.index("broken")))
    stops = ((end > OK, jnp.where(end == NOT_ISOLATED, DEGENERATE_BIFURCATION, end)) for end in codes)
    checks = (
        (broken, BRANCH_POINT_BROKEN),
        (jnp.sum(kept) < ordered.filled, POINTS_LEFT_OUT),
        (jnp.sum(special) > most, TOO_MANY_CURVE_POINTS),
    )
    status = Status(
        first_failure(
            (code != OK, code),
            *stops,
            *checks,
            (missing == TOO_MANY_BIFURCATIONS, TOO_MANY_CURVE_POINTS),
            (True, missing),
        )
    )
    points, of_cycles = Listing(jnp.sum(listed), rows, jnp.zeros(())), isinstance(curve.base, CycleCurve)
    return BifurcationCurve(points, jnp.sum(kept), status, values, states, ends * (code == OK), kind, of_cycles, names)


def _moving(curve: PlaneCurve, rows: CurvePoint) -> tuple[Array, Array]:
    """Both parameters of each special point, differentiable through the equations that define it."""

    def move(row: tuple[Array, ...]) -> tuple[Array, Array]:
        z, simple, *which = row
        z = jax.lax.cond(simple, lambda: implicit_root(_defining, z, (curve, *which)), lambda: z)
        return z[-2], z[-1]

    return jax.lax.map(move, (rows._z, rows._simple, rows._kind, rows._test))


def _defining(z: Array, args: tuple[PlaneCurve, Array, Array]) -> Array:
    return args[0].defining(z, *args[1:])
