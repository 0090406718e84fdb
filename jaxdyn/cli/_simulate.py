"""`jaxdyn simulate`."""
