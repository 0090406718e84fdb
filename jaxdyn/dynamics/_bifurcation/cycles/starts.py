"""The first guess at a branch of cycles: from a cycle, or from a bifurcation at which one is born."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._jax.compiling import compiled
from ...._jax.equations import Field
from ...._jax.tracing import frozen, is_concrete, tolerance
from ...._solve.curves.curve import BRANCH, Scalar
from ..._cycles.cycle import Cycle
from ..._cycles.period_map import base_period, is_autonomous_flow
from ..._model import Model, System
from ..._totals import Totals, conserved_totals
from ..branch import Bifurcation
from ..equilibrium_curve import Dial
from .chart import Chart
from .curve import FLIP, CycleCurve, Frame, node_count
from .flows import FlowCycles, across
from .maps import MapCycles, periods_before
from .result import CycleBifurcation

MOST_STATES = 100
_SAMPLES_PER_NODE = 8


class Seed(NamedTuple):
    """The branch passes through `z`; or, if `mode` is not zero, it sets out from there in that direction."""

    frame: Frame
    z: Float[Array, " m+1"]
    mode: Float[Array, " m+1"]
    usable: Bool[Array, ""]


def cycle_curve(model: Model, dial: Dial, frame: Frame, span: Array) -> CycleCurve:
    """The curve of the model's cycles in this frame."""
    system = _checked(model, frame.like)
    projector = _totals(frozen(system), dial, span).projector
    totals = None if is_concrete(projector) and not np.any(np.asarray(projector)) else _totals(system, dial, span)
    return _kind_of(model)(model, dial, frame, totals)


def seed_of(model: Model, dial: Dial, start: Any) -> Seed:
    """Check a start as a user gave it."""
    if not isinstance(start, Cycle | Bifurcation | CycleBifurcation):
        raise ValueError(
            f"A branch of cycles cannot start from a {type(start).__name__}; give a result of jd.cycle, a Hopf point, "
            "or a flip or a branch point of cycles."
        )
    if np.ndim(start.period if isinstance(start, Cycle) else start.parameter):
        raise ValueError("The start is a batch; take one of it, or use jax.vmap.")
    model, start = frozen((model, start))
    if isinstance(start, Cycle):
        if is_concrete(start.status) and not np.all(np.isfinite(start.period)):
            raise ValueError(f"The start is not a cycle. {start.status}")
        system = _checked(model, jax.tree.map(lambda rows: rows[0], start._ys))
        return _on_cycle(system, dial, start._ts, start._ys, start.period)
    if start.parameter_name != dial.name:
        raise ValueError(
            f"The start is a bifurcation in {start.parameter_name}, so follow its cycles in that parameter; "
            f"to vary {dial.name}, start from jd.cycle."
        )
    of_cycles = isinstance(start, CycleBifurcation)
    kinds = ("flip", "branch") if of_cycles else ("flip",) if model.discrete else ("hopf",)
    if isinstance(start.kind, str) and start.kind not in kinds:
        what = "cycles" if of_cycles else "a map's equilibria" if model.discrete else "equilibria"
        raise ValueError(f"No new branch of cycles starts at a {start.kind} of {what}; give a {' or a '.join(kinds)}.")
    if isinstance(start, CycleBifurcation):
        return _from_cycles(start)
    if start._source is None:
        raise ValueError("The start is a bifurcation of singular points, and not of the model's equilibria.")
    system, right_kind = _checked(model, start.state), start._event.kind == start._kinds.index(kinds[0])
    coefficient = None if model.discrete else start.lyapunov_coefficient
    return _from_equilibrium(system, dial, start.parameter, start.frequency, coefficient, right_kind)


def _kind_of(model: Model) -> type[FlowCycles | MapCycles]:
    return FlowCycles if is_autonomous_flow(model) else MapCycles


def _checked(model: Model, like: Any) -> System:
    system = System.of(model, like)
    if (size := system.size) > MOST_STATES:
        raise ValueError(f"The state has {size} entries; cycles of at most {MOST_STATES} can be continued.")
    return system


@compiled("none")
def _totals(system: System, dial: Dial, span: Array) -> Totals:
    system.check_period()
    span = frozen(span)
    return conserved_totals(
        system, lambda share: System(dial.turn(system.model, span.mean() + 0.45 * share * jnp.ptp(span)), system.like)
    )


@compiled("none")
def _from_cycles(start: CycleBifurcation) -> Seed:
    """A flip is a branch point of the cycle that is gone round twice, with every other node."""
    frame, flip, size = start._frame, start._kind == FLIP, len(start._frame.wave)
    joints = node_count(size) * size

    def twice(z: Array, sign: float, extras: float) -> Array:
        nodes = z[:joints].reshape(-1, size)
        return z.at[:joints].set(jnp.vstack([nodes, sign * nodes])[::2].ravel()).at[joints:-1].add(extras)

    z, mode = jnp.where(
        flip, jnp.stack([twice(start._z, 1, np.log(2)), twice(start._mode, -1, 0)]), jnp.stack([start._z, start._mode])
    )
    frame = dataclasses.replace(frame, turns=frame.turns * (1 + flip), loops=frame.loops * (1 + flip))
    return Seed(frame, z, mode, flip | (start._kind == BRANCH))


