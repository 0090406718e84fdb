"""What a stored sweep costs: its memory, its growth with the number of cells, and its overhead on the crypsis map."""

import concurrent.futures
import multiprocessing
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import jaxdyn as jd
from jaxdyn.models import crypsis

from ._harness import Row, peak_megabytes, print_rows, timed
from ._sweep_baseline import bare_map


class _Fishery(jd.Model):
    r: float = jd.parameter(1.0, above=0)
    K: float = jd.parameter(8.0, above=0)

    def vector_field(self, t: Any, y: Any) -> Any:
        return self.r * y * (1 - y / self.K) - 0.5


def _stock(model: _Fishery) -> dict[str, Any]:
    return {"stock": jd.equilibrium(model, model.K).state}


def _outcome(model: Any) -> dict[str, Any]:
    return {"outcome": crypsis.outcome(model)}


def _stored(fn: Callable[[Any], Any], model: Any, axes: dict[str, np.ndarray]) -> Callable[[], xr.Dataset]:
    def call() -> xr.Dataset:
        with tempfile.TemporaryDirectory() as folder:
            return jd.sweep(fn, model, axes, store=folder, progress=False)

    return call


def _scaling() -> Row:
    small, large = (
        timed(_stored(_stock, _Fishery(), {"r": np.linspace(1, 2, rows), "K": np.linspace(4, 20, 1000)}))
        for rows in (100, 1000)
    )
    r, K = large.value["r"], large.value["K"]
    error = abs(large.value["stock"] / (K / 2 + (K**2 / 4 - K / (2 * r)) ** 0.5) - 1).max(skipna=False).item()
    return Row(
        "1,000,000 equilibria, stored",
        "10 times 100,000 of them",
        large.seconds,
        10 * small.seconds,
        f"{error:.0e} from the closed form",
        small.compile_seconds,
        peak_megabytes(),
    )


def _overhead() -> list[Row]:
    model, axes = crypsis.NoChoice(), {"x": np.linspace(0.3, 3, 100), "m": np.linspace(0.02, 0.2, 100)}
    ours, peak, rows = timed(_stored(_outcome, model, axes), repeats=2), peak_megabytes(), []
    for name, batch_size in (("jit(vmap) in batches of 50", 50), ("jit(vmap)", None)):
        bare = timed(bare_map(crypsis.outcome, model, axes, batch_size), repeats=1)
        same = f"{np.mean(ours.value['outcome'].values == np.asarray(bare.value)):.2%} the same"
        rows.append(
            Row("crypsis map, 100×100, stored", name, ours.seconds, bare.seconds, same, ours.compile_seconds, peak)
        )
    return rows


def run() -> list[Row]:
    """Each part has a process of its own, so that the peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return [pool.submit(_scaling).result(), *pool.submit(_overhead).result()]


if __name__ == "__main__":
    print_rows(run())
