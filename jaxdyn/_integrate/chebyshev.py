"""The second-order Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer 1997), for stiff diffusion.

A step of s stages is stable for rates of decay up to about s²/2h. It only evaluates the field, so every cell is worked
on at once, and it keeps a few vectors however many stages it has.
"""

import functools
import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax.equations import Field, Scalar, Vector
from .._jax.fusion import stored, stored_in_reverse
from .._jax.tracing import frozen, select, unvmap_any
from .._solve.krylov import LinearMap, field_scales, spectral_radius
from .._solve.linear import generic_direction
from .explicit import QuarticInterpolation

# More damping than the usual 2/13 costs a third more stages. It widens the stable region for flows, and keeps ripples
# from running ahead of a front.
_DAMPING = 8.0
_ANGLE = math.sqrt(2 * _DAMPING)
_REACH = (_ANGLE / math.tanh(_ANGLE) - 1) / _DAMPING  # s stages are stable while h * radius <= _REACH * (s² - 1)
_MOST_STAGES, _USUAL_STAGES = 4000, 400
_STEPS_PER_ESTIMATE = 20


class Stiffness(NamedTuple):
    """The spectral radius of the Jacobian, the vector that showed it, and the length of the last step."""

    radius: Scalar
    direction: Vector
    h: Scalar
    age: Int[Array, ""]

    @property
    def load(self) -> Scalar:
        """The length of the last step, over the longest that is worth its stages."""
        return self.h * self.radius / (_REACH * _USUAL_STAGES**2)


class Chebyshev(diffrax.AbstractAdaptiveSolver):
    """Derivatives work in forward mode, or with `reverse` in reverse mode. `cells` is the length of a field."""

    cells: int | None = eqx.field(static=True, default=None)
    reverse: bool = eqx.field(static=True, default=False)
    term_structure = diffrax.ODETerm
    interpolation_cls = QuarticInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Stiffness:
        zero = jnp.zeros((), y0.dtype)
        return Stiffness(zero, jnp.zeros_like(y0), zero, jnp.int32(_STEPS_PER_ESTIMATE))

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        field, h = eqx.filter_closure_convert(lambda t, y: terms.vf(t, y, args), t0, y0), t1 - t0
        state = self._stiffness(*frozen((field, t0, h, y0, solver_state)))
        needed = _stages_for(state.h * state.radius)
        count = jnp.where(needed <= _MOST_STAGES, needed, 2).astype(jnp.int32)
        start = _Start(field, t0, h, y0, h * field(t0, y0))
        change = (_reversible_change if self.reverse else _change)(start, count)
        y1 = y0 + change * jnp.where(needed <= _MOST_STAGES, 1.0, jnp.nan)
        bend = 2 * change - start.rise - h * field(t1, y1)
        dense = {"y0": y0, "y1": y1, "bends": jnp.stack([start.rise - change, bend, jnp.zeros_like(y0)])}
        return y1, 0.4 * bend, dense, state, diffrax.RESULTS.successful

    def _stiffness(self, field: Field, t: Scalar, h: Scalar, y: Vector, last: Stiffness) -> Stiffness:
        """Estimated afresh now and then, and whenever the step changes much, as it does after one that was refused."""
        due = (last.age >= _STEPS_PER_ESTIMATE) | (h < 0.8 * last.h) | (h > 1.5 * last.h)

        def estimate() -> tuple[Scalar, Vector]:
            scale = field_scales(y, self.cells)
            seed = last.direction + 0.05 * generic_direction(len(y))
            return spectral_radius(lambda v: jax.jvp(lambda y: field(t, y), (y,), (scale * v,))[1] / scale, seed)

        kept = last.radius, last.direction
        radius, direction = jax.lax.cond(unvmap_any(due), lambda: select(due, estimate(), kept), lambda: kept)
        return Stiffness(radius, direction, h, jnp.where(due, 0, last.age + 1))


def linear_flow(matrix: LinearMap, radius: Scalar, t: Scalar, v: Vector) -> Vector:
    """One step of length `t` from `v`, for a linear field with this spectral `radius`."""
    count = jnp.nan_to_num(_stages_for(t * radius)).astype(jnp.int32)
    return v + _change(_Start(lambda _, y: matrix(y), t, t, v, t * matrix(v)), count)


