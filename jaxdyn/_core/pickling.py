"""Pickling what holds functions.

`pickle` stores a function by its name. So it refuses a lambda, of which every `eqx.nn.MLP` has one, and `jnp.tanh`.
"""

import copy
import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import jax


class HoldsFunctions:
    """A base for modules whose fields may hold functions. Those that `pickle` refuses are stored with their code."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _map_leaves(_wrapped, value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _map_leaves(_unwrapped, value) for name, value in state.items()})


@dataclasses.dataclass(frozen=True)
class _ByValue:
    function: Callable[..., Any]

    def __reduce__(self) -> tuple[Any, ...]:
        from .by_value import dumps

        return pickle.loads, (dumps(self.function),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.function, memo)


def _wrapped(leaf: Any) -> Any:
    if callable(leaf):
        try:
            pickle.dumps(leaf)
        except (pickle.PicklingError, AttributeError):  # the second is for a local function
            return _ByValue(leaf)
    return leaf


def _unwrapped(leaf: Any) -> Any:
    return leaf.function if isinstance(leaf, _ByValue) else leaf


def _map_leaves(change: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map`, but a tree in which nothing changes is kept: rebuilding it would sort the keys of its dicts."""
    leaves, structure = jax.tree.flatten(tree)
    changed = [change(leaf) for leaf in leaves]
    return tree if all(new is old for new, old in zip(changed, leaves, strict=True)) else structure.unflatten(changed)
