"""Small operations on traced programs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .._core.tracing import jaxprs_in_params
from .._jax.jaxprs import largest_array

T = TypeVar("T")

_JUMPS = ("argmax", "argmin", "ceil", "floor", "ge", "gt", "le", "lt", "lt_to", "le_to", "round", "sign")


def as_function(eqn: JaxprEqn) -> Callable[..., list[Array]]:
    """One operation, as a function of all its inputs."""
    inputs = list(dict.fromkeys(var for var in eqn.invars if not isinstance(var, Literal)))
    alone = Jaxpr([], inputs, eqn.outvars, [eqn], eqn.effects, _nameless())

    def call(*args: Array) -> list[Array]:
        given = {var: arg for var, arg in zip(eqn.invars, args, strict=True) if not isinstance(var, Literal)}
        return eval_jaxpr(alone, [], *(given[var] for var in inputs))

    return call


@functools.cache
def _nameless() -> Any:
    return jax.make_jaxpr(lambda: 0)().jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def operations_in(jaxpr: Jaxpr) -> set[str]:
    """The names of the operations, at any depth."""
    inner = (operations_in(each) for eqn in jaxpr.eqns for each in jaxprs_in_params(eqn.params))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*inner)


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` without the operations that lead to no output. JAX itself leaves those in the body of a `while` loop."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def without_dead_code(function: Callable[[], T]) -> T:
    """`function()`, which returns arrays, with only the operations that they need."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), eval_jaxpr(pruned(traced.jaxpr), traced.consts))


def reads_first_input(jaxpr: Jaxpr) -> bool:
    """Whether any output depends on the first input."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]


def hoisted(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], int]:
    """`function` for arguments like these, with all that does not depend on them computed now; and its largest array.

    XLA moves no large array out of a loop, so it would compute a kernel between all pairs of traits at every step.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, early, late = traced.jaxpr, [], []
    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if eqn.effects or any(not isinstance(var, Literal) and var in varying for var in eqn.invars):
            late.append(eqn)
            varying.update(eqn.outvars)
        else:
            early.append(eqn)
    read = [*(var for eqn in late for var in eqn.invars), *jaxpr.outvars]
    fixed = list(dict.fromkeys(var for var in read if not isinstance(var, Literal) and var not in varying))
    values = eval_jaxpr(Jaxpr(jaxpr.constvars, [], fixed, early, debug_info=_nameless()), traced.consts)
    rest = Jaxpr(fixed, jaxpr.invars, jaxpr.outvars, late, jaxpr.effects, _nameless())

    def call(*args: Any) -> T:
        return jax.tree.unflatten(jax.tree.structure(shapes), eval_jaxpr(rest, values, *jax.tree.leaves(args)))

    return call, largest_array(jaxpr)


def _is_jump(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "convert_element_type":  # from a float to an integer, it rounds
        before, after = (var.aval.dtype for var in (*eqn.invars, *eqn.outvars))  # pyright: ignore[reportAttributeAccessIssue]
        return jnp.issubdtype(before, jnp.floating) and jnp.issubdtype(after, jnp.integer)
    return eqn.primitive.name in _JUMPS


def inputs_of_jumps(jaxpr: Jaxpr, inputs: Sequence[frozenset[Any]]) -> list[frozenset[Any]]:
    """For each comparison or rounding in a program, the labels of all the `inputs` that reach it."""
    jumps: list[frozenset[Any]] = []

    def follow(jaxpr: Any, inputs: Sequence[frozenset[Any]]) -> list[frozenset[Any]]:
        labels = {id(var): its for var, its in zip(jaxpr.invars, inputs, strict=True)}
        for eqn in jaxpr.eqns:
            given, inner = [labels.get(id(var), frozenset()) for var in eqn.invars], list(jaxprs_in_params(eqn.params))
            outputs = [joined := frozenset().union(*given)] * len(eqn.outvars)
            if eqn.primitive.name in ("jit", "pjit", "custom_jvp_call"):
                outputs = follow(inner[0], given)
            else:
                jumps.extend([joined] * _is_jump(eqn))
                for each in inner:
                    follow(each, [joined] * len(each.invars))
            labels.update(zip(map(id, eqn.outvars), outputs, strict=True))
        return [labels.get(id(var), frozenset()) for var in jaxpr.outvars]

    follow(jaxpr, inputs)
    return jumps
