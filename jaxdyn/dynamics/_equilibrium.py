"""One equilibrium, from a guess."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..numerics._implicit import implicit_root
from ..numerics._newton import newton
from ..numerics._stability import is_stable
from ..numerics._status import INVALID_INPUT, INVALID_PARAMETERS, Status, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete
from ._model import Model, System, drift
from ._parameters import admissible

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
    system = System.of(model, guess.state if isinstance(guess, Equilibrium) else guess)
    if model.period is not None:
        raise ValueError(f"{type(model).__name__} is forced, so it has cycles and no equilibria; use jd.cycle.")
    size = sum(leaf.size for leaf in jax.tree.leaves(system.like))
    if size > _MOST_STATES:
        raise ValueError(f"The state has {size} entries; jd.equilibrium takes at most {_MOST_STATES}.")
    result = _solve(system, max_steps)
    report(result.status, throw)
    return result


@eqx.filter_jit
def _solve(system: System, max_steps: int) -> Equilibrium:
    model = system.model
    root, code = newton(drift, system.start, system, max_steps=max_steps)
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS), (~model._accepts(system.like), INVALID_INPUT), (True, code)
    )
    return describe(system, root, Status(code))


def describe(system: System, root: Float[Array, " n"], status: Status) -> Equilibrium:
    """The result for a root of `system.drift`, with implicit derivatives, masked if `status` is a failure."""
    root = implicit_root(drift, root, system, regularise=True)
    jacobian = jax.jacfwd(lambda y: system(0.0, y))(root)
    model, root = system.model, mask(root, status.ok)
    stable = is_stable(jacobian, model.discrete) & status.ok
    return Equilibrium(
        system.state(root), mask(jacobian, status.ok), stable, status, root, model._names(system.like), model.discrete
    )
