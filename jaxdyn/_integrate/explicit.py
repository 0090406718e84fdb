"""The explicit solvers: diffrax's Runge-Kutta pairs in a lean form, DOP853, and one generation of a map."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.equations import Field, Scalar, Vector
from .._jax.tracing import unvmap_any
from . import dop853

_LONGEST_SELECTED = 32
_DOP853_REACH = 3.0  # times the fastest time scale; the method is stable up to 6.1

# The interpolant of Tsitouras (2011), in the form of `QuarticInterpolation`.
_TSIT5_BENDS = np.array([
    (0.90353923318193, -0.01, -0.4798896504145, -1.37900857410374,
     3.29006951543608, -2.32471052409978, 0),
    (-1.86016696409289, 0.1217, 3.45040658648025, -13.7900857410374,
     40.7993829319471, -30.221236813297, 1.5),
    (1.05308849772902, -0.1017, -2.49062728565125, 16.5481028892449,
     -47.3795219628193, 34.8706578614966, -2.5),
])  # fmt: skip


class AbstractFieldSolver(diffrax.AbstractAdaptiveSolver):
    """A solver of one `ODETerm` that carries nothing from step to step. Its state describes the step just taken."""

    term_structure = diffrax.ODETerm

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def term_of(field: Field) -> diffrax.ODETerm:
    """A vector field, as diffrax's solvers take one."""
    return diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y))


def lower_triangle(rows: Any) -> np.ndarray:
    """The square matrix with these rows below its diagonal."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


def weighted_sum(weights: Any, stages: Float[Array, "stage n"]) -> Vector:
    """`weights @ stages`, written out, as a batch of tiny matrix products is slow."""
    return jnp.sum(jnp.asarray(weights, stages.dtype)[:, None] * stages, axis=0)


def row_of(table: np.ndarray, i: Array) -> Array:
    """`table[i]`, with no check of the index."""
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table, float), i, keepdims=False, allow_negative_indices=False)


def _with_row(stages: Float[Array, "stage n"], row: Vector, i: Any) -> Float[Array, "stage n"]:
    """`stages` with row `i` replaced. Under `vmap` an update becomes a scatter, which is slow on short rows."""
    if len(row) <= _LONGEST_SELECTED:
        return jnp.where(np.arange(len(stages))[:, None] == i, row, stages)
    return stages.at[i].set(row)


class QuarticInterpolation(diffrax.AbstractLocalInterpolation):
    """The straight line from `y0` to `y1`, and three terms that bend it."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Array
    y1: Array
    bends: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        length, (first, second, third) = self.t1 - self.t0, self.bends
        s = (t0 - self.t0) / jnp.where(length == 0, 1.0, length)
        return self.y0 + s * (self.y1 - self.y0 + (1 - s) * (first + s * (second + s * third)))


