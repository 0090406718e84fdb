"""Work that is done only for the elements of a batch that need it.

Under `vmap`, `lax.cond` runs both branches for every element, and a loop runs until its slowest element is done.
`where_needed` instead gathers the elements that need the work, across all enclosing `vmap`s, and takes them a chunk
at a time. Shapes stay static and nothing goes through the host.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import batching
from jaxtyping import Array, ArrayLike, Bool

from . import kernels
from .jaxprs import inner_jaxprs, largest_array, pruned
from .tracing import frozen, unvmap_any

T = TypeVar("T")

_LARGE_WORK = 8192  # entries of one array: a batch of such work gains no speed, and multiplies the memory
_ACCELERATOR_LANES, _ACCELERATOR_ENTRIES = 2**13, 2**22  # of a chunk: about what a GPU works on at once


_primitive = Primitive("where_needed")
_primitive.multiple_results = True


def where_needed(needed: Bool[ArrayLike, ""], fn: Callable[..., T], *args: Any, chunk: int) -> T:
    """`fn(*args)` if `needed`, else zeros. No derivative flows through it.

    `chunk` is the batch size on a CPU.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    traced, shapes = jax.make_jaxpr(lambda a: fn(*eqx.combine(a, static)), return_shape=True)(arrays)
    inner = pruned(traced.jaxpr)  # what `fn` closes over may be batched too, so it becomes an operand
    lifted = jax.make_jaxpr(lambda consts, leaves: eval_jaxpr(inner, consts, *leaves))
    operands = frozen(([jnp.asarray(const) for const in traced.consts], jax.tree.leaves(arrays)))
    flat = jax.tree.leaves(operands)
    out = _primitive.bind(jnp.asarray(needed), *flat, jaxpr=lifted(*operands), axes=((),) * len(flat), chunk=chunk)
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def where_any(needed: Bool[ArrayLike, ""], fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)` for the whole batch if any element has `needed` it, else zeros. What they share is computed once."""
    traced, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in _outputs(traced)]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), jax.lax.cond(unvmap_any(needed), jaxpr_as_fun(traced), lambda: zeros)
    )


def largest_array_per_lane(program: Any) -> int:
    """The number of entries in the largest array that a program makes.

    Arrays within `where_needed` count for a sixteenth: it takes only some lanes, in chunks that many lanes must fill.
    """
    largest, seen, waiting = 1, set(), [(program, 1)]
    while waiting:
        jaxpr, divisor = waiting.pop()
        for eqn in jaxpr.eqns:
            largest = max([largest, *(math.prod(getattr(var.aval, "shape", ())) // divisor for var in eqn.outvars)])
            within = 16 if eqn.primitive.name == "where_needed" else divisor
            for inner in inner_jaxprs(eqn):
                if (id(inner), within) not in seen:
                    seen.add((id(inner), within))
                    waiting.append((inner, within))
    return largest


def _run(
    needed: Array, *operands: Array, jaxpr: ClosedJaxpr, axes: tuple[tuple[bool, ...], ...], chunk: int, on_cpu: bool
) -> list[Array]:
    """`axes[i]` says which of the batch axes of `needed` lead the shape of operand i."""
    fn, lanes = jaxpr_as_fun(jaxpr), needed.size
    empty = [jnp.zeros((lanes, *aval.shape), aval.dtype) for aval in _outputs(jaxpr)]
    largest = max(largest_array(jaxpr.jaxpr), 1)
    if not on_cpu:  # as few chunks as fill the device, all of one size, so that the last is not mostly padding
        chunks = -(-lanes // max(1, min(_ACCELERATOR_LANES, _ACCELERATOR_ENTRIES // largest)))
        chunk = -(-lanes // max(chunks, 1))
    chunk = min(lanes, 1 if jaxpr.effects else chunk)  # `vmap` would write a debug print out once for each lane
    if largest > _LARGE_WORK and on_cpu:
        chunk = 1

    def evaluate(taken: Sequence[Array]) -> list[Array]:
        """For one chunk, which leads the shape of each batched operand."""
        if chunk == 1:  # without `vmap`, a branch that is not taken costs nothing
            return [
                jnp.asarray(y)[None] for y in fn(*(x[0] if any(has) else x for x, has in zip(taken, axes, strict=True)))
            ]
        return jax.vmap(fn, [0 if any(has) else None for has in axes], axis_size=chunk)(*taken)

    if lanes == 0:
        out = empty
    elif lanes == 1:
        single = [x.reshape(x.shape[sum(has) :]) for x, has in zip(operands, axes, strict=True)]
        out = jax.lax.cond(needed.reshape(()), lambda: [jnp.asarray(y)[None] for y in fn(*single)], lambda: empty)
    elif lanes == chunk and needed.ndim == 1:  # with nothing to gather or scatter, the program is much shorter

        def where_is_needed(x: Array, otherwise: Array) -> Array:
            return jnp.where(needed.reshape(-1, *[1] * (x.ndim - 1)), x, otherwise)

        def filled(x: Array) -> Array:
            first = jax.lax.dynamic_index_in_dim(x, jnp.argmax(needed), allow_negative_indices=False)
            return where_is_needed(x, first)

        def all_lanes() -> list[Array]:
            taken = [filled(x) if any(has) else x for x, has in zip(operands, axes, strict=True)]
            return [where_is_needed(y, jnp.zeros_like(y)) for y in evaluate(taken)]

        out = jax.lax.cond(jnp.any(needed), all_lanes, lambda: empty)
    else:
        # A chunk waits for its slowest lane. It runs along the outermost batch, whose work is most alike.
        rank = jnp.cumsum(needed.T.ravel(), dtype=jnp.int32)
        count = rank[-1]

        def next_chunk(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            done, out = carry
            wanted = jnp.minimum(done + jnp.arange(1, chunk + 1, dtype=jnp.int32), count)  # the last fills the chunk
            index = jnp.unravel_index(jnp.searchsorted(rank, wanted), needed.shape[::-1])[::-1]
            lane = jnp.ravel_multi_index(index, needed.shape, mode="clip")
            pairs = zip(operands, axes, strict=True)
            results = evaluate([x[tuple(itertools.compress(index, has))] if any(has) else x for x, has in pairs])
            return done + chunk, [old.at[lane].set(new) for old, new in zip(out, results, strict=True)]

        out = jax.lax.while_loop(lambda carry: carry[0] < count, next_chunk, (jnp.int32(0), empty))[1]
    return [y.reshape(needed.shape + y.shape[1:]) for y in out]


def _as_batch(needed: Array, jaxpr: ClosedJaxpr, axes: tuple[tuple[bool, ...], ...]) -> kernels.Batch:
    """For a kernel, in which each cell takes its own branch."""

    def if_needed(is_needed: Array, *operands: Array) -> list[Array]:
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in _outputs(jaxpr)]
        return jax.lax.cond(is_needed, lambda: jaxpr_as_fun(jaxpr)(*operands), lambda: zeros)

    program = jax.make_jaxpr(if_needed)(ShapedArray((), bool), *jaxpr.in_avals)
    return kernels.Batch(program, needed.shape, ((True,) * needed.ndim, *axes))


def _described(platform: str, needed: Array, *operands: Array, chunk: int, **params: Any) -> tuple[kernels.Batch, Any]:
    by_xla = functools.partial(_run, needed, *operands, chunk=chunk, on_cpu=platform == "cpu", **params)
    return _as_batch(needed, **params), by_xla


@kernels.expansion("where_needed")
def _within_a_kernel(needed: Array, *operands: Array, chunk: int, **params: Any) -> list[Array]:
    return _as_batch(needed, **params).one_by_one(needed, *operands)


def _outputs(jaxpr: ClosedJaxpr) -> list[Any]:
    return list(jaxpr.out_avals)


def _abstract(needed: ShapedArray, *_: ShapedArray, jaxpr: ClosedJaxpr, **__: Any) -> tuple[list[ShapedArray], Any]:
    return [ShapedArray(needed.shape + aval.shape, aval.dtype) for aval in _outputs(jaxpr)], jaxpr.effects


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


def _call(*args: Array, **params: Any) -> list[Array]:
    if jax.config.values["jax_disable_jit"]:
        return _run(*args, **params, on_cpu=True)
    return jax.jit(functools.partial(_primitive.bind, **params))(*args)


_primitive.def_impl(_call)
_primitive.def_effectful_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = _batch
kernels.lowering(_primitive, _described)


def smoothly_where_needed(needed: Bool[ArrayLike, ""], fn: Callable[..., T], *args: Any, chunk: int | None) -> T:
    """`where_needed`, differentiable in `args` in both modes and to any order. `fn` returns floats.

    Each derivative is a forward-mode Jacobian, computed where needed too. So `fn` may hold `while_loop`s, and should
    have few inputs that vary. It must not close over traced values. With no `chunk`, it is `where_any`.
    """
    return _smooth(args, jnp.asarray(needed), fn=fn, chunk=chunk)


@eqx.filter_custom_jvp
def _smooth(args: Any, needed: Array, *, fn: Callable[..., Any], chunk: int | None) -> Any:
    return where_any(needed, fn, *frozen(args)) if chunk is None else where_needed(needed, fn, *args, chunk=chunk)


@_smooth.def_jvp
def _smooth_jvp(primals: Any, tangents: Any, *, fn: Callable[..., Any], chunk: int | None) -> tuple[Any, Any]:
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
