"""LLVM's intermediate representation of a graph, for one cell at a time or for one in each lane of a vector.

With several lanes, a loop runs until no lane goes on, and an arm of a branch is skipped only if no lane takes it. A
mask then keeps idle lanes from changing what outlives the loop or the arm. So a cell's bits do not depend on its lane.
It is written as text, which is what LLVM is handed in any case.
"""

import contextlib
import inspect
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .buffers import Buffer, Memory, needed_nodes, needed_slots
from .elementary import FUNCTIONS
from .graph import BOOL, COMPARISONS, F64, I32, I64, Control, Graph, Node, Region

_BYTE = np.dtype("u1")  # a Boolean in memory
_INTRINSICS = frozenset({"fabs", "sqrt", "floor", "ceil", "roundeven", "copysign", "fma", "ctpop"})


class Target(NamedTuple):
    """`width` cells are computed at once, and `interleaved` cells lie side by side at each entry of scratch memory.

    Arrays go on the stack up to `stack_bytes`, the smallest first.
    """

    width: int
    interleaved: int
    stack_bytes: int


class Code(NamedTuple):
    """A module that defines `@cells(first, count, scratch, lane, buffers...)`, and the scratch bytes of one cell.

    `@cells` computes the cells from `first` on, of `count` in all. Its first is the `lane`th of those that share
    `scratch`. The buffers are the kernel's arguments, and then its outputs.
    """

    text: str
    scratch_bytes: int
    operations: int


