"""Factorisations of the effects' Hessian, behind one `base`. `choice` picks `dense`, `banded`, `bordered` or
`sparse` (with its `supernodes`), and `precision` uses them for a GMRF.
"""
