import jax
import numpy as np

from jaxdyn._jax.kernels import Batch, choice


def as_batch(function, *columns):
    program = jax.make_jaxpr(function)(*(column[0] for column in columns))
    return Batch(program, (len(columns[0]),), ((True,),) * len(columns))


def by_kernel(function, *columns):
    """`vmap(function)` by a kernel on the CPU, as flat arrays. It raises if there can be none."""
    batch = as_batch(function, *columns)
    with jax.default_device("cpu"):
        return jax.jit(lambda *xs: choice.by_kernel(batch, xs, "cpu"))(*columns)


def by_xla(function, *columns):
    with jax.default_device("cpu"):
        return jax.tree.leaves(jax.jit(jax.vmap(function))(*columns))


def assert_as_xla(function, *columns, rtol=1e-13, atol=0.0):
    for ours, theirs in zip(by_kernel(function, *columns), by_xla(function, *columns), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(ours, theirs)
