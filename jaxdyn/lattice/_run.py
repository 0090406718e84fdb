"""The generation loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, PRNGKeyArray, PyTree

from .._core.options import whole_number
from .._core.progress import progress_bar
from .._core.status import Status, mask
from .._core.text import table
from .._jax.compiling import compiled, recognising_once
from .._jax.devices import platform_of
from .._jax.loops import BLOCK, counted_loop
from .._jax.memory import bytes_of, check_fits
from .._jax.tracing import is_concrete, is_staging
from ._checkpoint import (
    Checkpoint,
    advance,
    begin,
    checked,
    finished,
    habitats,
    report_failure,
    types_in,
    voided,
    widened,
)
from ._model import Model
from ._pathwise import guard_run

Observer = Callable[[Any, PyTree], PyTree]

_LONGEST_LEG = 256  # generations between returns to Python, and the length of the buffer that they fill
_BYTES_OF_A_PIECE = 500  # what Python and JAX keep for each array of a record, beside its numbers

UPDATES_PER_LEG = 2**21  # habitats times generations between returns to Python, where progress shows and Ctrl-C works
_UPDATES_PER_LEG_ON_ACCELERATORS = 2**28


class Run(eqx.Module):
    """`observed[i]` is for `generations[i]`, and `snapshots[i]` for `snapshot_generations[i]`. The start is at 0."""

    observed: PyTree
    generations: Int32[Array, " generation"]
    snapshots: PyTree | None
    snapshot_generations: Int32[Array, " snapshot"] | None
    final: Checkpoint
    status: Status

    def __getitem__(self, index: Any) -> "Run":
        if not np.ndim(self.status.code):
            raise TypeError("Only a batch of runs can be indexed; the record of one is in .observed.")
        if isinstance(index, int) and not -len(self.status.code) <= index < len(self.status.code):
            raise IndexError(f"There is no run {index} in a batch of {len(self.status.code)}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Run(traced)"
        if np.ndim(self.status.code):
            return f"A batch of lattice runs, of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"Failed lattice run. {self.status}"
        generations = np.asarray(self.generations)
        columns = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "observed": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.observed)
            if leaf[0].size <= 8
        }
        shown = np.unique(np.linspace(0, len(generations) - 1, 11).round().astype(int))
        rows = [(generations[i], *(column[i] for column in columns.values())) for i in shown]
        return f"Lattice run of {len(generations) - 1} generations\n" + table(("generation", *columns), rows)


@recognising_once()
def run(
    model: Model,
    start: Any,
    generations: int,
    key: PRNGKeyArray,
    *,
    snapshot_every: int | None = None,
    observe: Observer | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Run:
    """Run a lattice model for some generations.

    A key gives the same run alone, under `vmap`, and when it is continued from `.final` with that key.

    Args:
        model: A `jd.lattice.Model`.
        start: The first state, or the `.final` of an earlier run.
        generations: How many generations to run.
        key: A random key.
        snapshot_every: The generations between snapshots, of which the first is at the start. By default there are
            none.
        observe: A function of `(model, state)`, recorded as floats every generation; by default `model.observe`.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Run`.

    Raises:
        ValueError: If the model, the start or an option cannot be used, or a derivative would pass through a draw.
        SolverError: If a run fails.

    Example:
        >>> class Migration(jd.lattice.Model):
        ...     def step(self, generation, n, key): return jd.lattice.shift(n, (0, 1))
        >>> jd.lattice.run(Migration(), [[7, 0, 0]], 2, jax.random.key(0)).final.state.tolist()
        [[0, 0, 7]]
    """
    start, key = checked(model, start, key)
    generations = whole_number(generations, "generations", 0)
    every = None if snapshot_every is None else whole_number(snapshot_every, "snapshot_every", 1)
    first = begin(model, start, generations, key)
    guard_run(model, start, key, observe or (lambda model, state: model.observe(state)))
    _check_memory(model, first.state, generations, every, observe)
    if is_staging():
        last, observed, snapshots = _all_at_once(model, first, key, generations, every, observe)
    else:
        last, observed, snapshots = _leg_by_leg(model, first, key, generations, every, observe, progress)
    result = _result(first, last, observed, snapshots, generations, every)
    report_failure(result.final, throw)
    return result


def named_series(observed: PyTree, leading: int) -> dict[str, np.ndarray]:
    """Each number that was observed, by name, with its `leading` axes. A lone number's name is empty."""
    series = {}
    for path, leaf in jax.tree.leaves_with_path(observed):
        name, values = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        for index in np.ndindex(values.shape[leading:]):
            series[name + (str(list(index)) if index else "")] = values[(..., *index)]
    return series


def leg_length(size: int, platform: str) -> int:
    """The generations of so many habitats that take a few tenths of a second. An accelerator takes whole blocks."""
    if platform == "cpu":
        return max(1, UPDATES_PER_LEG // size)
    return BLOCK * max(1, _UPDATES_PER_LEG_ON_ACCELERATORS // size // BLOCK)


def _check_memory(model: Model, state: PyTree, generations: int, every: int | None, observe: Observer | None) -> None:
    """Refuse records that cannot fit. A run has three copies of them: in pieces, joined, and masked."""
    observed = (generations + 1) * bytes_of((np.int32(0), _observation(model, state, observe)))
    check_fits(3 * observed, f"The record of {generations:,} generations", "observe less, or make shorter runs")
    if every is not None:
        count = generations // every + 1
        needed = observed + count * (bytes_of(_snapshot(model, state)) + _BYTES_OF_A_PIECE)
        check_fits(3 * needed, f"{count:,} snapshots", "raise snapshot_every")


def _leg_by_leg(
    model: Model,
    now: Checkpoint,
    key: PRNGKeyArray,
    generations: int,
    every: int | None,
    observe: Observer | None,
    progress: bool,
) -> tuple[Checkpoint, PyTree, PyTree]:
    """Drive the run from Python, with one compiled leg for any number of generations."""
    size = habitats(now.state)
    longest = min(leg_length(size, platform_of((model, now, key))), _LONGEST_LEG)
    # The leg says which types it needs. To ask any other program would trace the user's step once more at every call.
    needed = _leg(model, now, key, jnp.int32(0), longest, observe)[0]
    now = now if types_in(needed) == types_in(now) else needed
    observed = [jax.tree.map(lambda leaf: leaf[None], _observation(model, now.state, observe))]
    snapshots = [] if every is None else [_snapshot(model, now.state)]
    done = 0
    with progress_bar("Generations", generations, show=progress and size * generations > UPDATES_PER_LEG) as tick:
        while done < generations:
            count = min(longest, generations - done, generations if every is None else every - done % every)
            if is_concrete(now.status) and not now.status.ok:  # what is left will be masked, so need not be run
                record = jax.tree.map(lambda leaf, count=count: jnp.repeat(leaf, count, axis=0), observed[0])
            else:
                now, record = jax.block_until_ready(_leg(model, now, key, jnp.int32(count), longest, observe))
            observed.append(jax.tree.map(lambda leaf, count=count: _on_host(leaf)[:count], record))
            done += count
            if every is not None and done % every == 0:
                snapshots.append(_snapshot(model, now.state))
            tick(count)
    return now, _joined(observed), _joined(snapshots) if snapshots else None


@compiled("none")
def _all_at_once(
    model: Model, first: Checkpoint, key: PRNGKeyArray, generations: int, every: int | None, observe: Observer | None
) -> tuple[Checkpoint, PyTree, PyTree]:
    """The run as one program, for use inside `jit`."""
    first, length = widened(model, first, key), max(1, min(every or generations, generations))
    counts = jnp.asarray(np.diff([*range(0, generations, length), generations]), jnp.int32)

    def leg(now: Checkpoint, count: Array) -> tuple[Checkpoint, PyTree]:
        now, record = _leg(model, now, key, count, length, observe)
        return now, (record, None if every is None else model.snapshot(now.state))

    last, (records, pictures) = jax.lax.scan(leg, first, counts)
    observed = jax.tree.map(
        lambda at_start, later: jnp.concatenate([at_start[None], later.reshape(-1, *at_start.shape)[:generations]]),
        _observation(model, first.state, observe),
        records,
    )
    if every is None:
        return last, observed, None
    pictures = jax.tree.map(lambda leaf: leaf[: generations // every], pictures)
    return last, observed, _joined([_snapshot(model, first.state), pictures])


@compiled("vectors")
def _leg(
    model: Model, now: Checkpoint, key: PRNGKeyArray, count: Int32[Array, ""], room: int, observe: Observer | None
) -> tuple[Checkpoint, PyTree]:
    """`count` generations, recorded at the start of a buffer of length `room`.

    A state whose types are too narrow is only widened, and has no record.
    """
    if types_in(wider := widened(model, now, key)) != types_in(now):
        return wider, None

    def generation(i: Array, carry: tuple[Checkpoint, PyTree]) -> tuple[Checkpoint, PyTree]:
        now = advance(model, carry[0], key)
        seen = _observation(model, now.state, observe)
        return now, jax.tree.map(
            lambda record, new: jax.lax.dynamic_update_index_in_dim(record, new, i, 0), carry[1], seen
        )

    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape)), _observation(model, now.state, observe))
    return counted_loop(count, generation, (now, empty))


@compiled("none")
def _observation(model: Model, state: PyTree, observe: Observer | None) -> PyTree:
    seen = model.observe(state) if observe is None else observe(model, state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), seen)


@compiled("none")
def _snapshot(model: Model, state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], model.snapshot(state))


def _on_host(array: Array) -> Any:
    return np.asarray(array) if is_concrete(array) else array


def _joined(pieces: list[PyTree]) -> PyTree:
    """The pieces end to end. NumPy joins known ones, as JAX would compile a program for each number of them."""
    return jax.tree.map(lambda *leaves: (np if is_concrete(leaves) else jnp).concatenate(leaves), *pieces)


@compiled("none")
def _result(
    first: Checkpoint, last: Checkpoint, observed: PyTree, snapshots: PyTree, generations: int, every: int | None
) -> Run:
    numbers, ok = first.generation + jnp.arange(generations + 1, dtype=jnp.int32), last.status.ok
    taken = None if every is None else numbers[::every]
    return Run(mask(observed, ok), numbers, voided(snapshots, ok), taken, finished(last), last.status)
