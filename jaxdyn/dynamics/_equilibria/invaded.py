"""An equilibrium from one guess that must serve for many parameter values."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.compiling import compiled
from ..._jax.selective import where_needed
from ..._jax.tracing import frozen, tolerance
from .._model import Model, System
from .._totals import conserved_totals
from .equilibrium import Equilibrium, equilibrium, non_negative_root

_MOST_STATES = 200  # beyond this, the entries are cells or classes, and not species


def equilibrium_with_its_species(model: Model, guess: Any) -> Equilibrium:
    """`equilibrium`, unless that is an unstable state without some species of `guess`.

    Newton's method falls to such a state from a poor guess. The dynamics are then followed, which keep every species
    that can persist.
    """
    system = System.of(model, guess)
    if system.size > _MOST_STATES:
        return equilibrium(model, guess)
    first = equilibrium(model, guess, throw=False)
    return equilibrium(model, _better_guess(system, model._pack(first.state), first.stable))


@compiled("none")
def _better_guess(system: System, root: Float[Array, " n"], stable: Array) -> Any:
    def search(system: System, root: Array) -> tuple[Array, Array, Array]:
        return non_negative_root(system, conserved_totals(system), root)

    start = system.start
    lost = jnp.any(jnp.abs(root) < tolerance(1e-9) * start) & jnp.all(start >= 0)
    _, reached, other = where_needed(lost & ~stable, search, system, root, chunk=16)
    return system.state(frozen(jnp.where(reached, other, start)))