def element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return {4: "float", 8: "double"}[dtype.itemsize]
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _in_memory(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype


def _literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", value).hex()
    return str(bool(value)).lower() if value.dtype == BOOL else str(value.view(f"i{value.itemsize}"))


def code_of(graph: Graph, arguments: int, outputs: int, target: Target) -> Code:
    """The module for the graph of one cell."""
    definitions: dict[Any, str] = {}
    function = _Function(graph, graph.writes, target, definitions, fuses=True)
    scratch_bytes = function.allocate_blocks()
    function.region(graph.root)
    buffers = [*(f"ptr %argument{i}" for i in range(arguments)), *(f"ptr %output{i}" for i in range(outputs))]
    head = f"internal void @cells(i64 %first, i64 %count, ptr noalias %scratch, i32 %lane, {', '.join(buffers)})"
    text = function.text(head, "ret void")
    return Code("\n".join([*definitions.values(), text, _ATTRIBUTES]), scratch_bytes, len(function.needed))


# Without the widths, LLVM would split vectors of 512 bits in two. The rules have unrolled what is worth unrolling.
_ATTRIBUTES = """attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}
"""


class _Writer:
    """The lines of one function. Where a method takes `varies`, that chooses between a vector and a single number."""

    def __init__(self, width: int, definitions: dict[Any, str]) -> None:
        self.width, self.definitions = width, definitions
        self._allocations: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def text(self, head: str, last: str) -> str:
        return "\n".join([f"define {head} #0 {{", "entry:", *self._allocations, *self._lines, last, "}"])

    def fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        self._lines.append(f"{(name := self.fresh())} = {instruction}")
        return name

    def allocate(self, type: str) -> str:
        """Room on the stack. LLVM moves what it can of it to registers."""
        self._allocations.append(f"{(name := self.fresh())} = alloca {type}")
        return name

    def begin(self, label: str) -> None:
        self.do(f"{label.removeprefix('%')}:")

    def type(self, dtype: np.dtype, varies: bool = True) -> str:
        return f"<{self.width} x {element(dtype)}>" if varies and self.width > 1 else element(dtype)

    def constant(self, value: Any, dtype: np.dtype, varies: bool = True) -> str:
        literal = _literal(dtype.type(value))
        return f"splat ({element(dtype)} {literal})" if varies and self.width > 1 else literal

    def in_all_lanes(self, value: str, dtype: np.dtype) -> str:
        if self.width == 1:
            return value
        vector = self.type(dtype)
        first = self.let(f"insertelement {vector} poison, {element(dtype)} {value}, i32 0")
        return self.let(f"shufflevector {vector} {first}, {vector} poison, {self.type(I32)} zeroinitializer")

    def lane_numbers(self, dtype: np.dtype) -> str:
        return (
            "<" + ", ".join(f"{element(dtype)} {lane}" for lane in range(self.width)) + ">" if self.width > 1 else "0"
        )

    def suffix(self, dtype: np.dtype, varies: bool = True) -> str:
        lanes = f"v{self.width}" if varies and self.width > 1 else ""
        return lanes + (f"f{8 * dtype.itemsize}" if dtype.kind == "f" else element(dtype))

    def intrinsic(self, name: str, result: str, *args: tuple[str, str]) -> str:
        self.definitions[name] = f"declare {result} @llvm.{name}({', '.join(type for type, _ in args)})"
        call = f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})"
        return self.let(call) if result != "void" else self.do(call) or ""

    def in_any_lane(self, mask: str) -> str:
        if self.width == 1:
            return mask
        bits = self.let(f"bitcast {self.type(BOOL)} {mask} to i{self.width}")
        return self.let(f"icmp ne i{self.width} {bits}, 0")

    @contextlib.contextmanager
    def only_if(self, test: str) -> Iterator[None]:
        inside, after = self.fresh(), self.fresh()
        self.do(f"br i1 {test}, label {inside}, label {after}")
        self.begin(inside)
        yield
        self.do(f"br label {after}")
        self.begin(after)

    @contextlib.contextmanager
    def counting(self, count: int) -> Iterator[str]:
        """A loop of at least one turn, which yields the number of the turn."""
        counter, body, after = self.allocate("i32"), self.fresh(), self.fresh()
        self.do(f"store i32 0, ptr {counter}")
        self.do(f"br label {body}")
        self.begin(body)
        turn = self.let(f"load i32, ptr {counter}")
        yield turn
        following = self.let(f"add nsw nuw i32 {turn}, 1")
        self.do(f"store i32 {following}, ptr {counter}")
        self.do(f"br i1 {self.let(f'icmp ult i32 {following}, {count}')}, label {body}, label {after}, !llvm.loop !0")
        self.begin(after)

    def fetch(self, address: str, dtype: np.dtype, varies: bool, *, gathered: bool = False) -> str:
        """The value at an address; if `gathered`, at that of each lane."""
        stored = _in_memory(dtype)
        type = self.type(stored, varies)
        if gathered and self.width > 1:
            name = f"masked.gather.{self.suffix(stored)}.v{self.width}p0"
            value = self.intrinsic(name, type, *self._lane_addresses(address, stored), (type, "poison"))
        else:
            value = self.let(f"load {type}, ptr {address}, align {stored.itemsize}")
        return self.let(f"icmp ne {type} {value}, zeroinitializer") if dtype == BOOL else value

    def put(self, address: str, dtype: np.dtype, value: str, *, scattered: bool = False) -> None:
        """Store the value of each lane from an address on; if `scattered`, at that of each lane."""
        stored = _in_memory(dtype)
        type = self.type(stored)
        if dtype == BOOL:
            value = self.let(f"zext {self.type(BOOL)} {value} to {type}")
        if scattered and self.width > 1:
            name = f"masked.scatter.{self.suffix(stored)}.v{self.width}p0"
            self.intrinsic(name, "void", (type, value), *self._lane_addresses(address, stored))
        else:
            self.do(f"store {type} {value}, ptr {address}, align {stored.itemsize}")

    def _lane_addresses(self, addresses: str, dtype: np.dtype) -> list[tuple[str, str]]:
        alignment, all_lanes = ("i32", str(dtype.itemsize)), (self.type(BOOL), self.constant(True, BOOL))
        return [(f"<{self.width} x ptr>", addresses), alignment, all_lanes]


