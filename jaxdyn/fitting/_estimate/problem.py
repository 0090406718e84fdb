"""A likelihood as a function of the unknowns, with its gradient and the Fisher information."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import IMPOSSIBLE_DATA, OK
from ..._core.pickling import HoldsFunctions
from ..._core.status import first_failure
from ..._jax.compiling import compiled
from ..._jax.tracing import as_floats, frozen, select
from ...dynamics._nested import parts
from ...dynamics._simulation.method import Method
from .._likelihood.cases import Cases
from .._likelihood.filter import filtered, progress_of
from .._likelihood.likelihood import evaluate
from .._likelihood.noise import Misfit, Spread, linked, negative_log_likelihood, overdispersion
from .._likelihood.observations import Observations
from .._likelihood.process import Process
from .._likelihood.solutions import expectations, matched_by_construction
from .._optimise.coordinates import Coordinates
from .._optimise.minimise import Local
from .unknowns import Unknowns

Prior = Callable[[Any], ArrayLike]
Point = Float[Array, " n"]

# While the window of a search grows, it holds too few values to fix the noise. So sigma is then this fraction of each
# column's own spread, and counts have this dispersion.
_ROUGH_SIGMA = 0.25
_ROUGH_DISPERSION = 8.0


class Problem(HoldsFunctions, eqx.Module):
    """Data and a model, whose `unknowns` are given by their `coordinates`."""

    cases: Cases
    data: Observations
    spread: Spread
    process: Process | None
    policy: Method
    unknowns: Unknowns
    coordinates: Coordinates
    prior: Prior | None

    def unlabelled(self) -> "Problem":
        """The form in which compiled functions take it."""
        return dataclasses.replace(self, data=self.data.unlabelled())

    def at(self, z: Point) -> tuple[Cases, Spread]:
        """The models and the noise at a point."""
        x, unknowns, model, states = self.coordinates.values(z), self.unknowns, self.cases.model, self.cases.states
        flat = jax.vmap(model._pack)(states)
        if unknowns.entries:
            flat = flat.at[tuple(np.transpose(unknowns.entries))].set(x[unknowns.parameters : unknowns.first_noise])
        parameters = unknowns.by_series(x) if unknowns.own else x[None]
        own = self.cases.own | {
            name: its for name, its in unknowns.free.split(parameters).items() if name in unknowns.own
        }
        cases = Cases(unknowns.free.put(model, parameters[0]), jax.vmap(model._unpack)(flat, states), own)
        return cases, self.spread_at(x)

    def spread_at(self, x: Float[Array, "*batch n"]) -> Spread:
        """The sizes of the noise, for these values of the unknowns."""
        spread = self.spread
        for at, (kind, places) in enumerate(self.unknowns.noises, self.unknowns.first_noise):
            sizes = jnp.asarray(getattr(spread, kind)).at[..., np.array(places)].set(x[..., at, None])
            spread = dataclasses.replace(spread, **{kind: sizes})
        return spread

    def until(self, window: Int[Any, ""]) -> "Problem":
        """The problem with only the values up to time number `window` of each series."""
        data = self.data
        ts = jnp.minimum(data.ts, jnp.asarray(data.ts)[:, window, None])
        values = jnp.where((data.ts <= ts)[..., None], data.values, jnp.nan)
        return dataclasses.replace(self, data=dataclasses.replace(data, ts=ts, values=values))

    @property
    def noise_estimated(self) -> Bool[Array, " column"]:
        """The columns whose noise is of a size that the fit estimates."""
        flags = np.zeros(len(self.data.columns), bool)
        for kind, places in self.unknowns.noises:
            flags[slice(None) if kind == "process" else list(places)] = True
        return self.spread.profiled | flags

    def log_prior(self, z: Point) -> Float[Array, ""]:
        """The prior sees a parameter that is estimated per series as an array along the series."""
        if self.prior is None:
            return jnp.zeros(())
        cases = self.at(z)[0]
        own = {id(part.value): cases.own[part.path] for part in parts(cases.model) if part.path in self.unknowns.own}
        model = jax.tree.map(lambda leaf: own.get(id(leaf), leaf), cases.model)
        return jnp.sum(as_floats(self.prior(model), "What the prior returns"))

    def log_likelihood(self, z: Point) -> Float[Array, ""]:
        """With derivatives in both modes."""
        return evaluate(*self.at(z), self.data, self.process, self.policy)[0]


def objective(z: Point, problem: Problem) -> Float[Array, ""]:
    """What a fit minimises."""
    return -problem.log_likelihood(z) - problem.log_prior(z)


class Evidence(NamedTuple):
    """What an evaluation found beside the objective. `code` says why it is not finite."""

    code: Int[Array, ""]
    reached: Float[Array, " series"]


@compiled("none")
def examine(
    problem: Problem, z: Point, window: Int[Any, ""], rough: Bool[Any, ""], rtol: Float[Array, ""]
) -> tuple[Local, Misfit]:
    """The `objective` up to time number `window`, its gradient and the Fisher information; and each value's misfit.

    This is the only place where a search traces the solver: it maps this, and the Hessian differentiates it.
    """
    assert problem.policy.rtol is not None
    policy = problem.policy._replace(rtol=rtol, atol=problem.policy.atol * rtol / problem.policy.rtol)
    windowed = dataclasses.replace(problem.until(window), policy=policy)
    if problem.process is None:
        local, misfit = _deterministic(windowed, z, rough, problem.data)
    else:
        local, misfit = _stochastic(windowed, z)
    value, gradient, curvature, (code, reached) = local
    if problem.prior is not None:
        levels, axes = jnp.linalg.eigh(-jax.hessian(problem.log_prior)(z))
        prior, slope = jax.value_and_grad(problem.log_prior)(z)
        value, gradient, curvature = value - prior, gradient - slope, curvature + (axes * jnp.abs(levels)) @ axes.T
    code = first_failure((code != OK, code), (~jnp.isfinite(value), IMPOSSIBLE_DATA))
    return Local(jnp.where(code == OK, value, jnp.nan), gradient, curvature, Evidence(code, reached)), misfit


def by_slot(function: Callable[[Point], tuple[Any, Any]], z: Point, unknowns: Unknowns) -> tuple[Any, Any]:
    """The derivatives of what `function` returns first, along a last axis for the slots; and what it returns second."""
    slots = unknowns.slots
    return jax.jacfwd(lambda shift: function(z + shift[slots]), has_aux=True)(jnp.zeros(slots.max() + 1))


def _gathered(slopes: Float[Array, "series slot"], roots: Array, unknowns: Unknowns) -> tuple[Array, Array]:
    """The gradient, and the information as the square of its `roots`, from each series' own slots."""
    roots, places, size = roots.reshape(len(roots), -1, roots.shape[-1]), unknowns.places, len(unknowns.slots)
    if places.shape[1] == size and np.all(places == np.arange(size)):
        return slopes.sum(0), roots.reshape(-1, size).T @ roots.reshape(-1, size)
    information = jnp.zeros((size + 1, size + 1)).at[places[..., None], places[:, None]].add(roots.mT @ roots)
    return jnp.zeros(size + 1).at[places].add(slopes)[:-1], information[:-1, :-1]


