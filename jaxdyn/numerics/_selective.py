"""Work that is done only for the elements of a batch that need it.

Under `vmap`, `lax.cond` runs both branches for every element, and a loop runs until its slowest element is done.
`where_needed` instead gathers the elements that need the work, across all enclosing `vmap`s, and takes them a chunk
at a time. Shapes stay static and nothing goes through the host.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Bool

from . import _lanes, _scalars
from ._lanes import Value
from ._tracing import frozen

T = TypeVar("T")

_LARGE_BATCH = 500

_primitive = Primitive("where_needed")
_primitive.multiple_results = True


def where_needed(needed: Bool[ArrayLike, ""], fn: Callable[..., T], *args: Any, chunk: int, hot: bool = False) -> T:
    """`fn(*args)` if `needed`, else zeros. No derivative flows through it.

    `chunk` is the batch size on a CPU. A large batch of `hot` work is worth a longer compilation.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    traced, shapes = jax.make_jaxpr(lambda a: fn(*eqx.combine(a, static)), return_shape=True)(arrays)
    inner = traced.jaxpr  # what `fn` closes over may be batched too, so it becomes an operand
    lifted = jax.make_jaxpr(lambda consts, leaves: eval_jaxpr(inner, consts, *leaves))
    operands = frozen(([jnp.asarray(const) for const in traced.consts], jax.tree.leaves(arrays)))
    flat = jax.tree.leaves(operands)
    out = _primitive.bind(
        jnp.asarray(needed), *flat, jaxpr=lifted(*operands), axes=((),) * len(flat), chunk=chunk, hot=hot
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def _run(
    needed: Array, *operands: Array, jaxpr: ClosedJaxpr, axes: tuple[tuple[bool, ...], ...], chunk: int, hot: bool
) -> list[Array]:
    """`axes[i]` says which of the batch axes of `needed` lead the shape of operand i."""
    fn, lanes = jaxpr_as_fun(jaxpr), needed.size
    empty = [jnp.zeros((lanes, *aval.shape), aval.dtype) for aval in _outputs(jaxpr)]
    chunk = min(lanes, chunk if jax.default_backend() == "cpu" else max(chunk, lanes // 4))
    if lanes == 0:
        out = empty
    elif lanes == 1:
        single = [x.reshape(x.shape[sum(has) :]) for x, has in zip(operands, axes, strict=True)]
        out = jax.lax.cond(needed.reshape(()), lambda: [jnp.asarray(y)[None] for y in fn(*single)], lambda: empty)
    else:
        evaluate = _scalars.evaluate if hot and lanes >= _LARGE_BATCH else _lanes.evaluate
        rank = jnp.cumsum(needed.ravel(), dtype=jnp.int32)
        count = rank[-1]

        def next_chunk(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            done, out = carry
            wanted = jnp.minimum(done + jnp.arange(1, chunk + 1, dtype=jnp.int32), count)  # the last fills the chunk
            lane = jnp.searchsorted(rank, wanted)
            index = jnp.unravel_index(lane, needed.shape)
            taken = [
                Value(jnp.moveaxis(x[tuple(itertools.compress(index, has))], 0, -1), True)
                if any(has)
                else Value(x, False)
                for x, has in zip(operands, axes, strict=True)
            ]
            results = [jnp.moveaxis(value.spread(chunk), -1, 0) for value in evaluate(jaxpr, taken, chunk)]
            return done + chunk, [old.at[lane].set(new) for old, new in zip(out, results, strict=True)]

        out = jax.lax.while_loop(lambda carry: carry[0] < count, next_chunk, (jnp.int32(0), empty))[1]
    return [y.reshape(needed.shape + y.shape[1:]) for y in out]


def _outputs(jaxpr: ClosedJaxpr) -> list[Any]:
    return list(jaxpr.out_avals)


def _abstract(needed: ShapedArray, *_: ShapedArray, jaxpr: ClosedJaxpr, **__: Any) -> list[ShapedArray]:
    return [ShapedArray(needed.shape + aval.shape, aval.dtype) for aval in _outputs(jaxpr)]


def _batch(
    args: Sequence[Array], dims: Sequence[int | None], *, axes: tuple[tuple[bool, ...], ...], **params: Any
) -> tuple[Sequence[Array], list[int]]:
    size = next(x.shape[dim] for x, dim in zip(args, dims, strict=True) if dim is not None)
    needed, *operands = (x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(args, dims, strict=True))
    if dims[0] is None:
        needed = jnp.broadcast_to(needed, (size, *jnp.shape(needed)))
    axes = tuple((dim is not None, *has) for dim, has in zip(dims[1:], axes, strict=True))
    out = _primitive.bind(needed, *operands, axes=axes, **params)
    return out, [0] * len(out)


_primitive.def_impl(lambda *args, **params: jax.jit(functools.partial(_run, **params))(*args))
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))


def smoothly_where_needed(needed: Bool[ArrayLike, ""], fn: Callable[..., T], *args: Any, chunk: int) -> T:
    """`where_needed`, differentiable in `args` in both modes and to any order. `fn` returns floats.

    Each derivative is a forward-mode Jacobian, computed where needed too. So `fn` may hold `while_loop`s, and should
    have few inputs that vary. It must not close over traced values.
    """
    return _smooth(args, jnp.asarray(needed), fn=fn, chunk=chunk)


@eqx.filter_custom_jvp
def _smooth(args: Any, needed: Array, *, fn: Callable[..., Any], chunk: int) -> Any:
    return where_needed(needed, fn, *args, chunk=chunk)


@_smooth.def_jvp
def _smooth_jvp(primals: Any, tangents: Any, *, fn: Callable[..., Any], chunk: int) -> tuple[Any, Any]:
    args, needed = primals
    leaves, structure = jax.tree.flatten(args, is_leaf=lambda leaf: leaf is None)
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: leaf is None)
    varying = [i for i, change in enumerate(changes) if change is not None and eqx.is_inexact_array(leaves[i])]

    def with_jacobian(*leaves: Any) -> tuple[Any, Any]:
        point, split = ravel_pytree([leaves[i] for i in varying])

        def twice(x: Array) -> tuple[Any, Any]:
            moved = dict(zip(varying, split(x), strict=True))
            value = fn(*jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))
            return value, value

        return jax.jacfwd(twice, has_aux=True)(point)

    jacobian, value = _smooth(tuple(leaves), needed, fn=with_jacobian, chunk=chunk)
    direction = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(changes[i]) for i in varying)])
    return value, jax.tree.map(lambda block: jnp.sum(block * direction, axis=-1), jacobian)
