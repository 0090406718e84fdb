"""A batch of small problems as one kernel. docs/architecture.md explains how; nothing here knows a model or a solver.

`per_cell` marks work that a kernel may take. To `vmap` it is one operation, which gathers the axes of the batch. When
the program is lowered, the batch becomes a kernel, or else `jax.vmap` of the same traced program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax._src.interpreters.ad import jvp_jaxpr
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from ..jaxprs import low_level, reached_outputs, with_constants_as_inputs
from . import choice
from .batch import Batch
from .cpu import CORES, machine_code, register
from .expansions import expansion

__all__ = ["CORES", "Batch", "expansion", "lowering", "machine_code", "per_cell", "per_cell_call", "register"]

T = TypeVar("T")
Axes = tuple[tuple[bool, ...], ...]

_LARGEST_CONSTANT = 1024

_primitive = Primitive("per_cell")
_primitive.multiple_results = True


def per_cell(function: Callable[..., T]) -> Callable[..., T]:
    """A function of arrays that under `vmap` may become a kernel. A derivative through it is left to XLA."""

    def call(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        traced, shapes = jax.make_jaxpr(lambda xs: function(*eqx.combine(xs, static)), return_shape=True)(arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), per_cell_call(traced, jax.tree.leaves(arrays)))

    return call


def per_cell_call(traced: ClosedJaxpr, operands: Sequence[Any]) -> list[Array]:
    """`per_cell`, for a function that has been traced."""
    if traced.effects or jax.sharding.get_abstract_mesh().manual_axes:
        return jaxpr_as_fun(traced)(*operands)
    # A traced constant may be batched, and a large one would make the code large. A kernel folds the others in.
    is_lifted = [isinstance(x, Tracer) or x.size > _LARGEST_CONSTANT for x in traced.consts]
    program, lifted = with_constants_as_inputs(traced, is_lifted)
    return _primitive.bind(*lifted, *operands, jaxpr=program, shape=(), axes=((),) * len(program.in_avals))


def _abstract(*_: Any, jaxpr: Any, shape: tuple[int, ...], axes: Axes) -> list[ShapedArray]:
    return [ShapedArray(shape + aval.shape, aval.dtype, aval.weak_type) for aval in jaxpr.out_avals]


def _with_outputs(program: ClosedJaxpr, kept: Sequence[bool]) -> tuple[ClosedJaxpr, list[bool]]:
    """The program for some of its outputs, and which inputs that has."""
    jaxpr, used = pe.dce_jaxpr(program.jaxpr, list(kept))
    return ClosedJaxpr(jaxpr, program.consts), used


def _bind_some(program: ClosedJaxpr, kept: Sequence[bool], operands: Sequence[Any], shape: Any, axes: Axes) -> Any:
    pruned, used = _with_outputs(program, kept)
    some = [i for i, is_used in enumerate(used) if is_used]
    return _primitive.bind(*(operands[i] for i in some), jaxpr=pruned, shape=shape, axes=tuple(axes[i] for i in some))


def _batch(operands: Sequence[Array], dims: Sequence[int | None], *, jaxpr: Any, shape: Any, axes: Axes) -> Any:
    """An output that no batched operand leads to stays outside the new axis, as it would under `jax.vmap`."""
    size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
    operands = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims, strict=True)]
    varies = reached_outputs(jaxpr.jaxpr, [dim is not None for dim in dims])
    wider = tuple((dim is not None, *has) for dim, has in zip(dims, axes, strict=True))
    batched = iter(_bind_some(jaxpr, varies, operands, (size, *shape), wider) if any(varies) else [])
    shared = iter(_bind_some(jaxpr, [not v for v in varies], operands, shape, axes) if not all(varies) else [])
    return [next(batched if v else shared) for v in varies], [0 if v else None for v in varies]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any, shape: Any, axes: Axes) -> Any:
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    plain = jax.make_jaxpr(Batch(jaxpr, shape, axes).side_by_side)(*primals)
    derivative, moved = jvp_jaxpr(plain, moving, False)
    found = jaxpr_as_fun(derivative)(*primals, *(x for x, moves in zip(tangents, moving, strict=True) if moves))
    values, changes = found[: len(moved)], iter(found[len(moved) :])
    zeros = (ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values)
    return values, [next(changes) if moves else zero for moves, zero in zip(moved, zeros, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any, shape: Any, axes: Axes) -> list[Any]:
    wanted = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    used = [i for i, x in enumerate(cotangents) if type(x) is not ad.Zero]

    def linear(some: Sequence[Array]) -> list[Array]:
        given: dict[int, Any] = dict(zip(wanted, some, strict=True))
        found = Batch(jaxpr, shape, axes).side_by_side(*(given.get(i, x) for i, x in enumerate(operands)))
        return [found[i] for i in used]

    (found,) = jax.linear_transpose(linear, [operands[i].aval for i in wanted])([cotangents[i] for i in used])
    return [found[wanted.index(i)] if i in wanted else None for i in range(len(operands))]


def _without_dead_code(kept: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # from JAX 0.12 on, which inputs are live comes before it
    if not any(kept):
        return [False] * len(eqn.invars), None
    jaxpr, used = _with_outputs(eqn.params["jaxpr"], kept)
    invars, axes = (
        [x for x, is_used in zip(xs, used, strict=True) if is_used] for xs in (eqn.invars, eqn.params["axes"])
    )
    outvars = [var for var, is_kept in zip(eqn.outvars, kept, strict=True) if is_kept]
    return used, eqn.replace(invars=invars, outvars=outvars, params=eqn.params | {"jaxpr": jaxpr, "axes": tuple(axes)})


def lowering(primitive: Primitive, describe: Callable[..., tuple[Batch, Callable[[], list[Array]]]]) -> None:
    """Lower a primitive to a kernel where one suits.

    `describe(platform, *operands, **params)` gives its batch, and a function for the same results by XLA.
    """

    def rule(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        # XLA cannot split a kernel between devices, but each shard of `shard_map` can have its own.
        is_split = getattr(context.module_context.axis_context, "num_devices", 1) > 1

        def results(*operands: Array) -> list[Array]:
            batch, by_xla = describe(platform, *operands, **params)
            return by_xla() if is_split else choice.results(batch, operands, platform, by_xla)

        return mlir.lower_fun(results)(context, *operands)

    def written_out(*operands: Any, jaxpr: Any, **params: Any) -> Any:
        return primitive.bind(*operands, jaxpr=low_level(jaxpr), **params)

    # From JAX 0.11 on, a program may hold operations that are defined by others, until it is lowered.
    primitive.to_lojax = written_out  # pyright: ignore[reportAttributeAccessIssue]
    mlir.register_lowering(primitive, functools.partial(rule, "another platform"))
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, functools.partial(rule, platform), platform=platform)


def _described(platform: str, *operands: Array, jaxpr: Any, shape: Any, axes: Axes) -> tuple[Batch, Any]:
    batch = Batch(jaxpr, shape, axes)
    return batch, functools.partial(batch.side_by_side, *operands)


@expansion("per_cell")
def _within_a_kernel(*operands: Array, jaxpr: Any, shape: Any, axes: Axes) -> list[Array]:
    return Batch(jaxpr, shape, axes).one_by_one(*operands)


def _call(*operands: Array, jaxpr: Any, shape: Any, axes: Axes) -> list[Array]:
    if not shape or jax.config.values["jax_disable_jit"]:
        return Batch(jaxpr, shape, axes).side_by_side(*operands)
    return _jitted(operands, jaxpr, shape, axes)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _jitted(operands: Sequence[Array], jaxpr: Any, shape: Any, axes: Axes) -> list[Array]:
    return _primitive.bind(*operands, jaxpr=jaxpr, shape=shape, axes=axes)


_primitive.def_impl(_call)
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
pe.dce_rules[_primitive] = _without_dead_code
lowering(_primitive, _described)
