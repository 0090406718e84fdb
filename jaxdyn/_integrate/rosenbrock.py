"""Rodas5P (Steinebach 2023), for stiff systems: one factorisation a step, and no Newton iteration."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from .._jax.equations import Scalar, Vector
from .._solve.krylov import field_scales, field_solver
from .._solve.linear import LARGEST_UNROLLED, solve
from .explicit import AbstractFieldSolver, QuarticInterpolation, lower_triangle, row_of, weighted_sum

Memory = TypeVar("Memory")
LinearMap = Callable[[Vector], Vector]

GAMMA = 0.21193756319429014
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = lower_triangle([
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
])  # fmt: skip
_C = lower_triangle([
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
_D = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)
_BENDS = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])  # fmt: skip
_END = _A[-1] + np.eye(len(_A))[-1]


def _weights_at(s: Any) -> Any:
    """The weights of the stages in the interpolant, at the share `s` of a step."""
    return s * (_END + (1 - s) * (_BENDS[0] + s * (_BENDS[1] + s * _BENDS[2])))


# A ninth stage, on the interpolant and with its slope taken off, gives the interpolant's error there.
_CHECKED = 0.4
_CHECK = (_weights_at(_CHECKED), -_weights_at(_CHECKED + 1e-30j).imag * 1e30, _CHECKED, 0.0)
_NINTH = {"check": _CHECK, "end": (_END, 0 * _END, 1.0, 0.0)}


def stages(
    slope: Callable[[Memory, Array, Scalar, Vector], tuple[Memory, Vector]],
    invert: LinearMap,
    memory: Memory,
    rise: Vector,
    ageing: Vector,
    *,
    last: Literal["check", "end"] | None = None,
) -> tuple[Memory, Float[Array, "stage n"]]:
    """The stages of one step of length h, and perhaps a ninth: the "check" of the interpolant, or one at the "end".

    `slope(memory, is_ninth, share, change)` gives h times the rate at that share of the step and change of the state,
    and may pass anything on to the next stage. `rise` is the same at the start, `invert` solves with I - γhJ, and
    `ageing` is h² ∂rate/∂t.
    """
    tables = _A, _C, np.array(_NODES), np.array(_D)
    if last is not None:
        tables = [np.concatenate([table, [row]]) for table, row in zip(tables, _NINTH[last], strict=True)]

    def stage(i: Array, carry: tuple[Memory, Array]) -> tuple[Memory, Array]:
        (memory, k), (a, c, node, d) = carry, (row_of(table, i) for table in tables)
        memory, rise = slope(memory, i == len(_A), node, weighted_sum(a, k[: len(_A)]))
        change = invert(GAMMA * (rise + d * ageing + weighted_sum(c, k[: len(_A)])))
        return memory, jax.lax.dynamic_update_index_in_dim(k, change, i, 0, allow_negative_indices=False)

    k = jnp.zeros((len(tables[0]), len(rise)), rise.dtype).at[0].set(invert(GAMMA * (rise + GAMMA * ageing)))
    return jax.lax.fori_loop(1, len(k), stage, (memory, k))


def results_of(k: Float[Array, "stage n"]) -> tuple[Vector, Vector, Float[Array, "3 n"]]:
    """The change over a step, its error, and the `bends` of its interpolant."""
    k = k[: len(_A)]
    return weighted_sum(_END, k), k[-1], jnp.stack([weighted_sum(row, k) for row in _BENDS])


class Factors(NamedTuple):
    """The solve with a matrix and with its transpose, and whether the matrix had the expected structure."""

    forward: LinearMap
    backward: LinearMap
    fits: Bool[Array, ""] | bool = True


class Structure(Protocol):
    """How to solve with `I - factor * jacobian`."""

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors: ...


class Dense(eqx.Module):
    """Any Jacobian. Entries are scaled by their size plus `floor`, so that pivoting never swamps a tiny one."""

    floor: Float[Array, "#n"] | float = 0.0

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors:
        identity = jnp.eye(len(size), dtype=size.dtype)
        size = jnp.clip(
            size + jax.lax.stop_gradient(self.floor),
            jnp.finfo(size.dtype).tiny ** 0.3,
            jnp.finfo(size.dtype).max ** 0.3,
        )
        matrix = identity - factor * finite_part(jax.vmap(jacobian, 1, 1)(identity)) * size / size[:, None]
        if len(size) <= LARGEST_UNROLLED:
            inverse = jax.vmap(solve, (None, 1), 1)(matrix, identity) * size[:, None] / size
            return Factors(lambda b: weighted_sum(b, inverse.T), lambda b: weighted_sum(b, inverse))
        lu = lu_factor(matrix)
        return Factors(lambda b: size * lu_solve(lu, b / size), lambda b: lu_solve(lu, b * size, trans=1) / size)


class Iterative(eqx.Module):
    """Any Jacobian of fields of this `shape`, with no matrix. A solve that fails gives NaN, which shortens the step."""

    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors:
        def solver(product: LinearMap, scale: Vector) -> LinearMap:
            return field_solver(lambda v: v - factor * finite_part(product(v)), self.shape, scale, 1e-9, 400)[0]

        scale = field_scales(size, int(np.prod(self.shape)))
        return Factors(solver(jacobian, scale), solver(lambda v: jax.linear_transpose(jacobian, size)(v)[0], 1 / scale))


def finite_part(values: Array) -> Array:
    """Derivatives with 0 where they do not exist, as that of `n ** 0.5` does not for an absent species."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


class Rodas5P(AbstractFieldSolver):
    """`structure` is that of the Jacobian. The state after a step is whether the Jacobian had that structure.

    A stiff solution can be right at the ends of a long step and wrong between them. So with `check`, the state also
    holds the error of the interpolant.
    """

    structure: Structure
    check: bool = eqx.field(static=True, default=True)
    interpolation_cls = QuarticInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jnp.array(True), jnp.zeros_like(y0)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        still, h = jax.lax.stop_gradient, t1 - t0
        rate, ageing = jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones_like(t0),))
        _, jacobian = jax.linearize(lambda y: terms.vf(t0, y, args), y0)
        size = still(jnp.abs(y0) + jnp.abs(h * rate))
        forward, backward, fits = self.structure(lambda v: still(jacobian(v)), still(GAMMA * h), size)

        def invert(right: Vector) -> Vector:
            return jax.lax.custom_linear_solve(
                lambda v: v - GAMMA * h * jacobian(v), right, lambda _, b: forward(b), lambda _, b: backward(b)
            )

        def slope(_: None, is_ninth: Array, share: Scalar, change: Vector) -> tuple[None, Vector]:
            return None, h * terms.vf(t0 + share * h, y0 + change, args)

        _, k = stages(slope, invert, None, h * rate, h**2 * finite_part(ageing), last="check" if self.check else None)
        change, error, bends = results_of(k)
        dense = {"y0": y0, "y1": y0 + change, "bends": bends}
        return y0 + change, error, dense, (jnp.asarray(fits), k[-1]), diffrax.RESULTS.successful
