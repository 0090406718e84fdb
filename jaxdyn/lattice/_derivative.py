"""The derivative of what a lattice run is expected to observe, from runs that share their random numbers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from .._core.codes import INVALID_PARAMETERS, NOT_SMOOTH, OK
from .._core.options import whole_number
from .._core.progress import progress_bar
from .._core.status import Status, first_failure, mask, report
from .._core.text import number, table
from .._jax.compiling import compiled, recognising_once
from .._jax.devices import platform_of
from .._jax.memory import bytes_of, check_fits
from .._jax.tracing import as_floats, is_concrete, is_staging
from ..dynamics._parameters import admissible, check_names, parameter_values
from ._checkpoint import begin, checked, habitats
from ._fixation import MOST_REPLICATES, batched_keys, over_replicates
from ._model import Model
from ._run import UPDATES_PER_LEG, Observer, _observation, named_series, run

_FIRST_STEP = 0.2  # as a share of the parameter, or itself where that is 0
_MOST_HALVINGS = 12
_SMALL_BIAS = 1e-4  # as a share of the derivative, where the runs are too alike to have a sampling error


class Derivative(eqx.Module):
    """`value[i]` is the derivative of the expected observation in `generations[i]`, and `stderr[i]` its standard error.

    Both are laid out like a run's `observed`. The runs were `step` and twice that from the parameter's value. `bias` is
    that of the narrower difference. It has been taken off, and what remains is smaller.
    """

    value: PyTree
    stderr: PyTree
    bias: PyTree
    generations: Int32[Array, " generation"]
    step: Float[Array, ""]
    status: Status
    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Derivative(traced)"
        if np.ndim(self.status.code):
            return f"A batch of derivatives, of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"No derivative. {self.status}"
        columns, errors = {}, named_series(self.stderr, 1)
        for name, values in list(named_series(self.value, 1).items())[:4]:
            columns |= {name or "derivative": values, f"{name} stderr".strip(): errors[name]}
        generations = np.asarray(self.generations)
        shown = np.unique(np.linspace(0, len(generations) - 1, 11).round().astype(int))
        rows = [(generations[i], *(number(column[i], 4) for column in columns.values())) for i in shown]
        title = f"Derivative in {self.name}, from steps of {number(self.step, 3)}\n"
        return title + table(("generation", *columns), rows)


class _Search(NamedTuple):
    """Each replicate's difference quotients at `step`, and the estimate from those and the ones at twice the step."""

    step: Float[Array, ""]
    quotients: PyTree
    code: Int32[Array, ""]
    estimate: tuple[PyTree, PyTree, PyTree]
    settled: Bool[Array, ""]
    halvings: Int32[Array, ""]


@recognising_once()
def derivative(
    model: Model,
    name: str,
    start: Any,
    generations: int,
    key: PRNGKeyArray,
    replicates: int = 1024,
    *,
    step: float | None = None,
    observe: Observer | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Derivative:
    """The derivative in a parameter of the expected `.observed` of `run`, with its standard error.

    Each replicate runs with one key on both sides of the parameter's value, or on one side at a limit of its range. The
    step is halved until the bias of the difference is below the standard error in every generation, and the bias is
    then taken off by Richardson's extrapolation. That takes at least four runs for each replicate.

    Args:
        model: A `jd.lattice.Model`.
        name: The parameter, which is one number that varies continuously.
        start: The first state, or the `.final` of an earlier run.
        generations: How many generations to run.
        key: A random key.
        replicates: How many keys to make runs with.
        step: The widest step to try. By default it is a fifth of the parameter, or 0.2 if that is 0. If it is so
            narrow that few runs differ, the standard error is itself uncertain.
        observe: A function of `(model, state)`, in the place of `model.observe`.
        progress: Whether to show the progress of long work.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Derivative`.

    Raises:
        ValueError: If the model, the parameter, the start or an option cannot be used.
        SolverError: If the runs fail at every step, or the differences do not settle.

    Example:
        >>> class Survival(jd.lattice.Model):
        ...     p: float = 0.5
        ...     def step(self, generation, n, key): return jd.lattice.binomial(key, n, self.p)
        >>> slope = jd.lattice.derivative(Survival(), "p", [[1000]], 2, jax.random.key(0))
        >>> round(float(slope.value[2]), -2)
        1000.0
    """
    start, key = checked(model, start, key)
    check_names(type(model), [name], parameter_values(model))
    generations = whole_number(generations, "generations", 0)
    replicates = whole_number(replicates, "replicates", 2, MOST_REPLICATES)
    if getattr(model, name).ndim:
        raise ValueError(f"{name} holds several numbers, and the derivative is in one.")
    widest = None if step is None else as_floats(step, "step")
    if widest is not None and (widest.ndim or (is_concrete(widest) and not 0 < widest < np.inf)):
        raise ValueError(f"step must be one positive number, not {step!r}.")
    first = begin(model, start, generations, key)
    # The search holds the quotients of two steps, each in pieces and joined, and their difference.
    records = 6 * replicates * (generations + 1) * bytes_of(_observation(model, first.state, observe))
    check_fits(records, f"{replicates:,} replicates of {generations:,} generations", "use fewer, or observe less")
    keys = batched_keys(key, replicates, start, platform_of((model, start, key)) == "cpu")
    widest, sides = _stencil(model, name, widest)
    if is_concrete(sides) and not np.any(sides):
        raise ValueError(f"{type(model).__name__} allows no values of {name} near this one, so it has no derivative.")
    plain = not is_staging() and is_concrete((model, start, key, widest))
    show = progress and plain and 2 * habitats(start) * generations * replicates > UPDATES_PER_LEG

    def quotients(step: Array) -> tuple[PyTree, Array]:
        def batch(keys: PRNGKeyArray) -> tuple[PyTree, Array]:
            return _quotients(model, name, step * sides, start, keys, generations, observe)

        if not plain:
            values, codes = over_replicates(batch, key, replicates, start)
        else:
            with progress_bar(f"Batches, with a step of {number(step, 3)}", len(keys), show=show) as tick:
                parts = [(jax.device_get(batch(keys[i])), tick(1))[0] for i in range(len(keys))]
            values, codes = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:replicates], *parts)
        return values, codes.max()

    def halved(search: _Search) -> _Search:
        return _compared(search, *quotients(search.step / 2), sides)

    def going(search: _Search) -> Array:
        return ~search.settled & (search.halvings <= _MOST_HALVINGS) & first.status.ok

    # The search sets out from a difference at twice the widest step, which is not made and counts as failed.
    like = jax.eval_shape(lambda: _quotients(model, name, sides, start, keys[0], generations, observe))[0]
    blank, zeros = (
        jax.tree.map(lambda x, n=n: np.zeros((*n, *x.shape[1:]), x.dtype), like) for n in ((replicates,), ())
    )
    search = _Search(2 * widest, blank, jnp.int32(NOT_SMOOTH), (zeros,) * 3, jnp.array(False), jnp.int32(0))
    if plain:
        while going(search):
            search = halved(search)
    else:
        search = jax.lax.while_loop(going, halved, search)
    result = _result(search, first.status, first.generation, sides, generations, name)
    report(result.status, throw)
    return result


