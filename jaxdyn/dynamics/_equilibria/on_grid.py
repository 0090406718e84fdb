"""An equilibrium on a large grid, and its leading eigenvalue, with no Jacobian matrix."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.codes import INVALID_INPUT, INVALID_PARAMETERS, NO_STEADY_FIELD, NON_FINITE, OK, UNCERTAIN_EIGENVALUE
from ..._core.status import first_failure
from ..._integrate.chebyshev import linear_flow
from ..._jax.tracing import frozen, tolerance
from ..._solve.arnoldi import least_stable
from ..._solve.krylov import MOST_FIELDS, LinearMap, Scalar, Vector, field_scales, spectral_radius
from ..._solve.linear import generic_direction
from ..._solve.matrix_free import iterative_root, newton_krylov
from ...space import Grid
from .._model import Model, System, habitat_of
from .._parameters import admissible
from .._totals import conserved_totals


class Steady(NamedTuple):
    """The state is right also where only the eigenvalue is uncertain."""

    root: Vector
    eigenvalue: Complex[Array, ""]
    stable: Bool[Array, ""]
    conserved: Int[Array, ""]
    code: Int[Array, ""]


class _Means(Model):
    """The mean rate of each field, as the means of uneven fields vary. Its conserved totals are those of the fields."""

    system: System
    inside: Float[Array, "field cell"]

    def vector_field(self, t: Array, y: Float[Array, " field"]) -> Float[Array, " field"]:
        uneven = y[:, None] * (1 + 0.3 * generic_direction(self.inside.size).reshape(self.inside.shape))
        return _means(self.system.drift(uneven.ravel()), self.inside)


class _Held(eqx.Module):
    """A system that is pulled at `rate` towards its start, in its conserved totals and outside its habitat."""

    system: System
    inside: Float[Array, "field cell"]
    projector: Float[Array, "field field"]
    rate: Scalar


def _means(y: Vector, inside: Float[Array, "field cell"]) -> Float[Array, " field"]:
    return jnp.sum(y.reshape(inside.shape) * inside, axis=1) / jnp.sum(inside, axis=1)


def _drift(y: Vector, held: _Held) -> Vector:
    lack, inside = held.system.start - y, held.inside
    pull = jnp.where(inside > 0, (held.projector @ _means(lack, inside))[:, None], lack.reshape(inside.shape))
    return held.system.drift(y) + held.rate * pull.ravel()


def _jacobian(at: tuple[_Held, Vector, Vector]) -> LinearMap:
    """That of the vector field or the map, in the units `scale`."""
    held, y, scale = at
    along = jax.linearize(lambda y: _drift(y, held) + held.system.model.discrete * y, y)[1]
    return lambda v: along(scale * v) / scale


def _fastest_rate(system: System, y: Vector, cells: int) -> Scalar:
    if system.model.discrete:
        return jnp.ones(())
    along, scale = jax.linearize(frozen(system).drift, frozen(y))[1], field_scales(frozen(y), cells)
    radius = spectral_radius(lambda v: along(scale * v) / scale, generic_direction(len(y)))[0]
    return jnp.where(radius > jnp.finfo(y.dtype).tiny ** 0.25, radius, 1.0)


def steady_fields(system: System, grids: list[Grid], max_steps: int) -> Steady:
    """The equilibrium that is reached from `system.like`."""
    model, start, shape, habitat = system.model, system.start, grids[0].shape, habitat_of(grids)
    cells = math.prod(shape)

    def in_habitat(leaf: Array) -> Array:
        return jnp.ones_like(leaf) * (habitat if habitat is not None and grids[0]._holds(leaf.shape) else 1.0)

    whole = len(start) % cells == 0 and len(start) // cells <= MOST_FIELDS
    inside = model._pack(jax.tree.map(in_habitat, frozen(system.like))).reshape(-1, cells if whole else len(start))
    projector = conserved_totals(System(_Means(system, inside), _means(start, inside))).projector
    held = _Held(system, inside, projector, _fastest_rate(system, start, cells))
    root, found, negative = newton_krylov(_drift, start, held, shape, held.rate, max_steps)

    # The pull could balance a drift that remains, if a total is not conserved after all.
    scale, radius = field_scales(root, cells), _fastest_rate(system, root, cells)
    balanced = jnp.all(jnp.abs(frozen(system).drift(root)) <= tolerance(1e-8) * radius * scale)
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS),
        (~model._accepts(system.like), INVALID_INPUT),
        *system.coefficient_checks(0.0),
        (~jnp.all(jnp.isfinite(system.drift(start))), NON_FINITE),
        (~found | negative | ~balanced, NO_STEADY_FIELD),
    )
    held = _Held(system, inside, projector, radius if model.discrete else radius / 1.2)
    root = iterative_root(_drift, root, held, shape, scale)

    def flow(matrix: LinearMap, t: Scalar, v: Vector) -> Vector:
        return linear_flow(matrix, radius, t, v)

    at = held, root, jnp.where(code == OK, scale, np.nan)  # NaN ends the search at once
    value, certain = least_stable(_jacobian, at, len(root), shape, radius, None if model.discrete else flow)
    stable = (jnp.abs(value) - 1 if model.discrete else value.real) < -tolerance(1e-12) * radius
    code = first_failure((code != OK, code), (~certain, UNCERTAIN_EIGENVALUE))
    return Steady(root, value, stable & (code == OK), jnp.round(jnp.trace(projector)).astype(jnp.int32), code)
