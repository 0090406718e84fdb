"""A batch of tiny problems as scalar arithmetic: each entry of each small array is one vector along the batch.

Slicing, stacking and transposing then happen while tracing, and known zeros and ones drop out, which makes Jacobians
sparse. What is left for XLA is plain loops over vectors. It takes longer to compile than `_lanes`, to which it hands
large arrays and the operations that it has no rule for.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from . import _lanes
from ._lanes import Value

Entries = np.ndarray  # of objects: a NumPy scalar if known, a JAX scalar if the same in every lane, else a vector

_MOST_ENTRIES = 36
_FOLDED = {"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "eq": np.equal}


def evaluate(closed: Any, inputs: Sequence[Value], lanes: int) -> list[Value]:
    """As `_lanes.evaluate`."""
    outputs = _evaluate(closed, inputs, lanes)
    return [_packed(out, aval, lanes) for out, aval in zip(outputs, closed.out_avals, strict=True)]


def _evaluate(closed: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(Value(c, False) for c in closed.consts), *inputs], strict=True)
    )

    def read(var: Any) -> Any:
        return Value(np.asarray(var.val, _lanes.dtype_of(var)), False) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(eqn, [read(var) for var in eqn.invars], lanes), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(eqn: JaxprEqn, inputs: list[Any], lanes: int) -> list[Any]:
    if (inner := _lanes.inlined(eqn, inputs)) is not None:
        return _evaluate(*inner, lanes)
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if all(_is_small(aval) for aval in avals):
        if eqn.primitive.name == "while":
            return _while(eqn.params, [_entries(x) for x in inputs], avals[len(inputs) :], lanes)
        if (rule := _rule(eqn, lanes)) is not None:
            outputs = rule(*map(_entries, inputs))
            return [_entries(out) for out in (outputs if eqn.primitive.multiple_results else [outputs])]
    return _lanes.apply(eqn, [_packed(x, aval, lanes) for x, aval in zip(inputs, avals, strict=False)], lanes)


def _is_small(aval: Any) -> bool:
    return 0 < math.prod(aval.shape) <= _MOST_ENTRIES and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def _rule(eqn: JaxprEqn, lanes: int) -> Any:
    name, p, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    shape, dtype = out.shape, out.dtype  # pyright: ignore[reportAttributeAccessIssue]
    if name in _lanes.ELEMENTWISE:
        return np.frompyfunc(
            lambda *xs: _Boxed(_elementwise(eqn, [x.entry for x in xs], dtype, lanes)), len(eqn.invars), 1
        )
    if name in _lanes.REDUCTIONS:
        combine: Any = np.frompyfunc(lambda a, b: _Boxed(_combine(name, a.entry, b.entry)), 2, 1)
        return lambda x: functools.reduce(lambda y, axis: combine.reduce(y, axis), sorted(p["axes"], reverse=True), x)
    return {
        "broadcast_in_dim": lambda x: np.broadcast_to(
            np.expand_dims(x, [axis for axis in range(len(shape)) if axis not in p["broadcast_dimensions"]]), shape
        ),
        "concatenate": lambda *xs: np.concatenate(xs, p["dimension"]),
        "iota": lambda: Value(np.indices(shape)[p["dimension"]].astype(dtype), False),
        "reshape": lambda x: (x if p["dimensions"] is None else x.transpose(p["dimensions"])).reshape(shape),
        "rev": lambda x: np.flip(x, p["dimensions"]),
        "slice": lambda x: x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))],
        "split": lambda x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
        "squeeze": lambda x: x.reshape(shape),
        "stack": lambda *xs: np.stack(xs, p["axis"]),
        "transpose": lambda x: x.transpose(p["permutation"]),
        "unstack": lambda x: list(np.moveaxis(x, p["axis"], 0)),
    }.get(name)


class _Boxed:
    """Keeps NumPy from looking inside an entry."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry


