"""The program of one cell, as a graph of operations on single numbers.

Every node is assigned once. An array node stands for a block of memory: `load` reads an entry, and `store` gives a new
array that differs in one entry. `buffers.py` later finds which stores can work in place. Loops and branches hold their
bodies as regions. Constants are folded, and equal operations shared, while the graph is built.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, I32, I64, U32, U64, F32, F64 = map(np.dtype, ("bool", "i4", "i8", "u4", "u8", "f4", "f8"))

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})


class Unsupported(Exception):
    """The program cannot be a kernel, or would be a poor one. The message says why."""


class TooLong(Unsupported):
    """The graph has more nodes than its `Unrolling` allows."""


class Unrolling(NamedTuple):
    """How much is written out: loops of up to `turns`, and arrays of up to `entries` whose axes are no longer."""

    turns: int
    entries: int
    most_nodes: int


# Code that is written out runs faster, but LLVM's time grows faster than its length: 2 seconds for 15,000 nodes, and 35
# for 95,000. So a graph takes the first of these with which it stays short.
UNROLLINGS = (Unrolling(16, 64, 15_000), Unrolling(8, 24, 25_000), Unrolling(4, 8, 70_000))


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


# What each operation gives for constants. Integer division and shifts are those of C, so the rules must guard them.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "roundeven": np.rint,
    "copysign": np.copysign,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


class Region:
    """The body of a loop, one arm of a branch, or the whole cell. It may read the nodes of the regions around it."""

    def __init__(self, graph: "Graph") -> None:
        self.graph = graph
        self.owner: Control | None = None
        self.is_open = True
        self.nodes: list[Node] = []
        self.params: list[Node] = []
        self.results: list[Node] = []


def _binary(name: str, *, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(node: "Node", other: Any) -> "Node":
        return node.like(other).apply(name, node) if reflected else node.apply(name, other)

    return method


class Node:
    """One operation and its result, which is a number, or an array if it has a `size`.

    `known` is the value of a constant, and otherwise None. `varies` is false if all cells get the same value.
    Arithmetic on nodes adds to their graph. Equality is `.eq`, since nodes are keys of dictionaries.
    """

    __slots__ = ("args", "dtype", "known", "op", "region", "setting", "size", "varies")
    __array_ufunc__ = None  # a NumPy scalar on the left must leave the operation to the node

    def __init__(
        self, region: Region, op: str, dtype: np.dtype, args: tuple["Node", ...], setting: Any, size: int | None
    ) -> None:
        self.region, self.op, self.dtype, self.args, self.setting, self.size = region, op, dtype, args, setting, size
        self.known: Any = None
        self.varies: bool = any(arg.varies for arg in args)

    @property
    def graph(self) -> "Graph":
        return self.region.graph

    def like(self, value: Any) -> "Node":
        """`value` if it is a node, and otherwise a constant of this node's type."""
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def apply(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def to(self, dtype: np.dtype) -> "Node":
        """The number in another type. A float that is out of an integer's range saturates, and NaN becomes 0."""
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        converted = self.graph.apply("convert", self, dtype=dtype)
        if self.dtype.kind != "f" or dtype.kind == "f":
            return converted
        limits = np.iinfo(dtype)
        bounded = where(self >= float(limits.max), limits.max, where(self <= float(limits.min), limits.min, converted))
        return where(self.ne(self), 0, bounded)

    def bitcast(self, dtype: np.dtype) -> "Node":
        return self if dtype == self.dtype else self.graph.apply("bitcast", self, dtype=dtype)

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    __floordiv__, __mod__ = _binary("div"), _binary("rem")  # for indices, which are not negative
    __and__, __rand__ = _binary("and"), _binary("and", reflected=True)
    __or__, __xor__ = _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", reflected=True)
    __le__, __ge__ = _binary("le"), _binary("le", reflected=True)
    eq, ne = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value until the kernel runs; use `where`.")


def where(test: Node, if_true: Any, if_false: Any) -> Node:
    """One of two numbers, of which at least one is a node."""
    model = if_true if isinstance(if_true, Node) else if_false
    return test.graph.apply("select", test, model.like(if_true), model.like(if_false), dtype=model.dtype)


def maximum(a: Node, b: Any) -> Node:
    """The larger number, or NaN if either is."""
    return a | b if a.dtype == BOOL else _extreme(a, a.like(b), operator.gt)


def minimum(a: Node, b: Any) -> Node:
    """The smaller number, or NaN if either is."""
    return a & b if a.dtype == BOOL else _extreme(a, a.like(b), operator.lt)


def _extreme(a: Node, b: Node, beats: Callable[[Node, Node], Node]) -> Node:
    if b.known is not None:  # the test for NaN below then folds
        a, b = b, a
    best = where(beats(a, b), a, b)  # b, if either is NaN
    return where(a.ne(a), a, best) if a.dtype.kind == "f" else best


class Control:
    """A loop or a branch. Its `kind` is one of:

    - "while": the first of the values that it carries says whether to go on.
    - "for": it runs `count` times, and `counter` is the number of the turn.
    - "if": it has two regions and carries nothing; its node's argument chooses the first.
    """

    def __init__(self, kind: str, regions: Sequence[Region], count: int = 0, counter: Node | None = None) -> None:
        self.kind, self.regions, self.count, self.counter = kind, regions, count, counter
        self.outs: list[Node] = []
        self.node: Node


class Graph:
    """The nodes of one cell. New nodes go into the current `region`."""

    def __init__(self, unrolling: Unrolling = UNROLLINGS[0]) -> None:
        self.unrolling = unrolling
        self.root = self.region = Region(self)
        self.count = 0
        self.writes: list[Node] = []
        self._constants: dict[Any, Node] = {}
        self._shared: dict[Any, Node] = {}

    def is_small(self, shape: tuple[int, ...]) -> bool:
        """Whether an array has a node for each entry."""
        turns, entries, _ = self.unrolling
        return 0 in shape or (math.prod(shape) <= entries and max(shape, default=0) <= turns)

    def add(
        self, op: str, dtype: np.dtype, args: Sequence[Node] = (), setting: Any = None, size: int | None = None
    ) -> Node:
        """A new node."""
        self.count += 1
        if self.count > self.unrolling.most_nodes:
            raise TooLong(f"it has over {self.unrolling.most_nodes} operations")
        node = Node(self.region, op, dtype, tuple(args), setting, size)
        node.varies |= op in ("cell", "empty", "param", "out")
        self.region.nodes.append(node)
        return node

    def shared(self, op: str, dtype: np.dtype, args: tuple[Node, ...], setting: Any = None) -> Node:
        """The node for a pure operation: an earlier one, if that can be seen from here."""
        key = op, dtype, args, setting
        node = self._shared.get(key)
        if node is None or not node.region.is_open:
            node = self._shared[key] = self.add(op, dtype, args, setting)
        return node

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        key = dtype, value.tobytes()  # which tells -0 from 0, and finds NaN again
        if key not in self._constants:
            self._constants[key] = Node(self.root, "constant", dtype, (), None, None)
            self._constants[key].known = value
        return self._constants[key]

    def table(self, values: np.ndarray) -> Node:
        """An array of constants."""
        key = values.dtype, values.size, values.tobytes()
        if key not in self._constants:
            with self.inside(self.root):
                self._constants[key] = self.add("table", values.dtype, (), values.ravel(), values.size)
        return self._constants[key]

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """An arithmetic operation. Its type is that of the first argument unless it is given."""
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[0].dtype
        if op in _COMMUTATIVE and args[0].known is not None:
            args = args[::-1]
        if all(arg.known is not None for arg in args):
            if (value := _folded(op, dtype, [arg.known for arg in args])) is not None:
                return self.constant(value, dtype)
        elif (simpler := _simplified(op, *args)) is not None:
            return simpler
        return self.shared(op, dtype, args)

    # Memory

    def empty(self, dtype: np.dtype, size: int) -> Node:
        return self.add("empty", dtype, size=size)

    def load(self, array: Node, position: Node) -> Node:
        """An entry. A position that is out of range reads some other entry."""
        if array.op == "table" and position.known is not None:
            return self.constant(array.setting[position.known % array.size], array.dtype)
        return self.shared("load", array.dtype, (array, position))

    def store(self, array: Node, position: Node, value: Node) -> Node:
        return self.add("store", array.dtype, (array, position, value), size=array.size)

    def write(self, output: int, position: Node, value: Node) -> None:
        """Set an entry of one of the kernel's outputs."""
        self.writes.append(self.add("write", value.dtype, (position, value), output))

    # Control flow

    @contextlib.contextmanager
    def inside(self, region: Region) -> Iterator[Region]:
        """Add nodes to `region`. In an enclosing one, they come before the loop or branch that is being built."""
        outer, self.region = self.region, region
        try:
            yield region
        finally:
            self.region = outer

    def while_loop(self, body: Callable[[list[Node]], list[Node]], starts: list[Node]) -> list[Node]:
        """Apply `body` for as long as the first value is true."""
        region = self._region(body, starts)
        return self._close(Control("while", [region]), starts)

    def for_loop(self, count: int, body: Callable[[Node, list[Node]], list[Node]], starts: list[Node]) -> list[Node]:
        """Apply `body(turn, values)` a positive number of times."""
        counter = None

        def counted(params: list[Node]) -> list[Node]:
            nonlocal counter
            counter = self.add("counter", I32)
            return body(counter, params)

        region = self._region(counted, starts)
        return self._close(Control("for", [region], count, counter), starts)

    def branch(self, test: Node, if_true: Callable[[], list[Node]], if_false: Callable[[], list[Node]]) -> list[Node]:
        """The values of one of two functions. The other is not run."""
        if test.known is not None:
            return if_true() if test.known else if_false()
        regions = [self._region(lambda _, arm=arm: arm(), []) for arm in (if_true, if_false)]
        outs = self._close(Control("if", regions), [test])
        return [a if a is b else out for a, b, out in zip(*(region.results for region in regions), outs, strict=True)]

    def _region(self, body: Callable[[list[Node]], list[Node]], starts: list[Node]) -> Region:
        with self.inside(Region(self)) as region:
            region.params = [self.add("param", start.dtype, size=start.size) for start in starts]
            region.results = body(region.params)
        region.is_open = False
        return region

    def _close(self, control: Control, args: list[Node]) -> list[Node]:
        control.node = self.add("control", BOOL, args, control)
        for region in control.regions:
            region.owner = control
        first = control.regions[0]
        for slot, param in enumerate(first.params):
            param.setting = control, slot
        control.outs = [self.add("out", x.dtype, (), (control, slot), x.size) for slot, x in enumerate(first.results)]
        if control.kind == "if":
            return control.outs
        # What a loop leaves alone keeps its first node, and so stays a constant if it was one.
        slots = zip(args, first.params, first.results, control.outs, strict=True)
        return [start if result is param else out for start, param, result, out in slots]


def _folded(op: str, dtype: np.dtype, values: list[Any]) -> Any:
    """The value of an operation on constants, or None if it is left to the kernel."""
    if op == "select":
        return values[1] if values[0] else values[2]
    if op == "bitcast":
        return values[0].view(dtype)
    if op == "convert":
        return values[0].astype(dtype)
    return _FOLDS[op](*values) if op in _FOLDS else None


def _simplified(op: str, a: Node, b: Node | None = None, c: Node | None = None) -> Node | None:
    """A node that has the same value with no new operation, or None. Like XLA, it takes x + 0 for x."""
    if b is None:
        return None
    if op == "select":
        if a.known is not None:
            return b if a.known else c
        return b if b is c else None
    if a is b and op in ("and", "or"):
        return a
    if b.known is None:
        return None
    if b.known == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
        return a
    if b.known == 1 and op in ("mul", "div"):
        return a
    if b.known == 0 and op in ("mul", "and") and a.dtype.kind != "f":
        return b
    if a.dtype == BOOL and op in ("and", "or"):  # the constant is true
        return a if op == "and" else b
    return None


def all_of(tests: Sequence[Node | bool]) -> Node | bool:
    """The conjunction of some tests, which is a plain bool if that is known."""
    values = [test.known if isinstance(test, Node) and test.known is not None else test for test in tests]
    unknown = [test for test in values if isinstance(test, Node)]
    if not all(test for test in values if not isinstance(test, Node)):
        return False
    return functools.reduce(operator.and_, unknown) if unknown else True
