"""One equilibrium, from a guess."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..._core.codes import (
    INVALID_INPUT,
    INVALID_PARAMETERS,
    NEGATIVE_ROOT,
    NOT_CONVERGED,
    NOT_DIFFERENTIABLE,
    OK,
    UNCERTAIN_EIGENVALUE,
)
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.second_pass import in_two_passes
from ..._jax.selective import where_needed
from ..._jax.tracing import frozen, is_concrete, tolerance
from ..._solve.implicit import implicit_root
from ..._solve.linear import balanced, is_singular, norm
from ..._solve.newton import patient_newton, rounding_errors
from ..._solve.positive import linearised, settle
from ..._solve.spectra import ordered_eigenvalues
from ..._solve.stability import is_stable
from ...space import Grid
from .._bifurcation.branch import Bifurcation
from .._densities import stays_non_negative
from .._forcing import pulses_of
from .._model import Model, System, drift, grids_of, habitat_of
from .._parameters import admissible
from .._totals import Totals, conserved_totals, sizes
from .on_grid import steady_fields

_MOST_STATES = 5000
_MOST_ON_PLANE, _MOST_ON_GRID = 400, 2**22  # with a dense Jacobian, and with none
_LARGE = 100  # beyond this, looking for totals takes longer than the search
_NEARLY_SINGULAR = 1e-10


class Equilibrium(eqx.Module):
    """An equilibrium.

    Attributes:
        state: The state, laid out like the guess.
        jacobian: That of the vector field or the map, over the flattened state. None on a large grid.
        stable: Whether every perturbation that keeps the conserved totals decays.
        status: How the solve ended.
    """

    state: PyTree
    jacobian: Float[Array, "n n"] | Any
    stable: Bool[Array, ""]
    status: Status
    _conserved: Int[Array, ""]
    _vector: Float[Array, " n"]
    _names: tuple[str, ...] = eqx.field(static=True)
    _discrete: bool = eqx.field(static=True)
    _eigenvalue: Complex[Array, ""] | None = None

    @property
    def conserved(self) -> Int[Array, ""]:
        """How many totals were held. Each adds a neutral eigenvalue to the Jacobian."""
        return self._conserved

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        """The Jacobian's eigenvalues, the least stable first. On a large grid there is only the leading one."""
        if self._eigenvalue is not None:
            return self._eigenvalue[..., None]
        return ordered_eigenvalues(self.jacobian, by_modulus=self._discrete)

    @property
    def leading_eigenvalue(self) -> Complex[Array, ""]:
        """The least stable eigenvalue, apart from those of conserved totals. It has derivatives."""
        return _first_not_neutral(self.eigenvalues, self._discrete, self.conserved)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.stable):
            return eqx.tree_pformat(self)
        if self.status.code == NOT_DIFFERENTIABLE:
            return f"Equilibrium at {number(self._vector)}. {self.status}"
        if self.status.code == UNCERTAIN_EIGENVALUE:
            return f"Equilibrium of {len(self._vector)} states. {self.status}"
        if not self.status.ok:
            return f"No equilibrium. {self.status}"
        title = f"{'Stable' if self.stable else 'Unstable'} equilibrium"
        title += f", leading eigenvalue {number(self.leading_eigenvalue)}"
        title += f", with {self.conserved} conserved total{'s' * (int(self.conserved) > 1)}" if self.conserved else ""
        values = self._vector
        if len(values) > 40 or self.jacobian is None:
            return f"{title}, {len(values)} states"
        return title + "\n" + table(("state", "value"), zip(self._names, values, strict=True))


@jax.jit
def _first_not_neutral(values: Complex[Array, "*batch n"], neutral: float, count: Array) -> Complex[Array, "*batch"]:
    """The first of the values, leaving out the `count` that are nearest to `neutral`."""
    ranks = jnp.argsort(jnp.argsort(jnp.abs(frozen(values) - neutral)))
    kept = ranks >= jnp.minimum(count, values.shape[-1] - 1)[..., None]
    return jnp.take_along_axis(values, jnp.argmax(kept, axis=-1, keepdims=True), axis=-1)[..., 0]


