"""Count what an H100 would launch, with no card: `python -m experiments.gpu_check.launches`.

It needs JAX's CUDA plugin, from JAX 0.11 on, and `JAX_PLATFORMS=cpu`. A launch is a fused kernel, a copy or a call of a
library. The host waits for the card at each branch, and at each turn of a loop whose length depends on the data.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jaxdyn as jd
from jaxdyn.models import crypsis
from jaxdyn.models.aposematism import Aposematism

from ..benchmarks._food_chain import END, START, FoodChain

# What XLA asks a card for. It takes these in the text form of its `GpuTargetConfigProto`.
_NAME, _VERSION = '"NVIDIA H100 80GB HBM3"', '"13.0.0"'
_H100 = {
    "name": _NAME,
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1},
    **{"thread_dim_limit_x": 1024, "thread_dim_limit_y": 1024, "thread_dim_limit_z": 64},
    **{"driver_version": _VERSION, "runtime_version": _VERSION, "compile_time_toolkit_version": _VERSION},
    **{"dnn_version": '"9.10.0"', "cub_version": '"3.1.2"'},
}
_NO_LAUNCH = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}


def _lattice(seed: Any) -> Any:
    return jd.lattice.run(Aposematism(), np.full((50, 50), 40), 256, jax.random.key(seed.astype(int))).observed


# Each is a function of one number, and the size of its batch.
PROGRAMS: dict[str, tuple[Callable[[Any], Any], int]] = {
    "simulate": (lambda b1: jd.simulate(FoodChain(b1), START, [0, END]).final, 65_536),
    "equilibrium": (lambda b1: jd.equilibrium(FoodChain(b1), START).state, 65_536),
    "crypsis outcome": (lambda m: crypsis.outcome(crypsis.NoChoice(m=m)), 65_536),
    "aposematism, 256 generations": (_lattice, 256),
}


@dataclasses.dataclass
class Block:
    """The whole program, one turn of a loop, or one arm of a branch. Its counts leave out its `inner` blocks."""

    title: str
    launches: int = 0
    waits: int = 0
    inner: list["Block"] = dataclasses.field(default_factory=list)

    def lines(self, depth: int = 0) -> Iterator[str]:
        yield f"{'  ' * depth}{self.title}: {self.launches} launches, {self.waits} waits"
        for block in self.inner:
            yield from block.lines(depth + 1)


def counted(title: str, text: str) -> Block:
    """The blocks of a compiled program, from its text."""
    computations = dict(re.findall(r"(?ms)^(?:ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text))

    def called(line: str, *roles: str) -> list[str]:
        lists = re.findall(rf"(?:{'|'.join(roles)})=(\{{.*?\}}|%?[\w.-]+)", line)
        return re.findall(r"[\w.-]+", " ".join(lists))

    def filled(block: Block, names: list[str]) -> Block:
        for name in names:
            for operation, line in re.findall(r"(?m) = .*? ([a-z][a-z-]*)\((.*)$", computations[name]):
                if operation == "while" and (turns := re.search(r'known_trip_count":\{"n":"(\d+)', line)):
                    block.inner.append(filled(Block(f"each of {turns[1]} turns"), called(line, "body")))
                elif operation == "while":
                    block.inner.append(filled(Block("each turn", waits=1), called(line, "body", "condition")))
                elif operation == "conditional":
                    arms = called(line, "branch_computations", "true_computation", "false_computation")
                    block.inner += [filled(Block("one arm"), [arm]) for arm in arms]
                    block.waits += 1
                elif operation == "call":
                    filled(block, called(line, "to_apply"))
                else:
                    block.launches += operation not in _NO_LAUNCH and not operation.endswith("-done")
        return block

    return filled(Block(title), re.findall(r"(?m)^ENTRY %?([\w.-]+)", text))


def main() -> None:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: {_NAME}'
    card = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]
    for name, (function, count) in PROGRAMS.items():
        batch = jax.ShapeDtypeStruct((count,), float, sharding=jax.sharding.SingleDeviceSharding(card))
        text = jax.jit(jax.vmap(function)).lower(batch).compile().as_text() or ""
        print(*counted(f"{name}, batch of {count}", text).lines(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
