"""The rules for primitives that act on each entry by itself, with XLA's answers in the corner cases."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .elementary import FUNCTIONS, call
from .graph import BOOL, Node, Unsupported, maximum, minimum, where

_HIGHEST_MULTIPLIED_POWER = 4  # beyond it, the rounding errors of the products add up to more than those of `pow`


def _safe_divisor(a: Node, b: Node) -> Node:
    """A processor traps on an integer division by zero, or on one that overflows."""
    overflows = a.eq(np.iinfo(a.dtype).min) & b.eq(-1) if a.dtype.kind == "i" else False
    return where(b.eq(0) | overflows, 1, b)


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return where(b.eq(0), ~a.dtype.type(0), a / _safe_divisor(a, b))
    return a / b


def _remainder(a: Node, b: Node) -> Node:
    return call("fmod", a, b) if a.dtype.kind == "f" else where(b.eq(0), a, a % _safe_divisor(a, b))


def _integer_power(x: Node, y: int) -> Node:
    if y <= 0:
        return _divide(x.like(1), _integer_power(x, -y)) if y else x.like(1)
    if y == 1:
        return x
    return _integer_power(x * x, y // 2) * (x if y % 2 else 1)


def _power(x: Node, y: Node) -> Node:
    if y.known is not None and y.known in range(_HIGHEST_MULTIPLIED_POWER + 1):
        return _integer_power(x, int(y.known))
    return call("pow", x, y)


def _shift(kind: str, op: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    """A shift of the bits as a signed or an unsigned integer. In LLVM a shift by the whole width is undefined."""

    def shift(x: Node, count: Node) -> Node:
        width, dtype = 8 * x.dtype.itemsize, np.dtype(f"{kind}{x.dtype.itemsize}")
        is_within = count.bitcast(np.dtype(f"u{x.dtype.itemsize}")) < width
        if kind == "i":
            return op(x.bitcast(dtype), where(is_within, count.bitcast(dtype), width - 1)).bitcast(x.dtype)
        return where(is_within, op(x.bitcast(dtype), count.bitcast(dtype) & (width - 1)), 0).bitcast(x.dtype)

    return shift


def _round(x: Node, rounding_method: Any) -> Node:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return x.apply("roundeven")
    down = abs(x).apply("floor")
    return where(abs(x) - down >= 0.5, down + 1, down).apply("copysign", x)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _next_after(x: Node, target: Node) -> Node:
    bits = x.bitcast(np.dtype(f"i{x.dtype.itemsize}"))
    moved = where((x < target).eq(x > 0), bits + 1, bits - 1).bitcast(x.dtype)
    from_zero = bits.like(1).bitcast(x.dtype).apply("copysign", target)
    return where(x.ne(x) | target.ne(target), np.nan, where(x.eq(target), target, where(x.eq(0), from_zero, moved)))


def _in_total_order(x: Node) -> Node:
    """An integer that sorts as the float does, with -NaN first and NaN last."""
    if x.dtype.kind != "f":
        return x
    bits = x.bitcast(np.dtype(f"i{x.dtype.itemsize}"))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: Node, chosen: Node, *others: Node) -> Node:
    for number, other in enumerate(others, 1):
        chosen = where(which if which.dtype == BOOL else which >= number, other, chosen)
    return chosen


def _bitcast(x: Node, new_dtype: Any) -> Node:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("it casts bits to a type of another width")
    return x.bitcast(np.dtype(new_dtype))


# Each rule takes a node for each operand, and those of the primitive's parameters that `PARAMETERS` names.
RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "gt", "ge", "xor")},
    **{name: operator.methodcaller("apply", name) for name in ("sqrt", "floor", "ceil")},
    **{name: functools.partial(call, name) for name in FUNCTIONS},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Node.eq,
    "ne": Node.ne,
    "eq_to": lambda a, b: _in_total_order(a).eq(_in_total_order(b)),
    "lt_to": lambda a, b: _in_total_order(a) < _in_total_order(b),
    "le_to": lambda a, b: _in_total_order(a) <= _in_total_order(b),
    "div": _divide,
    "rem": _remainder,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "round": _round,
    "nextafter": _next_after,
    "is_finite": lambda x: abs(x) < np.inf,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "integer_pow": _integer_power,
    "pow": _power,
    "exp2": lambda x: call("pow", x.like(2), x),
    "logistic": lambda x: 1 / (1 + call("exp", -x)),
    "tan": lambda x: call("sin", x) / call("cos", x),
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
    "population_count": operator.methodcaller("apply", "ctpop"),
    "select_n": _select,
    "convert_element_type": lambda x, new_dtype: x.to(np.dtype(new_dtype)),
    "bitcast_convert_type": _bitcast,
}
PARAMETERS = ("y", "rounding_method", "new_dtype")

# How reductions and cumulative operations join two entries.
COMBINATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
}
