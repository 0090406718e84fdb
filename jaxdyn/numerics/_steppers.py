"""Single steps of an integration. Each returns the new state and its error."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from ._linear import _LARGEST_UNROLLED, solve

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Field = Callable[[Scalar, Vector], Vector]
LinearMap = Callable[[Vector], Vector]


class Step(NamedTuple):
    """The state after a step and its estimated error.

    `secant` is a change of state, over the step size, and the change of rate that it made. The second is the larger
    where the step is longer than the system's fastest time scale. `fits` is false if the Jacobian did not have the
    structure that the stepper took it to have.
    """

    y: Vector
    error: Vector
    secant: tuple[Vector, Vector] | None = None
    fits: Bool[Array, ""] | bool = True


class Stepper(Protocol):
    """`order` is the power of the step size in the error. `size` is the scale of each entry."""

    @property
    def order(self) -> float: ...

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step: ...


def _lower_triangle(rows: Any) -> np.ndarray:
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


def _combine(weights: Any, stages: Float[Array, "stage n"]) -> Vector:
    return sum((weights[i] * stages[i] for i in range(1, len(stages))), weights[0] * stages[0])  # pyright: ignore[reportReturnType]


class Explicit(eqx.Module):
    """The Runge-Kutta pair of Tsitouras (2011), from diffrax's tableau."""

    order = 5.0

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step:
        tableau = diffrax.Tsit5.tableau
        a, nodes = _lower_triangle(tableau.a_lower), np.append(0.0, tableau.c)

        def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            i, weights, node = row
            rate = field(t + node * h, y + h * _combine(weights, k))
            return jax.lax.dynamic_update_index_in_dim(k, rate, i, 0, allow_negative_indices=False), None

        rows = (jnp.arange(len(a)), jnp.asarray(a, y.dtype), jnp.asarray(nodes, y.dtype))
        k, _ = jax.lax.scan(stage, jnp.zeros((len(a), len(y)), y.dtype), rows)
        # The last two stages are both at the end of the step.
        secant = (_combine(a[-1] - a[-2], k), k[-1] - k[-2])
        return Step(y + h * _combine(a[-1], k), h * _combine(tableau.b_error, k), secant)


class Factors(NamedTuple):
    """The solve with a matrix and with its transpose, and whether the matrix had the expected structure."""

    forward: LinearMap
    backward: LinearMap
    fits: Bool[Array, ""] | bool = True


class Structure(Protocol):
    """How to solve with `I - factor * jacobian`."""

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors: ...


class Dense(eqx.Module):
    """Any Jacobian. Entries are scaled by their size, so that pivoting never swamps a tiny one."""

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors:
        identity = jnp.eye(len(size), dtype=size.dtype)
        size = jnp.clip(size, jnp.finfo(size.dtype).tiny ** 0.3, jnp.finfo(size.dtype).max ** 0.3)
        matrix = identity - factor * finite_part(jax.vmap(jacobian, 1, 1)(identity)) * size / size[:, None]
        if len(size) <= _LARGEST_UNROLLED:
            inverse = jax.vmap(solve, (None, 1), 1)(matrix, identity) * size[:, None] / size
            return Factors(lambda b: _combine(b, inverse.T), lambda b: _combine(b, inverse))
        lu = lu_factor(matrix)
        return Factors(lambda b: size * lu_solve(lu, b / size), lambda b: lu_solve(lu, b * size, trans=1) / size)


def finite_part(values: Array) -> Array:
    """Derivatives with 0 where they do not exist, as that of `n ** 0.5` does not for an absent species."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


# The coefficients of Rodas5P.
_GAMMA = 0.21193756319429014
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = _lower_triangle([
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
])  # fmt: skip
_C = _lower_triangle([
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
])  # fmt: skip
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)


class Rosenbrock(eqx.Module):
    """Rodas5P (Steinebach 2023), for stiff systems: one factorisation a step, and no Newton iteration."""

    structure: Structure
    order = 5.0

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step:
        still = jax.lax.stop_gradient
        rate, ageing = jax.jvp(lambda time: field(time, y), (t,), (jnp.ones_like(t),))
        _, jacobian = jax.linearize(lambda state: field(t, state), y)
        ageing = finite_part(ageing)
        forward, backward, fits = self.structure(
            lambda v: still(jacobian(v)), still(_GAMMA * h), still(size + jnp.abs(h * rate))
        )

        def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            i, a, c, node, d = row
            right = _GAMMA * (h * (field(t + node * h, y + _combine(a, k)) + h * d * ageing) + _combine(c, k))
            change = jax.lax.custom_linear_solve(
                lambda v: v - _GAMMA * h * jacobian(v), right, lambda _, b: forward(b), lambda _, b: backward(b)
            )
            return jax.lax.dynamic_update_index_in_dim(k, change, i, 0, allow_negative_indices=False), None

        rows = (jnp.arange(len(_A)), *(jnp.asarray(column, y.dtype) for column in (_A, _C, _NODES, _D)))
        k, _ = jax.lax.scan(stage, jnp.zeros((len(_A), len(y)), y.dtype), rows)
        return Step(y + _combine(_A[-1], k) + k[-1], k[-1], fits=fits)


class Borrowed(eqx.Module):
    """Any adaptive solver of diffrax."""

    solver: diffrax.AbstractSolver

    @classmethod
    def of(cls, solver: diffrax.AbstractSolver, rtol: Any, atol: Any) -> "Borrowed":
        """Set the solver up as `diffeqsolve` would, and for both modes of differentiation."""
        if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)
        if isinstance(solver, diffrax.AbstractImplicitSolver) and not isinstance(solver.root_finder.rtol, float):
            finder = diffrax.VeryChord(rtol=rtol, atol=atol)
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        return cls(solver)

    @property
    def order(self) -> float:
        return float(self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 2)

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step:
        term = diffrax.ODETerm(lambda time, state, _: field(jnp.asarray(time), state))
        memory = self.solver.init(term, t, t + h, y, None)
        after, error, _, _, result = self.solver.step(term, t, t + h, y, None, memory, False)
        return Step(after, jnp.where(result == diffrax.RESULTS.successful, jnp.asarray(error), jnp.inf))


class Generation(eqx.Module):
    """One application of a map."""

    order = 1.0

    def __call__(self, field: Field, t: Scalar, y: Vector, h: Scalar, size: Vector) -> Step:
        return Step(jnp.where(h > 0, field(t, y), y), jnp.zeros_like(y))
