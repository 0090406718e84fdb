"""The parameters that minimise any differentiable loss."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.codes import BAD_START, FLAT_LOSS, NOT_AN_OPTIMUM, OK
from .._core.options import whole_number
from .._core.status import SolverError, Status, first_failure, mask, report
from .._jax.compiling import compiled
from .._jax.tracing import frozen, is_concrete, is_untransformed, tolerance
from .._solve.implicit import implicit_root
from .._solve.undefined import undefined_unless
from .._warning import JaxdynWarning
from ..dynamics._parameters import admissible
from ._calibration import Calibration
from ._optimise.coordinates import (
    Bounds,
    Coordinates,
    Free,
    M,
    Starts,
    check_bounds,
    check_few_unknowns,
    listed_starts,
    starting_points,
)
from ._optimise.descent import checked_steps, descend
from ._optimise.minimise import Local, Policy, idle, minimise, unit_diagonal

_FAR = 10.0  # a coordinate that went this far before it ceased to matter has run to the end of its range

Objective = Callable[[Float[Array, " n"]], Float[Array, ""]]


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
    optimiser: Any = None,
    steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Calibration[M]:
    """The parameters that minimise any differentiable loss.

    The loss needs only a gradient, and may be NaN in places, as a failed solve makes it: the search steps back from
    there. The units of the parameters and of the loss do not matter. The result has implicit derivatives in the other
    parameters and in whatever the loss closes over. There may be at most 200 unknowns.

    An `optimiser` takes any number of unknowns, such as a network's weights. The result is then the best point that
    its steps visited: it is not checked to be a minimum, `.converged` is false, and its derivatives are NaN.

    Args:
        loss: A function from a model to one number.
        model: The model whose values the search starts from.
        free: The parameters to search; by default as in `fit`. A module stands for all its arrays, and a path such as
            "prey.r" for one.
        bounds: `(lower, upper)` by name; None is no bound. Declared ranges always hold, and otherwise a positive value
            stays positive.
        starts: How many starts to search from, or a dict of their values by parameter.
        spread: Random starts differ from the model's values by up to this factor.
        key: The random key of the starts. Without one, they are the same each time.
        max_steps: The most steps of a search without an optimiser.
        optimiser: An optax optimiser, such as `optax.adam(1e-2)`. It steps in a network's weights as they are, and in
            the logarithm of a positive parameter.
        steps: How many steps the optimiser takes from each start; 1000 by default.
        progress: Whether to show the optimiser's progress.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Calibration`.

    Raises:
        ValueError: If the loss or an option cannot be used.
        SolverError: If the search does not end at a minimum; with an optimiser, if the loss is flat or
            fails at the start.

    Example:
        >>> class Decay(jd.Model):
        ...     rate: float = 1.0
        ...     def vector_field(self, t, n): return -self.rate * n
        >>> round(float(jd.calibrate(lambda m: (jnp.log(2) / m.rate - 4) ** 2, Decay()).model.rate), 4)
        0.1733
    """
    chosen = Free.of(model, free, nested=optimiser is not None)
    if not callable(loss):
        raise ValueError(f"loss must be a function of the model, not a {type(loss).__name__}.")
    limits = chosen.limits(model, check_bounds(bounds, chosen.names))
    steps = checked_steps(optimiser, steps)
    if optimiser is None:
        check_few_unknowns(len(chosen.labels))
    count, listed = listed_starts(starts, spread, chosen, len(chosen.labels))
    max_steps = whole_number(max_steps, "max_steps", 0, 2**30)
    traced = not is_untransformed()
    problem = loss, model, chosen, limits, count, listed, key, np.asarray(spread, float)
    try:
        if optimiser is None:
            result = _solve(*problem, max_steps, traced, _reverse)
        else:
            result = (compiled()(_train) if traced else _train)(*problem, optimiser, steps, progress, traced)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        if optimiser is not None:
            raise ValueError(f"An optimiser needs the loss's gradient in reverse mode. {error}") from error
        result = _solve(*problem, max_steps, traced, _forward)
    if is_concrete(result):
        if throw and result.status.code == BAD_START:
            _explain(loss, model, result.status)
        for text in result.warnings:
            warnings.warn(text, JaxdynWarning, stacklevel=2)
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


def _loss_at(loss: Callable[[M], ArrayLike], model: M, free: Free, x: Float[Array, " n"]) -> Float[Array, ""]:
    trial = free.put(model, x)
    result: Any = loss(trial)
    if not eqx.is_array_like(result) or np.size(result) != 1 or jnp.iscomplexobj(result):
        got = f"shape {np.shape(result)}" if eqx.is_array(result) else f"a {type(result).__name__}"
        raise ValueError(f"The loss must return one real number, not {got}.")
    return mask(jnp.asarray(result, float).reshape(()), admissible(trial))


@compiled("none")
def _begin(model: Any, free: Free, limits: Any, *starts: Any) -> tuple[Array, Coordinates, list[Array]]:
    start = free.take(model)
    coordinates = Coordinates.around(start, *limits)
    return start, coordinates, list(starting_points(coordinates, *starts))


def _in_coordinates(z: Float[Array, " n"], args: tuple[Objective, Coordinates]) -> Float[Array, ""]:
    return args[0](args[1].values(z))


def _train(loss: Callable[[M], ArrayLike], model: M, free: Free, *options: Any) -> Calibration[M]:
    """The best of the optimiser's runs from each start."""
    *starts, optimiser, steps, progress, traced = options
    start, coordinates, points = _begin(model, free, *starts)
    objective: Any = eqx.Partial(_loss_at, loss, model, free)
    if traced:
        objective = eqx.filter_closure_convert(objective, start)

    def run(z: Array) -> tuple[Array, Array, Array]:
        return descend(_in_coordinates, (objective, coordinates), z, optimiser, steps, coordinates.box, progress)

    if not traced:
        return _best_run(model, free, start, coordinates, jax.tree.map(lambda *each: np.stack(each), *map(run, points)))
    result = _best_run(model, free, start, coordinates, jax.lax.map(run, jnp.stack(points)))
    # A point that is no minimum has no implicit derivative, and a derivative of 0 would be wrong.
    x = free.take(result.model)
    no_derivative = 1 + undefined_unless(False, jnp.append(start, objective(x)).sum())
    x, value, history = jax.tree.map(lambda leaf: leaf * no_derivative, (x, result.loss, result.history))
    return dataclasses.replace(result, model=free.put(model, x), loss=value, history=history)