@compiled("none")
def _stencil(model: Model, name: str, step: Array | None) -> tuple[Array, Float[Array, "2"]]:
    """The widest step, and the sides: -1 and 1, or 0 for a side on which the model allows no values."""
    value, sides = getattr(model, name), jnp.array([-1.0, 1.0])
    step = _FIRST_STEP * jnp.where(value == 0, 1.0, jnp.abs(value)) if step is None else step
    nearest = value + sides * step * 2.0 ** (1 - _MOST_HALVINGS)
    return step, sides * jax.vmap(lambda x: admissible(model.replace(**{name: x})))(nearest)


@compiled("vectors")
def _quotients(
    model: Model,
    name: str,
    offsets: Array,
    start: PyTree,
    keys: PRNGKeyArray,
    generations: int,
    observe: Observer | None,
) -> tuple[PyTree, Int32[Array, " replicate"]]:
    def side(offset: Array) -> tuple[PyTree, Array]:
        moved = model.replace(**{name: getattr(model, name) + offset})
        runs = jax.vmap(lambda key: run(moved, start, generations, key, observe=observe, throw=False))(keys)
        return runs.observed, runs.status.code

    observed, codes = jax.lax.map(side, offsets)
    return jax.tree.map(lambda pair: (pair[1] - pair[0]) / (offsets[1] - offsets[0]), observed), codes.max(axis=0)


@compiled("none")
def _compared(wide: _Search, quotients: PyTree, code: Array, sides: Array) -> _Search:
    """The bias of a central difference is quadratic in the step, and that of a one-sided one is linear."""
    biases = jax.tree.map(lambda a, b: (a - b) / jnp.where(sides.all(), 3.0, 1.0), wide.quotients, quotients)
    corrected = jax.tree.map(jnp.subtract, quotients, biases)
    value, bias = jax.tree.map(lambda each: each.mean(axis=0), (corrected, biases))
    stderr = jax.tree.map(lambda each: each.std(axis=0, ddof=1) / len(each) ** 0.5, corrected)

    def is_small(value: Array, stderr: Array, bias: Array) -> Array:
        return jnp.all(jnp.abs(bias) <= stderr + _SMALL_BIAS * (jnp.abs(value) + 1e-3 * jnp.abs(value).max(axis=0)))

    small = jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(is_small, value, stderr, bias))))
    settled = small & (code == OK) & (wide.code == OK)
    return _Search(wide.step / 2, quotients, code, (value, stderr, bias), settled, wide.halvings + 1)


@compiled("none")
def _result(search: _Search, first: Status, generation: Array, sides: Array, generations: int, name: str) -> Derivative:
    failures = (~first.ok, first.code), (~sides.any(), INVALID_PARAMETERS), (search.code != OK, search.code)
    status = Status(first_failure(*failures, (~search.settled, NOT_SMOOTH)))
    numbers = generation + jnp.arange(generations + 1, dtype=jnp.int32)
    return Derivative(*mask(search.estimate, status.ok), numbers, search.step, status, name)
