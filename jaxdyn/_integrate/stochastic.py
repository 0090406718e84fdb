"""Itô equations: the solver that gives one of diffrax's the noise of a `Problem`, and judges its steps."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.equations import Field, Scalar, Vector
from .._jax.tracing import frozen, tolerance, unvmap_any
from .._solve.linear import generic_direction
from .problem import FINEST_SHARE, Noise, Problem

_SHARE_OF_PEAK, _SHARE_OF_LARGEST = 0.25, 0.01
_REACH = 3  # standard deviations of a step, within which it may meet a jump in the drift
_HALVINGS = 64  # enough to reach the float on an edge, unless that is 0
_INCREMENTS = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)


class _Tree(diffrax.VirtualBrownianTree):
    """Without diffrax's check of the time, whose host callback would keep a program from the cache and from a GPU."""

    def _evaluate(self, r: Any) -> Any:
        return self._evaluate_leaf(self.key, r, self.shape)  # pyright: ignore[reportArgumentType]


class Stochastic(diffrax.AbstractSolver):
    """Steps `solver` on the drift, which is its term, and the noise of the `Problem` that is its `args`.

    A solver for Stratonovich equations or additive noise sees the volatility held at the step's expected midpoint, and
    so also finds Itô's solution. The error is a share of what is allowed, and owes nothing to the Brownian increment:
    refusing steps for what was drawn would bias the run. The state is each entry's greatest size so far, and
    the Brownian path.
    """

    solver: Any
    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def error_order(self, terms: Any) -> int:
        return 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Vector, Array]:
        return jnp.abs(frozen(y0)), jnp.zeros(eqx.filter_eval_shape(args.noise.volatility, t0, y0).shape[-1])

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Problem, solver_state: Any, made_jump: Any) -> Any:
        noise, h, peak = args.noise, t1 - t0, jnp.maximum(solver_state[0], jnp.abs(frozen(y0)))
        assert noise is not None
        given = args.timetable.between(noise.volatility, t0, t1)

        def drift(t: Any, y: Vector) -> Vector:
            return terms.vf(t, y, None)

        def volatility(t: Any, y: Vector) -> Array:
            """Its derivative is taken just above an exact zero, where that of a square root is finite."""
            near = given(t, jnp.where(y == 0, jnp.finfo(y.dtype).tiny ** 0.25, y))
            return frozen(given(t, y)) + (near - frozen(near))

        def kept(y: Vector) -> Vector:
            return jnp.where(_overshot(noise, drift, given, *frozen((t1, y0, y))), 0.0, y)

        halfway = y0 + h / 2 * drift(t0, y0)
        halfway = jnp.where(halfway * y0 < 0, y0, halfway)
        held = volatility(t0 + h / 2, _within_edges(drift, given, t0 + h / 2, y0, halfway))

        increment, w = self._increment(args, noise, t0, t1, solver_state[1])
        diffusion = _Diffusion(
            volatility if isinstance(self.solver, diffrax.AbstractItoSolver) else lambda *_: held, increment
        )
        both = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: drift(t, kept(y))), diffusion)
        y1 = self.solver.step(both, t0, t1, y0, None, self.solver.init(both, t0, t1, y0, None), True)[0]

        # Noise in proportion to a density never takes it to zero, so there the step is taken in its logarithm.
        overshot = _overshot(noise, drift, given, *frozen((t1, y0, y1)))
        size, nearer = _sizes(frozen(given(t0, y0))), _sizes(frozen(given(t0, jnp.where(overshot, 1e-6 * y0, y0))))
        geometric = overshot & (y0 > 0) & (nearer <= 1e-5 * size)
        base = jnp.where(geometric, y0, 1.0)
        logarithm = jnp.where(geometric, (y1 - y0) / base - h / 2 * (size / base) ** 2, 0.0)
        y1 = jnp.where(geometric, y0 * jnp.exp(logarithm), jnp.where(overshot, 0.0, y1))
        y1 = _within_edges(drift, given, t1, y0, y1)

        error = jnp.zeros_like(y0) if args.fixed else frozen(_error(args, drift, given, *frozen((t0, t1, y0)), peak))
        return y1, error, {"y0": y0, "y1": y1}, (peak, w), diffrax.RESULTS.successful

    def _increment(self, problem: Problem, noise: Noise, t0: Scalar, t1: Scalar, w0: Array) -> tuple[Any, Array]:
        """The increment of one Brownian path, whatever the steps and the outputs; and the path at `t1`."""
        span, dt, t0, t1 = frozen((jnp.maximum(problem.ts[-1], jnp.finfo(t0.dtype).tiny), problem.dt, t0, t1))
        start, end = (jnp.clip(t / span, 0.0, 1.0) for t in (t0, t1))
        finest = FINEST_SHARE / 2 if dt is None else jnp.minimum(dt / span, 1.0) / 64
        needed = getattr(self.solver, "minimal_levy_area", diffrax.BrownianIncrement)
        area = next(kind for kind in _INCREMENTS if issubclass(kind, needed))
        tree: Any = _Tree
        if area is not diffrax.BrownianIncrement:
            unit = tree(0.0, 1.0, finest, w0.shape, noise.key, area).evaluate(start, end, use_levy=True)
            return type(unit)(**{name: x * (span if name == "dt" else span**0.5) for name, x in vars(unit).items()}), w0
        # Most steps end on a node of the tree, which need then be descended no further.
        node = 2 ** jnp.round(jnp.log2(jnp.maximum(end - start, finest)))
        depth = jnp.where(jnp.abs(end / node - jnp.round(end / node)) < 1e-8, node, finest)
        w1 = span**0.5 * tree(0.0, 1.0, depth, w0.shape, noise.key).evaluate(end)
        return diffrax.BrownianIncrement(t1 - t0, w1 - w0), w1