class _Function(_Writer):
    """Writes the nodes that `roots` need. If it `fuses`, a product and a sum may be rounded as one."""

    def __init__(
        self, graph: Graph, roots: Sequence[Node], target: Target, definitions: dict[Any, str], *, fuses: bool
    ) -> None:
        super().__init__(target.width, definitions)
        self.needed = needed_nodes(roots)
        self.names: dict[Node, str] = {}
        self._target, self._flags = target, " contract" if fuses else ""
        self._memory = Memory(graph, self.needed)
        self._blocks: dict[int, tuple[str, int]] = {}  # each block's address, and the numbers from entry to entry
        self._masks: dict[Region, str | None] = {graph.root: None}

    def allocate_blocks(self) -> int:
        """Place the blocks of memory, and return the bytes of scratch that a cell needs."""
        on_stack = in_scratch = 0
        for block, (dtype, size) in sorted(enumerate(self._memory.blocks), key=lambda each: each[1][1]):
            nbytes, type = -(-size * dtype.itemsize // 8) * 8, element(_in_memory(dtype))
            if on_stack + nbytes <= self._target.stack_bytes:
                self._blocks[block] = self.allocate(f"[{size * self.width} x {type}]"), self.width
                on_stack += nbytes
            else:
                start = self.let(f"getelementptr i8, ptr %scratch, i64 {in_scratch * self._target.interleaved}")
                self._blocks[block] = (
                    self.let(f"getelementptr {type}, ptr {start}, i32 %lane"),
                    self._target.interleaved,
                )
                in_scratch += nbytes
        return in_scratch

    def get(self, node: Node, varies: bool = True) -> str:
        if node.known is not None:
            return self.constant(node.known, node.dtype, varies)
        return self.in_all_lanes(self.names[node], node.dtype) if varies and not node.varies else self.names[node]

    def region(self, region: Region) -> None:
        for node in region.nodes:
            if node in self.needed and node.op not in ("param", "out", "counter", "empty"):
                self.names[node] = _WRITERS.get(node.op, _Function._arithmetic)(self, node)

    # Arithmetic

    def _arithmetic(self, node: Node) -> str:
        op, given = node.op, node.args[0].dtype
        operands = [self.get(arg, node.varies) for arg in node.args]
        type, result = self.type(given, node.varies), self.type(node.dtype, node.varies)
        is_float, sign = given.kind == "f", "s" if given.kind == "i" else "u"
        if op == "select":
            return self.let(f"select {type} {operands[0]}, {result} {operands[1]}, {result} {operands[2]}")
        if op == "bitcast":
            return self.let(f"bitcast {type} {operands[0]} to {result}")
        if op == "convert":  # out of range, LLVM's result would be poison
            converted = self.let(f"{_conversion(given, node.dtype)} {type} {operands[0]} to {result}")
            return self.let(f"freeze {result} {converted}") if is_float and node.dtype.kind != "f" else converted
        if op in _INTRINSICS:
            return self.intrinsic(f"{op}.{self.suffix(given, node.varies)}", type, *((type, x) for x in operands))
        if op == "neg":
            return self.let(f"fneg {type} {operands[0]}" if is_float else f"sub {type} zeroinitializer, {operands[0]}")
        if op in COMPARISONS and is_float:
            instruction = "fcmp une" if op == "ne" else f"fcmp o{op}"
        elif op in COMPARISONS:
            instruction = f"icmp {op}" if op in ("eq", "ne") else f"icmp {sign}{op}"
        elif is_float:
            instruction = f"f{op}{self._flags}"
        else:
            instruction = {"div": f"{sign}div", "rem": f"{sign}rem", "shr": "ashr" if sign == "s" else "lshr"}.get(
                op, op
            )
        return self.let(f"{instruction} {type} {operands[0]}, {operands[1]}")

    def _call(self, node: Node) -> str:
        name, type = f"@{node.setting}.{self.suffix(F64, node.varies)}.own", self.type(F64, node.varies)
        if name not in self.definitions:
            target = self._target._replace(width=self.width if node.varies else 1)
            self.definitions[name] = _elementary(name, FUNCTIONS[node.setting], target, self.definitions)
        return self.let(f"call {type} {name}({', '.join(f'{type} {self.get(arg, node.varies)}' for arg in node.args)})")

    # The kernel's arguments and outputs, and constant tables

    def _cell(self, node: Node) -> str:
        """Lanes beyond the last cell compute that one again."""
        type, last = self.type(I64), self.in_all_lanes(self.let("sub i64 %count, 1"), I64)
        cell = self.let(f"add {type} {self.in_all_lanes('%first', I64)}, {self.lane_numbers(I64)}")
        return self.intrinsic(f"smin.{self.suffix(I64)}", type, (type, cell), (type, last))

    def _argument(self, node: Node) -> str:
        return f"%argument{node.setting}"

    def _table(self, node: Node) -> str:
        values = node.setting.astype(_in_memory(node.dtype))
        name, type = f"@table{len(self.definitions)}", element(values.dtype)
        entries = ", ".join(f"{type} {_literal(value)}" for value in values)
        self.definitions[name] = f"{name} = private unnamed_addr constant [{values.size} x {type}] [{entries}]"
        return name

    def _bounded(self, position: Node, size: Any, varies: bool) -> str:
        """The one guard that keeps every read and write within its array, whatever a model indexes."""
        type = self.type(position.dtype, varies)
        if position.known is not None:
            return self.constant(position.known % size, position.dtype, varies)
        last = self.constant(size - 1, position.dtype, varies)
        name = f"umin.{self.suffix(position.dtype, varies)}"
        return self.intrinsic(name, type, (type, self.get(position, varies)), (type, last))

    def _address(self, start: str, dtype: np.dtype, offset: str, offset_type: str) -> str:
        return self.let(f"getelementptr inbounds {element(_in_memory(dtype))}, ptr {start}, {offset_type} {offset}")

    def _read(self, node: Node) -> str:
        (array, row, position), type = node.args, self.type(I64, node.varies)
        start = self.let(f"mul {type} {self.get(row, node.varies)}, {self.constant(array.size, I64, node.varies)}")
        offset = self.let(f"add {type} {start}, {self._bounded(position, array.size, node.varies)}")
        address = self._address(self.names[array], node.dtype, offset, type)
        return self.fetch(address, node.dtype, node.varies, gathered=node.varies)

    def _write(self, node: Node) -> str:
        address = self._address(f"%output{node.setting}", node.dtype, self.get(node.args[0]), self.type(I64))
        self.put(address, node.dtype, self.get(node.args[1]), scattered=True)
        return ""

    # A cell's own arrays

    def _entry(self, buffer: Buffer, position: str, varies: bool) -> str:
        """The address of an entry: of each lane's if the position `varies`, and otherwise of the first lane's."""
        (start, stride), type = self._blocks[buffer.block], self.type(I32, varies)
        offset = self.let(f"mul nsw {type} {position}, {self.constant(stride, I32, varies)}")
        if varies:
            offset = self.let(f"add nsw {type} {offset}, {self.lane_numbers(I32)}")
        return self._address(start, buffer.dtype, offset, type)

    def _load(self, node: Node) -> str:
        array, position = node.args
        bounded = self._bounded(position, array.size, position.varies)
        if array.op == "table":
            address = self._address(self.names[array], node.dtype, bounded, self.type(I32, position.varies))
        else:
            address = self._entry(self._memory.buffers[array], bounded, position.varies)
        return self.fetch(address, node.dtype, node.varies, gathered=position.varies)

    def _store(self, node: Node) -> str:
        (array, position, value), buffer = node.args, self._memory.buffers[node]
        self._copy(buffer, self._memory.buffers[array], node.region)
        address = self._entry(buffer, self._bounded(position, node.size, position.varies), position.varies)
        self._update(buffer, address, self.get(value), node.region, scattered=position.varies)
        return ""

    def _update(self, buffer: Buffer, address: str, value: str, region: Region, *, scattered: bool = False) -> None:
        """Store a value. Lanes that are idle here, but were not where the buffer was made, keep theirs."""
        if (mask := self._masks[region]) != self._masks[buffer.region]:
            value = self._masked(mask, buffer.dtype, value, self.fetch(address, buffer.dtype, True, gathered=scattered))
        self.put(address, buffer.dtype, value, scattered=scattered)

    def _copy(self, target: Buffer, source: Buffer, region: Region) -> None:
        if target is not source:
            with self.counting(target.size) as position:
                value = self.fetch(self._entry(source, position, False), source.dtype, True)
                self._update(target, self._entry(target, position, False), value, region)

    # Loops and branches. Each number that they carry has a variable on the stack.

    def _masked(self, mask: str | None, dtype: np.dtype, new: str, old: str) -> str:
        return self.let(f"select {self.type(BOOL)} {mask}, {self.type(dtype)} {new}, {self.type(dtype)} {old}")

    def _narrowed(self, mask: str | None, test: str) -> str:
        return test if mask is None else self.let(f"and {self.type(BOOL)} {mask}, {test}")

    def _variables(self, nodes: Sequence[Node], slots: Sequence[int]) -> dict[int, str]:
        return {slot: self.allocate(self.type(nodes[slot].dtype)) for slot in slots if nodes[slot].size is None}

    def _assign(self, variables: dict[int, str], nodes: Sequence[Node], mask: str | None = None) -> None:
        for slot, variable in variables.items():
            type, value = self.type(nodes[slot].dtype), self.get(nodes[slot])
            if mask is not None:
                value = self._masked(mask, nodes[slot].dtype, value, self.let(f"load {type}, ptr {variable}"))
            self.do(f"store {type} {value}, ptr {variable}")

    def _name(self, nodes: Sequence[Node], variables: dict[int, str]) -> None:
        for slot, variable in variables.items():
            self.names[nodes[slot]] = self.let(f"load {self.type(nodes[slot].dtype)}, ptr {variable}")

    def _control(self, node: Node) -> str:
        control: Control = node.setting
        slots = needed_slots(control, self.needed)
        variables = self._variables(control.outs, slots)
        arrays = [slot for slot in slots if slot not in variables]
        (self._branch if control.kind == "if" else self._loop)(control, variables, arrays)
        self._name(control.outs, variables)
        return ""

    def _branch(self, control: Control, variables: dict[int, str], arrays: list[int]) -> None:
        test, outer = self.get(control.node.args[0]), self._masks[control.node.region]
        opposite = self.let(f"xor {self.type(BOOL)} {test}, {self.constant(True, BOOL)}")
        for slot, variable in variables.items():
            self.do(f"store {self.type(control.outs[slot].dtype)} zeroinitializer, ptr {variable}")
        for arm, taken in zip(control.regions, (test, opposite), strict=True):
            taken = self._narrowed(outer, taken)
            self._masks[arm] = taken if self.width > 1 else None
            with self.only_if(self.in_any_lane(taken)):
                self.region(arm)
                # The lanes that the first arm leaves alone are those that the second sets.
                self._assign(variables, arm.results, None if arm is control.regions[0] else self._masks[arm])
                for slot in arrays:
                    self._copy(self._memory.buffers[control.outs[slot]], self._memory.buffers[arm.results[slot]], arm)

    def _loop(self, control: Control, variables: dict[int, str], arrays: list[int]) -> None:
        (body,), buffers, around = control.regions, self._memory.buffers, control.node.region
        self._assign(variables, control.node.args)
        for slot in arrays:
            self._copy(buffers[body.params[slot]], buffers[control.node.args[slot]], around)
        self._masks[body] = self._masks[around]
        if control.counter is not None:
            with self.counting(control.count) as self.names[control.counter]:
                self._turn(body, variables, arrays, None)
            return
        head = self.fresh()
        self.do(f"br label {head}")
        self.begin(head)
        going = self._narrowed(self._masks[around], self.let(f"load {self.type(BOOL)}, ptr {variables[0]}"))
        self._masks[body] = going if self.width > 1 else None
        with self.only_if(self.in_any_lane(going)):
            self._turn(body, variables, arrays, self._masks[body])
            self.do(f"br label {head}, !llvm.loop !0")
            self.begin(self.fresh())

    def _turn(self, body: Region, variables: dict[int, str], arrays: list[int], mask: str | None) -> None:
        self._name(body.params, variables)
        self.region(body)
        self._assign(variables, body.results, mask)
        sources = {body.params[slot]: self._memory.buffers[body.results[slot]] for slot in arrays}
        for param in filter(self._memory.spares.__contains__, sources):
            self._copy(self._memory.spares[param], sources[param], body)
        for param, source in sources.items():
            self._copy(self._memory.buffers[param], self._memory.spares.get(param, source), body)


_WRITERS = {
    op: getattr(_Function, f"_{op}")
    for op in ("call", "cell", "argument", "table", "read", "write", "load", "store", "control")
}


def _conversion(given: np.dtype, wanted: np.dtype) -> str:
    is_wider = wanted.itemsize > given.itemsize or given == BOOL
    if given.kind == "f":
        return {"f": "fpext" if is_wider else "fptrunc", "i": "fptosi", "u": "fptoui"}[wanted.kind]
    if wanted.kind == "f":
        return "sitofp" if given.kind == "i" else "uitofp"
    if is_wider:
        return "sext" if given.kind == "i" else "zext"
    return "trunc" if wanted.itemsize < given.itemsize else "bitcast"


def _elementary(name: str, definition: Any, target: Target, definitions: dict[Any, str]) -> str:
    """The text of one of the elementary functions."""
    graph = Graph()
    required = [each for each in inspect.signature(definition).parameters.values() if each.default is each.empty]
    params = [graph.add("param", F64) for _ in required]
    result = definition(*params)
    function = _Function(graph, [result], target, definitions, fuses=False)
    function.names |= {param: f"%x{i}" for i, param in enumerate(params)}
    function.region(graph.root)
    type = function.type(F64)
    head = f"internal {type} {name}({', '.join(f'{type} {function.names[param]}' for param in params)})"
    return function.text(head, f"ret {type} {function.get(result)}")
