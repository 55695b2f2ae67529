"""`jaxepi.fit`."""
