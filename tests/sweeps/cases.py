"""Models and functions with known answers, for the tests of sweeps and the processes that they start."""

import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from jaxdyn._core.labels import label


class Harvested(jd.Model):
    """Logistic growth less a fixed harvest. It has equilibria while h < r K / 4."""

    r: float = jd.parameter(1.0, above=0)
    K: float = jd.parameter(8.0, above=0)
    h: float = 0.5

    def vector_field(self, t, y):
        return self.r * y * (1 - y / self.K) - self.h


AXES = {"r": np.linspace(0.5, 2.0, 12), "K": np.geomspace(1.0, 30.0, 7)}


def mixed(model):
    """One output of each type."""
    large = model.K > 5
    return {
        "rate": model.r * model.K / 4,
        "floor": jnp.floor(model.K).astype(jnp.int32),
        "large": large,
        "size": label(large.astype(int), ("small", "large")),
        "path": ("time", model.r * jnp.arange(3.0)),
    }


def chaotic(model, key):
    """Any difference in rounding, in the sums, the product or the map, grows until it is plain."""
    noise = jax.random.normal(key, (37,))
    start = jax.nn.sigmoid(jnp.sum(jnp.sin(np.cos(np.arange(37.0 * 37).reshape(37, 37)) @ noise * model.r)) / model.K)
    end = jax.lax.fori_loop(0, 200, lambda _, x: 3.99 * x * (1 - x), start)
    return {"end": end, "draw": jax.random.bits(key, dtype=jnp.uint32)}


def run_python(code, expect=0):
    """Run `code` in a new process, with the names of this module."""
    script = "from tests.sweeps.cases import *\n" + textwrap.dedent(code)
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == expect, done.stderr
