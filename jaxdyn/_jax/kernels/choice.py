"""Whether a batch becomes a kernel or is left to XLA. The choice depends on the program and the batch's size alone."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from ..jaxprs import inner_jaxprs
from . import cpu, gpu
from .batch import Batch, graph_of
from .graph import UNROLLINGS, Unsupported
from .probe import kernels_work
from .rules import Limits, is_key

_LAUNCHERS = {"cpu": cpu, "cuda": gpu}
_SETTINGS = ("auto", "on", "off", "explain")
_FEWEST_CELLS = 16  # fewer repay a kernel only on a CPU, and only if they are small
_SMALL_CELL = 256  # entries of an array, for each lane that is filled: XLA has vector code for longer ones
_MOST_INNER_CELLS = 64  # or as many as there are outer ones
_MOST_BUFFERS = 480  # CUDA takes 4096 bytes of arguments


def setting() -> str:
    """The value of `JAXDYN_KERNELS`."""
    given = os.environ.get("JAXDYN_KERNELS", "").lower() or "auto"
    if given not in _SETTINGS:
        raise ValueError(f"JAXDYN_KERNELS must be one of {', '.join(_SETTINGS)}, not {given!r}.")
    return given


def results(
    batch: Batch, operands: Sequence[Array], platform: str, otherwise: Callable[[], list[Array]]
) -> list[Array]:
    """The results of a batch on a platform: by a kernel if that suits, and else `otherwise()`."""
    try:
        _check(batch, platform)
        return by_kernel(batch, operands, platform, if_small=batch.count < _FEWEST_CELLS)
    except Unsupported as reason:
        _explain(batch, platform, f"XLA, as {reason}")
    except Exception as error:  # a model may hold any JAX code, and a later JAX may give a primitive another form
        _explain(batch, platform, f"XLA, as its translation raised {error!r}")
    return otherwise()


def by_kernel(batch: Batch, operands: Sequence[Array], platform: str, *, if_small: bool = False) -> list[Array]:
    """The results of a batch by a kernel. `Unsupported` is raised before anything is compiled."""
    launcher = _LAUNCHERS[platform]
    if if_small:
        graph = graph_of(batch, Limits(_SMALL_CELL * batch.count, _FEWEST_CELLS), UNROLLINGS[:-1])
    else:
        graph = graph_of(batch, Limits(launcher.most_entries(batch.count), max(batch.count, _MOST_INNER_CELLS)))
    _explain(batch, platform, f"one kernel of {graph.count} operations")
    words = [jax.random.key_data(x) if is_key(x) else x for x in operands]
    found = zip(launcher.launch(batch, graph, words), batch.program.out_avals, strict=True)
    return [jax.random.wrap_key_data(x, impl="threefry2x32") if is_key(aval) else x for x, aval in found]


def _check(batch: Batch, platform: str) -> None:
    if setting() == "off":
        raise Unsupported("kernels are off")
    if platform not in _LAUNCHERS:
        raise Unsupported("there are no kernels for this platform")
    if batch.count < (1 if platform == "cpu" else _FEWEST_CELLS):
        raise Unsupported("it has too few cells")
    if batch.program.effects:
        raise Unsupported("it has a side effect, such as a debug print")
    if len(batch.program.in_avals) + len(batch.program.out_avals) > _MOST_BUFFERS:
        raise Unsupported(f"it has over {_MOST_BUFFERS} inputs and outputs")
    if not _has_loop(batch.program.jaxpr):
        raise Unsupported("it has no loop")
    is_here = platform == "cpu" or jax.default_backend() == "gpu"  # a program can be lowered for an absent card
    if is_here and not kernels_work(platform):
        raise Unsupported("a trial kernel did not agree with XLA on this machine")


def _has_loop(jaxpr: Any) -> bool:
    loops = ("while", "scan", "derivative", "program")
    return any(eqn.primitive.name in loops or any(map(_has_loop, inner_jaxprs(eqn))) for eqn in jaxpr.eqns)


def _explain(batch: Batch, platform: str, verdict: str) -> None:
    if setting() == "explain":
        print(f"jaxdyn: a batch of shape {batch.shape} on {platform} goes to {verdict}.", file=sys.stderr)
