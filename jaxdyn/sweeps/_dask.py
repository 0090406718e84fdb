"""Running batches as Dask tasks. Workers only compute; the calling process writes the store."""

import dataclasses
import functools
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Generator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._warning import JaxdynWarning
from ..dynamics._parameters import Parametrised
from ._batches import Batches, Finished, timed
from ._cells import Cells
from ._kernel import Kernel
from ._runner import Runner

_FEWEST_TASKS = 8  # a backlog, so that an adaptive cluster grows


@dataclasses.dataclass(frozen=True)
class Job:
    """What a worker needs to compile a sweep. `fn` is apart from the rest, so that a later sweep can share it."""

    fn: bytes
    model_and_cells: bytes
    x64: bool
    lanes: int | None
    batch_size: int | None
    fingerprint: str | None


def check_client(client: Any) -> None:
    """Refuse what is not a running client."""
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(client, distributed.Client):
        raise ValueError(
            f"client must be a dask.distributed.Client, not a {type(client).__name__}; the extra 'jaxdyn[dask]' has it."
        )
    if client.status != "running" or client.asynchronous:
        raise ValueError("client must be running, and not asynchronous.")


def job_for(
    kernel: Kernel, model: Parametrised, cells: Cells, lanes: int | None, batch_size: int | None, check_code: bool
) -> Job:
    """Pack a sweep for the workers."""
    from ._pickling import dumps

    fn = kernel.fn
    parts = (fn.func, *fn.args, *fn.keywords.values()) if isinstance(fn, functools.partial) else (fn,)
    modules = [getattr(part, "__module__", None) or "" for part in (*parts, *type(model).__mro__)]
    pickles = dumps(kernel.fn, modules), dumps((model, cells), modules)
    x64 = jax.config.values["jax_enable_x64"]
    return Job(*pickles, x64, lanes, batch_size, kernel.fingerprint.digest if check_code else None)


def run_on_cluster(client: Any, job: Job, batches: Batches, width: int) -> Generator[Finished]:
    """Yield batches as they finish. Dask gives those of a lost worker to another."""
    import distributed

    if not client.nthreads():
        warnings.warn(
            f"The scheduler at {client.scheduler.address} has no workers yet, so the sweep waits for one. "
            f"Start one with `dask worker {client.scheduler.address}`, unless the cluster starts its own.",
            JaxdynWarning,
            stacklevel=4,
        )
    name = uuid.uuid4().hex
    # A task and not scattered data, so that the scheduler can make it again when its holder dies.
    shared = client.submit(_unpack, pickle.dumps(job), key=f"jaxdyn-job-{name}")
    running, finished = {}, distributed.as_completed(loop=client.loop)
    threads, counted = 1, -np.inf
    try:
        while True:
            if time.monotonic() - counted > 1:  # workers come and go
                threads, counted = max(sum(client.nthreads().values()), 1), time.monotonic()
            while len(running) < max(2 * threads, _FEWEST_TASKS) and len(batch := batches.take(width, threads)):
                future = client.submit(_compute, shared, batch, key=f"jaxdyn-batch-{name}-{batch[0]}")
                running[future] = batch
                finished.add(future)
            if not running:
                return
            future = next(finished)
            results, seconds, width = future.result()
            batch = running.pop(future)
            batches.took(len(batch), seconds, aim=max(1.0, threads / 50))
            yield batch, results
    finally:
        if client.status == "running":
            client.cancel([*running, shared])


def _unpack(job: bytes) -> Job:
    return pickle.loads(job)


_compiling = threading.Lock()


def _compute(job: Job, batch: Int[np.ndarray, " cell"]) -> tuple[dict[str, np.ndarray], float, int]:
    with _compiling:
        runner = _runner(job)
    return *timed(runner, batch), runner.width


_function = functools.lru_cache(maxsize=4)(pickle.loads)


@functools.lru_cache(maxsize=4)
def _runner(job: Job) -> Runner:
    with jax.enable_x64(job.x64):
        try:
            fn, (model, cells) = _function(job.fn), pickle.loads(job.model_and_cells)
        except ModuleNotFoundError as error:
            raise ValueError(f"A worker cannot import {error.name}; install it, or use client.upload_file.") from error
        kernel = Kernel(fn, model, cells)
        if job.fingerprint not in (None, kernel.fingerprint.digest):
            raise ValueError(
                "A worker has other code for fn, the model or a library than this process; restart the workers in "
                "the same environment, or pass check_code=False if the results are the same."
            )
        return Runner(kernel, model, cells, job.lanes, job.batch_size)
