"""Turn on 64-bit arithmetic, unless the user has chosen. Imported before anything makes an array."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
