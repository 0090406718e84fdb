"""Limit cycles, forced cycles and the cycles of maps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._core.codes import INVALID_INPUT, INVALID_PARAMETERS, NO_CYCLE, OK, STIFF, UNSETTLED, WRONG_PERIOD
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.selective import smoothly_where_needed, where_needed
from ..._jax.tracing import as_floats, frozen, is_concrete, is_plain, largest, select
from ..._solve.linear import balanced
from ..._solve.newton import newton
from ..._solve.positive import Settled
from ..._solve.spectra import ordered_eigenvalues
from ..._solve.stability import decays, log_spectral_radius
from ..._solve.undefined import undefined_unless
from .._model import Model, System
from .._parameters import admissible
from .._periodic import breaks_period
from .._totals import Totals, conserved_totals
from .approach import LONGEST_MAP_CYCLE, Fate, approach
from .period_map import PeriodMap, base_period
from .refine import refine
from .shooting import CHUNK, differentiable_cycle, neutral_margin

_MOST_STATES = 200
_IMPLICIT = {"auto": (False, True), "explicit": (False,), "implicit": (True,)}


class Cycle(eqx.Module):
    """A cycle, as `jd.cycle` returns it.

    Attributes:
        period: The least time after which it repeats; for a map, in generations.
        monodromy: A matrix that is similar to the Jacobian of the period map.
        stable: Whether it attracts every nearby state that has the same conserved totals.
        status: How the search ended.
        names: A name for each entry of the state.
    """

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
        """The states at `ts`. An unforced cycle starts where a weighted sum of its entries peaks.

        If that is on a threshold, it starts a hundredth of a period later.
        """
        return jax.tree.map(self._trimmed, self._ys)

    @property
    def multipliers(self) -> Complex[Array, " n"]:
        """The Floquet multipliers, largest first. One is 1 for an unforced flow, and one for each total."""
        return ordered_eigenvalues(self.monodromy, by_modulus=True)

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


def cycle(
    model: Model, y0: Any, *, period: float | None = None, n: int = 201, solver: str = "auto", throw: bool = True
) -> Cycle:
    """The limit cycle, forced cycle or cycle of a map that a state approaches.

    It finds cycles of up to 8 peaks or periods of the forcing, and of up to 64 generations of a map. Conserved totals
    keep the values that they have in `y0`. Derivatives in the parameters and the totals are implicit. A cycle in a
    family of neutral ones has none, and gets NaN.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel`. If it reads the time or has a pulse, it must set `period`.
        y0: The state at time 0, of at most 200 entries.
        period: A guess of the period. With it, the cycle that passes near `y0` is refined, whether stable or not.
        n: The number of times at which a flow is sampled.
        solver: "explicit", "implicit" for a stiff system, or "auto", which turns implicit if it must. Under `jit`
            and `vmap`, "auto" compiles both.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Cycle`.

    Raises:
        ValueError: If the model, the state or an option cannot be used.
        SolverError: If the trajectory comes to rest, or settles on no cycle.

    Example:
        >>> class Ricker(jd.Model):
        ...     discrete = True
        ...     def step(self, t, n): return n * jnp.exp(2.2 * (1 - n))
        >>> found = jd.cycle(Ricker(), 0.7)
        >>> int(found.period), round(float(found.ys.max()), 6)
        (2, 1.502941)
    """
    system = System.of(model, y0)
    n = whole_number(n, "n", 2, 10**7)
    if not 0 < system.size <= _MOST_STATES:
        raise ValueError(f"jd.cycle takes a state of at least 1 and at most {_MOST_STATES} entries.")
    guess = None if period is None else as_floats(period, "period")
    if guess is not None and (guess.ndim or (is_concrete(guess) and not 0 < float(guess) < np.inf)):
        raise ValueError(f"period must be a positive number, not {period!r}.")
    if not (isinstance(solver, str) and solver in _IMPLICIT):
        raise ValueError(f"solver must be one of {tuple(_IMPLICIT)}, not {solver!r}.")
    passes = (False,) if model.discrete else _IMPLICIT[solver]
    if len(passes) > 1 and is_plain((system, guess)):
        # The explicit solver nearly always finishes, and then the implicit one need not compile.
        result, stiff = _solve(system, guess, n, (False,), True)
        result = _solve(system, guess, n, (True,), False)[0] if stiff else result
    else:
        result, _ = _solve(system, guess, n, passes, len(passes) > 1)
    report(result.status, throw)
    return result


@compiled("loops")
def _solve(
    system: System, guess: Array | None, n: int, passes: tuple[bool, ...], give_up: bool
) -> tuple[Cycle, Bool[Array, ""]]:
    """`passes` says which solvers are implicit. Also gives whether the last of them met a sign of stiffness."""
    model, fixed = system.model, frozen(system)
    fixed.check_period()
    allowed = admissible(model) & (base_period(model) > 0)
    usable = model._accepts(system.like) & (guess is None or (guess > 0) & (guess < jnp.inf))
    fate = where_needed(allowed & usable, _search, fixed, guess, all(passes), give_up, chunk=CHUNK)
    switched = fate.stiff & (len(passes) > 1)
    if len(passes) > 1:
        fate = select(switched, where_needed(switched, _search, fixed, guess, True, False, chunk=CHUNK), fate)
    code = first_failure(
        (~allowed, INVALID_PARAMETERS),
        (~usable, INVALID_INPUT),
        (breaks_period(system), WRONG_PERIOD),
        (fate.stiff & (fate.code == UNSETTLED) & (not any(passes)), STIFF),
        (fate.code != OK, fate.code),
        (~fate.cycling, NO_CYCLE),
    )
    ok, length = code == OK, LONGEST_MAP_CYCLE * (1 if model.period is None else n) if model.discrete else n

    def traced_by(stiff: bool, needed: Array) -> tuple[Array, ...]:
        period_map = PeriodMap(system, fate.positive & (fate.y > 0), fate.scale, False, stiff)
        found = differentiable_cycle(period_map, fate.y, fate.period, needed=needed, neutral=fate.neutral)
        y, period = jax.tree.map(lambda x: x + undefined_unless(~fate.neutral, x), found)
        ts = jnp.arange(length, dtype=float) if model.discrete else period * jnp.linspace(0, 1, n)
        return period, ts, *smoothly_where_needed(needed, _sample, period_map, y, period, ts, chunk=CHUNK)

    found = traced_by(all(passes), ok & ~switched)
    period, ts, ys, matrix = select(switched, traced_by(True, ok & switched), found) if passes[1:] else found
    # Perturbations may be stiff where the cycle is not, as when an absent species would decline very fast.
    unresolved = ok & jnp.any(jnp.isnan(matrix)) & ~switched & (not (all(passes) or model.discrete))
    code = jnp.where(unresolved, STIFF, code)  # the orbit is right and stays, so its derivatives need no monodromy
    # The search ignored species that are absent from the start, but the cycle is not stable if one can invade.
    absent = jnp.all(ys == 0, axis=0)
    stable = ok & fate.stable & (log_spectral_radius(balanced(matrix * absent * absent[:, None])) < neutral_margin())
    count = jnp.where(ok, jnp.minimum(frozen(period), length), 1).astype(jnp.int32) if model.discrete else jnp.int32(n)
    filled = jnp.arange(length) < count
    ts, ys = jnp.where(filled, ts, jnp.nan), jnp.where(filled[:, None], ys, jnp.nan)
    period, matrix, ts, ys = mask((period, matrix, ts, ys), ok)
    ys, names = jax.vmap(system.state)(ys), model._names(system.like)
    return Cycle(period, matrix, stable, Status(code), ts, ys, count, names), fate.stiff | unresolved


def _search(system: System, guess: Array | None, stiff: bool, give_up: bool) -> Fate:
    period_map, totals = (
        PeriodMap.seeing(system, system.start[None], stiff=stiff),
        conserved_totals(system, smooth=False),
    )
    if guess is not None:
        return refine(period_map, totals, guess)
    return approach(period_map, totals, system.start, lambda y: _equilibrium_near(system, totals, y), give_up=give_up)


def _sample(period_map: PeriodMap, y: Array, period: Array, ts: Array) -> tuple[Array, Float[Array, "n n"]]:
    """The states at `ts`, and the Jacobian of the period map with each entry in its own unit."""
    ys = period_map.sample(y, frozen(ts) if period_map.system.model.discrete else ts)
    return ys, period_map.monodromy(y, period, jnp.all(ys == 0, axis=0))


def _equilibrium_near(system: System, totals: Totals, y: Float[Array, " n"]) -> Settled:
    moving = (y != 0) | (system.drift(y) != 0)  # an absent species stays absent, whether or not it could invade

    def residual(y: Array, _: None) -> Array:
        return system.drift(y) + moving * (totals.restoring @ (system.start - y))

    root, code = newton(residual, y, None, max_steps=30)
    jacobian = jnp.where(moving & moving[:, None], jax.jacfwd(residual)(root, None), 0.0)
    jacobian += jnp.diag(1.0 * moving if system.model.discrete else ~moving * -largest(jnp.abs(jacobian)))
    stable, neutral = decays(balanced(jacobian), system.model.discrete, needed=code == OK)
    return Settled(root, code == OK, jnp.array(True), stable, neutral)
