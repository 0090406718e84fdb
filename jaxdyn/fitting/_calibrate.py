"""The parameters that minimise any differentiable loss."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..dynamics._parameters import admissible
from ..numerics._implicit import implicit_root
from ..numerics._options import whole_number
from ..numerics._quick_jit import brisk_jit
from ..numerics._status import OK, SolverError, Status, define, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import frozen, is_concrete, tolerance
from ._coordinates import Bounds, Coordinates, Free, M, Starts, check_bounds, listed_starts, starting_points
from ._minimise import (
    BAD_START,
    NOT_A_MINIMUM,
    Local,
    Policy,
    best_search,
    idle,
    minimise,
    poison,
    unit_diagonal,
)

FLAT_LOSS = define(
    95, "flat_loss", "The loss does not change with the free parameters here; start elsewhere, or free others."
)

_FAR = 10.0  # a coordinate that went this far before it ceased to matter has run to the end of its range

Objective = Callable[[Float[Array, " n"]], Float[Array, ""]]


class Calibration(eqx.Module, Generic[M]):
    """The `model` that minimises a loss, the `loss` there, and the number of `steps` that the search took."""

    model: M
    loss: Float[Array, ""]
    status: Status
    steps: Int[Array, ""]
    _start: Float[Array, " n"]
    _at_bound: Bool[Array, " n"]
    _flat: Bool[Array, " n"]
    _tied: Bool[Array, " n"]
    _free: Free

    @property
    def warnings(self) -> list[str]:
        """What to know before using the values."""
        notes = (
            (
                self._at_bound,
                "ran to the end of the range; a positive parameter stays positive unless bounds= says not",
            ),
            (self._flat, "had no effect on the loss"),
            (self._tied, "cannot be separated: other values give the same loss"),
        )
        labels = np.array(self._free.labels)
        return [f"{', '.join(labels[np.asarray(on)])} {text}." for on, text in notes if self.status.ok and np.any(on)]

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No calibration. {self.status}"
        title = f"Calibration of {type(self.model).__name__}: loss {number(self.loss, 4)}, in {self.steps} steps"
        rows = zip(self._free.labels, self._free.take(self.model), self._start, strict=True)
        notes = (f"Warning: {text}" for text in self.warnings)
        return "\n".join([title, table(("parameter", "value", "start"), rows), *notes])


def calibrate(
    loss: Callable[[M], ArrayLike],
    model: M,
    free: str | Iterable[str] | None = None,
    *,
    bounds: Bounds | None = None,
    starts: Starts = 1,
    spread: float = 3.0,
    key: PRNGKeyArray | None = None,
    max_steps: int = 200,
    throw: bool = True,
) -> Calibration[M]:
    """The model whose `free` parameters (at most 200 numbers) minimise `loss(model)`, searching from their values.

    The loss needs only a gradient, and may be NaN in places, as a failed solve makes it: the search steps back from
    there. The units of the parameters and of the loss do not matter. Parameters keep to their declared ranges and to
    `bounds`, and a positive one stays positive unless `bounds` gives it a lower bound or None. `starts`, `spread` and
    `key` are as in `fit`.

    The result has implicit derivatives in the other parameters and in whatever the loss closes over. Each plain call
    compiles the loss anew, so for many targets call this under `jax.vmap` or `jax.jit`.
    """
    chosen = Free.of(model, free)
    if not callable(loss):
        raise ValueError(f"loss must be a function of the model, not a {type(loss).__name__}.")
    limits = chosen.limits(model, check_bounds(bounds, chosen.names))
    count, listed = listed_starts(starts, spread, chosen, len(chosen.labels))
    max_steps = whole_number(max_steps, "max_steps", 0, 2**30)

    def value(x: Float[Array, " n"]) -> Float[Array, ""]:
        trial = chosen.put(model, x)
        result: Any = loss(trial)
        if not eqx.is_array_like(result) or np.size(result) != 1 or jnp.iscomplexobj(result):
            got = f"shape {np.shape(result)}" if eqx.is_array(result) else f"a {type(result).__name__}"
            raise ValueError(f"The loss must return one real number, not {got}.")
        return mask(jnp.asarray(result, float).reshape(()), admissible(trial))

    start = chosen.take(model)
    objective = eqx.filter_closure_convert(value, start)
    traced = not is_concrete((objective, model, key))

    def run(objective: Objective, model: M, derivative: Callable) -> Calibration[M]:
        coordinates = Coordinates.around(chosen.take(model), *limits)
        points = starting_points(coordinates, count, listed, key, spread)  # pyright: ignore[reportArgumentType]
        return _solve(objective, model, chosen, coordinates, points, max_steps, derivative, traced)

    try:
        result = brisk_jit(run)(objective, model, _reverse)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        result = brisk_jit(run)(objective, model, _forward)
    if is_concrete(result):
        if throw and result.status.code == BAD_START:
            _explain(loss, model, result.status)
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
    report(result.status, throw)
    return result


def _explain(loss: Callable[[M], ArrayLike], model: M, status: Status) -> None:
    """Raise the failure of a solve inside the loss, which under `jit` showed only as NaN."""
    try:
        loss(model)
    except SolverError as error:
        raise SolverError(f"The loss fails at the start: {error}", status) from error


def _reverse(function: Objective, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(z)


def _forward(function: Objective, z: Array) -> tuple[Array, Array]:
    gradient, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(z)
    return value, gradient


def _solve(
    objective: Objective,
    model: M,
    free: Free,
    coordinates: Coordinates,
    points: Float[Array, "start n"],
    max_steps: int,
    derivative: Callable,
    traced: bool,
) -> Calibration[M]:
    fixed, size, box = frozen(objective), points.shape[1], coordinates.box()
    reach = tolerance(1e-6)

    def evaluate(z: Float[Array, " n"], _: Array) -> Local:
        # The curvature only steers the search. It comes from secants, so that the loss needs no second derivative.
        probes = z + reach * jnp.eye(size + 1, size, -1)
        values, gradients = jax.lax.map(lambda x: derivative(fixed, x), coordinates.values(probes))
        slopes = coordinates.slopes(z)
        secants = jnp.nan_to_num((gradients[1:] - gradients[0]) * slopes / reach, posinf=0.0, neginf=0.0)
        matrix, scale = unit_diagonal(_symmetric(secants), jnp.ones(size, bool))
        levels, axes = jnp.linalg.eigh(matrix)
        curvature = (axes * jnp.abs(levels)) @ axes.T / scale / scale[:, None]
        return Local(values[0], gradients[0] * slopes, curvature, matrix)

    search = best_search(jax.lax.map(lambda z: minimise(evaluate, z, box, Policy(max_steps), jnp.eye(size)), points))
    z, local = search.point, search.local
    still = idle(z, local, box)
    at_bound = (still & (jnp.abs(z - coordinates.origin) > _FAR)) | (
        jnp.abs(local.gradient) > 1e3 * jnp.diag(local.curvature)
    )
    still |= at_bound
    levels, axes = jnp.linalg.eigh(unit_diagonal(local.extra, ~still)[0])
    tied = jnp.any((jnp.abs(levels) < 30 * reach) & (jnp.abs(axes) > 0.01), axis=1)
    flat = still & ~at_bound
    code = first_failure(
        (search.code != OK, search.code),
        (jnp.all(flat) & (local.value != 0), FLAT_LOSS),
        (levels[0] < -0.01, NOT_A_MINIMUM),
    )
    value = local.value
    if traced:

        def stationary(point: Array, args: Any) -> Array:
            function, axes, anchor, held = args
            return jnp.where(held, point - anchor, derivative(lambda p: function(axes.values(p)), point)[1])

        z = implicit_root(stationary, z, (objective, coordinates, z, still))
        z = z * poison(z, jnp.any(tied))
        value = objective(coordinates.values(z))
    best = free.put(model, mask(coordinates.values(z), code == OK))
    return Calibration(
        best, mask(value, code == OK), Status(code), search.steps, free.take(model), at_bound, flat, tied, free
    )


def _symmetric(secants: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of each pair of entries, keep the one from the smaller gradient, which rounding harms less."""
    size = jnp.abs(jnp.diagonal(secants))
    rank = jnp.argsort(jnp.argsort(size))
    return jnp.where(rank <= rank[:, None], secants, secants.T)
