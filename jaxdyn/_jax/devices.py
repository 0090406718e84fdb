"""Which devices do the work, for choices that the host makes. Traced code asks `jax.lax.platform_dependent`."""

import contextlib
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.core import Tracer
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh


def platform_of(tree: Any = None) -> str:
    """The platform that work on `tree` runs on: that of an array which was put on a device, or else the default."""
    for leaf in filter(_is_placed, jax.tree.leaves(tree)):
        return next(iter(leaf.devices())).platform
    chosen = jax.config.values["jax_default_device"]
    return jax.devices(chosen)[0].platform if chosen is None or isinstance(chosen, str) else chosen.platform


def spare_cpu(tree: Any) -> Any:
    """The CPU, if work on `tree` would go to an accelerator although the user has chosen no device; or else None."""
    if jax.default_backend() == "cpu" or jax.config.values["jax_default_device"] is not None:
        return None
    if any(map(_is_placed, jax.tree.leaves(tree))):
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` has left it out
        return None


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed


def local_devices() -> list[Any]:
    """This process's devices of the default platform, which `jax.default_device` may have changed."""
    return jax.local_devices(backend=platform_of())


def in_shard_map() -> bool:
    """Whether this code is being traced for one shard of `jax.shard_map`."""
    return bool(get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def outside_shard_map() -> Iterator[None]:
    """Trace as for one device. In a shard, arrays have other types, which Equinox's closure conversion refuses."""
    with use_abstract_mesh(AbstractMesh((), ())) if in_shard_map() else contextlib.nullcontext():
        yield


def came_from_a_shards_value(error: Exception) -> bool:
    """Whether code that was traced `outside_shard_map` failed while it held a value from inside."""
    held = (value for frame, _ in traceback.walk_tb(error.__traceback__) for value in frame.f_locals.values())
    return any(isinstance(value, Tracer) and jax.typeof(value).sharding.mesh.manual_axes for value in held)


def varying_alike(xs: Sequence[Any]) -> list[Any]:
    """Arrays in a shard, each marked as varying along every axis of the mesh that any of them does."""
    types = map(jax.typeof, xs)
    axes = [each.mat.varying if hasattr(each, "mat") else each.vma for each in types]  # JAX 0.10 renamed it
    vary = getattr(jax.lax, "pvary", None) or (lambda x, names: jax.lax.pcast(x, names, to="varying"))
    lacking = (tuple(frozenset().union(*axes) - own) for own in axes)
    return [vary(x, names) if names else x for x, names in zip(xs, lacking, strict=True)]
