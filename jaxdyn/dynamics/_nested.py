"""Paths such as "net.layers[0].weight" into the modules that a model holds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax


class Part(NamedTuple):
    """Something within a model. `owner` is the innermost module that holds it."""

    path: str
    value: Any
    owner: Any
    limits: dict[str, float] | None  # its range, if it was declared with `parameter`


def children(node: Any) -> tuple[dict[str, Any], Any]:
    """What a pytree holds directly, by steps such as ".r" and "[0]", and the structure that joins it again."""
    pairs, structure = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda other: other is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs if path}, structure


def parts(node: Any, prefix: str = "", owner: Any = None) -> Iterator[Part]:
    """Everything within `node`, at any depth, apart from static fields. A module comes before its contents."""
    owner, fields = (node, node.__dataclass_fields__) if isinstance(node, eqx.Module) else (owner, {})
    for step, child in children(node)[0].items():
        path, field = (prefix + step).removeprefix("."), fields.get(step[1:])
        yield Part(path, child, owner, field and field.metadata.get("limits"))
        if not eqx.is_array_like(child):
            yield from parts(child, path, owner)


def is_within(path: str, outer: str) -> bool:
    """Whether `path` is `outer`, or leads into it."""
    return path == outer or path.startswith((outer + ".", outer + "["))


def is_network(value: Any) -> bool:
    """Whether `value` is, or holds, one of Equinox's layers."""

    def is_layer(node: Any) -> bool:
        return type(node).__module__.startswith("equinox.nn")

    return any(map(is_layer, jax.tree.leaves(value, is_leaf=is_layer)))
