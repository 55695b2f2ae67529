"""`jaxepi.rt` and `jaxepi.mortality`."""
