"""Trying a small kernel before any other, where kernels rest on something that the tests have not seen."""

import concurrent.futures
import functools
import os
import platform as host
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import cpu, gpu
from .batch import Batch, graph_of
from .handler import interface_version
from .rules import Limits

_TESTED_HOSTS = {("linux", "x86_64", (0, 3)), ("linux", "x86_64", (0, 4))}  # with the version of XLA's interface
_SECONDS_TO_ANSWER = 120
_CELLS, _ENTRIES = 2001, 600  # enough for several threads, and for an array that leaves a GPU's stack


@functools.cache
def kernels_work(platform: str) -> bool:
    """Whether kernels can be trusted on this platform of this machine."""
    if platform == "cpu":
        return _is_tested_host() or _agrees_in_another_process()
    # A GPU's failure is an exception. This runs while JAX lowers a program, whose state a new thread does not share.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        attempt = pool.submit(agrees_with_xla, platform)
        return attempt.exception() is None and attempt.result()


def _is_tested_host() -> bool:
    try:
        return (sys.platform, host.machine(), interface_version()) in _TESTED_HOSTS
    except (OSError, ValueError):  # jaxlib has no header, or one of another form
        return False


def _agrees_in_another_process() -> bool:
    """A handler that misreads XLA's structures would crash its process."""
    code = f"import sys, {__name__} as probe; sys.exit(not probe.agrees_with_xla('cpu'))"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        command = [sys.executable, "-c", code]
        return not subprocess.run(command, env=environment, capture_output=True, timeout=_SECONDS_TO_ANSWER).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False


def agrees_with_xla(platform: str) -> bool:
    """Whether a kernel with a loop, an array in memory and an elementary function gives what XLA does."""

    def decay(x: Float[Array, ""]) -> list[Array]:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, value, history = state
            return count + 1, value * jnp.exp(-0.3), history.at[count].set(value)

        start = jnp.int32(0), x, jnp.zeros(_ENTRIES)
        count, _, history = jax.lax.while_loop(lambda state: state[1] > 1, step, start)
        return [count, history.sum()]

    starts = np.arange(float(_CELLS))
    batch = Batch(jax.make_jaxpr(decay)(starts[0]), starts.shape, ((True,),))
    graph, launcher = graph_of(batch, Limits(_ENTRIES, 0)), cpu if platform == "cpu" else gpu
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        ours = jax.jit(lambda x: launcher.launch(batch, graph, [x]))(starts)
        theirs = jax.jit(batch.side_by_side)(starts)
    return all(np.allclose(a, b, rtol=1e-4) for a, b in zip(ours, theirs, strict=True))
