"""Telling calls with concrete values from calls under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any as unvmap_any  # whether anything in any enclosing batch is true
from jax.core import Tracer
from jax.core import eval_context as eval_context  # in which operations run now, even under `jit`
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Float

T = TypeVar("T")

# These moved from `jax.core` in JAX 0.10.
_core: Any = jax.extend.core if hasattr(jax.extend.core, "jaxprs_in_params") else jax.core
get_opaque_trace_state, jaxprs_in_params = _core.get_opaque_trace_state, _core.jaxprs_in_params


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` is known now, so that Python may branch on it."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are now being recorded for `jit` or a loop, and not run."""
    return not (is_untransformed() or is_concrete(jax.lax.add(0, 0)))


def is_untransformed() -> bool:
    """Whether this code runs outside `jit`, `vmap`, `grad` and any other transformation."""
    with eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def is_plain(tree: Any) -> bool:
    """Whether a computation on `tree` will give values that Python can read. It will under a bare `grad`."""
    return not is_staging() and is_concrete(frozen(tree))


def bind_equation(eqn: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one operation of a traced program, for other inputs."""
    settings: Any = eqn.primitive.get_bind_params(eqn.params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)  # a pair before JAX 0.10
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*functions, *inputs, **settings)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


@functools.cache
def debug_effect(*, ordered: bool) -> Any:
    """The effect of a debug print. JAX allows it in every kind of loop and rule, and never drops it as dead code."""
    (effect,) = jax.make_jaxpr(lambda: jax.debug.callback(print, ordered=ordered))().effects
    return effect


def frozen(tree: T) -> T:
    """`tree` with no derivative flowing through it."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def on_derivative(tree: T, notice: Callable[[], None]) -> T:
    """`tree`, but `notice()` is called if a derivative is taken through it, even from outside an enclosing `jit`."""
    if is_concrete(tree):
        return tree
    same = jax.custom_jvp(lambda leaves: leaves)

    @same.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        notice()
        return primals[0], tangents[0]

    traced, rest = eqx.partition(tree, lambda leaf: isinstance(leaf, Tracer) and eqx.is_inexact_array(leaf))
    return eqx.combine(same(traced), rest)


def as_floats(value: Any, name: str) -> Float[Array, "..."]:
    """`value` as an array of the working precision. Known values stay known under `jit`."""
    try:
        if not is_concrete(value):
            return jnp.asarray(value, dtype=float)
        known = np.asarray(value)
        if known.dtype.kind not in "biuf":
            raise TypeError
        with jax.ensure_compile_time_eval():
            return jnp.asarray(known.astype(jnp.result_type(float)))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or a regular array of them, not {value!r}.") from None


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`where` with a scalar condition, over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def tolerance(in_64_bit: float) -> float:
    """A tolerance that asks for the same fraction of the digits in the working precision."""
    return float(in_64_bit ** (np.log(jnp.finfo(jnp.result_type(float)).eps) / np.log(np.finfo(np.float64).eps)))


def largest(values: Array, axis: Any = None, **options: Any) -> Array:
    """`jnp.max`, but always NaN where a value is. On a CPU, JAX 0.10 skips NaN in arrays of over about 4000 entries.

    A batch counts towards that size, so use this wherever a NaN must not pass for a small error.
    """
    return jnp.where(jnp.any(jnp.isnan(values), axis), jnp.nan, jnp.max(values, axis, **options))
