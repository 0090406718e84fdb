"""Reading a traced program, whose form differs between versions of JAX."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import jax
import jax.core
import jax.extend.core
from jax._src.interpreters import partial_eval
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# This moved from `jax.core` in JAX 0.10.
_core: Any = jax.extend.core if hasattr(jax.extend.core, "jaxprs_in_params") else jax.core


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    return _core.jaxprs_in_params(eqn.params)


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
