"""Estimates from long runs, as functions that can be differentiated, and their standard errors.

Where a perturbation of the residents dies away, the derivative of a run is that of the long-run mean. In chaos it is
not. There, residents are run only at the nodes of a fixed lattice of traits, and interpolated between them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._batching.jaxprs import inputs_of_jumps
from ..._batching.selective import smoothly_where_needed
from ..._core.tracing import frozen
from ..._solve.implicit import underivable
from .._guild import title
from .._scale import Box

T = TypeVar("T")

_NODES = 32  # of the lattice, along each axis
_DRAW, _STATE = 0, 1


def estimate(
    by_block: Callable[..., Array], ecology: Any, traits: Array, chaotic: Bool[Array, ""], interpolate: bool, *args: Any
) -> Array:
    """The mean over the blocks of `by_block(model, traits, *args)`.

    For `chaotic` residents its derivative in the parameters is NaN, as is that in `traits` unless they `interpolate`.
    """
    weights, ecology = ecology.run.weights, ecology.with_weights(None)
    unknown = _with_nan_derivative(chaotic, (ecology.model, None if interpolate else traits))
    unknown += 0.0 if ecology.run.key is None else _refusing_jumps(ecology, traits)
    if ecology.run.key is None:
        blocks = (
            None
            if interpolate
            else smoothly_where_needed(True, by_block, *frozen((ecology, traits)), *args, chunk=None)
        )
    else:
        blocks = smoothly_where_needed(~(chaotic & interpolate), by_block, ecology, traits, *args, chunk=None)
    if interpolate:
        nodes, shares = _simplex(frozen(ecology), traits)
        at_nodes = jax.vmap(
            lambda node: smoothly_where_needed(chaotic, by_block, frozen(ecology), node, *args, chunk=None)
        )
        between = jnp.tensordot(shares, at_nodes(nodes), 1)
        blocks = between if blocks is None else jnp.where(chaotic, between, blocks)
    assert blocks is not None
    return (jnp.mean(blocks, axis=0) if weights is None else _weighted(weights, blocks)) + unknown


def _weighted(weights: Float[Array, " block"], blocks: Float[Array, "block entry"]) -> Float[Array, " entry"]:
    """A mutant whose multiplier was once 0 has the fitness -inf, whatever the weight of that block."""
    lethal = jnp.any(blocks == -jnp.inf, axis=0)
    return jnp.where(lethal, jnp.mean(blocks, axis=0), weights @ jnp.where(lethal, 0.0, blocks))


def _with_nan_derivative(where: Bool[Array, ""], inputs: Any) -> Float[Array, ""]:
    """Zero, whose derivative in the `inputs` is NaN `where` that holds."""
    total = sum((jnp.sum(leaf) for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)), jnp.zeros(()))
    return jnp.where(jnp.isfinite(total), underivable(total, where) - total, 0.0)


@eqx.filter_custom_jvp
def _refusing_jumps(ecology: Any, traits: Array) -> Float[Array, ""]:
    """Zero. A derivative with the draws held fixed would miss a parameter that sets the chance of an event."""
    return jnp.zeros(())


@_refusing_jumps.def_jvp
def _refuse_jumps(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (ecology, traits), changes = primals, jax.tree.leaves_with_path(tangents[0].model)
    if changes:
        fields = {path[0].name: getattr(ecology.model, path[0].name) for path, _ in changes}
        fields = {name: value for name, value in fields.items() if eqx.is_array(value)}

        def rates(fields: dict[str, Array], key: Array, traits: Array, y: Array) -> Array:
            inner = eqx.tree_at(lambda m: [getattr(m, name) for name in fields], ecology.model, list(fields.values()))
            seen = ecology.replace(model=inner, run=dataclasses.replace(ecology.run, key=key))
            return seen.with_any_draw().system(traits)(0.0, y)

        traced = jax.make_jaxpr(rates)(fields, ecology.run.key, traits, ecology.system(traits).start)
        labels = [frozenset([label]) for label in (*sorted(fields), _DRAW, _STATE, _STATE)]
        for reached in inputs_of_jumps(traced.jaxpr, labels):
            if _DRAW in reached and _STATE not in reached and (names := sorted(reached - {_DRAW})):
                raise ValueError(
                    f"{title(ecology.model, names[0])} acts through a jump in what is drawn, so a run has no "
                    "derivative in it. Use jd.sweep with one key, or make the draw a smooth function of it."
                )
    return jnp.zeros(()), jnp.zeros(())


def _simplex(ecology: Any, traits: Array) -> tuple[Float[Array, "node morph *trait"], Float[Array, " node"]]:
    """The corners of the lattice's simplex that holds these traits (Kuhn 1960), and their weights."""
    x = traits.reshape(len(traits), -1)
    box = Box.of(ecology, jnp.zeros(x.shape))
    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    origin = jnp.where(has_lower, box.lower, jnp.where(has_upper, box.upper - box.extent, 0.0))
    place = box.shares(origin, x) * _NODES - 0.5
    corner = jnp.clip(
        jnp.floor(frozen(place)), jnp.where(has_lower, 0, -jnp.inf), jnp.where(has_upper, _NODES - 2, jnp.inf)
    )
    inside = jnp.where(box.fixed, -1.0, place - corner).ravel()
    order = jnp.argsort(-frozen(inside))
    steps = (jnp.argsort(order) < np.arange(x.size + 1)[:, None]).reshape(-1, *x.shape)
    nodes = box.inside(box.moved(origin, (corner + steps + 0.5) / _NODES))
    return nodes.reshape(-1, *traits.shape), -jnp.diff(inside[order], prepend=1.0, append=0.0)


def leaving_out(statistic: Callable[[Any], T], ecology: Any) -> T:
    """`statistic(model)` with each block of the run left out in turn. The run itself is made once."""
    blocks = ecology.run.blocks
    return jax.vmap(lambda weights: statistic(ecology.with_weights(weights)))((1 - jnp.eye(blocks)) / (blocks - 1))


def jackknife(values: T) -> T:
    """The standard errors of what `leaving_out` gave. They carry no derivative."""
    return jax.tree.map(lambda each: jnp.std(frozen(each), axis=0) * np.sqrt(len(each) - 1), values)
