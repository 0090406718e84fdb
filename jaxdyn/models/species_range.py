"""A species' range on a gradient, with a specialist predator: Holt, Barfield, Filin and Forde (2011), A6-A11.

    N_T = N_XX + N (1 - N^theta - (Z - BX)^2 / 2 - P)
    Z_T = Z_XX + 2 (ln N)_X Z_X - A (Z - BX)
    P_T = delta P_XX + P (alpha N - mu)

Densities are kept as logarithms. The far tails decide the outcome, and any floor under them changes it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..dynamics import Model, parameter
from ..space import Grid

__all__ = ["RangeState", "SpeciesRange"]


class RangeState(NamedTuple):
    """ln N, the prey's mean trait Z, and ln P or None, on the grid."""

    log_prey: Float[Array, "*time cell"]
    trait: Float[Array, "*time cell"]
    log_predator: Float[Array, "*time cell"] | None = None

    @property
    def prey(self) -> Float[Array, "*time cell"]:
        """N."""
        return jnp.exp(self.log_prey)

    @property
    def predator(self) -> Float[Array, "*time cell"]:
        """P, which is 0 if there is no predator."""
        return jnp.zeros_like(self.log_prey) if self.log_predator is None else jnp.exp(self.log_predator)


class SpeciesRange(Model):
    """A prey that adapts along a gradient, and its predator. The defaults are those of the paper's Fig. A4.

    `A` is the genetic potential and `B` the steepness of the gradient. `theta=None` drops density dependence. The
    predator is there if the state has one. On a plane the gradient runs along x.
    """

    grid: Grid
    A: float = parameter(0.5, at_least=0)
    B: float = parameter(0.83)
    theta: float | None = parameter(8.0, above=0)
    alpha: float = parameter(1.25 / 10**0.5, at_least=0)
    mu: float = parameter(0.25 / 10**0.5, at_least=0)
    delta: float = parameter(2.5 / 10**0.5, at_least=0)

    neighbours_only = True

    def __check_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise ValueError(
                f"SpeciesRange needs a grid first, such as jd.Grid(-60, 60, cells=1200), not {self.grid!r}."
            )

    def vector_field(self, t: Float[Array, ""], y: RangeState) -> RangeState:
        grid, (log_prey, trait, log_predator) = self.grid, y
        lag = trait - self.B * grid.x
        crowding = 0.0 if self.theta is None else jnp.exp(self.theta * log_prey)
        return RangeState(
            grid.log_diffusion(log_prey) + 1 - crowding - lag**2 / 2 - y.predator,
            grid.gene_flow(trait, log_prey) - self.A * lag,
            None
            if log_predator is None
            else self.delta * grid.log_diffusion(log_predator) + self.alpha * y.prey - self.mu,
        )

    def _as_state(self, value: Any) -> RangeState:
        if not isinstance(value, RangeState):
            raise ValueError("The state must be a species_range.RangeState(log_prey, trait, log_predator=None).")
        fields = {}
        for name, field in value._asdict().items():
            if field is not None or name != "log_predator":
                fields[name] = self.grid._start(field, name)
        return RangeState(**fields)
