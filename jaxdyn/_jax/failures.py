"""Getting the status of a solve out of any `jit`, `vmap`, `grad`, loop or branch that it lies in.

Python can hand a traced value only to the trace that made it. So each status is marked in the traced program, and
the program is then evaluated again with the first failure carried along.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Int

from .tracing import bind_equation, debug_effect, jaxprs_in_params

T = TypeVar("T")
Code = Int[Array, ""]

_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat", "checkpoint", "custom_jvp_call", "custom_vjp_call")
_marking = contextvars.ContextVar("marking", default=False)

_mark = Primitive("status")
_mark.multiple_results = True
_mark.def_impl(lambda codes: [])
_mark.def_effectful_abstract_eval(lambda codes: ([], {debug_effect(ordered=False)}))
batching.primitive_batchers[_mark] = lambda xs, axes: (_mark.bind(jnp.moveaxis(xs[0], axes[0], 0)), [])
mlir.register_lowering(_mark, lambda context, codes: [])


@contextlib.contextmanager
def failures_marked(on: bool) -> Iterator[None]:
    """Whether the statuses that are reported within this block are marked in the traced program."""
    token = _marking.set(on)
    try:
        yield
    finally:
        _marking.reset(token)


def mark(codes: Int[Array, "*batch"]) -> None:
    """Leave traced status codes in the program, if someone is collecting them."""
    if _marking.get():
        _mark.bind(codes)


def with_first_failure(function: Callable[[], T]) -> tuple[T, Code | None]:
    """`function()`, and the code of the first solve in it that failed, or 0. With no solve the code is None.

    Derivatives must be taken inside `function`: a rule of the user's that holds a solve is lost.
    """
    static = []

    def arrays() -> list[Any]:
        leaves, structure = jax.tree.flatten(function())
        static.extend([structure, [None if eqx.is_array(leaf) else leaf for leaf in leaves]])
        return [leaf for leaf in leaves if eqx.is_array(leaf)]

    with failures_marked(True):
        traced = jax.make_jaxpr(arrays)()
    outputs, code = _evaluate(traced, [], jnp.int32(0))
    (structure, leaves), rest = static, iter(outputs)
    result = structure.unflatten([next(rest) if leaf is None else leaf for leaf in leaves])
    return result, code if _has_marks(traced.jaxpr) else None


def _has_marks(jaxpr: Jaxpr) -> bool:
    return bool(jaxpr.effects) and any(map(_is_marked, jaxpr.eqns))


def _is_marked(eqn: JaxprEqn) -> bool:
    return eqn.primitive is _mark or any(map(_has_marks, jaxprs_in_params(eqn.params)))


def _evaluate(program: Any, inputs: Sequence[Any], code: Code) -> tuple[list[Any], Code]:
    """A traced program's outputs; and `code`, or if that is 0 the first failure in the program."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for eqn in jaxpr.eqns:
        xs = [read(var) for var in eqn.invars]
        outputs, code = _marked_step(eqn, xs, code) if _is_marked(eqn) else (bind_equation(eqn, xs), code)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars], code


def _marked_step(eqn: JaxprEqn, xs: list[Any], code: Code) -> tuple[list[Any], Code]:
    name, settings = eqn.primitive.name, eqn.params
    if eqn.primitive is _mark:
        codes = jnp.append(code, xs[0]).astype(jnp.int32)
        return [], codes[jnp.argmax(codes != 0)]
    if name == "cond":
        branches = [functools.partial(_evaluate, branch) for branch in settings["branches"]]
        return jax.lax.switch(xs[0], branches, xs[1:], code)
    if name == "scan":
        return _scan(settings, xs, code)
    if name == "while":
        return _while(settings, xs, code)
    if name.startswith(_CALLS):
        return _evaluate(settings.get("jaxpr") or settings["call_jaxpr"], xs, code)
    raise ValueError(f"A solve inside {name} cannot report its failure; pass throw=False, and return its .status.")


def _scan(settings: dict[str, Any], xs: list[Any], code: Code) -> tuple[list[Any], Code]:
    if "ft_in" in settings:  # from JAX 0.11 on
        constants, first, rows = map(list, settings["ft_in"].update(xs).unpack())
    else:
        start, stop = settings["num_consts"], settings["num_consts"] + settings["num_carry"]
        constants, first, rows = xs[:start], xs[start:stop], xs[stop:]

    def step(carry: tuple[list[Any], Code], row: list[Any]) -> Any:
        outputs, code = _evaluate(settings["jaxpr"], [*constants, *carry[0], *row], carry[1])
        return (outputs[: len(first)], code), outputs[len(first) :]

    options = {name: settings[name] for name in ("length", "reverse", "unroll")}
    (last, code), stacked = jax.lax.scan(step, (first, code), rows, **options)
    return [*last, *stacked], code


def _while(settings: dict[str, Any], xs: list[Any], code: Code) -> tuple[list[Any], Code]:
    start, stop = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def tested(state: list[Any], code: Code) -> tuple[Array, list[Any], Code]:
        (going,), code = _evaluate(settings["cond_jaxpr"], [*xs[:start], *state], code)
        return going, state, code

    def step(carry: tuple[Array, list[Any], Code]) -> tuple[Array, list[Any], Code]:
        going, state, code = carry
        after, code = _evaluate(settings["body_jaxpr"], [*xs[start:stop], *state], code)
        if going.ndim:  # a batch of loops, of which some may have ended
            after = [
                jnp.where(jnp.expand_dims(going, range(going.ndim, new.ndim)), new, old)
                for new, old in zip(after, state, strict=True)
            ]
        return tested(after, code)

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), step, tested(xs[stop:], code))[1:]
