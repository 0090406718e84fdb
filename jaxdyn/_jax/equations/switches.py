"""Finding the times at which a vector field switches, from its traced program.

Wherever time alone feeds a comparison, a floor, a remainder or a table, some value stays within a cell (a sign, a
whole number, a row) until it crosses into the next. Cells that cut sines into quarters and squares into halves keep
each such value monotonic. So two times share all their cells only if nothing switches between them, however briefly.

A smooth event may be as brief. So the middle of a sigmoid, and the peak of a bump, count as switches too.
Any narrow bump is an exponential, a power or a quotient of something broad, whose slope can be sampled.
An entry of the state whose rate is constant is a clock, and stands for time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from ..jaxprs import as_function, reads_first_input
from ..tracing import frozen
from . import Field, Scalar, Vector

UNRESOLVED = (
    "{} switches on a function of time whose turning points are not known, so an event shorter than 1/4000 of the run "
    "may be stepped over. Give such forcing as a jd.Forcing, or list the times of its switches as jumps."
)

# How a value depends on time between switches. A function of several varying values may turn anywhere.
_CONSTANT, _STEPWISE, _LINEAR, _MONOTONIC, _ANY, _STATE = range(6)

_SAMPLES, _MOST_ROUNDS = 64, 80
_MOVING = """broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather max min neg pad reshape rev
select_n slice squeeze stack stop_gradient transpose"""
_ADDING = ("add", "add_any", "sub", "reduce_sum", "lt", "le", "gt", "ge")
_JOINING = ("broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "squeeze", "stack")
_PICKING = ("convert_element_type", "dynamic_slice", "reshape", "slice", "split", "squeeze", "unstack")
_SIGMOIDS = ("atan", "erf", "erfc", "logistic", "tanh")
# A larger array of smooth events is a pattern that moves over a grid, and changes all the time. Within a period, where
# steps are short anyway, it is the timing of many mutants, and ending a step for each would be slow.
_MOST_EVENTS, _MOST_IN_A_PERIOD = 1000, 16


class Cells(NamedTuple):
    """Values that depend on time alone, each with the ends of the cell that it is in."""

    value: Float[Array, " cell"]
    low: Float[Array, " cell"]
    high: Float[Array, " cell"]


class Switches(eqx.Module):
    """`cells(t)` of a field. If `sampled`, a value may leave its cell and come back, so it is looked at many times.

    The first `abrupt` cells are those at whose walls the field itself may jump.
    """

    cells: Callable[[Scalar], Cells]
    abrupt: int = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)
    unresolved: bool = eqx.field(static=True)

    def first(self, start: Scalar, end: Scalar, span: Scalar, margin: Callable[[Scalar], Scalar]) -> Scalar:
        """The first switch from `start` on, to within `margin`; or a time, up to `end`, before which there is none."""
        still, start, end = frozen((self, start, end))
        home, shares = still.cells(start).low, np.linspace(0, 1, 1 + (_SAMPLES if self.sampled else 4))[1:-1]
        if self.sampled:
            end = jnp.minimum(end, start + jnp.clip(2 * still._time_left(start), span / _SAMPLES**2, span / _SAMPLES))

        def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, count = carry
            guess = low + still._time_left(low)
            near = jnp.clip(guess + margin(jnp.minimum(guess, high)) * jnp.array([-0.2, 0.2]), low, high)
            times = jnp.concatenate([low + (high - low) * shares, near, high[None]])
            moved = jax.vmap(lambda t: jnp.any(still.cells(t).low != home))(times)
            high = jnp.min(jnp.where(moved, times, high))
            return jnp.max(jnp.where(~moved & (times <= high), times, low)), high, count + 1

        def wide(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[1] - carry[0] > margin(carry[1]) / 2) & (carry[2] < _MOST_ROUNDS)

        low, high, _ = jax.lax.while_loop(wide, narrow, (start, end, jnp.int32(0)))
        if not self.abrupt:
            return high
        # Its derivatives are those of the switch, if this crossing makes it. A turning point may lie there too.
        left = self._time_left(low, self.abrupt)
        return high + jnp.where(left < 4 * margin(high), left - frozen(left), 0.0)

    def _time_left(self, t: Scalar, among: int | None = None) -> Scalar:
        """How soon any value, or any `among` the first so many, would leave its cell at its present rate."""
        (value, low, high), (rate, _, _) = jax.jvp(self.cells, (t,), (jnp.ones_like(t),))
        wall = jnp.where(rate > 0, high, low)
        nears = (rate != 0) & jnp.isfinite(wall + value + rate)
        times = jnp.where(nears, jnp.where(nears, wall - value, 0.0) / jnp.where(nears, rate, 1.0), jnp.inf)
        return times[jnp.argmin(times[:among])]


class _Turn(NamedTuple):
    """Cells that keep a value monotonic."""

    cells: Cells
    periodic: bool


class _Value(NamedTuple):
    array: Any
    kind: int
    turns: tuple[_Turn, ...] = ()
    steep: bool = False  # whether it came through an exponential or a power
    clocks: Bool[np.ndarray, "..."] | None = None  # in a part of the state, the entries that `array` has right


class _Switch(NamedTuple):
    """The cells of a value that has this `kind` and these `turns`. With `peaks`, those of its slope are wanted."""

    cells: Cells
    kind: int
    turns: tuple[_Turn, ...] = ()
    smooth: bool = False
    peaks: bool = False


def find_switches(field: Field, t: Scalar, y: Vector, *, periodic: bool) -> Switches | None:
    """The switches of `field`, or None if time feeds none. Any clock reads as in `y` at the time `t`."""
    traced = jax.make_jaxpr(lambda t, y: field(t, y))(t, y)
    # The field of individuals is their births and deaths, and not a rate of change of the state.
    is_rate = [getattr(aval, "shape", None) for aval in traced.out_avals] == [y.shape]
    clocks = _constant_entries(traced.jaxpr) if is_rate else np.zeros(y.shape, bool)
    if not (reads_first_input(traced.jaxpr) or clocks.any()):
        return None
    found: list[_Switch] = []
    most, origin = _MOST_IN_A_PERIOD if periodic else _MOST_EVENTS, t
    pace = field(t, y) if clocks.any() else None

    def switches_at(t: Scalar) -> list[_Switch]:
        state = _Value(None, _STATE) if pace is None else _Value(y + (t - origin) * pace, _STATE, clocks=clocks)
        switches: list[_Switch] = []
        _walk(traced.jaxpr, traced.consts, [_Value(t, _LINEAR), state], switches)
        return [each for each in switches if not each.smooth or each.cells.value.size <= most]

    def peaking(t: Scalar) -> list[Array]:
        return [each.cells.value for each in switches_at(t) if each.peaks]

    def cells(t: Scalar) -> Cells:
        found[:] = switches_at(t)
        distinct = {id(each.cells): each.cells for each in found if not each.smooth}
        distinct |= {id(its.cells): its.cells for each in found if not each.peaks for its in (each, *each.turns)}
        if any(each.peaks for each in found):
            distinct |= {id(slope): _sign(slope) for slope in jax.jvp(peaking, (t,), (jnp.ones_like(t),))[1]}
        parts = [jnp.broadcast_arrays(*each) for each in distinct.values()]
        joined = (jnp.concatenate([jnp.zeros(0), *(part[i].ravel() for part in parts)]) for i in range(3))
        value, low, high = joined
        return Cells(value, jnp.nan_to_num(low, neginf=-jnp.inf), high)

    converted = eqx.filter_closure_convert(cells, t)
    unknown = [each for each in found if each.kind == _ANY]
    unresolved = any(not any(turn.periodic for turn in each.turns) for each in unknown if not each.smooth)
    abrupt = sum(math.prod(jnp.broadcast_shapes(*map(jnp.shape, each.cells))) for each in found if not each.smooth)
    return Switches(converted, abrupt, bool(unknown), unresolved) if found else None


def _constant_entries(jaxpr: Any) -> Bool[np.ndarray, " n"]:
    """The entries of a rate that are joined to the others, and depend on neither the time nor the state."""
    varying, sources = set(jaxpr.invars), {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    for eqn in jaxpr.eqns:
        if any(var in varying for var in eqn.invars if not isinstance(var, Literal)):
            varying.update(eqn.outvars)

    def constant(var: Any) -> Bool[np.ndarray, " entry"]:
        size = var.aval.size
        is_constant = isinstance(var, Literal) or var not in varying
        eqn = None if is_constant else sources.get(var)
        if (
            eqn is not None
            and eqn.primitive.name in _JOINING
            and not eqn.params.get("dimension", eqn.params.get("axis"))
        ):
            joined = np.concatenate([constant(part) for part in eqn.invars])
            if joined.size == size:
                return joined
        return np.full(size, is_constant)

    return constant(jaxpr.outvars[0])


def _picked(eqn: JaxprEqn, given: list[_Value]) -> list[_Value]:
    """Parts of a state that has clocks."""
    state, *places = given
    with jax.ensure_compile_time_eval():
        marks = as_function(eqn)(jnp.asarray(state.clocks, state.array.dtype), *(each.array for each in places))
    parts = zip(as_function(eqn)(*(value.array for value in given)), map(np.asarray, marks), strict=True)
    return [_Value(x, _LINEAR) if mark.all() else _Value(x, _STATE, clocks=mark > 0) for x, mark in parts]


def _walk(jaxpr: Any, constants: Any, inputs: list[_Value], found: list[_Switch]) -> list[_Value]:
    """Evaluate whatever does not depend on the state, and add each switch to `found`."""
    jaxpr, constants = (
        (jaxpr.jaxpr, jaxpr.consts) if hasattr(jaxpr, "consts") and constants is None else (jaxpr, constants or ())
    )
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(_Value(c, _CONSTANT) for c in constants), *inputs], strict=True)
    )

    def read(var: Any) -> _Value:
        return _Value(var.val, _CONSTANT) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        given, name = [read(var) for var in eqn.invars], eqn.primitive.name
        timed = any(_CONSTANT < value.kind < _STATE or value.clocks is not None for value in given)
        inner = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
        if name == "cond" and timed:
            for branch in eqn.params["branches"]:
                _walk(branch, None, given[1:], found)
        if timed and inner is not None and name != "scan" and eqn.params.get("name") != "searchsorted":
            outputs = _walk(inner, None, given, found)
        elif name in _PICKING and given[0].clocks is not None and all(isinstance(x, Literal) for x in eqn.invars[1:]):
            outputs = _picked(eqn, given)
        elif eqn.effects or any(value.kind == _STATE for value in given):
            outputs = [_Value(None, _STATE)] * len(eqn.outvars)
        else:
            outputs = [_follow(eqn, given, out, found) for out in as_function(eqn)(*(value.array for value in given))]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _follow(eqn: JaxprEqn, given: list[_Value], out: Any, found: list[_Switch]) -> _Value:
    """How the output of one operation depends on time."""
    name, varying = eqn.primitive.name, [value for value in given if value.kind >= _LINEAR]
    kind = max((value.kind for value in given), default=_CONSTANT)
    if not varying:
        return _Value(out, kind)
    x, turns = given[0].array, tuple({id(each): each for value in varying for each in value.turns}.values())
    is_square = name == "square" or (name == "mul" and eqn.invars[0] is eqn.invars[1])
    joint = kind if kind == _LINEAR or len(varying) == 1 else _ANY
    if name in _ADDING:
        kind = _ANY if name == "reduce_sum" and kind > _LINEAR else joint
    elif len(varying) > 1 and not is_square and name not in _MOVING.split():
        kind = _ANY
    elif is_square or (
        name not in (*_MOVING.split(), "mul", "abs") and (name not in ("div", "rem") or given[1].kind >= _LINEAR)
    ):
        kind = _ANY if name in ("dot_general", "scan", "while", "cond") else max(kind, _MONOTONIC)

    found.extend(_smooth_events(eqn, given, turns, out))
    if name in ("sin", "cos", "tan"):
        turns += (_Turn(_whole(x * (2 / np.pi)), True),)
    elif is_square or name in ("integer_pow", "pow", "cosh"):
        turns += (_Turn(_sign(x), False),)
    discrete = not jnp.issubdtype(out.dtype, jnp.inexact)
    if (cells := _cells_of(eqn, [value.array for value in given], out, discrete)) is not None:
        found.append(_Switch(cells, joint if len(varying) > 1 else varying[0].kind, turns))
    stepwise = discrete or name in ("floor", "ceil", "round", "sign")
    steep = name in ("exp", "pow") or any(value.steep for value in varying)
    return _Value(out, _STEPWISE) if stepwise else _Value(out, kind, turns, steep)


def _smooth_events(eqn: JaxprEqn, given: list[_Value], turns: tuple[_Turn, ...], out: Any) -> list[_Switch]:
    """The middle of a sigmoid; or the turning points that an operation may sharpen into narrow peaks."""
    name, varying = eqn.primitive.name, [value for value in given if value.kind >= _LINEAR]
    sharpened = given[-1] if name == "div" else varying[0]
    peaks = [_Switch(_sign(sharpened.array), _ANY, smooth=True, peaks=True)] * (sharpened.kind == _ANY)
    if name in (*_SIGMOIDS, "cosh"):
        return [_Switch(_sign(given[0].array), given[0].kind, turns, smooth=True), *peaks]
    divides = name == "div" and given[1].kind >= _LINEAR
    if divides or name in ("exp", "pow") or (name == "integer_pow" and not 0 <= eqn.params["y"] <= 4):
        return [*(_Switch(turn.cells, _LINEAR, smooth=True) for turn in turns), *peaks]
    rises_and_falls = name == "mul" and len(varying) == 2 and any(value.steep for value in varying)
    if rises_and_falls and not any(turn.periodic for turn in turns):
        return [_Switch(_sign(out), _ANY, smooth=True, peaks=True)]
    return []


def _cells_of(eqn: JaxprEqn, xs: list[Any], out: Any, discrete: bool) -> Cells | None:
    name = eqn.primitive.name
    if name in ("lt", "le", "gt", "ge", "max", "min"):
        return _sign(xs[0] - xs[1])
    if name in ("abs", "sign"):
        return _sign(xs[0])
    if name == "clamp":
        return _sign(jnp.stack(jnp.broadcast_arrays(xs[1] - xs[0], xs[1] - xs[2])))
    if name in ("floor", "ceil", "round", "rem") or (name == "convert_element_type" and discrete):
        return _whole(xs[0] / xs[1] if name == "rem" else xs[0] + 0.5 * (name == "round"))
    if eqn.params.get("name") == "searchsorted" and len(xs) == 2 and jnp.ndim(xs[0]) == 1:
        walls = jnp.concatenate([jnp.full(1, -jnp.inf), xs[0], jnp.full(1, jnp.inf)])
        return Cells(xs[1], walls[out], walls[out + 1])
    return Cells(1.0 * out, 1.0 * out, out + 1.0) if discrete and name not in ("eq", "ne", "is_finite") else None


def _sign(x: Array) -> Cells:
    return Cells(x, jnp.where(x > 0, 0.0, -jnp.inf), jnp.where(x > 0, jnp.inf, 0.0))


def _whole(x: Array) -> Cells:
    return Cells(x, jnp.floor(x), jnp.floor(x) + 1)
