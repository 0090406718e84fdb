"""Refusing a derivative through a run wherever it would miss the effect on a random choice or on a count."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._jax.jaxprs import inputs_of_jumps
from .._jax.tracing import is_concrete, on_derivative
from ._checkpoint import Checkpoint
from ._model import Model

_KEY = "key"  # the label of the random key, among the numbers of the leaves


def guard_run(model: Model, start: PyTree, key: PRNGKeyArray, observe: Callable[[Model, PyTree], PyTree]) -> None:
    """Make a derivative raise if it is in a parameter, or a part of the start, that decides a draw or a count.

    Any other derivative is that of a smooth path, and its mean over the keys is the derivative of the expectation.
    """
    if is_concrete((model, start)):
        return
    arrays, rest = eqx.partition((model, start, key), eqx.is_array)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
    deciding = functools.cache(lambda: _deciding_leaves(shapes, rest, observe))

    def notice(index: int, name: str) -> None:
        if index in deciding():
            raise ValueError(
                f"{name} decides random choices or counts, which have no derivative. "
                "jd.lattice.derivative gives that of the expected observation."
            )

    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(arrays[:2])):
        in_model = path[0].idx == 0
        name = jax.tree_util.keystr(path[1:], simple=True, separator=".") if in_model else "The start"
        on_derivative(leaf, functools.partial(notice, index, name))


def guard_fixation(model: Model, start: PyTree) -> None:
    """Make any derivative raise, as fixation is itself a random choice."""

    def notice() -> None:
        raise ValueError(
            "Whether and when a run fixes has no derivative. jd.lattice.derivative gives that of the probability, "
            "with observe=lambda model, state: model.fixed(state)."
        )

    on_derivative((model, start), notice)


def _deciding_leaves(shapes: PyTree, rest: PyTree, observe: Callable[[Model, PyTree], PyTree]) -> frozenset[Any]:
    """The numbers of the leaves that meet the key in a comparison or rounding; in any, if the state is all counts."""

    @eqx.filter_jit
    def step(model: Model, state: PyTree, key: PRNGKeyArray) -> PyTree:
        return jax.tree.map(jnp.asarray, model.step(jnp.int32(1), state, key))

    def generations(arrays: PyTree) -> tuple[PyTree, PyTree]:
        model, start, key = eqx.combine(arrays, rest)
        state = start.state if isinstance(start, Checkpoint) else jax.tree.map(jnp.asarray, model.initial(start, key))
        for _ in range(len(jax.tree.leaves(state)) + 1):  # an effect may take a generation to pass each array
            state = step(model, state, key)
        return state, observe(model, state)

    traced, (state, _) = jax.make_jaxpr(generations, return_shape=True)(shapes)
    labels = [frozenset([label]) for label in (*range(len(traced.in_avals) - 1), _KEY)]
    has_floats = any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(state))
    jumps = inputs_of_jumps(traced.jaxpr, labels)
    return frozenset().union(*(inputs for inputs in jumps if _KEY in inputs or not has_floats))