def equilibrium(model: Model, guess: Any, *, max_steps: int = 200, throw: bool = True) -> Equilibrium:
    """The equilibrium that Newton's method reaches from `guess`, stable or not.

    Weighted sums of the state that the equations conserve keep the values that they have in `guess`. If the system
    cannot turn negative and no entry of `guess` is, nor is any of the result: where Newton's method fails at that, the
    dynamics are followed instead. Derivatives, in the parameters and the totals, are implicit, in both modes and to any
    order.

    No Jacobian matrix is formed on a `jd.Grid` with a habitat, on a plane with over 400 entries, or on a line with over
    5000. The only totals that are then held are weighted sums of whole fields.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel` that is not forced.
        guess: A state, an earlier result, or a bifurcation. It may have 5000 entries, or on a grid 4 million.
        max_steps: The most steps of Newton's method.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the state is NaN.

    Returns:
        The `Equilibrium`.

    Raises:
        ValueError: If the model is forced, or the guess is not a finite state of it.
        SolverError: If no equilibrium is found.

    Example:
        >>> class Exchange(jd.Model):
        ...     def vector_field(self, t, y): return (2 * y[0] - y[1]) * jnp.array([-1, 1])
        >>> found = jd.equilibrium(Exchange(), [3.0, 0.0])
        >>> found.state.round(6).tolist(), bool(found.stable)
        ([1.0, 2.0], True)
    """
    max_steps = whole_number(max_steps, "max_steps", 1, 2**30)
    state = guess.state if isinstance(guess, Equilibrium | Bifurcation) else guess
    grids = _large_grids(System.of(model, state))
    system = autonomous_system(model, state, _MOST_ON_GRID if grids else _MOST_STATES)
    if grids:
        result = _solve_on_grid(system, grids, max_steps)
    else:  # Newton's method alone nearly always does, and then the rest need not compile.
        result = in_two_passes(lambda: _solve(system, max_steps, False), lambda: _solve(system, max_steps, True)[0])
    report(result.status, throw)
    return result


def _large_grids(system: System) -> list[Grid]:
    """The model's grids, if it is to be solved with no matrix."""
    size = system.size
    grids = system.grids() if size > _MOST_ON_PLANE else grids_of(system.model, [])
    if not grids or habitat_of(grids) is not None:
        return grids
    return grids if size > (_MOST_STATES if len(grids[0].shape) == 1 else _MOST_ON_PLANE) else []


@compiled("vectors")
def _solve_on_grid(system: System, grids: list[Grid], max_steps: int) -> Equilibrium:
    found = steady_fields(system, grids, max_steps)
    status = Status(found.code)
    root, value = mask(found.root, status.ok | (found.code == UNCERTAIN_EIGENVALUE)), mask(found.eigenvalue, status.ok)
    discrete = system.model.discrete
    return Equilibrium(system.state(root), None, found.stable, status, found.conserved, root, (), discrete, value)


def autonomous_system(model: Model, state: Any, most_states: int) -> System:
    """`System.of`, for a model that can have equilibria and a state small enough for dense algebra."""
    system = System.of(model, state)
    if model.period is not None or pulses_of(model):
        raise ValueError(f"{type(model).__name__} is forced, so it has cycles and no equilibria; use jd.cycle.")
    if not 0 < system.size <= most_states:
        raise ValueError(f"The state has {system.size} entries; this solver takes from 1 to {most_states}.")
    return system