def _stages_for(stiffness: Scalar) -> Scalar:
    return jnp.maximum(jnp.ceil(jnp.sqrt(1 + stiffness / _REACH)), 2)


class _Start(NamedTuple):
    """What a step depends on. `rise` is h times the rate at its start."""

    field: Field
    t: Scalar
    h: Scalar
    y: Vector
    rise: Vector


def _polynomial(j: Array, count: Array) -> tuple[Scalar, Scalar, Scalar]:
    """The Chebyshev polynomial T_j and its first two derivatives, at 1 + _DAMPING / count²."""
    j, angle = j.astype(float), 2 * jnp.arcsinh(_ANGLE / 2 / count.astype(float))
    value, slope = jnp.cosh(j * angle), j * jnp.sinh(j * angle) / jnp.sinh(angle)
    near = j**2 * (j**2 - 1) / 3 * (1 + (j**2 - 4) * angle**2 / 10)  # where the closed form has lost its digits
    exact = (j**2 * value - jnp.cosh(angle) * slope) / jnp.sinh(angle) ** 2
    return value, slope, jnp.where(j * angle < 0.05, near, exact)


def _weights(count: Array) -> tuple[Scalar, Scalar]:
    """The paper's w_1, and its b_s."""
    _, slope, curvature = _polynomial(count, count)
    return slope / curvature, curvature / slope**2


def _kick(start: _Start, count: Array, j: Array, place: Vector) -> Vector:
    """The second difference of the stages at stage j. Its state is `start.y + b_j * place`."""
    w1, (value, slope, _), (_, first, second) = _weights(count)[0], *(_polynomial(i, count) for i in (j, j + (j == 1)))
    b = second / first**2
    rise = start.h * start.field(start.t + w1 * b * slope * start.h, start.y + b * place)
    return 2 * _DAMPING / count.astype(float) ** 2 * place + 2 * w1 / b * (rise - (1 - b * value) * start.rise)


def _stages(start: _Start, count: Array) -> tuple[Vector, Vector]:
    """The last stage, and its difference from the one before."""

    def stage(j: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        stride = carry[1] + _kick(start, count, j, carry[0])
        return carry[0] + stride, stride

    return jax.lax.fori_loop(jnp.int32(1), count, stage, (_weights(count)[0] * start.rise,) * 2)


def _change(start: _Start, count: Array) -> Vector:
    return _weights(count)[1] * _stages(start, count)[0]


_reversible_change = eqx.filter_custom_vjp(_change)


@_reversible_change.def_fwd
def _forward(perturbed: Any, start: _Start, count: Array) -> tuple[Vector, Any]:
    last = _stages(start, count)
    return _weights(count)[1] * last[0], last


@_reversible_change.def_bwd
def _backward(last: Any, cotangent: Vector, perturbed: Any, start: _Start, count: Array) -> Any:
    """The recurrence is as stable backwards as forwards, so the stages are found again from the last two."""
    (moving, still), (w1, b) = eqx.partition(start, perturbed), _weights(count)

    def kick_at(j: Array, moving: _Start, place: Vector) -> Vector:
        start = eqx.combine(moving, still)

        def field(t: Scalar, y: Vector) -> Vector:  # Fused, the arithmetic around it is redone for each neighbour.
            return stored_in_reverse(start.field(t, stored_in_reverse(stored(y))))

        return _kick(start._replace(field=field), count, j, place)

    def stage(i: Array, carry: Any) -> Any:
        place, stride, of_place, of_stride, total = carry
        place, of_stride = place - stride, of_stride + of_place
        kick, back = jax.vjp(functools.partial(kick_at, count - i), moving, place)
        of_start, more = back(of_stride)
        return place, stride - kick, of_place + more, of_stride, jax.tree.map(jnp.add, total, of_start)

    carry = *last, b * cotangent, jnp.zeros_like(cotangent), jax.tree.map(jnp.zeros_like, moving)
    _, _, of_place, of_stride, total = jax.lax.fori_loop(jnp.int32(1), count, stage, carry)
    return total if total.rise is None else total._replace(rise=total.rise + w1 * (of_place + of_stride))
