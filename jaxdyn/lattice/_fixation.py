"""When a run reaches fixation, and how often."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Int32, PRNGKeyArray, PyTree

from .._core.options import fraction, whole_number
from .._core.progress import progress_bar
from .._core.status import Status, mask, report
from .._core.text import number, table
from .._jax.compiling import compiled, recognising_once
from .._jax.devices import platform_of
from .._jax.kernels import per_cell
from .._jax.loops import while_loop
from .._jax.memory import check_fits
from .._jax.tracing import is_concrete, is_staging
from ._checkpoint import Checkpoint, advance, begin, checked, finished, habitats, report_failure, widened
from ._model import Model
from ._pathwise import guard_fixation
from ._run import UPDATES_PER_LEG, leg_length

Event = Callable[[Any, PyTree], Bool[ArrayLike, ""]]
Rows = Int[np.ndarray, " row"] | None  # some runs of a batch, or all

MOST_REPLICATES = 10**8
_BYTES_OF_A_REPLICATE = 200  # its key and its outcome, with their copies
_HABITATS_PER_BATCH = 2**12  # enough to fill a CPU, and few, as a batch lasts as long as its slowest run
_HABITATS_PER_BATCH_ON_ACCELERATORS = 2**22
_HABITATS_WORTH_REGROUPING = 2**19  # a smaller batch does not fill a GPU twice over, so would be no faster in parts


class FixationTime(eqx.Module):
    """The `generation` in which a run stopped, because the type was `fixed` or `lost`, or else as its time was up."""

    generation: Float[Array, ""]
    fixed: Bool[Array, ""]
    lost: Bool[Array, ""]
    final: Checkpoint
    status: Status

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.lost):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"Failed lattice run. {self.status}"
        outcome = "Fixed" if self.fixed else "Lost" if self.lost else "Neither fixed nor lost"
        return f"{outcome} in generation {self.final.generation}"


class Fixation(eqx.Module):
    """The share of runs that `fixed`, with its exact interval. `times` is each run's generation, or infinity."""

    probability: Float[Array, ""]
    interval: Float[Array, "2"]
    fixed: Float[Array, ""]
    lost: Float[Array, ""]
    times: Float[Array, " replicate"]
    status: Status
    confidence: float = eqx.field(static=True)

    @property
    def replicates(self) -> int:
        """The number of runs."""
        return self.times.shape[-1]

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.probability):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No fixation probability. {self.status}"
        header = ("probability", f"{100 * self.confidence:g}% interval", "fixed", "lost", "undecided")
        undecided = self.replicates - self.fixed - self.lost
        return table(
            header, [(number(self.probability, 4), number(self.interval, 4), self.fixed, self.lost, undecided)]
        )


@recognising_once()
def fixation_time(
    model: Model,
    start: Any,
    generations: int,
    key: PRNGKeyArray,
    *,
    event: Event | None = None,
    progress: bool = True,
    throw: bool = True,
) -> FixationTime:
    """Follow the run that `run` makes with this key until `model.fixed` or `model.lost`.

    Args:
        model: A `jd.lattice.Model`.
        start: The first state, or the `.final` of an earlier run.
        generations: The most generations to run.
        key: A random key.
        event: A function of `(model, state)` that takes the place of `model.fixed` and `model.lost`.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `FixationTime`.

    Raises:
        ValueError: If the model, the start or an option cannot be used.
        SolverError: If a run fails.
    """
    start, key = checked(model, start, key)
    generations = whole_number(generations, "generations", 0)
    show = progress and not is_staging() and habitats(start) * generations > UPDATES_PER_LEG
    with progress_bar("Generations", generations, show=show) as tick:
        result = jax.tree.map(lambda leaf: leaf[0], _follow(model, start, generations, key[None], event, tick))
    report_failure(result.final, throw)
    return result


