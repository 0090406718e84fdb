"""A batch of cells that all run one traced program, and the graph that computes any one of them."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ..jaxprs import low_level
from . import arrays
from .graph import I64, UNROLLINGS, Graph, Node, TooLong, Unrolling
from .rules import Limits, Translator, dtype_of, is_key


@dataclasses.dataclass(frozen=True)
class Batch:
    """`program` is a closed jaxpr. `axes[i]` says which axes of the batch's `shape` lead the shape of operand i."""

    program: Any
    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        """The kernel's buffers for the results. A key is two words there."""
        return [
            jax.ShapeDtypeStruct((*self.shape, *aval.shape, 2), np.uint32)
            if is_key(aval)
            else jax.ShapeDtypeStruct(self.shape + aval.shape, dtype_of(aval))
            for aval in self.program.out_avals
        ]

    def side_by_side(self, *operands: Array) -> list[Array]:
        """The results by `jax.vmap`."""
        function = jaxpr_as_fun(self.program)
        for axis in reversed(range(len(self.shape))):
            function = jax.vmap(function, [0 if has[axis] else None for has in self.axes], axis_size=self.shape[axis])
        return function(*operands)

    def one_by_one(self, *operands: Array) -> list[Array]:
        """The results by a loop, which is how a kernel takes a batch within one of its cells."""
        if not self.shape:
            return jaxpr_as_fun(self.program)(*operands)

        def cell(number: Array) -> list[Array]:
            index = arrays.unraveled(number, self.shape)  # pyright: ignore[reportArgumentType]
            pairs = zip(operands, self.axes, strict=True)
            return jaxpr_as_fun(self.program)(*(x[tuple(itertools.compress(index, has))] for x, has in pairs))

        found = jax.lax.scan(lambda turn, _: (turn + 1, cell(turn)), jnp.int32(0), length=self.count)[1]
        return [x.reshape(self.shape + x.shape[1:]) for x in found]


def graph_of(batch: Batch, limits: Limits, unrollings: Sequence[Unrolling] = UNROLLINGS) -> Graph:
    """The graph of any one cell of a batch. It does not depend on the length of the batch's first axis."""
    for unrolling in unrollings[:-1]:
        with contextlib.suppress(TooLong):
            return _translated(batch, limits, Graph(unrolling))
    return _translated(batch, limits, Graph(unrollings[-1]))


def _translated(batch: Batch, limits: Limits, graph: Graph) -> Graph:
    cell = graph.add("cell", I64)
    index = arrays.unraveled(cell, (2, *batch.shape[1:]))  # the first length only has to be over 1

    def operand(position: int, aval: Any) -> arrays.Array:
        has = batch.axes[position]
        lengths = tuple(itertools.compress(batch.shape, has))
        row = cell if all(has) else cell.like(arrays.raveled(list(itertools.compress(index, has)), lengths))
        return arrays.argument(graph, position, row, aval.shape, dtype_of(aval))

    with np.errstate(all="ignore"):  # constants fold to what the kernel would compute
        operands = list(itertools.starmap(operand, enumerate(batch.program.in_avals)))
        results = Translator(graph, limits).call(low_level(batch.program), operands)
        for position, result in enumerate(results):
            arrays.iterate(graph, result.shape, functools.partial(_write, position, cell, result), [])
    return graph


def _write(output: int, cell: Node, result: arrays.Array, index: arrays.Index, _: Any) -> list[arrays.Array]:
    position = arrays.raveled(index, result.shape)
    offset = position.to(I64) if isinstance(position, Node) else position
    result.graph.write(output, cell * result.size + offset, result.at(index))
    return []


def as_words(*numbers: int) -> Array:
    """64-bit integers for a kernel to read, which JAX has no type for in 32-bit mode."""
    return jnp.asarray(np.array(numbers, np.int64).view(np.uint32))
