"""Changing single operations, however deep in a traced program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p, pow_p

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


def with_flat_powers(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, in which a power of exactly 0 has no infinite derivative of any order.

    For a dose of 0, (dose / ec50) ** hill is 0 whatever the parameters, but the chain rule gives infinity times 0.
    """

    def flat(x: Any, y: Any) -> list[Any]:
        at_zero = jnp.select([y < 0, y == 0, y == 1, y == 2], [jnp.inf, 1.0, x, x * x], 0.0)
        power = jax.lax.pow(jnp.where(x == 0, 1, x), y)
        return [jnp.where(x == 0, at_zero, power).astype(power.dtype)]

    def guarded(part: Any) -> Any:
        if isinstance(part, JaxprEqn) and part.primitive is pow_p:
            inner = jax.make_jaxpr(flat)(*(var.aval for var in part.invars))
            return part.replace(primitive=closed_call_p, params={"call_jaxpr": inner})
        return part

    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    results = jaxpr_as_fun(_rewritten(program, guarded))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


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
