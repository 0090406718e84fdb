"""The rules for primitives that move, pick or combine the entries of arrays.

Each takes the `Outputs` that it must give, the operands, and the primitive's parameters.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import COMBINATIONS
from .arrays import Array, Formula, Index, Position, Shape, choose, equal, iterate, raveled, scalar, unraveled
from .graph import I32, I64, U32, U64, Graph, Node, Unsupported, all_of, maximum, minimum, where

_VIEW_COST = 1 / 16  # so that a very long chain of views is cut, too


class Outputs(NamedTuple):
    """The shapes and types of a primitive's results."""

    graph: Graph
    shapes: list[Shape]
    dtypes: list[np.dtype]

    def formula(self, entry: Callable[[Index], Node], cost: float, number: int = 0) -> Array:
        return Formula(self.graph, self.shapes[number], self.dtypes[number], entry, cost)

    def view(self, x: Array, source: Callable[[Index], Index], number: int = 0) -> Array:
        """The result whose entry at each index is that of `x` at `source(index)`."""
        return self.formula(lambda index: x.at(source(index)), x.cost + _VIEW_COST, number)


RULES: dict[str, Callable[..., Array | list[Array]]] = {}


def _rule(function: Callable[..., Any]) -> Callable[..., Any]:
    RULES[function.__name__.removeprefix("_")] = function
    return function


def _replaced(index: Index, axis: int, *positions: Position) -> list[Position]:
    return [*index[:axis], *positions, *index[axis + 1 :]]


def _merged(rank: int, axes: Sequence[int], along: Index, others: Index) -> list[Position]:
    """The index that has the positions `along` at these axes, and the `others` in order at the rest."""
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return [given[axis] if axis in given else next(rest) for axis in range(rank)]


# Views


