"""A model's `volatility`, checked and made the noise of a `Problem`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.options import single_key
from ..._integrate.problem import Noise
from ..._jax.users_code import users_code
from .._model import Model, System, _as_arrays


class Volatility(NamedTuple):
    """The model's `method`, and the key of the Brownian path."""

    method: Callable[..., Any]
    key: PRNGKeyArray

    def of(self, system: System, t: Float[Array, ""], densities: bool | None) -> Noise:
        """The noise on the system's flat state."""
        flat = eqx.filter_closure_convert(lambda t, y: self._flat(system, t, y), t, system.start)
        return Noise(flat, self.key, densities)

    def _flat(self, system: System, t: Array, y: Float[Array, " n"]) -> Float[Array, "n *source"]:
        model, state = system.model, system.state(y)
        with users_code(type(model).__name__):
            given = _as_arrays(self.method(model, t, state), "What volatility returns")
        shapes, expected = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (given, state))
        if shapes == expected:
            return model._pack(given)
        if [shape[:-1] for shape in shapes] == expected and len({shape[-1:] for shape in shapes}) == 1:
            return jax.vmap(model._pack, -1, 1)(given)
        if eqx.is_array(given) and (given.shape[:-1] == y.shape or given.size == y.size == 1):
            return given.reshape(len(y), -1)
        got, wanted = (" and ".join(map(str, each)) or "None" for each in (shapes, expected))
        raise ValueError(
            f"{type(model).__name__}.volatility returned shape {got} for a state of shape {wanted}. It must be shaped "
            "like the state, or have one more axis, the last, over the sources of noise."
        )


def checked_noise(model: Model, key: Any, solver: Any, controller: Any, adjoint: Any, dense: bool) -> Volatility:
    """The noise of a run with a key, whose other options must suit it."""
    name, method = type(model).__name__, getattr(type(model), "volatility", None)
    if model.discrete:
        raise ValueError(f"{name} has discrete time, so it takes no key; see jd.individuals and jd.lattice.")
    if not inspect.isfunction(method):
        raise ValueError(f"A key is for noise, but {name} has no method volatility(self, t, y).")
    for_noise = isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)
    for_noise &= not isinstance(solver, diffrax.AbstractFosterLangevinSRK)  # it needs positions and velocities
    if not (for_noise or solver in ("auto", "explicit")):
        raise ValueError(
            f"With a key, solver must be one of diffrax's explicit solvers for noise, such as Heun(), Euler(), "
            f"ItoMilstein() or ShARK(), not {solver if isinstance(solver, str) else type(solver).__name__!r}."
        )
    if not (controller is None or isinstance(controller, diffrax.ConstantStepSize)):
        raise ValueError("With a key, a stepsize_controller would bias the run; set rtol, max_step or dt.")
    if dense or isinstance(adjoint, diffrax.BacksolveAdjoint):
        raise ValueError("A run with a key cannot be interpolated, so it takes no dense=True or BacksolveAdjoint().")
    return Volatility(method, single_key(key))
