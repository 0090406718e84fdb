"""A stopping condition as a level that is positive where the condition holds.

A Boolean says whether an event has happened, but not how its time moves with a parameter. The comparisons that it is
made of do: `n < 100` becomes `100 - n`, "and" becomes a minimum, and "or" a maximum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from ..jaxprs import as_function
from ..tracing import frozen

_FAR = 1e30  # the level of a comparison that is nowhere near turning


def _excess(a: Array, b: Array) -> Array:
    """The level of `a > b`, which is false for NaN, such as the trait of an absent morph."""
    return jnp.nan_to_num(a - b, nan=-_FAR, posinf=_FAR, neginf=-_FAR)


def _greatest(levels: Array, axes: Sequence[int], **_: Any) -> Array:
    """`jnp.max` finds its derivative by comparing each entry with the result, which rounding near 0 can defeat."""
    kept = [size for axis, size in enumerate(levels.shape) if axis not in axes]
    rows = jnp.moveaxis(levels, axes, range(-len(axes), 0)).reshape(*kept, -1)
    return jnp.take_along_axis(rows, jnp.argmax(rows, axis=-1, keepdims=True), axis=-1)[..., 0]


_RULES: dict[str, Callable[..., Array]] = {
    "gt": _excess,
    "ge": _excess,
    "lt": lambda a, b: _excess(b, a),
    "le": lambda a, b: _excess(b, a),
    "and": lambda a, b: jnp.where(a < b, a, b),
    "or": lambda a, b: jnp.where(a > b, a, b),
    "not": jnp.negative,
    "reduce_and": lambda levels, axes, **_: -_greatest(-levels, axes),
    "reduce_or": _greatest,
}
_REARRANGING = ("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack")


def level_of(condition: Callable[..., Array], *args: Any) -> Float[Array, "..."]:
    """`condition(*args)` as floats. If it is Boolean, they are positive exactly where it is true."""
    traced = jax.make_jaxpr(lambda: condition(*args))()
    (value,), (level,) = _evaluate(traced, [], [])
    if value.dtype != bool:
        return jnp.asarray(value, float)
    # At equality, only the Boolean tells which side this is.
    signed = jnp.where(value, jnp.fmax(level, jnp.finfo(level.dtype).tiny), jnp.fmin(level, 0.0))
    return frozen(signed) + (level - frozen(level))


def _evaluate(traced: Any, inputs: Sequence[Any], input_levels: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The outputs of a traced function, and the level of each. That of a number is the number itself."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))
    levels = dict(zip(jaxpr.invars, input_levels, strict=True))

    def value_of(var: Any) -> Any:
        return jnp.asarray(var.val, cast(Any, var.aval).dtype) if isinstance(var, Literal) else values[var]

    def level_at(var: Any) -> Any:
        if not isinstance(var, Literal) and var in levels:
            return levels[var]
        return jnp.where(value_of(var), 1.0, -1.0) if _is_boolean(var) else value_of(var)

    for eqn in jaxpr.eqns:
        operands = [value_of(var) for var in eqn.invars]
        has_boolean = any(map(_is_boolean, eqn.outvars))
        if has_boolean and eqn.primitive.name == "jit":
            outputs, found = _evaluate(eqn.params["jaxpr"], operands, [level_at(var) for var in eqn.invars])
            levels.update(zip(eqn.outvars, found, strict=True))
        else:
            outputs = as_function(eqn)(*operands)
            if has_boolean and (rule := _rule_for(eqn)) is not None:
                levels[eqn.outvars[0]] = rule(*(jnp.asarray(level_at(var), float) for var in eqn.invars))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [value_of(var) for var in jaxpr.outvars], [level_at(var) for var in jaxpr.outvars]


def _rule_for(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """The level of an operation's Boolean result, as a function of the levels of its operands."""
    name, avals = eqn.primitive.name, [cast(Any, var.aval) for var in eqn.invars]
    if any(aval.size == 0 for aval in avals):
        return None
    if name == "convert_element_type" and _is_boolean(eqn.invars[0]):
        return jnp.positive
    rule = eqn.primitive.bind if name in _REARRANGING else _RULES.get(name)
    return rule and functools.partial(rule, **eqn.params)


def _is_boolean(var: Any) -> bool:
    return var.aval.dtype == bool