@_rule
def _broadcast_in_dim(out: Outputs, x: Array, *, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    if math.prod(out.shapes[0]) > x.size:
        x = x.computed()
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    return out.view(x, lambda index: [index[axis] if length > 1 else 0 for axis, length in pairs])


@_rule
def _reshape(out: Outputs, x: Array, *, dimensions: Sequence[int] | None, **_: Any) -> Array:
    if dimensions is not None:
        transposed = out._replace(shapes=[tuple(x.shape[axis] for axis in dimensions)])
        x = _transpose(transposed, x, permutation=dimensions)
    if [n for n in x.shape if n > 1] != [n for n in out.shapes[0] if n > 1]:
        return out.view(x, lambda index: unraveled(raveled(index, out.shapes[0]), x.shape))

    def source(index: Index) -> Index:
        along_long_axes = (i for i, length in zip(index, out.shapes[0], strict=True) if length > 1)
        return [next(along_long_axes) if length > 1 else 0 for length in x.shape]

    return out.view(x, source)


@_rule
def _squeeze(out: Outputs, x: Array, **_: Any) -> Array:
    return _reshape(out, x, dimensions=None)


@_rule
def _transpose(out: Outputs, x: Array, *, permutation: Sequence[int]) -> Array:
    return out.view(x, lambda index: _merged(x.ndim, permutation, index, ()))


@_rule
def _rev(out: Outputs, x: Array, *, dimensions: Sequence[int]) -> Array:
    return out.view(x, lambda index: [x.shape[a] - 1 - i if a in dimensions else i for a, i in enumerate(index)])


@_rule
def _slice(out: Outputs, x: Array, *, start_indices: Sequence[int], strides: Sequence[int] | None, **_: Any) -> Array:
    steps = list(zip(start_indices, strides or [1] * x.ndim, strict=True))
    return out.view(x, lambda index: [i * stride + start for i, (start, stride) in zip(index, steps, strict=True)])


@_rule
def _split(out: Outputs, x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    def part(number: int, start: int) -> Array:
        return out.view(x, lambda index: _replaced(index, axis, index[axis] + start), number)

    return [part(number, int(sum(sizes[:number]))) for number in range(len(sizes))]


@_rule
def _unstack(out: Outputs, x: Array, *, axis: int) -> list[Array]:
    return [out.view(x, functools.partial(_merged, x.ndim, [axis], [i]), i) for i in range(x.shape[axis])]


@_rule
def _tile(out: Outputs, x: Array, **_: Any) -> Array:
    return out.view(x.computed(), lambda index: [i % length for i, length in zip(index, x.shape, strict=True)])


@_rule
def _iota(out: Outputs, *, dimension: int, **_: Any) -> Array:
    def entry(index: Index) -> Node:
        i = index[dimension]
        return i.to(out.dtypes[0]) if isinstance(i, Node) else out.graph.constant(i, out.dtypes[0])

    return out.formula(entry, _VIEW_COST)


@_rule
def _empty(out: Outputs, **_: Any) -> Array:
    return out.formula(lambda index: out.graph.constant(0, out.dtypes[0]), 0)


RULES["empty2"] = _empty


@_rule
def _concatenate(out: Outputs, *xs: Array, dimension: int) -> Array:
    def entry_of(parts: Sequence[Array], start: int, index: Index) -> Node:
        if len(parts) == 1:
            return parts[0].at(_replaced(index, dimension, index[dimension] - start))
        left, right = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        middle = start + sum(part.shape[dimension] for part in left)
        is_left = index[dimension] < middle
        return choose(is_left, lambda: entry_of(left, start, index), lambda: entry_of(right, middle, index))

    parts = [x for x in xs if x.shape[dimension]]
    return out.formula(functools.partial(entry_of, parts, 0), sum(x.cost + 1 for x in parts))


@_rule
def _stack(out: Outputs, *xs: Array, axis: int) -> Array:
    as_slab = out._replace(shapes=[(*xs[0].shape[:axis], 1, *xs[0].shape[axis:])])
    return _concatenate(out, *(_reshape(as_slab, x, dimensions=None) for x in xs), dimension=axis)


@_rule
def _pad(out: Outputs, x: Array, fill: Array, *, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    def entry(index: Index) -> Node:
        source, tests = [], [x.size > 0]
        for i, length, (low, high, gap) in zip(index, x.shape, padding_config, strict=True):
            offset = i - int(low)
            source.append(offset // int(gap + 1))
            tests += [offset >= 0] if low > 0 else []
            tests += [source[-1] < length] if high > 0 else []
            tests += [equal(offset % int(gap + 1), 0)] if gap else []
        return choose(all_of(tests), lambda: x.at(source), fill.at)

    return out.formula(entry, x.cost + 1)


@_rule
def _random_wrap(out: Outputs, words: Array, **_: Any) -> Array:
    """A key is one number of 64 bits, so the other rules can move it like any number."""
    return out.formula(lambda i: words.at([*i, 0]).to(U64) | words.at([*i, 1]).to(U64) << 32, 2 * words.cost + 1)


@_rule
def _random_unwrap(out: Outputs, keys: Array) -> Array:
    def word(index: Index) -> Node:
        key = keys.at(index[:-1])
        return choose(equal(index[-1], 0), lambda: key, lambda: key >> 32).to(U32)

    return out.formula(word, keys.cost + 1)


# Indices that are computed


def _clamped(start: Position, last: int) -> tuple[Position, Node | bool]:
    """The start of a window, moved to between 0 and `last`, and whether it was there already."""
    if not isinstance(start, Node):
        return min(max(start, 0), last), 0 <= start <= last
    if start.dtype != I32:
        start = (minimum(start, 2**62) if start.dtype.itemsize == 8 else start).to(I64)
    inside = (minimum(maximum(start, 0), last) if last else start.like(0)).to(I32)
    return inside if inside.known is None else int(inside.known), (start >= 0) & (start <= last)


def _window(shape: Shape, starts: Index, sizes: Sequence[int]) -> tuple[list[Position], Node | bool]:
    clamped = [_clamped(start, int(n - size)) for start, n, size in zip(starts, shape, sizes, strict=True)]
    return [start for start, _ in clamped], all_of([was_inside for _, was_inside in clamped])


def _shifted(index: Index, corner: Index) -> list[Position]:
    return [i + start for i, start in zip(index, corner, strict=True)]


@_rule
def _dynamic_slice(out: Outputs, x: Array, *starts: Array, slice_sizes: Sequence[int]) -> Array:
    corner, _ = _window(x.shape, [start.at() for start in starts], slice_sizes)
    return out.view(x, lambda index: _shifted(index, corner))


@_rule
def _dynamic_update_slice(out: Outputs, x: Array, update: Array, *starts: Array) -> Array:
    corner, _ = _window(x.shape, [start.at() for start in starts], update.shape)

    def put(index: Index, arrays: list[Array]) -> list[Array]:
        return [arrays[0].with_entry(_shifted(index, corner), update.at(index))]

    return iterate(out.graph, update.shape, put, [x])[0]


class _Windows(NamedTuple):
    """How a gather or a scatter maps an index of its slices to one of its operand, as in `GatherDimensionNumbers`."""

    shape: Shape
    sizes: Sequence[int]
    starts: Array
    offset_axes: Sequence[int]
    collapsed_axes: Sequence[int]
    started_axes: Sequence[int]
    batching_axes: Sequence[int]
    starts_batching_axes: Sequence[int]

    def source(self, index: Index) -> tuple[list[Position], Node | bool]:
        """The index in the operand, and whether its window was in range."""
        which = [i for axis, i in enumerate(index) if axis not in self.offset_axes]
        starts = {axis: self.starts.at([*which, k]) for k, axis in enumerate(self.started_axes)}
        corner, is_inside = _window(self.shape, [starts.get(axis, 0) for axis in range(len(self.shape))], self.sizes)
        fixed = [*(0 for _ in self.collapsed_axes), *(which[axis] for axis in self.starts_batching_axes)]
        offsets = [index[axis] for axis in self.offset_axes]
        within = _merged(len(self.shape), [*self.collapsed_axes, *self.batching_axes], fixed, offsets)
        return _shifted(within, corner), is_inside


@_rule
def _gather(
    out: Outputs,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Array:
    x = x.computed()
    windows = _Windows(x.shape, slice_sizes, starts.computed(), *dimension_numbers)

    def entry(index: Index) -> Node:
        source, is_inside = windows.source(index)
        if mode.name != "FILL_OR_DROP":
            return x.at(source)
        return choose(is_inside, lambda: x.at(source), lambda: out.graph.constant(fill_value, x.dtype))

    return out.formula(entry, 2)


def _scatter_with(
    combine: Callable[[Node, Node], Node],
    out: Outputs,
    x: Array,
    starts: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    dropped = (*dimension_numbers.inserted_window_dims, *dimension_numbers.operand_batching_dims)
    lengths = [updates.shape[axis] for axis in dimension_numbers.update_window_dims]
    sizes: Any = _merged(x.ndim, dropped, [1] * len(dropped), lengths)
    windows = _Windows(x.shape, sizes, starts.computed(), *dimension_numbers)

    def put(index: Index, arrays: list[Array]) -> list[Array]:
        target, is_inside = windows.source(index)
        old = arrays[0].at(target)
        new = choose(mode.name == "CLIP" or is_inside, lambda: combine(old, updates.at(index)), lambda: old)
        return [arrays[0].with_entry(target, new)]

    return iterate(out.graph, updates.shape, put, [x.computed()])[0] if x.size else x


@_rule
def _scatter(out: Outputs, *operands: Array, update_jaxpr: Any, **params: Any) -> Array:
    if update_jaxpr is not None:
        raise Unsupported("it applies a function at some indices")
    return _scatter_with(lambda old, new: new, out, *operands, **params)


_SCATTERS: dict[str, Callable[[Node, Node], Node]] = {
    "scatter_add": operator.add,
    "scatter_sub": operator.sub,
    "scatter_mul": operator.mul,
    "scatter_min": minimum,
    "scatter_max": maximum,
}
RULES |= {name: functools.partial(_scatter_with, combine) for name, combine in _SCATTERS.items()}


# Reductions


def _identity(kind: str, dtype: np.dtype) -> Any:
    """The number that leaves any other as it is."""
    if dtype.kind == "b":
        return kind in ("and", "prod", "min")
    if kind in ("max", "min"):
        lowest, highest = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return lowest if kind == "max" else highest
    return ~dtype.type(0) if kind == "and" else kind == "prod"


def total(graph: Graph, kind: str, dtype: np.dtype, shape: Shape, term: Callable[[Index], Node]) -> Node:
    """The sum, maximum or the like of `term` at every index of `shape`."""
    start = graph.constant(_identity(kind, dtype), dtype)

    def add(index: Index, arrays: list[Array]) -> list[Array]:
        so_far = arrays[0].at()
        return [scalar(term(index) if so_far is start else COMBINATIONS[kind](so_far, term(index)))]

    return iterate(graph, shape, add, [scalar(start)])[0].at()


def _reduce(kind: str, out: Outputs, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    shape = tuple(x.shape[axis] for axis in axes)

    def entry(index: Index) -> Node:
        return total(out.graph, kind, x.dtype, shape, lambda along: x.at(_merged(x.ndim, axes, along, index)))

    return out.formula(entry, math.prod(shape) * (x.cost + 1))


RULES |= {f"reduce_{kind}": functools.partial(_reduce, kind) for kind in COMBINATIONS}


def _place_of_extreme(beats: Callable[[Node, Node], Node], out: Outputs, x: Array, *, axes: Any, **_: Any) -> Array:
    """The first place of the largest or smallest entry, or of NaN."""

    def entry(index: Index) -> Node:
        def compare(along: Index, arrays: list[Array]) -> list[Array]:
            best, place = (array.at() for array in arrays)
            value = x.at(_merged(x.ndim, axes, along, index))
            is_better = beats(value, best) | (value.ne(value) & best.eq(best))
            return [scalar(where(is_better, value, best)), scalar(where(is_better, along[0], place))]

        first = [scalar(x.at(_merged(x.ndim, axes, [0], index))), scalar(out.graph.constant(0, I32))]
        return iterate(out.graph, (x.shape[axes[0]],), compare, first)[1].at().to(out.dtypes[0])

    return out.formula(entry, x.shape[axes[0]] * (x.cost + 3))


RULES["argmax"] = functools.partial(_place_of_extreme, operator.gt)
RULES["argmin"] = functools.partial(_place_of_extreme, operator.lt)


@_rule
def _dot_general(out: Outputs, a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    a, b, dtype = a.computed(), b.computed(), out.dtypes[0]
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shape = tuple(a.shape[axis] for axis in summed_a)
    ends = list(itertools.accumulate([len(batch_a), a.ndim - len(batch_a) - len(summed_a)]))

    def entry(index: Index) -> Node:
        batch, free_a, free_b = index[: ends[0]], index[ends[0] : ends[1]], index[ends[1] :]

        def term(along: Index) -> Node:
            left = a.at(_merged(a.ndim, [*batch_a, *summed_a], [*batch, *along], free_a)).to(dtype)
            right = b.at(_merged(b.ndim, [*batch_b, *summed_b], [*batch, *along], free_b)).to(dtype)
            return left & right if dtype.kind == "b" else left * right

        return total(out.graph, "or" if dtype.kind == "b" else "sum", dtype, shape, term)

    return out.formula(entry, 2 * math.prod(shape))
