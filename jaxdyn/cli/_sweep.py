"""`jaxdyn sweep`."""
