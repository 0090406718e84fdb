"""Which nodes of a graph are needed, and where in a cell's memory each array lies.

An operation that makes one array from another works in place if nothing can read the old one afterwards. Otherwise
the new array has a buffer of its own, and the IR copies into it. Buffers whose lifetimes do not overlap share memory.
"""

import collections
import dataclasses
import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import Control, Graph, Node, Region


def needed_nodes(roots: Sequence[Node]) -> set[Node]:
    """The nodes that `roots` depend on. A loop carries only those of its values that are among them."""
    needed, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node in needed:
            continue
        needed.add(node)
        if node.op == "control":
            control = node.setting
            waiting += {"if": node.args, "while": control.regions[0].params[:1], "for": ()}[control.kind]
        elif node.op in ("param", "out") and node.setting is not None:
            control, slot = node.setting
            waiting += [control.node, *(region.results[slot] for region in control.regions)]
            if control.kind != "if":
                waiting += [control.node.args[slot], control.regions[0].params[slot]]
        else:
            waiting += node.args
        if node.op == "write" and node.region.owner is not None:
            region = node.region
            while region.owner is not None:
                waiting.append(region.owner.node)
                region = region.owner.node.region
    return needed


def needed_slots(control: Control, needed: set[Node]) -> list[int]:
    """Which of the values of a loop or a branch are needed."""
    values = control.outs if control.kind == "if" else control.regions[0].params
    return [slot for slot, value in enumerate(values) if value in needed]


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory for `size` entries, in use from one moment of the program to another. `block` is where it lies."""

    dtype: np.dtype
    size: int
    region: Region
    first: int
    last: int
    block: int = -1


class _Read(NamedTuple):
    moment: int
    region: Region


class Memory:
    """`buffers` has that of each array node, and `blocks` the type and size of each piece of memory."""

    def __init__(self, graph: Graph, needed: set[Node]) -> None:
        self._needed, self._clock = needed, 0
        self._moments: dict[Node, int] = {}
        self._ends: dict[Region, int] = {}
        self._reads: dict[Node, list[_Read]] = collections.defaultdict(list)
        self._number(graph.root)

        self.buffers: dict[Node, Buffer] = {}
        self.spares: dict[Node, Buffer] = {}  # for a loop's results that must wait while others are copied
        self._assign(graph.root)
        self.blocks: list[tuple[np.dtype, int]] = []
        self._share_blocks()

    def _number(self, region: Region) -> None:
        """Give each node its moment in the order of the program, and note when each array is read."""
        for node in filter(self._needed.__contains__, region.nodes):
            self._clock += 1
            self._moments[node] = self._clock
            if node.op != "control":
                self._note_reads(node.args, region)
                continue
            control, slots = node.setting, needed_slots(node.setting, self._needed)
            if control.kind != "if":
                self._note_reads([node.args[slot] for slot in slots], region)
            for inner in control.regions:
                self._number(inner)
                self._clock += 1
                self._ends[inner] = self._clock
                self._note_reads([inner.results[slot] for slot in slots], inner)

    def _note_reads(self, nodes: Sequence[Node], region: Region) -> None:
        for node in nodes:
            if node.size is not None:
                self._reads[node].append(_Read(self._clock, region))

    def _is_last_read(self, array: Node, read: _Read) -> bool:
        """Whether no other read of `array` can come at or after this one."""
        enclosing = list(_controls_between(read.region, array.region))
        if any(control.kind != "if" for control, _ in enclosing):
            return False  # the next turn of a loop reads it again
        # A cell takes only one arm of a branch, so a read in the other arm does not count.
        other_arms = [arm for control, own in enclosing for arm in control.regions if arm is not own]
        later = [other for other in self._reads[array] if other.moment >= read.moment]
        rivals = [other for other in later if not any(_is_within(other.region, arm) for arm in other_arms)]
        return len(rivals) == 1

    def _assign(self, region: Region) -> None:
        for node in filter(self._needed.__contains__, region.nodes):
            if node.op == "empty":
                self._place(node, None, self._moments[node], region)
            elif node.op == "store":
                self._continue(node, node.args[0], _Read(self._moments[node], region))
            elif node.op == "control" and node.setting.kind == "if":
                self._assign_branch(node.setting)
            elif node.op == "control":
                self._assign_loop(node.setting)

    def _continue(self, new: Node, old: Node, read: _Read) -> None:
        self._place(new, self.buffers[old] if self._is_last_read(old, read) else None, *read)

    def _assign_loop(self, control: Control) -> None:
        (body,), start = control.regions, _Read(self._moments[control.node], control.node.region)
        slots = [slot for slot in needed_slots(control, self._needed) if body.params[slot].size is not None]
        for slot in slots:
            self._continue(body.params[slot], control.node.args[slot], start)
            self._place(control.outs[slot], self.buffers[body.params[slot]], self._ends[body], start.region)
        self._assign(body)
        own = {self.buffers[body.params[slot]] for slot in slots}
        for slot in slots:
            param, result = body.params[slot], body.results[slot]
            if self.buffers[result] in own - {self.buffers[param]}:
                self.spares[param] = Buffer(param.dtype, param.size or 0, body, self._ends[body], self._ends[body])

    def _assign_branch(self, control: Control) -> None:
        for arm in control.regions:
            self._assign(arm)
        for slot in needed_slots(control, self._needed):
            if control.outs[slot].size is None:
                continue
            results = [(arm.results[slot], _Read(self._ends[arm], arm)) for arm in control.regions]
            buffers = {self.buffers[result] for result, _ in results}
            in_place = len(buffers) == 1 and all(self._is_last_read(*each) for each in results)
            out, end = control.outs[slot], self._ends[control.regions[-1]]
            self._place(out, buffers.pop() if in_place else None, self._moments[control.node], control.node.region)
            self.buffers[out].last = max(self.buffers[out].last, end)

    def _place(self, node: Node, buffer: Buffer | None, moment: int, region: Region) -> None:
        """Put `node` in `buffer`, or in a new one, and keep that alive from `moment` to the node's last read."""
        buffer = self.buffers[node] = buffer or Buffer(node.dtype, node.size or 0, region, moment, moment)
        buffer.last = max(buffer.last, moment)
        for read in self._reads[node]:
            loops = [own for control, own in _controls_between(read.region, node.region) if control.kind != "if"]
            buffer.last = max(buffer.last, self._ends[loops[-1]] if loops else read.moment)

    def _share_blocks(self) -> None:
        in_use: dict[tuple[np.dtype, int], list[tuple[int, int]]] = collections.defaultdict(list)
        distinct = dict.fromkeys([*self.buffers.values(), *self.spares.values()])
        for buffer in sorted(distinct, key=lambda buffer: buffer.first):
            alike = in_use[buffer.dtype, buffer.size]
            if alike and alike[0][0] < buffer.first:
                buffer.block = heapq.heappop(alike)[1]
            else:
                buffer.block = len(self.blocks)
                self.blocks.append((buffer.dtype, buffer.size))
            heapq.heappush(alike, (buffer.last, buffer.block))


def _controls_between(inner: Region, outer: Region) -> Iterator[tuple[Control, Region]]:
    """The loops and branches around `inner` that lie within `outer`, innermost first, each with its region."""
    while inner is not outer and inner.owner is not None:
        yield inner.owner, inner
        inner = inner.owner.node.region


def _is_within(inner: Region, outer: Region) -> bool:
    while inner is not outer and inner.owner is not None:
        inner = inner.owner.node.region
    return inner is outer
