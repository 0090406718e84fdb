"""Changing single operations, however deep in a traced program."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.core.primitives import closed_call_p

from ..tracing import debug_effect


def unordered(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program` with no fixed order of its debug prints, as JAX cannot keep one in a batch of loops."""
    ordered, plain = debug_effect(ordered=True), debug_effect(ordered=False)

    def swapped(part: Any) -> Any:
        if isinstance(part, Jaxpr | JaxprEqn) and ordered in part.effects:
            return part.replace(effects={plain if effect is ordered else effect for effect in part.effects})
        return plain if part is ordered else part

    return _rewritten(program, swapped)


def without_reverse_rules(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program` with each `custom_vjp` replaced by its function, so that forward mode can pass through."""

    def plain(part: Any) -> Any:
        if isinstance(part, JaxprEqn) and part.primitive.name.startswith("custom_vjp_call"):
            inner = part.params.get("call_jaxpr") or part.params["fun_jaxpr"]
            return part.replace(primitive=closed_call_p, params={"call_jaxpr": inner})
        return part

    return _rewritten(program, plain)


def _rewritten(part: Any, change: Callable[[Any], Any]) -> Any:
    """`change` applied to every jaxpr, operation and setting, from the inside out. What it leaves is not copied."""

    def each(parts: Any) -> list[Any] | None:
        new = [_rewritten(one, change) for one in parts]
        return None if all(a is b for a, b in zip(new, parts, strict=True)) else new

    if isinstance(part, Jaxpr):  # which in JAX 0.12 a closed one is too
        part = part.replace(eqns=new) if (new := each(part.eqns)) else part
    elif isinstance(part, ClosedJaxpr) and (new := each([part.jaxpr])):
        part = part.replace(jaxpr=new[0])
    elif isinstance(part, JaxprEqn) and (new := each(part.params.values())):
        part = part.replace(params=dict(zip(part.params, new, strict=True)))
    elif type(part) is tuple and (new := each(part)):
        part = tuple(new)
    return change(part)
