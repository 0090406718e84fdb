"""What depends on JAX's internals, behind a few functions."""
