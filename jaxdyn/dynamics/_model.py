"""The base class of dynamical models, and the flat view of one that solvers work on."""

import functools
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._core.codes import NEGATIVE_COEFFICIENT
from .._core.text import number
from .._integrate.timetable import Pulse, Timetable
from .._jax.compiling import Tier, warn_at_each_call
from .._jax.equations import Field
from .._jax.equations.switches import UNRESOLVED, find_switches
from .._jax.jaxprs import reads_first_input
from .._jax.tracing import as_floats, is_concrete
from .._jax.users_code import users_code
from ..space import Grid
from ..space._context import in_context
from ..space._tracking import Tracked, tracked_densities
from ._forcing import pulse_options, pulses_of
from ._parameters import Parametrised

_LONG_STATE = 200


class Model(Parametrised):
    """A dynamical system. Declare the parameters as fields and define `vector_field`.

    With `discrete = True`, define `step` instead. The state is an array or any pytree of arrays. `state_names` names
    the entries of a vector state or the rows of a matrix, and `period` says that the system is forced with that period.
    `jumps` lists times, within one period, on which steps must end. On a grid, `neighbours_only = True` promises that
    each cell of a line is coupled to its neighbours alone, so that a CPU compiles only the banded method.
    """

    discrete: ClassVar[bool] = False
    period: ClassVar[float | None] = None
    jumps: ClassVar[Any] = None
    state_names: ClassVar[tuple[str, ...] | None] = None
    neighbours_only: ClassVar[bool] = False

    def vector_field(self, t: Float[Array, ""], y: PyTree) -> PyTree:
        """The rate of change of the state."""
        raise ValueError(f"{type(self).__name__} must define vector_field(t, y), or step(t, y) with discrete = True.")

    def step(self, t: Float[Array, ""], y: PyTree) -> PyTree:
        """The state one generation later."""
        raise ValueError(f"{type(self).__name__} has discrete = True, so it must define step(t, y).")

    # How solvers see a state. A subclass whose state has parts that never change overrides these.

    def _jaxdyn_pulse(self, name: str, t: Float[Array, ""], y: PyTree) -> PyTree:
        if any(pulse_options(self, name)[1:]):
            raise ValueError(f"{type(self).__name__}.{name}: others= and guild= are for models that evolve.")
        return getattr(self, name)(t, y)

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
    """A model acting on flat vectors. `like` is a state, which fixes the layout and any constant parts.

    `limited` says whether flows on a grid take the limited scheme by default. With None they are centred.
    """

    model: Model
    like: PyTree
    limited: Bool[Array, ""] | None = None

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

    @property
    def size(self) -> int:
        """How many entries the state has."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.like))

    @property
    def tier(self) -> Tier:
        """How to compile an integration of this system."""
        return "vectors" if self.size >= _LONG_STATE else "scalars"

    def state(self, y: Float[Array, " n"]) -> PyTree:
        """A flat vector in the user's layout."""
        return self.model._unpack(y, self.like)

    def __call__(self, t: Float[ArrayLike, ""], y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate of change, or in discrete time the next state."""
        return self.apply("step" if self.model.discrete else "vector_field", t, y)

    def apply(self, name: str, t: Float[ArrayLike, ""], y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The model's method of that name, which takes a time and a state, and returns something of the same shape."""
        model, state = self.model, self.state(y)
        method = (
            getattr(model, name) if name in ("step", "vector_field") else functools.partial(model._jaxdyn_pulse, name)
        )
        title = type(getattr(model, "_jaxdyn_viewed", model)).__name__

        def equations(at: Float[Array, " n"]) -> PyTree:
            return method(jnp.asarray(t, dtype=float), state if at is y else self.state(at))

        with users_code(title), tracked_densities() as tracked:
            out = _as_arrays(in_context(equations, y, self.limited), f"What {name} returns")
        shapes, expected = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (out, state))
        if shapes != expected and not (y.size == 1 and model._pack(out).size == 1):
            got, wanted = (" and ".join(map(str, each)) or "None" for each in (shapes, expected))
            raise ValueError(f"{title}.{name} returned shape {got} for a state of shape {wanted}.")
        if name in ("step", "vector_field") and (grids := grids_of(model, tracked)):
            out = _confined(grids, out, state, model.discrete)
        return model._pack(out)

    def grids(self) -> list[Grid]:
        """The grids that the model uses or holds. Finding them traces it."""
        with tracked_densities() as tracked:
            jax.eval_shape(lambda: self(0.0, self.start))
        return grids_of(self.model, tracked)

    def coefficient_checks(self, t: Float[ArrayLike, ""]) -> list[tuple[Bool[ArrayLike, ""], int]]:
        """For `first_failure`: whether each traced coefficient of diffusion is negative, at the state `like`."""
        with tracked_densities() as tracked:
            self(t, self.start)
        return [(density.negative, NEGATIVE_COEFFICIENT) for density in tracked if density.negative is not None]

    def check_period(self) -> None:
        """Refuse a model that reads the time but declares no period: it would be frozen at time 0."""
        if self.model.period is None:
            traced = jax.make_jaxpr(lambda t: self(t, self.start))(jnp.zeros(())).jaxpr
            if reads_first_input(traced) or pulses_of(self.model):
                name = type(getattr(self.model, "_jaxdyn_viewed", self.model)).__name__
                raise ValueError(f"{name} depends on the time t, so it must declare its period.")

    def timetable(self, field: Field, y: Float[Array, " m"], origin: Float[Array, ""], pulse: Any = None) -> Timetable:
        """When `field(t, y)` switches and pulses act, in time since `origin`.

        `field` is this system, or holds it. `pulse(name, t, y)` applies a pulse, if `y` is not the system's own state.
        """
        model, pulses = self.model, []
        period = None if model.period is None else as_floats(model.period, "period")
        for name, times in pulses_of(model).items():
            apply = functools.partial(pulse or self.apply, name)
            pulses.append(Pulse(times, eqx.filter_closure_convert(apply, origin, y if pulse else self.start)))
        if model.discrete:
            return Timetable(origin, period, None, pulses, None)
        jumps = as_floats(() if model.jumps is None else model.jumps, "jumps").ravel()
        switches = find_switches(field, origin, y, periodic=period is not None)
        if switches is not None and switches.unresolved and not jumps.size:
            warn_at_each_call(UNRESOLVED.format(type(getattr(model, "_jaxdyn_viewed", model)).__name__))
        return Timetable(origin, period, jumps if jumps.size else None, pulses, switches)

    def drift(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What vanishes at an equilibrium: the rate of change, or the change over one generation."""
        return self(0.0, y) - y if self.model.discrete else self(0.0, y)


def drift(y: Float[Array, " n"], system: System) -> Float[Array, " n"]:
    """`System.drift` with the signature of a residual."""
    return system.drift(y)


def grids_of(model: Model, tracked: list[Tracked]) -> list[Grid]:
    """The grids that a model has used, and then those that it holds."""
    held = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Grid))
    return [each for each in (*(density.grid for density in tracked), *held) if isinstance(each, Grid)]


def habitat_of(grids: list[Grid]) -> Bool[np.ndarray, "*cell"] | None:
    """The cells that are in the habitat of any of the grids, or None for all."""
    masks = [grid.habitat for grid in grids if grid.shape == grids[0].shape]
    return None if any(mask is None for mask in masks) else np.any(np.array(masks), axis=0)


def _confined(grids: list[Grid], out: PyTree, state: PyTree, discrete: bool) -> PyTree:
    """The rate of change or the next state, with no change outside the habitat."""
    if (habitat := habitat_of(grids)) is None:
        return out
    leaves, structure = jax.tree.flatten(out)
    return structure.unflatten(
        jnp.where(habitat, new, old if discrete else 0.0) if grids[0]._holds(new.shape) else new
        for new, old in zip(leaves, jax.tree.leaves(state), strict=True)
    )


def _as_arrays(value: Any, name: str) -> PyTree:
    """A list or tuple of numbers is one array; any other pytree keeps its structure."""
    if type(value) in (list, tuple) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value)):
        return as_floats(value, name)
    return jax.tree.map(lambda leaf: as_floats(leaf, name), value, is_leaf=lambda node: type(node) is list)