class AbstractExplicit(AbstractFieldSolver):
    """A Runge-Kutta method whose last two stages are at the end of the step.

    Its state after a step is the change of y between those two, and the change that this made in h times the rate, in
    units of the longest step that accuracy alone would ask for. The second is the larger where the system is stiff.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jnp.zeros_like(y0), jnp.zeros_like(y0)


def _stages(
    field: Field, t0: Scalar, h: Scalar, y0: Vector, a: np.ndarray, nodes: np.ndarray, known: Array | None = None
) -> Float[Array, "stage n"]:
    """h times the rate at each stage of a tableau, after any that are `known`.

    Unlike diffrax's own loop over stages, one of fixed length has derivatives in both modes with no further cost.
    """

    def stage(i: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        k = _with_row(*carry, i - 1)  # a stage late, or XLA would compute the rate once for each row
        return k, h * field(t0 + row_of(nodes, i) * h, y0 + weighted_sum(row_of(a, i), k))

    if known is None:
        first, start = 0, (jnp.zeros((len(a), len(y0)), y0.dtype), jnp.zeros_like(y0))
    else:
        first, start = len(known), (jnp.pad(known, ((0, len(a) - len(known)), (0, 0))), known[-1])
    k, last = jax.lax.fori_loop(first, len(a), stage, start)
    return _with_row(k, last, len(a) - 1)


class RungeKutta(AbstractExplicit):
    """The tableau of a diffrax `pair`. Only Tsit5 has an interpolant here."""

    pair: Any
    interpolation_cls = QuarticInterpolation

    def order(self, terms: Any) -> int:
        return self.pair.order(terms)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        tableau = self.pair.tableau
        a, nodes = lower_triangle(tableau.a_lower), np.append(0.0, tableau.c)
        k = _stages(lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0, a, nodes)
        y1, secant = y0 + weighted_sum(tableau.b_sol, k), (weighted_sum(a[-1] - a[-2], k), k[-1] - k[-2])
        bends = [weighted_sum(row, k) if isinstance(self.pair, diffrax.Tsit5) else 0 * y0 for row in _TSIT5_BENDS]
        dense = {"y0": y0, "y1": y1, "bends": jnp.stack(bends)}
        return y1, weighted_sum(tableau.b_error, k), dense, secant, diffrax.RESULTS.successful


class SeventhOrderInterpolation(diffrax.AbstractLocalInterpolation):
    """A polynomial whose `terms` are multiplied in turn by the share of the step that is done, and that is left."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Array
    terms: Float[Array, "7 n"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        length, change = self.t1 - self.t0, 0.0
        s = (t0 - self.t0) / jnp.where(length == 0, 1.0, length)
        for power in reversed(range(7)):
            change = (change + self.terms[power]) * (1 - s if power % 2 else s)
        return self.y0 + change


class DOP853(AbstractExplicit):
    """The eighth-order method of Hairer, Nørsett and Wanner (1993), which diffrax lacks.

    Unlike `diffrax.Dopri8`, it is nearly as accurate between its steps as at their ends. That takes three more stages,
    so `args` says whether anything within the step will be read.
    """

    interpolation_cls = SeventhOrderInterpolation

    def order(self, terms: Any) -> int:
        return 8

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        stages = functools.partial(_stages, lambda t, y: terms.vf(t, y, None), t0, t1 - t0, y0)
        k = stages(dop853.A[:13, :13], dop853.NODES[:13])
        change = weighted_sum(dop853.A[12, :12], k[:12])

        def bends() -> Float[Array, "4 n"]:
            every = stages(dop853.A, dop853.NODES, k)
            return jnp.stack([weighted_sum(row, every) for row in dop853.BENDS])

        cubic = jnp.stack([change, k[0] - change, 2 * change - k[0] - k[12]])
        higher = jax.lax.cond(unvmap_any(args), bends, lambda: jnp.zeros((4, len(y0)), y0.dtype))
        dense = {"y0": y0, "terms": jnp.concatenate([cubic, jnp.where(args, higher, 0.0)])}

        fifth, third = (weighted_sum(row, k[:12]) for row in dop853.ERRORS)
        error = fifth * jax.lax.stop_gradient(_ratio_of_orders(fifth, third, jnp.abs(y0) + jnp.abs(change)))
        secant = change - weighted_sum(dop853.A[11, :12], k[:12]), (k[12] - k[11]) / _DOP853_REACH
        return y0 + change, error, dense, secant, diffrax.RESULTS.successful


def _ratio_of_orders(fifth: Vector, third: Vector, size: Vector) -> Scalar:
    """By how much the error falls from the third order to the fifth, and so again to the eighth."""
    weights = 1 / (size + jnp.finfo(size.dtype).tiny)
    high, low = jnp.sum((fifth * weights) ** 2), jnp.sum((third * weights) ** 2)
    ratio = high / (high + 0.01 * low)
    return jnp.where(ratio > 0, jnp.sqrt(ratio), 1.0)


class Generation(AbstractFieldSolver):
    """One application of a map, which the term's vector field stands for."""

    interpolation_cls = diffrax.LocalLinearInterpolation

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        y1 = jnp.where(t1 > t0, terms.vf(t0, y0, args), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
