"""The base class of dynamical models, and the flat view of one that solvers work on."""

import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..numerics._text import number
from ..numerics._tracing import as_floats, is_concrete
from ..numerics._users_code import users_code
from ._parameters import Parametrised


class Model(Parametrised):
    """A dynamical system. Declare the parameters as fields and define `vector_field`.

    With `discrete = True`, define `step` instead. The state is an array or any pytree of arrays. `state_names` names
    the entries of a vector state or the rows of a matrix, and `period` says that the system is forced with that period.
    If the forcing jumps, `jumps` lists when, within one period; a derivative in a parameter that moves a jump needs it.
    """

    discrete: ClassVar[bool] = False
    period: ClassVar[float | None] = None
    jumps: ClassVar[Any] = None
    state_names: ClassVar[tuple[str, ...] | None] = None

    def vector_field(self, t: Float[Array, ""], y: PyTree) -> PyTree:
        """The rate of change of the state."""
        raise ValueError(f"{type(self).__name__} must define vector_field(t, y), or step(t, y) with discrete = True.")

    def step(self, t: Float[Array, ""], y: PyTree) -> PyTree:
        """The state one generation later."""
        raise ValueError(f"{type(self).__name__} has discrete = True, so it must define step(t, y).")

    # How solvers see a state. A subclass whose state has parts that never change overrides these.

    def _as_state(self, value: Any) -> PyTree:
        state = _as_arrays(value, "The state")
        names = self.state_names
        if names is not None and eqx.is_array(state) and (state.shape or (1,))[0] != len(names):
            raise ValueError(f"The state must have {len(names)} entries ({', '.join(names)}), not shape {state.shape}.")
        for leaf in jax.tree.leaves(state):
            if is_concrete(leaf) and not np.all(np.isfinite(leaf)):
                shown = f", not {number(leaf)}" if leaf.size <= 8 else ""
                raise ValueError(f"The state must be finite{shown}.")
        return state

    def _accepts(self, state: PyTree) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self._pack(state)))

    def _pack(self, state: PyTree) -> Float[Array, " n"]:
        return ravel_pytree(state)[0]

    def _unpack(self, y: Float[Array, " n"], like: PyTree) -> PyTree:
        return ravel_pytree(like)[1](y)

    def _names(self, like: PyTree) -> tuple[str, ...]:
        if self.state_names is not None and len(self.state_names) == self._pack(like).size:
            return tuple(self.state_names)
        if self.state_names is not None and eqx.is_array(like) and like.ndim == 2:
            return tuple(f"{name}[{i}]" for name in self.state_names for i in range(like.shape[1]))
        return tuple(
            (jax.tree_util.keystr(path, simple=True, separator=".") or "y") + (str(list(index)) if index else "")
            for path, leaf in jax.tree.leaves_with_path(like)
            for index in np.ndindex(leaf.shape)
        )


class System(eqx.Module):
    """A model acting on flat vectors. `like` is a state, which fixes the layout and any constant parts."""

    model: Model
    like: PyTree

    @classmethod
    def of(cls, model: Model, state: Any) -> "System":
        """Check a model and a state as a user gave them."""
        if not isinstance(model, Model):
            given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
            raise ValueError(f"Expected an instance of jd.Model or jd.EvolutionaryModel, not {given}.")
        method = model.step if model.discrete else model.vector_field
        if list(inspect.signature(method).parameters)[1:2] in (["t"], ["time"]):
            raise ValueError(f"{type(model).__name__}: the time comes first and the state second, as in (self, t, y).")
        return cls(model, model._as_state(state))

    @property
    def start(self) -> Float[Array, " n"]:
        """`like`, flat."""
        return self.model._pack(self.like)

    def state(self, y: Float[Array, " n"]) -> PyTree:
        """A flat vector in the user's layout."""
        return self.model._unpack(y, self.like)

    def __call__(self, t: Float[ArrayLike, ""], y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate of change, or in discrete time the next state."""
        model, state = self.model, self.state(y)
        name = "step" if model.discrete else "vector_field"
        with users_code(type(model).__name__):
            out = _as_arrays(getattr(model, name)(jnp.asarray(t, dtype=float), state), f"What {name} returns")
        shapes, expected = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (out, state))
        if shapes != expected and not (y.size == 1 and model._pack(out).size == 1):
            got, wanted = (" and ".join(map(str, each)) or "None" for each in (shapes, expected))
            raise ValueError(f"{type(model).__name__}.{name} returned shape {got} for a state of shape {wanted}.")
        return model._pack(out)

    def check_period(self) -> None:
        """Refuse a model that reads the time but declares no period: it would be frozen at time 0."""
        if self.model.period is None:
            traced = jax.make_jaxpr(lambda t: self(t, self.start))(jnp.zeros(())).jaxpr
            if dce_jaxpr(traced, [True] * len(traced.outvars))[1][0]:
                raise ValueError(f"{type(self.model).__name__} depends on the time t, so it must declare its period.")

    def drift(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What vanishes at an equilibrium: the rate of change, or the change over one generation."""
        return self(0.0, y) - y if self.model.discrete else self(0.0, y)


def drift(y: Float[Array, " n"], system: System) -> Float[Array, " n"]:
    """`System.drift` with the signature of a residual."""
    return system.drift(y)


def _as_arrays(value: Any, name: str) -> PyTree:
    """A list or tuple of numbers is one array; any other pytree keeps its structure."""
    if type(value) in (list, tuple) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value)):
        return as_floats(value, name)
    return jax.tree.map(lambda leaf: as_floats(leaf, name), value, is_leaf=lambda node: type(node) is list)
