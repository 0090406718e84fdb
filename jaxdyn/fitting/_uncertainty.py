"""What the curvature at an optimum says of each unknown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics._tracing import tolerance
from ._minimise import unit_diagonal
from ._search import Problem, examine


class Uncertainty(NamedTuple):
    """In the coordinates of the search. `covariance` leaves out the directions that the data do not fix.

    `deviations` are standard errors: infinite for an unknown that the data do not fix, and NaN for one on a bound.
    """

    deviations: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    at_bound: Bool[Array, " n"]
    idle: Bool[Array, " n"]
    tied: Bool[Array, "n n"]
    is_optimum: Bool[Array, ""]
    freedom: Float[Array, ""]
    fitted: Float[Array, "series time column"]
    residuals: Float[Array, "series time column"]
    sigma: Float[Array, " column"]


def assess(problem: Problem, z: Float[Array, " n"]) -> Uncertainty:
    """From the exact Hessian, with sigma profiled out, which gives the same covariance as keeping it in."""
    data, rtol = problem.data, jnp.asarray(problem.policy.rtol)

    def gradient(point: Float[Array, " n"]) -> tuple[Array, tuple]:
        local, fitted, misfit = examine(problem, point, data.ts.shape[1] - 1, problem.spread, rtol)
        return local.gradient, (local, fitted, misfit)

    rows = jax.lax.map(lambda along: jax.jvp(gradient, (z,), (along,), has_aux=True)[1:], jnp.eye(len(z)))
    hessian, (local, fitted, misfit) = (rows[0] + rows[0].T) / 2, jax.tree.map(lambda leaf: leaf[0], rows[1])

    # Towards a bound the gradient falls as the distance, and the information as its square.
    information = jnp.diagonal(local.curvature)
    at_bound = (information < 1e-3) & (jnp.abs(local.gradient) > information) & (information > 0)
    idle = ~at_bound & (information < tolerance(1e-12))
    active = ~(at_bound | idle)
    # Where parameters trade off exactly, the Fisher information is singular to rounding, and the Hessian only nearly.
    fisher, scale = unit_diagonal(local.curvature, active)
    levels, axes = jnp.linalg.eigh(fisher)
    loose = (axes * (levels < tolerance(1e-10))) @ axes.T
    firm = jnp.diag(active * 1.0) - loose
    restricted = firm @ (hessian * scale * scale[:, None]) @ firm + jnp.eye(len(z)) - firm
    factor = jnp.linalg.cholesky(restricted)
    inverse = firm @ jax.scipy.linalg.cho_solve((factor, True), firm) * scale * scale[:, None]

    # The best sigma is too small by the share of the values that the unknowns absorb.
    count = jnp.sum(data.seen & problem.spread.estimated)
    freedom = jnp.where(count > 0, count * (1 - jnp.round(jnp.trace(firm)) / jnp.sum(data.seen)), jnp.inf)
    covariance = inverse * jnp.where(count > 0, count / freedom, 1.0)
    is_optimum = jnp.all(jnp.isfinite(covariance))
    tied = jnp.abs(loose) > 1e-6
    deviations = jnp.select([at_bound, idle | tied.any(1)], [jnp.nan, jnp.inf], jnp.sqrt(jnp.diagonal(covariance)))
    return Uncertainty(
        deviations, covariance, at_bound, idle, tied, is_optimum, freedom, fitted, misfit.residuals, misfit.sigma
    )
