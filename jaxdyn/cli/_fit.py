"""`jaxdyn fit`."""
