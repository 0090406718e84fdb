"""One equilibrium, from a guess."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..numerics._implicit import implicit_root
from ..numerics._newton import patient_newton
from ..numerics._options import whole_number
from ..numerics._quick_jit import quick_jit
from ..numerics._stability import is_stable
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, Status, define, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete
from ._branch import Bifurcation
from ._model import Model, System, drift
from ._parameters import admissible

NOT_DIFFERENTIABLE = define(
    28,
    "not_differentiable",
    "The Jacobian at the equilibrium is not finite, so its stability is unknown; look for a root or a power of 0.",
)

_MOST_STATES = 5000


class Equilibrium(eqx.Module):
    """An equilibrium. `jacobian` is that of the vector field or the map, over the flattened state."""

    state: PyTree
    jacobian: Float[Array, "n n"]
    stable: Bool[Array, ""]
    status: Status
    _vector: Float[Array, " n"]
    _names: tuple[str, ...] = eqx.field(static=True)
    _discrete: bool = eqx.field(static=True)

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        """The Jacobian's eigenvalues, the least stable first. Computed on request, as they need a general solver."""
        finite = jnp.all(jnp.isfinite(self.jacobian), axis=(-2, -1))[..., None]
        values = jnp.linalg.eigvals(jnp.where(finite[..., None], self.jacobian, 0.0))
        order = jnp.argsort(-(jnp.abs(values) if self._discrete else values.real), axis=-1)
        return mask(jnp.take_along_axis(values, order, axis=-1), finite)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.stable):
            return eqx.tree_pformat(self)
        if self.status.code == NOT_DIFFERENTIABLE:
            return f"Equilibrium at {number(self._vector)}. {self.status}"
        if not self.status.ok:
            return f"No equilibrium. {self.status}"
        title = (
            f"{'Stable' if self.stable else 'Unstable'} equilibrium, leading eigenvalue {number(self.eigenvalues[0])}"
        )
        values = self._vector
        if len(values) > 40:
            return f"{title}, {len(values)} states"
        return title + "\n" + table(("state", "value"), zip(self._names, values, strict=True))


def equilibrium(model: Model, guess: Any, *, max_steps: int = 200, throw: bool = True) -> Equilibrium:
    """The equilibrium that Newton's method reaches from `guess`, stable or not.

    Its derivatives in the parameters are implicit, in both modes and to any order. Where equilibria form a line
    because a total is conserved, the one with the total of `guess` is returned. The Jacobian is dense, so the state
    may have at most 5000 entries.
    """
    max_steps = whole_number(max_steps, "max_steps", 1, 2**30)
    system = autonomous_system(
        model, guess.state if isinstance(guess, Equilibrium | Bifurcation) else guess, _MOST_STATES
    )
    result = _solve(system, max_steps)
    report(result.status, throw)
    return result


def autonomous_system(model: Model, state: Any, most_states: int) -> System:
    """`System.of`, for a model that can have equilibria and a state small enough for dense algebra."""
    system = System.of(model, state)
    if model.period is not None:
        raise ValueError(f"{type(model).__name__} is forced, so it has cycles and no equilibria; use jd.cycle.")
    size = sum(leaf.size for leaf in jax.tree.leaves(system.like))
    if not 0 < size <= most_states:
        raise ValueError(f"The state has {size} entries; this solver takes from 1 to {most_states}.")
    return system


@quick_jit
def _solve(system: System, max_steps: int) -> Equilibrium:
    model = system.model
    root, code = patient_newton(drift, system.start, system, max_steps=max_steps)
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS), (~model._accepts(system.like), INVALID_INPUT), (True, code)
    )
    return describe(system, root, Status(code))


def describe(system: System, root: Float[Array, " n"], status: Status) -> Equilibrium:
    """The result for a root of `system.drift`, with implicit derivatives, masked if `status` is a failure."""
    root = implicit_root(drift, root, system, regularise=True)
    jacobian = jax.jacfwd(lambda y: system(0.0, y))(root)
    model, root = system.model, mask(root, status.ok)
    rough = status.ok & ~jnp.all(jnp.isfinite(jacobian))  # the state is right all the same, and is kept
    status = Status(first_failure((rough, NOT_DIFFERENTIABLE), (True, status.code)))
    stable = is_stable(jacobian, model.discrete) & status.ok
    return Equilibrium(
        system.state(root), mask(jacobian, status.ok), stable, status, root, model._names(system.like), model.discrete
    )
