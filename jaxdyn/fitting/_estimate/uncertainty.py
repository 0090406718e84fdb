"""What the curvature at an optimum says of each unknown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.options import fraction
from ..._jax.tracing import select, tolerance
from .._likelihood.noise import Misfit
from .._optimise.minimise import unit_diagonal
from .problem import Problem, examine


class Uncertainty(NamedTuple):
    """In the coordinates of the search. `covariance` leaves out the directions that the data do not fix.

    `deviations` are standard errors: infinite for an unknown that the data do not fix, and NaN for one on a bound.
    `residuals` are NaN for gaps, and for values that do not count because the fit matches them by construction.
    The columns of `loose` span the directions that the data do not fix.
    """

    deviations: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    at_bound: Bool[Array, " n"]
    idle: Bool[Array, " n"]
    tied: Bool[Array, "n n"]
    loose: Float[Array, "n n"]
    is_optimum: Bool[Array, ""]
    freedom: Float[Array, ""]
    residuals: Float[Array, "series time column"]
    sigma: Float[Array, " column"]


def assess(problem: Problem, z: Float[Array, " n"]) -> Uncertainty:
    """From the exact Hessian, with sigma profiled out, which gives the same covariance as keeping it in."""
    data, rtol = problem.data, jnp.asarray(problem.policy.rtol)

    def gradient(point: Float[Array, " n"]) -> tuple[Array, tuple]:
        local, misfit = examine(problem, point, np.asarray(data.ts.shape[1] - 1), np.asarray(False), rtol)
        return local.gradient, (local, misfit)

    rows = jax.lax.map(lambda along: jax.jvp(gradient, (z,), (along,), has_aux=True)[1:], jnp.eye(len(z)))
    hessian, (local, misfit) = (rows[0] + rows[0].T) / 2, jax.tree.map(lambda leaf: leaf[0], rows[1])

    # Towards a bound the gradient falls as the distance, and the information as its square.
    information = jnp.diagonal(local.curvature)
    at_bound = (information < 1e-3) & (jnp.abs(local.gradient) > information) & (information > 0)
    idle = ~at_bound & (information < tolerance(1e-12))
    active = ~(at_bound | idle)
    inverse, loose, scale = _inverted(hessian, local.curvature, active)
    curves_down, first = jnp.all(jnp.isfinite(inverse)), problem.unknowns.first_noise
    absorbed = jnp.sum(active[:first]) - jnp.round(jnp.trace(loose))
    if problem.process is not None:
        # A variance that is best at 0 is still uncertain, and the Fisher information alone shows what that does to the
        # other errors.
        vanished = at_bound & np.array([False] * first + [kind != "dispersion" for kind, _ in problem.unknowns.noises])
        wider = _inverted(local.curvature, local.curvature, active | vanished)
        inverse, loose, scale = select(vanished.any(), wider, (inverse, loose, scale))

    # The best sigma is too small by the fraction of the values that the unknowns absorb.
    counted = jnp.isfinite(misfit.residuals)
    count = jnp.sum(counted & problem.noise_estimated)
    freedom = jnp.where(count > 0, count * (1 - absorbed / jnp.sum(counted)), jnp.inf)
    covariance = inverse * jnp.where(count > 0, count / freedom, 1.0)
    is_optimum = curves_down & jnp.all(jnp.isfinite(covariance)) & (freedom > 0)
    tied = jnp.abs(loose) > 1e-6
    deviations = jnp.select([at_bound, idle | tied.any(1)], [jnp.nan, jnp.inf], jnp.sqrt(jnp.diagonal(covariance)))
    flags = at_bound, idle, tied, scale[:, None] * loose, is_optimum
    return Uncertainty(deviations, covariance, *flags, freedom, misfit.residuals, misfit.sigma)


def _inverted(hessian: Array, information: Array, active: Bool[Array, " n"]) -> tuple[Array, Array, Array]:
    """The inverse within the directions that the data fix; the projection on the others, and its scale."""
    # Where parameters trade off exactly, the Fisher information is singular to rounding, and the Hessian only nearly.
    fisher, scale = unit_diagonal(information, active)
    levels, axes = jnp.linalg.eigh(fisher)
    loose = (axes * (levels < tolerance(1e-10))) @ axes.T
    firm = jnp.diag(active * 1.0) - loose
    factor = jnp.linalg.cholesky(firm @ (hessian * scale * scale[:, None]) @ firm + jnp.eye(len(active)) - firm)
    return firm @ jax.scipy.linalg.cho_solve((factor, True), firm) * scale * scale[:, None], loose, scale


def unassessed(z: Float[Array, " n"], misfit: Misfit) -> Uncertainty:
    """No errors, and empty matrices, for a fit with too many unknowns for a Hessian."""
    none, empty = jnp.zeros(len(z), bool), jnp.zeros((0, 0))
    flags = none, none, empty > 0, empty, jnp.array(False)
    return Uncertainty(z * jnp.nan, empty, *flags, jnp.array(jnp.inf), misfit.residuals, misfit.sigma)


def quantile(confidence: float, freedom: ArrayLike) -> np.ndarray:
    """How many standard errors a two-sided interval reaches: Student's t, or the normal with infinite `freedom`."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.minimum(np.asarray(freedom), 1e12), (1 + fraction(confidence, "confidence")) / 2))


def square_root(covariance: Float[ArrayLike, "n n"]) -> Float[np.ndarray, "n n"]:
    """A matrix that turns independent normal draws into draws with this covariance, which may be singular."""
    levels, axes = np.linalg.eigh(np.asarray(covariance, float))
    return axes * np.sqrt(np.maximum(levels, 0.0))


def errors_drawn(found: Uncertainty, count: int, random: np.random.Generator) -> Float[np.ndarray, "count n"]:
    """Draws of the error in the coordinates of the search, from Student's t where the noise was estimated."""
    freedom = min(float(found.freedom), 1e12)
    normal = random.normal(size=(count, len(found.covariance))) @ square_root(found.covariance).T
    return normal * np.sqrt(freedom / random.chisquare(freedom, (count, 1)))
