"""`vmap` for many tiny problems, with the batch as the last axis of every array.

`jax.vmap` puts the batch first, so the innermost loops run over two or four entries and cannot use vector
instructions, and each tiny sum becomes a library call. This evaluates a jaxpr with the batch last and tiny sums
written out (experiments/benchmarks/kernels.py has the gain). Any operation with no rule here goes to `jax.vmap`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from .._jax.jaxprs import scan_lengths
from .jaxprs import as_function, operations_in

_LONGEST_WRITTEN_OUT, _LARGEST_PRODUCT = 8, 256
_ELEMENTWISE_NAMES = """
abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq erf exp expm1 floor ge gt integer_pow
is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sqrt square
stop_gradient sub tan tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class Value(NamedTuple):
    """An array whose last axis is the batch if `varies`, and which is otherwise the same in every lane."""

    array: Any
    varies: bool

    def spread(self, lanes: int) -> Array:
        """The array with a batch axis, whether or not it varies."""
        return (
            self.array
            if self.varies
            else jnp.broadcast_to(jnp.asarray(self.array)[..., None], (*np.shape(self.array), lanes))
        )


def dtype_of(var: Any) -> Any:
    """The type of a variable or a literal of a jaxpr."""
    return var.aval.dtype


def evaluate(closed: Any, inputs: Sequence[Value], lanes: int) -> list[Value]:
    """Run a closed jaxpr in every lane. The result is not for differentiating."""
    jaxpr = closed.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(Value(c, False) for c in closed.consts), *inputs], strict=True)
    )

    def read(var: Any) -> Value:
        return (
            Value(lax.convert_element_type(var.val, dtype_of(var)), False) if isinstance(var, Literal) else known[var]
        )

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, [read(var) for var in eqn.invars], lanes), strict=True))
    return [read(var) for var in jaxpr.outvars]


def can_evaluate(jaxpr: Jaxpr) -> bool:
    """Whether `evaluate` gives what `jax.vmap` would. It does not for callbacks, or Equinox's loops and errors."""
    return not any("callback" in name or name in ("debug_print", "nonbatchable") for name in operations_in(jaxpr))


def mapped(closed: Any, inputs: Sequence[Value], lanes: int) -> list[Value]:
    """`evaluate`, by `jax.vmap`."""
    in_lanes = jax.vmap(jaxpr_as_fun(closed), [-1 if value.varies else None for value in inputs], -1, axis_size=lanes)
    return [Value(out, True) for out in in_lanes(*(value.array for value in inputs))]


def inlined(eqn: JaxprEqn, inputs: list[Any]) -> tuple[Any, list[Any]] | None:
    """The jaxpr that a call or a tiny matrix product stands for, and its inputs."""
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "custom_jvp_call"):
        return params.get("jaxpr") or params["call_jaxpr"], inputs
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return params["jaxprs"].solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :]
    avals: list[Any] = [var.aval for var in eqn.invars]
    if name == "dot_general" and max(math.prod(aval.shape) for aval in avals) <= _LARGEST_PRODUCT:
        return jax.make_jaxpr(functools.partial(_dot, *params["dimension_numbers"], eqn.outvars[0].aval))(
            *avals
        ), inputs
    return None


def apply(eqn: JaxprEqn, inputs: list[Value], lanes: int) -> list[Value]:
    """One operation, in every lane."""
    name, params = eqn.primitive.name, eqn.params
    if not any(value.varies for value in inputs):
        return [Value(out, False) for out in as_function(eqn)(*(value.array for value in inputs))]
    if (inner := inlined(eqn, inputs)) is not None:
        return evaluate(*inner, lanes)
    if name == "while":
        return _while(params, inputs, lanes)
    if name == "scan" and scan_lengths(params) == (len(inputs) - len(eqn.outvars), len(eqn.outvars)):
        # A plain loop that fills in rows, as the stages of a step do, is ten times as fast with the batch first.
        within = operations_in(params["jaxpr"].jaxpr)
        if "while" in within or within.isdisjoint({"scatter", "dynamic_update_slice"}):
            return _repeat(params, inputs, lanes)
    if (out := _on_arrays(eqn, inputs, lanes)) is not None:
        return [Value(out, True)]
    in_lanes = jax.vmap(as_function(eqn), [-1 if value.varies else None for value in inputs], -1)
    return [Value(out, True) for out in in_lanes(*(value.array for value in inputs))]


