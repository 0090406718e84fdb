"""The result of `simulate`."""

import collections
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._core.padding import Packed
from ..._core.status import Status, mask
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.tracing import as_floats, is_concrete
from ...space import Grid
from ...space._checks import CONCERNS
from .._model import System


class Trajectory(eqx.Module):
    """States `ys` at times `ts`. Every array in `ys` has time as its first axis.

    `reached` is the time at which the integration ended, and any later `ys` are NaN. `steps` counts its attempted
    steps, and `stiff` says whether it used the implicit method.
    """

    ts: Float[Array, " time"]
    ys: PyTree
    status: Status
    reached: Float[Array, ""]
    steps: Int[Array, ""]
    stiff: Bool[Array, ""]
    _stopped: PyTree | None
    _dense: Any
    _flagged: Float[Array, " concern"]
    _grid: Grid | None
    _packed_system: Packed

    @property
    def _system(self) -> System:
        return self._packed_system.unpacked()

    @property
    def final(self) -> PyTree:
        """The state at the time `reached`, from which another call can go on."""
        if self._stopped is not None:
            return self._stopped
        before = (slice(None),) * self.status.code.ndim
        return jax.tree.map(lambda leaf: leaf[(*before, -1)], self.ys)

    def evaluate(self, t: Float[ArrayLike, "*time"]) -> PyTree:
        """The state at any times, for a run that was made with `dense=True`.

        Args:
            t: A time, or an array of them.

        Returns:
            The states, with the axes of `t` first, after those of a batch. They are NaN outside the run.

        Raises:
            ValueError: If the run was not made with `dense=True`.
        """
        if self._dense is None:
            raise ValueError("The run kept only the states at ts; pass dense=True to jd.simulate.")
        return _evaluate(self, as_floats(t, "t"))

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
        if self._grid is None:
            return ()
        first = np.min(np.reshape(self._flagged, (-1, self._flagged.shape[-1])), axis=0)
        found = zip(first, CONCERNS, strict=True)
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
        if self._stopped is not None and self.reached < self.ts[-1]:
            title += f", stopped at {number(self.reached)}"
        title = "\n".join([title, *self.warnings])
        if self._system.start.size > 40:
            states, given = self.ys, self._system.model.state_names
            if given and eqx.is_array(states) and states.ndim >= 3:
                states = collections.OrderedDict(zip(given, states.swapaxes(0, 1), strict=True))
            leaves = jax.tree.leaves_with_path(states)
            names = [jax.tree_util.keystr(path, simple=True, separator=".") or "y" for path, _ in leaves]
            rows = [
                (name, str(y.shape), np.nanmin(y), np.nanmax(y))
                for name, (_, y) in zip(names, leaves, strict=True)
                if y.size
            ]
            return title + "\n" + table(("state", "shape", "least", "greatest"), rows)
        shown = ~(np.asarray(self.ts) > np.asarray(self.reached)) | (self._stopped is None)
        names, columns = self.names, np.asarray(self._columns())[shown].T
        rows = [(name, y[0], y[-1], y.min(), y.max()) for name, y in zip(names, columns, strict=True)]
        return title + "\n" + table(("state", "first", "last", "least", "greatest"), rows)


@compiled("none")
def _evaluate(run: Trajectory, t: Array) -> PyTree:
    if run.status.code.ndim:
        return jax.vmap(lambda run: _evaluate(run, t))(run)
    if t.ndim:
        return jax.vmap(lambda t: _evaluate(run, t))(t)
    (steps, origin), inside = run._dense, (t >= run.ts[0]) & (t <= run.reached)
    elapsed = t - origin
    y = steps.evaluate(elapsed + jax.lax.stop_gradient(jnp.clip(elapsed, steps.t0, steps.t1) - elapsed))
    return run._system.state(mask(y, inside & run.status.ok))
