"""Launching a kernel on an NVIDIA GPU, with a cell in each thread. XLA hands the PTX to the driver."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from . import llvm
from .batch import Batch, as_words
from .graph import Graph
from .ir import Code, Target, code_of

_WARP = 32
# The driver sets a stack aside for every thread that the card could hold, outside the memory that XLA has taken.
TARGET = Target(width=1, interleaved=_WARP, stack_bytes=2048)
_OLDEST_CARD = "sm_75"  # the driver compiles PTX for any later one, and keeps the result on disk
_THREADS_IN_BLOCK = 64  # few, since a block lasts as long as its slowest cell
_MOST_SCRATCH_BYTES = 2**30


def most_entries(cells: int) -> int:
    """The largest array that a kernel should compute with in a loop. One thread goes through all its entries."""
    return 256 if cells < 8192 else 1024


def ptx_of(code: Code, buffers: int) -> str:
    """The entry `kernel(count, buffers..., scratch)`. If threads are fewer than cells, each takes several in turn."""
    names = [f"%buffer{i}" for i in range(buffers)]
    pointers = ", ".join(f"ptr noalias {name}" for name in names)
    warp_bytes = _WARP * code.scratch_bytes
    entry = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
define ptx_kernel void @kernel(ptr noalias %count.at, {pointers}, ptr noalias %scratch) {{
entry:
  %count = load i64, ptr %count.at
  %in.block = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %blocks = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  %before = mul i32 %block, {_THREADS_IN_BLOCK}
  %thread.32 = add i32 %before, %in.block
  %thread = zext i32 %thread.32 to i64
  %threads.32 = mul i32 %blocks, {_THREADS_IN_BLOCK}
  %threads = zext i32 %threads.32 to i64
  %lane = urem i32 %thread.32, {_WARP}
  %warp = udiv i64 %thread, {_WARP}
  %offset = mul i64 %warp, {warp_bytes}
  %own.scratch = getelementptr i8, ptr %scratch, i64 %offset
  br label %test
test:
  %cell = phi i64 [%thread, %entry], [%next, %compute]
  %is.cell = icmp slt i64 %cell, %count
  br i1 %is.cell, label %compute, label %done
compute:
  call void @cells(i64 %cell, i64 %count, ptr %own.scratch, i32 %lane, {", ".join(f"ptr {name}" for name in names)})
  %next = add i64 %cell, %threads
  br label %test, !llvm.loop !0
done:
  ret void
}}"""
    return _compiled(code.text + entry)


@functools.lru_cache(64)
def _compiled(text: str) -> str:
    machine = llvm.binding().Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_OLDEST_CARD)
    return machine.emit_assembly(llvm.optimised(text, machine))


def launch(batch: Batch, graph: Graph, operands: Sequence[Array]) -> list[Array]:
    """The results of a batch, as one operation of the traced program."""
    outputs = batch.outputs()
    code = code_of(graph, len(operands), len(outputs), TARGET)
    ptx = ptx_of(code, len(operands) + len(outputs))

    blocks = -(-batch.count // _THREADS_IN_BLOCK)
    block_bytes = _THREADS_IN_BLOCK * code.scratch_bytes
    blocks = min(blocks, max(1, _MOST_SCRATCH_BYTES // max(block_bytes, 1)), 2**24)
    scratch = jax.ShapeDtypeStruct((max(blocks * block_bytes // 4, 1),), np.uint32)

    settings = {
        "name": '"kernel"',
        "kernel_type": '"ptx"',
        "kernel_data": '"' + ptx.replace("\\", "\\5C").replace('"', "\\22").replace("\n", "\\0A") + '"',
        **{"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": _THREADS_IN_BLOCK, "block_y": 1, "block_z": 1},
        "shared_mem_bytes": 0,
        "output_indices": list(range(1 + len(operands), 2 + len(operands) + len(outputs))),
    }
    config = "{" + ", ".join(f"{name} = {value}" for name, value in settings.items()) + "}"
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx", [*outputs, scratch], custom_call_api_version=2, legacy_backend_config=config
    )
    return list(call(as_words(batch.count), *operands))[:-1]
