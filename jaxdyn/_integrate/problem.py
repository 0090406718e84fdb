"""An initial value problem, and the ways in which its integration can fail."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._jax.equations import Field, Scalar, Vector
from .timetable import Timetable

FINEST_SHARE = 2.0**-24  # of a run with noise, that an adaptive step may be


class Noise(eqx.Module):
    """The `volatility` of an Itô equation: a vector for independent noises, or a matrix with a column for each source.

    `densities` says whether every entry stops at zero or none does, and None leaves that to the equations.
    """

    volatility: Callable[[Scalar, Vector], Array]
    key: PRNGKeyArray
    densities: bool | None = eqx.field(static=True)


class Problem(eqx.Module):
    """An initial value problem. `ts` count from the timetable's origin, and the functions take the model's own time.

    The error in each `relative` entry is controlled with no absolute tolerance. With `cells`, the state is a run of
    fields of that length, and the tolerances follow each field's largest value. Steps have the length `dt`, or a
    user's `controller` chooses them, or else the tolerances do. `max_steps` leaves out those that the timetable ends.
    `watch` gives flags, and the first time of each is kept; `fatal` is a flag that ends the run, and its status.
    The run stops where `until` turns positive.
    `off_cpu` are the solvers to take on any other device, if they differ. A `schedule` has the ends of the steps that
    an earlier run took, apart from those that ended on a stop, and they are then taken again unjudged.
    """

    field: Field
    y0: Vector
    ts: Float[Array, " time"]
    timetable: Timetable
    relative: Bool[Array, " n"]
    rtol: Scalar
    atol: Scalar
    valid: Bool[Array, ""]
    max_steps: int = eqx.field(static=True)
    cells: int | None = eqx.field(static=True, default=None)
    dense: bool = eqx.field(static=True, default=False)
    dt: Scalar | None = None
    max_step: Scalar | None = None
    controller: diffrax.AbstractStepSizeController | Any = None
    watch: Callable[[Scalar, Vector], Bool[Array, " flag"]] | None = None
    fatal: tuple[int, int] | None = eqx.field(static=True, default=None)
    until: Field | None = None
    noise: Noise | None = None
    off_cpu: tuple[diffrax.AbstractSolver, ...] | None = None
    schedule: Float[Array, " step"] | None = None

    @property
    def fixed(self) -> bool:
        """Whether steps cannot be refused."""
        return self.dt is not None and self.controller is None

    @property
    def end(self) -> Scalar:
        """When the run ends: at once, unless it is `valid`."""
        return jnp.where(self.valid, self.ts[-1], self.ts[0])

    def floor(self, size: Vector, relative: Bool[Array, " n"]) -> Vector:
        """The absolute tolerance of each entry."""
        if self.cells is None:
            return jnp.where(relative, 0.0, self.atol)
        # Fields with values above 1 may be logarithms, whose largest value says nothing of the accuracy needed.
        peaks = jnp.minimum(jnp.max(size.reshape(-1, self.cells), axis=1), 1.0)
        return jnp.repeat(self.rtol * peaks, self.cells) + jnp.where(relative, 0.0, self.atol)


def shortest_step(t: Scalar) -> Scalar:
    """The shortest step that moves the time `t`."""
    return 4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + jnp.finfo(t.dtype).tiny ** 0.5