def _is(entry: Any, number: int) -> bool:
    return isinstance(entry, np.generic) and bool(entry == number)


def _elementwise(eqn: JaxprEqn, xs: list[Any], dtype: Any, lanes: int) -> Any:
    name = eqn.primitive.name
    if all(isinstance(x, np.generic) for x in xs) and name in (*_FOLDED, "convert_element_type"):
        with np.errstate(all="ignore"):
            return dtype.type(_FOLDED[name](*xs) if name in _FOLDED else xs[0])
    if name == "select_n" and isinstance(xs[0], np.generic):
        return xs[1 + int(xs[0])]
    if len(xs) == 2 and all(x.dtype == dtype for x in xs):
        a, b = xs
        if (name == "mul" and (_is(a, 0) or _is(b, 0))) or (name == "div" and _is(a, 0) and not _is(b, 0)):
            return dtype.type(0)
        if (name in ("add", "add_any", "sub") and _is(b, 0)) or (name == "mul" and _is(b, 1)):
            return a
        if (name in ("add", "add_any") and _is(a, 0)) or (name == "mul" and _is(a, 1)):
            return b
    if any(x.ndim for x in xs):
        xs = [_vector(x, lanes) for x in xs]
    return eqn.primitive.bind(*xs, **eqn.params)


def _combine(name: str, a: Any, b: Any) -> Any:
    if name == "reduce_sum" and (_is(a, 0) or _is(b, 0)):
        return b if _is(a, 0) else a
    return _lanes.REDUCTIONS[name](a, b)


def _vector(entry: Any, lanes: int) -> Any:
    return entry if entry.ndim else lax.broadcast(entry, (lanes,))


def _entries(value: Any) -> Entries:
    if isinstance(value, _Boxed):
        return np.array(value, dtype=object)
    if not isinstance(value, Value):
        return value
    array = value.array if isinstance(value.array, jax.Array) else np.asarray(value.array)
    out = np.empty(array.shape[: array.ndim - value.varies], object)
    for index in np.ndindex(out.shape):
        out[index] = _Boxed(array[index])
    return out


def _packed(value: Any, aval: Any, lanes: int) -> Value:
    if isinstance(value, Value):
        return value
    flat = [box.entry for box in value.flat]
    if any(entry.ndim for entry in flat):
        return Value(jnp.stack([_vector(entry, lanes) for entry in flat]).reshape(*aval.shape, lanes), True)
    return Value(jnp.stack(flat).reshape(aval.shape), False)


def _while(params: dict[str, Any], inputs: list[Entries], avals: list[Any], lanes: int) -> list[Entries]:
    """A lane that has finished keeps its values while the others go on."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def vectors(values: Sequence[Any]) -> list[list[Any]]:
        return [[_vector(box.entry, lanes) for box in _entries(value).flat] for value in values]

    def boxed(carry: list[list[Any]]) -> list[Entries]:
        return [np.reshape([_Boxed(x) for x in xs], aval.shape) for xs, aval in zip(carry, avals, strict=True)]  # pyright: ignore

    def going(carry: list[list[Any]]) -> list[Any]:
        return vectors(_evaluate(params["cond_jaxpr"], inputs[:first] + boxed(carry), lanes))[0]

    def step(state: tuple[list[list[Any]], list[Any]]) -> tuple[list[list[Any]], list[Any]]:
        old, active = state  # after a `vmap` the test has several entries, whose axes lead those of each value
        new = vectors(_evaluate(params["body_jaxpr"], inputs[first:second] + boxed(old), lanes))
        carry = [
            [lax.select(active[i * len(active) // len(xs)], y, x) for i, (x, y) in enumerate(zip(xs, ys, strict=True))]
            for xs, ys in zip(old, new, strict=True)
        ]
        return carry, going(carry)

    start = vectors(inputs[second:])
    return boxed(lax.while_loop(lambda state: jnp.any(jnp.stack(state[1])), step, (start, going(start)))[0])
