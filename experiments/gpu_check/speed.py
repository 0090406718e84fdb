"""Large jobs on this machine's GPU and on its CPU: `python -m experiments.gpu_check.speed [TASK ...]`.

Each task runs at rising sizes, to show from where the GPU is faster. A row is printed as soon as it is measured.
"""

import argparse
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np

import jaxdyn as jd
from jaxdyn.models import crypsis
from jaxdyn.models.aposematism import Aposematism

from ..benchmarks import _food_chain, plane
from ..benchmarks._harness import peak_megabytes, timed
from ..fitting import TRUTH, LotkaVolterra, made_up_series
from .report import apart

Job = Callable[[], Any]


class Task(NamedTuple):
    """`job(size)` is what is timed, and `summary(size, result)` what the devices should agree on."""

    job: Callable[[int], Job]
    sizes: tuple[int, ...]
    largest_on_cpu: int
    summary: Callable[[int, Any], str]


def _chain_error(side: int, finals: Any) -> str:
    return f"{side**2} cells, median error {_food_chain.median_error(side)(finals):.1e}"


def _bare_chains(side: int) -> Job:
    return _food_chain.by_diffrax(_food_chain.cells(side), diffrax.Tsit5(), 5e-9)


def _crypsis_map(side: int) -> Job:
    axes = {"x": np.linspace(0.3, 3, side), "m": np.linspace(0.02, 0.2, side)}
    return lambda: jd.sweep(crypsis.outcome, crypsis.NoChoice(), axes, progress=False)["value"].values


def _lattices(runs: int) -> Job:
    """Both morphs stay in every habitat, as in the paper's Fig. 1."""
    start, keys = np.full((50, 50), 40), jax.random.split(jax.random.key(0), runs)
    return lambda: jax.vmap(lambda key: jd.lattice.run(Aposematism(), start, 2000, key, progress=False).observed)(keys)


def _pattern(cells: int) -> Job:
    return lambda: plane.pattern(cells=cells, progress=False).var()


def _pattern_gradient(cells: int) -> Job:
    return lambda: jax.grad(lambda a: plane.pattern(a, cells, progress=False).var())(plane.A)


def _fit(count: int) -> Job:
    starts = np.array(list(TRUTH.values())) * 3 ** np.random.default_rng(1).uniform(-1, 1, (count, 4))
    listed, data = dict(zip(TRUTH, starts.T, strict=True)), made_up_series(seed=0)
    return lambda: jd.fit(LotkaVolterra(), data, sigma="shared", starts=listed, progress=False).log_likelihood


def _number(size: int, value: Any) -> str:
    return f"{float(value):.6g}"


TASKS = {
    "chains-vmap": Task(_food_chain.by_vmap, (1, 16, 32, 64, 1000), 1000, _chain_error),
    "chains-sweep": Task(_food_chain.by_sweep, (64, 1000), 1000, _chain_error),
    "chains-diffrax": Task(_bare_chains, (1000,), 0, _chain_error),
    "crypsis": Task(_crypsis_map, (48, 200, 1000), 1000, lambda _, classes: f"classes {np.bincount(classes.ravel())}"),
    "aposematism": Task(_lattices, (1, 256), 1, lambda _, totals: f"plateau {np.mean(totals[:, 1000:]):.0f}"),
    "turing": Task(_pattern, (64, 256, 1024), 256, _number),
    "turing-gradient": Task(_pattern_gradient, (1024,), 0, _number),
    "fit": Task(_fit, (64, 4096), 4096, _number),
}


def measure(name: str, platform: str) -> None:
    """Print a task's rows for one platform. Memory is the peak so far: of the card, or of the process."""
    task, device = TASKS[name], jax.devices(platform)[0]
    for size in task.sizes:
        if platform == "cpu" and size > task.largest_on_cpu:
            return
        with jax.default_device(device):
            timing = timed(task.job(size), repeats=2)
        megabytes = (device.memory_stats() or {}).get("peak_bytes_in_use", 2**20 * peak_megabytes()) / 2**20
        times = f"{timing.seconds:9.4f} s, first {timing.seconds + timing.compile_seconds:6.1f} s"
        print(
            f"{name:16}{size:6} {platform:4}{times}{megabytes:7.0f} MB  {task.summary(size, timing.value)}", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.gpu_check.speed", description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"some of: {' '.join(TASKS)}; by default all")
    parser.add_argument("--on", nargs="+", choices=["gpu", "cpu"], default=["gpu", "cpu"])
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"there is no task {unknown.pop()}; choose from {', '.join(TASKS)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name in options.tasks or TASKS:
        for platform in options.on:
            apart(measure, name, platform)


if __name__ == "__main__":
    main()
