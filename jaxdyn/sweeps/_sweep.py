"""A function of a model, over many parameter values."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.codes import CODES, OK
from .._core.options import whole_number
from .._core.progress import progress_bar
from .._jax.compiling import recognising_once
from .._jax.tracing import is_concrete
from ..dynamics._parameters import Parametrised
from ._batches import Batches, Finished, run_here
from ._cells import cells_of
from ._dask import check_client, job_for, run_on_cluster
from ._kernel import Kernel
from ._layout import InMemory, in_units, layout_of
from ._runner import Runner
from ._store import count_statuses, stored

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 2**32


@recognising_once()
def sweep(
    fn: Callable[..., Any],
    model: Parametrised,
    axes: Any,
    replicates: int | None = None,
    key: Any = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    lanes: int | None = None,
    check_code: bool = True,
    progress: bool = True,
) -> "xr.Dataset":
    """The dict that `fn(model)` returns, for each combination of parameter values.

    Code for cycles and stiff systems is compiled only if a cell needs it. A sweep has at most 2**32 cells.

    Args:
        fn: A function of the model, or of `(model, key)` if there is a `key`. It is compiled, so write it in JAX.
        model: It gives the parameters that are not swept.
        axes: A dict such as `{"x": xs, "m": ms}`, or a table of parameter sets: a DataFrame or a list of dicts.
        replicates: How many times to run each cell, each with a random stream of its own.
        key: A random key, or an integer seed.
        store: A Zarr folder, written as batches finish. The same call again goes on where it stopped.
        client: A `dask.distributed.Client`, whose workers compute the batches.
        dims: Names for the dimensions of array outputs, as in `{"n": "time"}`.
        coords: The values along those dimensions, as in `{"time": ts}`.
        batch_size: The most cells in one piece of work.
        lanes: How many cells a device computes side by side.
        check_code: Whether to refuse a store, or a worker, whose `fn` or equations are not these.
        progress: Whether to show progress.

    Returns:
        A Dataset of the outputs and a `status`, which is 0 on success. A cell with invalid parameters or a failed
        solve holds NaN, or the variable's `attrs["fill_value"]`. Failures are counted on standard error.

    Raises:
        ValueError: If `fn` cannot be compiled, an axis is no parameter, the result does not fit in memory, or the
            store is another sweep's.
        OSError: If the store cannot be written.

    Example:
        >>> class Stock(jd.Model):
        ...     harvest: float = 0.0
        ...     def vector_field(self, t, n): return n * (1 - n - self.harvest)
        >>> found = jd.sweep(lambda m: {"n": jd.equilibrium(m, 1.0).state}, Stock(), {"harvest": [0.25, 0.5]})
        >>> found.n.values.round(6).tolist()
        [0.75, 0.5]
    """
    if not callable(fn) or not isinstance(model, Parametrised):
        raise ValueError("jd.sweep takes a function and then an instance of a model, as in sweep(fn, Model(), axes).")
    if not is_concrete((model, key)):
        raise ValueError("jd.sweep cannot run under jit, vmap or grad; put those inside fn.")
    batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
    lanes = None if lanes is None else whole_number(lanes, "lanes", 1, 2**24)
    if client is not None:
        check_client(client)
    cells = cells_of(model, axes, replicates, key)
    kernel = Kernel(fn, model, cells)
    if cells.count > _MOST_CELLS:
        size = in_units(cells.count * sum(output.nbytes for output in kernel.outputs.values()))
        raise ValueError(f"The result has {cells.count:,} cells and needs {size}; even a store takes at most 2**32.")
    layout = layout_of(kernel, model, cells, dims or {}, coords or {})
    job = None if client is None else job_for(kernel, model, cells, lanes, batch_size, check_code)
    runner = functools.cache(lambda: Runner(kernel, model, cells, lanes, batch_size))

    def computed(wanted: Iterable[np.ndarray], count: int) -> Generator[Finished]:
        batches = Batches(wanted, count, batch_size, layout.cell_bytes)
        if job is None:
            return run_here(runner(), batches)
        return run_on_cluster(client, job, batches, lanes or kernel.lanes(cells.count, batch_size))

    if store is None:
        destination = contextlib.nullcontext(InMemory(layout))
    else:
        sampled = (lambda sample: computed([sample], len(sample))) if check_code else None
        destination = stored(store, layout, sampled, eager=batch_size is not None)

    with destination as results:
        if results.left:
            finished = computed(results.unfinished(), results.left)
            bar = progress_bar("Sweep", cells.count, show=progress, done=cells.count - results.left)
            with bar as advance, contextlib.closing(finished):
                for batch, found in finished:
                    results.put(batch, found)
                    advance(len(batch))
        dataset = results.dataset()
    _report_failures(dataset["status"])
    return dataset


def _report_failures(status: "xr.DataArray") -> None:
    counts = count_statuses(status)
    del counts[OK]
    if counts:
        lines = [f"{counts.total()} of {status.size} cells failed:"]
        for code, count in counts.most_common():
            name, sentence = CODES.get(code, ("unknown", "This version of jaxdyn has no such status."))
            lines.append(f"  {count} with status {code} ({name}): {sentence}")
        print("\n".join(lines), file=sys.stderr, flush=True)
