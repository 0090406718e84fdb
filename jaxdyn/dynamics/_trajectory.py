"""The result of `simulate`."""

import collections
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..numerics._status import Status
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete
from ._model import System
from ._space_hook import Space


class Trajectory(eqx.Module):
    """States `ys` at times `ts`. Every array in `ys` has time as its first axis.

    `reached` is the time at which the integration ended, `steps` counts its attempted steps, and `stiff` says whether
    it used the implicit method.
    """

    ts: Float[Array, " time"]
    ys: PyTree
    status: Status
    reached: Float[Array, ""]
    steps: Int[Array, ""]
    stiff: Bool[Array, ""]
    _flagged: Float[Array, " concern"]
    _space: Space | None
    _arrays: System
    _rest: Any = eqx.field(static=True)

    @property
    def _system(self) -> System:
        leaves, structure = self._rest
        return eqx.combine(self._arrays, jax.tree.unflatten(structure, leaves))

    @property
    def final(self) -> PyTree:
        """The last state, from which another call can go on."""
        before = (slice(None),) * self.status.code.ndim
        return jax.tree.map(lambda leaf: leaf[(*before, -1)], self.ys)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of the state that changes."""
        system = self[(0,) * self.status.code.ndim]._system if self.status.code.ndim else self._system
        return system.model._names(system.like)

    @property
    def warned(self) -> Bool[Array, ""]:
        """Whether the grid was too short or too coarse. Under `jit` and `vmap` this is the only sign of it."""
        return jnp.any(jnp.isfinite(self._flagged), axis=-1)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was wrong with the grid, and when it first was in any run of a batch."""
        if self._space is None:
            return ()
        first = np.min(np.reshape(self._flagged, (-1, self._flagged.shape[-1])), axis=0)
        found = zip(first, self._space._concerns(), strict=True)
        return tuple(f"At t = {number(t, 4)}: {sentence}" for t, sentence in found if np.isfinite(t))

    def _columns(self) -> Float[Array, "time n"]:
        return jax.vmap(self._system.model._pack)(self.ys)

    def __getitem__(self, index: Any) -> "Trajectory":
        if not self.status.code.ndim:
            raise TypeError("Only a batch of trajectories can be indexed; the states are in .ys and the times in .ts.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Trajectory(traced)"
        if self.status.code.ndim:
            return f"A batch of trajectories, of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"No trajectory. At t = {number(self.reached)}: {self.status}"
        title = f"Trajectory of {len(self.ts)} times from {number(self.ts[0])} to {number(self.ts[-1])}"
        title += f", in {self.steps} steps" + (" (stiff)" if self.stiff else "")
        title = "\n".join([title, *self.warnings])
        names, columns = self.names, np.asarray(self._columns()).T
        if len(names) > 40:
            states, given = self.ys, self._system.model.state_names
            if given and eqx.is_array(states) and states.ndim == 3:
                states = collections.OrderedDict(zip(given, states.swapaxes(0, 1), strict=True))
            leaves = jax.tree.leaves_with_path(states)
            names = [jax.tree_util.keystr(path, simple=True, separator=".") or "y" for path, _ in leaves]
            rows = [
                (name, str(y.shape), y.min(), y.max()) for name, (_, y) in zip(names, leaves, strict=True) if y.size
            ]
            return title + "\n" + table(("state", "shape", "least", "greatest"), rows)
        rows = [(name, y[0], y[-1], y.min(), y.max()) for name, y in zip(names, columns, strict=True)]
        return title + "\n" + table(("state", "first", "last", "least", "greatest"), rows)