def _on_arrays(eqn: JaxprEqn, inputs: list[Value], lanes: int) -> Array | None:
    """The operations for which `jax.vmap` would move the batch to the front."""
    name, params, x = eqn.primitive.name, eqn.params, inputs[0].array
    if len(eqn.outvars) != 1 or jnp.issubdtype(eqn.outvars[0].aval.dtype, jax.dtypes.extended):  # pyright: ignore
        return None
    shape = (*eqn.outvars[0].aval.shape, lanes)  # pyright: ignore[reportAttributeAccessIssue]
    if name in ELEMENTWISE:
        return eqn.primitive.bind(*(jnp.broadcast_to(value.spread(lanes), shape) for value in inputs), **params)
    if name == "concatenate":
        return lax.concatenate([value.spread(lanes) for value in inputs], params["dimension"])
    if name == "stack":
        return jnp.stack([value.spread(lanes) for value in inputs], params["axis"])
    if len(inputs) > 1:
        return None
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(x, shape)
    if name == "transpose":
        return lax.transpose(x, (*params["permutation"], x.ndim - 1))
    if name in REDUCTIONS and all(0 < x.shape[axis] <= _LONGEST_WRITTEN_OUT for axis in params["axes"]):
        for axis in sorted(params["axes"], reverse=True):
            x = functools.reduce(REDUCTIONS[name], (lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])))
        return x
    return None


def _dot(contracted: Any, batched: Any, like: Any, left: Array, right: Array) -> Array:
    """`dot_general` as a product and a sum."""
    free = [
        [axis for axis in range(x.ndim) if axis not in (*c, *b)]
        for x, c, b in zip((left, right), contracted, batched, strict=True)
    ]
    left, right = (x.transpose(*b, *f, *c) for x, b, f, c in zip((left, right), batched, free, contracted, strict=True))
    first, middle = len(batched[0]), len(batched[0]) + len(free[0])
    left = jnp.expand_dims(left, range(middle, middle + len(free[1])))
    right = jnp.expand_dims(right, range(first, middle))
    return jnp.sum(
        left.astype(like.dtype) * right.astype(like.dtype), axis=range(-len(contracted[0]), 0), dtype=like.dtype
    )


def _while(params: dict[str, Any], inputs: list[Value], lanes: int) -> list[Value]:
    """A lane that has finished keeps its values while the others go on."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Array]) -> Array:
        return evaluate(params["cond_jaxpr"], inputs[:first] + [Value(x, True) for x in carry], lanes)[0].spread(lanes)

    def step(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        old, active = state
        new = evaluate(params["body_jaxpr"], inputs[first:second] + [Value(x, True) for x in old], lanes)
        # After a `vmap` the test has axes of its own, which lead those of each value.
        masks = (jnp.expand_dims(active, range(active.ndim - 1, x.ndim - 1)) for x in old)
        carry = [jnp.where(mask, value.spread(lanes), x) for mask, value, x in zip(masks, new, old, strict=True)]
        return carry, going(carry)

    start = [value.spread(lanes) for value in inputs[second:]]
    return [Value(x, True) for x in lax.while_loop(lambda state: jnp.any(state[1]), step, (start, going(start)))[0]]


def _repeat(params: dict[str, Any], inputs: list[Value], lanes: int) -> list[Value]:
    """A loop of fixed length. Its counter must stay the same in every lane, or indexing by it would be a gather."""
    fixed, _ = scan_lengths(params)
    constants, start, jaxpr = inputs[:fixed], inputs[fixed:], params["jaxpr"].jaxpr
    varies, before = [value.varies for value in start], None
    while varies != before:
        reached = {var for var, v in zip(jaxpr.invars, [c.varies for c in constants] + varies, strict=True) if v}
        for eqn in jaxpr.eqns:
            if any(not isinstance(var, Literal) and var in reached for var in eqn.invars):
                reached.update(eqn.outvars)
        before = varies
        varies = [
            v or (not isinstance(out, Literal) and out in reached) for v, out in zip(before, jaxpr.outvars, strict=True)
        ]

    def arrays(values: list[Value]) -> list[Array]:
        return [value.spread(lanes) if v else value.array for value, v in zip(values, varies, strict=True)]

    def step(carry: list[Array], _: None) -> tuple[list[Array], None]:
        return arrays(evaluate(params["jaxpr"], constants + list(map(Value, carry, varies)), lanes)), None

    return list(map(Value, lax.scan(step, arrays(start), length=params["length"])[0], varies))
