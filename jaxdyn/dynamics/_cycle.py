"""Limit cycles, forced cycles and the cycles of maps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..numerics._implicit import underivable
from ..numerics._linear import balanced
from ..numerics._newton import newton
from ..numerics._options import whole_number
from ..numerics._positive import Settled
from ..numerics._quick_jit import brisk_jit
from ..numerics._selective import smoothly_where_needed
from ..numerics._stability import decays, log_spectral_radius
from ..numerics._status import (
    INVALID_INPUT,
    INVALID_PARAMETERS,
    NOT_CONVERGED,
    OK,
    Status,
    define,
    first_failure,
    mask,
    report,
)
from ..numerics._text import number, table
from ..numerics._tracing import as_floats, frozen, is_concrete, largest, tolerance
from ._approach import LONGEST_MAP_CYCLE, Fate, approach
from ._lap import Lap, base_period, is_autonomous_flow
from ._model import Model, System, drift
from ._parameters import admissible
from ._shooting import CHUNK, differentiable_cycle, monodromy, neutral_margin, shoot

NO_CYCLE = define(6, "no_cycle", "The trajectory settles on an equilibrium, not a cycle; use jd.equilibrium.")
SHORTER_CYCLE = define(
    7, "shorter_cycle", "The cycle found is a shorter one, repeated; give its period, or start nearer the longer one."
)

_MOST_STATES = 200


class Cycle(eqx.Module):
    """A cycle. `monodromy` is similar to the Jacobian of one lap; its eigenvalues are the `multipliers`."""

    period: Float[Array, ""]
    monodromy: Float[Array, "n n"]
    stable: Bool[Array, ""]
    status: Status
    _ts: Float[Array, " time"]
    _ys: PyTree
    _count: Array
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def ts(self) -> Float[Array, " time"]:
        """Times from 0 to the period. For a map, one per point of the cycle: padded with NaN under `jit`."""
        return self._trimmed(self._ts)

    @property
    def ys(self) -> PyTree:
        """The states at `ts`. An unforced cycle starts where a weighted sum of its entries peaks."""
        return jax.tree.map(self._trimmed, self._ys)

    @property
    def multipliers(self) -> Complex[Array, " n"]:
        """The Floquet multipliers, largest first. An unforced flow has a trivial one, which is 1."""
        finite = jnp.all(jnp.isfinite(self.monodromy), axis=(-2, -1))[..., None]
        values = jnp.linalg.eigvals(jnp.where(finite[..., None], self.monodromy, 0.0))
        return mask(jnp.take_along_axis(values, jnp.argsort(-jnp.abs(values), axis=-1), axis=-1), finite)

    def _trimmed(self, array: Array) -> Array:
        return array[: int(self._count)] if is_concrete(self._count) and self._count.ndim == 0 else array

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.stable):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No cycle. {self.status}"
        ys = np.concatenate([np.reshape(leaf, (len(self.ts), -1)) for leaf in jax.tree.leaves(self.ys)], axis=1)
        ys = ys[:, -len(self.names) :]
        title = f"{'Stable cycle' if self.stable else 'Cycle, not stable,'} of period {number(self.period)}"
        rows = zip(self.names, ys.min(axis=0), ys.max(axis=0), strict=True)
        return f"{title}, multipliers {number(self.multipliers[:6], 5)}\n{table(('state', 'min', 'max'), rows)}"


def cycle(model: Model, y0: Any, *, period: float | None = None, n: int = 201, throw: bool = True) -> Cycle:
    """The cycle that `y0`, the state at time 0, approaches. A flow is sampled at `n` times.

    Given a guess of the `period`, it instead refines the cycle near `y0`, stable or not.

    It finds cycles of up to 8 peaks or periods of the forcing, and of up to 64 generations of a map, with at most 200
    states. Derivatives in the parameters are implicit. A cycle in a family of neutral ones has none, and gets NaN.
    """
    system = System.of(model, y0)
    n = whole_number(n, "n", 2)
    if sum(leaf.size for leaf in jax.tree.leaves(system.like)) > _MOST_STATES:
        raise ValueError(f"jd.cycle takes a state of at most {_MOST_STATES} entries.")
    guess = None if period is None else as_floats(period, "period")
    if guess is not None and (guess.ndim or (is_concrete(guess) and not 0 < float(guess) < np.inf)):
        raise ValueError(f"period must be a positive number, not {period!r}.")
    result = _solve(system, guess, n)
    report(result.status, throw)
    return result


@brisk_jit
def _solve(system: System, guess: Array | None, n: int) -> Cycle:
    model, fixed = system.model, frozen(system)
    fixed.check_period()
    if guess is None:
        fate = approach(fixed, fixed.start, lambda y: _equilibrium_near(fixed, y), logs=False)
    else:
        fate = _refined(fixed, frozen(guess))
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS),
        (~model._accepts(system.like), INVALID_INPUT),
        (fate.code != OK, fate.code),
        (~fate.cycling, NO_CYCLE),
    )
    ok = code == OK
    lap = Lap(system, fate.positive & (fate.y > 0), fate.scale, False)
    y, period = differentiable_cycle(lap, fate.y, fate.period, needed=ok, neutral=fate.neutral, anchor=fixed.start)
    y, period = jax.tree.map(lambda x: underivable(x, fate.neutral), (y, period))
    if model.discrete:
        ts = jnp.arange(LONGEST_MAP_CYCLE * (1 if model.period is None else n), dtype=float)
        count = jnp.where(ok, jnp.minimum(frozen(period), len(ts)), 1).astype(jnp.int32)
    else:
        ts, count = period * jnp.linspace(0, 1, n), jnp.int32(n)
    ys, matrix = smoothly_where_needed(ok, _sample, lap, y, period, ts, chunk=CHUNK)
    filled = jnp.arange(len(ts)) < count
    ts, ys = jnp.where(filled, ts, jnp.nan), jnp.where(filled[:, None], ys, jnp.nan)
    # The search ignored species that are absent from the start, but the cycle is not stable if one can invade.
    repels = log_spectral_radius(balanced(matrix)) > neutral_margin() * (10 if is_autonomous_flow(model) else 1)
    period, matrix, ts, ys = mask((period, matrix, ts, ys), ok)
    stable = ok & ~fate.neutral & ~repels
    return Cycle(period, matrix, stable, Status(code), ts, jax.vmap(system.state)(ys), count, model._names(system.like))


def _refined(system: System, period: Float[Array, ""]) -> Fate:
    y = system.start
    lap = Lap(system, y > 0, jnp.full(y.shape, largest(jnp.abs(y))), False)
    if not is_autonomous_flow(system.model):
        base = base_period(system.model)
        period = jnp.maximum(jnp.round(period / base), 1) * base
    shot = shoot(lap, y, period, jnp.array(True))
    moves = system.model.period is not None or largest(lap.speed(shot.y, shot.period)) > tolerance(1e-6)
    parts = shot.period / jnp.array([2.0, 3.0, 5.0, 7.0])
    whole = is_autonomous_flow(system.model) | (jnp.abs(jnp.sin(jnp.pi * parts / base_period(system.model))) < 1e-4)
    misses = jax.vmap(lambda part: largest(jnp.where(shot.gone, 0.0, jnp.abs(lap.gap(shot.y, part)))))(parts)
    repeated = moves & jnp.any(whole & (misses < tolerance(1e-7)))
    code = first_failure((~shot.converged, NOT_CONVERGED), (repeated, SHORTER_CYCLE))
    neutral = jnp.abs(shot.growth) < neutral_margin()
    return Fate(
        jnp.where(shot.gone, 0.0, shot.y), shot.period, jnp.asarray(moves), neutral, code, lap.positive, lap.scale
    )


def _sample(lap: Lap, y: Array, period: Array, ts: Array) -> tuple[Float[Array, "time n"], Float[Array, "n n"]]:
    if lap.system.model.discrete:
        ys = jax.lax.scan(lambda y, t: (lap.update(t, y), y), y, frozen(ts))[1]
    else:
        ys = jax.vmap(lambda t: lap.after(y, t))(ts)
    return ys, monodromy(lap, y, period)


def _equilibrium_near(system: System, y: Float[Array, " n"]) -> Settled:
    root, code = newton(drift, y, system, max_steps=30)
    moving = (y != 0) | (system.drift(y) != 0)  # an absent species stays absent, whether or not it could invade
    jacobian = jax.jacfwd(lambda y: system(0.0, y))(root) * moving * moving[:, None]
    if not system.model.discrete:
        jacobian = jacobian - jnp.diag(~moving * largest(jnp.abs(jacobian)))
    return Settled(
        root, code == OK, jnp.array(True), *decays(balanced(jacobian), system.model.discrete, needed=code == OK)
    )
