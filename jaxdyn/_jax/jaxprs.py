"""Reading and evaluating a traced program, whose form differs between versions of JAX."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax._src.interpreters import partial_eval
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .tracing import bind_equation, jaxprs_in_params

T = TypeVar("T")

_JUMPS = ("argmax", "argmin", "ceil", "floor", "ge", "gt", "le", "lt", "lt_to", "le_to", "round", "sign")


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    return jaxprs_in_params(eqn.params)


def largest_array(jaxpr: Any) -> int:
    """The most entries in the result of any operation, those inside loops and calls included."""
    inner = (largest_array(each) for eqn in jaxpr.eqns for each in inner_jaxprs(eqn))
    return max([0, *inner, *(getattr(var.aval, "size", 0) for eqn in jaxpr.eqns for var in eqn.outvars)])


def reached_outputs(jaxpr: Any, chosen: Sequence[bool]) -> list[bool]:
    """Which outputs the chosen inputs may lead to. It looks into calls, and takes a loop or a branch as a whole."""
    reached = set(compress(jaxpr.invars, chosen))

    def is_reached(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for eqn in jaxpr.eqns:
        inputs = list(map(is_reached, eqn.invars))
        if any(inputs) and eqn.primitive.name in ("jit", "per_cell"):
            reached.update(compress(eqn.outvars, reached_outputs(eqn.params["jaxpr"].jaxpr, inputs)))
        elif any(inputs):
            reached.update(eqn.outvars)
    return list(map(is_reached, jaxpr.outvars))


def scan_lengths(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a `scan`'s operands are constants, and how many it carries."""
    if "num_carry" in params:  # until JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def with_constants_as_inputs(program: ClosedJaxpr, chosen: Sequence[bool]) -> tuple[ClosedJaxpr, list[Any]]:
    """A program that takes some of its constants before its other inputs, and their values."""
    if not any(chosen):
        return program, []
    jaxpr, kept = program.jaxpr, [not each for each in chosen]
    inputs = [*compress(jaxpr.constvars, chosen), *jaxpr.invars]
    nameless = jaxpr.debug_info._replace(arg_names=None)
    lifted = Jaxpr(
        list(compress(jaxpr.constvars, kept)),
        inputs,
        jaxpr.outvars,
        jaxpr.eqns,
        jaxpr.effects,
        nameless,
        is_high=jaxpr.is_high,
    )
    return ClosedJaxpr(lifted, list(compress(program.consts, kept))), list(compress(program.consts, chosen))


def low_level(program: Any) -> Any:
    """A closed jaxpr, with the primitives that JAX defines by other ones, such as `custom_root`, written out."""
    is_high = getattr(program.jaxpr, "is_high", False)
    return getattr(partial_eval, "lower_jaxpr2")(program) if is_high else program  # noqa: B009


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
    inner = (operations_in(each) for eqn in jaxpr.eqns for each in inner_jaxprs(eqn))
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
            given, inner = [labels.get(id(var), frozenset()) for var in eqn.invars], list(inner_jaxprs(eqn))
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


def evaluate(
    jaxpr: Any,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    apply: Callable[[int, JaxprEqn, list[Array]], list[Array]],
) -> list[Array]:
    """The outputs of a program, with `apply(place, operation, inputs)` for each of its operations."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(var: Any) -> Array:
        return var.val if isinstance(var, Literal) else values[var]

    for place, eqn in enumerate(jaxpr.eqns):
        values.update(zip(eqn.outvars, apply(place, eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def compared_differences(program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Array]:
    """For each comparison of floats that a program makes outside loops and branches, their difference."""
    differences: list[Array] = []

    def apply(_: int, eqn: JaxprEqn, given: list[Array]) -> list[Array]:
        if eqn.primitive.name == "jit":
            return evaluate(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, given, apply)
        if eqn.primitive.name in ("lt", "le", "gt", "ge") and jnp.issubdtype(jnp.result_type(*given), jnp.floating):
            differences.append(jnp.subtract(*given))
        return bind_equation(eqn, given)

    evaluate(program.jaxpr, program.consts, inputs, apply)
    return differences


def reached_operations(jaxpr: Any, chosen: Sequence[bool]) -> Iterator[tuple[str, list[bool]]]:
    """The name of each operation that the chosen inputs may lead to, at any depth, and which of its inputs they reach.

    `chosen` is matched with the last inputs, as a loop or a branch takes others first. A call goes by its own name.
    """
    reached = {id(var) for var in compress(reversed(jaxpr.invars), reversed(chosen))}
    for eqn in jaxpr.eqns:
        if any(inputs := [id(var) in reached for var in eqn.invars]):
            yield (eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name), inputs
            for inner in inner_jaxprs(eqn):
                yield from reached_operations(inner, inputs)
            reached.update(map(id, eqn.outvars))


def operations_after_inputs(jaxpr: Any) -> set[str]:
    """The names of the operations that any input may lead to. A call or a loop counts with all that it holds."""
    reached, names = set(map(id, jaxpr.invars)), set()
    for eqn in jaxpr.eqns:
        if any(id(var) in reached for var in eqn.invars):
            names.update([eqn.primitive.name], *map(operations_in, inner_jaxprs(eqn)))
            reached.update(map(id, eqn.outvars))
    return names
