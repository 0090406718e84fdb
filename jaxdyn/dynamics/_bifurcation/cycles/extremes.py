"""An integration that keeps the least and the greatest value of each entry, between its steps too."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from ...._integrate.explicit import RungeKutta
from ...._integrate.flow import FlowController, flow
from ...._jax.equations import Field, Vector
from ...._jax.tracing import tolerance

_MAX_STEPS = 200_000


class _Watching(FlowController):  # pyright: ignore[reportGeneralTypeIssues]
    field: Field | None = None

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, *args: Any, **kwargs: Any) -> Any:
        """Where an entry turns within a step, its extreme is that of the cubic through the ends."""
        assert self.field is not None
        keep, *times, now, result = super().adapt_step_size(t0, t1, y0, y1_candidate, *args, **kwargs)
        first, last = (t1 - t0) * self.field(t0, y0), (t1 - t0) * self.field(t1, y1_candidate)
        rise, turns = y1_candidate - y0, keep & (first * last < 0)
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        s = jnp.clip(-first / (square - jnp.sign(first) * jnp.sqrt(jnp.abs(square**2 - 3 * cube * first))), 0, 1)
        turn = y0 + s * (first + s * (square + s * cube))
        turn = jnp.where(turns & jnp.isfinite(turn), turn, y0)
        return keep, *times, now._replace(low=jnp.minimum(now.low, turn), high=jnp.maximum(now.high, turn)), result


def with_extremes(field: Field, y0: Vector, unit: Callable[[Array], Array]) -> tuple[Vector, Vector, Vector]:
    """The state at time 1 or NaN, and the extremes on the way. Errors are measured in `unit(size)`."""
    controller = _Watching(lambda size: tolerance(1e-9) * unit(size), 0.02, 0.1, _MAX_STEPS, None, field)
    last, run = flow(field, y0, RungeKutta(diffrax.Tsit5()), controller)
    return jnp.where(run.arrived, last, jnp.nan), run.low, run.high