class _Diffusion(diffrax.AbstractTerm):
    """The noise of a single step, whose Brownian increment is known."""

    volatility: Field
    increment: Any

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        return self.volatility(t, y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.increment if kwargs.get("use_levy") else self.increment.W

    def prod(self, vf: Array, control: Array) -> Vector:
        return vf * control if vf.ndim == 1 else vf @ control


def _sizes(volatility: Array) -> Vector:
    """Each entry's standard deviation over a unit of time."""
    return jnp.abs(volatility) if volatility.ndim == 1 else jnp.linalg.norm(volatility, axis=1)


def _overshot(noise: Noise, drift: Field, volatility: Field, t: Scalar, y0: Vector, y: Vector) -> Bool[Array, " n"]:
    """The entries that went below zero, though neither drift nor noise could take them on from there."""
    crossed = (y0 >= 0) & (y < 0)
    if noise.densities is not None:
        return crossed & noise.densities
    at_zero = jnp.where(crossed, 0.0, y0)
    return crossed & (drift(t, at_zero) >= 0) & (_sizes(volatility(t, at_zero)) == 0)


def _within_edges(drift: Field, volatility: Field, t: Scalar, y0: Vector, y: Vector) -> Vector:
    """`y`, with each entry that has left the range where its noise exists put back on the edge that it passed.

    That is where a frequency reaches 1. An edge is where the noise vanishes and the drift does not lead out.
    Past any other limit the entry is left as it is, and the run then fails.
    """

    def is_outside(y: Vector) -> Bool[Array, " n"]:
        return jnp.isnan(_sizes(frozen(volatility(t, y))))

    start, end = frozen((y0, y))
    outside = is_outside(end) & jnp.isfinite(end)

    def halve(_: Array, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        inner, outer = ends
        middle = jnp.where(outside, (inner + outer) / 2, end)
        beyond = is_outside(middle)
        return jnp.where(beyond, inner, middle), jnp.where(beyond, middle, outer)

    def edges() -> tuple[Bool[Array, " n"], Vector]:
        edge = jax.lax.fori_loop(0, _HALVINGS, halve, (start, end))[0]
        rate, there, before = frozen((drift(t, edge), volatility(t, edge), volatility(t, (start + edge) / 2)))
        vanishes = (_sizes(there) <= 1e-3 * _sizes(before)) | (
            jnp.abs(edge - start) <= tolerance(1e-10) * jnp.abs(edge)
        )
        return outside & vanishes & (rate * (end - edge) <= 0), edge

    stopped, edge = jax.lax.cond(unvmap_any(jnp.any(outside)), edges, lambda: (outside, end))
    return jnp.where(stopped, edge, y)


def _error(
    problem: Problem, drift: Field, volatility: Field, t0: Scalar, t1: Scalar, y: Vector, peak: Vector
) -> Vector:
    """How much drift and noise would change within a typical step, beside that step; as a share of what is allowed."""
    h, share = t1 - t0, jnp.sqrt(2.5 * problem.rtol)
    outwards = jnp.where(y < 0, -1.0, 1.0) * (0.9 + 0.1 * generic_direction(len(y)))

    def beside(change: Vector, step: Vector, y: Vector) -> Vector:
        allowed = share * (step + 0.4 * share * jnp.abs(y)) + jnp.finfo(y.dtype).tiny
        return jnp.minimum(jnp.nan_to_num(change / allowed), 1e6)

    # Demographic noise grows without limit beside a vanishing density, so it is resolved only down to a floor.
    lifted = jnp.where(y >= 0, jnp.maximum(y, jnp.maximum(_SHARE_OF_PEAK * peak, _SHARE_OF_LARGEST * peak.max())), y)
    rate, before = drift(t0, y), volatility(t0, lifted)
    jolt, step = jnp.sqrt(h) * _sizes(volatility(t0, y)), jnp.sqrt(h) * _sizes(before)
    outer, inner = (_sizes(volatility(t1, lifted + way * outwards * step) - before) for way in (1, -1))
    varied = jnp.sqrt(h) * jnp.where(jnp.isnan(outer), jnp.where(jnp.isnan(inner), jnp.inf, inner), outer)
    varied = jnp.where((y == 0) & (rate == 0) & (_sizes(volatility(t1, y)) == 0), 0.0, varied)

    cornered = (y >= 0) & (jolt >= share * y) & (jolt < 0.7 * step)
    along = jnp.where((y + h * rate) * y < 0, y / 2, y + h * rate)
    probes = (t1, along), (t0, y + _REACH * outwards * jolt), (t0, y - _REACH * outwards * jolt)
    later, above, below = (jnp.abs(drift(t, jnp.where(cornered, y, moved)) - rate) for t, moved in probes)
    change = h * (later + jnp.fmax(above, below) / _REACH)  # the drift may jump on either side
    size = jnp.where(cornered, lifted, jnp.maximum(jnp.abs(y), ((y == 0) | (problem.y0 == 0)) * 1e-6 * peak.max()))
    ratio = jnp.maximum(
        beside(change, h * jnp.abs(rate) + jolt, size), beside(varied, h * jnp.abs(rate) + step, lifted)
    )
    return jnp.where(h <= 1.01 * FINEST_SHARE * problem.ts[-1], jnp.minimum(ratio, 0.8), ratio)
