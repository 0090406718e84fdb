"""`jaxdyn analyse`."""