@compiled("none")
def _best_run(model: M, free: Free, start: Array, coordinates: Coordinates, runs: Any) -> Calibration[M]:
    winner = jnp.argmin(jnp.nan_to_num(runs[1], nan=jnp.inf))
    z, value, history = (each[winner] for each in runs)
    flat = jnp.all(history == value) & (value != 0)
    code = first_failure((jnp.isnan(value), BAD_START), (flat, FLAT_LOSS))
    x, value = mask((coordinates.values(z), value), code == OK)
    steps, none = jnp.asarray(len(history) - 1), jnp.zeros(len(z), bool)
    at_bound = (z <= coordinates.box[0]) | (z >= coordinates.box[1])
    return Calibration(free.put(model, x), value, Status(code), steps, start, at_bound, none, none, free, history)


@compiled()
def _solve(
    loss: Callable[[M], ArrayLike],
    model: M,
    free: Free,
    limits: Any,
    count: int,
    listed: Any,
    key: PRNGKeyArray | None,
    spread: Any,
    max_steps: int,
    traced: bool,
    derivative: Callable,
) -> Calibration[M]:
    loss_at = functools.partial(_loss_at, loss, model, free)
    start = free.take(model)
    objective, coordinates = eqx.filter_closure_convert(loss_at, start), Coordinates.around(start, *limits)
    points = starting_points(coordinates, count, listed, key, spread)
    fixed, size, box = frozen(objective), points.shape[1], coordinates.box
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

    searches = jax.lax.map(lambda z: minimise(evaluate, z, box, Policy(max_steps), jnp.eye(size)), points)
    # A search that did not converge wins only if it is clearly the lowest, and is then a failure.
    values = jnp.where(searches.code == BAD_START, jnp.inf, searches.local.value)
    winner = jnp.argmin(values + jnp.where(searches.code == OK, 0.0, tolerance(1e-8) * jnp.abs(values)))
    search = jax.tree.map(lambda leaf: leaf[winner], searches)
    z, local = search.point, search.local
    still = idle(z, local, box)
    at_bound = (still & (jnp.abs(z - coordinates.origin) > _FAR)) | (
        jnp.abs(local.gradient) > 1e3 * jnp.diag(local.curvature)
    )
    at_bound &= ~coordinates.linear
    still |= at_bound
    levels, axes = jnp.linalg.eigh(unit_diagonal(local.extra, ~still)[0])
    tied = jnp.any((jnp.abs(levels) < 30 * reach) & (jnp.abs(axes) > 0.01), axis=1)
    flat = still & ~at_bound
    code = first_failure(
        (search.code != OK, search.code),
        (jnp.all(flat) & (local.value != 0), FLAT_LOSS),
        (levels[0] < -0.01, NOT_AN_OPTIMUM),
    )
    value = local.value
    if traced:

        def stationary(point: Array, args: Any) -> Array:
            function, axes, anchor, held = args
            return jnp.where(held, point - anchor, derivative(lambda p: function(axes.values(p)), point)[1])

        z = implicit_root(stationary, z, (objective, coordinates, z, still))
        z = z + undefined_unless(~jnp.any(tied), z.sum())
        value = objective(coordinates.values(z))
    best = free.put(model, mask(coordinates.values(z), code == OK))
    return Calibration(best, mask(value, code == OK), Status(code), search.steps, start, at_bound, flat, tied, free)


def _symmetric(secants: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of each pair of entries, keep the one from the smaller gradient, which rounding harms less."""
    size = jnp.abs(jnp.diagonal(secants))
    rank = jnp.argsort(jnp.argsort(size))
    return jnp.where(rank <= rank[:, None], secants, secants.T)
