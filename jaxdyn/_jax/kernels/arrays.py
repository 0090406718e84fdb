"""Arrays of nodes. Every array answers `at(index)`, so the rule for a primitive is written once, for any size.

A small array has a node for each entry, so moving its data costs nothing and its arithmetic stays in registers. A large
one is in memory, or is a formula that the loop of whatever reads it evaluates. So code does not grow with array sizes.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .graph import I32, I64, Graph, Node, Unsupported, all_of, where

Shape = tuple[int, ...]
Position = int | Node
Index = Sequence[Position]

_LONGEST_CHAIN = 8  # of comparisons, by which a computed index picks an entry of a small array
_MOST_STORED = 2**22  # entries of one array in memory, of which every thread has its own copy


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def raveled(index: Index, shape: Shape) -> Position:
    position: Any = 0
    for along, length in zip(index, shape, strict=True):
        position = position * length + along
    return position


def unraveled(position: Position, shape: Shape) -> list[Position]:
    index: list[Position] = []
    for axis in reversed(range(len(shape))):
        is_outermost = math.prod(shape[:axis]) == 1
        index.insert(0, 0 if shape[axis] == 1 else position if is_outermost else position % shape[axis])
        position = position // shape[axis]
    return index


def equal(a: Position, b: Position) -> Node | bool:
    if isinstance(a, Node):
        return a.eq(b)
    return b.eq(a) if isinstance(b, Node) else a == b


def choose(test: Node | bool, if_true: Callable[[], Node], if_false: Callable[[], Node]) -> Node:
    """`where`, which builds only the side that it needs if the test is known."""
    test = all_of([test])
    if isinstance(test, Node):
        return where(test, if_true(), if_false())
    return if_true() if test else if_false()


class Array(abc.ABC):
    """`cost` is about how many operations it takes to read an entry."""

    cost: float = 0

    def __init__(self, graph: Graph, shape: Sequence[int], dtype: np.dtype) -> None:
        self.graph, self.shape, self.dtype = graph, tuple(shape), dtype
        self.size, self.ndim, self.is_small = math.prod(shape), len(shape), graph.is_small(self.shape)

    def at(self, index: Index = ()) -> Node:
        """An entry. An index that is out of range gives some other entry."""
        return self._at([i if type(i) is int else _plain(i) for i in index])

    @abc.abstractmethod
    def _at(self, index: Index) -> Node: ...

    def computed(self) -> "Array":
        """The same array, which is cheap to read many times."""
        return self

    def with_entry(self, index: Index, value: Node) -> "Array":
        """The array with one entry replaced. The index must be in range."""
        if not self.is_small:
            position = _node(self.graph, raveled(index, self.shape))
            return Stored(self.graph.store(self.nodes()[0], position, value), self.shape)
        entries = self.nodes()
        candidates = [range(n) if isinstance(i, Node) else [i] for i, n in zip(index, self.shape, strict=True)]
        for place in itertools.product(*candidates):
            is_here, position = all_of(list(map(equal, index, place))), int(raveled(place, self.shape))  # pyright: ignore
            entries[position] = choose(is_here, lambda: value, functools.partial(entries.__getitem__, position))
        return Entries(self.graph, self.shape, self.dtype, entries)

    def nodes(self) -> list[Node]:
        """What a loop or a branch carries for this array: its entries, or one block of memory."""
        if self.is_small:
            return [self._at(index) for index in indices(self.shape)]
        if self.size > _MOST_STORED:
            raise Unsupported(f"a cell holds an array of shape {self.shape}")

        def fill(index: Index, arrays: list[Array]) -> list[Array]:
            return [arrays[0].with_entry(index, self.at(index))]

        return iterate(self.graph, self.shape, fill, [empty(self.graph, self.shape, self.dtype)])[0].nodes()


class Entries(Array):
    """A small array."""

    def __init__(self, graph: Graph, shape: Sequence[int], dtype: np.dtype, entries: list[Node]) -> None:
        super().__init__(graph, shape, dtype)
        self._entries, self._region = entries, graph.region

    def nodes(self) -> list[Node]:
        return list(self._entries)

    def _at(self, index: Index) -> Node:
        if all(type(i) is int for i in index):
            return self._entries[raveled(index, self.shape) % self.size]  # pyright: ignore
        computed_axes = [axis for axis, i in enumerate(index) if isinstance(i, Node)]
        axis = computed_axes[0]
        if math.prod(self.shape[axis] for axis in computed_axes) > _LONGEST_CHAIN:
            return self._in_memory.at(index)
        found, *others = (self._at([*index[:axis], i, *index[axis + 1 :]]) for i in range(self.shape[axis]))
        for i, other in enumerate(others, 1):
            found = where(index[axis].eq(i), other, found)  # pyright: ignore
        return found

    @functools.cached_property
    def _in_memory(self) -> Array:
        if all(entry.known is not None for entry in self._entries):
            return Stored(self.graph.table(np.array([entry.known for entry in self._entries])), self.shape)
        with self.graph.inside(self._region):  # once, and not in each turn of a loop that reads it
            block = self.graph.empty(self.dtype, self.size)
            for position, entry in enumerate(self._entries):
                block = self.graph.store(block, self.graph.constant(position, I32), entry)
        return Stored(block, self.shape)


class Stored(Array):
    """An array in a cell's own memory, or a table of constants."""

    def __init__(self, block: Node, shape: Sequence[int]) -> None:
        super().__init__(block.graph, shape, block.dtype)
        self._block = block

    def nodes(self) -> list[Node]:
        return super().nodes() if self._block.op == "table" else [self._block]

    def _at(self, index: Index) -> Node:
        return self.graph.load(self._block, _node(self.graph, raveled(index, self.shape)))


