"""`jaxdyn evolve`."""