@recognising_once()
def fixation_probability(
    model: Model,
    start: Any,
    generations: int,
    key: PRNGKeyArray,
    *,
    replicates: int = 100,
    confidence: float = 0.95,
    event: Event | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Fixation:
    """The probability of fixation within `generations`, with the interval of Clopper and Pearson (1934).

    Run i is `fixation_time` with `jax.random.split(key, replicates)[i]`. Runs go in batches, so memory is bounded.

    Args:
        model: A `jd.lattice.Model`.
        start: The first state, or the `.final` of an earlier run.
        generations: The most generations of a run.
        key: A random key.
        replicates: How many runs to make.
        confidence: The confidence level of the interval.
        event: A function of `(model, state)` that takes the place of `model.fixed` and `model.lost`.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Fixation`.

    Raises:
        ValueError: If the model, the start or an option cannot be used.
        SolverError: If a run fails.
    """
    start, key = checked(model, start, key)
    generations = whole_number(generations, "generations", 0)
    replicates = whole_number(replicates, "replicates", 1, MOST_REPLICATES)
    confidence = fraction(confidence, "confidence")
    batches = len(keys := batched_keys(key, replicates, start, platform_of((model, start, key)) == "cpu"))

    show = progress and not is_staging() and habitats(start) * generations * replicates > UPDATES_PER_LEG
    with progress_bar("Generations of all batches", batches * generations, show=show) as tick:

        def outcomes(keys: PRNGKeyArray) -> tuple[Array, ...]:
            found = _follow(model, start, generations, keys, event, tick)
            return found.generation, found.fixed, found.lost, found.status.code

        if is_staging():
            columns = over_replicates(outcomes, key, replicates, start)
        else:
            found = [outcomes(keys[batch]) for batch in range(batches)]
            columns = [(np if is_concrete(column) else jnp).stack(column) for column in zip(*found, strict=True)]
    # SciPy cannot run in compiled code, so a traced count looks its interval up among those of all counts.
    counts = np.ravel(columns[1])[:replicates].sum(keepdims=True) if is_concrete(columns) else np.arange(replicates + 1)
    result = _summary(tuple(columns), exact_interval(counts, replicates, confidence), replicates, confidence)
    report(result.status, throw)
    return result


def over_replicates(batch: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray, replicates: int, start: PyTree) -> Any:
    """`batch` of a key for each replicate, as traced code that takes batches to suit the platform."""

    def mapped(keys: PRNGKeyArray) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:replicates], jax.lax.map(batch, keys))

    small, large = (batched_keys(key, replicates, start, on_cpu) for on_cpu in (True, False))
    if small.shape == large.shape:
        return mapped(small)
    return jax.lax.platform_dependent(cpu=lambda: mapped(small), default=lambda: mapped(large))