@compiled(lambda system, *_: "vectors" if system.size > _LARGE else "none")
def _solve(system: System, max_steps: int, thorough: bool) -> tuple[Equilibrium, Bool[Array, ""]]:
    """The result, and whether it needs the `thorough` search, which holds totals and keeps signs."""
    model, start, totals = system.model, system.start, None
    if thorough and len(start) > _LARGE:
        singular = is_singular(jax.jacfwd(frozen(system).drift)(frozen(start)), _NEARLY_SINGULAR)
        totals = jax.lax.cond(singular, lambda: conserved_totals(system), lambda: Totals.none(system))
    elif thorough:
        totals = conserved_totals(system)
    root, code = patient_newton(held_drift, start, (system, totals), max_steps=max_steps)
    root = root if totals is None else totals.cleaned(root)
    negative = jnp.any(root < 0)
    doubtful = jnp.all(start >= 0) & (negative | (code != OK))
    if totals is not None:
        positive, reached, other = where_needed(doubtful, non_negative_root, system, totals, root, chunk=16)
        root = jnp.where(reached, other, root)
        code = jnp.where(reached, OK, first_failure((code != OK, code), (positive & negative, NEGATIVE_ROOT)))
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS),
        (~model._accepts(system.like), INVALID_INPUT),
        *system.coefficient_checks(0.0),
        (code != OK, code),
        (~is_equilibrium(system, totals, root, sizes(system)), NOT_CONVERGED),
    )
    result = describe(system, totals, root, Status(code))
    singular = is_singular(frozen(result.jacobian) - model.discrete * jnp.eye(len(root)), _NEARLY_SINGULAR)
    return result, doubtful | singular


def non_negative_root(system: System, totals: Totals, first: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """Whether the system cannot turn negative, whether a root that is not negative was then found, and that root."""
    start, size, discrete = system.start, totals.size, system.model.discrete
    positive = stays_non_negative(system, jnp.fmax(size, jnp.abs(first)), discrete)
    f = linearised(lambda y: totals.held(system(0.0, y), y, start, discrete))
    end = settle(f, jnp.where(positive, jnp.where(start > 0, start, 1e-3 * size), jnp.nan), size, discrete=discrete)
    return positive, positive & end.converged, jnp.where(end.absent, 0.0, end.y)


def held_drift(y: Float[Array, " n"], args: tuple[System, Totals | None]) -> Float[Array, " n"]:
    """Zero at an equilibrium that has the totals of `system.like`."""
    system, totals = args
    return system.drift(y) if totals is None else system.drift(y) + totals.restoring @ (system.start - y)


def is_equilibrium(system: System, totals: Totals | None, y: Array, size: Float[Array, " n"]) -> Bool[Array, ""]:
    """The check that gives the status, whatever the search: each equation balances beside its own terms.

    The totals must be right too. An entry that is below 1e-14 of its `size` need not be told from zero.
    """
    system, totals, y, size = frozen((system, totals, y, size))
    jacobian, value = jax.jacfwd(lambda y: (system.drift(y),) * 2, has_aux=True)(y)
    reach = tolerance(1e-8) * jnp.abs(y) + tolerance(1e-14) * size
    allowed = jnp.nan_to_num(jnp.abs(jacobian), posinf=0.0) @ reach + 8 * jnp.nan_to_num(
        rounding_errors(drift, y, system)
    )
    return jnp.all(jnp.abs(value) <= allowed) & (totals is None or totals.kept(system, y, system.start))


def describe(system: System, totals: Totals | None, root: Float[Array, " n"], status: Status) -> Equilibrium:
    """The result for a root of `held_drift`, with implicit derivatives, masked if `status` is a failure."""
    root = implicit_root(held_drift, root, (system, totals), regularise=True)
    jacobian = jax.jacfwd(lambda y: system(0.0, y))(root)
    model, root = system.model, mask(root, status.ok)
    rough = status.ok & ~jnp.all(jnp.isfinite(jacobian))  # the state is right all the same, and is kept
    status = Status(first_failure((rough, NOT_DIFFERENTIABLE), (True, status.code)))
    within, count = jacobian, jnp.int32(0)
    if totals is not None:  # their neutral eigenvalues become stable ones, of the size of the rest
        rate = 1.0 if model.discrete else norm(balanced(frozen(jacobian)))
        within, count = jacobian - rate * totals.projector, totals.count
    stable = is_stable(within, model.discrete) & status.ok
    names = model._names(system.like)
    return Equilibrium(
        system.state(root), mask(jacobian, status.ok), stable, status, count, root, names, model.discrete
    )
