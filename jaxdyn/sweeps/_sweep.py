"""A function of a model, over many parameter values."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..dynamics._parameters import Parametrised
from ..numerics._options import whole_number
from ..numerics._progress import progress_bar
from ..numerics._status import CODES, OK
from ..numerics._tracing import is_concrete
from ._batches import Batches, run_here
from ._cells import cells_of
from ._dask import check_client, job_for, run_on_cluster
from ._kernel import Runner, kernel_for
from ._layout import InMemory, in_units, layout_of
from ._store import count_statuses, stored

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 2**32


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
    """The dict that `fn(model)` returns, and a `status`, for each combination of the values in `axes`.

    `axes` is a dict such as `{"x": xs, "m": ms}`, or a table of parameter sets (a DataFrame or a list of dicts). With
    a `key`, the call is `fn(model, key)`, and each cell and each of its `replicates` has a stream of its own. `fn` is
    compiled, so it must be written in JAX. A sweep has at most 2**32 cells.

    `status` is 0 on success. A cell with invalid parameters or a failed solve holds NaN, or the variable's
    `attrs["fill_value"]`, and the failures are counted on standard error at the end.

    - `store`: a Zarr folder, written as batches finish. The same call again goes on where it stopped. It is refused
      if `fn` or the equations have changed, unless `check_code=False`.
    - `client`: a `dask.distributed.Client`, whose workers compute the batches.
    - `dims`, `coords`: names for the dimensions of array outputs and values along them, as in `dims={"n": "time"}`
      and `coords={"time": ts}`.
    - `batch_size`: the most cells in one piece of work. `lanes`: how many of them a device computes side by side.
    """
    if not callable(fn) or not isinstance(model, Parametrised):
        raise ValueError("jd.sweep takes a function and then an instance of a model, as in sweep(fn, Model(), axes).")
    if not is_concrete((model, key)):
        raise ValueError("jd.sweep cannot run under jit, vmap or grad; put those inside fn.")
    batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
    lanes = None if lanes is None else whole_number(lanes, "lanes")
    if client is not None:
        check_client(client)
    cells = cells_of(model, axes, replicates, key)
    kernel = kernel_for(fn, model, cells)
    if cells.count > _MOST_CELLS:
        size = in_units(cells.count * sum(output.nbytes for output in kernel.outputs.values()))
        raise ValueError(f"The result has {cells.count:,} cells and needs {size}; even a store takes at most 2**32.")
    layout = layout_of(kernel, model, cells, dims or {}, coords or {})
    job = None if client is None else job_for(kernel, model, cells, lanes, batch_size, check_code)
    lanes = lanes or kernel.lanes(cells.count, batch_size)
    if store is None:
        destination = contextlib.nullcontext(InMemory(layout))
    else:
        destination = stored(store, layout, check_code, eager=batch_size is not None)

    with destination as results:
        if results.left:
            batches = Batches(results.unfinished(), results.left, batch_size, layout.cell_bytes)
            with progress_bar("Sweep", cells.count, show=progress, done=cells.count - results.left) as advance:
                if job is None:
                    finished = run_here(Runner(kernel, model, cells, lanes), batches)
                else:
                    finished = run_on_cluster(client, job, batches, lanes)
                with contextlib.closing(finished):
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
