"""A map over two parameters in bare JAX: no statuses, no labels, no store."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float


def bare_map(
    fn: Callable[[Any], Any], model: Any, axes: dict[str, Float[np.ndarray, " value"]], batch_size: int | None = None
) -> Callable[[], Any]:
    """`jit(vmap(fn))` over the whole grid, or with a `batch_size`, `lax.map` over batches that stay in cache."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    values = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}

    @jax.jit
    def run(model: Any, values: Any) -> Any:
        def cell(values: Any) -> Any:
            return fn(model.replace(**values))

        flat = jax.vmap(cell)(values) if batch_size is None else jax.lax.map(cell, values, batch_size=batch_size)
        return jax.tree.map(lambda leaf: leaf.reshape(grids[0].shape), flat)

    return lambda: run(model, values)
