"""Finding where a vector field jumps with the state, from its traced program.

Each comparison, sign, rounding or table that the state feeds has a level, which changes sign at the threshold.
The field can be evaluated as if the state were on either side of each, which extends it smoothly across.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float, Int

from ..jaxprs import evaluate, operations_in, pruned
from ..tracing import bind_equation
from . import Field, Scalar, Vector

Levels = Float[Array, " level"]
Sides = Int[Array, " level"]  # 1 where a level is positive, -1 where it is not, and 0 to leave that to the state

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # the sign of a - b where each holds
_ROUNDINGS = ("floor", "ceil", "round", "rem", "convert_element_type")
_WHOLE_CALLS = ("searchsorted", "remainder", "floor_divide")  # functions of jax.numpy that have one threshold each
_BY_COMPARISON = ("sign", "argmax", "argmin", "sort", "eq")  # these are rewritten as comparisons
_MOST_RIVALS = 64  # in a ranking
_COPYING = ("broadcast_in_dim", "convert_element_type", "copy")
_ZERO_AT_ZERO = ("abs", "atan", "div", "expm1", "integer_pow", "log1p", "neg", "pow", "sin", "sqrt", "square", "tanh")


class Reading(NamedTuple):
    """The rate of change, the levels, and the sides that the state is really on."""

    rate: Vector
    levels: Levels
    sides: Sides


class Thresholds(eqx.Module):
    """A vector field as a traced program, in which the operations at the `places` jump with the state."""

    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)
    places: frozenset[int] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def change(self, t: Scalar, y: Vector, forced: Sides, elapsed: Scalar | float, moved: Vector) -> Levels:
        """The change of each level, to first order, as some time elapses and the state moves."""
        t = jnp.asarray(t, y.dtype)
        return jax.jvp(lambda t, y: self(t, y, forced).levels, (t, y), (jnp.zeros_like(t) + elapsed, moved))[1]

    def __call__(self, t: Scalar, y: Vector, forced: Sides | None = None) -> Reading:
        """The field, as if the state were on the sides `forced`."""
        levels, sides = [], []

        def apply(place: int, eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
            outputs = bind_equation(eqn, inputs)
            if place not in self.places:
                return outputs
            jump = _jump_of(eqn, inputs, outputs[0])
            start = sum(level.size for level in levels)
            levels.append(jnp.ravel(jump.level).astype(y.dtype))
            sides.append(jnp.where(jump.positive, 1, -1).astype(jnp.int32).ravel())
            if forced is None:
                return outputs
            side = forced[start : start + jump.level.size].reshape(jump.level.shape)
            output = jump.output(side > 0).astype(outputs[0].dtype)
            return [jnp.where(side == 0, outputs[0], output), *outputs[1:]]  # any others are its derivatives

        (rate,) = evaluate(self.jaxpr, self.constants, [jnp.asarray(t, y.dtype), y], apply)
        return Reading(rate, jnp.concatenate(levels), jnp.concatenate(sides))


def find_thresholds(field: Field, t: Scalar, y: Vector) -> Thresholds | None:
    """The thresholds of `field`, or None if it cannot jump with the state."""
    traced = jax.make_jaxpr(lambda t, y: field(t, y))(jnp.asarray(t, y.dtype), y)
    if not _may_jump(traced.jaxpr):
        return None
    flat = jax.make_jaxpr(lambda t, y: _inlined(traced, [t, y]))(jnp.asarray(t, y.dtype), y)
    jaxpr = pruned(flat.jaxpr)
    places = [place for place in _fed_by_state(jaxpr) if not _is_kink(jaxpr.eqns[place], jaxpr)]
    count = sum(_aval(jaxpr.eqns[place].outvars[0]).size for place in places)
    return Thresholds([jnp.asarray(x) for x in flat.consts], jaxpr, frozenset(places), count) if count else None


def _may_jump(jaxpr: Any) -> bool:
    return bool(operations_in(jaxpr) & {*_COMPARISONS, *_ROUNDINGS, *_BY_COMPARISON, "lt_to", "le_to"})


def _aval(var: Any) -> Any:
    return var.aval


def _name(eqn: JaxprEqn) -> str:
    return eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name


def _inlined(traced: Any, inputs: Sequence[Any]) -> list[Array]:
    """The outputs of a program, with the calls and branches that may hold a threshold written out.

    A function with a derivative of its own stays whole, as does a loop, whose comparisons mostly say when to stop.
    """

    def apply(_: int, eqn: JaxprEqn, given: list[Array]) -> list[Array]:
        name, parameters = _name(eqn), eqn.params
        is_continuous = name == "_interp" and len(given) == 3  # with no values given for beyond its ends
        if eqn.primitive.name == "jit" and name not in _WHOLE_CALLS and not is_continuous:
            return _inlined(parameters["jaxpr"], given)
        if name in ("checkpoint", "remat2"):
            return evaluate(parameters["jaxpr"], (), given, apply)
        is_branch = name == "cond" and not parameters.get("branches_platforms") and not eqn.effects
        if is_branch and any(_may_jump(branch.jaxpr) for branch in parameters["branches"]):
            cases = zip(*(_inlined(branch, given[1:]) for branch in parameters["branches"]), strict=True)
            return [jax.lax.select_n(given[0], *case) for case in cases]
        outputs = bind_equation(eqn, given)
        if name in ("max", "min", "reduce_max", "reduce_min"):
            extremes.append(_Extreme(outputs[0], given, 1 if name.endswith("max") else -1))
        is_real = bool(given) and eqn.primitive.name in _BY_COMPARISON and jnp.result_type(given[0]).kind == "f"
        return (is_real and _by_comparison(eqn, given, outputs, extremes)) or outputs

    extremes: list[_Extreme] = []
    return evaluate(traced.jaxpr, traced.consts, inputs, apply)


class _Extreme(NamedTuple):
    """The greatest (1) or the least (-1) of two rivals, or of the entries of one."""

    value: Array
    rivals: list[Array]
    direction: int


def _by_comparison(
    eqn: JaxprEqn, given: list[Array], outputs: list[Array], extremes: list[_Extreme]
) -> list[Array] | None:
    """The outputs of a sign or a ranking, in terms of comparisons; or None if it is not of a form that is known."""
    name, x, dtype = _name(eqn), jnp.asarray(given[0]), outputs[-1].dtype
    if name == "sign":
        return [(x > 0).astype(dtype) - (x < 0).astype(dtype)]
    if name in ("argmax", "argmin") and x.shape[eqn.params["axes"][0]] <= _MOST_RIVALS:
        rivals = jnp.moveaxis(x if name == "argmax" else -x, eqn.params["axes"][0], 0)
        leads = rivals[1:] > jax.lax.cummax(rivals[:-1])
        places = np.arange(1, len(rivals)).reshape(-1, *[1] * (rivals.ndim - 1))
        return [jnp.max(leads * places, axis=0, initial=0).astype(dtype)]
    is_argsort = name == "sort" and len(given) == 2 and eqn.params["num_keys"] == 1 and dtype.kind == "i"
    if is_argsort and x.ndim == 1 and len(x) <= _MOST_RIVALS:
        first, second = np.triu_indices(len(x), 1)
        losers = jnp.where(x[first] > x[second], first, second)
        ranks = jnp.sum(losers[:, None] == np.arange(len(x)), axis=0)
        return [outputs[0], given[1][jnp.argsort(ranks)]]
    for value, rivals, direction in extremes if name == "eq" else ():  # as in `x == x.max()`
        if not any(each is value for each in given):
            continue
        entry = given[1] if given[0] is value else given[0]
        if len(rivals) == 2 and any(entry is rival for rival in rivals):
            return [direction * (entry - rivals[entry is rivals[0]]) >= 0]
        if entry is rivals[0] and value.ndim == 0 and rivals[0].size <= _MOST_RIVALS:
            return [jnp.all(direction * (rivals[0][..., None] - rivals[0].ravel()) >= 0, axis=-1)]
    return None


def _fed_by_state(jaxpr: Any) -> list[int]:
    """The places of the operations that jump as the state changes. `stop_gradient` hides the state from them."""
    moving, places = {jaxpr.invars[1]}, []
    for place, eqn in enumerate(jaxpr.eqns):
        name = _name(eqn)
        if name == "stop_gradient" or not any(var in moving for var in eqn.invars if not isinstance(var, Literal)):
            continue
        floats = [var for var in eqn.outvars if jnp.issubdtype(_aval(var).dtype, jnp.inexact)]
        if name == "convert_element_type":
            jumps = jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
        elif name == "searchsorted":
            jumps = len(eqn.invars) == 2 and _aval(eqn.invars[0]).ndim == 1
        else:
            jumps = name in (*_COMPARISONS, *_ROUNDINGS, *_WHOLE_CALLS)
        if jumps:
            places.append(place)
        if not jumps or name in ("rem", "remainder"):
            moving.update(floats)
    return places


def _is_kink(threshold: JaxprEqn, jaxpr: Any) -> bool:
    """Whether the form of the program shows that the field is continuous there, as `where(x > 0, a * x, 0)` does.

    It follows which values vanish on the threshold, and which would jump there. An exponent is taken to be positive.
    """
    if _name(threshold) not in _COMPARISONS:
        return False
    originals: dict[int, Any] = {}  # of the values that are only copies

    def identity(var: Any) -> Any:
        is_number = isinstance(var, Literal) and not np.ndim(var.val)
        return ("number", float(var.val)) if is_number else originals.get(id(var), id(var))

    for eqn in jaxpr.eqns:
        is_copy = _name(eqn) in _COPYING and not jnp.issubdtype(_aval(eqn.outvars[0]).dtype, jnp.integer)
        if is_copy and _aval(eqn.invars[0]).shape in ((), _aval(eqn.outvars[0]).shape):
            originals[id(eqn.outvars[0])] = identity(eqn.invars[0])

    zero, shape = ("number", 0.0), _aval(threshold.outvars[0]).shape
    equal = {identity(var) for var in threshold.invars}  # the two values that are compared
    vanishing, jumping = equal.copy() if zero in equal else {zero}, {id(threshold.outvars[0])}
    for eqn in jaxpr.eqns:
        inputs, outputs = [identity(var) for var in eqn.invars], {id(var) for var in eqn.outvars}
        is_entrywise = all(_aval(var).shape == shape for var in eqn.outvars)
        name, cases = _name(eqn) if is_entrywise else None, set(inputs[1:])
        power = eqn.params["y"] if name == "integer_pow" else -1 if name == "div" else 1  # of its last input
        if power < 0 and inputs[-1] in vanishing:  # a pole can cancel a zero
            return False
        if (name == "mul" and vanishing & set(inputs)) or (name == "select_n" and cases <= vanishing):
            vanishing |= outputs
        elif name == "select_n" and cases <= equal:
            continue
        elif jumping & set(inputs):
            jumping |= outputs
        elif (name == "sub" and set(inputs) == equal) or (name in _ZERO_AT_ZERO and power and inputs[0] in vanishing):
            vanishing |= outputs
    return not jumping & {identity(var) for var in jaxpr.outvars}


class _Jump(NamedTuple):
    """An operation's level, whether it counts as `positive` now, and the `output` for either sign."""

    level: Array
    positive: Array
    output: Callable[[Array], Array]


