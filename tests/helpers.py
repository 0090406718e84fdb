import os
import re
from unittest import mock

import jax
import numpy as np


def central_difference(f, x, h=1e-5):
    """A fourth-order finite difference."""
    values = [np.asarray(f(x + k * h)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * h)


def without_kernels():
    """For programs that are lowered within it."""
    return mock.patch.dict(os.environ, JAXDYN_KERNELS="off")


def run_as_on_gpu(f, *args):
    """`f(*args)` by the program that JAX lowers for CUDA, compiled for the CPU. It must call no CUDA library."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]

    def cumsum(x, axis=0, dtype=None):  # the CPU's compiler aborts on CUDA's form of it, in JAX 0.12
        return jax.lax.associative_scan(jax.numpy.add, x.astype(dtype or x.dtype), axis=axis)

    with mock.patch("jax.numpy.cumsum", cumsum), without_kernels(), jax.default_device("cpu"):
        return jax.export.export(jax.jit(f), platforms=["cuda"], disabled_checks=unchecked)(*args).call(*args)


def assert_ready_for_gpu(f, *args):
    """`f` lowers for CUDA with no host callback and no general eigensolver."""
    text = jax.jit(f).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo" in text
    assert not [target for target in targets if re.search("callback|geev|eig|lapack", target)], targets
