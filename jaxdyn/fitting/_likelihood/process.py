"""Process noise: which states it perturbs, and how a model spreads it over an interval."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.codes import OK
from ..._core.status import mask
from ..._integrate.driver import FORWARD
from ..._integrate.solve import integrate
from ..._jax.compiling.rewriting import with_flat_powers
from ..._jax.tracing import as_floats, frozen, is_concrete
from ...dynamics._model import Model, System
from ...dynamics._simulation.method import Method, pose
from .._optimise.coordinates import split_names
from .initial import state_named
from .observations import Names, Observations

ProcessNoise = bool | Names | Float[ArrayLike, ""] | Mapping[str, Any]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

_MOST_STATES = 20
_NEWTON_STEPS = 6


class Process(eqx.Module):
    """The noise of a `logged` state multiplies it. An `accruing` state starts each interval at 0.

    The `loose` initial entries are uncertain by one interval's noise. A value takes `rounds` Newton steps to absorb.
    """

    logged: Bool[Array, " n"]
    accruing: Bool[Array, " n"]
    loose: Bool[Array, "series n"]
    absent: Bool[Array, "series n"]
    rounds: int = eqx.field(static=True)
    fitting: bool = eqx.field(static=True, default=False)  # whether values matched by construction are left out


def process_noise_of(
    option: ProcessNoise, names: tuple[str, ...], data: Observations, accruing: np.ndarray, only_those: bool
) -> tuple[Process, Float[Any, " n"], Bool[np.ndarray, " n"]]:
    """Check `process_noise` as a user gave it: the layout, each state's standard deviation, and which are unknown."""
    if len(names) > _MOST_STATES:
        raise ValueError(f"The state has {len(names)} entries, and process noise takes at most {_MOST_STATES}.")
    if not only_those:
        raise ValueError(
            "With process noise, a column of increments must observe a state that only adds them up; give the model "
            "one, whose rate is what the column counts."
        )
    if data.began is not None:
        raise ValueError(
            "With process noise, a column of increments needs a row at every time of its series; leave out the other "
            "columns' rows in between."
        )
    if isinstance(option, str | list | tuple | set):
        option = dict.fromkeys(split_names(option), True)
    if not isinstance(option, Mapping):
        option = {name: option for name, adds in zip(names, accruing, strict=True) if not adds}
    given: dict[str, Any] = {state_named(name, names, "process_noise"): value for name, value in option.items()}
    unknown = np.array([given.get(name) is True for name in names])
    sigmas = as_floats([1.0 * given.get(name, 0.0) for name in names], "process_noise")
    if sigmas.ndim != 1 or (is_concrete(sigmas) and not np.all(np.isfinite(sigmas) & (np.asarray(sigmas) >= 0))):
        raise ValueError("process_noise must be True, names of states, or their standard deviations, 0 or more.")

    by_column, values = np.asarray(data.logged), np.asarray(data.values)
    logged, absent = np.full(len(names), by_column.all()), np.zeros((len(values), len(names)), bool)
    for j, source in enumerate(data.sources if data.observe is None else ()):
        logged[names.index(source)] = by_column[j]
        absent[:, names.index(source)] = ~np.any(np.nan_to_num(values[..., j]), 1) & (values[:, 0, j] == 0)
    linear = data.observe is None and not np.any(data.counts)
    flags: Any = logged, accruing, np.zeros_like(absent), absent
    return Process(*flags, rounds=1 if linear else _NEWTON_STEPS), sigmas, unknown


def product(a: Array, b: Array) -> Array:
    """A matrix product, in the form that XLA vectorises over a batch of tiny matrices."""
    return jnp.sum(a[:, :, None] * b, axis=1)


class _Linearised(Model):
    """A system with its transition matrix, and the covariance that noise has added: the linear noise approximation.

    Both matrices are in units of `scale`, so that one tolerance suits them whatever the units of the state.
    """

    system: System
    variances: Vector
    logged: Bool[Array, " n"]
    scale: Vector

    discrete = property(lambda self: self.system.model.discrete)  # pyright: ignore[reportAssignmentType]
    period = property(lambda self: self.system.model.period)  # pyright: ignore[reportAssignmentType]
    jumps = property(lambda self: self.system.model.jumps)

    @property
    def _jaxdyn_viewed(self) -> Any:
        return getattr(self.system.model, "_jaxdyn_viewed", self.system.model)

    def _along(self, function: Callable[[Vector], Vector], y: Vector) -> tuple[Vector, Matrix]:
        jacobian, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(y)
        return value, jacobian * self.scale / self.scale[:, None]

    def _noise(self, y: Vector) -> Matrix:
        return jnp.diag(self.variances * (jnp.where(self.logged, y, 1.0) / self.scale) ** 2)

    def _mapped(self, function: Callable[[Vector], Vector], state: Any) -> Any:
        y, jacobian = self._along(function, state[0])
        return y, product(jacobian, state[1]), product(product(jacobian, state[2]), jacobian.T)

    def vector_field(self, t: Float[Array, ""], y: Any) -> Any:
        rate, jacobian = self._along(lambda y: with_flat_powers(self.system, t, y), y[0])
        half = product(jacobian, y[2])
        return rate, product(jacobian, y[1]), half + half.T + self._noise(y[0])

    def step(self, t: Float[Array, ""], y: Any) -> Any:
        after, transition, added = self._mapped(lambda y: with_flat_powers(self.system, t, y), y)
        return after, transition, added + self._noise(after)

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: Any) -> Any:
        return self._mapped(lambda y: self.system.apply(name, t, y), y)


class Transition(NamedTuple):
    """Over an interval: the new state, its derivative in the old, and the covariance added, on the noise's scale."""

    y: Vector
    matrix: Matrix
    added: Matrix
    code: Int[Array, ""]


def transition(
    system: System, y: Vector, span: Float[Array, "2"], variances: Vector, logged: Array, policy: Method, forward: bool
) -> Transition:
    """From `y`, over the times `span`."""
    size = jnp.abs(y) + jnp.where(logged, 0.0, jnp.sqrt(variances * (span[1] - span[0])))
    scale = frozen(jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1.0)))
    model = _Linearised(system, variances, logged, scale)
    whole = System(model, (y, jnp.eye(len(y)), jnp.zeros((len(y), len(y)))))
    problem, solvers, _, refusal = pose(whole, span, policy._replace(densities=False, tight=False))  # it is short
    relative = jnp.pad(logged & (y >= 0) & (not model.discrete), (0, 2 * len(y) ** 2))
    problem = dataclasses.replace(problem, watch=None, fatal=None, relative=relative)
    path, outcome = integrate(problem, solvers, adjoint=FORWARD if forward else None)
    code = jnp.where(refusal == OK, outcome.code, refusal)
    after, matrix, added = whole.state(mask(path.final, code == OK))
    gone = logged & (after == 0)
    rows = jnp.where(gone, 0.0, scale / jnp.where(logged & ~gone, after, 1.0))[:, None]
    return Transition(after, rows * matrix * jnp.where(logged, y, 1.0) / scale, rows * added * rows.T, code)
