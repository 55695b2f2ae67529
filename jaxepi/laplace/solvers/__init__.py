"""Factorisations of the effects' Hessian. The `host` has one for every pattern.

In JAX, a `structure` gets the entries, and `choice` picks `dense`, `banded`, `bordered` or `sparse` (with its
`supernodes`), behind one `base`. A GMRF's `precision` uses either kind for its `determinant`.
"""