def _jump_of(eqn: JaxprEqn, inputs: list[Array], output: Array) -> _Jump:
    name, x = _name(eqn), jnp.asarray(inputs[0])
    if name in _COMPARISONS:
        return _Jump(_COMPARISONS[name] * (x - inputs[1]), output, lambda positive: positive)
    if name == "searchsorted":
        walls = jnp.concatenate([jnp.full(1, -jnp.inf), x, jnp.full(1, jnp.inf)])
        return _between_walls(inputs[1] - walls[output], walls[output + 1] - inputs[1], output, output, 1)

    # Each of the rest is a staircase in some value, and changes by `rise` at each whole number.
    is_remainder = name in ("rem", "remainder")
    value = x / inputs[1] if len(inputs) > 1 else {"ceil": -x, "round": x + 0.5}.get(name, x)
    rise = -inputs[1] if is_remainder else -1 if name == "ceil" else 1
    if name in ("rem", "convert_element_type"):  # these round towards zero, and so have no step there
        rise = jnp.where(jnp.abs(value) < 0.5, 0, rise)
    stair = jnp.floor(value)
    return _between_walls(value - stair, stair + 1 - value, stair, output, rise)


def _between_walls(below: Array, above: Array, cell: Array, output: Array, rise: Any) -> _Jump:
    """The level is the distance to the nearer wall, with a sign that alternates from one cell to the next."""
    even, upwards = cell % 2 == 0, above < below
    level = jnp.where(even, 1, -1) * jnp.where(upwards, above, below)
    return _Jump(level, even, lambda positive: output + (positive != even) * jnp.where(upwards, rise, -rise))