def _deterministic(problem: Problem, z: Point, rough: Array, whole: Observations) -> tuple[Local, Misfit]:
    data, unknowns, rtol = problem.data, problem.unknowns, problem.policy.rtol

    def predict(point: Point) -> tuple[Array, tuple[Array, Array, Array]]:
        shown, code, reached = expectations(problem.at(point)[0], data, data.ts, problem.policy, forward=True)
        return shown, (shown, code, reached)

    jacobian, (shown, code, reached) = by_slot(predict, z, unknowns)
    counted = data.seen & ~matched_by_construction(shown, jnp.any(jacobian != 0, axis=-1), data)
    values = linked(whole.values, whole)
    wide = jnp.maximum(_ROUGH_SIGMA * jnp.nanstd(values, axis=(0, 1)), 1e-4 * jnp.nanmax(abs(values), axis=(0, 1)))
    dispersion = jnp.full_like(wide, _ROUGH_DISPERSION)
    wide = Spread(jnp.where(wide > 0, wide, 1.0), jnp.zeros_like(data.counts), jnp.array(False), dispersion)

    def misfit_of(shown: Array, point: Point) -> tuple[Array, tuple[Misfit, Spread]]:
        spread = select(rough, wide, problem.at(point)[1] if unknowns.noises else problem.spread)
        value, misfit = negative_log_likelihood(shown, spread, data, counted, rtol)
        return value, (misfit, spread)

    (value, (misfit, spread)), (slope, direct) = jax.value_and_grad(misfit_of, (0, 1), has_aux=True)(shown, z)
    jacobian = jnp.where(counted[..., None], jacobian, 0.0)
    slopes, roots = jnp.sum(slope[..., None] * jacobian, axis=(1, 2)), jacobian * jnp.sqrt(misfit.weights)[..., None]
    gradient, curvature = _gathered(slopes, roots, unknowns)
    if unknowns.noises and (excess := overdispersion(data, spread)) is not None:
        # The information on log k is about that which a Gaussian holds on its log variance.
        excess = jnp.where(counted, shown, 0.0) * excess
        information = jnp.sum((excess / (1 + excess)) ** 2, axis=(0, 1)) / 2
        information = jnp.pad(information[np.array([j for _, (j,) in unknowns.noises])], (unknowns.first_noise, 0))
        gradient, curvature = gradient + direct, curvature + jnp.diag(information)
    return Local(value, gradient, curvature, Evidence(code, reached)), misfit


def _stochastic(problem: Problem, z: Point) -> tuple[Local, Misfit]:
    data, process = problem.data, problem.process
    assert process is not None

    def forecast(point: Point) -> tuple[tuple, tuple]:
        cases, spread = problem.at(point)
        run = filtered(cases, data, spread, process, problem.policy, forward=True)
        return run.forecasts[:3], (run.forecasts, spread.sigma, progress_of(run, data))

    (slopes, means, variances), (found, sigma, evidence) = by_slot(forecast, z, problem.unknowns)
    misfit = found.misfit(jnp.where(data.counts, jnp.nan, sigma))
    roots = jnp.concatenate([means * jnp.sqrt(frozen(misfit.weights))[..., None], variances * 0.5**0.5], axis=1)
    gradient, curvature = _gathered(-slopes.sum((1, 2)), roots, problem.unknowns)
    return Local(-found.log_density.sum(), gradient, curvature, Evidence(*evidence)), misfit
