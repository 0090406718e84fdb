"""Derivatives of any order, in both modes, from one function for forward mode and another for reverse mode.

A `while` loop has no reverse mode, and a checkpointed one has no forward mode. But second derivatives are symmetric, so
any derivative is forward mode applied, some number of times, to either the function or its first reverse derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from . import kernels
from .compiling.program import Arrays, in_terms_of
from .compiling.rewriting import without_reverse_rules

Indices = tuple[int, ...]


class _Function(NamedTuple):
    """`value(xs)`, and `vjp(xs, cotangents, wanted)` for the inputs `wanted`. Forward mode can pass through both."""

    value: Callable[[Arrays], Arrays]
    vjp: Callable[[Arrays, Arrays, Indices], Arrays]
    outputs: tuple[ShapedArray, ...]


def tangents_of(
    forward: Callable[[Arrays], Arrays],
    reverse: Callable[[Arrays], Arrays],
    xs: Arrays,
    changes: Arrays,
    like: Arrays,
    most_forward: int,
) -> list[Array]:
    """The change in the floats `forward(xs)`, which are shaped `like` these, for `changes` (each None or an array).

    `reverse` is the same function, written for reverse mode. Neither may close over traced values.
    A gradient in up to `most_forward` numbers is found by forward mode, which is then the quicker.
    """

    def vjp(xs: Arrays, cotangents: Arrays, wanted: Indices) -> Arrays:
        if sum(xs[i].size for i in wanted) <= most_forward:
            return _vjp_by_forward_mode(forward, xs, cotangents, wanted)
        function, some = in_terms_of(lambda *xs: reverse(xs), xs, wanted), [xs[i] for i in wanted]
        traced = jax.make_jaxpr(lambda: jax.vjp(function, some)[1](list(cotangents))[0])()
        return eval_jaxpr(without_reverse_rules(traced).jaxpr, traced.consts)

    return _bind_jvp(_Function(forward, vjp, _shapes(like)), xs, changes)


def _vjp_by_forward_mode(
    function: Callable[[Arrays], Arrays], xs: Arrays, cotangents: Arrays, wanted: Indices
) -> list[Array]:
    flat, unflatten = ravel_pytree([xs[i] for i in wanted])

    def entry(direction: Array) -> Array:
        total = jnp.zeros((), flat.dtype)
        for change, weight in zip(_along(function, xs, wanted, unflatten(direction)), cotangents, strict=True):
            is_unused = (weight == 0) & ~jnp.isfinite(change)  # as is an output after the run has stopped
            total += jnp.sum(weight * jnp.where(is_unused, 0.0, change))
        return total

    return unflatten(jax.vmap(entry)(jnp.eye(len(flat), dtype=flat.dtype)))


def _shapes(arrays: Arrays) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(x.shape, x.dtype) for x in arrays)


def _along(function: Callable[[Arrays], Arrays], xs: Arrays, which: Indices, changes: Arrays) -> list[Array]:
    return jax.jvp(in_terms_of(lambda *xs: function(xs), xs, which), ([xs[i] for i in which],), (list(changes),))[1]


def _derivative(f: _Function, xs: Arrays, moving: Indices, *, reverse: bool) -> _Function:
    """The JVP of `f` along the inputs `moving`, or its VJP. It takes the tangents, or the cotangents, after `xs`."""
    n = len(xs)

    def jvp(xs: Arrays, tangents: Arrays) -> Arrays:
        return _along(f.value, xs, moving, tangents)

    def vjp(xs: Arrays, cotangents: Arrays) -> Arrays:
        return f.vjp(xs, cotangents, moving)

    def second(inputs: Arrays, given: Arrays, wanted: Indices) -> Arrays:
        xs, first = inputs[:n], tuple(i for i in wanted if i < n)
        tangents, cotangents = (given, inputs[n:]) if reverse else (inputs[n:], given)
        curved = _along(lambda xs: f.vjp(xs, cotangents, first), xs, moving, tangents) if first else []
        linear = (jvp if reverse else vjp)(xs, given) if wanted[len(first) :] else []
        return [*curved, *(linear[i - n] for i in wanted[len(first) :])]

    outputs = _shapes([xs[i] for i in moving]) if reverse else f.outputs
    return _Function(lambda inputs: (vjp if reverse else jvp)(inputs[:n], inputs[n:]), second, outputs)


def _bind_jvp(f: _Function, xs: Arrays, changes: Arrays) -> list[Array]:
    moving = tuple(i for i, change in enumerate(changes) if change is not None)
    return _primitive.bind(*xs, *(changes[i] for i in moving), f=_derivative(f, xs, moving, reverse=False))


def _jvp(xs: Arrays, changes: Arrays, *, f: _Function) -> tuple[Arrays, Arrays]:
    return _primitive.bind(*xs, f=f), _bind_jvp(f, xs, [None if type(x) is ad.Zero else x for x in changes])


def _transpose(cotangents: Arrays, *xs: Any, f: _Function) -> list[Array | None]:
    wanted = tuple(i for i, x in enumerate(xs) if ad.is_undefined_primal(x))
    known = [jnp.zeros(x.aval.shape, x.aval.dtype) if i in wanted else x for i, x in enumerate(xs)]
    found = _primitive.bind(
        *known, *map(ad.instantiate_zeros, cotangents), f=_derivative(f, known, wanted, reverse=True)
    )
    return [found[wanted.index(i)] if i in wanted else None for i in range(len(xs))]


def _batch(xs: Arrays, axes: Sequence[int | None], *, f: _Function) -> tuple[Arrays, list[int]]:
    size, axes = next(x.shape[axis] for x, axis in zip(xs, axes, strict=True) if axis is not None), list(axes)

    def vjp(xs: Arrays, cotangents: Arrays, wanted: Indices) -> Arrays:
        each = jax.vmap(lambda xs, given: f.vjp(xs, given, wanted), (axes, 0))(list(xs), list(cotangents))
        return [
            x.sum(0) if axes[i] is None else jnp.moveaxis(x, 0, axes[i] or 0) for x, i in zip(each, wanted, strict=True)
        ]

    outputs = tuple(ShapedArray((size, *out.shape), out.dtype) for out in f.outputs)
    batched = _Function(lambda xs: jax.vmap(kernels.per_cell(f.value), (axes,))(list(xs)), vjp, outputs)
    return _primitive.bind(*xs, f=batched), [0] * len(outputs)


_primitive = Primitive("derivative")
_primitive.multiple_results = True
_primitive.def_impl(lambda *xs, f: jax.jit(f.value)(xs))
_primitive.def_abstract_eval(lambda *_, f: f.outputs)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *xs, f: kernels.per_cell(f.value)(xs), multiple_results=True))
kernels.expansion("derivative")(lambda *xs, f: f.value(xs))