class Formula(Array):
    """An array whose entries are computed where they are read."""

    def __init__(
        self, graph: Graph, shape: Sequence[int], dtype: np.dtype, entry: Callable[[Index], Node], cost: float
    ) -> None:
        super().__init__(graph, shape, dtype)
        self._entry, self.cost = entry, cost

    def _at(self, index: Index) -> Node:
        return self._entry(index)

    def computed(self) -> Array:
        is_view = self.cost < 1 and not self.is_small
        return self if is_view else restored(self.nodes(), [self])[0]


def empty(graph: Graph, shape: Shape, dtype: np.dtype) -> Array:
    """An array whose entries are all still to be set."""
    if graph.is_small(shape):
        return Entries(graph, shape, dtype, [graph.constant(0, dtype)] * math.prod(shape))
    return Stored(graph.empty(dtype, math.prod(shape)), shape)


def scalar(node: Node) -> Array:
    return Entries(node.graph, (), node.dtype, [node])


def constant(graph: Graph, values: np.ndarray) -> Array:
    if graph.is_small(values.shape):
        return Entries(graph, values.shape, values.dtype, [graph.constant(x, values.dtype) for x in values.flat])
    return Stored(graph.table(values), values.shape)


def argument(graph: Graph, number: int, row: Node, shape: Shape, dtype: np.dtype) -> Array:
    """One row of an argument of the kernel."""
    size = math.prod(shape)
    block = graph.add("argument", dtype, (), number, size)

    def entry(index: Index) -> Node:
        position = _node(graph, raveled(index, shape)).to(I64)
        return graph.shared("read", dtype, (block, row, position))

    return Formula(graph, shape, dtype, entry, 0).computed()


def carried(arrays: Sequence[Array]) -> list[Node]:
    return [node for array in arrays for node in array.nodes()]


def restored(nodes: Sequence[Node], like: Sequence[Array]) -> list[Array]:
    """The inverse of `carried`."""
    rest = iter(nodes)
    return [
        Entries(array.graph, array.shape, array.dtype, list(itertools.islice(rest, array.size)))
        if array.is_small
        else Stored(next(rest), array.shape)
        for array in like
    ]


Body = Callable[[Index, list[Array]], list[Array]]


def iterate(graph: Graph, shape: Shape, body: Body, arrays: list[Array]) -> list[Array]:
    """Apply `body(index, arrays)` at every index. The shortest axes are written out, and the others are loops."""
    written_out: list[int] = []
    for axis in sorted(range(len(shape)), key=shape.__getitem__):
        if graph.is_small(shape) or math.prod(shape[each] for each in (*written_out, axis)) <= graph.unrolling.turns:
            written_out.append(axis)
    written_out.sort()

    def nest(looped: list[int], place: dict[int, Position], arrays: list[Array]) -> list[Array]:
        if looped:
            axis, *inner = looped
            return repeat(graph, shape[axis], lambda turn, arrays: nest(inner, place | {axis: turn}, arrays), arrays)
        for part in indices(tuple(shape[axis] for axis in written_out)):
            whole = place | dict(zip(written_out, part, strict=True))
            arrays = body([whole[axis] for axis in range(len(shape))], arrays)
        return arrays

    return nest([axis for axis in range(len(shape)) if axis not in written_out], {}, arrays)


def repeat(
    graph: Graph, count: int, body: Callable[[Node, list[Array]], list[Array]], arrays: list[Array]
) -> list[Array]:
    """Apply `body(turn, arrays)` in a loop of `count` turns."""
    if count == 0:
        return arrays
    nodes = graph.for_loop(count, lambda turn, nodes: carried(body(turn, restored(nodes, arrays))), carried(arrays))
    return restored(nodes, arrays)


def _plain(position: Position) -> Position:
    if not isinstance(position, Node):
        return int(position)
    return position if position.known is None else int(position.known)


def _node(graph: Graph, position: Position) -> Node:
    return position if isinstance(position, Node) else graph.constant(position, I32)