def batched_keys(key: PRNGKeyArray, replicates: int, start: PyTree, on_cpu: bool) -> PRNGKeyArray:
    """A key for each replicate, with a row for each batch. The first keys fill up the last batch."""
    check_fits(_BYTES_OF_A_REPLICATE * replicates, f"{replicates:,} replicates", "use fewer")
    room = _HABITATS_PER_BATCH if on_cpu else _HABITATS_PER_BATCH_ON_ACCELERATORS
    batches = -(-replicates // max(1, room // habitats(start)))
    size = -(-replicates // batches)
    return jax.random.split(key, replicates)[np.arange(batches * size).reshape(batches, size) % replicates]


def exact_interval(successes: Any, runs: Any, confidence: float) -> Float[np.ndarray, "... 2"]:
    """The interval of Clopper and Pearson (1934), whose coverage is never below `confidence`."""
    from scipy.special import betaincinv

    tail, failures = (1 - confidence) / 2, runs - successes
    lower = np.where(successes > 0, betaincinv(successes, failures + 1, tail), 0.0)
    return np.stack([lower, np.where(failures > 0, betaincinv(successes + 1, failures, 1 - tail), 1.0)], axis=-1)


def _follow(
    model: Model, start: PyTree, generations: int, keys: PRNGKeyArray, event: Event | None, tick: Callable[[int], None]
) -> FixationTime:
    """A run for each key, side by side."""
    guard_fixation(model, start)
    now = jax.vmap(lambda key: _widened(model, begin(model, start, generations, key), key))(keys)
    size = habitats(now.state)
    leg = max(1, generations) if is_staging() else leg_length(size, platform_of((model, start, keys)))
    groups: list[Rows] = [None]
    undecided: Any = None
    for done in range(0, max(generations, 1), leg):
        count = min(leg, generations - done)
        for rows in groups:
            now, undecided = jax.block_until_ready(_search(model, now, keys, rows, jnp.int32(count), event))
        if is_concrete(undecided) and not (groups := _groups(np.asarray(undecided), size)):
            tick(generations - done)
            break
        tick(count)
    return _verdicts(model, now, event)


_widened = compiled("none")(widened)


def _groups(undecided: Bool[np.ndarray, " run"], size: int) -> list[Rows]:
    """The runs to go on with. Once half of a large batch has finished, the rest go in groups of an eighth.

    All groups have that one size, so they need only one more program.
    """
    rows, width = np.flatnonzero(undecided), -(-len(undecided) // 8)
    if len(rows) and (2 * len(rows) > len(undecided) or size < _HABITATS_WORTH_REGROUPING):
        return [None]
    return [np.resize(rows[first : first + width], width) for first in range(0, len(rows), width)]


def _outcome(model: Model, now: Checkpoint, event: Event | None) -> tuple[Array, Array]:
    fixed = jnp.asarray(model.fixed(now.state) if event is None else event(model, now.state))
    if fixed.shape or fixed.dtype != bool:
        raise ValueError(f"fixed or event must return a single bool, not {fixed.dtype} of shape {fixed.shape}.")
    return fixed, ~fixed & jnp.asarray(event is None and model.lost(now.state))


@compiled("vectors")
def _search(
    model: Model, now: Checkpoint, keys: PRNGKeyArray, rows: Rows, count: Int32[Array, ""], event: Event | None
) -> tuple[Checkpoint, Bool[Array, " run"]]:
    """All the runs, of which these `rows` have gone on for up to `count` generations, and which are undecided."""

    def undecided(now: Checkpoint) -> Array:
        fixed, lost = _outcome(model, now, event)
        return now.status.ok & ~fixed & ~lost

    def search(first: Checkpoint, key: PRNGKeyArray) -> Checkpoint:
        return while_loop(
            lambda now: undecided(now) & (now.generation - first.generation < count),
            lambda now: advance(model, now, key),
            first,
        )

    if rows is None:
        now = jax.vmap(per_cell(search))(now, keys)
    else:
        later = jax.vmap(per_cell(search))(*jax.tree.map(lambda leaf: leaf[rows], (now, keys)))
        now = jax.tree.map(lambda leaf, new: leaf.at[rows].set(new), now, later)
    return now, jax.vmap(undecided)(now)


@compiled("none")
def _verdicts(model: Model, last: Checkpoint, event: Event | None) -> FixationTime:
    def verdict(last: Checkpoint) -> FixationTime:
        (fixed, lost), ok = _outcome(model, last, event), last.status.ok
        return FixationTime(mask(last.generation.astype(float), ok), fixed & ok, lost & ok, finished(last), last.status)

    return jax.vmap(verdict)(last)


@compiled("none")
def _summary(
    columns: tuple[Any, ...], intervals: Float[Any, "count 2"], replicates: int, confidence: float
) -> Fixation:
    times, fixed, lost, codes = (column.ravel()[:replicates] for column in columns)
    times, fixed, status = jnp.where(fixed | (codes != 0), times, jnp.inf), jnp.sum(fixed), Status(jnp.max(codes))
    interval = intervals[0] if len(intervals) == 1 else jnp.asarray(intervals)[fixed]
    numbers = (fixed.astype(float) / replicates, interval, fixed.astype(float), jnp.sum(lost, dtype=float))
    return Fixation(*mask(numbers, status.ok), times, status, confidence)