@compiled("none")
def _from_equilibrium(
    system: System, dial: Dial, p: Scalar, frequency: Scalar, coefficient: Scalar | None, usable: Array
) -> Seed:
    """The small cycle of the linear system, at a Hopf point of a flow or at a flip of a map."""
    system = System(dial.turn(system.model, p), system.like)
    y, discrete, count = system.start, system.model.discrete, node_count(len(system.start))
    jacobian = jnp.nan_to_num(jax.jacfwd(system.drift)(y))
    critical = -2.0 + 0j if discrete else 1j * frequency
    (_, right), (_, left) = (
        (value, vectors[:, jnp.argmin(jnp.abs(value - critical))])
        for value, vectors in map(jnp.linalg.eig, (jacobian, jacobian.T))
    )
    # The amplitude at which the equations cease to be linear gives a size even to states that are zero here.
    amplitudes = jnp.geomspace(tolerance(1e-15), 1 / tolerance(1e-15), 121)
    shifts = amplitudes[:, None, None] * (right * np.exp(1j * np.arange(3))[:, None]).real
    bends = (jax.vmap(jax.vmap(system.drift))(y + shifts) - shifts @ jacobian.T) @ (left / (left @ right))
    bends = jnp.nan_to_num(jnp.max(jnp.abs(bends), axis=1) / jnp.abs(critical) / amplitudes, nan=jnp.inf)
    beyond_rounding = np.arange(len(amplitudes)) > jnp.argmax(bends < 1e-3)
    amplitude = jnp.min(jnp.where(beyond_rounding & (bends > 0.2), amplitudes / 2, jnp.inf))
    amplitude = amplitude if coefficient is None else jnp.fmin(amplitude, jnp.abs(coefficient) ** -0.5)
    amplitude = jnp.where(amplitude < 1 / tolerance(1e-7) * jnp.maximum(jnp.max(jnp.abs(y)), 1.0), amplitude, 1.0)
    chart = Chart.covering(system, y, y, amplitude * jnp.abs(right))

    wave = right / chart.slope(y)
    wave = wave / wave[jnp.argmax(jnp.abs(wave))]
    turns = jnp.asarray(2 if discrete else 1, jnp.int32)
    angles = np.pi * periods_before(turns, count)[:-1] if discrete else 2 * np.pi * np.arange(count) / count
    rest = p[None] if discrete else jnp.stack([0.0, jnp.log(2 * np.pi / frequency), p])
    mode = jnp.append((wave * jnp.exp(1j * angles)[:, None]).real, 0 * rest)
    return Seed(
        Frame(system.like, chart, turns, wave, jnp.int32(1)),
        jnp.append(jnp.tile(chart.encode(y), count), rest),
        mode,
        usable,
    )


@compiled("loops")
def _on_cycle(system: System, dial: Dial, ts: Array, states: Any, period: Scalar) -> Seed:
    ys, p = jax.vmap(system.model._pack)(states), dial.read(system.model)
    low, high, count = jnp.nanmin(ys, axis=0), jnp.nanmax(ys, axis=0), node_count(ys.shape[1])
    chart = Chart.covering(system, low, high, (high - low) / 2)
    turns = jnp.nan_to_num(jnp.round(period / base_period(system.model))).astype(jnp.int32)
    frame, us = Frame(system.like, chart, turns, 0j * low, jnp.int32(1)), chart.encode(ys)
    if is_autonomous_flow(system.model):
        even, length = _evenly_spaced(FlowCycles(system.model, dial, frame, None), us, period, p)
        harmonics = jnp.fft.rfft(even, axis=0)[1:]
        strongest = jnp.argmax(jnp.linalg.norm(harmonics, axis=1))
        wave = harmonics[strongest] / jnp.max(jnp.abs(harmonics[strongest]))
        frame = dataclasses.replace(frame, turns=strongest.astype(jnp.int32) + 1, wave=wave)
        z = jnp.append(even[::_SAMPLES_PER_NODE], jnp.stack([jnp.log(length), jnp.log(period), p]))
    else:
        times = periods_before(turns, count)[:-1] * base_period(system.model)
        z = jnp.append(us[jnp.nanargmin(jnp.abs(ts - times[:, None]), axis=1)], p)
    return Seed(frame, z, jnp.zeros_like(z), jnp.isfinite(period))


def _evenly_spaced(curve: FlowCycles, us: Float[Array, "time n"], period: Scalar, p: Scalar) -> tuple[Array, Scalar]:
    """From points that are evenly spaced in time, points that are evenly spaced in length, and the cycle's length."""
    count = _SAMPLES_PER_NODE * node_count(us.shape[1])
    rates = jax.vmap(lambda u: curve.per_length(u, period, p))

    def in_time(_: Scalar, x: Array) -> Array:
        rate = rates(x[:, :-1])
        return rate.at[:, -1].set(1.0) / rate[:, -1:] / (len(us) - 1)

    def side_by_side(field: Field, rows: Array) -> Array:
        ends = across(lambda t, x: field(t, x.reshape(rows.shape)).ravel(), rows.ravel(), tolerance(1e-10))
        return ends.reshape(rows.shape)

    lengths = jnp.cumsum(jnp.append(0.0, side_by_side(in_time, jnp.pad(us[:-1], ((0, 0), (0, 1))))[:, -1]))
    wanted = lengths[-1] * np.arange(count) / count
    before = jnp.sum(lengths[1:] <= wanted[:, None], axis=1)
    left = (wanted - lengths[before])[:, None]
    return side_by_side(lambda _, u: left * rates(u)[:, :-1], us[before]), lengths[-1]
