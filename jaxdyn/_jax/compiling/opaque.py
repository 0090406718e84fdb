"""A call of a compiled function as one operation, in a trace that is made only for its digest and never runs.

So a swept function or a loss is recognised without tracing the solvers that it calls.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

Types = tuple[tuple[Any, ...], ...]


def opaque_call(identity: Any, outputs: Sequence[tuple[Any, ...]], *xs: Any) -> list[Any]:
    """Arrays of the types `outputs`, which stand for what the program called `identity` makes of `xs`."""
    return _opaque.bind(*xs, identity=identity, outputs=tuple(outputs))


def _types(avals: Sequence[Any]) -> Types:
    return tuple((aval.shape, aval.dtype, False) for aval in avals)


def _jvp(xs: Sequence[Any], changes: Sequence[Any], *, identity: Any, outputs: Types) -> tuple[Any, Any]:
    moving = tuple(i for i, x in enumerate(changes) if type(x) is not ad.Zero and jnp.result_type(x) != jax.float0)
    found = opaque_call(identity, outputs, *xs)
    floats = [i for i, x in enumerate(found) if jnp.issubdtype(x.dtype, jnp.inexact)]
    linear = opaque_call((identity, "jvp", moving), [outputs[i] for i in floats], *xs, *(changes[i] for i in moving))
    tangents = dict(zip(floats, linear, strict=True))
    return found, [tangents.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(found)]


def _transpose(cotangents: Sequence[Any], *xs: Any, identity: Any, outputs: Types) -> list[Any]:
    wanted = tuple(i for i, x in enumerate(xs) if ad.is_undefined_primal(x))
    used = tuple(i for i, x in enumerate(cotangents) if type(x) is not ad.Zero)
    inputs = [*(x for i, x in enumerate(xs) if i not in wanted), *(cotangents[i] for i in used)]
    found = opaque_call((identity, "transposed", wanted, used), _types([xs[i].aval for i in wanted]), *inputs)
    return [found[wanted.index(i)] if i in wanted else None for i in range(len(xs))]


def _batch(xs: Sequence[Any], axes: Sequence[int | None], *, identity: Any, outputs: Types) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(xs, axes, strict=True) if axis is not None)
    batched = [((size, *shape), dtype, weak) for shape, dtype, weak in outputs]
    return opaque_call((identity, "batched", tuple(axes)), batched, *xs), [0] * len(outputs)


_opaque = Primitive("opaque")
_opaque.multiple_results = True
_opaque.def_abstract_eval(lambda *_, identity, outputs: [ShapedArray(*each) for each in outputs])
ad.primitive_jvps[_opaque] = _jvp
ad.primitive_transposes[_opaque] = _transpose
batching.primitive_batchers[_opaque] = _batch
