"""A branch of cycles through a range of one parameter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...._core.codes import (
    BRANCH_UNDEFINED,
    CYCLE_NOT_INTEGRABLE,
    INVALID_INPUT,
    INVALID_PARAMETERS,
    NEUTRAL_CYCLES,
    NO_CYCLE_AT_START,
    NOT_ISOLATED,
    OK,
    POINTS_LEFT_OUT,
    WRONG_PERIOD,
)
from ...._core.options import whole_number
from ...._core.status import Status, first_failure
from ...._jax.compiling import compiled
from ...._jax.tracing import as_floats, frozen, is_concrete, tolerance
from ...._solve.curves.arclength import ASYMPTOTE, Path, trace
from ...._solve.curves.bordering import singularity
from ...._solve.curves.crossings import Event, find_events
from ...._solve.curves.curve import BRANCH, Scalar, unit
from ...._solve.curves.ends import gathered, in_order, nearest_point, to_front
from ...._solve.implicit import implicit_root, with_jacobian_of
from ...._solve.undefined import sum_of_floats
from ..._model import Model
from ..._parameters import admissible
from ..._periodic import breaks_period
from ..continuation import MOST_POINTS, checked_span, checked_steps
from ..equilibrium_curve import Dial
from ..listing import Listing, conclude, end_of
from .curve import FLIP, TORUS, CycleCurve
from .result import CycleBifurcation, CycleBranch
from .starts import Seed, cycle_curve, seed_of

_OFFSETS = (3e-2, -3e-2, 1e-2, -1e-2, 3e-3, -3e-3)


def continue_cycle(
    model: Model,
    name: str,
    span: Float[ArrayLike, "2"] | tuple[Any, Any],
    start: Any,
    *,
    max_step: float = 0.02,
    max_steps: int = 1000,
    max_bifurcations: int = 32,
    throw: bool = True,
) -> CycleBranch:
    """The branch of cycles through `start`, stable or not, followed both ways while a parameter stays within `span`.

    It works on flows, forced systems and maps. Conserved sums of states keep their values at `start`. The parameter and
    the period of a bifurcation have implicit derivatives in the other parameters.

    Args:
        model: A model with at most 100 states.
        name: The parameter to vary. It may be an entry of an array, as in "K[0]".
        span: Its lower and upper ends, between which the start must lie.
        start: A result of `jd.cycle` for this model, a Hopf point, or a flip of a map's equilibria. A flip or a branch
            point of cycles, from an earlier call, starts the doubled or the crossing branch.
        max_step: The most that a step moves the parameter, as a share of the span.
        max_steps: The most steps each way.
        max_bifurcations: The most bifurcations that are kept.
        throw: Whether, outside `jit` and `vmap`, a failure to start raises and an incomplete branch warns.

    Returns:
        The `CycleBranch`. One that stops early comes back as far as it got, and its status and ends say why.

    Raises:
        ValueError: If the parameter, the span or an option cannot be used, or no cycles begin at such a start.
        SolverError: If no cycle is found near `start`.
    """
    dial, max_steps = Dial.of(model, name), checked_steps(max_step, max_steps)
    most = whole_number(max_bifurcations, "max_bifurcations", 1, MOST_POINTS)
    span = frozen(checked_span(model, dial, span, getattr(start, "parameter", dial.read(model))))
    seed = seed_of(model, dial, start)
    curve = cycle_curve(model, dial, seed.frame, span)
    branch, failure = _follow(frozen(curve), seed, span, as_floats(max_step, "max_step"), max_steps, most)
    if not is_concrete(curve):
        rows = branch.bifurcations._rows
        parameter, period = with_jacobian_of(_moving, curve, rows, (rows.parameter, rows.period))
        rows = dataclasses.replace(rows, parameter=parameter, period=period)
        branch = dataclasses.replace(
            branch, bifurcations=Listing(branch.bifurcations.count, rows, sum_of_floats(model))
        )
    conclude(branch, failure, throw, f"branch of cycles in {dial.name}")
    return branch


@compiled()
def _follow(
    curve: CycleCurve, seed: Seed, span: Array, max_step: Scalar, max_steps: int, most: int
) -> tuple[CycleBranch, Status]:
    z, jacobian, code = _begin(curve, seed, span)
    path = trace(curve, z, curve.sizes(z[:-1], z[:-1]), span, max_step, max_steps, code == OK, jacobian)
    path = path._replace(ends=jnp.where(code == NEUTRAL_CYCLES, NOT_ISOLATED, path.ends))
    code = jnp.where(code == NEUTRAL_CYCLES, OK, code)
    return _assemble(curve, path, *find_events(curve, path, most), code), Status(code)


def _begin(curve: CycleCurve, seed: Seed, span: Array) -> tuple[Float[Array, " m+1"], Array, Int[Array, ""]]:
    """A cycle of the branch, the Jacobian there, and a status code."""
    sizes = jnp.append(curve.sizes(seed.z[:-1], seed.z[:-1]), jnp.ptp(span))
    steps_off = jnp.any(seed.mode != 0)
    mode = jnp.where(steps_off, seed.mode / jnp.max(jnp.abs(seed.mode / sizes)), 0.0)
    normal = jnp.where(steps_off, unit(mode / sizes), jnp.zeros_like(mode).at[-1].set(1.0))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, jacobian, found = nearest_point(curve, seed.z + jnp.array(_OFFSETS)[carry[3]] * mode, normal, sizes)
        found &= curve.accepts(z[:-1], z[-1]) & (span[0] <= z[-1]) & (z[-1] <= span[1])
        return z, jacobian, found, jnp.where(steps_off, carry[3] + 1, len(_OFFSETS))

    valid = admissible(curve.system(span[0]).model) & admissible(curve.system(span[1]).model)
    usable = seed.usable & (span[0] < span[1]) & jnp.all(jnp.isfinite(span))
    carry = seed.z, jnp.zeros((len(mode) - 1, len(mode))), jnp.array(False), jnp.array(0)
    z, jacobian, found, _ = jax.lax.while_loop(
        lambda c: valid & usable & ~c[2] & (c[3] < len(_OFFSETS)), attempt, carry
    )
    neutral = jnp.min(jnp.abs(curve.multipliers(z[:-1], z[-1], jacobian[:, :-1]) - 1)) < tolerance(1e-8)
    code = first_failure(
        (~valid, INVALID_PARAMETERS),
        (~usable, INVALID_INPUT),
        (jnp.any(jax.lax.map(lambda p: breaks_period(curve.system(p)), span)), WRONG_PERIOD),
        (~found, NO_CYCLE_AT_START),
        (neutral, NEUTRAL_CYCLES),
    )
    return z, jacobian, code


def _assemble(curve: CycleCurve, path: Path, events: Event, missing: Array, code: Array) -> CycleBranch:
    """Check and describe each point, and leave out any that fails."""
    ordered, most = in_order(path, events, code == OK), len(events.kind)

    def describe(i: Array) -> tuple[dict[str, Array], Array]:
        z, event = ordered.z[i], ordered.event[i]

        def at_event() -> tuple[Array, Array]:
            jacobian, _ = curve.linearised(z)
            return curve.notes(z, jacobian), _mode(curve, jacobian, jax.tree.map(lambda rows: rows[event], events))

        notes, mode = jax.lax.cond(event >= 0, at_event, lambda: (ordered.notes[i], z))
        gains, parts = jnp.split(notes, [len(curve.nodes(z))])
        values = jax.lax.complex(*jnp.split(parts, 2))
        stable = (event < 0) & (jnp.abs(values[0]) < 1 - tolerance(1e-8))
        if curve.totals is not None:
            values = jnp.where(jnp.arange(len(values)) >= len(values) - curve.totals.count, 1.0, values)
        values = jnp.append(values, jnp.ones(len(curve.frame.wave) - len(values)))
        row = curve.outline(z, gains)._asdict()
        return row | {"multipliers": values[jnp.argsort(-jnp.abs(values))], "stable": stable}, mode

    def fill(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        row, mode = describe(i)
        slot = jnp.where(ordered.event[i] < 0, most, ordered.event[i])
        return jax.tree.map(lambda rows, x: rows.at[i].set(x), carry[0], row), carry[1].at[slot].set(mode, mode="drop")

    size, length = len(curve.frame.wave), len(ordered.z)
    blank = {name: jnp.zeros((length, size)) for name in ("low", "high")} | {"period": jnp.zeros(length)}
    blank |= {"closes": jnp.zeros(length, bool), "stable": jnp.zeros(length, bool), "multipliers": blank["low"] + 0j}
    columns, modes = jax.lax.fori_loop(0, ordered.filled, fill, (blank, events.z))

    kept = columns.pop("closes")
    order, filled = to_front(kept)
    z, system = ordered.z, curve.system(ordered.z[0, -1])
    columns |= {"parameter": z[:, -1], "state": jax.vmap(curve.state)(z[:, :-1], z[:, -1])}
    columns |= {"minima": jax.vmap(system.state)(columns["low"]), "maxima": jax.vmap(system.state)(columns["high"])}
    columns = gathered(columns, order, filled)

    places, listed = to_front((ordered.event[order] >= 0) & filled, most)
    which = ordered.event[order][places]
    shown = {name: columns[name] for name in ("parameter", "period", "state", "minima", "maxima", "multipliers")}
    rows = CycleBifurcation(
        **gathered(shown, places, listed),
        _kind=jnp.where(listed, events.kind[which], -1),
        _simple=listed & events.simple[which],
        _place=places,
        _angle=jnp.nan_to_num(events.frequency[which]),
        _z=events.z[which],
        _mode=modes[which],
        _frame=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *leaf.shape)), curve.frame),
        parameter_name=curve.dial.name,
    )
    ends = jax.vmap(lambda code, z: _end(curve, code, z))(ordered.ends, ordered.outer)
    stops = (
        (
            end > OK,
            jnp.select([end == NOT_ISOLATED, end == BRANCH_UNDEFINED], [NEUTRAL_CYCLES, CYCLE_NOT_INTEGRABLE], end),
        )
        for end in ordered.ends
    )
    status = first_failure(
        (code != OK, code), *stops, (jnp.sum(kept) < ordered.filled, POINTS_LEFT_OUT), (True, missing)
    )
    listing, names = Listing(jnp.sum(listed), rows, jnp.zeros(())), curve.model._names(curve.frame.like)
    return CycleBranch(listing, jnp.sum(kept), Status(status), columns, ends * (code == OK), curve.dial.name, names)


def _end(curve: CycleCurve, code: Int[Array, ""], z: Float[Array, " m+1"]) -> Int[Array, ""]:
    """The index in `ENDS` for an end of the path, whose outermost point is `z`."""
    return jnp.where(code == ASYMPTOTE, curve.limit(z[:-1], z[-1]), end_of(code, curve.ending(z[:-1], z[-1])))


def _mode(curve: CycleCurve, jacobian: Array, event: Event) -> Float[Array, " m+1"]:
    """At a flip, the perturbation that changes sign in a period. At a branch point, the way across the branch."""
    flip, sizes = event.kind == FLIP, event.scale.z
    twisted = jnp.block(
        [[curve.twisted(jacobian[:, :-1], -1.0), np.zeros((len(jacobian), 1))], [np.eye(len(sizes))[-1]]]
    )
    crossed = jnp.vstack([event.scale.of(jacobian), unit(event.tangent / sizes)])
    null = jnp.linalg.svd(jnp.nan_to_num(jnp.where(flip, twisted, crossed)))[2][-1]
    return jnp.where(jnp.abs(null) < tolerance(1e-10), 0.0, null) * jnp.where(flip, 1.0, sizes)


def _moving(curve: CycleCurve, rows: CycleBifurcation) -> tuple[Array, Array]:
    """The parameter and the period of each bifurcation, differentiable through the equations that define it."""

    def move(row: tuple[Array, ...]) -> tuple[Array, Array]:
        z, kind, angle, simple = row
        x = jnp.append(z, 0.0)
        z = jax.lax.cond(simple, lambda: implicit_root(_defining, x, (curve, kind, angle)), lambda: x)[:-1]
        return z[-1], jnp.where(simple, curve.period(z), 0.0)

    return jax.lax.map(move, (rows._z, rows._kind, rows._angle, rows._simple))


def _defining(x: Array, args: tuple[CycleCurve, Array, Array]) -> Array:
    """The last unknown turns the multiplier of a torus point, and is the slack of Moore (1980) at a branch point."""
    (curve, kind, angle), z, spare = args, x[:-1], x[-1]
    jacobian, value = curve.linearised(z)
    multiplier = jnp.where(kind == TORUS, jnp.exp(1j * (angle + spare)), -1.0)
    square = jacobian[:, :-1]
    gap, left, _ = singularity(jnp.where((kind == TORUS) | (kind == FLIP), curve.twisted(square, multiplier), square))
    last = jnp.select([kind == TORUS, kind == BRANCH], [gap.imag, left.real @ jacobian[:, -1]], spare)
    return jnp.append(value + (kind == BRANCH) * spare * frozen(left.real), jnp.stack([gap.real, last]))
