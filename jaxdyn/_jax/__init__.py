"""Code that works on the internals of JAX."""
