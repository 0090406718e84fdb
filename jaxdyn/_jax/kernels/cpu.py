"""Launching a kernel on a CPU, with a cell in each vector lane and a share of the batch on each core."""

import ctypes
import functools
import hashlib
import os
import re
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Array

from ..interrupts import interruptible
from . import llvm
from .batch import Batch, as_words
from .graph import Graph
from .handler import handler_of
from .ir import Target, code_of

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1

_WIDTH = 8  # with AVX2, 4 lanes are as fast in 64 bits and slower in 32, and 16 spill too many registers
_SHORT_CODE = 6000  # operations. With AVX-512, such code waits for its own results, and two vectors fill the gaps
_WORK_OF_A_THREAD = 20_000  # operations in the code, times groups of lanes: less does not repay waking a thread
_SHARES_OF_A_THREAD = 64  # so that the threads finish together, though cells differ in cost
_TYPED_FFI = 4  # the version of a custom call
_NAME = re.compile(r"jaxdyn_kernel_[0-9a-f]{32}")

_loaded: dict[str, bytes] = {}
_linking = threading.Lock()  # XLA refuses a second handler of the same name


def most_entries(cells: int) -> int:
    """The largest array that a kernel should compute with in a loop. With all its lanes, that fills a core's cache."""
    return 8192


def target_for(batch: Batch, graph: Graph) -> Target:
    """How many lanes suit a batch. No array is on the stack, as XLA's threads have small ones."""
    is_wide = batch.count >= 4 * _WIDTH * CORES and graph.count <= _SHORT_CODE and "+avx512f" in _processor()[1]
    width = 1 if batch.count == 1 else 2 * _WIDTH if is_wide else _WIDTH
    return Target(width, interleaved=width, stack_bytes=0)


def launch(batch: Batch, graph: Graph, operands: Sequence[Array]) -> list[Array]:
    """The results of a batch, as one operation of the traced program."""
    outputs, target = batch.outputs(), target_for(batch, graph)
    code = code_of(graph, len(operands), len(outputs), target)
    text = code.text + handler_of(code, target, len(operands), len(outputs))
    name = f"jaxdyn_kernel_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    if name not in _loaded:
        machine = _machine()
        register({name: interruptible(lambda: machine.emit_object(llvm.optimised(text, machine)))})

    groups = -(-batch.count // target.width)
    threads = max(1, min(CORES, groups, groups * code.operations // _WORK_OF_A_THREAD))
    share = target.width * max(1, groups // (threads * _SHARES_OF_A_THREAD))
    scratch = jax.ShapeDtypeStruct((max(threads * target.interleaved * code.scratch_bytes // 4, 1),), np.uint32)
    shapes = tuple(ShapedArray(each.shape, each.dtype) for each in (*outputs, scratch))
    return _call.bind(as_words(batch.count, share, threads), *operands, name=name, shapes=shapes)[:-1]


def _lower(context: Any, *operands: Any, name: str, shapes: Any) -> Any:
    """As `jax.ffi.ffi_call`, but in StableHLO's own form. XLA takes JAX's form for an untyped call in some programs."""
    results: Any = jax.ffi.ffi_lowering(name)(context, *operands)
    attributes = results[0].owner.attributes
    attributes["api_version"] = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), _TYPED_FFI)
    attributes["backend_config"] = ir.DictAttr.get({})
    if "mhlo.backend_config" in attributes:
        del attributes["mhlo.backend_config"]
    return results


_call = Primitive("kernel")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, name, shapes: shapes)
mlir.register_lowering(_call, _lower)


def machine_code(lowered_text: str) -> dict[str, bytes]:
    """The kernels that a lowered program calls. Another process must `register` them to load its executable."""
    return {name: _loaded[name] for name in set(_NAME.findall(lowered_text))}


def register(kernels: Mapping[str, bytes]) -> None:
    """Link object files into this process, and tell XLA of their handlers."""
    for name, code in kernels.items():
        with _linking:
            if name in _loaded:
                continue
            binding = llvm.binding()
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            engine.detach()  # never freed: XLA keeps the address, and a run that Ctrl-C abandoned may be using it
            _loaded[name] = code


@functools.cache
def _processor() -> tuple[str, str]:
    return llvm.binding().get_host_cpu_name(), llvm.binding().get_host_cpu_features().flatten()


def _machine() -> Any:
    return llvm.binding().Target.from_default_triple().create_target_machine(*_processor(), opt=1, jit=True)
